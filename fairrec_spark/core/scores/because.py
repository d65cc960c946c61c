"""Because you bought: the customer's own purchase whose factors point most nearly where those of a slot do."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fairrec_spark.core.native.compiled import Array, inline, kernel

LEAST_COSINE = 0.8
TELLING_RANK = 32  # Below it, even unrelated products have high cosines.
LEAST_SHARED, TIMES_CHANCE = 3, 2  # the buyers that two related products have in common
MOST_PAIRS = 30_000_000  # within baskets, from which related products are counted
NO_REASON = -1


class Baskets(NamedTuple):
    """What some customers bought, as rising indices among the products that the scores know."""

    start: Array
    products: Array

    def of(self, first: int, last: int) -> Baskets:
        start = self.start[first : last + 1]
        return Baskets(start - start[0], np.asarray(self.products[start[0] : start[-1]]))


class Likeness(NamedTuple):
    """How alike the products are that the scores know."""

    directions: Array  # their factors, of length 1
    may_explain: Array  # whether each may be given as a reason
    related: Array | None = None  # the rising codes a * n + b of the only pairs that may explain each other


def directions_of(factors: Array) -> Array:
    lengths = np.linalg.norm(factors.astype(np.float64), axis=1, keepdims=True)
    return (factors / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def related_pairs(baskets: Baskets, n: int) -> Array:
    """Find the pairs of products with enough buyers in common. Of many baskets, the first ones are a sample."""
    sizes = np.diff(baskets.start)
    sample = baskets.of(0, int(np.searchsorted(np.cumsum(sizes**2), MOST_PAIRS, "right")))
    ones = np.ones(len(sample.products), np.int32)
    bought = scipy.sparse.csr_matrix((ones, sample.products, sample.start), (len(sample.start) - 1, n))
    shared = (bought.T @ bought).tocoo()
    buyers = np.bincount(sample.products, minlength=n)
    by_chance = buyers[shared.row] * buyers[shared.col] / max(np.count_nonzero(np.diff(sample.start)), 1)
    is_related = (shared.data >= LEAST_SHARED) & (shared.data >= TIMES_CHANCE * by_chance)
    return np.sort(shared.row[is_related].astype(np.int64) * n + shared.col[is_related])


@kernel
def _best_reasons(
    slots: Array, start: Array, bought: Array, directions: Array, may_explain: Array, related: Array, reasons: Array
) -> None:
    n = len(directions)
    for customer in range(len(slots)):
        for place in range(slots.shape[1]):
            slot = slots[customer, place]
            best = LEAST_COSINE
            if slot < 0:
                continue
            for at in range(start[customer], start[customer + 1]):
                own = bought[at]
                if own == slot or not may_explain[own]:
                    continue
                cosine = _dot(directions[slot], directions[own])
                if cosine > best and (len(related) == 0 or _holds(related, np.int64(slot) * n + own)):
                    best = cosine
                    reasons[customer, place] = own


@inline
def _dot(first: Array, second: Array) -> float:
    """Add in four lanes and one fixed order, so that every machine gets the same bits."""
    a = b = c = d = np.float32(0)
    whole = len(first) - len(first) % 4
    for i in range(0, whole, 4):
        a += first[i] * second[i]
        b += first[i + 1] * second[i + 1]
        c += first[i + 2] * second[i + 2]
        d += first[i + 3] * second[i + 3]
    for i in range(whole, len(first)):
        a += first[i] * second[i]
    return float((a + b) + (c + d))


@inline
def _holds(rising: Array, code: int) -> bool:
    at = np.searchsorted(rising, code)
    return bool(at < len(rising) and rising[at] == code)


def reasons_for(likeness: Likeness, slots: Array, baskets: Baskets) -> Array:
    """Find the reason for each slot, or `NO_REASON`. A slot is a known product, or -1.

    >>> likeness = Likeness(directions_of(np.array([[1, 0], [9, 1], [0, 1]])), np.ones(3, bool))
    >>> reasons_for(likeness, np.array([[1, 2]]), Baskets(np.array([0, 1]), np.array([0])))
    array([[ 0, -1]], dtype=int32)
    """
    reasons = np.full(slots.shape, NO_REASON, np.int32)
    related = np.empty(0, np.int64) if likeness.related is None else np.append(-1, likeness.related)
    start = baskets.start.astype(np.int64)
    bought = baskets.products.astype(np.int32)
    directions = np.array(likeness.directions)  # An executor's copy is read-only, which is another type to Numba.
    _best_reasons(slots.astype(np.int32), start, bought, directions, np.array(likeness.may_explain), related, reasons)
    return reasons


def finding_reasons(likeness: Likeness) -> Callable[[tuple[Array, Baskets]], Array]:
    return lambda piece: reasons_for(likeness, *piece)
