"""Position weights, limits, caps and floors over several nights, against plain references."""

import numpy as np
import pytest

from benchmarks.workload import clusters, skewed_factors, uneven_caps
from fairrec_spark import Factors, InputError, allocate, evaluate
from fairrec_spark.core import certify
from fairrec_spark.core.allocation import round_robin
from fairrec_spark.core.allocation.floors import make_floors, zero_floor_warning
from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.allocation.lists import FLOOR
from fairrec_spark.core.allocation.methods import METHODS, Recipe, assign
from fairrec_spark.core.allocation.pilot import cut
from fairrec_spark.core.allocation.positions import plan_positions, planned_picks, weights_for
from fairrec_spark.core.allocation.window import Window
from fairrec_spark.core.candidates.listing import Plan, list_candidates
from fairrec_spark.core.metrics.tally import summarise, summarise_top_k, tally_here
from fairrec_spark.core.scores.model import from_factors, from_matrix
from tests import plain
from tests.problems import random_case

pytestmark = pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("groupings", [0, 1, 2])
def test_the_round_robin_equals_the_plain_one_under_every_rule(groupings, weighted):
    for seed in range(60):
        case = random_case(seed, groupings, weighted, size=40)
        floors, lists, options = case.floors, case.assign().lists, {}
        if weighted:
            positions, early = plan_positions(floors, case.source.m)
            cost = floors.units(case.k)[positions][(np.arange(case.source.m) >= early).astype(int)]
            options = {"cost": cost, "planned": planned_picks(floors, case.source.m)}
        rules, copies = plain.Rules(case.allowed, case.groupings, case.caps), floors.copies * floors.unit
        taken, picks = plain.round_robin(case.scores, rules, case.k, copies, floors.quota_group, **options)
        for row, reasons, held, count in zip(lists.products, lists.reasons, taken, picks, strict=True):
            assert sorted(row[: len(held)]) == sorted(held) and (row[len(held) :] == case.source.n).all(), seed
            assert set(row[: len(held)][reasons[: len(held)] == FLOOR]) == set(held[:count]), seed


@pytest.mark.parametrize("groupings", [1, 2])
def test_threads_that_look_ahead_choose_by_gain_as_the_plain_walk_does(groupings, monkeypatch):
    monkeypatch.setattr(round_robin, "cores", lambda: 3)
    monkeypatch.setattr(round_robin, "LEAST_PER_THREAD", 1)
    monkeypatch.setattr(round_robin, "LOOKS_PER_BAND", 2)
    for seed in range(4):
        customers, products = skewed_factors(60, 120, seed)
        limited = [(clusters(products, 6), 2), (clusters(products, 30), 1)][:groupings]
        caps = uneven_caps(60, 120, 8) + 2 if seed % 2 else np.full(120, np.inf)
        source = from_factors(customers, products)._replace(limits=make_limits(120, dict(enumerate(limited)), caps))
        floors, plan = make_floors(2, 480, np.arange(120)), Plan(cut(np.arange(120), 3), 2, 8)
        lists = assign(source, plan, list_candidates(source, plan), floors, Recipe(8)).lists.products
        scores, rules = plain.dense_scores(customers, products), plain.Rules(np.ones((60, 120), bool), limited, caps)
        taken, _ = plain.round_robin(scores, rules, 8, floors.copies, floors.quota_group)
        assert [sorted(row[row < 120]) for row in lists] == list(map(sorted, taken)), seed


def test_a_floor_pick_is_charged_for_the_top_up_product_that_it_would_push_out():
    # The first customer gets the one copy of the best tea. By score the second would then take the other tea, 5, and
    # lose the best one from the top-up. By gain they take a coffee, 4, and keep it.
    scores, minimums = [[9, 0, 1, 0], [9, 5, 4, 0], [0, 9, 0, 1]], [1, 1, 1, 0]
    rules = {"categories": ["tea", "tea", "coffee", "cocoa"], "max_per_category": 1, "min_exposure": minimums}
    assert allocate(scores, 2, 0, repair=False, **rules).products.tolist() == [[0, 2], [0, 2], [1, 3]]


@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize(
    "rules",
    [
        {"max_exposure": np.full(20, np.nan)},
        {"max_exposure": 60},
        {"max_exposure": 59},  # It could bind, but no product is on so many lists.
        {"categories": np.arange(20) % 2, "max_per_category": 6},
        {"producers": np.arange(20) // 2, "max_per_producer": 2},
    ],
)
def test_a_rule_that_binds_nothing_changes_nothing(rules, repair):
    for seed in range(8):
        scores = Factors(*skewed_factors(60, 20, seed))
        ruled, free = (allocate(scores, 6, 1, repair=repair, **each).products for each in (rules, {}))
        assert ruled.tolist() == free.tolist(), seed


@pytest.mark.parametrize("groupings", [0, 1, 2])
def test_repair_reaches_what_a_min_cost_flow_does(groupings, caplog):
    caplog.set_level("INFO", "fairrec_spark")
    missed = 0
    for seed in range(70):
        caplog.clear()
        case = random_case(seed, groupings, size=12)
        audit, floors = case.certify(assigned := case.assign()), case.floors
        case.assert_within_the_rules(assigned.lists.products)
        shown = floors.totals(plain.exposure(assigned.lists.products, case.source.n))
        if case.allowed.any():
            slots, met = plain.best_flow(
                case.allowed, case.k, floors.copies, floors.quota_group, case.groupings, case.caps
            )
            is_short = shown.sum() < slots and "would break EF1, so some stay shorter" not in caplog.text
            missed += is_short or np.minimum(shown, floors.copies).sum() < met
        assert {short.quota_group for short in audit.shortfalls} == set(np.flatnonzero(shown < floors.copies)), seed
        assert audit.lists_valid and (groupings == 2 or not any(short.reachable for short in audit.shortfalls)), seed
    # With one limit the problem is a flow, which chains solve. With two it is not, and a chain can be missed: that
    # may happen in one case of twenty, and the audit then calls the floor reachable.
    assert missed <= (70 // 20 if groupings == 2 else 0)


@pytest.mark.parametrize("is_proof", [False, True])
def test_the_audit_tells_the_truth_under_all_rules_at_once(is_proof, monkeypatch):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 0 if is_proof else 100)
    monkeypatch.setattr(certify, "SAMPLE", 2)
    for seed in range(90):
        case = random_case(seed, seed // 3 % 3, weighted=True)
        audit, floors = case.certify(assigned := case.assign()), case.floors
        case.assert_within_the_rules(lists := assigned.lists.products)
        attention = floors.totals(plain.attention(lists, case.source.n, floors.weights))
        assert {short.quota_group for short in audit.shortfalls} == set(
            np.flatnonzero(attention < floors.copies - 1e-9)
        )
        assert audit.ef1_violations == plain.violations(case.scores, lists, case.allowed), seed


@pytest.mark.parametrize("method", METHODS[1:])
def test_baselines_keep_limits_and_caps(method):
    for seed in range(20):
        case = random_case(seed, seed % 3, weighted=seed % 2)
        case.assert_within_the_rules(case.assign(method).lists.products)


@pytest.mark.parametrize("weights", ["log", "geometric:0.85", [1, 3, 0, 2, 1, 1]])
@pytest.mark.parametrize("alpha", [0.5, 0.8, 0.97])
def test_every_product_gets_its_attention_with_every_rule_on(weights, alpha):
    scores, random = Factors(*skewed_factors(700, 200)), np.random.default_rng(0)
    caps = np.where(np.arange(200) % 10 == 0, np.arange(200) // 5, np.nan)
    rules = {"producers": random.integers(40, size=200), "categories": np.array(list("abcdefg"))[np.arange(200) % 7]}
    rules |= {"max_per_producer": 1, "max_per_category": 2, "max_exposure": caps, "position_weights": weights}
    result = allocate(scores, 6, alpha, **rules)
    attention = plain.attention(result.products, 200, weights_for(weights, 6))
    assert result.audit.passed and (attention >= np.fmin(result.floor, caps) - 1e-9).all()
    found, top = (evaluate(scores, each, alpha, **rules) for each in (result.products, allocate(scores, 6, 0).products))
    assert found.products_below_floor == found.ef1_violations == found.lists_over_limit == found.products_over_cap == 0
    assert min(top.products_below_floor, top.lists_over_limit, top.products_over_cap) > 0


def test_position_weighted_utility_by_hand():
    found = evaluate([[4, 2, 1]], [[2, 0]], alpha=0, position_weights=[3, 1])
    assert (found.mean_utility, found.position_weighted_utility) == pytest.approx((5 / 6, (3 + 4) / (12 + 2)))
    assert evaluate([[4, 2, 1]], [[2, 0]], alpha=0).position_weighted_utility is None


def test_the_metrics_of_rules_are_left_out_of_a_record_without_rules():
    free, capped = (evaluate([[4, 2]], [[0]], max_exposure=cap).as_dict() for cap in (None, 0))
    assert capped == free | {"position_weighted_utility": None, "lists_over_limit": None, "products_over_cap": 1}
    assert "products_over_cap" not in free


def test_own_minimums_and_producer_floors_on_arrays():
    scores = np.tile([4, 3, 2, 1], (8, 1))
    assert plain.exposure(allocate(scores, 1, 0.5, min_exposure=[0, 0, 0, 3]).products, 4).tolist() == [3, 1, 1, 3]
    result = allocate(scores, 1, 1, producers=["a", "a", "b", "b"], floor_by="producer", max_exposure=[1, None, 9, 9])
    assert (result.floor, plain.exposure(result.products, 4).tolist()) == (4, [1, 3, 4, 0])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"max_exposure": 4}, "allow only 24 recommendations, but 10 lists of 3 need 30.*lower k to 2"),
        ({"categories": list("aaabbb"), "max_per_category": 1}, "at most 1 per category, of which there are 2"),
        (
            {"categories": list("aaabcd"), "max_per_category": 1, "producers": list("xyzxxx"), "max_per_producer": 1},
            "allow only 20",
        ),
        ({"producers": list("aaabcd"), "max_per_producer": 1, "alpha": 1}, "producer 'a' add up to 15.* only 10.*66%"),
        ({"min_exposure": [0, 7, 0, 0, 0, 0], "max_exposure": 6}, "'1' must be on 7 lists and may be on 6"),
        ({"max_per_producer": 1}, "needs producers"),
        ({"max_exposure": -1}, "whole numbers from 0"),
        ({"position_weights": [1, 2]}, "has 2 numbers, but k is 3"),
        ({"position_weights": "geometric:2"}, "use log"),
    ],
)
def test_rules_that_cannot_be_met_are_refused_with_numbers(rules, message):
    with pytest.raises(InputError, match=message):
        allocate(np.ones((10, 6)), 3, **rules)


def test_any_nights_in_a_row_share_the_floor_evenly():
    random = np.random.default_rng(0)
    for nights, floor, count in random.integers(1, 12, (50, 3)).tolist():
        place = random.permutation(count)
        shares = np.array([Window(nights, night, place, np.empty(0), 0).share(floor) for night in range(-3, 25)])
        assert all((shares[first : first + nights].sum(axis=0) == floor).all() for first in range(15))
        assert np.ptp(shares.sum(axis=1)) <= 1  # The nights' totals are as even as whole numbers allow.


def test_what_a_window_lacks_is_made_up_as_far_as_the_slots_go():
    window = Window(4, 0, np.arange(4), np.array([0, 0, np.inf, 0]), 1)
    assert window.share(1).tolist() == [0, 0, 0, 1]
    assert [window.copies(1, np.zeros(4, int), slots).tolist() for slots in (9, 2)] == [[1, 1, 0, 1], [1, 0, 0, 1]]


def test_the_warning_for_a_floor_of_0_names_the_nights_that_would_do():
    assert "--floor-nights 4" in zero_floor_warning(0.5, 610, 10, 9_742, 9_742, nights=1)
    assert zero_floor_warning(0.5, 610, 10, 9_742, 9_742, nights=4) is None


def test_the_warning_for_a_floor_of_0_names_no_k_above_the_limit():
    assert zero_floor_warning(0.5, 10, 10, 20_000, 20_000).endswith("needs more customers or fewer products.")
    assert zero_floor_warning(0.5, 25, 10, 20_000, 20_000).endswith("needs k = 800 with alpha = 1.")


def test_a_list_that_a_limit_cuts_short_is_not_short_under_plain_top_k():
    source, floors = from_matrix(np.ones((1, 3))), make_floors(0, 2, np.arange(3))
    total = tally_here(source, np.array([[0, 3]], np.int32), np.array([[0, 1]], np.int32))
    assert [each(total, floors, source.limits).short_lists for each in (summarise, summarise_top_k)] == [1, 0]
