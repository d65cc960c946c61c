"""The exact search for a customer's violations, in the groups that the bound leaves.

The lists are sorted like words in a dictionary. Where the bound clears the start of a list, it clears every list that
starts so.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.pilot import BANDS, DEPTH
from fairrec_spark.core.audit.bound import Groups, Offers, add_offer, best_list, clear_groups, make_offers
from fairrec_spark.core.audit.envy import TOLERANCE
from fairrec_spark.core.candidates.listing import BLOCK, Lister, Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.scoring import larger, worth
from fairrec_spark.core.scores.source import Source, offsets, take, with_customers

MOST_SORTED = 6  # products of a list by which the lists are sorted


class Rivals(NamedTuple):
    """Some lists, group after group, each in the order in which its products sold out."""

    customer: Array
    products: Array
    start: Array  # by group


class Prefixes(NamedTuple):
    shared: Array  # by list: how many first products it has in common with the one before
    skip: Array  # by list and depth: the next list that differs at that depth or before


class Found(NamedTuple):
    """By customer."""

    left: Array  # the set of groups that the bound did not clear
    slack: Array  # the least by which their list beats the bound of the others
    violations: Array
    excess: Array
    rival: Array
    compared: Array


class Scratch(NamedTuple):
    worth: Array  # by product
    valued_by: Array  # by product: for whom `worth` holds
    listed: Array  # by band
    sums: Array  # 4 x (k + 1): the total and the best of a list's start, and of the best possible rest


def make_rivals(products: Array, customers: Array, group: Array, groups: Groups) -> Rivals:
    places, key = np.sort(groups.place[products[customers]], axis=1), np.zeros(len(customers), np.int64)
    bits = len(groups.place).bit_length()
    for column in places.T[: min(MOST_SORTED, 63 // bits)]:
        key = key << bits | column
    order = np.lexsort((key, group[customers]))
    in_order = np.argsort(groups.place).astype(np.int32)[places[order]]
    return Rivals(customers[order], in_order, offsets(group[customers], len(groups.slots)))


def _prefixes(products: Array) -> Prefixes:
    (count, _), first = products.shape, products[:, :MOST_SORTED]
    shared = np.zeros(count, np.int8)
    shared[1:] = np.logical_and.accumulate(first[1:] == first[:-1], axis=1).sum(axis=1)
    skip = np.empty(first.shape, np.int32)
    for depth in range(first.shape[1]):
        starts = np.append(np.flatnonzero(shared <= depth), count)
        skip[:, depth] = np.repeat(starts[1:], np.diff(starts))
    return Prefixes(shared, skip)


@inline
def _offers_from_candidates(
    source: Source, customer: int, row: Array, band: Array, ends: Array, epoch: Array, listed: Array, offers: Offers
) -> int:
    """The last candidate of a band also stands for all that the band hides. `ends` has its size and last epoch."""
    listed[:] = 0
    for product in row:
        if product < source.n:
            listed[band[product]] += 1
    for each in range(len(listed)):
        if listed[each] == ends[0, each]:
            listed[each] = -1  # It hides nothing.
    count = as_int(0)
    for product in row:
        value = worth(source, customer, product)
        if value <= 0:
            break
        count = add_offer(offers, count, value, epoch[product], False)
        listed[band[product]] -= 1
        if listed[band[product]] == 0:
            count = add_offer(offers, count, value, ends[1, band[product]], True)
    return count


@routine
def _search_group(
    source: Source,
    customer: int,
    own: float,
    best: float,
    rivals: Rivals,
    prefixes: Prefixes,
    group: int,
    scratch: Scratch,
    found: Found,
) -> None:
    total, most, rest, rest_most = scratch.sums[0], scratch.sums[1], scratch.sums[2], scratch.sums[3]
    k, at, depth, limit = rivals.products.shape[1], rivals.start[group], as_int(0), own + TOLERANCE * best
    while at < rivals.start[group + 1]:
        found.compared[customer] += 1
        depth, excess = min(depth, as_int(prefixes.shared[at])), np.inf
        while depth < k and excess > 0:
            product = rivals.products[at, depth]
            if scratch.valued_by[product] != customer:
                scratch.worth[product], scratch.valued_by[product] = worth(source, customer, product), customer
            value = scratch.worth[product]
            total[depth + 1], most[depth + 1] = total[depth] + value, larger(most[depth], value)
            depth += 1
            excess = total[depth] + rest[depth] - larger(most[depth], rest_most[depth]) - own
        if depth == k and total[k] - most[k] > limit:
            found.violations[customer] += 1
            if excess / best > found.excess[customer]:
                found.excess[customer], found.rival[customer] = excess / best, rivals.customer[at]
        depth -= 1
        at = prefixes.skip[at, depth] if excess <= 0 and depth < prefixes.skip.shape[1] else at + 1


@kernel
def _search(
    source: Source,
    own: Array,
    best: Array,
    candidates: Array,
    band: Array,
    ends: Array,
    groups: Groups,
    rivals: Rivals,
    prefixes: Prefixes,
    offers: Offers,
    scratch: Scratch,
    found: Found,
) -> None:
    scratch.valued_by[:] = -1
    for customer in range(source.m):
        row, mine = candidates[customer], own[customer]
        count = _offers_from_candidates(source, customer, row, band, ends, groups.epoch, scratch.listed, offers)
        found.left[customer], found.slack[customer] = clear_groups(offers, count, groups, mine, found.left[customer])
        for group in range(len(groups.reach)):
            if found.left[customer] >> group & 1 and rivals.start[group] < rivals.start[group + 1]:
                for depth in range(1, len(offers.taken)):
                    scratch.sums[2, depth], scratch.sums[3, depth] = best_list(
                        offers, count, groups.reach[group], depth
                    )
                _search_group(source, customer, mine, best[customer], rivals, prefixes, group, scratch, found)


class Search:
    """A job for `Workers`. It scores its customers again, in bands by the true order of selling out."""

    def __init__(self, shared: tuple[Source, Groups, Rivals]) -> None:
        self.products, self.groups, self.rivals = shared
        epoch, self.k = self.groups.epoch[:-1], self.groups.slots.shape[1]
        bands = min(BANDS, len(epoch))
        self.band = (epoch * bands // (epoch.max() + 1)).astype(np.int32)
        self.ends = np.array([np.bincount(self.band), np.zeros(bands, np.int64)])
        np.maximum.at(self.ends[1], self.band, epoch)
        self.lister = Lister(self.products, Plan(self.band, DEPTH, self.k))
        self.prefixes = _prefixes(self.rivals.products)

    def __call__(self, piece: tuple[dict[str, Array], Array, Array, Array]) -> Found:
        side, own, best, left = piece
        source, count, n = with_customers(self.products, side), len(own), self.products.n
        found = Found(left.copy(), *(np.zeros(count, kind) for kind in (float, np.int64, float, np.int64, np.int64)))
        offers = make_offers(self.lister.width + BANDS, self.k)
        scratch = Scratch(np.empty(n + 1), np.empty(n + 1, np.int32), self.ends[0].copy(), np.zeros((4, self.k + 1)))
        against = self.band, self.ends, self.groups, self.rivals, self.prefixes
        for first in range(0, count, BLOCK):
            rows = slice(first, first + BLOCK)
            block, part = take(source, np.arange(count)[rows]), Found(*(column[rows] for column in found))
            _search(block, own[rows], best[rows], self.lister(block), *against, offers, scratch, part)
        return found
