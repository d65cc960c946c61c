"""The bound under limits and caps. docs/background/guarantees.md has the argument.

Put any charge of 0 or more on each producer and category. A list within the limits pays at most the limit times each
charge, so it is worth at most that fee plus the best list by worth less charge. The charges are raised where that list
breaks a limit, and lowered where it leaves room, until the bound clears the group or the steps run out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.pilot import BANDS, cut
from fairrec_spark.core.audit.bound import Standing
from fairrec_spark.core.audit.groups import EPOCHS, NO_EPOCH, Groups, slots_by_epoch
from fairrec_spark.core.audit.ruled_list import CHOSEN, OFFERED, ListQuery, Shelf, best_charged_list, show, uncover
from fairrec_spark.core.candidates.bands import make_ranking
from fairrec_spark.core.candidates.counters import Counters
from fairrec_spark.core.candidates.listing import BLOCK, Lister, Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.model import ScoreModel, take, with_customers
from fairrec_spark.core.scores.scoring import utility

DEPTH = 4  # candidates from each band; a search brings more where they matter
FOUND = 4  # the most that one search brings
MORE_OFFERS = 512  # that searches may add to a customer's candidates
STEPS, UNION_STEPS = 48, 16  # for one group, and for a union of groups
AIM = 0.95  # the share of the dearest product by which a change of the charges aims to leave the bound above `own`
MARGIN = 0.5  # the share of the room below `own` that hidden products may use up without being searched for
STRIPS = 8  # along the first phase, where bands follow two
NOT_CLEARED = -1.0


class Unions(NamedTuple):
    """The sets of groups that the bound tries to clear, the largest first."""

    groups: Array  # by union: a bit for each of its groups
    reach: Array  # unions x (products, padding, then bands from the last to the first) x 2 phases: slots for each
    steps: Array  # by union


class Tariff(NamedTuple):
    """The producers and categories that have a charge, or are on the best list."""

    groups: Array  # rows of (grouping, producer or category)
    excess: Array  # by row: by how many the best list exceeds the limit
    size: Array  # one number


@inline
def _stock(source: ScoreModel, counters: Counters, customer: int, row: Array, shelf: Shelf, unseen: Array) -> None:
    """Offer each candidate, and after the last of a band, all that the band hides."""
    band_of = counters.bands.band
    offers = shelf.offers
    size = 0
    shelf.shown_count[:] = 0
    unseen[:] = 0
    shelf.ceiling[:] = 0
    shelf.bound[:] = 0
    for product in row:
        if product < source.n:
            unseen[band_of[product]] += 1
    for band in range(len(unseen)):
        unseen[band] += unseen[band] == counters.packed[band]  # It hides nothing, so its count never ends.
    for product in row:
        value = utility(source, customer, product)
        if value <= 0:
            break
        offers.score[size] = value
        offers.product[size] = product
        size = size + 1
        show(shelf, band_of[product], product)
        unseen[band_of[product]] -= 1
        if unseen[band_of[product]] == 0:
            offers.score[size] = value
            offers.product[size] = ~band_of[product]
            size = size + 1
            shelf.ceiling[band_of[product]] = shelf.bound[band_of[product]] = value
    shelf.size[OFFERED] = size


@inline
def _count_excess(source: ScoreModel, shelf: Shelf, tariff: Tariff) -> float:
    """Count the best list against the limits. Returns the sum of the squared excesses that call for a change."""
    limits = source.limits
    groups = tariff.groups
    excess = tariff.excess
    size = 0
    for row in range(tariff.size[0]):
        kind = groups[row, 0]
        group = groups[row, 1]
        if shelf.charges[kind, group] > 0:
            groups[size, 0] = kind
            groups[size, 1] = group
            excess[size] = -limits.most[kind]
            size = size + 1
    for product in shelf.chosen.product[: shelf.size[CHOSEN]]:
        for kind in range(len(limits.most) if product >= 0 else 0):
            row = 0
            group = limits.group[kind, product]
            while row < size and (groups[row, 0] != kind or groups[row, 1] != group):
                row += 1
            if row == size and size < len(excess):
                groups[size, 0] = kind
                groups[size, 1] = group
                excess[size] = -limits.most[kind]
                size = size + 1
            if row < size:
                excess[row] += 1
    tariff.size[0] = size
    squares = 0.0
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
                shelf.charges[kind, tariff.groups[row, 1]] = after
                fall = max(fall, before - after)
        for band in range(len(shelf.ceiling)):
            shelf.ceiling[band] = min(shelf.ceiling[band] + fall, shelf.bound[band])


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
    for entry in shelf.chosen.product[: shelf.size[CHOSEN]]:
        found |= entry < 0
    return found


@inline
def _dearest(shelf: Shelf, reach: Array, below: float) -> float:
    """Find the highest worth under `below` of an offer that some slot may hold."""
    for i in range(shelf.size[OFFERED]):
        entry = shelf.offers.product[i]
        if shelf.offers.score[i] < below and reach[entry, 0] + reach[entry, 1] > 0:
            return shelf.offers.score[i]
    return 0.0


class BoundSpace(NamedTuple):
    """One thread's working space."""

    shelf: Shelf
    tariff: Tariff
    unions: Unions
    unseen: Array  # by band: its candidates that are not offered yet


@routine
def _clear(source: ScoreModel, counters: Counters, space: BoundSpace, customer: int, own: float, union: int) -> float:
    """Try to show that no list of the union, less its best product, beats `own`. Returns the slack, or NOT_CLEARED."""
    (shelf, tariff, unions, _) = space
    limits = source.limits
    below = np.inf
    reach = unions.reach[union]
    k = len(shelf.full)
    for _ in range(unions.steps[union]):
        fee = _fee(limits.most, shelf, tariff)
        dearest = _dearest(shelf, reach, below)
        bound = fee + best_charged_list(limits, shelf, ListQuery(reach, below, counts_hidden=True))
        gap = bound - own
        best = max(shelf.chosen.score[0] if shelf.size[CHOSEN] else 0.0, bound / k)
        if gap <= best:
            return best - gap if below == np.inf else 0.0
        # A list with a product worth the gap is cleared by taking that one out, so only the other lists are left.
        below = min(below, gap)
        if _dearest(shelf, reach, below) < dearest:
            continue
        if _has_hidden(shelf):  # Search the bands if the products in sight pass, and else mend the charges first.
            gap = fee + best_charged_list(limits, shelf, ListQuery(reach, below, counts_hidden=False)) - own
            if gap < dearest and uncover(source, counters, shelf, customer, reach, MARGIN * (dearest - gap) / k):
                continue
        squares = _count_excess(source, shelf, tariff)
        if not squares:
            break
        _change_charges(shelf, tariff, abs(gap - AIM * dearest) / squares)
    return NOT_CLEARED


@kernel
def _clear_all(
    source: ScoreModel, counters: Counters, candidates: Array, space: BoundSpace, standing: Standing
) -> None:
    (own, _, left, slack) = standing
    (shelf, tariff, unions, unseen) = space
    for customer in range(source.m):
        _stock(source, counters, customer, candidates[customer], shelf, unseen)
        for union in range(len(unions.groups)):
            if left[customer] & unions.groups[union]:
                found = _clear(source, counters, space, customer, own[customer], as_int(union))
                if found != NOT_CLEARED:
                    left[customer] &= ~unions.groups[union]
                    slack[customer] = min(slack[customer], found)
                elif unions.groups[union] & (unions.groups[union] - 1) == 0:
                    break  # The customer has to search now, and searching a further group is quicker than its bound.
        for row in range(tariff.size[0]):
            shelf.charges[tariff.groups[row, 0], tariff.groups[row, 1]] = 0
        tariff.size[0] = 0


def _bands(epoch: Array, has_limits: bool) -> Array:
    """Cut the products into bands that are narrow in the epochs of each phase."""
    if len(epoch) == 1:
        return cut(np.argsort(epoch[0], kind="stable"), BANDS // 2)  # One phase asks for fewer distinctions.
    is_apart = epoch[0] != NO_EPOCH
    if not is_apart.all():
        band = cut(np.argsort(epoch.max(axis=0), kind="stable"), BANDS // 2)
        return np.unique(2 * band + is_apart, return_inverse=True)[1].astype(np.int32)
    finer = 2 if has_limits else 1  # Charges send the bound into the bands, and small ones are quick to search.
    strip = cut(np.argsort(epoch[0], kind="stable"), finer * STRIPS)
    return cut(np.lexsort((epoch[1], strip)), finer * BANDS)


def _make_unions(groups: Groups, band: Array) -> Unions:
    """Join the groups that have as many slots in each phase, and follow those unions with each group alone."""
    shape = (groups.slots < EPOCHS).sum(axis=2)
    everyone = range(len(groups.slots))
    alike = [tuple(np.flatnonzero((shape == each).all(axis=1)).tolist()) for each in np.unique(shape, axis=0)]
    unions = list(dict.fromkeys(alike + [(group,) for group in everyone]))
    by_epoch = slots_by_epoch(np.array([groups.slots[list(union)].min(axis=0) for union in unions]))
    reach = np.zeros((len(unions), groups.epoch.shape[1] + band.max() + 1, 2), np.int16)
    for phase, epoch in enumerate(groups.epoch):
        last = np.full(band.max() + 1, NO_EPOCH)
        np.maximum.at(last, band, epoch[:-1])
        entries = np.concatenate([epoch[:-1], [EPOCHS - 1], last[::-1]])
        reach[:, :, phase] = by_epoch[:, phase, entries] * (entries != NO_EPOCH)
    steps = np.array([STEPS if len(union) == 1 else UNION_STEPS for union in unions])
    return Unions(np.array([sum(1 << group for group in union) for union in unions]), reach, steps)


class RuledBound:
    """A job for `Workers`. It scores its customers again, and strikes from their standing the groups that it clears."""

    def __init__(self, shared: tuple[ScoreModel, Groups]) -> None:
        self.products, groups = shared
        self.k = groups.slots.shape[2]
        band = _bands(groups.epoch[:, :-1], has_limits=len(self.products.limits.most) > 0)
        self.lister = Lister(self.products, Plan(band, DEPTH, self.k))
        self.unions = _make_unions(groups, band)

    def _space(self) -> BoundSpace:
        bands = len(self.lister.bands.widest)
        groupings = len(self.products.limits.most)
        offers = self.lister.width + bands + MORE_OFFERS
        charged = 8 * self.k * groupings
        shelf = Shelf(
            offers=make_ranking(offers),
            bound=np.empty(bands),
            ceiling=np.empty(bands),
            charges=np.zeros((groupings, self.products.n)),
            waiting=make_ranking(offers),
            chosen=make_ranking(self.k),
            full=np.empty((self.k, 2), np.int64),
            spare=np.empty(self.unions.reach.max(axis=(0, 1)) + 1, np.int64),
            shown=np.empty((bands, offers), np.int32),
            shown_count=np.empty(bands, np.int64),
            found=make_ranking(FOUND),
            size=np.zeros(2, np.int64),
        )
        tariff = Tariff(np.empty((charged, 2), np.int64), np.empty(charged, np.int64), np.zeros(1, np.int64))
        return BoundSpace(shelf, tariff, self.unions, np.empty(bands, np.int32))

    def __call__(self, piece: tuple[dict[str, Array], Standing]) -> Standing:
        source = with_customers(self.products, piece[0])
        space = self._space()
        standing = Standing(*map(np.array, piece[1]))
        for first in range(0, source.m, BLOCK):
            rows = slice(first, first + BLOCK)
            block = take(source, np.arange(source.m)[rows])
            _clear_all(block, self.lister.counters, self.lister(block), space, standing.of(rows))
        return standing
