"""The bound is never below the truth, and the proof finds exactly the violations of the plain all-pairs check."""

import numpy as np
import pytest

from benchmarks.workload import skewed_factors
from fairrec_spark import Factors, allocate, evaluate
from fairrec_spark.core import certify
from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan
from fairrec_spark.core.audit import envy, groups, proof, search
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.repair.floors import lift_floors
from fairrec_spark.core.scores import model as score_model
from tests import plain
from tests.problems import FLAVOURS, random_problem


def allocated(seed, flavour):
    """A source, its lists with lifted floors, and by how much each customer prefers each list less its best."""
    random = np.random.default_rng(seed)
    m, n = int(random.integers(20, 90)), int(random.integers(8, 400 if seed % 5 == 0 else 30))
    k = int(random.integers(2, 8))
    if flavour == "skewed":
        customers, products = skewed_factors(m, n, seed)
        source, scores, allowed = (
            score_model.from_factors(customers, products),
            plain.dense_scores(customers, products),
            True,
        )
    else:
        source, scores, allowed = random_problem(random, flavour, m, n)
    quota_group = np.arange(n) if seed % 3 else np.unique(random.integers(n, size=n) // 2, return_inverse=True)[1]
    copies = np.full(quota_group.max() + 1, int(random.choice([0.5, 1, 1]) * m * k / (quota_group.max() + 1)))
    if seed % 4 == 1:  # own minimums
        copies = random.multinomial(copies.sum(), np.ones(len(copies)) / len(copies))
    floors = Floors(quota_group.astype(np.int32), copies)
    plan = make_plan(source, floors, k)
    assigned = assign(source, plan, list_candidates(source, plan), floors, Recipe(k))
    lift_floors(source, assigned.lists, floors)
    seen = np.column_stack([np.maximum(scores, 0) * allowed, np.zeros(m)])[:, assigned.lists.products]
    return source, assigned, seen.sum(axis=2) - seen.max(axis=2) - np.diag(seen.sum(axis=2))[:, None]


def faults(flavour, seeds):
    """How often the proof is wrong, how many violations there were, and how many groups the bound cleared."""
    wrong = violations = cleared = 0
    for seed in seeds:
        source, assigned, excess = allocated(seed, flavour)
        made = proof.make_proof(source, assigned, THREADS)
        found, (_, best, left, slack) = made.violations(made.open_customers()), made.standing
        is_cleared, tolerance = left[:, None] >> made.group & 1 == 0, envy.TOLERANCE * best[:, None]
        wrong += (is_cleared & (excess > tolerance - slack[:, None])).sum()
        counts = (excess > tolerance).sum(axis=1)
        wrong += (found.customers.tolist(), found.number.tolist()) != (
            np.flatnonzero(counts).tolist(),
            counts[counts > 0].tolist(),
        )
        wrong += not np.allclose(found.excess * best[found.customers], excess[found.customers].max(axis=1), atol=0)
        violations, cleared = violations + counts.sum(), cleared + is_cleared.sum()
    return wrong, violations, cleared


@pytest.mark.parametrize("flavour", [*FLAVOURS, "skewed"])
def test_the_proof_counts_exactly_the_violations(flavour, monkeypatch):
    monkeypatch.setattr(envy, "SHARD_BYTES", 700)
    wrong, violations, cleared = faults(flavour, range(30))
    assert wrong == 0 and cleared > 0
    # The other flavours must have violations to find; these have too many ties or worthless products for any.
    assert violations > 0 or flavour in ("negative", "matrix", "twins", "near-ties", "pairs")


def test_a_bound_with_later_slots_is_caught(monkeypatch):
    def weakened(lists, last_turn):
        true = groups.make_groups(lists, last_turn)
        return true._replace(groups=true.groups._replace(reach=np.maximum(true.groups.reach - 1, 0).astype(np.int16)))

    monkeypatch.setattr(proof, "make_groups", weakened)
    assert faults("skewed", range(10))[0] > 0


def test_a_bound_that_forgets_what_a_band_hides_is_caught(monkeypatch):
    start = search.Search.__init__

    def forgetful(self, shared):
        start(self, shared)
        self.banded.last_epoch[:] = 0  # as if all that a band hides sold out first

    monkeypatch.setattr(search, "BANDS", 1)
    monkeypatch.setattr(search, "DEPTH", 1)
    assert faults("skewed", range(10))[0] == 0
    monkeypatch.setattr(search.Search, "__init__", forgetful)
    assert faults("skewed", range(10))[0] > 0


@pytest.mark.parametrize("rounds", [certify.TRADING_ROUNDS, 0], ids=["trades", "one by one"])
def test_a_large_audience_ends_free_of_envy(monkeypatch, rounds):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 100)
    monkeypatch.setattr(certify, "SAMPLE", 50)
    monkeypatch.setattr(certify, "TRADING_ROUNDS", rounds)
    for seed in range(4):
        scores, random = Factors(*skewed_factors(2_500, 60, seed)), np.random.default_rng(seed)
        exclude = np.nonzero(random.random((2_500, 60)) < 0.05 * (seed % 2))
        paper, result = (allocate(scores, alpha=1, exclude=exclude, repair=repair) for repair in (False, True))
        before, after = (evaluate(scores, each.products, 1, exclude) for each in (paper, result))
        assert before.ef1_violations > 0 == after.ef1_violations == after.products_below_floor
        # Trades cost under half a point. Lifting a floor puts an unwanted product in some lists, which costs more.
        assert before.mean_utility - after.mean_utility <= (0.02 if before.products_below_floor else 0.005)
        audit = result.audit
        assert (audit.passed, audit.envy_check, audit.customers_checked, audit.mean_envy_customers) == (
            True,
            "full",
            2_500,
            50,
        )
        assert 0 < audit.pairs_compared < 2_500**2 / 10  # A bound that leaves a tenth of the pairs saves no time.


def test_violations_that_repair_leaves_are_counted_exactly(monkeypatch):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 100)
    monkeypatch.setattr(certify, "SAMPLE", 50)
    monkeypatch.setattr(certify.EnvyRepair, "_satisfy", lambda *_: False)
    monkeypatch.setattr(certify, "TRADING_ROUNDS", 1)
    trade = certify.trade

    def for_every_other(proof, floors, found, random):
        changed, unsatisfied = trade(proof, floors, found.of(np.arange(0, len(found.customers), 2)), random)
        return changed, np.union1d(unsatisfied, found.customers[1::2])

    monkeypatch.setattr(certify, "trade", for_every_other)
    scores = Factors(*skewed_factors(2_500, 60))
    with pytest.warns(UserWarning, match="break EF1"):
        result = allocate(scores, alpha=1)
    assert result.audit.ef1_violations == evaluate(scores, result.products, 1).ef1_violations > 0
