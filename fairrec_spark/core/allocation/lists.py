"""Finished lists: the top-up phase, their order, and their exposure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.bands import Ranking, make_ranking, offer
from fairrec_spark.core.native.compiled import Array, as_int, kernel
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.scoring import holds, score
from fairrec_spark.core.scores.source import Source, owned

REASONS = ("floor", "top", "repair", "baseline")
FLOOR, TOP, REPAIR, BASELINE = range(4)
STRIDE = 65_536


class Lists(NamedTuple):
    """Three m x k arrays. Short rows are padded with n."""

    products: Array
    reasons: Array  # indices into REASONS
    top: Array  # the plain top k


def top_of(candidates: Array, k: int) -> Array:
    """The top k, which every candidate list starts with."""
    top = np.empty((len(candidates), k), np.int32)
    for first in range(0, len(top), STRIDE):
        top[first : first + STRIDE] = candidates[first : first + STRIDE, :k]
        release(candidates)
    return top


@kernel
def _top_up(lists: Lists, n: int) -> None:
    for customer in range(len(lists.products)):
        row, offered = lists.products[customer], 0
        for slot in range(len(row)):
            if row[slot] == n:
                while offered < len(row) and holds(row, lists.top[customer, offered]):
                    offered += 1
                if offered < len(row):
                    row[slot], lists.reasons[customer, slot] = lists.top[customer, offered], TOP


def top_up(picks: Array, top: Array, n: int) -> Lists:
    """Fill the free slots with each customer's best remaining products, which are all in their top k."""
    lists = Lists(picks, np.full(picks.shape, FLOOR, np.int8), top)
    _top_up(lists, n)
    return lists


@kernel
def _rank(source: Source, lists: Lists, customers: Array, ranking: Ranking, reason_of: Array) -> None:
    k = lists.products.shape[1]
    for customer in customers:
        row, size = lists.products[customer], as_int(0)
        for slot in range(k):
            if row[slot] < source.n:
                reason_of[row[slot]] = lists.reasons[customer, slot]
                size = offer(ranking, size, k, score(source, customer, row[slot]), row[slot])
        for slot in range(k):
            row[slot] = ranking.product[slot] if slot < size else source.n
            lists.reasons[customer, slot] = reason_of[row[slot]] if slot < size else TOP


def rank(source: Source, lists: Lists, customers: Array | None = None) -> None:
    """Put lists in order of score, in place."""
    rows = owned(np.arange(source.m) if customers is None else customers, np.int64)

    def rank_some(first: int) -> None:
        scratch = make_ranking(lists.products.shape[1]), np.empty(source.n, np.int8)
        _rank(source, lists, rows[first : first + STRIDE], *scratch)
        release(source.customers32)

    in_threads(rank_some, range(0, len(rows), STRIDE))


def attention_of(products: Array, n: int, weights: Array) -> Array:
    """The sum of the weights of each product's positions."""
    attention = np.zeros(n, weights.dtype)
    for position, weight in enumerate(weights):
        attention += exposure_of(products[:, position, None], n) * weight
    return attention


def exposure_of(products: Array, n: int) -> Array:
    """How many lists hold each product."""
    exposure = np.zeros(n + 1, np.int64)
    for first in range(0, len(products), STRIDE):
        exposure += np.bincount(products[first : first + STRIDE].ravel(), minlength=n + 1)
    return exposure[:n]
