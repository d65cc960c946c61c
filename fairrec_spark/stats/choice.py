"""Choosing a setting from what each customer would have bought under each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.record import Interval, Setting

RISK = 0.05  # of leaving a simpler setting by chance alone
FEWEST_PURCHASES = 30  # below this the normal curve is no guide
WIDEST_NOISE = 0.2  # of the purchases; where a gain of this size could hide, the data is too little


class Choice(NamedTuple):
    setting: Setting
    is_too_little: bool


def gain(ours: Array, theirs: Array, risk: float = RISK / 2) -> Interval:
    """Compare the purchases of the same customers under two kinds of list. `risk` is that of each end.

    >>> found = gain(np.array([1, 1, 1, 1, 0]), np.zeros(5, int))
    >>> found.estimate, round(found.low), round(found.high)
    (4.0, 0, 8)
    """
    differences = ours.astype(float) - theirs
    # This is the spread if the lists sold alike, so a few customers who all agree do not make a sure gain.
    total = differences.sum()
    margin = NormalDist().inv_cdf(1 - risk) * math.sqrt(np.sum(differences**2))
    return Interval(estimate=total, low=total - margin, high=total + margin)


STEPS = ("trend", "half_life_days", "popularity", "rank")


def _step_of(setting: Setting, start: Setting) -> str | None:
    """Name the step that tries a setting: the last in which it differs from the start."""
    return next((name for name in STEPS[::-1] if getattr(setting, name) != getattr(start, name)), None)


def choose(purchases: Mapping[Setting, Array], start: Setting) -> Choice:
    """Take the best trend, then the best half-life, popularity and rank, each only for a gain beyond the noise.

    The more settings a step picks its best from, the larger that gain must be.
    """
    if max((each.sum() for each in purchases.values()), default=0) < FEWEST_PURCHASES:
        return Choice(start, is_too_little=True)
    chosen = start
    noise = 0.0
    for step in STEPS:
        rivals = [each for each in purchases if _step_of(each, start) == step]
        if rivals:
            best = max(rivals, key=lambda each: purchases[each].sum())
            found = gain(purchases[best], purchases[chosen], RISK / len(rivals))
            chosen = best if found.low > 0 else chosen
            # Unlike lists differ by more noise, which says nothing of whether the history is too short.
            noise = max(noise, found.estimate - found.low) if step in STEPS[:2] else noise
    return Choice(chosen, bool(chosen == start and noise > WIDEST_NOISE * purchases[start].sum()))
