"""Lifting products to their floors with exposure from products above theirs."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, make_ledger, put, with_empty_slots
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.audit.distances import measure_distances
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.native.progress import tracking
from fairrec_spark.core.repair.chains import Supply, follow_chains, make_supply
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import eligible, fits, holds, list_utility, score, utility

# Direct moves look for the least loss. With many short counters, each looks among a part of the customers only.
PASSES = 64  # over the audience, for all the counters together
LOOKS_PER_SLOT = 64  # that a counter gets in any case, for each slot that it lacks
OFFERS_PER_SLOT = 4  # leaves room for takers whose spare product runs out


@inline
def _spare_slot(source: ScoreModel, ledger: Ledger, customer: int, row: Array, product: int) -> int:
    """Find the slot of the customer's worst product that is above its floor and can make way for this one, or -1."""
    spare = -1
    least = np.inf
    for slot in range(len(row)):
        if ledger.surplus[ledger.quota_group[row[slot]]] > 0 and fits(source.limits, row, product, slot):
            value = score(source, customer, row[slot])
            if value <= least:
                spare = slot
                least = value
    return spare


@kernel
def _price(source: ScoreModel, ledger: Ledger, lists: Lists, product: int, takers: Array, loss: Array) -> None:
    """Work out the worth that each taker would lose by taking the product, or infinity if they cannot."""
    for i in range(len(takers)):
        customer = takers[i]
        row = lists.products[takers[i]]
        loss[i] = np.inf
        if ledger.room[product] > 0 and eligible(source, customer, product) and not holds(row, product):
            slot = _spare_slot(source, ledger, customer, row, product)
            if slot >= 0:
                loss[i] = utility(source, customer, row[slot]) - utility(source, customer, product)


@kernel
def _hand_out(source: ScoreModel, ledger: Ledger, lists: Lists, customers: Array, products: Array) -> None:
    for i in range(len(customers)):
        if ledger.surplus[ledger.quota_group[products[i]]] >= 0:
            return
        slot = _spare_slot(source, ledger, customers[i], lists.products[customers[i]], products[i])
        if slot >= 0 and ledger.room[products[i]] > 0:
            put(ledger, lists, customers[i], slot, products[i])


def _lift_directly(source: ScoreModel, ledger: Ledger, lists: Lists, takers: dict[int, Array], best: Array) -> bool:
    """Give one counter the slots that cost least. `takers` has whom to ask for each of its products."""
    quota_group = ledger.quota_group[next(iter(takers))]
    offers = []
    before = ledger.surplus[quota_group]
    for product, asked in takers.items():
        loss = np.empty(len(asked))
        _price(source, ledger, lists, product, asked, loss)
        able = np.flatnonzero(np.isfinite(loss))
        loss = loss[able] / best[asked[able]]
        cheapest = np.argsort(loss, kind="stable")[: -OFFERS_PER_SLOT * before]
        offers.append((loss[cheapest], asked[able[cheapest]], np.full(len(cheapest), product)))
    loss, customers, products = map(np.concatenate, zip(*offers, strict=True))
    order = np.argsort(loss, kind="stable")
    _hand_out(source, ledger, lists, customers[order], products[order])
    return bool(ledger.surplus[quota_group] > before)


def _takers(source: ScoreModel, supply: Supply, quota_group: int, most: int) -> dict[int, Array]:
    """Choose whom to ask for each of a counter's products: all who may take it, or about `most` in all."""
    members = supply.member[supply.member_start[quota_group] : supply.member_start[quota_group + 1]]
    takers = {}
    for product in members.tolist():
        if source.open_to_all[product]:
            step = -(-source.m * len(members) // most)
            takers[product] = np.arange(product % step, source.m, step)
        else:
            takers[product] = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
    return takers


def lift_floors(source: ScoreModel, lists: Lists, floors: Floors) -> None:
    """Give each short counter all that can be had: direct moves at least loss first, then chains.

    The floors are in slots, not in attention.
    """
    ledger = make_ledger(source, lists.products, floors)
    best = list_utility(source, lists.top)
    supply = make_supply(source, ledger)
    surplus = ledger.surplus
    best[best == 0] = 1
    direct = np.flatnonzero((surplus < 0) & (measure_distances(source, ledger, lists.products).quota_group == 1))
    with tracking("Lifting floors", int(-surplus[surplus < 0].sum())) as advance:
        for quota_group in direct.tolist():
            missing = -int(surplus[quota_group])
            takers = _takers(
                source, supply, quota_group, max(PASSES * source.m // len(direct), LOOKS_PER_SLOT * missing)
            )
            while surplus[quota_group] < 0 and _lift_directly(source, ledger, lists, takers, best):
                pass
            advance(missing + int(surplus[quota_group]))
        follow_chains(source, with_empty_slots(source, ledger), lists, advance)
