"""Lifting products to their floors with exposure from products above theirs."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, make_ledger, put
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.repair.chains import follow_chains, make_search, make_supply
from fairrec_spark.core.scores.scoring import eligible, fits, holds, list_worth, score, worth
from fairrec_spark.core.scores.source import Source


@inline
def _spare_slot(source: Source, ledger: Ledger, customer: int, row: Array, product: int) -> int:
    """The slot of the customer's worst product that is above its floor and can make way for this one, or -1."""
    spare, least = -1, np.inf
    for slot in range(len(row)):
        if ledger.surplus[ledger.counter[row[slot]]] > 0 and fits(source.limits, row, product, slot):
            value = score(source, customer, row[slot])
            if value <= least:
                spare, least = slot, value
    return spare


@kernel
def _price(source: Source, ledger: Ledger, lists: Lists, product: int, takers: Array, loss: Array) -> None:
    """The worth that each taker would lose by taking the product, or infinity if they cannot."""
    for i in range(len(takers)):
        customer, row = takers[i], lists.products[takers[i]]
        loss[i] = np.inf
        if ledger.room[product] > 0 and eligible(source, customer, product) and not holds(row, product):
            slot = _spare_slot(source, ledger, customer, row, product)
            if slot >= 0:
                loss[i] = worth(source, customer, row[slot]) - worth(source, customer, product)


@kernel
def _hand_out(source: Source, ledger: Ledger, lists: Lists, customers: Array, products: Array) -> None:
    for i in range(len(customers)):
        if ledger.surplus[ledger.counter[products[i]]] >= 0:
            return
        slot = _spare_slot(source, ledger, customers[i], lists.products[customers[i]], products[i])
        if slot >= 0 and ledger.room[products[i]] > 0:
            put(ledger, lists, customers[i], slot, products[i])


class FloorRepair:
    """The moves that would lift the short counters of some lists. Floors are in slots, not in attention."""

    def __init__(self, source: Source, lists: Lists, floors: Floors) -> None:
        self.source, self.lists, self.ledger = source, lists, make_ledger(source, lists.products, floors)
        self.supply, self.search = make_supply(source, floors), make_search(source, floors)

    def chain(self, counter: int, apply: bool) -> bool:
        """Whether the counter can gain exposure at no floor's expense; with `apply`, give it all that it needs."""
        nobody = np.empty(0, np.int64)
        return follow_chains(self.source, self.ledger, self.supply, self.lists, self.search, counter, nobody, apply)

    def lift(self) -> None:
        """Give each short counter all that can be had: direct moves at least loss first, then chains."""
        short, best = np.flatnonzero(self.ledger.surplus < 0).tolist(), list_worth(self.source, self.lists.top)
        best[best == 0] = 1
        for counter in short:
            while self.ledger.surplus[counter] < 0 and self._lift_directly(counter, best):
                pass
        for counter in short:
            self.chain(counter, apply=True)

    def _lift_directly(self, counter: int, best: Array) -> bool:
        supply, surplus, offers = self.supply, self.ledger.surplus, []
        wanted = -4 * surplus[counter]  # with room for takers whose spare product runs out
        for product in supply.member[supply.member_start[counter] : supply.member_start[counter + 1]]:
            takers = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
            if self.source.open_to_all[product]:
                takers = np.arange(self.source.m)
            loss = np.empty(len(takers))
            _price(self.source, self.ledger, self.lists, product, takers, loss)
            loss /= best[takers]
            cheapest = np.argsort(loss, kind="stable")[: min(wanted, np.isfinite(loss).sum())]
            offers.append((loss[cheapest], takers[cheapest], np.full(len(cheapest), product)))
        loss, customers, products = map(np.concatenate, zip(*offers, strict=True))
        order, before = np.argsort(loss, kind="stable"), surplus[counter]
        _hand_out(self.source, self.ledger, self.lists, customers[order], products[order])
        return bool(surplus[counter] > before)
