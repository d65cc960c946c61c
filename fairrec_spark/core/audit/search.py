"""The exact search for a customer's violations, in the groups that the bound leaves.

The lists are sorted like words in a dictionary. Where the bound clears the start of a list, it clears every list that
starts so.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.pilot import BANDS, DEPTH
from fairrec_spark.core.audit.bound import Offers, Standing, add_offer, best_list, clear_groups, make_offers
from fairrec_spark.core.audit.envy import TOLERANCE, Violations
from fairrec_spark.core.audit.groups import Groups
from fairrec_spark.core.audit.rivals import MOST_SORTED, Rivals
from fairrec_spark.core.candidates.listing import BLOCK, Lister, Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.model import ScoreModel, take, with_customers
from fairrec_spark.core.scores.scoring import larger, utility


class SortedRivals(NamedTuple):
    """Sorted lists, with what is needed to skip all that start alike."""

    lists: Rivals
    shared: Array  # by list: how many first products it has in common with the one before
    skip: Array  # by list and depth: the next list that differs at that depth or before


class Banded(NamedTuple):
    """The products in bands along the true order of selling out."""

    groups: Groups
    band: Array  # by product
    size: Array  # by band
    last_epoch: Array  # by band


class Found(NamedTuple):
    """What the search found, by customer."""

    standing: Standing
    violations: Violations
    compared: Array


class SearchSpace(NamedTuple):
    """One thread's working space."""

    offers: Offers
    utility: Array  # by product
    valued_by: Array  # by product: for whom `utility` holds
    listed: Array  # by band
    sums: Array  # 4 x (k + 1): the total and the best of a list's start, and of the best possible rest


def _sorted(rivals: Rivals) -> SortedRivals:
    count = len(rivals.products)
    first = rivals.products[:, :MOST_SORTED]
    shared = np.zeros(count, np.int8)
    shared[1:] = np.logical_and.accumulate(first[1:] == first[:-1], axis=1).sum(axis=1)
    skip = np.empty(first.shape, np.int32)
    for depth in range(first.shape[1]):
        starts = np.append(np.flatnonzero(shared <= depth), count)
        skip[:, depth] = np.repeat(starts[1:], np.diff(starts))
    return SortedRivals(rivals, shared, skip)


@inline
def _offers_from_candidates(source: ScoreModel, customer: int, row: Array, banded: Banded, space: SearchSpace) -> int:
    """Make an offer of each candidate, and after the last of a band, one for all that it hides. Returns how many."""
    band = banded.band
    listed = space.listed
    offers = space.offers
    listed[:] = 0
    for product in row:
        if product < source.n:
            listed[band[product]] += 1
    for each in range(len(listed)):
        if listed[each] == banded.size[each]:
            listed[each] = -1  # It hides nothing.
    count = as_int(0)
    for product in row:
        value = utility(source, customer, product)
        if value <= 0:
            break
        count = add_offer(offers, count, value, banded.groups.epoch[0, product], False)
        listed[band[product]] -= 1
        if listed[band[product]] == 0:
            count = add_offer(offers, count, value, banded.last_epoch[band[product]], True)
    return count


@routine
def _search_group(
    source: ScoreModel, customer: int, rivals: SortedRivals, group: int, space: SearchSpace, found: Found
) -> None:
    total = space.sums[0]
    most = space.sums[1]
    rest = space.sums[2]
    rest_most = space.sums[3]
    lists = rivals.lists
    out = found.violations
    own = found.standing.own[customer]
    best = found.standing.best[customer]
    k = lists.products.shape[1]
    at = lists.start[group]
    depth = as_int(0)
    limit = own + TOLERANCE * best
    while at < lists.start[group + 1]:
        found.compared[customer] += 1
        depth = min(depth, as_int(rivals.shared[at]))
        excess = np.inf
        while depth < k and excess > 0:
            product = lists.products[at, depth]
            if space.valued_by[product] != customer:
                space.utility[product] = utility(source, customer, product)
                space.valued_by[product] = customer
            value = space.utility[product]
            total[depth + 1] = total[depth] + value
            most[depth + 1] = larger(most[depth], value)
            depth += 1
            excess = total[depth] + rest[depth] - larger(most[depth], rest_most[depth]) - own
        if depth == k and total[k] - most[k] > limit:
            out.number[customer] += 1
            if excess / best > out.excess[customer]:
                out.excess[customer] = excess / best
                out.rival[customer] = lists.customer[at]
        depth -= 1
        at = rivals.skip[at, depth] if excess <= 0 and depth < rivals.skip.shape[1] else at + 1


@kernel
def _search(
    source: ScoreModel, candidates: Array, banded: Banded, rivals: SortedRivals, space: SearchSpace, found: Found
) -> None:
    (own, _, left, slack) = found.standing
    groups = banded.groups
    offers = space.offers
    start = rivals.lists.start
    space.valued_by[:] = -1
    for customer in range(source.m):
        count = _offers_from_candidates(source, customer, candidates[customer], banded, space)
        left[customer], more = clear_groups(offers, count, groups, own[customer], left[customer])
        slack[customer] = min(slack[customer], more)
        for group in range(len(groups.reach)):
            if left[customer] >> group & 1 and start[group] < start[group + 1]:
                for depth in range(1, len(offers.taken)):
                    space.sums[2, depth], space.sums[3, depth] = best_list(offers, count, groups.reach[group, 0], depth)
                _search_group(source, customer, rivals, group, space, found)


class Search:
    """A job for `Workers`. It scores its customers again, in bands by the true order of selling out."""

    def __init__(self, shared: tuple[ScoreModel, Groups, Rivals]) -> None:
        self.products, groups, rivals = shared
        epoch = groups.epoch[0, :-1]
        self.k = groups.slots.shape[2]
        band = (epoch * min(BANDS, len(epoch)) // (epoch.max() + 1)).astype(np.int32)
        last_epoch = np.zeros(band.max() + 1, np.int64)
        np.maximum.at(last_epoch, band, epoch)
        self.banded = Banded(groups, band, np.bincount(band), last_epoch)
        self.lister = Lister(self.products, Plan(band, DEPTH, self.k))
        self.rivals = _sorted(rivals)

    def __call__(self, piece: tuple[dict[str, Array], Standing]) -> Found:
        source = with_customers(self.products, piece[0])
        n = self.products.n
        standing = Standing(*map(np.array, piece[1]))
        customers = np.arange(source.m)
        violations = Violations.none(customers)
        compared = np.zeros(source.m, np.int64)
        offers = make_offers(self.lister.width + BANDS, self.k)
        sums = np.zeros((4, self.k + 1))
        space = SearchSpace(offers, np.empty(n + 1), np.empty(n + 1, np.int32), self.banded.size.copy(), sums)
        for first in range(0, source.m, BLOCK):
            rows = slice(first, first + BLOCK)
            block = take(source, customers[rows])
            found = Found(standing.of(rows), violations.of(rows), compared[rows])
            _search(block, self.lister(block), self.banded, self.rivals, space, found)
        return Found(standing, violations, compared)
