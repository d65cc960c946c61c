"""The difference between two campaigns in a figure per customer, with its interval. The unit is the customer."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from itertools import takewhile
from statistics import NormalDist
from typing import NamedTuple

from scipy.stats import binomtest

from fairrec_spark.record import Record
from fairrec_spark.settings.allocation import buckets_of
from fairrec_spark.stats.measured import Difference

Z = NormalDist().inv_cdf(0.975)
POWER = NormalDist().inv_cdf(0.8)  # A true difference is then shown four times in five.
WORTH_KNOWING = 0.05  # the relative difference for which the customers needed are counted
LEAST_HELP = 0.01  # the share of the variance that the past must explain
CAPPED = 0.01  # the share of the buyers whose revenue is capped

ALARM = 0.001  # the chance below which sizes do not fit their slices

Campaigns = Mapping[str, Sequence[Record]]  # the published runs of each campaign, oldest first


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


def difference(first: Moments, second: Moments) -> Difference:
    """Take the second campaign's mean from the first's, less what their customers' pasts explain (CUPED).

    The interval inverts a score test, in which a campaign's variance is in proportion to its mean, as for counts. So
    both campaigns tell of the spread, and a small one with few buyers or none does not get a narrow interval.

    >>> found = difference(Moments(1_000, 0.02, 0.02, 0, 0, 0), Moments(100, 0, 0, 0, 0, 0))
    >>> round(found.low, 3), found.estimate, round(found.high, 3)
    (-0.017, 0.02, 0.022)
    """
    customers = first.customers + second.customers

    def pooled(name: str) -> float:
        return float(sum(each.customers * getattr(each, name) for each in (first, second)) / customers)

    variance = pooled("variance")
    covariance = pooled("covariance")
    past = pooled("past_variance")
    explained = covariance**2 / past / variance if past > 0 and variance > 0 else 0.0
    helps = explained >= max(LEAST_HELP, Z**2 / customers)  # The second bound keeps chance out.
    slope, explained = (covariance / past, min(explained, 1)) if helps else (0.0, 0.0)
    estimate = first.mean - second.mean - slope * (first.past_mean - second.past_mean)

    mean = pooled("mean")
    if not mean:  # No event among n customers leaves room for about Z ** 2 of them.
        low = -(Z**2) / second.customers
        high = Z**2 / first.customers
        needed = None
    else:
        spread = variance * (1 - explained) * customers / max(customers - 2 - helps, 1)
        at_zero = spread * (1 / first.customers + 1 / second.customers)  # the estimate's variance, if none is true
        growth = spread / mean * (1 / first.customers - 1 / second.customers)  # and its growth with the true one
        shift = Z**2 * growth / 2
        margin = math.sqrt(max(Z**2 * (at_zero + growth * estimate), 0) + shift**2)
        low = estimate + shift - margin
        high = estimate + shift + margin
        needed = math.ceil(customers * at_zero * ((Z + POWER) / (WORTH_KNOWING * mean)) ** 2)
    return Difference(
        estimate=estimate, low=low, high=high, base=second.mean, variance_removed=explained, customers_needed=needed
    )


def slice_of(runs: Sequence[Record]) -> str | None:
    """Return the slice that all the runs have, if there is one."""
    slices = {run.options.slice for run in runs}
    return slices.pop() if len(slices) == 1 else None


def doubt_of_the_split(nights: Campaigns, customers: Mapping[str, int]) -> str | None:
    """Warn unless chance alone decided who is in which campaign."""
    (first, ours), (second, theirs) = ((name, slice_of(runs)) for name, runs in nights.items())
    salts = {run.options.slice_salt for runs in nights.values() for run in runs}
    if not (ours and theirs) or len(salts) > 1:
        return (
            f"The customers of {first!r} and {second!r} were not split by --slice, with one salt and the same slices "
            "on all nights. Unless you split them by chance yourself, they may have differed before any list was sent."
        )
    share = len(buckets_of(ours)) / (len(buckets_of(ours)) + len(buckets_of(theirs)))
    total = sum(customers.values())
    if binomtest(customers[first], total, share).pvalue >= ALARM:
        return None
    return (
        f"The sizes do not fit the slices {ours} and {theirs} (p < {ALARM}): {first!r} has {customers[first]:,} of "
        f"{total:,} customers, where about {round(share * total):,} are expected. Give both campaigns the same "
        "interactions, audience and suppression list; until then, do not trust the differences."
    )


def doubt_of_the_nights(nights: Campaigns) -> str | None:
    dates = {name: {run.run_date for run in runs} for name, runs in nights.items()}
    ours, theirs = dates.values()
    lone = [f"{name!r} on {date}" for name, own in dates.items() for date in sorted(own - (ours & theirs))]
    if not lone:
        return None
    return (
        f"The campaigns have unequal nights, so their windows differ. Published alone: {', '.join(lone[:5])}"
        f"{', ...' if len(lone) > 5 else ''}. Choose nights that both have, with --first-date and --last-date."
    )


def first_treated(earlier: Sequence[Record], first: Record) -> datetime.date:
    """Find the night from which a campaign's lists may have set its customers apart from the other campaign's.

    `earlier` are its runs before the `first` that is measured. Those of another split treated both arms alike.
    """

    def split_of(run: Record) -> str | None:
        return run.options.slice_salt if run.options.slice else None

    return min(run.run_date for run in (*earlier, first) if split_of(run) == split_of(first))


def same_slice_before(earlier: Sequence[Record], first: Record) -> list[Record]:
    """List the runs just before the `first` that had its slice. Their customers stay in its arm."""

    def has_its_slice(run: Record) -> bool:
        return (run.options.slice, run.options.slice_salt) == (first.options.slice, first.options.slice_salt)

    return list(takewhile(has_its_slice, earlier[::-1])) if first.options.slice else []
