"""An even split of the slots, of which a floor is the share alpha.

Each segment splits its own slots among the counters that it may see, so a counter gets

    the sum over the segments s that it reaches of  m_s * min(k, n_s) / c_s

for m_s customers who may see n_s products, on c_s counters. With one segment that is the paper's m * k / n.
"""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import alpha_for, floor_for
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import ScoreModel, offsets
from fairrec_spark.core.scores.segments import visible_runs

ROUNDING = 1 + 1e-12  # lifts a sum of shares that is whole but for its rounding


class EvenSplit(NamedTuple):
    """The largest share is `slots / among`."""

    slots: int
    among: int
    shares: Array | None = None  # by counter, where segments make them differ

    def floors(self, alpha: float) -> int | Array:
        """Work out the common floor or, under segments, that of each counter."""
        return self.highest(alpha) if self.shares is None else np.floor(alpha * self.shares).astype(np.int64)

    def highest(self, alpha: float) -> int:
        return floor_for(alpha, self.slots, self.among)

    def lowest(self, alpha: float) -> int:
        """Find the lowest floor among the counters that someone may see."""
        return self.highest(alpha) if self.shares is None else int(alpha * self.shares[self.shares > 0].min())

    def least_share(self, alpha: float, has_floor: Array, at_least: Fraction) -> Fraction | None:
        """Find the lowest floor before it is rounded, among the counters that have one of `at_least` so much."""
        if self.shares is None:
            share = Fraction(str(alpha)) * self.slots / self.among
            return share if share >= at_least else None
        shares = alpha * self.shares[has_floor]
        shares = shares[shares >= float(at_least)]
        return Fraction(shares.min()) if len(shares) else None

    def alpha_for(self, highest: int) -> float:
        """Find a short alpha that gives this highest floor."""
        return alpha_for(highest, self.slots, self.among)


def even_split(source: ScoreModel, quota_group: Array, k: int, nights: int = 1) -> EvenSplit:
    """Split the slots of so many nights. `quota_group` is that of each product.

    >>> from fairrec_spark.core.scores.segments import as_bits, in_segments
    >>> from fairrec_spark.core.scores.model import from_matrix
    >>> source = in_segments(from_matrix(np.zeros((5, 2))), [0, 0, 0, 0, 1], as_bits([[1, 1], [1, 0]]))
    >>> even_split(source, np.arange(2), k=1).floors(alpha=1).tolist()
    [3, 2]
    """
    quota_groups = int(quota_group.max()) + 1
    if not len(source.visible):
        return EvenSplit(source.m * k * nights, quota_groups)
    members = np.bincount(source.segment[:, 0], minlength=len(source.visible))
    order = np.argsort(quota_group, kind="stable")
    first = offsets(quota_group, quota_groups)[:-1]
    shares = np.zeros(quota_groups)
    for rows, visible in visible_runs(source):
        by_quota_group = visible.take(order, axis=1)
        reached = by_quota_group if quota_groups == source.n else np.logical_or.reduceat(by_quota_group, first, axis=1)
        slots = members[rows] * np.minimum(visible.sum(axis=1), k) * nights
        shares += slots / np.maximum(reached.sum(axis=1), 1) @ reached
    shares *= ROUNDING
    return EvenSplit(*float(shares.max()).as_integer_ratio(), shares)
