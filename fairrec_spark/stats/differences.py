"""The difference between two campaigns in a figure per customer, with its interval. The unit is the customer."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.stats.measured import Difference
from fairrec_spark.words import first_few

Z = NormalDist().inv_cdf(0.975)
POWER = NormalDist().inv_cdf(0.8)  # A true difference is then shown four times in five.
WORTH_KNOWING = 0.05  # the relative difference for which the customers needed are counted
LEAST_HELP = 0.01  # the share of the variance that the past must explain
CAPPED = 0.01  # the share of the buyers whose revenue is capped

ALARM = 0.001  # the chance below which sizes do not fit their slices

FEW_BUYERS = 100  # An arm with so many usual buyers' worth of evidence gets half of its own say.


class Moments(NamedTuple):
    """One campaign's customers: a figure in the window, and a like one from before the first night."""

    customers: int
    mean: float
    variance: float  # of the population, as are the others
    past_mean: float
    past_variance: float
    covariance: float


def cap_quantile(buyers: int) -> float:
    """Choose the quantile of the buyers' revenue at which to cap it. One of all customers would often be 0.

    A single huge order would otherwise decide the comparison. The largest is always capped, if there is a second.
    """
    return max(buyers - math.ceil(CAPPED * buyers) - 0.5, 0.5) / max(buyers, 1)


class _Arm(NamedTuple):
    """One campaign, once its customers' past is allowed for."""

    customers: int
    weight: float  # of its own slope and spread, beside those of both campaigns
    slope: float
    mean: float
    variance: float


def _adjusted(own: Moments, both: Moments, shared_slope: float) -> _Arm:
    """Give a campaign its own slope on the past. With few buyers, it leans on that of both, scaled to its mean."""
    evidence = own.customers * both.mean**2 / both.variance if both.variance else np.inf
    weight = 1 / (1 + FEW_BUYERS / evidence)
    offset = own.past_mean - both.past_mean
    slope = shared_slope * max(own.mean - shared_slope * offset, 0) / both.mean
    if shared_slope and own.past_variance > 0:
        slope = weight * own.covariance / own.past_variance + (1 - weight) * slope
    variance = own.variance - 2 * slope * own.covariance + slope**2 * own.past_variance
    return _Arm(own.customers, weight, slope, max(own.mean - slope * offset, 0), max(variance, 0))


def difference(first: Moments, second: Moments) -> Difference:
    """Take the second campaign's mean from the first's, less what their customers' pasts explain (CUPED).

    The interval inverts a score test, in which a campaign's variance grows with its mean, as for counts. Each has its
    own, but a small one with few buyers or none leans on the other's, and so does not get a narrow interval.

    >>> found = difference(Moments(1_000, 0.02, 0.02, 0, 0, 0), Moments(100, 0, 0, 0, 0, 0))
    >>> round(found.low, 3), found.estimate, round(found.high, 3)
    (-0.017, 0.02, 0.022)
    """
    customers = first.customers + second.customers
    share = first.customers / customers
    both = Moments(customers, *(share * a + (1 - share) * b for a, b in zip(first[1:], second[1:], strict=True)))
    if not both.mean:  # No event among n customers leaves room for about Z ** 2 of them.
        low, high = -(Z**2) / second.customers, Z**2 / first.customers
        unknown = dict.fromkeys(("change", "change_low", "change_high", "unadjusted_change", "customers_needed"))
        return Difference(estimate=0, low=low, high=high, base=0, variance_removed=0, **unknown)
    spreads = both.past_variance * both.variance
    explained = min(both.covariance**2 / spreads, 1) if spreads > 0 else 0.0
    helps = explained >= max(LEAST_HELP, Z**2 / customers)  # The second bound keeps chance out.
    ours, theirs = (
        _adjusted(each, both, both.covariance / both.past_variance if helps else 0) for each in (first, second)
    )
    estimate = ours.mean - theirs.mean
    spread = (share * ours.variance + (1 - share) * theirs.variance) * customers / max(customers - 2 - helps, 1)

    def growth(arm: _Arm) -> float:
        """By how much the variance of an arm's mean grows with that mean."""
        own = arm.weight if arm.mean else 0
        return (own * arm.variance / (arm.mean or 1) + (1 - own) * spread / both.mean) / arm.customers

    # Unlike slopes make the estimate depend on which customers the shop happens to have.
    by_slopes = (ours.slope - theirs.slope) ** 2 * both.past_variance / customers
    variance = growth(ours) * ours.mean + growth(theirs) * theirs.mean + by_slopes
    shift = Z**2 * (growth(ours) * (1 - share) - growth(theirs) * share) / 2
    margin = math.sqrt(Z**2 * variance + shift**2)
    low, high = estimate + shift - margin, estimate + shift + margin
    mean = share * ours.mean + (1 - share) * theirs.mean

    def change(amount: float) -> float | None:
        """Set a difference against the second campaign's figure, as that would be if the difference were true."""
        base = mean - share * amount
        return max(amount / base, -1) if base > 1e-9 * mean else None

    at_zero = spread * (1 / first.customers + 1 / second.customers)
    return Difference(
        estimate=estimate,
        low=low,
        high=high,
        base=second.mean,
        change=change(estimate),
        change_low=change(low),
        change_high=change(high),
        unadjusted_change=first.mean / second.mean - 1 if second.mean else None,
        variance_removed=explained if helps else 0,
        customers_needed=math.ceil(customers * at_zero * ((Z + POWER) / (WORTH_KNOWING * both.mean)) ** 2),
    )


def smallest_effect(now: Array, past: Array, control: float) -> float | None:
    """Find the relative change that a control group of this share would show four times in five.

    Args:
        now: A figure for each customer over the length of the experiment.
        past: The same figure from before it.
    """
    if not now.any():
        return None
    explained = np.corrcoef(now, past)[0, 1] ** 2 if now.std() and past.std() else 0
    variance = now.var() * (1 - explained) / (len(now) * control * (1 - control))
    return float((Z + POWER) * math.sqrt(variance) / now.mean())


def doubt_of_the_split(buckets: Mapping[str, range | None], customers: Mapping[str, int]) -> str | None:
    """Warn unless chance alone decided who is in which campaign. One that no hash has split has no `buckets`."""
    (first, ours), (second, theirs) = buckets.items()
    if not (ours and theirs):
        return (
            f"The customers of {first!r} and {second!r} were not split by --slice, with one salt and the same slices "
            "on all nights. Unless you split them by chance yourself, they may have differed before any list was sent."
        )
    share = len(ours) / (len(ours) + len(theirs))
    total = sum(customers.values())
    if binomtest(customers[first], total, share).pvalue >= ALARM:
        return None
    return (
        f"The sizes do not fit the split (p < {ALARM}): {first!r} has {customers[first]:,} of {total:,} customers, "
        f"where about {round(share * total):,} are expected. Give both campaigns the same interactions, audience and "
        "suppression list; until then, do not trust the differences."
    )


def doubt_of_the_nights(nights: Mapping[str, Sequence[datetime.date]]) -> str | None:
    ours, theirs = map(set, nights.values())
    lone = [f"{name!r} on {date}" for name, own in nights.items() for date in own if date not in ours & theirs]
    if not lone:
        return None
    return (
        f"The campaigns have unequal nights, so their windows differ. Sent alone: {first_few(lone, 5)}. Choose nights "
        "that both have, with --first-date and --last-date."
    )
