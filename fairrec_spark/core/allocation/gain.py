"""A customer's best free product under limits: by its score, less what it would push out of their top-up.

Say that a list may hold two teas, and the customer's top-up will bring teas that score 9 and 8, with a coffee of 3
next in line. A third tea of 5 as a floor pick replaces the 8 by the 3. Its charge is 8 - 3, and its gain is 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.cursor import Turn, WalkSpace
from fairrec_spark.core.candidates.band_search import BandQuery, search_band
from fairrec_spark.core.candidates.counters import Counters, is_live
from fairrec_spark.core.native.compiled import Array, as_int, inline, routine
from fairrec_spark.core.scores.model import Limits, ScoreModel
from fairrec_spark.core.scores.scoring import charge_of, holds, precedes, score

SPARE_WISHES = 2  # beyond the slots of the top-up. Further ones cost much to find, and added no utility.


class Wishes(NamedTuple):
    """What the customers can expect of their top-up."""

    products: Array  # by customer: the start of the list that they would get with no floor, best first
    k: int
    planned: int  # floor picks in all, which the customers share round by round


class Gains(NamedTuple):
    """What choosing by gain needs. The last two are one thread's own."""

    wishes: Wishes
    choice: Array  # by customer: the pick that they last found, or -1
    counts: Array  # by grouping and group: the products of the completed list; 0 between turns
    top_up: Array  # the wishes that complete the list

    def for_another_thread(self) -> Gains:
        return self._replace(counts=self.counts.copy(), top_up=self.top_up.copy())


def make_gains(source: ScoreModel, wishes: Wishes) -> Gains:
    counts = np.zeros(source.limits.group.shape, np.int32)
    top_up = np.empty(wishes.k, np.int32)
    return Gains(wishes, np.full(source.m, -1, np.int32), counts, top_up)


@inline
def _count(limits: Limits, gains: Gains, charges: Array, product: int, charge: float) -> None:
    """Count a product in its groups, and put the charge on each that it fills."""
    for kind in range(len(limits.most)):
        group = limits.group[kind, product]
        gains.counts[kind, group] += 1
        if gains.counts[kind, group] == limits.most[kind]:
            charges[kind, group] = charge


@inline
def _forget(limits: Limits, gains: Gains, charges: Array, products: Array) -> None:
    for kind in range(len(limits.most)):
        for product in products:
            group = limits.group[kind, product]
            gains.counts[kind, group] = charges[kind, group] = 0


@inline
def _set_charges(source: ScoreModel, turn: Turn, gains: Gains, charges: Array) -> int:
    """Complete the list from the wishes, and charge the groups that this fills. Returns the size of the top-up.

    A group that the picks alone fill has an infinite charge.
    """
    (customer, _, held) = turn
    limits = source.limits
    picks = 0
    while picks < len(held) and held[picks] < source.n:
        _count(limits, gains, charges, held[picks], np.inf)
        picks += 1
    planned = gains.wishes.planned // source.m + (customer < gains.wishes.planned % source.m)
    slots = len(held) - max(planned, picks + 1)
    size = 0
    next_in_line = as_int(0)
    for product in gains.wishes.products[customer]:
        if product == source.n:
            break
        next_in_line = as_int(product)  # If no wish is left that fits, the last one stands in for it.
        if charge_of(limits, charges, product) == 0 and not holds(held, product):
            if size >= slots:
                break
            _count(limits, gains, charges, product, np.nan)  # NaN marks the groups whose charge is set below.
            gains.top_up[size] = product
            size = size + 1
    instead = score(source, customer, next_in_line)
    for slot in range(size - 1, -1, -1):  # The first met of each group is its weakest.
        for kind in range(len(limits.most)):
            group = limits.group[kind, gains.top_up[slot]]
            if np.isnan(charges[kind, group]):
                charges[kind, group] = score(source, customer, gains.top_up[slot]) - instead
    return size


@routine
def best_by_gain(
    source: ScoreModel, counters: Counters, turn: Turn, cursors: Array, space: WalkSpace, gains: Gains
) -> int:
    """Find the free product with the highest score less its charge, or -1. The top-up's own have no charge.

    The cursor passes only candidates that can never matter again, since a charged product may be best a turn later.
    """
    (customer, row, held) = turn
    band_of = counters.bands.band
    found = space.found
    charges = space.charges
    pick = as_int(gains.choice[customer])
    gain = -np.inf
    if pick >= 0 and is_live(counters, pick) and not holds(held, pick):
        return pick  # It was found by looking ahead to this turn.
    pick = as_int(-1)
    top_up = gains.top_up[: _set_charges(source, turn, gains, charges)]
    waiting = 0
    for product in top_up:
        if pick < 0 and is_live(counters, product):
            pick = as_int(product)
            gain = score(source, customer, product)

    for place in range(cursors[customer], len(row)):
        product = as_int(~row[place] if row[place] < 0 else row[place])
        if product == source.n:
            break
        if is_live(counters, product) and not holds(held, product):
            charge = charge_of(source.limits, charges, product)
            if charge < np.inf:
                raw = score(source, customer, product)
                if precedes(raw - charge, product, gain, pick):
                    pick = product
                    gain = raw - charge
                if not precedes(raw, product, gain, pick):
                    break  # All that follows, listed or hidden, is no better even without a charge.
        if row[place] < 0 and counters.packed[band_of[product]]:
            space.waiting[waiting] = product
            waiting = waiting + 1
        elif place == cursors[customer] and not is_live(counters, product):
            cursors[customer] += 1

    for last_listed in space.waiting[:waiting]:
        bound = score(source, customer, last_listed)
        if not precedes(bound, last_listed, gain, pick):
            break
        least = np.nextafter(gain, -np.inf)  # A tie may win by its index.
        wanted = BandQuery(customer, held, as_int(band_of[last_listed]), bound, last_listed, least, limit=as_int(1))
        count, scored = search_band(source, counters, wanted, charges, found)
        space.rescored[0] += scored + 1
        if count and precedes(found.score[0], found.product[0], gain, pick):
            pick = as_int(found.product[0])
            gain = found.score[0]

    _forget(source.limits, gains, charges, held)
    _forget(source.limits, gains, charges, top_up)
    gains.choice[customer] = pick
    return pick
