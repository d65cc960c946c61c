"""Candidate lists: each customer's top k and best few of every band, merged in order of preference.

What a list holds of a band is always the exact start of the customer's order within that band. So the last
product listed from a band bounds all that the band hides, and the lists need no scores.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.band_search import BandQuery, search_band
from fairrec_spark.core.candidates.bands import Bands, Ranking, error_terms, make_bands, make_ranking, offer
from fairrec_spark.core.candidates.counters import Counters, make_counters
from fairrec_spark.core.candidates.shortlist import KEYS, NO_KEY, Shortlist, Shortlister, place_mask
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.intrinsics import prefetch
from fairrec_spark.core.native.mapped import DEFAULT_BUDGET, allocate_array, release
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.model import FACTORS, ScoreModel, owned, take
from fairrec_spark.core.scores.pinned import settled, without_pinned
from fairrec_spark.core.scores.scoring import eligible, precedes, score

BLOCK = 1_024  # customers handled together
AHEAD = 3  # bands whose shortlisted factors are on their way from memory


class Plan(NamedTuple):
    """The shape of the candidate lists. It decides the cost of an allocation, never the result."""

    band: Array  # by product
    depth: int
    k: int

    @property
    def width(self) -> int:
        return min(len(self.band), self.k + (int(self.band.max()) + 1) * self.depth)


class ListingSpace(NamedTuple):
    """One thread's working space."""

    merged: Ranking  # all that was found for a customer
    found: Ranking  # in one band
    listed: Array  # by band: a count of its products


class Lister:
    """Makes the candidate lists of one block of customers after another."""

    def __init__(self, products: ScoreModel, plan: Plan) -> None:
        self.plan = Plan(owned(plan.band, np.int32), int(plan.depth), int(plan.k))
        self.width = plan.width
        self.bands = make_bands(products, plan.band)
        self.counters = make_counters(products, self.bands, np.zeros(products.n, np.int32), np.ones(1, np.int64))
        self.shortlist = Shortlister(self.bands, products.visible, plan.depth, plan.k)

    def __call__(self, block: ScoreModel) -> Array:
        """List the block's candidates: block.m x width product indices, padded with n."""
        return self.with_favourites(block)[0] if block.has_pinned else self._by_model(block)

    def with_favourites(self, block: ScoreModel) -> tuple[Array, Array]:
        """List the candidates of customers who may have pinned products. Also returns the best product that is none."""
        others = self._by_model(without_pinned(block))
        lists = np.full_like(others, block.n)
        listed = np.empty(len(self.bands.widest), np.int64)
        _put_pinned_first(block, self.plan, others, make_ranking(block.n), listed, lists)
        return lists, others[:, 0]

    def _by_model(self, block: ScoreModel) -> Array:
        if block.kind != FACTORS or len(np.unique(block.customers32[:, 0])) >= block.m / 2:
            return self._list(block)
        # Equal customers, such as newcomers with the prior, are listed once. One with exclusions equals nobody.
        apart = np.where(np.diff(block.excluded_start) > 0, np.arange(block.m), -1).astype(np.int32)
        rows = np.column_stack([block.customers32.view(np.int32), block.segment, apart])
        _, first, twin = np.unique(rows.view(f"V{rows.strides[0]}").ravel(), return_index=True, return_inverse=True)
        return self._list(take(block, first))[twin]

    def _list(self, block: ScoreModel) -> Array:
        lists = np.full((block.m, self.width), block.n, np.int32)
        found = make_ranking(max(self.plan.depth, self.plan.k))
        listed = np.empty(len(self.bands.widest), np.int64)
        space = ListingSpace(make_ranking(block.n), found, listed)
        _list_candidates(block, self.counters, self.shortlist(block), self.plan, space, lists)
        return lists


@inline
def _keys_of(bands: Bands, short: Shortlist, customer: int, band: int) -> tuple[Array, int]:
    """Return a customer's keys in a band, and the mask of the places in them."""
    keys = short.keys[customer, short.start[band] : short.start[band + 1]]
    return keys, place_mask(bands.start[band + 1] - bands.start[band])


@inline
def _from_keys(
    source: ScoreModel, bands: Bands, short: Shortlist, error: tuple[float, float], wanted: BandQuery, found: Ranking
) -> int:
    """Search a band by its keys alone. Returns -1 if a product with no key could belong among those found."""
    customer = wanted.customer
    band = wanted.band
    least = wanted.least
    keys, mask = _keys_of(bands, short, customer, band)
    unit = short.customer_unit[customer] * short.band_unit[band]
    margin = short.error * unit + error[0] * bands.widest[band] + error[1]
    size = as_int(0)
    for key in keys:
        if (key | mask) * unit + margin < least or key <= NO_KEY:
            return size
        product = bands.product[bands.start[band] + (key & mask)]
        value = score(source, customer, product)
        if value >= least and precedes(wanted.after_score, wanted.after, value, product):
            size = offer(found, size, wanted.limit, value, product)
            if size == wanted.limit:
                least = found.score[size - 1]
    hidden = (keys[len(keys) - 1] | mask) * unit + margin if len(keys) else np.inf
    if wanted.after_score < np.inf:
        return size if hidden < least else -1
    while size and found.score[size - 1] <= hidden:  # For a band's first few, any exact start will do.
        size -= 1
    return size or -1


@inline
def _prefetch_factors(source: ScoreModel, bands: Bands, short: Shortlist, customer: int, band: int) -> None:
    keys, mask = _keys_of(bands, short, customer, band)
    for key in keys[: KEYS - 1]:
        if key > NO_KEY:
            row = source.products32[bands.product[bands.start[band] + (key & mask)]]
            for offset in (0, 16, 31):  # the cache lines of a row of the usual length
                prefetch(row, offset)


@kernel
def _list_candidates(
    source: ScoreModel, counters: Counters, short: Shortlist, plan: Plan, space: ListingSpace, lists: Array
) -> None:
    (merged, found, listed) = space
    bands = counters.bands
    depth = plan.depth
    k = plan.k
    zero = as_int(0)
    for customer in range(source.m):
        size = zero
        error = error_terms(source, customer)
        empty = lists[customer, :0]
        for band in range(len(listed)):
            if band + AHEAD < len(listed):
                _prefetch_factors(source, bands, short, customer, band + AHEAD)
            wanted = BandQuery(customer, empty, band, after_score=np.inf, after=zero, least=-np.inf, limit=depth)
            count = _from_keys(source, bands, short, error, wanted, found)
            if count < 0:
                count, _ = search_band(source, counters, wanted, None, found)
            for i in range(count):
                size = offer(merged, size, source.n, found.score[i], found.product[i])
            listed[band] = count

        # A band whose last listed product is in the top k may hide more of the top k.
        rank = 0
        while rank < min(k - 1, size):
            after_score = merged.score[rank]
            after = as_int(merged.product[rank])
            band = as_int(bands.band[after])
            listed[band] -= 1
            rank += 1
            if listed[band] == 0:
                least = np.nextafter(merged.score[k - 1], -np.inf) if size >= k else -np.inf
                wanted = BandQuery(customer, empty, band, after_score, after, least, limit=k - rank)
                count = _from_keys(source, bands, short, error, wanted, found)
                if count < 0:
                    count, _ = search_band(source, counters, wanted, None, found)
                for i in range(count):
                    size = offer(merged, size, source.n, found.score[i], found.product[i])

        listed[:] = 0
        length = 0
        for rank in range(size):
            band = bands.band[merged.product[rank]]
            listed[band] += 1
            if rank < k or listed[band] <= depth:
                lists[customer, length] = merged.product[rank]
                length += 1


@kernel
def _put_pinned_first(
    source: ScoreModel, plan: Plan, others: Array, merged: Ranking, listed: Array, lists: Array
) -> None:
    """Put each customer's pinned products before their `others`, and keep the top k and the first few of each band."""
    for customer in range(source.m):
        size = as_int(0)
        for entry in range(source.pair_start[customer], source.pair_start[customer + 1]):
            product = as_int(source.pair_product[entry])
            if eligible(source, customer, product):
                size = offer(merged, size, source.n, abs(source.pair_score[entry]), product)
        for other in others[customer]:
            if other < source.n:
                merged.product[size] = other
                size += 1
        listed[:] = 0
        length = 0
        for rank in range(size):
            band = plan.band[merged.product[rank]]
            listed[band] += 1
            if rank < plan.k or listed[band] <= plan.depth:
                lists[customer, length] = merged.product[rank]
                length += 1


def room_for_candidates(source: ScoreModel, plan: Plan, budget: int) -> Array:
    """Make the array for everyone's candidates. One that outgrows the budget takes half the disk if the indices allow.

    Smaller ones stay wide, since the round-robin is compiled for each width.
    """
    shape = source.m, plan.width
    is_on_disk = np.dtype(np.int32).itemsize * source.m * plan.width > budget
    is_narrow = is_on_disk and source.n <= np.iinfo(np.int16).max
    return allocate_array(shape, np.int16 if is_narrow else np.int32, budget)


def list_candidates(source: ScoreModel, plan: Plan, block: int = BLOCK, budget: int = DEFAULT_BUDGET) -> Array:
    """Make the candidate lists of every customer, on this machine's cores."""
    return _list_all(source, plan, block, budget)[0]


def list_and_settle(source: ScoreModel, plan: Plan, block: int = BLOCK) -> tuple[ScoreModel, Array]:
    """Make them, and give any pinned products their final scores."""
    lists, favourites = _list_all(source, plan, block, DEFAULT_BUDGET)
    return settled(source, favourites) if source.has_pinned else source, lists


def _list_all(source: ScoreModel, plan: Plan, block: int, budget: int) -> tuple[Array, Array]:
    lister = Lister(source, plan)
    lists = room_for_candidates(source, plan, budget)
    favourites = np.empty(source.m if source.has_pinned else 0, np.int32)

    def fill(first: int) -> None:
        rows = slice(first, first + block)
        some = take(source, np.arange(first, min(first + block, source.m)))
        if source.has_pinned:
            lists[rows], favourites[rows] = lister.with_favourites(some)
        else:
            lists[rows] = lister(some)
        release(lists)

    in_threads(fill, range(0, source.m, block))
    return lists, favourites
