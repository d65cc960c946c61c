"""The best list that fits a group's slots when each producer and category has a charge.

It is found greedily, like `bound.best_list`, but with slots of two phases, and by worth less charge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.band_search import BandQuery, search_band
from fairrec_spark.core.candidates.bands import Ranking
from fairrec_spark.core.candidates.counters import Counters
from fairrec_spark.core.native.compiled import Array, as_int, inline, routine
from fairrec_spark.core.scores.model import IDENTITY, Limits, ScoreModel
from fairrec_spark.core.scores.scoring import charge_of, larger, utility

OFFERED, CHOSEN = range(2)  # the entries of `Shelf.size`


class Shelf(NamedTuple):
    """What one customer could find in other lists. An entry is a product, or ~b for all that band b hides."""

    offers: Ranking  # by falling worth; that of a band is its bound
    bound: Array  # by band: the most that a hidden product can be worth
    ceiling: Array  # likewise, less its charge
    charges: Array  # by grouping and group
    waiting: Ranking  # the offers met so far that may still join the best list, with their worth less charge
    chosen: Ranking  # the best list, by falling worth less charge
    full: Array  # by entry of the best list and phase: how many first slots were full once it had joined
    spare: Array  # see `_occupy`
    shown: Array  # by band: its offered products
    shown_count: Array  # by band: how many those are
    found: Ranking
    size: Array  # how many entries are offered, and how many chosen


class ListQuery(NamedTuple):
    """Which list is asked for."""

    reach: Array  # entries x phases: how many slots may hold each. Entries below 0 count from the end.
    below: float  # Only products that are worth less than this count.
    counts_hidden: bool  # Then a band counts as any number of products at its ceiling, which gives an upper bound.


@inline
def show(shelf: Shelf, band: int, product: int) -> None:
    """Note that a band no longer hides a product."""
    shelf.shown[band, shelf.shown_count[band]] = product
    shelf.shown_count[band] += 1


@inline
def _insert(ranking: Ranking, size: int, value: float, entry: int) -> None:
    """Put an entry in its place among the first `size` of a ranking, which grows by one."""
    at = np.uint64(size)
    one = np.uint64(1)
    while at and ranking.score[at - one] < value:
        ranking.score[at] = ranking.score[at - one]
        ranking.product[at] = ranking.product[at - one]
        at -= one
    ranking.score[at] = value
    ranking.product[at] = entry


@inline
def _pair(rows: Array, row: int) -> tuple[int, int]:
    return as_int(rows[row, 0]), as_int(rows[row, 1])


@inline
def _has_slot(slots: tuple[int, int], full: tuple[int, int]) -> bool:
    return (slots[0] > full[0]) | (slots[1] > full[1])


@inline
def _occupy(spare: Array, slots: tuple[int, int], every: tuple[int, int], full: tuple[int, int]) -> tuple[int, int]:
    """Take a slot for a product that may have the first `slots` of the two phases. Returns how many are now full.

    spare[i, j] is i + j less the products that must all stay in the first i and j slots. By Hall's theorem, the
    products fit as long as none of those is below 0.
    """
    for i in range(max(slots[0], full[0]), every[0] + 1):
        for j in range(max(slots[1], full[1]), every[1] + 1):
            spare[i, j] -= 1
            if spare[i, j] == 0:
                full = max(full[0], i), max(full[1], j)
    return full


@inline
def _charged_worth(limits: Limits, shelf: Shelf, question: ListQuery, worth: float, entry: int) -> float:
    """Take its charge off an offer's worth. One that the question leaves out is worth nothing."""
    if entry < 0:
        return min(shelf.ceiling[~entry], question.below) if question.counts_hidden else 0.0
    return worth - charge_of(limits, shelf.charges, entry) if worth < question.below else 0.0


@inline
def _keep_waiting(waiting: Ranking, size: int, reach: Array, full: tuple[int, int]) -> tuple[int, int, float]:
    """Drop the offers with no worth or no slot left. Returns how many stay, the first best of them, and its worth."""
    kept = as_int(0)
    best = as_int(0)
    most = 0.0
    for i in range(size):
        entry = waiting.product[i]
        value = waiting.score[i] * _has_slot(_pair(reach, entry), full)  # A branch would be hard to predict.
        waiting.score[np.uint64(kept)] = value
        waiting.product[np.uint64(kept)] = entry
        best = kept if value > most else best
        most = larger(value, most)
        kept += value > 0
    return kept, best, most


@routine
def best_charged_list(limits: Limits, shelf: Shelf, question: ListQuery) -> float:
    """Put the best list in `shelf.chosen`, and return its worth less charges."""
    reach = question.reach
    offers = shelf.offers
    waiting = shelf.waiting
    chosen = shelf.chosen
    # the padding's, which comes last
    every = _pair(reach, -len(shelf.ceiling) - 1)
    full = (as_int(0), as_int(0))
    for i in range(every[0] + 1):
        for j in range(every[1] + 1):
            shelf.spare[i, j] = i + j
    total = 0.0
    count = 0
    met = as_int(0)
    size = as_int(0)
    offered = shelf.size[OFFERED]
    while count < len(chosen.score) and _has_slot(every, full):
        size, best, most = _keep_waiting(waiting, size, reach, full)
        # No charge is below 0, so a waiting offer is the best of all once it reaches the next one's whole worth.
        while met < offered and most < offers.score[np.uint64(met)]:
            worth = offers.score[np.uint64(met)]
            entry = as_int(offers.product[np.uint64(met)])
            met += 1
            if _has_slot(_pair(reach, entry), full):
                value = _charged_worth(limits, shelf, question, worth, entry)
                waiting.score[np.uint64(size)] = value
                waiting.product[np.uint64(size)] = entry
                best = size if value > most else best
                most = larger(value, most)
                size += value > 0
        if not size:
            break
        entry = as_int(waiting.product[best])
        if entry >= 0:  # A band goes on waiting for as long as it finds a slot.
            waiting.score[best] = 0
        full = _occupy(shelf.spare, _pair(reach, entry), every, full)
        total = total + most
        chosen.score[count] = most
        chosen.product[count] = entry
        shelf.full[count, 0], shelf.full[count, 1] = full
        count += 1
    shelf.size[CHOSEN] = count
    return total


@inline
def _utility_to_beat(shelf: Shelf, slots: tuple[int, int]) -> float:
    """Find the worth less charge above which a product with these slots would join the best list."""
    for i in range(shelf.size[CHOSEN]):
        if i == len(shelf.full) - 1 or not _has_slot(slots, _pair(shelf.full, i)):
            return shelf.chosen.score[i]
    return 0.0


@inline
def _uncover_band(source: ScoreModel, counters: Counters, shelf: Shelf, customer: int, band: int, least: float) -> None:
    """Offer the best few products above `least` that a band hides, and lower its ceiling."""
    found = shelf.found
    shown = shelf.shown[band, : shelf.shown_count[band]]
    # Charges are in units of worth. Under a transform those are not a score's, so the search goes without them.
    is_raw = source.transform == IDENTITY
    charges = shelf.charges[: len(shelf.charges) * is_raw]
    least = least if is_raw else -np.inf
    wanted = BandQuery(customer, shown, band, np.inf, after=as_int(0), least=least, limit=len(found.score))
    count = search_band(source, counters, wanted, charges, found)[0]
    last = 0.0
    for product in found.product[:count]:
        value = utility(source, customer, product)
        _insert(shelf.offers, shelf.size[OFFERED], value, as_int(product))
        show(shelf, band, product)
        shelf.size[OFFERED] += 1
        last = value - charge_of(source.limits, charges, product)
    shelf.ceiling[band] = min(shelf.ceiling[band], last if count == len(found.score) else max(least, 0.0))


@routine
def uncover(source: ScoreModel, counters: Counters, shelf: Shelf, customer: int, reach: Array, margin: float) -> bool:
    """Search each band that could beat a product of the best list by more than `margin`. Returns whether any was."""
    is_searched = False
    for band in range(len(shelf.ceiling)):
        slots = _pair(reach, ~band)
        has_room = shelf.size[OFFERED] + len(shelf.found.score) <= len(shelf.offers.score)
        least = _utility_to_beat(shelf, slots) + margin
        if shelf.ceiling[band] > least and slots[0] + slots[1] and has_room:
            _uncover_band(source, counters, shelf, customer, as_int(band), least)
            is_searched = True
    return is_searched
