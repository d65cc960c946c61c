"""The estimate that spares exact scores hides nobody's envy of a list."""

import numpy as np
import pytest

from fairrec_spark.core.repair.incoming import excess_over
from tests.problems import FLAVOURS, random_problem


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_envy_is_found_even_where_it_is_below_the_rounding_of_the_estimate(flavour):
    for seed in range(10):
        random = np.random.default_rng(seed)
        source, scores, allowed = random_problem(random, flavour, 60, 50)
        worth = np.column_stack([np.maximum(scores, 0) * allowed, np.zeros(60)])
        row = np.sort(random.choice(51, random.integers(2, 40), replace=False)).astype(np.int32)
        less_best = worth[:, row].sum(axis=1) - worth[:, row].max(axis=1)
        own = less_best * random.choice([0.5, 1 - 1e-8, 1.5], 60)
        best = np.where(less_best > 0, 4 * less_best, 1)
        found = excess_over(source, row, own, best)
        np.testing.assert_allclose(np.maximum(found, 0), np.maximum(less_best - own, 0) / best, atol=1e-12)
