"""Under limits and caps the bound is never below the truth, and a bound that is weakened is caught."""

import numpy as np
import pytest

from benchmarks.workload import clusters, house_brand, skewed_factors, uneven_caps
from fairrec_spark import Factors, FairRecWarning, allocate, evaluate
from fairrec_spark.core import certify
from fairrec_spark.core.allocation.floors import make_floors
from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan
from fairrec_spark.core.audit import ruled_bound
from fairrec_spark.core.audit.bound import Standing
from fairrec_spark.core.audit.groups import make_groups
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.scoring import scores_of
from tests.problems import random_problem

RULES = {"a limit": (1, False), "two limits": (2, False), "caps": (0, True), "two limits and caps": (2, True)}
CROWDED = {"a large producer": (1, False, True), "a large producer and categories": (2, False, True)}
ROUNDING = 1e-12  # of a customer's best product: the bound and NumPy add up in different orders


@pytest.fixture(autouse=True)
def few_bands(monkeypatch):
    """Make bands that hide most of even a small catalogue."""
    monkeypatch.setattr(ruled_bound, "BANDS", 6)
    monkeypatch.setattr(ruled_bound, "STRIPS", 2)


def allocated(seed, groupings, is_capped, is_crowded=False):
    """Return a source, its groups, and the most that a list of each group is worth to each customer, less its best."""
    random = np.random.default_rng(seed)
    m, n, k = int(random.integers(40, 120)), int(random.integers(20, 90)), int(random.integers(2, 8))
    if seed % 2:
        source = random_problem(random, ["normal", "ties", "twins", "matrix", "pairs"][seed % 5], m, n)[0]
        labels = [random.integers(-1, size, n) for size in (k + 1, 3 * k)]
    else:
        source = score_model.from_factors(*skewed_factors(m, n, seed))
        labels = [clusters(source.products32, size) for size in (k + 1, 2 * k)]
    if is_crowded:
        labels[0] = np.where(random.random(n) < 0.7, 0, labels[0] + 1)
    limited = {kind: (each, int(random.integers(1, 3))) for kind, each in enumerate(labels[:groupings])}
    limits = make_limits(n, limited, uneven_caps(m, n, k) if is_capped else None)
    source = score_model.transformed(source, "sigmoid" if seed % 7 == 3 else "none")._replace(limits=limits)
    floors = make_floors(int(random.choice([0.3, 0.6, 1]) * m * k / n), m * k, np.arange(n), None, limits.cap)
    plan = make_plan(source, floors, k)
    made = assign(source, plan, list_candidates(source, plan), floors, Recipe(k))
    last_turns = [made.last_turn, made.last_top_up][: 1 + is_capped]
    apart = np.append(labels[0] == 0, False) if is_crowded else None
    groups, group, _ = make_groups(made.lists, last_turns, is_ruled=True, apart=apart)
    worth = np.maximum(scores_of(source, np.tile(np.arange(n + 1), (m, 1))), 0)
    less_best = worth[:, made.lists.products].sum(axis=2) - worth[:, made.lists.products].max(axis=2)
    truth = np.column_stack([less_best[:, group == each].max(axis=1) for each in range(len(groups.slots))])
    return source, groups, truth, worth.max(axis=1)


def faults(rules, weaken=lambda job: None, seeds=range(40)):
    """Count the groups that are wrongly cleared, and all that are cleared, for lists worth about the worst rival's."""
    wrong = cleared = 0
    for seed in seeds:
        source, groups, truth, scale = allocated(seed, *(RULES | CROWDED)[rules])
        weaken(job := ruled_bound.RuledBound((score_model.product_side(source), groups)))
        for own in (0.999 * truth.max(axis=1), 0.999 * np.median(truth, axis=1), 1.3 * truth.max(axis=1)):
            start = Standing(own, own, np.full(source.m, 2 ** truth.shape[1] - 1), np.full(source.m, np.inf))
            found = job((score_model.customer_side(source), start))
            is_cleared = found.left[:, None] >> np.arange(truth.shape[1]) & 1 == 0
            wrong += (is_cleared & (truth > (own - found.slack + ROUNDING * scale)[:, None])).sum()
            cleared += is_cleared.sum()
    return wrong, cleared


@pytest.mark.parametrize("rules", RULES | CROWDED)
def test_no_list_of_a_cleared_group_beats_the_customers_own_less_their_slack(rules):
    wrong, cleared = faults(rules)
    assert wrong == 0 < cleared


def with_a_slot_less(job):
    job.unions.reach[:] = np.maximum(job.unions.reach - 1, 0)


def with_nothing_hidden(job):
    job.unions.reach[:, job.products.n + 1 :] = 0


def with_no_fee(job):
    job.products = job.products._replace(limits=job.products.limits._replace(most=job.products.limits.most - 1))


def with_no_slot_for_the_large_producer(job):
    job.unions.reach[:, : job.products.n, 0] = 0


def with_an_early_top_up(job):
    job.unions.reach[:, : job.products.n, 1] //= 2


@pytest.mark.parametrize(
    ("weaken", "rules"),
    [
        *((weaken, rules) for weaken in (with_a_slot_less, with_nothing_hidden) for rules in RULES | CROWDED),
        *((with_no_fee, rules) for rules in RULES if rules != "caps"),
        *((with_an_early_top_up, rules) for rules in RULES if "caps" in rules),
        *((with_no_slot_for_the_large_producer, rules) for rules in CROWDED),
    ],
)
def test_a_weakened_bound_is_caught(weaken, rules):
    assert faults(rules, weaken, range(8))[0] > 0


@pytest.mark.parametrize("rules", RULES)
def test_a_large_audience_ends_free_of_envy_under_rules(rules, monkeypatch):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 100)
    monkeypatch.setattr(certify, "SAMPLE", 50)
    monkeypatch.setattr(ruled_bound, "BANDS", 40)
    (groupings, is_capped), scores = RULES[rules], Factors(*skewed_factors(2_000, 200))
    asked = {"max_exposure": uneven_caps(2_000, 200, 10) if is_capped else None}
    asked |= {"categories": clusters(scores.products, 10), "max_per_category": 2 if groupings else None}
    asked |= {"producers": clusters(scores.products, 40), "max_per_producer": 1 if groupings == 2 else None}
    result = allocate(scores, 10, 0.5, **asked)
    found = evaluate(scores, result.products, 0.5, **asked)
    assert result.audit.passed and found.ef1_violations == found.products_below_floor == 0
    assert not found.lists_over_limit and not found.products_over_cap
    assert result.audit.pairs_compared < 2_000**2 / 10  # A bound that ignores the limits leaves several tenths.


@pytest.mark.parametrize("limit", [2, None])
def test_trades_that_leave_the_slots_are_checked_against_everyone(limit, monkeypatch):
    for name, value in {"ALL_PAIRS_LIMIT": 100, "SAMPLE": 50, "ONE_BY_ONE": 0, "TRADING_ROUNDS": 1}.items():
        monkeypatch.setattr(certify, name, value)
    monkeypatch.setattr(certify.EnvyRepair, "mend", lambda self, found: found.customers)
    trade = certify.trade

    def reckless(proof, floors, found, random):
        """Make no trade within the slots, and outside them also let some customers swap their whole lists."""
        if proof.is_bound:
            return found.customers[:0], found.customers
        changed, unsatisfied = trade(proof, floors, found, random)
        swapped = np.arange(0, 2_000, 40)
        proof.lists.products[swapped] = proof.lists.products[swapped[::-1]]
        return np.union1d(changed, swapped), unsatisfied

    monkeypatch.setattr(certify, "trade", reckless)
    scores, asked = Factors(*skewed_factors(2_000, 60)), {"categories": np.arange(60) % 5, "max_per_category": limit}
    with pytest.warns(FairRecWarning, match="break EF1"):
        result = allocate(scores, 10, 1, **asked)
    found = evaluate(scores, result.products, 1, **asked)
    assert result.audit.ef1_violations == found.ef1_violations > 0
    assert not found.lists_over_limit and not found.products_below_floor


def test_a_producer_whose_floors_nearly_fill_its_limit_leaves_few_pairs_to_compare(monkeypatch):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 100)
    monkeypatch.setattr(certify, "SAMPLE", 50)
    monkeypatch.setattr(ruled_bound, "BANDS", 40)
    scores = Factors(*skewed_factors(3_000, 300))
    asked = {"producers": house_brand(scores.products), "max_per_producer": 2}
    result = allocate(scores, 10, 0.25, **asked)
    assert result.audit.passed and evaluate(scores, result.products, 0.25, **asked).ef1_violations == 0
    assert result.audit.pairs_compared < 3_000**2 / 10
