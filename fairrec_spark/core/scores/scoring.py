"""The canonical score of one pair, its worth, and whether it may be shown."""

from __future__ import annotations

import math

import numpy as np

from fairrec_spark.core.native.compiled import Array, inline, kernel, routine
from fairrec_spark.core.native.intrinsics import dot
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.model import (
    FACTORS,
    IDENTITY,
    LIFT,
    LIFTED,
    MATRIX,
    PAIRS,
    SIGMOID,
    WIDE_FACTORS,
    Limits,
    ScoreModel,
    owned,
)

EARTH_RADIUS_KM = 6371.0
SCORES_PER_THREAD = 330_000

CUSTOMERS, PRODUCTS = 300, 1_000  # in the sample
NEARLY_ALL = 0.9
TOLERANCE = 1e-6  # as a share of the score; float32 factors are no more exact


@inline
def find(start: Array, products: Array, customer: int, product: int) -> int:
    """Find the place of a product in a customer's sorted run of `products`, or -1."""
    low = start[customer]
    high = start[customer + 1]
    while low < high:
        middle = (low + high) >> 1
        if products[middle] < product:
            low = middle + 1
        else:
            high = middle
    return low if low < start[customer + 1] and products[low] == product else -1


@routine
def _rating_per_km(customers: Array, customer: int, products: Array, product: int, min_distance: float) -> float:
    squared_chord = 0.0
    for axis in range(3):
        gap = customers[customer, axis] - products[product, axis]
        squared_chord += gap * gap
    distance = 2 * EARTH_RADIUS_KM * math.asin(min(math.sqrt(squared_chord) / 2, 1.0))
    return products[product, 3] / max(distance, min_distance)


@inline
def score(source: ScoreModel, customer: int, product: int) -> float:
    """Compute the one score by which everything is ordered."""
    if len(source.pair_product) and source.kind != PAIRS:
        own = find(source.pair_start, source.pair_product, customer, product)
        if own >= 0:
            return abs(source.pair_score[own])
    if source.kind == FACTORS:
        return dot(source.customers32[np.uint64(customer)], source.products32[np.uint64(product)])
    if source.kind == WIDE_FACTORS:
        return dot(source.customers64[customer], source.products64[product])
    if source.kind == MATRIX:
        return source.customers64[customer, product]
    if source.kind == PAIRS:
        place = find(source.pair_start, source.pair_product, customer, product)
        return source.pair_score[place] if place >= 0 else source.constant
    return _rating_per_km(source.customers64, customer, source.products64, product, source.constant)


@inline
def in_reach(source: ScoreModel, customer: int, product: int) -> bool:
    """Tell whether the customer's segment may see the product."""
    if not len(source.visible):
        return True
    return source.visible[source.segment[customer, 0], product >> 3] >> (product & 7) & 1 == 1


@inline
def eligible(source: ScoreModel, customer: int, product: int) -> bool:
    """Tell whether this customer may see this product, for every reason that there is."""
    if not in_reach(source, customer, product):
        return False
    if find(source.excluded_start, source.excluded_product, customer, product) >= 0:
        return False
    return source.open_to_all[product] or find(source.pair_start, source.pair_product, customer, product) >= 0


@inline
def holds(products: Array, product: int) -> bool:
    found = False
    for slot in range(len(products)):
        found |= products[slot] == product
    return found


@inline
def has_room(limits: Limits, kind: int, row: Array, product: int, leaving: int) -> bool:
    group = limits.group[kind]
    same = 0
    for slot in range(len(row)):
        same += (group[np.uint32(row[slot])] == group[product]) & (slot != leaving)
    return same < limits.most[kind]


@inline
def fits(limits: Limits, row: Array, product: int, leaving: int) -> bool:
    """Tell whether a list keeps its limits if the product joins it, in place of the slot `leaving` or, for -1, none."""
    found = True
    for kind in range(len(limits.most)):
        found = found and has_room(limits, kind, row, product, leaving)
    return found


@inline
def charge_of(limits: Limits, charges: Array | None, product: int) -> float:
    """Add up the charges of a product's groups. `charges` has a row for each grouping, or is None for no charges."""
    total = 0.0
    if charges is not None:
        for kind in range(len(charges)):
            total += charges[kind, np.uint32(limits.group[kind, np.uint32(product)])]
    return total


@inline
def may_take(source: ScoreModel, customer: int, held: Array, product: int) -> bool:
    return not holds(held, product) and fits(source.limits, held, product, -1) and eligible(source, customer, product)


@inline
def precedes(score_a: float, product_a: int, score_b: float, product_b: int) -> bool:
    """Tell whether a is preferred to b: by the higher score, then the lower index."""
    return score_a > score_b or (score_a == score_b and product_a < product_b)


@inline
def larger(a: float, b: float) -> float:
    """Take `max` in one instruction, for numbers that are never NaN."""
    return a if a > b else b


@inline
def _rescale(transform: int, raw: float) -> float:
    if transform == IDENTITY:
        return raw
    if raw > LIFTED:  # A pinned product's score is a transformed one already.
        return raw / LIFT
    return 1.0 / (1.0 + math.exp(-raw)) if transform == SIGMOID else math.exp(raw)


@inline
def utility_if_eligible(source: ScoreModel, customer: int, product: int) -> float:
    return larger(_rescale(source.transform, score(source, customer, product)), 0.0)


@inline
def utility(source: ScoreModel, customer: int, product: int) -> float:
    """Compute what a product adds to a customer's utility. Padding and ineligible products add nothing."""
    if product >= source.n:
        return 0.0
    value = utility_if_eligible(source, customer, product)
    return value if value > 0 and eligible(source, customer, product) else 0.0


@kernel
def _score_grid(source: ScoreModel, customers: Array, products: Array, out: Array) -> None:
    for row in range(len(customers)):
        for slot in range(products.shape[1]):
            product = products[row, slot]
            if product < source.n and eligible(source, customers[row], product):
                out[row, slot] = _rescale(source.transform, score(source, customers[row], product))
            else:
                out[row, slot] = -np.inf


def scores_of(source: ScoreModel, products: Array, customers: Array | None = None) -> Array:
    """Score a row of products for each customer, with the transform; -inf for padding and ineligible products."""
    customers = np.arange(source.m) if customers is None else customers
    customers, products, out = owned(customers, np.int64), owned(products, np.int32), np.empty(products.shape)
    step = max(1, SCORES_PER_THREAD // max(products.shape[1], 1))
    parts = (slice(first, first + step) for first in range(0, max(len(out), 1), step))
    in_threads(lambda rows: _score_grid(source, customers[rows], products[rows], out[rows]), parts)
    return out


def list_utility(source: ScoreModel, lists: Array, customers: Array | None = None) -> Array:
    """Add up what each customer's list is worth to them."""
    customers = np.arange(source.m) if customers is None else customers
    total = np.empty(len(lists))
    step = 1 << 16
    for first in range(0, len(lists), step):
        rows = slice(first, first + step)
        total[rows] = np.maximum(scores_of(source, lists[rows], customers[rows]), 0).sum(axis=1)
        release(source.customers32)
    return total


def negative_share(source: ScoreModel) -> float:
    """Measure the share of negative scores in a fixed sample of the scored pairs."""
    if source.kind == PAIRS:
        sample = source.pair_score[:: max(1, len(source.pair_score) // 100_000)]
    else:
        random = np.random.default_rng(0)
        sample = scores_of(source, random.integers(source.n, size=(2_000, 50)), random.integers(source.m, size=2_000))
        sample = sample[np.isfinite(sample)]
    return float(np.mean(sample < 0)) if len(sample) else 0.0


def tied_share(source: ScoreModel) -> float:
    """Estimate the share of customers for whom nine in ten of the products have one and the same score.

    Of scored pairs only those that were given count, since all the others are 0 by design.

    >>> from fairrec_spark.core.scores.model import from_matrix
    >>> tied_share(from_matrix(np.array([[1.0, 1, 1], [1, 2, 3]])))
    0.5
    """
    random = np.random.default_rng(0)
    customers = random.choice(source.m, min(source.m, CUSTOMERS), replace=False)
    if source.kind == PAIRS:
        first = source.pair_start[customers, None]
        stop = source.pair_start[customers + 1, None]
        places = first + np.arange(min(PRODUCTS, (stop - first).max()))
        scores = np.where(places < stop, source.pair_score.take(places, mode="clip"), np.nan)
    else:
        products = random.choice(source.n, min(source.n, PRODUCTS), replace=False)
        scores = scores_of(source, np.tile(products, (len(customers), 1)), customers)
    counts = np.isfinite(scores).sum(axis=1)
    scores = np.where(np.isfinite(scores), scores, np.nan)[counts > 1]
    if not len(scores):
        return 0.0
    is_usual = np.isclose(scores, np.nanmedian(scores, axis=1, keepdims=True), rtol=TOLERANCE, atol=0)
    return float(np.mean(is_usual.sum(axis=1) >= NEARLY_ALL * counts[counts > 1]))
