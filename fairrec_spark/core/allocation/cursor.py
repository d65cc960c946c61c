"""A customer's best free product by score, found with a cursor that only moves forward in their candidates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.band_search import BandQuery, search_band
from fairrec_spark.core.candidates.bands import Bands, Ranking, make_ranking
from fairrec_spark.core.candidates.counters import Counters, is_live
from fairrec_spark.core.native.compiled import Array, as_int, inline
from fairrec_spark.core.scores.model import PAIRS, Limits, ScoreModel
from fairrec_spark.core.scores.scoring import fits, has_room, holds, precedes, score

NEARLY_GONE = 4  # a band with fewer live products than one in this many
CACHE_LINE = 16  # numbers of padding, so that no two threads write to one line


class Turn(NamedTuple):
    """The customer who is choosing."""

    customer: int
    candidates: Array
    held: Array  # their list so far, padded with n


class WalkSpace(NamedTuple):
    """One thread's working space."""

    found: Ranking
    seen_by: Array  # by band
    waiting: Array  # at most one bound for each band
    rescored: Array  # a count
    charges: Array  # by grouping and group; 0 between turns


def make_walk_space(bands: Bands, limits: Limits, refill: int) -> WalkSpace:
    """Make room for searches that bring up to `refill` products."""
    by_band = np.full(len(bands.widest) + CACHE_LINE, -1, np.int64)
    rescored = np.zeros(CACHE_LINE, np.int64)
    charges = np.zeros(limits.group.shape)
    return WalkSpace(make_ranking(refill), by_band, by_band.copy(), rescored, charges)


@inline
def mark_bounds(bands: Bands, row: Array, seen_by: Array, customer: int) -> None:
    """Complement the last candidate of each band: passing it means that the band must be searched."""
    for place in range(len(row) - 1, -1, -1):
        if row[place] < len(bands.band) and seen_by[bands.band[row[place]]] != customer:
            seen_by[bands.band[row[place]]] = customer
            row[place] = ~row[place]


@inline
def _charge_full_groups(limits: Limits, held: Array, charges: Array, charge: float) -> None:
    for kind in range(len(limits.most)):
        for product in held:
            group = limits.group[kind, product]
            if group >= 0 and charges[kind, group] != charge and not has_room(limits, kind, held, product, -1):
                charges[kind, group] = charge


@inline
def _merge(source: ScoreModel, customer: int, row: Array, cursor: int, found: Ranking, count: int) -> int:
    """Merge found products into row[cursor:], growing into the `count` spent places before the cursor.

    Returns how many scores that took.
    """
    write = cursor - count
    low = cursor
    probes = 0
    for i in range(count):
        high = len(row)
        step = 1
        while low < high:  # Gallop, then bisect: most land near the front.
            probe = min(low + step - 1, (low + high) >> 1)
            listed = ~row[probe] if row[probe] < 0 else row[probe]
            probes += 1
            if listed < source.n and precedes(
                score(source, customer, listed), listed, found.score[i], found.product[i]
            ):
                low = probe + 1
                step = 4 * step
            else:
                high = probe
        while cursor < low:
            row[write] = row[cursor]
            write = write + 1
            cursor = cursor + 1
        row[write] = ~found.product[i] if i == count - 1 else found.product[i]
        write += 1
    return probes


@inline
def best_by_score(source: ScoreModel, counters: Counters, turn: Turn, cursors: Array, space: WalkSpace) -> int:
    """Find the customer's best free product, or -1. Their cursor comes to rest on it.

    It stays there once the product is taken, so that a band is searched only if it is still live a turn later.
    """
    (customer, row, held) = turn
    bands = counters.bands
    found = space.found
    cursor = as_int(cursors[customer])
    pick = -1
    waiting = 0
    hidden = -1
    hidden_score = -np.inf
    hidden_at = 0
    while cursor < len(row) and row[cursor] != source.n:
        is_bound = row[cursor] < 0
        product = as_int(~row[cursor] if is_bound else row[cursor])
        if is_live(counters, product) and not holds(held, product) and fits(source.limits, held, product, -1):
            pick = product
            break
        cursor += 1
        band = as_int(bands.band[product])
        if is_bound and counters.packed[band]:
            bound = score(source, customer, product)
            room = min(len(found.score), cursor - waiting)  # Each waiting bound needs its place back.
            wanted = BandQuery(customer, held, band, after_score=bound, after=product, least=-np.inf, limit=room)
            _charge_full_groups(source.limits, held, space.charges, np.inf)
            count, scored = search_band(source, counters, wanted, space.charges, found)
            _charge_full_groups(source.limits, held, space.charges, 0.0)
            space.rescored[0] += scored + 1
            is_nearly_gone = counters.packed[band] * NEARLY_GONE < bands.start[band + 1] - bands.start[band]
            if count and is_nearly_gone and source.kind != PAIRS:
                # This band will probably be gone by the next turn, so keep its bound and spare the merge.
                if precedes(found.score[0], found.product[0], hidden_score, hidden):
                    hidden = found.product[0]
                    hidden_score = found.score[0]
                    hidden_at = waiting
                space.waiting[waiting] = product
                waiting += 1
            else:
                space.rescored[0] += _merge(source, customer, row, cursor, found, count)
                cursor -= count
    if waiting:
        # The waiting bounds go back right behind the pick, out of order. No merge is misled by that: their bands
        # stay nearly gone and never merge, and all that another band may bring comes after every one of them.
        if pick < 0 or precedes(hidden_score, hidden, score(source, customer, pick), pick):
            pick = hidden
            entry = ~hidden
            waiting = waiting - 1
            cursor = cursor - 1
            space.waiting[hidden_at] = space.waiting[waiting]
        else:
            entry = row[cursor]
        for i in range(waiting):
            row[cursor - i] = ~space.waiting[i]
        cursor -= waiting
        row[cursor] = entry
    cursors[customer] = cursor
    return pick
