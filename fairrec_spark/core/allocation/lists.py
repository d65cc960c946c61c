"""Finished lists: the top-up phase, their order, and their exposure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.bands import Ranking, make_ranking, offer
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.model import Limits, ScoreModel, owned
from fairrec_spark.core.scores.scoring import fits, holds, score

REASONS = ("floor", "top", "repair", "baseline")
FLOOR, TOP, REPAIR, BASELINE = range(4)
STRIDE = 65_536


class Lists(NamedTuple):
    """Three m x k arrays. Short rows are padded with n."""

    products: Array
    reasons: Array  # indices into REASONS
    top: Array  # the plain top k


def top_of(candidates: Array, k: int) -> Array:
    """Copy out the top k, which every candidate list starts with."""
    top = np.empty((len(candidates), k), np.int32)
    for first in range(0, len(top), STRIDE):
        top[first : first + STRIDE] = candidates[first : first + STRIDE, :k]
        release(candidates)
    return top


@inline
def length_of(row: Array, n: int) -> int:
    """Count the products of a list, which come before its padding."""
    length = as_int(0)
    while length < len(row) and row[length] < n:
        length += 1
    return length


@kernel
def top_up(picks: Array, wishes: Array, n: int, limits: Limits) -> None:
    """Fill the free slots of `picks` from each customer's best list, or its start, in place.

    With no caps and at most one limit, lists form a matroid, so the best way to complete one lies within the best list.
    """
    for customer in range(len(picks)):
        row = picks[customer]
        slot = length_of(picks[customer], n)
        for product in wishes[customer]:
            if slot < len(row) and not holds(row, product) and fits(limits, row, product, -1):
                row[slot] = product
                slot = slot + 1


@kernel
def _rank(source: ScoreModel, lists: Lists, customers: Array, ranking: Ranking, reason_of: Array) -> None:
    k = lists.products.shape[1]
    for customer in customers:
        row = lists.products[customer]
        size = as_int(0)
        for slot in range(k):
            if row[slot] < source.n:
                reason_of[row[slot]] = lists.reasons[customer, slot]
                size = offer(ranking, size, k, score(source, customer, row[slot]), row[slot])
        for slot in range(k):
            row[slot] = ranking.product[slot] if slot < size else source.n
            lists.reasons[customer, slot] = reason_of[row[slot]] if slot < size else TOP


def rank(source: ScoreModel, lists: Lists, customers: Array | None = None) -> None:
    """Put lists in order of score, in place."""
    rows = owned(np.arange(source.m) if customers is None else customers, np.int64)

    def rank_some(first: int) -> None:
        scratch = make_ranking(lists.products.shape[1]), np.empty(source.n, np.int8)
        _rank(source, lists, rows[first : first + STRIDE], *scratch)
        release(source.customers32)

    in_threads(rank_some, range(0, len(rows), STRIDE))


def short_lists(lists: Lists, n: int) -> Array:
    """Find the customers whose list is shorter than their top k."""
    short = np.flatnonzero((lists.products == n).any(axis=1))
    return short[(lists.products[short] == n).sum(axis=1) > (lists.top[short] == n).sum(axis=1)]


def attention_of(products: Array, n: int, weights: Array) -> Array:
    """Add up the weights of each product's positions."""
    attention = np.zeros(n, weights.dtype)
    for position, weight in enumerate(weights):
        attention += exposure_of(products[:, position, None], n) * weight
    return attention


def exposure_of(products: Array, n: int) -> Array:
    """Count the lists that hold each product."""
    exposure = np.zeros(n + 1, np.int64)
    for first in range(0, len(products), STRIDE):
        exposure += np.bincount(products[first : first + STRIDE].ravel(), minlength=n + 1)
    return exposure[:n]
