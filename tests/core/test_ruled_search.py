"""Under limits and caps the search finds exactly what the check of all pairs finds, and a weakened one is caught."""

import numpy as np
import pytest

from benchmarks.workload import skewed_factors, uneven_caps
from fairrec_spark.core.allocation.floors import make_floors
from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan
from fairrec_spark.core.audit import envy, parts, proof, ruled_search
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.segments import as_bits, in_segments
from tests import plain
from tests.problems import FLAVOURS, random_problem

SWAPPED = 12  # customers who are given each other's lists, which keeps the limits and caps and plants violations


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    """Give even a small audience several parts in a group, several shards and several pieces."""
    monkeypatch.setattr(parts, "PART", 7)
    monkeypatch.setattr(envy, "SHARD_BYTES", 2_000)
    monkeypatch.setattr(proof, "PIECE", 100)


def planted(seed, flavour, k=None):
    """Return the proof of lists with planted violations, and the dense scores and eligible pairs behind it."""
    random = np.random.default_rng(seed)
    k = k or int(random.integers(1, 11))
    m = int(random.integers(70, 200))
    n = k + int(random.integers(10, 60))
    if flavour == "skewed":
        factors = skewed_factors(m, n, seed)
        segment = random.integers(3, size=m)
        visible = random.random((3, n)) < 0.8
        source = in_segments(score_model.from_factors(*factors), segment, as_bits(visible))
        scores, allowed = plain.dense_scores(*factors), visible[segment]
    else:
        source, scores, allowed = random_problem(random, flavour, m, n)
    limited = {kind: (random.integers(-1, 2 * k, n), 1 + kind) for kind in range(seed % 3)}
    caps = uneven_caps(m, n, k) if seed % 2 or not limited else None
    source = source._replace(limits=make_limits(n, limited, caps))
    floors = make_floors(int(0.6 * m * k / n), m * k, np.arange(n), None, source.limits.cap)
    plan = make_plan(source, floors, k)
    made = assign(source, plan, list_candidates(source, plan), floors, Recipe(k))
    swapped = random.choice(m, SWAPPED, replace=False)
    for column in (made.lists.products, made.lists.reasons):
        column[swapped] = column[swapped[::-1]]
    last_turns = [made.last_turn] if caps is None or k > 10 else [made.last_turn, made.last_top_up]
    return proof.RuledProof(source, made.lists, last_turns, None, THREADS), scores, allowed


def differs_from_all_pairs(made, found, rivals=None):
    expected = envy.measure_envy(made.source, made.lists, np.arange(made.source.m), THREADS, rivals).violations
    return not all(map(np.array_equal, found, expected))


@pytest.mark.parametrize("flavour", [*FLAVOURS, "skewed"])
def test_the_findings_are_those_of_all_pairs_to_the_last_bit(flavour):
    violations = 0
    for seed in range(6):
        made, scores, allowed = planted(seed, flavour)
        found = made.first_violations()
        assert found.number.sum() == plain.violations(scores, made.lists.products, allowed)
        assert not differs_from_all_pairs(made, found)
        violations += found.number.sum()
    assert violations > 0 or flavour == "negative"  # where nothing is worth anything


@pytest.mark.parametrize("seed", range(6))
def test_a_search_of_some_lists_finds_the_violations_against_those(seed):
    made = planted(seed, "skewed")[0]
    rivals = np.arange(seed, made.source.m, 5)
    assert not differs_from_all_pairs(made, made.violations(made.open_customers(), rivals), rivals)


def test_the_steps_of_long_lists_do_not_overflow():
    made = planted(1, "location", k=300)[0]
    made.standing.left[:] = 2 ** len(made.groups.slots) - 1
    found = made.first_violations()
    assert len(found.customers) and not differs_from_all_pairs(made, found)


def test_only_the_lists_of_a_group_that_is_left_are_compared():
    made = planted(1, "skewed")[0]
    made.standing.left[:] = 1 << 2
    made.first_violations()
    assert made.compared == made.source.m * np.count_nonzero(made.group == 2)


def with_no_rests(true):
    return true._replace(product_start=np.zeros_like(true.product_start))


def with_products_a_depth_earlier(true):
    return true._replace(product_start=np.append(true.product_start[1:], true.product_start[-1]))


def with_the_wrong_groups(true):
    return true._replace(group=true.group[::-1].copy())


@pytest.mark.parametrize("weaken", [with_no_rests, with_products_a_depth_earlier, with_the_wrong_groups])
def test_a_weakened_search_is_caught(weaken, monkeypatch):
    monkeypatch.setattr(ruled_search, "make_parts", lambda rivals, n: weaken(parts.make_parts(rivals, n)))
    proofs = (planted(seed, "skewed")[0] for seed in range(12))
    assert any(differs_from_all_pairs(made, made.first_violations()) for made in proofs)
