"""The reason for a slot, against a plain reference."""

import numpy as np
import pytest

from fairrec_spark.core.scores.because import Baskets, Likeness, directions_of, reasons_for, related_pairs


def baskets_of(bought):
    return Baskets(np.append(0, np.cumsum(bought.sum(axis=1))), np.nonzero(bought)[1].astype(np.int32))


@pytest.mark.parametrize("seed", range(5))
def test_a_reason_is_the_most_alike_purchase_that_may_explain(seed):
    random = np.random.default_rng(seed)
    factors, bought = random.normal(size=(30, 3 + seed)), random.random((50, 30)) < 0.3
    slots, may_explain = random.integers(-1, 30, (50, 6)), random.random(30) < 0.8
    found = reasons_for(Likeness(directions_of(factors), may_explain), slots, baskets_of(bought))

    unit = factors / np.linalg.norm(factors, axis=1, keepdims=True)
    cosines = np.where((bought & may_explain)[:, None], (unit @ unit.T - 2 * np.eye(30))[slots], -1)
    expected = np.where((cosines.max(axis=2) > 0.8) & (slots >= 0), cosines.argmax(axis=2), -1)
    assert (found == expected).all() and (found >= 0).any()


def test_related_products_share_three_buyers_at_twice_chance():
    bought = np.random.default_rng(0).random((60, 25)) < 0.15
    bought[:, 0] = True
    shared, buyers = bought.T.astype(int) @ bought, bought.sum(axis=0)
    expected = np.flatnonzero((shared >= 3) & (shared >= 2 * np.outer(buyers, buyers) / 60))
    assert related_pairs(baskets_of(bought), 25).tolist() == expected.tolist() != []


def test_without_related_products_a_low_rank_gives_no_reason():
    likeness = Likeness(directions_of(np.ones((2, 2))), np.ones(2, bool), related=np.empty(0, np.int64))
    assert reasons_for(likeness, np.array([[1]]), baskets_of(np.array([[True, False]]))).tolist() == [[-1]]
