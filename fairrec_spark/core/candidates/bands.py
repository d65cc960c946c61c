"""The catalogue cut into bands, and what every search of a band needs: a ranking and a margin for estimates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array, inline, inline_inexact
from fairrec_spark.core.scores.model import WIDE_FACTORS, ScoreModel, offsets, owned
from fairrec_spark.core.scores.scoring import precedes


class Bands(NamedTuple):
    """Products laid out band after band, and by index within a band. A place is an index into that layout."""

    band: Array  # by product
    start: Array  # by band: its first place
    product: Array  # by place
    factors: Array  # by place, float32
    twin: Array  # by place: equal for products with equal factors
    widest: Array  # by band: its largest norm


class Ranking(NamedTuple):
    """Room for some products in order of preference."""

    score: Array
    product: Array


def norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


def make_bands(source: ScoreModel, band: Array) -> Bands:
    product = np.argsort(band, kind="stable").astype(np.int32)
    exact = (source.products64 if source.kind == WIDE_FACTORS else source.products32)[product]
    twin = np.arange(source.n)
    if exact.size:
        twin = np.unique(exact.view(f"V{exact.strides[0]}").ravel(), return_inverse=True)[1]
    start = offsets(band, int(band.max()) + 1)
    widest = np.maximum.reduceat(norms(exact), start[:-1])
    return Bands(owned(band, np.int32), start, product, source.products32[product], owned(twin, np.int32), widest)


def make_ranking(size: int) -> Ranking:
    return Ranking(np.empty(size), np.empty(size, np.int32))


@inline
def offer(ranking: Ranking, size: int, limit: int, value: float, product: int) -> int:
    """Insert a product in order, dropping the last one beyond `limit`. Returns the new size."""
    place = size
    if size == limit:
        if not precedes(value, product, ranking.score[size - 1], ranking.product[size - 1]):
            return size
        place -= 1
    while place > 0:
        above = np.uint64(place - 1)
        if not precedes(value, product, ranking.score[above], ranking.product[above]):
            break
        ranking.score[np.uint64(place)], ranking.product[np.uint64(place)] = (
            ranking.score[above],
            ranking.product[above],
        )
        place -= 1
    ranking.score[place] = value
    ranking.product[place] = product
    return min(size + 1, limit)


@inline_inexact
def error_terms(source: ScoreModel, customer: int) -> tuple[float, float]:
    """Return (slope, offset): a float32 estimate is within slope * the product's norm + offset of the score.

    The slope is twice the textbook bound on rounding in a dot product; the offset covers underflow.
    """
    row = source.customers32[customer]
    squares = 0.0
    for i in range(len(row)):
        squares += np.float64(row[i]) * np.float64(row[i])
    if squares == 0 and source.kind != WIDE_FACTORS:
        return 0.0, 0.0
    norm = math.sqrt(squares)
    underflow = len(row) * 2.0**-120
    return (len(row) + 4) * 2.0**-23 * norm + underflow, underflow * (1 + norm)
