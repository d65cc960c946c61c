"""The bound under limits and caps. docs/guarantees.md has the argument.

Put any charge of 0 or more on each producer and category. A list within the limits pays at most the limit times each
charge, so it is worth at most that fee plus the best list by worth less charge. The charges are raised where that list
breaks a limit, and lowered where it leaves room, until the bound clears the group or the steps run out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.pilot import BANDS, DEPTH, cut
from fairrec_spark.core.audit.bound import Standing
from fairrec_spark.core.audit.groups import Groups, reach_of
from fairrec_spark.core.audit.ruled_list import AT_CEILING, LEFT_OUT, SEARCHED, CHOSEN, OFFERED, Question, Shelf, best_charged_list
from fairrec_spark.core.candidates.bands import make_ranking
from fairrec_spark.core.candidates.counters import Counters
from fairrec_spark.core.candidates.listing import BLOCK, Lister, Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.scoring import worth
from fairrec_spark.core.scores.source import Source, take, with_customers

STEPS = 24  # of the charges, for one group
MORE_OFFERS = 512  # that searches may add to a customer's candidates
AIM, DAMP = 0.5, 0.0
STRIPS = 8  # along the first phase, where bands follow two
NOT_CLEARED = -1.0


class Slots(NamedTuple):
    """How many slots may hold each entry of a shelf. A last group stands for all the others together."""

    reach: Array  # groups x 2 phases x (products, padding, then bands from the last to the first)
    limit: Array  # by grouping: how many products of one group a list may hold
    steps: int
    aim: float
    damp: float


class Tariff(NamedTuple):
    """The groups that have a charge, or are on the best list."""

    groups: Array  # rows of (grouping, group)
    excess: Array  # by row: by how many the best list exceeds the limit
    size: Array  # one number


@inline
def _stock(source: Source, counters: Counters, customer: int, row: Array, shelf: Shelf) -> None:
    """Offer each candidate, and after the last of a band, all that the band hides."""
    band_of, offers, unseen, size = counters.bands.band, shelf.offers, shelf.ceiling, 0
    unseen[:] = 0  # The ceilings count each band's candidates first.
    for product in row:
        if product < source.n:
            unseen[band_of[product]] += 1
    for band in range(len(unseen)):
        unseen[band] += unseen[band] == counters.packed[band]  # It hides nothing, so its count never ends.
    for product in row:
        value = worth(source, customer, product)
        if value <= 0:
            break
        offers.score[size], offers.product[size], size = value, product, size + 1
        unseen[band_of[product]] -= 1
        if unseen[band_of[product]] == 0:
            offers.score[size], offers.product[size], size = value, ~band_of[product], size + 1
    shelf.ceiling[:], shelf.size[OFFERED] = np.inf, size


@inline
def _count_excess(source: Source, shelf: Shelf, tariff: Tariff) -> float:
    """Count the best list against the limits. Returns the sum of the squared excesses that call for a change."""
    limits, groups, excess, size = source.limits, tariff.groups, tariff.excess, 0
    for row in range(tariff.size[0]):
        kind, group = groups[row, 0], groups[row, 1]
        if shelf.charges[kind, group] > 0:
            groups[size, 0], groups[size, 1], excess[size], size = kind, group, -limits.most[kind], size + 1
    for product in shelf.chosen[: shelf.size[CHOSEN]]:
        for kind in range(len(limits.most) if product >= 0 else 0):
            row, group = 0, limits.group[kind, product]
            while row < size and (groups[row, 0] != kind or groups[row, 1] != group):
                row += 1
            if row == size and size < len(excess):
                groups[size, 0], groups[size, 1], excess[size], size = kind, group, -limits.most[kind], size + 1
            if row < size:
                excess[row] += 1
    tariff.size[0], squares = size, 0.0
    for row in range(size):
        if excess[row] > 0 or shelf.charges[groups[row, 0], groups[row, 1]] > 0:
            squares += excess[row] ** 2
    return squares


@inline
def _change_charges(shelf: Shelf, tariff: Tariff, rate: float) -> None:
    """Add `rate` times its excess to each charge. The ceilings rise by the most that any product's charge falls."""
    for kind in range(len(shelf.charges)):
        fall = 0.0
        for row in range(tariff.size[0]):
            if tariff.groups[row, 0] == kind:
                before = shelf.charges[kind, tariff.groups[row, 1]]
                after = max(before + rate * tariff.excess[row], 0.0)
                shelf.charges[kind, tariff.groups[row, 1]], fall = after, max(fall, before - after)
        for band in range(len(shelf.ceiling)):
            shelf.ceiling[band] += fall


@inline
def _fee(limit: Array, shelf: Shelf, tariff: Tariff) -> float:
    """Add up the most that a list within the limits pays in charges."""
    fee = 0.0
    for row in range(tariff.size[0]):
        fee += limit[tariff.groups[row, 0]] * shelf.charges[tariff.groups[row, 0], tariff.groups[row, 1]]
    return fee


@inline
def _has_hidden(shelf: Shelf) -> bool:
    found = False
    for entry in shelf.chosen[: shelf.size[CHOSEN]]:
        found |= entry < 0
    return found


@inline
def _dearest(shelf: Shelf, reach: Array, below: float) -> float:
    """Find the highest worth under `below` of an offer that some slot may hold."""
    for i in range(shelf.size[OFFERED]):
        entry = shelf.offers.product[i]
        if shelf.offers.score[i] < below and reach[0, entry] + reach[1, entry] > 0:
            return shelf.offers.score[i]
    return 0.0


class Room(NamedTuple):
    shelf: Shelf
    tariff: Tariff
    slots: Slots
    stats: Array


@routine
def _clear(source: Source, counters: Counters, room: Room, customer: int, own: float, group: int) -> float:
    """Try to show that no list of the group, less its best product, beats `own`. Returns the slack, or NOT_CLEARED."""
    (shelf, tariff, slots, stats), below, k = room, np.inf, len(room.shelf.chosen)
    for step in range(slots.steps):
        fee, dearest = _fee(slots.limit, shelf, tariff), _dearest(shelf, slots.reach[group], below)
        narrower, gap = below, 0.0
        for hidden in (AT_CEILING, LEFT_OUT, SEARCHED):
            stats[0] += 1
            total, most = best_charged_list(source, counters, shelf, Question(customer, slots.reach[group], below, hidden))
            gap = total + fee - own
            slack = max(most, (total + fee) / k) - gap
            if hidden != LEFT_OUT:
                if slack >= 0:
                    return slack if below == np.inf else 0.0
                # Any list with a product worth the gap is cleared by taking that one out, so only the others are left.
                narrower = min(narrower, gap)
                if not _has_hidden(shelf):
                    break
            elif gap > dearest:
                break  # The charges are too far off for a search to pay.
        below, squares = narrower, _count_excess(source, shelf, tariff)
        if below > dearest:
            if not squares:
                break
            _change_charges(shelf, tariff, (gap - slots.aim * dearest) / squares / (1 + slots.damp * step))
    return NOT_CLEARED


@kernel
def _clear_all(source: Source, counters: Counters, candidates: Array, room: Room, standing: Standing) -> None:
    (own, _, left, slack), (shelf, tariff, slots, stats), together = standing, room, len(room.slots.reach) - 1
    for customer in range(source.m):
        _stock(source, counters, customer, candidates[customer], shelf)
        before = shelf.size[OFFERED]
        for group in range(together, -1, -1):
            if left[customer] and (group == together or left[customer] >> group & 1):
                found = _clear(source, counters, room, customer, own[customer], as_int(group))
                if found != NOT_CLEARED:
                    left[customer] &= 0 if group == together else ~(1 << group)
                    slack[customer] = min(slack[customer], found)
                elif group == together:
                    stats[1] += 1
        stats[2] += shelf.size[OFFERED] - before
        stats[3] += 1
        for row in range(tariff.size[0]):
            shelf.charges[tariff.groups[row, 0], tariff.groups[row, 1]] = 0
        tariff.size[0] = 0


def _bands(epoch: Array) -> Array:
    """Cut the products into bands that are narrow in the epochs of each phase."""
    if len(epoch) == 1:
        return cut(np.argsort(epoch[0], kind="stable"), BANDS)
    strip = cut(np.argsort(epoch[0], kind="stable"), STRIPS)
    return cut(np.lexsort((epoch[1], strip)), BANDS)


STATS = np.zeros(4)


class RuledBound:
    """A job for `Workers`. It scores its customers again, and strikes from their standing the groups that it clears."""

    def __init__(self, shared: tuple[Source, Groups]) -> None:
        self.products, groups = shared
        (count, phases, self.k), band = groups.slots.shape, _bands(groups.epoch[:, :-1])
        self.lister = Lister(self.products, Plan(band, DEPTH, self.k))
        by_epoch = np.concatenate([groups.reach, reach_of(groups.slots.min(axis=0, keepdims=True))])
        reach = np.zeros((count + 1, 2, self.products.n + 2 + band.max()), np.int16)
        for phase, epoch in enumerate(groups.epoch):
            np.maximum.at(last := np.zeros(band.max() + 1, np.int64), band, epoch[:-1])
            reach[:, phase] = by_epoch[:, phase, np.append(epoch, last[::-1])]
        self.slots = Slots(reach, self.products.limits.most, STEPS, float(AIM), float(DAMP))

    def _room(self) -> Room:
        bands, groupings = len(self.lister.bands.widest), len(self.slots.limit)
        offers, charged = self.lister.width + bands + MORE_OFFERS, 8 * self.k * groupings
        shelf = Shelf(
            offers=make_ranking(offers),
            ceiling=np.empty(bands),
            charges=np.zeros((groupings, self.products.n)),
            waiting=make_ranking(2 * offers),
            chosen=np.empty(self.k, np.int64),
            spare=np.empty(self.slots.reach.max(axis=(0, 2)) + 1, np.int64),
            shown=np.empty(offers, np.int32),
            found=make_ranking(DEPTH),
            size=np.zeros(3, np.int64),
        )
        tariff = Tariff(np.empty((charged, 2), np.int64), np.empty(charged, np.int64), np.zeros(1, np.int64))
        return Room(shelf, tariff, self.slots, STATS)

    def __call__(self, piece: tuple[dict[str, Array], Standing]) -> Standing:
        source, standing, room = (
            with_customers(self.products, piece[0]),
            Standing(*map(np.array, piece[1])),
            self._room(),
        )
        for first in range(0, source.m, BLOCK):
            block = take(source, np.arange(source.m)[rows := slice(first, first + BLOCK)])
            _clear_all(block, self.lister.counters, self.lister(block), room, standing.of(rows))
        return standing
