"""Chains of moves: a product takes a slot from another, which takes one from a third, and so on.

These are the augmenting paths of a flow from customers, through their groups, to products and counters. With up to one
limit on a list, no chain means that no lists at all do better. With two, a chain can be missed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, put
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.scoring import eligible, fits, holds, may_take
from fairrec_spark.core.scores.source import Source, offsets, rows_of

UNSEEN, ROOT = -1, -2


class Supply(NamedTuple):
    """Who could take what."""

    member_start: Array  # by counter: offsets into `member`
    member: Array
    taker_start: Array  # by product: offsets into `taker`, the customers with a scored pair
    taker: Array


class ChainSearch(NamedTuple):
    """A breadth-first search. A failed one leaves its marks, since no later chain can lead through what it reached."""

    step: Array  # by product: the (customer, slot, product put there) that sent it looking for a slot, or a mark
    opened: Array  # by counter: whether its products are looking
    queue: Array
    visited: Array  # by customer: whether all their slots were offered
    waiting: Array  # the customers not yet visited
    undo: Array  # by move: (customer, slot, product, reason) before it


def make_supply(source: Source, floors: Floors) -> Supply:
    scored = source.pair_product[:0] if source.open_to_all.all() else source.pair_product
    takers = rows_of(source.pair_start)[np.argsort(scored, kind="stable")] if len(scored) else np.empty(0, np.int64)
    members = offsets(floors.counter, len(floors.copies)), np.argsort(floors.counter, kind="stable")
    return Supply(*members, offsets(scored, source.n), takers)


def make_search(source: Source, floors: Floors) -> ChainSearch:
    return ChainSearch(
        step=np.full((source.n, 3), UNSEEN, np.int64),
        opened=np.zeros(len(floors.copies), np.bool_),
        queue=np.empty(source.n, np.int64),
        visited=np.empty(source.m, np.bool_),
        waiting=np.empty(source.m, np.int64),
        undo=np.empty((source.n + 1, 4), np.int64),
    )


@inline
def length_of(row: Array, n: int) -> int:
    length = as_int(0)
    while length < len(row) and row[length] < n:
        length += 1
    return length


@inline
def _enqueue(search: ChainSearch, tail: int, product: int, customer: int, slot: int, arrival: int) -> int:
    if search.step[product, 0] != UNSEEN:
        return tail
    search.step[product, 0], search.step[product, 1], search.step[product, 2] = customer, slot, arrival
    search.queue[tail] = product
    return tail + 1


@routine
def _follow(
    source: Source, ledger: Ledger, lists: Lists, search: ChainSearch, end: tuple[int, int, int], keep: bool
) -> bool:
    """Make the moves from the chain's end back to its root. Take them back unless they keep the limits, and `keep`."""
    (customer, slot, product), moves, is_valid = end, 0, True
    while customer != ROOT:
        undo = search.undo[moves]
        undo[0], undo[1], undo[2], undo[3] = (
            customer,
            slot,
            lists.products[customer, slot],
            lists.reasons[customer, slot],
        )
        put(ledger, lists, customer, slot, product)
        moves += 1
        customer, slot, product = search.step[product, 0], search.step[product, 1], search.step[product, 2]
    for move in range(moves):
        row, slot = lists.products[search.undo[move, 0]], search.undo[move, 1]
        is_valid &= fits(source.limits, row, row[slot], slot)
    for move in range(0 if is_valid and keep else moves):
        undo = search.undo[moves - 1 - move]
        put(ledger, lists, undo[0], undo[1], undo[2])
        lists.reasons[undo[0], undo[1]] = undo[3]
    return is_valid


@routine
def _chain(
    source: Source,
    ledger: Ledger,
    supply: Supply,
    lists: Lists,
    search: ChainSearch,
    short: int,
    unfilled: Array,
    keep: bool,
) -> bool:
    """From the products of the counter `short` to a counter with a surplus or, if `short` is -1, from any product
    below its cap to a free slot of an `unfilled` list.
    """
    head, tail, waiting, root, end = 0, as_int(0), source.m, as_int(ROOT), (as_int(-1), as_int(0), as_int(0))
    roots = supply.member if short < 0 else supply.member[supply.member_start[short] : supply.member_start[short + 1]]
    for product in roots:
        if ledger.room[product] > 0:
            tail = _enqueue(search, tail, product, root, root, root)
    if short >= 0:
        search.opened[short] = True
    for customer in range(source.m):
        search.visited[customer], search.waiting[customer] = False, customer
    while head < tail and end[0] < 0:
        product, kept = search.queue[head], 0
        head += 1
        scorers = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
        for customer in search.waiting[:waiting] if source.open_to_all[product] else scorers:
            row = lists.products[customer]
            if not search.visited[customer] and eligible(source, customer, product) and not holds(row, product):
                search.visited[customer] = fits(source.limits, row, product, -1)
                for slot in range(length_of(row, source.n)):
                    leaving, giver = as_int(row[slot]), ledger.counter[row[slot]]
                    if search.step[leaving, 0] != UNSEEN or not fits(source.limits, row, product, slot):
                        continue
                    if short >= 0 and not search.opened[giver]:
                        search.opened[giver] = True
                        for member in supply.member[supply.member_start[giver] : supply.member_start[giver + 1]]:
                            if ledger.room[member] > 0:
                                tail = _enqueue(search, tail, member, customer, slot, product)
                        if ledger.surplus[giver] > 0:
                            end = customer, slot, product
                    tail = _enqueue(search, tail, leaving, customer, slot, product)
                    for taker in unfilled:
                        theirs = lists.products[taker]
                        if theirs[len(theirs) - 1] == source.n and may_take(source, taker, theirs, leaving):
                            end = taker, length_of(theirs, source.n), leaving
                            break
                if end[0] >= 0:
                    break
            if source.open_to_all[product] and not search.visited[customer]:
                search.waiting[kept] = customer
                kept += 1
        if source.open_to_all[product]:
            waiting = kept
    if end[0] < 0:
        return False
    is_valid = _follow(source, ledger, lists, search, end, keep)
    for product in search.queue[:tail]:
        search.step[product, 0], search.opened[ledger.counter[product]] = UNSEEN, False
    return is_valid


@kernel
def follow_chains(
    source: Source,
    ledger: Ledger,
    supply: Supply,
    lists: Lists,
    search: ChainSearch,
    short: int,
    unfilled: Array,
    keep: bool,
) -> bool:
    """Whether there is a chain. With `keep`, follow as many as there are or as the counter needs."""
    found = False
    while short < 0 or (ledger.surplus[short] < 0 and not search.opened[short]):
        if not _chain(source, ledger, supply, lists, search, short, unfilled, keep):
            break
        found = True
        if not keep:
            break
    return found
