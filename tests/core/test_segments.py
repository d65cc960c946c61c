"""Who may see what, on arrays: against the plain twin given the same pairs, and against the formula in fractions."""

import numpy as np
import pytest

from fairrec_spark import Factors, InputError, allocate, evaluate
from fairrec_spark.core import certify
from fairrec_spark.core.allocation.methods import METHODS
from fairrec_spark.core.allocation.split import even_split
from fairrec_spark.core.scores.eligible import count_eligible
from fairrec_spark.core.scores.model import from_matrix
from fairrec_spark.core.scores.segments import as_bits, in_segments
from tests import plain
from tests.plain import plain_floors
from tests.problems import random_case

pytestmark = pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")


def regions(random, m, n, count=4):
    return random.integers(count, size=m), random.random((count, n)) < random.uniform(0.1, 1, (count, 1))


@pytest.mark.parametrize("seed", range(40))
def test_floors_follow_the_formula(seed):
    random, alpha = np.random.default_rng(seed), [1, 0.5, 0.29][seed % 3]
    segments, eligible = regions(random, 100, 9, count=seed % 4 + 1)
    quota_group = np.arange(9) if seed % 2 else random.permutation(9) % 4
    source = in_segments(from_matrix(np.zeros((100, 9))), segments, as_bits(eligible))
    assert even_split(source, quota_group, 3).floors(alpha).tolist() == plain_floors(
        segments, eligible, 3, alpha, quota_group
    )


@pytest.mark.parametrize("groupings", [0, 1])
@pytest.mark.parametrize("seed", range(60))
def test_segments_give_the_lists_of_the_same_pairs_as_exclusions(seed, groupings, monkeypatch):
    """For every kind of score, beside exclusions, limits and caps. The proof must find what all pairs show."""
    case = random_case(seed, groupings, size=70)
    segments, eligible = regions(np.random.default_rng(seed), *case.scores.shape)
    source, allowed = in_segments(case.source, segments, as_bits(eligible)), case.allowed & eligible[segments]
    case = case._replace(source=source, allowed=allowed)
    assigned = case.assign()
    rules = plain.Rules(allowed, case.groupings, case.caps)
    expected = plain.round_robin(case.scores, rules, case.k, case.floors.copies, case.floors.quota_group)[0]
    assert [sorted(row[row < source.n]) for row in assigned.lists.products] == [*map(sorted, expected)]
    assert count_eligible(source).customers.tolist() == allowed.sum(axis=0).tolist()
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", seed % 2 * 100)
    monkeypatch.setattr(certify, "SAMPLE", 2)
    audit = case.certify(assigned)
    case.assert_within_the_rules(assigned.lists.products)
    assert audit.ef1_violations == plain.violations(case.scores, assigned.lists.products, allowed)


@pytest.mark.parametrize("method", METHODS)
def test_the_array_interface_equals_exclusions_with_own_minimums(method):
    random = np.random.default_rng(0)
    customers, products = (random.normal(size=(rows, 8)).astype(np.float32) for rows in (400, 2_500))
    customers[100:] = customers[0]  # Equal customers of different segments are no twins.
    scores, (segments, eligible) = Factors(customers, products), regions(random, 400, 2_500)
    barred, floors = np.nonzero(~eligible[segments]), plain_floors(segments, eligible, 20, 0.9, np.arange(2_500))
    result = allocate(scores, 20, 0.9, method, segments=segments, eligible=eligible)
    assert np.array_equal(result.products, allocate(scores, 20, 0, method, barred, min_exposure=floors).products)
    assert result.floor == np.array(floors)[eligible.any(axis=0)].min()
    measured = evaluate(scores, result.products, 0.9, segments=segments, eligible=eligible)
    assert measured == evaluate(scores, result.products, 0, barred, min_exposure=floors)


def test_one_segment_gives_the_lists_of_its_own_catalogue():
    scores, kept = np.random.default_rng(0).random((50, 30)), np.arange(30) % 3 > 0
    result, alone = allocate(scores, 4, 1, segments=[0] * 50, eligible=[kept]), allocate(scores[:, kept], 4, 1)
    assert result.floor == alone.floor and np.array_equal(result.products, np.flatnonzero(kept)[alone.products])


@pytest.mark.parametrize(
    ("segments", "eligible", "message"),
    [
        ([0, 0], None, "Give both"),
        ([0, 0], [[True] * 3], "with a row for each segment and 2 columns"),
        ([0, 1], [[True] * 2], "segments holds indices from 0 to 1; use 0 to 0"),
        ([0], [[True] * 2], "one for each of the 2 customers"),
        ([0, 0], [[False] * 2, [True] * 2], "bars every product"),
    ],
)
def test_bad_segments_are_refused(segments, eligible, message):
    with pytest.raises(InputError, match=message):
        allocate(np.ones((2, 2)), 1, segments=segments, eligible=eligible)
