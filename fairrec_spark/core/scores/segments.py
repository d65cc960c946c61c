"""Who may see what. Customers who are alike in that form a segment, which has a bit for each product."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import ScoreModel, owned

CELLS_AT_ONCE = 1 << 22


class Reach(NamedTuple):
    customers: Array  # by product: how many may see it
    segments: Array  # by product: in how many segments they are
    members: Array  # by segment: its customers
    products: Array  # by segment: how many it may see


def as_bits(eligible: Array) -> Array:
    """Pack segments x products booleans into the form of `ScoreModel.visible`."""
    return np.packbits(eligible, axis=1, bitorder="little")


def unpacked(bits: Array, n: int) -> Array:
    return np.unpackbits(bits, axis=1, count=n, bitorder="little").view(bool)


def runs(segments: int, n: int) -> list[slice]:
    """Cut the segments into runs whose booleans are few enough to hold."""
    step = max(1, CELLS_AT_ONCE // n)
    return [slice(first, first + step) for first in range(0, segments, step)]


def visible_runs(source: ScoreModel) -> Iterator[tuple[slice, Array]]:
    """Yield each run of segments with its rows of booleans."""
    return ((rows, unpacked(source.visible[rows], source.n)) for rows in runs(len(source.visible), source.n))


def in_segments(source: ScoreModel, segment: Array, visible: Array) -> ScoreModel:
    """Give each customer a segment, and each segment its bits."""
    return source._replace(segment=owned(segment, np.int32).reshape(-1, 1), visible=owned(visible, np.uint8))


def reach_of(source: ScoreModel) -> Reach:
    """Count who may see what, exclusions apart. Without segments, all customers are one."""
    if not len(source.visible):
        return Reach(np.full(source.n, source.m), np.ones(source.n, int), np.array([source.m]), np.array([source.n]))
    members = np.bincount(source.segment[:, 0], minlength=len(source.visible))
    customers = np.zeros(source.n)
    segments = np.zeros(source.n, np.int64)
    products = np.empty_like(members)
    for rows, visible in visible_runs(source):
        customers += members[rows].astype(float) @ visible
        segments += visible[members[rows] > 0].sum(axis=0)
        products[rows] = visible.sum(axis=1)
    return Reach(customers.astype(np.int64), segments, members, products)


def are_in_reach(source: ScoreModel, customers: Array, products: Array) -> Array:
    """Do for arrays of pairs what `scoring.in_reach` does for one."""
    if not len(source.visible):
        return np.ones(len(products), bool)
    return source.visible[source.segment[customers, 0], products >> 3] >> (products & 7) & 1 == 1


def has_exclusions_as_regions(source: ScoreModel) -> bool:
    """Tell whether so many pairs are excluded that the exclusions seem to say who may see what."""
    return len(source.excluded_product) >= source.m * source.n / 4
