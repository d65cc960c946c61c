"""The best list that fits a group's slots when each producer and category has a charge.

It is found greedily, like `bound.best_list`, but with slots of two phases, and by worth less charge. A band is
searched again when what it hides could belong on the list.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.band_search import Wanted, search_band
from fairrec_spark.core.candidates.bands import Ranking
from fairrec_spark.core.candidates.counters import Counters
from fairrec_spark.core.native.compiled import Array, as_int, inline, routine
from fairrec_spark.core.scores.scoring import charge_of, worth
from fairrec_spark.core.scores.source import IDENTITY, Source

OFFERED, WAITING, CHOSEN = range(3)  # the entries of `Shelf.size`

# What a band hides can count as any number of products at its ceiling, be searched, or be left out.
# The first gives an upper bound, the second the exact answer, and the third only a hint.
AT_CEILING, SEARCHED, LEFT_OUT = range(3)


class Shelf(NamedTuple):
    """What one customer could find in other lists. An entry is a product, or ~b for all that band b hides."""

    offers: Ranking  # by falling worth; that of a band is the most that a hidden product can be worth
    ceiling: Array  # by band: the most that a hidden product can be worth less its charge
    charges: Array  # by grouping and group
    waiting: Ranking  # the offers met so far, by falling worth less charge
    chosen: Array  # the entries of the best list
    spare: Array  # see `_occupy`
    shown: Array  # the offered products of the band that is being searched
    found: Ranking
    size: Array  # how much of those is in use


class Question(NamedTuple):
    """Which list is asked for."""

    customer: int
    reach: Array  # phases x entries: how many slots may hold each. Entries below 0 count from the end.
    below: float  # Only products that are worth less than this count.
    hidden: int  # how to treat what the bands hide


@inline
def insert(ranking: Ranking, first: int, size: int, value: float, entry: int) -> None:
    """Put an entry in its place among ranking[first:size], which grows by one."""
    at = size
    while at > first and ranking.score[at - 1] < value:
        ranking.score[at], ranking.product[at] = ranking.score[at - 1], ranking.product[at - 1]
        at -= 1
    ranking.score[at], ranking.product[at] = value, entry


@inline
def _slots_for(reach: Array, entry: int) -> tuple[int, int]:
    return as_int(reach[0, entry]), as_int(reach[1, entry])


@inline
def _has_slot(slots: tuple[int, int], full: tuple[int, int]) -> bool:
    return slots[0] > full[0] or slots[1] > full[1]


@inline
def _occupy(spare: Array, slots: tuple[int, int], full: tuple[int, int]) -> tuple[int, int]:
    """Take a slot for a product that may have the first `slots` of the two phases. Returns how many are now full.

    spare[i, j] is i + j less the products that must all stay in the first i and j slots. By Hall's theorem, the
    products fit as long as none of those is below 0.
    """
    for i in range(slots[0], spare.shape[0]):
        for j in range(slots[1], spare.shape[1]):
            spare[i, j] -= 1
            if spare[i, j] == 0:
                full = max(full[0], i), max(full[1], j)
    return full


@inline
def _wait(shelf: Shelf, first: int, value: float, entry: int) -> None:
    if value > 0:
        insert(shelf.waiting, first, shelf.size[WAITING], value, entry)
        shelf.size[WAITING] += 1


@routine
def _uncover(source: Source, counters: Counters, shelf: Shelf, question: Question, band: int, first: int) -> None:
    """Offer the best few products that a band hides, and lower its ceiling to the last of them."""
    shown, customer, found, size = 0, question.customer, shelf.found, shelf.size
    for entry in shelf.offers.product[: size[OFFERED]]:
        if entry >= 0 and counters.bands.band[entry] == band:
            shelf.shown[shown], shown = entry, shown + 1
    # Charges are in units of worth. Under a transform those are not a score's, so the search goes without them.
    is_raw = source.transform == IDENTITY
    charges, least = shelf.charges[: len(shelf.charges) * is_raw], 0.0 if is_raw else -np.inf
    wanted = Wanted(customer, shelf.shown[:shown], band, np.inf, after=as_int(0), least=least, limit=len(found.score))
    count, last = search_band(source, counters, wanted, charges, found)[0], 0.0
    for product in found.product[:count]:
        value = worth(source, customer, product)
        shelf.offers.score[size[OFFERED]], shelf.offers.product[size[OFFERED]] = value, product
        size[OFFERED] += 1
        last = value - charge_of(source.limits, charges, product)
        if value < question.below:
            _wait(shelf, first, value - charge_of(source.limits, shelf.charges, product), product)
    shelf.ceiling[band] = last if count == len(found.score) else 0.0


@routine
def best_charged_list(source: Source, counters: Counters, shelf: Shelf, question: Question) -> tuple[float, float]:
    """Put the best list in `shelf.chosen`. Returns its worth less charges, and that of its best product."""
    offers, waiting, size, reach = shelf.offers, shelf.waiting, shelf.size, question.reach
    every_slot, full = _slots_for(reach, source.n), (as_int(0), as_int(0))  # Padding comes last in both phases.
    spare, length = shelf.spare[: every_slot[0] + 1, : every_slot[1] + 1], len(shelf.chosen)
    for i in range(spare.shape[0]):
        for j in range(spare.shape[1]):
            spare[i, j] = i + j
    size[WAITING] = size[CHOSEN] = 0
    total, most, met, first, offered = 0.0, 0.0, 0, as_int(0), size[OFFERED]
    while size[CHOSEN] < length and _has_slot(every_slot, full) and (met < offered or first < size[WAITING]):
        # No charge is below 0, so a waiting offer is the best of all once it beats the next one's whole worth.
        if met < offered and (first == size[WAITING] or waiting.score[first] < offers.score[met]):
            value, entry, met = offers.score[met], as_int(offers.product[met]), met + 1
            if not _has_slot(_slots_for(reach, entry), full):
                continue
            if entry < 0 and question.hidden != LEFT_OUT:
                _wait(shelf, first, min(value, shelf.ceiling[~entry], question.below), entry)
            elif entry >= 0 and value < question.below:
                _wait(shelf, first, value - charge_of(source.limits, shelf.charges, entry), entry)
            continue
        value, entry, first = waiting.score[first], as_int(waiting.product[first]), first + 1
        slots, has_room = _slots_for(reach, entry), size[OFFERED] + len(shelf.found.score) <= len(offers.score)
        if entry < 0 and question.hidden == SEARCHED and has_room and _has_slot(slots, full):
            before = size[OFFERED]
            _uncover(source, counters, shelf, question, ~entry, first)
            if size[OFFERED] > before:
                _wait(shelf, first, min(value, shelf.ceiling[~entry]), entry)
            continue
        for _ in range(length - size[CHOSEN] if entry < 0 else 1):
            if _has_slot(slots, full):
                full, total, most = _occupy(spare, slots, full), total + value, max(most, value)
                shelf.chosen[size[CHOSEN]] = entry
                size[CHOSEN] += 1
    for new in range(offered, size[OFFERED]):
        insert(offers, as_int(0), new, offers.score[new], as_int(offers.product[new]))
    return total, most
