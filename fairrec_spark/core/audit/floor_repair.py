"""Lifting products to their floors with exposure from products above theirs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import REPAIR, Lists, exposure_of
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.scores.scoring import eligible, holds, list_worth, score, worth
from fairrec_spark.core.scores.source import Source, offsets, rows_of

UNSEEN, ROOT, EXHAUSTED = -1, -2, -3


class Supply(NamedTuple):
    """Who could take what."""

    counter: Array  # by product
    surplus: Array  # by counter: exposure less floor
    member_start: Array  # by counter: offsets into `member`
    member: Array
    taker_start: Array  # by product: offsets into `taker`, the customers with a scored pair
    taker: Array


class ChainSearch(NamedTuple):
    """A breadth-first search for a chain of moves. A step is (customer, slot, product put there)."""

    step: Array  # by counter: the step that takes one exposure from it; its customer may be a mark instead
    queue: Array
    visited: Array  # by customer
    waiting: Array  # the customers not yet visited


@inline
def _spare_slot(source: Source, supply: Supply, customer: int, row: Array) -> int:
    """The slot of the customer's worst product that is above its floor, or -1."""
    spare, least = -1, np.inf
    for slot in range(len(row)):
        if row[slot] < source.n and supply.surplus[supply.counter[row[slot]]] > 0:
            value = score(source, customer, row[slot])
            if value <= least:
                spare, least = slot, value
    return spare


@kernel
def _price(source: Source, supply: Supply, lists: Lists, product: int, takers: Array, loss: Array) -> None:
    """The worth that each taker would lose by taking the product, or infinity if they cannot."""
    for i in range(len(takers)):
        customer, row = takers[i], lists.products[takers[i]]
        loss[i] = np.inf
        if eligible(source, customer, product) and not holds(row, product):
            slot = _spare_slot(source, supply, customer, row)
            if slot >= 0:
                loss[i] = worth(source, customer, row[slot]) - worth(source, customer, product)


@inline
def _put(supply: Supply, lists: Lists, customer: int, slot: int, product: int) -> None:
    supply.surplus[supply.counter[lists.products[customer, slot]]] -= 1
    supply.surplus[supply.counter[product]] += 1
    lists.products[customer, slot], lists.reasons[customer, slot] = product, REPAIR


@kernel
def _hand_out(source: Source, supply: Supply, lists: Lists, customers: Array, products: Array) -> None:
    for i in range(len(customers)):
        if supply.surplus[supply.counter[products[i]]] >= 0:
            return
        slot = _spare_slot(source, supply, customers[i], lists.products[customers[i]])
        if slot >= 0:
            _put(supply, lists, customers[i], slot, products[i])


@kernel
def _find_chain(source: Source, supply: Supply, lists: Lists, search: ChainSearch, short: int, apply: bool) -> bool:
    """Look for an augmenting path: `short` takes a slot from a counter, which takes one from another, and so on
    to a counter with a surplus. Where there is none, no lists give `short` more without another losing out.
    """
    search.queue[0], search.step[short, 0] = short, ROOT
    head, tail, end, waiting = 0, 1, -1, source.m
    for customer in range(source.m):
        search.visited[customer], search.waiting[customer] = False, customer
    while head < tail and end < 0:
        needy = search.queue[head]
        head += 1
        for product in supply.member[supply.member_start[needy] : supply.member_start[needy + 1]]:
            kept = 0
            scorers = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
            for customer in search.waiting[:waiting] if source.open_to_all[product] else scorers:
                row = lists.products[customer]
                if not search.visited[customer] and eligible(source, customer, product) and not holds(row, product):
                    search.visited[customer] = True
                    for slot in range(len(row)):
                        if row[slot] < source.n and search.step[supply.counter[row[slot]], 0] == UNSEEN:
                            giver = supply.counter[row[slot]]
                            search.step[giver, 0], search.step[giver, 1], search.step[giver, 2] = (
                                customer,
                                slot,
                                product,
                            )
                            search.queue[tail] = giver
                            tail += 1
                            if supply.surplus[giver] > 0:
                                end = giver
                    if end >= 0:
                        break
                elif source.open_to_all[product] and not search.visited[customer]:
                    search.waiting[kept] = customer
                    kept += 1
            if end >= 0:
                break
            if source.open_to_all[product]:
                waiting = kept
    giver = end
    while apply and giver >= 0 and giver != short:
        product = search.step[giver, 2]
        _put(supply, lists, search.step[giver, 0], search.step[giver, 1], product)
        giver = supply.counter[product]
    # No chain will ever lead through the counters that a failed search reached.
    for i in range(tail):
        search.step[search.queue[i], 0] = UNSEEN if end >= 0 else EXHAUSTED
    return end >= 0


class FloorRepair:
    """The short counters of some lists, and the moves that would lift them."""

    def __init__(self, source: Source, lists: Lists, floors: Floors) -> None:
        self.source, self.lists = source, lists
        surplus = floors.totals(exposure_of(lists.products, source.n)) - floors.copies
        self.short = np.flatnonzero(surplus < 0)
        scored = source.pair_product if len(self.short) and not source.open_to_all.all() else source.pair_product[:0]
        takers = rows_of(source.pair_start)[np.argsort(scored, kind="stable")] if len(scored) else np.empty(0, np.int64)
        members = offsets(floors.counter, len(surplus)), np.argsort(floors.counter, kind="stable")
        self.supply = Supply(floors.counter, surplus, *members, offsets(scored, source.n), takers)
        self.search = ChainSearch(
            step=np.full((len(surplus), 3), UNSEEN, np.int64),
            queue=np.empty(len(surplus), np.int64),
            visited=np.empty(source.m, np.bool_),
            waiting=np.empty(source.m, np.int64),
        )

    def chain(self, counter: int, apply: bool) -> bool:
        """Whether the counter can gain one exposure at no floor's expense; with `apply`, give it that."""
        if self.search.step[counter, 0] == EXHAUSTED:
            return False
        return _find_chain(self.source, self.supply, self.lists, self.search, counter, apply)

    def lift(self) -> None:
        """Give each short counter all that can be had: direct moves at least loss first, then chains."""
        if not len(self.short):
            return
        best = list_worth(self.source, self.lists.top)
        best[best == 0] = 1
        for counter in self.short.tolist():
            while self.supply.surplus[counter] < 0 and self._lift_directly(counter, best):
                pass
        for counter in self.short.tolist():
            while self.supply.surplus[counter] < 0 and self.chain(counter, apply=True):
                pass

    def _lift_directly(self, counter: int, best: Array) -> bool:
        supply, offers = self.supply, []
        wanted = -4 * supply.surplus[counter]  # with room for takers whose spare product runs out
        for product in supply.member[supply.member_start[counter] : supply.member_start[counter + 1]]:
            takers = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
            if self.source.open_to_all[product]:
                takers = np.arange(self.source.m)
            loss = np.empty(len(takers))
            _price(self.source, supply, self.lists, product, takers, loss)
            loss /= best[takers]
            cheapest = np.argsort(loss, kind="stable")[: min(wanted, np.isfinite(loss).sum())]
            offers.append((loss[cheapest], takers[cheapest], np.full(len(cheapest), product)))
        loss, customers, products = map(np.concatenate, zip(*offers, strict=True))
        order, before = np.argsort(loss, kind="stable"), supply.surplus[counter]
        _hand_out(self.source, supply, self.lists, customers[order], products[order])
        return bool(supply.surplus[counter] > before)
