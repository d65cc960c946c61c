"""Lifting products to floors in attention: by a heavier position, or by a further slot.

Moves that harm no floor come first. Where they are not enough, the surplus is scattered in pieces too small to use, so
moves that merely even it out follow: each lowers the sum of the squared surpluses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, exchange, make_ledger, put
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.allocation.positions import heaviest_first
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.native.progress import in_batches
from fairrec_spark.core.repair.chains import Supply, make_supply
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import eligible, fits, holds, list_utility, utility

OFFERS = 64  # among which the cheapest slot is chosen
LOOKS = 10_000_000  # at lists in one round, shared among the short counters
MOST_ROUNDS, PATIENCE = 200, 8


class Feeding(NamedTuple):
    """One round of further slots."""

    short: Array  # the counters
    best: Array  # by customer: the worth of their top k
    looks: int  # at lists, for one slot
    evens_out: bool


@inline
def _can_give(ledger: Ledger, giver: int, taker: int, amount: int, evens_out: bool) -> bool:
    if evens_out:
        return ledger.surplus[giver] - ledger.surplus[taker] > amount
    return ledger.surplus[giver] >= amount


@kernel
def _promote(n: int, ledger: Ledger, lists: Lists, order: Array, enough: int, evens_out: bool) -> None:
    """Move products with less than `enough` surplus up their lists."""
    for customer in range(len(lists.products)):
        row = lists.products[customer]
        for first in range(1, len(row)):
            low = order[first]
            taker = ledger.quota_group[row[low]]
            for above in range(first - 1, -1, -1):
                high = order[above]
                if row[low] == n or ledger.surplus[taker] >= enough:
                    break
                gain = ledger.units[high] - ledger.units[low]
                if gain and row[high] < n and _can_give(ledger, ledger.quota_group[row[high]], taker, gain, evens_out):
                    exchange(ledger, lists, customer, high, low)
                    low = high


@kernel
def _feed(source: ScoreModel, ledger: Ledger, supply: Supply, lists: Lists, feeding: Feeding, cursor: int) -> int:
    """Give short counters further slots. The cursor goes round the customers, to spread the cost, and is returned."""
    short, best, looks, evens_out = feeding
    for taker in short:
        members = supply.member[supply.member_start[taker] : supply.member_start[taker + 1]]
        while ledger.surplus[taker] < 0:
            least = np.inf
            move = (-1, -1, -1)
            offers = 0
            for look in range(min(looks, source.m * len(members))):
                product = members[look % len(members)]
                cursor += look % len(members) == 0
                scorers = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
                if ledger.room[product] <= 0 or not (source.open_to_all[product] or len(scorers)):
                    continue
                customer = cursor % source.m if source.open_to_all[product] else scorers[cursor % len(scorers)]
                row = lists.products[customer]
                is_offer = False
                if holds(row, product) or not eligible(source, customer, product):
                    continue
                for slot in range(len(row)):
                    gain = ledger.units[slot]
                    giver = ledger.quota_group[row[slot]]
                    is_spare = gain and row[slot] < source.n and _can_give(ledger, giver, taker, gain, evens_out)
                    if is_spare and fits(source.limits, row, product, slot):
                        loss = (utility(source, customer, row[slot]) - utility(source, customer, product)) / best[
                            customer
                        ]
                        loss = loss * gain / min(gain, -ledger.surplus[taker])
                        is_offer = True
                        if loss < least:
                            least = loss
                            move = (customer, slot, product)
                offers += is_offer
                if offers == OFFERS:
                    break
            if move[0] < 0:
                break
            put(ledger, lists, move[0], move[1], move[2])
    return cursor


def lift_attention(source: ScoreModel, lists: Lists, floors: Floors) -> None:
    """Lift the short counters in rounds, until none is left or the rounds stop gaining."""
    assert floors.weights is not None
    ledger = make_ledger(source, lists.products, floors)
    supply = make_supply(source, ledger)
    order = heaviest_first(floors.weights)
    best = list_utility(source, lists.top)
    best[best == 0] = 1
    least = np.inf
    stalled = 0
    cursor = 0
    for _ in in_batches("Lifting floors", MOST_ROUNDS, size=1):
        for evens_out in (True, False) if least < np.inf else (False,):
            _promote(source.n, ledger, lists, order, int(ledger.units.max()) * evens_out, evens_out)
            short = np.flatnonzero(ledger.surplus < 0)
            looks = max(LOOKS // max(len(short), 1), 4 * OFFERS)
            cursor = _feed(source, ledger, supply, lists, Feeding(short, best, looks, evens_out), cursor)
        missing = -np.minimum(ledger.surplus, 0).sum(dtype=float)
        stalled, least = (0, missing) if missing < 0.98 * least else (stalled + 1, least)
        if not missing or stalled == PATIENCE:
            return
