"""A floor over several nights, shared out among them."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import TOLERANCE
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.limits import MAX_NIGHTS

OUTGROWN = 4  # A window in which the lowest floor has grown to this is chosen anew.


def nights_for(nightly: Fraction, last: int) -> int:
    """Choose the nights that a floor spans, so that it is at least 1. `nightly` is one night's floor, not rounded.

    Another number starts a new window, so the `last` one is kept while it serves. One that has become too short grows
    by a quarter more than it must, or a growing catalogue would never see a window end.

    >>> [nights_for(Fraction(1, 20), last) for last in (1, 19, 20, 79, 80)]
    [20, 25, 20, 79, 20]
    """
    needed = math.ceil(1 / nightly)
    if last == 1 or nightly * last >= OUTGROWN:
        return needed
    return last if last >= needed else min(needed + needed // 4, MAX_NIGHTS)


class Window(NamedTuple):
    """Tonight's place in a campaign whose floors span several nights. The arrays are by counter."""

    nights: int
    number: int  # of tonight; it rises by one with each published night
    place: Array  # in an order that depends on the ids alone
    others: Array  # the least that it got on the other nights of any of tonight's whole windows, or infinity
    promised: float | Array  # the lowest floor that those nights were made for

    def share(self, floor: int | Array) -> Array:
        """Work out tonight's part of the floor. The parts of a window add up to it, and differ by at most a copy.

        >>> Window(2, 0, np.arange(4), np.empty(0), 0).share(3).tolist()
        [1, 1, 2, 2]
        """
        count = len(self.place)
        night = self.number % self.nights
        before, after = (
            (each * floor * count + self.place * self.nights) // (self.nights * count) for each in (night, night + 1)
        )
        return after - before

    def owed(self, floor: int | Array) -> Array:
        """Work out what tonight's windows still lack. It exceeds the share only after a rerun or a change."""
        return np.ceil(np.maximum(np.minimum(floor, self.promised) - self.others - TOLERANCE, 0)).astype(np.int64)

    def copies(self, floor: int | Array, taken: Array, slots: int) -> Array:
        """Add to the share what is owed beyond it, as far as the slots hold that beside the copies already `taken`."""
        share = self.share(floor)
        order = np.argsort(self.place)
        taken = np.maximum(share, taken)
        extra = np.maximum(self.owed(floor) - taken, 0)[order]
        granted = np.diff(np.minimum(np.cumsum(extra), max(slots - taken.sum(), 0)), prepend=0)[self.place]
        return np.where(granted > 0, taken + granted, share)
