"""What each product has above its floor and below its cap, and which changes to the lists keep every rule."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import REPAIR, Lists, attention_of, exposure_of
from fairrec_spark.core.native.compiled import Array, inline
from fairrec_spark.core.scores.model import NO_CAP, ScoreModel
from fairrec_spark.core.scores.scoring import fits


class Ledger(NamedTuple):
    """The padding of short lists has a last entry in each of the first three."""

    quota_group: Array  # by product
    surplus: Array  # by counter: what it has less its floor, in units
    room: Array  # by product: how many more lists may hold it
    units: Array  # by position


def make_ledger(source: ScoreModel, products: Array, floors: Floors) -> Ledger:
    n = source.n
    units = floors.units(products.shape[1])
    exposure = exposure_of(products, source.n)
    earned = exposure if floors.weights is None else attention_of(products, n, units)
    surplus = np.append(-floors.copies * floors.unit, 0)
    np.add.at(surplus, floors.quota_group, earned)
    room = (source.limits.cap if len(source.limits.cap) else NO_CAP) - exposure
    quota_group = np.append(floors.quota_group, len(floors.copies)).astype(np.int64)
    return Ledger(quota_group, surplus, np.append(room, NO_CAP), units)


def with_empty_slots(source: ScoreModel, ledger: Ledger) -> Ledger:
    """Let a chain of moves end in an empty slot. Only caps leave one that a product on other lists could fill."""
    ledger.surplus[-1] = len(source.limits.cap) > 0
    return ledger


@inline
def put(ledger: Ledger, lists: Lists, customer: int, slot: int, product: int) -> None:
    leaving = lists.products[customer, slot]
    ledger.surplus[ledger.quota_group[leaving]] -= ledger.units[slot] * (leaving < len(ledger.room) - 1)
    ledger.surplus[ledger.quota_group[product]] += ledger.units[slot] * (product < len(ledger.room) - 1)
    ledger.room[leaving] += 1
    ledger.room[product] -= 1
    lists.products[customer, slot] = product
    lists.reasons[customer, slot] = REPAIR


@inline
def exchange(ledger: Ledger, lists: Lists, customer: int, one: int, other: int) -> None:
    """Swap the positions of two products of a list."""
    row = lists.products[customer]
    reasons = lists.reasons[customer]
    gap = ledger.units[one] - ledger.units[other]
    ledger.surplus[ledger.quota_group[row[one]]] -= gap
    ledger.surplus[ledger.quota_group[row[other]]] += gap
    row[one], row[other], reasons[one], reasons[other] = row[other], row[one], reasons[other], reasons[one]


@inline
def may_replace(source: ScoreModel, ledger: Ledger, row: Array, slot: int, product: int) -> bool:
    """Tell whether a product from the catalogue may take the slot."""
    leaving = ledger.quota_group[row[slot]]
    is_spare = ledger.surplus[leaving] >= ledger.units[slot] or leaving == ledger.quota_group[product]
    return is_spare and ledger.room[product] > 0 and fits(source.limits, row, product, slot)


@inline
def may_swap(source: ScoreModel, ledger: Ledger, row: Array, slot: int, other: Array, at: int) -> bool:
    """Tell whether two lists may swap row[slot] and other[at]. Where one is padding, a product is handed over."""
    gap = ledger.units[slot] - ledger.units[at]
    mine = ledger.quota_group[row[slot]]
    theirs = ledger.quota_group[other[at]]
    if gap != 0 and mine != theirs and ledger.surplus[mine if gap > 0 else theirs] < abs(gap):
        return False
    fits_mine = other[at] == source.n or fits(source.limits, row, other[at], slot)
    return fits_mine and (row[slot] == source.n or fits(source.limits, other, row[slot], at))
