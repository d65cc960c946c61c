"""The minimum exposures, and the copy counters that carry them."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import NO_LIMITS
from fairrec_spark.errors import InputError
from fairrec_spark.limits import MAX_K, MAX_NIGHTS

UNIT = 2**32  # Attention is counted in whole units, rounded down, so that its sums are exact and on the safe side.
TOLERANCE = 1e-9


class Floors(NamedTuple):
    """Each product draws on one counter: its own, or the one that its producer's products share."""

    quota_group: Array  # n, int32
    copies: Array  # one per counter, int64
    weights: Array | None = None  # of the positions, if the copies are attention and not slots
    lowered: int = 0  # how many of them caps have lowered
    is_promised: Array | None = None  # by counter, unless all are: whether it has the common floor, or a minimum

    @property
    def unit(self) -> int:
        return 1 if self.weights is None else UNIT

    @property
    def promised(self) -> Array:
        return np.ones(len(self.copies), np.bool_) if self.is_promised is None else self.is_promised

    def only_for(self, has_floor: Array) -> Floors:
        """Say which products have the common floor. The others get a counter with no copies, if they share one.

        >>> shared = Floors(np.array([0, 0, 1], np.int32), np.array([5, 0])).only_for(np.array([True, False, False]))
        >>> shared.quota_group.tolist(), shared.copies.tolist(), shared.promised.tolist()
        ([0, 2, 1], [5, 0, 0], [True, False, False])
        """
        has_common = self.totals(has_floor.astype(np.int64)) > 0
        is_promised = has_common | (self.copies > 0)
        rides_along = has_common[self.quota_group] & ~has_floor
        if not rides_along.any():
            return self._replace(is_promised=is_promised)
        quota_group = np.where(rides_along, np.int32(len(self.copies)), self.quota_group)
        return self._replace(
            quota_group=quota_group, copies=np.append(self.copies, 0), is_promised=np.append(is_promised, False)
        )

    def units(self, k: int) -> Array:
        """Return the exposure that each position gives, in whole units."""
        return np.ones(k, np.int64) if self.weights is None else (self.weights * UNIT).astype(np.int64)

    def totals(self, by_product: Array) -> Array:
        """Add up exposure or attention by counter."""
        return np.bincount(self.quota_group, by_product, len(self.copies)).astype(by_product.dtype)

    def below(self, by_product: Array) -> Array:
        return self.totals(by_product) < self.copies - TOLERANCE


def floor_for(alpha: float, slots: int, quota_groups: int) -> int:
    """Compute floor(alpha * slots / counters), taking alpha as the decimal that it is written as.

    >>> floor_for(0.29, 100, 1)
    29
    """
    return math.floor(Fraction(str(alpha)) * slots / quota_groups)


def alpha_for(floor: int, slots: int, quota_groups: int) -> float:
    """Find a short decimal alpha that gives this floor."""
    digits = 2
    while True:
        alpha = math.ceil(Fraction(floor * quota_groups, slots) * 10**digits) / 10**digits
        if floor_for(alpha, slots, quota_groups) == floor:
            return alpha
        digits += 1


def quota_groups_of(producers: Array) -> Array:
    """Number the producers from 0. A product with none (-1) is its own producer."""
    return np.unique(
        np.where(producers < 0, len(producers) + np.arange(len(producers)), producers), return_inverse=True
    )[1]


def make_floors(
    floor: int | Array,
    slots: int,
    quota_group: Array,
    minimums: Array | None = None,
    caps: Array = NO_LIMITS.cap,
    weights: Array | None = None,
) -> Floors:
    """Give each counter `floor` copies, or its own minimum where that is higher, or its caps where those are lower."""
    common = np.full(int(quota_group.max()) + 1, floor, np.int64)
    capped = np.minimum(common, np.bincount(quota_group, caps)).astype(np.int64) if len(caps) else common
    copies = capped if minimums is None else np.maximum(capped, minimums)
    if copies.sum() > slots:
        raise InputError(
            f"The floors add up to {copies.sum():,} exposures ({common.max():,} for each of {len(copies):,} products, "
            f"plus {(copies - capped).sum():,} from their own minimums), but the lists have only {slots:,} "
            "slots. Lower alpha or the minimums, or raise k."
        )
    return Floors(quota_group.astype(np.int32), copies, weights, int((capped < common).sum()))


def zero_floor_warning(
    alpha: float, m: int, k: int, n: int, quota_groups: int, nights: int | None = None
) -> str | None:
    """Write advice for an alpha above 0 whose floor rounds down to nothing. With no `nights`, none are suggested."""
    slots = m * k * (nights or 1)
    if alpha == 0 or floor_for(alpha, slots, quota_groups) > 0:
        return None
    remedies = []
    least_k = math.ceil(quota_groups / (Fraction(str(alpha)) * m * (nights or 1)))
    if least_k <= min(n, MAX_K):
        remedies.append(f"k = {least_k}")
    if slots >= quota_groups:
        remedies.append(f"alpha = {alpha_for(1, slots, quota_groups)}")
    if not remedies and (least_k := math.ceil(quota_groups * k / slots)) <= MAX_K:
        remedies.append(f"k = {least_k} with alpha = 1")
    if nights and (least := math.ceil(quota_groups / (Fraction(str(alpha)) * m * k))) <= MAX_NIGHTS:
        remedies.append(f"--floor-nights {least}, which spreads it over {least} nights")
    return (
        f"The floor is 0, so it guarantees no exposure: alpha {alpha} x {m:,} customers x k {k}"
        f"{f' x {nights} nights' if (nights or 1) > 1 else ''} / {quota_groups:,} "
        f"is below 1. A floor of at least 1 needs {' or '.join(remedies) or 'more customers or fewer products'}."
    )


def highest_floor(utility: Callable[[int], float], highest: int, target: float) -> int | None:
    """Find a floor whose utility meets the target while the next one's does not, or None if not even 0 does.

    Utility falls as the floor rises, nearly in a straight line, so interpolation takes turns with bisection.

    >>> highest_floor(lambda floor: 1 - floor / 100, 50, 0.895)
    10
    """
    low = 0
    high = highest
    at_high = utility(high)
    if at_high >= target:
        return high
    if high == 0 or (at_low := utility(low)) < target:
        return None
    step = 0
    while high - low > 1:
        step += 1
        share = (at_low - target) / (at_low - at_high) if step % 3 else 0.5
        middle = min(max(low + round(share * (high - low)), low + 1), high - 1)
        found = utility(middle)
        if found >= target:
            low = middle
            at_low = found
        else:
            high = middle
            at_high = found
    return low
