"""How many moves it takes to give each product one more slot, at no floor's expense.

A product takes a slot from another, which takes one from a third, and so on, until one gives way that is above its
floor. Such chains are the augmenting paths of a flow from customers, through their groups, to products and counters.
With up to one limit on a list, no chain means that no lists at all do better. One search, backwards from the
surplus, answers for every product.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.ledger import Ledger
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import eligible, fits, holds

NO_CHAIN = 2**31 - 1


class Distances(NamedTuple):
    """The lengths of the shortest chains, or NO_CHAIN. Those longer than any short counter's may be left out."""

    product: Array  # by product, then the padding
    quota_group: Array  # 0 if it has a surplus, else the least of its products that are below their caps
    customers: Array  # those reached, by the shortest chain that can free one of their slots
    reached: Array  # by length: how many customers have a slot that a chain of at most that length frees
    steps: Array  # one number: the work that the search took


@inline
def moves_to_free(ledger: Ledger, distances: Distances, product: int) -> int:
    """Count the moves that make up for a slot which the product loses."""
    return min(distances.product[product], distances.quota_group[ledger.quota_group[product]])


@inline
def _can_join(source: ScoreModel, customer: int, row: Array, slots: Array, product: int) -> bool:
    if holds(row, product) or not eligible(source, customer, product):
        return False
    found = False
    for slot in slots:
        found = found or fits(source.limits, row, product, slot)
    return found


@inline
def _note(ledger: Ledger, distances: Distances, product: int, length: int) -> None:
    distances.product[product] = length
    quota_group = ledger.quota_group[product]
    if ledger.room[product] > 0:
        distances.quota_group[quota_group] = min(distances.quota_group[quota_group], length)


class SearchQueue(NamedTuple):
    """The working space of the search."""

    unplaced: Array  # the products that are open to all and have no chain yet
    is_reached: Array  # by customer
    slots: Array  # those of one list that chains of the present length free


@kernel
def _extend(
    source: ScoreModel, ledger: Ledger, lists: Array, distances: Distances, queue: SearchQueue, length: int
) -> int:
    """Find the chains that are one move longer than `length`. Returns how many products they place."""
    unplaced = queue.unplaced
    placed = 0
    reached = distances.reached[length]
    for customer in range(source.m):
        row = lists[customer]
        count = 0
        if queue.is_reached[customer] and not len(source.limits.most):
            continue  # With no limits, one slot is as good as another.
        for slot in range(len(row)):
            queue.slots[count] = slot
            count += moves_to_free(ledger, distances, row[slot]) == length
        if not count:
            continue
        if not queue.is_reached[customer]:
            queue.is_reached[customer] = True
            distances.customers[reached] = customer
            reached = reached + 1
        slots = queue.slots[:count]
        kept = 0
        scored = source.pair_product[source.pair_start[customer] : source.pair_start[customer + 1]]
        distances.steps[0] += len(unplaced) + len(scored)
        for product in scored:
            if distances.product[product] == NO_CHAIN and _can_join(source, customer, row, slots, product):
                _note(ledger, distances, product, length + 1)
                placed += 1
        for product in unplaced:
            if distances.product[product] == NO_CHAIN and _can_join(source, customer, row, slots, product):
                _note(ledger, distances, product, length + 1)
                placed += 1
            elif distances.product[product] == NO_CHAIN:
                unplaced[kept] = product
                kept = kept + 1
        unplaced = unplaced[:kept]
    distances.reached[length] = distances.reached[length + 1] = reached
    distances.steps[0] += source.m
    return as_int(placed)


def measure_distances(source: ScoreModel, ledger: Ledger, lists: Array) -> Distances:
    """Search until every short counter has a chain, or there are no more chains."""
    (m, k) = lists.shape
    n = source.n
    is_short = ledger.surplus < 0
    by_quota_group = np.where(ledger.surplus > 0, 0, NO_CHAIN)
    distances = Distances(
        np.full(n + 1, NO_CHAIN),
        by_quota_group,
        np.empty(m, np.int64),
        np.zeros(n + 2, np.int64),
        np.zeros(1, np.int64),
    )
    is_reached = np.zeros(m, np.bool_)
    slots = np.empty(k, np.int64)
    for length in range(n + 1):
        queue = SearchQueue(np.flatnonzero(source.open_to_all & (distances.product[:n] == NO_CHAIN)), is_reached, slots)
        if (by_quota_group[is_short] < NO_CHAIN).all() or not _extend(source, ledger, lists, distances, queue, length):
            break
    return distances
