"""Filling lists that the round-robin left short, where limits and caps allow it after all."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, make_ledger, put
from fairrec_spark.core.allocation.lists import Lists, length_of, short_lists
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.native.progress import in_batches, tracking
from fairrec_spark.core.repair.chains import follow_chains
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import eligible, has_room, holds

UNSEEN = -1


@inline
def _has_room(source: ScoreModel, kind: int, row: Array, product: int) -> bool:
    return kind >= len(source.limits.most) or has_room(source.limits, kind, row, product, -1)


@routine
def _grow(source: ScoreModel, ledger: Ledger, lists: Lists, customer: int, via: Array, only_adds: bool) -> bool:
    """Add one product. Under two limits, others may have to be replaced: an alternating path between the groupings.

    via[0] has, by first group, the slot that would make room in it; via[1], by second group, the product to bring in.
    """
    row = lists.products[customer]
    group = source.limits.group
    grew = True
    via[:] = UNSEEN
    while grew:
        grew = False
        for product in range(source.n):
            if ledger.room[product] <= 0 or holds(row, product) or not eligible(source, customer, product):
                continue
            if not _has_room(source, 0, row, product) and via[0, group[0, product]] == UNSEEN:
                continue
            if _has_room(source, 1, row, product):
                slot = length_of(row, source.n)
                arrival = product
                while slot != UNSEEN:
                    put(ledger, lists, customer, slot, arrival)
                    slot = via[0, group[0, arrival]] if len(group) else as_int(UNSEEN)
                    if slot != UNSEEN:
                        arrival = via[1, group[1, row[slot]]]
                return True
            if not only_adds and via[1, group[1, product]] == UNSEEN:
                via[1, group[1, product]] = product
                for slot in range(length_of(row, source.n)):
                    first = group[0, row[slot]]
                    is_in_the_way = group[1, row[slot]] == group[1, product] and via[0, first] == UNSEEN
                    if is_in_the_way and not _has_room(source, 0, row, row[slot]):
                        via[0, first] = slot
                        grew = True
    return False


@kernel
def _grow_all(source: ScoreModel, ledger: Ledger, lists: Lists, customers: Array, via: Array, only_adds: bool) -> None:
    for customer in customers:
        row = lists.products[customer]
        while row[len(row) - 1] == source.n and _grow(source, ledger, lists, customer, via, only_adds):
            pass


def fill(source: ScoreModel, lists: Lists, floors: Floors, only_adds: bool = False) -> Array:
    """Lengthen each short list by products that are left. Returns the customers whose lists grew.

    Unless it `only_adds`, it may replace others to make room, which may take those below their floors.
    """
    n = source.n
    short = short_lists(lists, n) if source.limits.exist else np.empty(0, np.int64)
    if not len(short):
        return short
    gaps = (lists.products[short] == n).sum(axis=1)
    ledger = make_ledger(source, lists.products, floors)
    via = np.empty((2, n), np.int64)
    for rows in in_batches("Filling short lists", len(short)):
        _grow_all(source, ledger, lists, short[rows], via, only_adds)
    return short[(lists.products[short] == n).sum(axis=1) < gaps]


def can_make_room(source: ScoreModel, lists: Lists) -> bool:
    return bool(len(source.limits.cap) and len(short_lists(lists, source.n)))


def make_room(source: ScoreModel, lists: Lists, floors: Floors) -> None:
    """Make the lists as long as they can be, by chains of moves through other lists. These do not look at envy."""
    n = source.n
    ledger = make_ledger(source, lists.products, floors)
    # To the chains, each product is short by the room under its cap, and only the padding has a surplus.
    wanting = Ledger(np.arange(n + 1), np.append(-ledger.room[:n], 1), ledger.room, np.ones_like(ledger.units))
    with tracking("Making room in short lists", int((lists.products[short_lists(lists, n)] == n).sum())) as advance:
        follow_chains(source, wanting, lists, advance)
