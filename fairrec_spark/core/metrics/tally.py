"""Every metric, defined once. Tallies of any split of the customers add up to the tally of them all."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.limits import lists_over_limit, products_over_cap
from fairrec_spark.core.allocation.lists import attention_of, exposure_of
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.model import Limits, ScoreModel, take
from fairrec_spark.core.scores.scoring import scores_of
from fairrec_spark.errors import InputError

UTILITY_BINS = 20
STRIDE = 16_384
OF_RULES = ("position_weighted_utility", "lists_over_limit", "products_over_cap")


@dataclass(frozen=True)
class Metrics:
    """What `evaluate` measures of one set of lists. None means not measured. The guarantees have the formulas.

    A list's utility is its worth over that of the customer's best k. A product's exposure is the number of its lists.

    Attributes:
        satisfied_producers: The share of the floors that are met.
        exposure_entropy: 1 when all products have the same exposure, and 0 when one has it all.
        exposure_loss: The mean share of its top-k exposure that a product loses.
        mean_envy: By how much utility a customer prefers another's list, over all ordered pairs.
        mean_utility, utility_std, min_utility: Over the customers whose best k are worth something.
        gini: The Gini coefficient of exposure.
        coverage: The share of the products that are on any list.
        products_below_floor: How many floors are not met.
        ef1_violations: Ordered pairs in which a customer prefers the other's list even without its best product.
        customers_without_utility: Customers whose best k are worth 0.
        short_lists: Lists with fewer than k products.
        position_weighted_utility, lists_over_limit, products_over_cap: Measured only under those rules.

    >>> from fairrec_spark import evaluate
    >>> metrics = evaluate([[4, 2], [4, 3]], [[0], [0]], alpha=1)
    >>> metrics.mean_utility, metrics.coverage, metrics.products_below_floor, metrics.lists_over_limit
    (1.0, 0.5, 1, None)
    """

    satisfied_producers: float
    exposure_entropy: float
    exposure_loss: float
    mean_envy: float | None
    mean_utility: float | None
    utility_std: float | None
    min_utility: float | None
    gini: float
    coverage: float
    products_below_floor: int
    ef1_violations: int | None
    customers_without_utility: int
    short_lists: int
    position_weighted_utility: float | None = None
    lists_over_limit: int | None = None
    products_over_cap: int | None = None

    def __post_init__(self) -> None:
        if all(getattr(self, name) is None for name in OF_RULES):  # They still read as None, the class's default.
            for name in OF_RULES:
                del vars(self)[name]

    def as_dict(self) -> dict[str, Any]:
        """Return the metrics by name, as `vars` does. Those of the rules are left out if there was no rule."""
        return dict(vars(self))


@dataclass(frozen=True)
class Tally:
    """Sums over some customers, counted from their finished lists."""

    exposure: Array
    top_exposure: Array
    attention: Array  # the exposure, weighted by position where there are weights
    top_attention: Array
    cost: Array  # by product: the utility that customers lose where it stands in place of one of their top k
    histogram: Array
    customers: int
    valued: int  # customers whose best k are worth something
    utility: float  # their mean
    squares: float  # their squared deviations from it
    least: float
    short: int  # lists with fewer than k products
    top_short: int
    repeating: int  # lists that hold a product twice
    ineligible: int  # lists that hold a product the customer may not see
    unfilled: int  # lists that are shorter than they could be
    over_limit: int  # lists with too many products of one group
    top_over_limit: int
    weighted: float  # the sum of the position-weighted utilities

    def __add__(self, other: Tally) -> Tally:
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        gap = other.utility - self.utility
        share = other.valued / max(sums["valued"], 1)
        sums["utility"] = self.utility + gap * share
        sums["squares"] += gap**2 * self.valued * share
        sums["least"] = min(self.least, other.least)
        return Tally(**sums)


class Rules(NamedTuple):
    """What a tally needs to know besides the lists."""

    n: int
    limits: Limits
    weights: Array | None


def utility_of_top(source: ScoreModel, top: Array, weights: Array | None, customers: Array | None = None) -> Array:
    """Value each top k in two columns: plain, and with its best products in the heaviest positions."""
    utility = np.maximum(scores_of(source, top, customers), 0)
    plain = utility.sum(axis=1)
    return np.column_stack([plain, plain if weights is None else (utility * np.sort(weights)[::-1]).sum(axis=1)])


def tally(source: ScoreModel, products: Array, top: Array, weights: Array | None = None) -> Tally:
    """Tally one block of customers."""
    rules = Rules(source.n, source.limits, weights)
    return tally_scored(rules, products, top, scores_of(source, products), utility_of_top(source, top, weights))


def tally_scored(rules: Rules, products: Array, top: Array, scores: Array, top_utility: Array) -> Tally:
    """Tally a block from the lists' scores, which are -inf where ineligible, and from `utility_of_top`."""
    (n, limits, weights) = rules
    (best, weighted_best) = top_utility.T
    if not np.isfinite(best).all():
        raise InputError("Some scores overflow once transformed or added up. Rescale them, or use transform sigmoid.")
    utility = np.maximum(scores, 0).sum(axis=1)[best > 0] / best[best > 0]
    mean = float(utility.mean()) if len(utility) else 0.0
    listed = products < n
    ordered = np.sort(products, axis=1)
    length = listed.sum(axis=1)
    exposure = exposure_of(products, n)
    top_exposure = exposure_of(top, n)
    weighted = 0.0
    if weights is not None:
        weighted = ((np.maximum(scores, 0) * weights).sum(axis=1)[best > 0] / weighted_best[best > 0]).sum()
    return Tally(
        exposure=exposure,
        top_exposure=top_exposure,
        attention=exposure if weights is None else attention_of(products, n, weights),
        top_attention=top_exposure if weights is None else attention_of(top, n, np.sort(weights)[::-1]),
        over_limit=lists_over_limit(limits, products),
        top_over_limit=lists_over_limit(limits, top),
        weighted=float(weighted),
        cost=_cost(products, top, scores, best, n),
        histogram=np.histogram(np.minimum(utility, 1), UTILITY_BINS, (0, 1))[0],
        customers=len(products),
        valued=len(utility),
        utility=mean,
        squares=float(((utility - mean) ** 2).sum()),
        least=float(utility.min(initial=np.inf)),
        short=int((length < products.shape[1]).sum()),
        top_short=int((top >= n).any(axis=1).sum()),
        repeating=int(((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] < n)).any(axis=1).sum()),
        ineligible=int((listed & np.isneginf(scores)).any(axis=1).sum()),
        unfilled=int((length < (top < n).sum(axis=1)).sum()),
    )


def _cost(products: Array, top: Array, scores: Array, best: Array, n: int) -> Array:
    """Charge each product that is not in its customer's top k with what it is worth less than those that left."""
    utility = np.maximum(scores, 0)
    is_extra = (products < n) & (best > 0)[:, None]
    for column in top.T:
        is_extra &= products != column[:, None]
    rows = np.nonzero(is_extra)[0]
    displaced = (best - np.where(is_extra, 0, utility).sum(axis=1))[rows] / is_extra.sum(axis=1)[rows]
    return np.bincount(products[is_extra], (displaced - utility[is_extra]) / best[rows], n)


def tally_here(source: ScoreModel, products: Array, top: Array, weights: Array | None = None) -> Tally:
    """Tally all customers, on this machine's cores."""
    blocks = [np.arange(first, min(first + STRIDE, source.m)) for first in range(0, source.m, STRIDE)]
    first, *rest = in_threads(lambda rows: tally(take(source, rows), products[rows], top[rows], weights), blocks)
    return sum(rest, first)


def entropy(exposure: Array) -> float:
    """Compute -sum(share * log_n(share)): 1 when exposure is even.

    >>> entropy(np.array([3, 3, 0, 0]))
    0.5
    """
    share = exposure[exposure > 0] / max(exposure.sum(), 1)
    return float(-(share * np.log(share)).sum() / math.log(len(exposure))) + 0.0 if len(exposure) > 1 else 1.0


def gini(exposure: Array) -> float:
    """Divide the mean absolute difference between products by twice the mean: 0 when exposure is even.

    >>> gini(np.array([0, 0, 0, 8]))
    0.75
    """
    n = len(exposure)
    return float((2.0 * np.arange(1, n + 1) - n - 1) @ np.sort(exposure) / (n * max(exposure.sum(), 1)))


def summarise(
    total: Tally, floors: Floors, limits: Limits, mean_envy: float | None = None, ef1_violations: int | None = None
) -> Metrics:
    exposure = total.exposure
    top = total.top_exposure
    valued = total.valued > 0
    below = floors.below(total.attention)
    return Metrics(
        satisfied_producers=float(np.mean(~below[floors.promised])) if floors.promised.any() else 1.0,
        exposure_entropy=entropy(exposure),
        exposure_loss=float(np.mean(np.maximum(top - exposure, 0) / np.maximum(top, 1))),
        mean_envy=mean_envy,
        mean_utility=total.utility if valued else None,
        utility_std=math.sqrt(total.squares / total.valued) if valued else None,
        min_utility=total.least if valued else None,
        gini=gini(exposure),
        coverage=float(np.mean(exposure > 0)),
        products_below_floor=int(below.sum()),
        ef1_violations=ef1_violations,
        customers_without_utility=total.customers - total.valued,
        short_lists=total.short,
        position_weighted_utility=total.weighted / total.valued if valued and floors.weights is not None else None,
        lists_over_limit=total.over_limit if len(limits.most) else None,
        products_over_cap=products_over_cap(limits, exposure) if len(limits.cap) else None,
    )


def summarise_top_k(total: Tally, floors: Floors, limits: Limits) -> Metrics:
    """Summarise the plain top k. By definition it has full utility, so nobody can envy anybody."""
    top = replace(total, exposure=total.top_exposure, utility=1.0, squares=0.0, least=1.0, short=total.top_short)
    top = replace(top, attention=total.top_attention, over_limit=total.top_over_limit, weighted=total.valued)
    return summarise(top, floors, limits, mean_envy=0.0 if total.valued else None, ef1_violations=0)
