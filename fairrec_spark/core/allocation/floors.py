"""The minimum exposures, and the copy counters that carry them."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.errors import InputError


class Floors(NamedTuple):
    """Each product draws on one counter: its own, or the one that its producer's products share."""

    counter: Array  # n, int32
    copies: Array  # one per counter, int64

    def totals(self, exposure: Array) -> Array:
        """Exposure by product, summed by counter."""
        return np.bincount(self.counter, exposure, len(self.copies)).astype(np.int64)


def floor_for(alpha: float, slots: int, counters: int) -> int:
    """floor(alpha * slots / counters), taking alpha as the decimal that it is written as.

    >>> floor_for(0.29, 100, 1)
    29
    """
    return math.floor(Fraction(str(alpha)) * slots / counters)


def alpha_for(floor: int, slots: int, counters: int) -> float:
    """A short decimal alpha that gives this floor."""
    digits = 2
    while True:
        alpha = math.ceil(Fraction(floor * counters, slots) * 10**digits) / 10**digits
        if floor_for(alpha, slots, counters) == floor:
            return alpha
        digits += 1


def make_floors(floor: int, slots: int, counter: Array, minimums: Array | None = None) -> Floors:
    """`floor` copies on every counter, or its own minimum where that is higher."""
    copies = np.full(int(counter.max()) + 1, floor, np.int64)
    if minimums is not None:
        copies = np.maximum(copies, minimums)
    if copies.sum() > slots:
        raise InputError(
            f"The floors add up to {copies.sum():,} exposures ({floor:,} for each of {len(copies):,} products, plus "
            f"{copies.sum() - floor * len(copies):,} from their own minimums), but the lists have only {slots:,} "
            "slots. Lower alpha or the minimums, or raise k."
        )
    return Floors(counter.astype(np.int32), copies)


def zero_floor_warning(alpha: float, m: int, k: int, n: int, counters: int) -> str | None:
    """Advice for an alpha above 0 whose floor rounds down to nothing."""
    if alpha == 0 or floor_for(alpha, m * k, counters) > 0:
        return None
    remedies = []
    if (least_k := math.ceil(counters / (Fraction(str(alpha)) * m))) <= n:
        remedies.append(f"k = {least_k}")
    if m * k >= counters:
        remedies.append(f"alpha = {alpha_for(1, m * k, counters)}")
    if not remedies:
        remedies.append(f"k = {math.ceil(counters / m)} with alpha = 1")
    return (
        f"The floor is 0, so it guarantees no exposure: alpha {alpha} x {m:,} customers x k {k} / {counters:,} "
        f"is below 1. A floor of at least 1 needs {' or '.join(remedies)}."
    )
