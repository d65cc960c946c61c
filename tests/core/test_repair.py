from itertools import permutations

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_flow

from benchmarks.workload import regional_exclusions, resampled_factors, skewed_factors
from fairrec_spark import Factors, FairRecWarning, allocate, evaluate
from fairrec_spark.core import certify
from fairrec_spark.core.allocation.floors import Floors, make_floors
from fairrec_spark.core.allocation.lists import REPAIR, Lists
from fairrec_spark.core.allocation.methods import Assigned
from fairrec_spark.core.audit import findings as audit
from fairrec_spark.core.metrics.tally import tally
from fairrec_spark.core.repair import chains, envy
from fairrec_spark.core.repair.floors import lift_floors
from fairrec_spark.core.scores import model as score_model
from tests import plain
from tests.problems import COUNTEREXAMPLES, random_problem

CHEAP = 0.005  # of mean utility: half a point, which a report in whole percentages hardly shows


def before_and_after(scores, k):
    lists = [allocate(scores, k=k, alpha=1, repair=repair).products for repair in (False, True)]
    before, after = (evaluate(scores, each, alpha=1) for each in lists)
    assert (after.ef1_violations, after.products_below_floor) == (0, 0)
    if not (before.ef1_violations or before.products_below_floor):
        assert (lists[0] == lists[1]).all()
    return before, after


def test_the_envy_counterexample_is_mended():
    before, after = before_and_after(COUNTEREXAMPLES[0]["scores"], COUNTEREXAMPLES[0]["k"])
    assert before.mean_utility - after.mean_utility <= CHEAP


def test_the_floor_counterexample_is_mended_at_the_least_possible_loss():
    scores = np.array(COUNTEREXAMPLES[1]["scores"])
    _, after = before_and_after(scores, 2)
    without = np.array([[1, 2], [0, 2], [0, 1]])
    every_fair_choice = [without[list(order)] for order in permutations(range(3))]
    assert after.mean_utility == pytest.approx(max(evaluate(scores, each).mean_utility for each in every_fair_choice))


def test_restaurant_scores_are_mended(reference):
    scores = np.loadtxt(reference / "cases/restaurant_scores.csv", delimiter=",")
    for k in range(1, 21):
        before, after = before_and_after(scores, k)
        assert before.mean_utility - after.mean_utility <= CHEAP


def test_small_random_inputs_are_mended():
    faulty = 0
    for seed in range(400):
        random = np.random.default_rng(seed)
        n = random.integers(3, 12)
        scores = random.random((random.integers(n, 20), n)) * random.lognormal(size=n)
        before, _ = before_and_after(scores, random.integers(1, n))
        faulty += bool(before.ef1_violations or before.products_below_floor)
    assert faulty > 50  # Enough of the inputs needed a repair for the test to mean something.


@pytest.mark.parametrize("seed", range(4))
def test_skewed_factors_are_mended_cheaply(seed):
    before, after = before_and_after(Factors(*skewed_factors(1_500, 60, seed)), 10)
    assert before.ef1_violations > 0
    # Nearly everybody wants the same few products, so a swap that ends envy costs up to a third of one of ten slots.
    assert before.mean_utility - after.mean_utility <= 0.03


@pytest.mark.parametrize("seed", range(4))
def test_real_factors_are_mended_cheaply(seed, reference):
    scores = Factors(*resampled_factors(reference / "cases/retail_factors.npz", 1_500, 60, seed))
    before, after = before_and_after(scores, 10)
    assert before.ef1_violations > 0
    assert before.mean_utility - after.mean_utility <= CHEAP


def most_floor_exposure(allowed, floors, k):
    """The maximum flow from counters through products to customers."""
    (m, n), counters = allowed.shape, len(floors.copies)
    graph = np.zeros((2 + counters + n + m,) * 2, np.int32)
    graph[0, 2 : 2 + counters] = floors.copies
    graph[2 + floors.quota_group, 2 + counters + np.arange(n)] = m
    graph[2 + counters : -m, -m:] = allowed.T
    graph[-m:, 1] = k
    return maximum_flow(csr_matrix(graph), 0, 1).flow_value


@pytest.mark.parametrize("flavour", ["normal", "pairs"])
def test_floors_get_all_that_exclusions_allow(flavour):
    unreachable = 0
    for seed in range(150):
        random = np.random.default_rng(seed)
        m, n, k = 12, 10, int(random.integers(1, 5))
        source, scores, allowed = random_problem(random, flavour, m, n)
        quota_group = np.arange(n, dtype=np.int32) // (1 + seed % 2)
        floors = Floors(quota_group, np.full(quota_group.max() + 1, m * k // (quota_group.max() + 1)))
        top = plain.fairrec(scores, k, 0, allowed).astype(np.int32)
        lists = Lists(top.copy(), np.zeros((m, k), np.int8), top)
        lift_floors(source, lists, floors)
        total = tally(source, lists.products, top)
        findings = audit.conclude(source, lists, floors, total, None)
        assert findings.passed, seed
        assert np.minimum(floors.totals(total.exposure), floors.copies).sum() == most_floor_exposure(allowed, floors, k)
        assert (lists.reasons[lists.products != top] == REPAIR).all()
        unreachable += len(findings.shortfalls)
    assert unreachable > 0


@pytest.mark.parametrize("seed", range(3))
def test_floors_that_regions_cannot_meet_are_found_in_few_searches(seed, monkeypatch):
    searches, measure = [], chains.measure_distances
    monkeypatch.setattr(chains, "measure_distances", lambda *arguments: searches.append(1) or measure(*arguments))
    (m, n), allowed = (600, 120), np.ones((600, 120), bool)
    allowed[exclude := regional_exclusions(m, n)] = False
    with pytest.warns(FairRecWarning, match="below the floor"):
        result = allocate(Factors(*skewed_factors(m, n, seed)), 10, 0.4 + 0.3 * seed, exclude=exclude, audit="floors")
    shown, floors = plain.exposure(result.products, n), make_floors(result.floor, 10 * m, np.arange(n))
    assert np.minimum(shown, result.floor).sum() == most_floor_exposure(allowed, floors, 10)
    assert [short.quota_group for short in result.audit.shortfalls] == np.flatnonzero(shown < result.floor).tolist()
    assert not any(short.reachable for short in result.audit.shortfalls)
    assert len(searches) < len(result.audit.shortfalls) / 2  # One for each short product would be the slow way.


def test_envy_that_the_rules_force_is_counted(monkeypatch, caplog):
    monkeypatch.setattr(envy, "MOST_FAILURES", 10)
    scores, exclude = Factors(*skewed_factors(600, 120)), regional_exclusions(600, 120)
    with pytest.warns(FairRecWarning, match="break EF1.*--eligible-where"), caplog.at_level("INFO", "fairrec_spark"):
        result = allocate(scores, exclude=exclude)
    assert result.audit.ef1_violations == evaluate(scores, result.products, exclude=exclude).ef1_violations > 0
    assert "Repair gave up" in caplog.text


def test_an_unreachable_floor_is_reported_with_its_reason():
    with pytest.warns(FairRecWarning, match="1 products are below the floor"):
        result = allocate(np.arange(16.0).reshape(4, 4), k=2, alpha=1, exclude=([0, 1, 2], [0, 0, 0]))
    assert result.audit.passed
    assert result.audit.shortfalls == ((0, 2, 1, False, "it is on every list that may show it (1)"),)


@pytest.mark.parametrize(
    ("lists", "finding"),
    [
        ([[0, 1], [2, 3], [2, 3], [1, 0]], None),
        ([[0, 1], [2, 3], [3, 3], [1, 0]], "lists_with_repeats"),
        ([[0, 1], [2, 3], [2, 3], [3, 0]], "lists_with_ineligible"),
        ([[0, 1], [2, 3], [2, 3], [1, 4]], "lists_unfilled"),
        ([[0, 1], [2, 1], [2, 1], [1, 0]], "shortfalls"),
        ([[2, 3], [2, 3], [2, 3], [1, 0]], "ef1_violations"),
    ],
)
def test_the_audit_catches_each_way_of_spoiling_lists(lists, finding):
    scores = np.array([[9.0, 8, 1, 1], [1, 1, 9, 8], [1, 1, 9, 8], [8, 9, 1, 1]])
    source = score_model.excluding(score_model.from_matrix(scores), np.array([3]), np.array([3]))
    top = np.array([[0, 1], [2, 3], [2, 3], [1, 0]], np.int32)
    spoiled = Lists(np.array(lists, np.int32), np.zeros((4, 2), np.int8), top)
    floors = make_floors(1, 8, np.arange(4))
    found = certify.certify(source, Assigned(spoiled, 0, None), floors, certify.Checks(repairs=False)).envy
    findings = audit.conclude(source, spoiled, floors, tally(source, spoiled.products, top), found)
    assert findings.passed == (finding is None)
    assert finding is None or getattr(findings, finding)


def test_a_sample_reports_a_bound_from_before_its_repair(monkeypatch):
    monkeypatch.setattr(certify, "SAMPLE", 700)
    scores = Factors(*skewed_factors(1_500, 60))
    sampled, full, skipped = (allocate(scores, alpha=1, audit=mode).audit for mode in ("sample", "full", "floors"))
    assert (sampled.envy_check, sampled.customers_checked, sampled.ef1_violations) == ("sample", 700, 0)
    assert sampled.envious_share_bound > audit.share_bound(0, 700)
    assert (full.envy_check, full.customers_checked, full.envious_share_bound) == ("full", 1_500, None)
    assert (skipped.envy_check, skipped.ef1_violations) == ("skipped", None)
