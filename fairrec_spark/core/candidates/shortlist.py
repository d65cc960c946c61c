"""The one fast pass over all pairs: products of factors rounded to 16 bits, fused with a branch-free selection.

An estimate and its place in the band are packed into one int32 key that sorts like the estimate, so keeping
the best few needs only vector minima and maxima across customers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.bands import Bands, norms
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.native.intrinsics import BLOCK_COLUMNS, BLOCK_ROWS, multiply_block
from fairrec_spark.core.scores.model import ScoreModel, rows_of, starts_of

KEYS = 5  # kept by one pass over a tile: up to four candidates, and one that bounds the rest
DEEP_BANDS = 3  # the first to sell out hold most of the top k, so they get more passes
MAX_PASSES = 12
LANES = 128  # customers scored together
TILE = 32  # products scored together
NORM = 32_700  # of a rounded vector, so that its entries fit in 16 bits and every estimate in 31
LOWEST = -(2**31)
MAX_BAND = 2**20  # larger bands leave too few bits of a key for the estimate
NO_KEY = LOWEST + MAX_BAND - 1  # keys up to this one stand for no product


class Rounded(NamedTuple):
    """Factors as whole numbers of a unit, two to an int32."""

    pairs: Array  # padded with rows of zeros
    unit: Array  # by band for products, by row for customers


class Masks(NamedTuple):
    """The pairs of a block that may not be shown."""

    excluded: Array  # rising, each as (group * n + place) * LANES + lane
    visible: Array  # tiles x segments: a bit for each row of the tile. No columns if there are no segments.
    segment: Array  # groups x LANES


class Shortlist(NamedTuple):
    """The keys of each customer's best eligible estimates in each band, best first."""

    keys: Array
    start: Array  # by band: where its keys start in a customer's row
    customer_unit: Array
    band_unit: Array
    error: float  # of an estimate, in the product of those two units


class Span(NamedTuple):
    """The products of a band that a tile holds."""

    first: int  # place within the band
    rows: int
    mask: int  # see `place_mask`


class BandedProducts(NamedTuple):
    """The products as the selection reads them."""

    start: Array  # by band: its first place
    key_start: Array  # by band: where its keys start in a customer's row
    pairs: Array  # by place: the rounded factors


def _rounded(factors: Array, start: Array, rows: int) -> Rounded:
    """Round factors to 16 bits. The rows between two starts share a unit, which their longest row decides."""
    count, rank = factors.shape
    unit = np.maximum.reduceat(norms(factors), start[:-1]) / NORM
    whole = np.zeros((rows, rank + rank % 2), np.int16)
    whole[:count, :rank] = np.rint(factors / np.repeat(np.where(unit > 0, unit, 1), np.diff(start))[:, None])
    return Rounded(whole.view(np.int32), unit)


@inline
def place_mask(band_size: int) -> int:
    """Return the mask of a key's low bits, which hold the place within the band."""
    mask = (band_size - 1) | 3
    for shift in (1, 2, 4, 8, 16):
        mask |= mask >> shift
    return mask


@inline
def _key(estimate: int, mask: int, place: int) -> np.int32:
    return np.int32(np.int32(estimate & np.int32(~mask)) | np.int32(place))  # Numba would widen each step to 64 bits.


@inline
def _keep_best(tile: Array, span: Span, is_first: bool, is_last: bool, best: Array) -> None:
    """Keep each lane's best keys, four rows at a time. Unless the pass is the last, the others stay in the tile."""
    first, rows, mask = span
    for quad in range((rows + 3) // 4):
        four = tile[4 * quad * LANES :]
        place = first + 4 * quad
        for lane in range(LANES):
            a = four[lane]
            b = four[LANES + lane]
            c = four[2 * LANES + lane]
            d = four[3 * LANES + lane]
            if is_first:
                a = _key(a, mask, place)
                b = _key(b, mask, place + 1)
                c = _key(c, mask, place + 2)
                d = _key(d, mask, place + 3)
            for level in range(KEYS):
                held = best[level * LANES + lane]
                held, a = max(held, a), min(held, a)
                held, b = max(held, b), min(held, b)
                held, c = max(held, c), min(held, c)
                held, d = max(held, d), min(held, d)
                best[level * LANES + lane] = held
            if not is_last:
                four[lane] = a
                four[LANES + lane] = b
                four[2 * LANES + lane] = c
                four[3 * LANES + lane] = d


@inline
def _fill_tile(products: Array, first: int, rows: int, group: Array, tile: Array) -> None:
    length = products.shape[1]
    for block in range(LANES // BLOCK_COLUMNS):
        for row in range(0, rows, BLOCK_ROWS):
            out = tile[row * LANES + block * BLOCK_COLUMNS :]
            multiply_block(products[first + row], group[block], length, out, LANES)
    tile[rows * LANES : (rows + 3) // 4 * 4 * LANES] = LOWEST


@kernel
def _bits_by_tile(visible: Array, bands: Bands, out: Array) -> None:
    for segment in range(len(visible)):
        tile = 0
        for band in range(len(bands.start) - 1):
            for low in range(bands.start[band], bands.start[band + 1], TILE):
                for row, product in enumerate(bands.product[low : min(low + TILE, bands.start[band + 1])]):
                    out[tile, segment] |= np.int32(visible[segment, product >> 3] >> (product & 7) & 1) << row
                tile += 1


@inline
def _hide(visible: Array, segment: Array, rows: int, tile: Array) -> None:
    """Strike from a tile what each lane's segment may not see. The row behind the tile is free for their bits."""
    bits = tile[TILE * LANES :]
    for lane in range(LANES):
        bits[lane] = visible[segment[lane]]
    for row in range(rows):
        estimates = tile[row * LANES :]
        for lane in range(LANES):  # Whole vectors at once: the least int32 for a bit of 0, else the greatest.
            ceiling = np.int32(np.int32(LOWEST) - np.int32(bits[lane] & np.int32(1)))
            estimates[lane] = min(estimates[lane], ceiling)
            bits[lane] = np.int32(bits[lane] >> np.int32(1))


@kernel
def _select(banded: BandedProducts, groups: Array, masks: Masks, tile: Array, best: Array, keys: Array) -> None:
    """Fill `keys` for groups of LANES customers."""
    start, key_start, products = banded
    n = start[-1]
    masked = masks.excluded
    cursor = 0
    for group in range(len(groups)):
        tiles = 0
        for band in range(len(start) - 1):
            first = start[band]
            last = start[band + 1]
            mask = place_mask(last - first)
            levels = key_start[band + 1] - key_start[band]
            best[: levels * LANES] = NO_KEY
            for low in range(first, last, TILE):
                rows = min(TILE, last - low)
                _fill_tile(products, low, rows, groups[group], tile)
                if masks.visible.shape[1]:
                    _hide(masks.visible[tiles], masks.segment[group], rows, tile)
                    tiles += 1
                origin = (group * n + low) * LANES
                while cursor < len(masked) and masked[cursor] < origin + rows * LANES:
                    tile[masked[cursor] - origin] = LOWEST
                    cursor += 1
                span = Span(low - first, rows, mask)
                if levels == KEYS:
                    _keep_best(tile, span, True, True, best)
                else:
                    _keep_best(tile, span, True, False, best)
                for level in range(KEYS, levels, KEYS):
                    _keep_best(tile, span, False, False, best[level * LANES :])
            for lane in range(LANES):
                for level in range(levels):
                    keys[group * LANES + lane, key_start[band] + level] = best[level * LANES + lane]


def _aligned(size: int) -> Array:
    """Make room for int32 that starts on a cache line, so that no vector straddles two."""
    room = np.empty(size + 16, np.int32)
    return room[-room.ctypes.data % 64 // 4 :][:size]


class Shortlister:
    """Makes the shortlist of one block of customers after another. It is empty if the scores are not factors."""

    def __init__(self, bands: Bands, visible: Array, depth: int, k: int) -> None:
        count = len(bands.widest)
        (n, rank) = bands.factors.shape
        passes = np.minimum(np.where(np.arange(count) < DEEP_BANDS, max(depth, k), depth) // KEYS + 1, MAX_PASSES)
        has_keys = rank > 0 and np.diff(bands.start).max() <= MAX_BAND
        self.key_start = starts_of(passes * KEYS * has_keys)
        self.bands = bands
        self.products = _rounded(bands.factors, bands.start, n + BLOCK_ROWS)
        self.place = np.argsort(bands.product)
        self.visible = np.zeros((np.sum(-(-np.diff(bands.start) // TILE)), len(visible) * has_keys), np.int32)
        if self.visible.size:
            _bits_by_tile(visible, bands, self.visible)
        # Rounding moves each of the two vectors by at most sqrt(rank) / 2.
        self.error = math.sqrt(rank) * (NORM + math.sqrt(rank))

    def __call__(self, source: ScoreModel) -> Shortlist:
        groups = -(-source.m // LANES)
        customers = _rounded(source.customers32, np.arange(source.m + 1), groups * LANES)
        keys = np.empty((groups * LANES, self.key_start[-1]), np.int32)
        if keys.size:
            group, lane = np.divmod(rows_of(source.excluded_start), LANES)
            masked = np.sort((group * source.n + self.place[source.excluded_product]) * LANES + lane)
            segment = np.resize(source.segment, (groups, LANES))  # The lanes beyond the block repeat it.
            columns = customers.pairs.reshape(groups, LANES // BLOCK_COLUMNS, BLOCK_COLUMNS, -1).swapaxes(2, 3)
            by_group = _aligned(columns.size).reshape(columns.shape)
            by_group[:] = columns
            scratch = _aligned((TILE + 1) * LANES), _aligned(MAX_PASSES * KEYS * LANES)
            banded = BandedProducts(self.bands.start, self.key_start, self.products.pairs)
            _select(banded, by_group, Masks(masked, self.visible, segment), *scratch, keys)
        return Shortlist(keys, self.key_start, customers.unit, self.products.unit, self.error)
