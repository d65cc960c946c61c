"""Limits and caps beside eligibility: idle ones change nothing, and a night that has valid lists is never refused."""

import warnings

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from fairrec_spark import FairRecWarning, InputError, allocate
from fairrec_spark.core.allocation.limits import check_lists_fit, make_limits
from fairrec_spark.core.scores.eligible import count_eligible
from fairrec_spark.core.scores.segments import as_bits, in_segments
from tests.problems import random_problem


def narrow_problem(random):
    """A source whose customers may see few products, by segments, exclusions or missing scores."""
    m, n = random.integers(2, 8, 2).tolist()
    source, _, allowed = random_problem(random, random.choice(["matrix", "pairs", "own"]), m, n)
    if random.random() < 0.7:
        segments, visible = random.integers(3, size=m), random.random((3, n)) < random.random((3, 1))
        source, allowed = in_segments(source, segments, as_bits(visible)), allowed & visible[segments]
    return source, allowed


def has_full_lists(allowed, k, groupings, caps):
    """Tell, by an integer program, whether everyone can get k products, or all that they may see."""
    m, n = allowed.shape
    lengths = np.minimum(allowed.sum(axis=1), k)
    rules = [
        LinearConstraint(np.kron(np.eye(m), np.ones(n)), lengths, lengths),
        LinearConstraint(np.kron(np.ones(m), np.eye(n)), 0, caps),
    ]
    for group, most in groupings:
        rules.append(LinearConstraint(np.kron(np.eye(m), np.unique(group)[:, None] == group), 0, most))
    return milp(np.zeros(m * n), integrality=1, bounds=Bounds(0, allowed.ravel()), constraints=rules).success


def test_the_eligible_pairs_are_counted_exactly():
    random = np.random.default_rng(0)
    for source, allowed in (narrow_problem(random) for _ in range(200)):
        counts = count_eligible(source)
        assert counts.products.tolist() == allowed.sum(axis=1).tolist()
        assert counts.customers.tolist() == allowed.sum(axis=0).tolist()


def test_rules_are_refused_only_if_no_full_lists_exist():
    random = np.random.default_rng(1)
    refused = passed_with_short_lists = 0
    for source, allowed in (narrow_problem(random) for _ in range(600)):
        m, n = allowed.shape
        k = int(random.integers(1, n + 1))
        groupings = [(random.integers(3, size=n), int(random.integers(1, 3))) for _ in range(random.integers(3))]
        caps = np.maximum(allowed.sum(axis=0) + random.choice([-1, 0, 0, 0, 1], n), 0).astype(float)
        source = source._replace(limits=make_limits(n, dict(enumerate(groupings)), caps))
        try:
            check_lists_fit(source, k, ["producer", "category"][: len(groupings)])
        except InputError:
            refused += 1
            assert not has_full_lists(allowed, k, groupings, caps)
        else:
            passed_with_short_lists += caps.sum() < m * k and has_full_lists(allowed, k, groupings, caps)
    assert refused > 50 and passed_with_short_lists > 50


@pytest.mark.parametrize("rule", ["cap", "limit"])
@pytest.mark.parametrize("by", ["segments", "exclusions"])
def test_a_rule_that_no_lists_could_break_changes_nothing(rule, by):
    random = np.random.default_rng(2)
    for _ in range(60):
        m, n = random.integers(3, 10, 2).tolist()
        segments, visible = random.integers(3, size=m), random.random((3, n)) < 0.4
        visible[:, 0] = True
        allowed = visible[segments]
        who = {"segments": segments, "eligible": visible} if by == "segments" else {"exclude": np.nonzero(~allowed)}
        producers = random.integers(2, size=n)
        most = max(allowed[:, producers == each].sum(axis=1).max() for each in (0, 1))
        idle = {"max_exposure": allowed.sum(axis=0)}
        if rule == "limit":
            idle = {"producers": producers, "max_per_producer": int(most)}
        problem = {"scores": random.random((m, n)), "k": int(random.integers(1, n + 1)), "alpha": 0.5} | who
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairRecWarning)  # of floors that are 0, or out of reach
            assert allocate(**problem, **idle).products.tolist() == allocate(**problem).products.tolist()
