"""The array interface: no Spark and no JVM."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors, make_floors, zero_floor_warning
from fairrec_spark.core.allocation.limits import check_floors_fit, check_lists_fit
from fairrec_spark.core.allocation.lists import Lists, top_of
from fairrec_spark.core.allocation.methods import METHODS, Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan, plain_plan
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.core.allocation.rules import RuleColumns, assemble_rules
from fairrec_spark.core.allocation.split import even_split
from fairrec_spark.core.audit.envy import measure_envy
from fairrec_spark.core.audit.findings import AUDITS, Audit, conclude
from fairrec_spark.core.audit.spot_check import check_top_lists
from fairrec_spark.core.candidates.listing import list_and_settle
from fairrec_spark.core.certify import Checks, certify, shows_envy
from fairrec_spark.core.metrics.tally import Metrics, summarise, tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.scores.model import ScoreModel, check_factors, excluding, from_factors, from_matrix, owned
from fairrec_spark.core.scores.pinned import Pairs, preferring
from fairrec_spark.core.scores.segments import as_bits, has_exclusions_as_regions, in_segments
from fairrec_spark.errors import FairRecWarning, InputError
from fairrec_spark.limits import MAX_K


class Factors(NamedTuple):
    """Scores as dot products, for `allocate` and `evaluate`. The m x n matrix is never built.

    Attributes:
        customers: An m x rank array.
        products: An n x rank array. If both are float32 they stay so; anything else is read as float64.

    Examples:
        >>> allocate(Factors([[1, 0], [0, 1]], [[3, 1], [1, 2]]), k=1, alpha=1).products.tolist()
        [[0], [1]]
    """

    customers: Any
    products: Any


@dataclass(frozen=True)
class Allocation:
    """The result of `allocate`.

    Attributes:
        products: m x k product indices, best first, or by position under position weights. Padding is n.
        floor: The common floor that alpha gives.
        audit: What the lists were found to deliver. None for a baseline, and with `repair=False`.

    Examples:
        >>> result = allocate([[3, 1], [3, 2]], k=1, alpha=1)
        >>> result.products.tolist(), result.floor, result.audit.passed
        ([[0], [1]], 1, True)
    """

    products: Array
    floor: int
    audit: Audit | None


def allocate(
    scores: Any,
    k: int = 10,
    alpha: float = 0.5,
    method: str = "fairrec",
    exclude: Any = None,
    repair: bool = True,
    seed: int = 0,
    *,
    audit: str = "auto",
    position_weights: Any = None,
    min_exposure: Any = None,
    max_exposure: Any = None,
    producers: Any = None,
    categories: Any = None,
    floor_by: str = "product",
    max_per_producer: int | None = None,
    max_per_category: int | None = None,
    segments: Any = None,
    eligible: Any = None,
    preferred: Any = None,
) -> Allocation:
    """Give each customer k products, and each product at least floor(alpha * m * k / n) customers.

    Customers take turns in row order. docs/reference/rules.md explains the rules.

    Args:
        scores: An m x n array, or `Factors`. Higher is better.
        k: The length of a list.
        alpha: From 0 to 1: the share of an even exposure that each product is guaranteed.
        method: "fairrec", or one of the baselines "top-k", "random-k", "mixed-k" and "poorest-k".
        exclude: The pairs never to show, as two index arrays: (customers, products).
        repair: Whether to audit FairRec's lists and mend short floors and envy.
        seed: For the random baselines, the audit's sample and the repair.
        audit: "auto" and "full" check envy for every pair, "sample" for 3,000 customers, and "floors" not at all.
        position_weights: "log", "geometric:0.85" or k numbers. The floors then count attention, and not slots.
        min_exposure: A floor of each product's own: one number, or n. None and NaN mean no rule.
        max_exposure: The most lists that may hold a product, in the same form.
        producers: A label for each product, or None where it has none.
        categories: Likewise.
        floor_by: "product", or "producer" for one floor that a producer's products share.
        max_per_producer: The most products of one producer on a list.
        max_per_category: The most products of one category on a list.
        segments: For each customer, their row of `eligible`.
        eligible: Booleans, segments x n: who may see what. Each product's floor then follows how many may see it.
        preferred: Pairs that rank ahead of all others, by their own scores: (customers, products, scores).

    Returns:
        The lists, their floor and their audit. A repair that falls short also warns, with a `FairRecWarning`.

    Raises:
        InputError: An argument is not valid, or the rules cannot all be met.

    Examples:
        >>> allocate([[3, 2, 1], [3, 2, 1], [3, 1, 2]], k=1, alpha=1).products.tolist()
        [[0], [1], [2]]
    """
    _check_choice("method", method, METHODS)
    _check_choice("audit", audit, AUDITS)
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; use a whole number from 0.")
    source = _preferring(_in_segments(_source(scores, exclude), segments, eligible), preferred)
    labels = {"producer": producers, "category": categories}
    most = {"producer": max_per_producer, "category": max_per_category}
    rules = _apply_rules(source, k, alpha, _Asked(position_weights, min_exposure, max_exposure, floor_by, labels, most))
    (source, floors, floor, labels) = rules
    k = int(k)
    seed = int(seed)
    is_fairrec = method == "fairrec"
    check_lists_fit(source, k, list(labels))
    if is_fairrec:
        check_floors_fit(source, floors, labels)
    has_floors = len(source.visible) and floors.copies.any()  # by reach, though the common one might be 0
    advice = zero_floor_warning(alpha, source.m, k, source.n, len(floors.copies))
    if advice and is_fairrec and not has_floors:
        warnings.warn(advice, FairRecWarning, stacklevel=2)
    plan = make_plan(source, floors, k) if is_fairrec else plain_plan(source, k)
    source, candidates = list_and_settle(source, plan)
    assigned = assign(
        source, plan, candidates, floors, Recipe(k, method, seed, shows_envy=shows_envy if repair else None)
    )
    del candidates
    lists = assigned.lists
    if not (is_fairrec and repair):
        check_top_lists(source, lists.top)  # Repaired lists get this check from `certify`.
        return Allocation(lists.products, floor, None)
    envy = certify(source, assigned, floors, Checks(audit, seed=seed)).envy
    total = tally_here(source, lists.products, lists.top, floors.weights)
    findings = conclude(source, lists, floors, total, envy)
    if source.limits.exist and total.unfilled:
        warnings.warn(f"The limits and caps leave {total.unfilled:,} lists short.", FairRecWarning, stacklevel=2)
    if not findings.passed or findings.shortfalls:
        by_reach = " For regions, `segments` and `eligible` (--eligible-where) set each floor by its reach."
        warnings.warn(
            f"After repair, {len(findings.shortfalls):,} products are below the floor and "
            f"{findings.ef1_violations or 0:,} checked pairs break EF1. The result's `audit` says which and why."
            + (by_reach if has_exclusions_as_regions(source) else ""),
            FairRecWarning,
            stacklevel=2,
        )
    return Allocation(lists.products, floor, findings)


def evaluate(
    scores: Any,
    products: Any,
    alpha: float = 0.5,
    exclude: Any = None,
    *,
    envy: bool = True,
    position_weights: Any = None,
    min_exposure: Any = None,
    max_exposure: Any = None,
    producers: Any = None,
    categories: Any = None,
    floor_by: str = "product",
    max_per_producer: int | None = None,
    max_per_category: int | None = None,
    segments: Any = None,
    eligible: Any = None,
    preferred: Any = None,
) -> Metrics:
    """Measure any lists against the scores, the floor and the rules.

    Args:
        scores: An m x n array, or `Factors`.
        products: m x k product indices. Pad a short list with n.
        alpha: Sets the floor that the lists are held to.
        exclude: The pairs that are worth nothing, as two index arrays: (customers, products).
        envy: Whether to measure envy, which compares every pair of customers.

    The other keywords are the rules of `allocate`. Breaches are counted, and not refused.

    Raises:
        InputError: An argument is not valid, or a list holds a product twice.

    Examples:
        >>> evaluate([[4, 2], [4, 3]], [[0], [1]], alpha=1).mean_utility
        0.875
    """
    source = _preferring(_in_segments(_source(scores, exclude), segments, eligible), preferred)
    chosen = _indices("products", products, source.n + 1)
    if chosen.ndim != 2 or len(chosen) != source.m:
        raise InputError(f"products has shape {chosen.shape}; give one row for each of the {source.m:,} customers.")
    k = chosen.shape[1]
    labels = {"producer": producers, "category": categories}
    most = {"producer": max_per_producer, "category": max_per_category}
    rules = _apply_rules(source, k, alpha, _Asked(position_weights, min_exposure, max_exposure, floor_by, labels, most))
    floors = rules.floors
    source, candidates = list_and_settle(rules.source, plain_plan(source, k))
    top = top_of(candidates, k)
    check_top_lists(source, top)
    lists = Lists(owned(chosen, np.int32), np.zeros(chosen.shape, np.int8), top)
    total = tally_here(source, lists.products, top, floors.weights)
    if total.repeating:
        raise InputError(f"{total.repeating:,} lists hold a product twice. Pad short lists with n = {source.n}.")
    if not envy:
        return summarise(total, floors, source.limits)
    found = measure_envy(source, lists, np.arange(source.m), THREADS)
    return summarise(total, floors, source.limits, found.mean, int(found.violations.number.sum()))


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(choices)}.")


class _Asked(NamedTuple):
    """The rules as the caller gave them."""

    position_weights: Any
    min_exposure: Any
    max_exposure: Any
    floor_by: str
    labels: dict[str, Any]  # by grouping
    most: dict[str, int | None]  # likewise


class _Ruled(NamedTuple):
    source: ScoreModel  # with its limits
    floors: Floors
    floor: int
    labels: dict[str, Array]  # of the groupings that have a limit


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _apply_rules(source: ScoreModel, k: int, alpha: float, asked: _Asked) -> _Ruled:
    n = source.n
    if not _is_whole(k) or not 1 <= k <= min(n, MAX_K):
        raise InputError(f"k is {k!r}; use a whole number from 1 to the {n:,} products (at most {MAX_K:,}).")
    if not isinstance(alpha, numbers.Real) or isinstance(alpha, bool) or not 0 <= float(alpha) <= 1:
        raise InputError(f"alpha is {alpha!r}; use a number from 0 to 1.")
    _check_choice("floor_by", asked.floor_by, ("product", "producer"))
    for kind, most in asked.most.items():
        if most is not None and (not _is_whole(most) or most < 1):
            raise InputError(f"max_per_{kind} is {most!r}; use a whole number from 1.")
    minimums = _counts("min_exposure", asked.min_exposure, n)
    caps = _counts("max_exposure", asked.max_exposure, n)
    columns = RuleColumns(range(n), minimums, caps, lambda kind: _codes(kind, asked.labels[kind], n))
    rules = assemble_rules(columns, asked.most, asked.floor_by == "producer")
    slots = source.m * int(k)
    split = even_split(source, rules.quota_group, int(k))
    weights = weights_for(asked.position_weights, int(k))
    floors = make_floors(split.floors(alpha), slots, rules.quota_group, rules.minimums, rules.limits.cap, weights)
    labels = {kind: np.asarray(asked.labels[kind], object) for kind in rules.limited}
    return _Ruled(source._replace(limits=rules.limits), floors, split.lowest(alpha), labels)


def _counts(name: str, values: Any, n: int) -> Array | None:
    """Read one number for all products, or one each. None and NaN mean no rule."""
    if values is None:
        return None
    try:
        counts = np.broadcast_to(np.asarray(values, float), n)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of the {n:,} products.") from None
    wrong = np.flatnonzero((counts < 0) | (counts > np.floor(counts)))
    if len(wrong):
        raise InputError(f"{name}[{wrong[0]}] is {counts[wrong[0]]:g}; use whole numbers from 0.")
    return counts


def _codes(kind: str, labels: Any, n: int) -> Array:
    """Number labels of any type from 0, with -1 for None or NaN."""
    import pandas as pd

    if labels is None or np.shape(labels) != (n,):
        name = {"producer": "producers", "category": "categories"}[kind]
        raise InputError(f"A rule by {kind} needs {name}, with one label for each of the {n:,} products.")
    return pd.factorize(np.asarray(labels, object))[0]


def _table(name: str, values: Any) -> Array:
    try:
        table = np.asarray(values)
        table = table if table.dtype == np.float32 else table.astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if table.ndim != 2 or not table.size:
        raise InputError(f"{name} has shape {table.shape}; give a two-dimensional array that is not empty.")
    if not (np.isfinite(table.min()) and np.isfinite(table.max())):
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(f"{name}[{row}, {column}] is {table[row, column]}. Use finite numbers; `exclude` bars a pair.")
    return table


def _indices(name: str, values: Any, limit: int) -> Array:
    try:
        indices = np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Pad short lists with n.") from None
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"{name} holds {indices.dtype} values; use integer indices.")
    if indices.size and not 0 <= indices.min() <= indices.max() < limit:
        raise InputError(f"{name} holds indices from {indices.min()} to {indices.max()}; use 0 to {limit - 1}.")
    return indices.astype(np.int64, copy=False)


def _source(scores: Any, exclude: Any) -> ScoreModel:
    if isinstance(scores, Factors):
        customers = _table("Factors.customers", scores.customers)
        products = _table("Factors.products", scores.products)
        check_factors("Factors.products", products, products.shape[1])
        check_factors("Factors.customers", customers, products.shape[1])
        source = from_factors(customers, products)
    else:
        source = from_matrix(_table("scores", scores))
    if exclude is None:
        return source
    if not hasattr(exclude, "__len__") or len(exclude) != 2:
        raise InputError("exclude must be a pair of index arrays: (customers, products).")
    rows = _indices("exclude[0]", exclude[0], source.m)
    columns = _indices("exclude[1]", exclude[1], source.n)
    if rows.ndim != 1 or rows.shape != columns.shape:
        raise InputError(f"exclude has shapes {rows.shape} and {columns.shape}; give two flat arrays of one length.")
    return excluding(source, rows, columns)


def _preferring(source: ScoreModel, preferred: Any) -> ScoreModel:
    if preferred is None:
        return source
    if not hasattr(preferred, "__len__") or len(preferred) not in (2, 3):
        raise InputError("preferred must be three arrays: (customers, products, scores).")
    rows = _indices("preferred[0]", preferred[0], source.m)
    columns = _indices("preferred[1]", preferred[1], source.n)
    given = preferred[2] if len(preferred) == 3 else None
    scores = np.ones(rows.shape) if given is None or not rows.size else _table("preferred[2]", [given])[0]
    if rows.ndim != 1 or not rows.shape == columns.shape == scores.shape:
        raise InputError(
            f"preferred has shapes {rows.shape}, {columns.shape} and {scores.shape}; make them flat and alike."
        )
    return preferring(source, Pairs(rows, columns, scores.astype(np.float64)))


def _in_segments(source: ScoreModel, segments: Any, eligible: Any) -> ScoreModel:
    if segments is None and eligible is None:
        return source
    if segments is None or eligible is None:
        raise InputError("Give both segments, with one for each customer, and eligible, as segments x products.")
    table = np.asarray(eligible)
    if table.ndim != 2 or table.shape[1] != source.n or table.dtype.kind not in "biu":
        raise InputError(
            f"eligible holds {table.dtype} in the shape {table.shape}; give booleans, with a row for each segment and "
            f"{source.n:,} columns."
        )
    rows = _indices("segments", segments, len(table))
    if rows.shape != (source.m,):
        raise InputError(f"segments has shape {rows.shape}; give one for each of the {source.m:,} customers.")
    if not table[np.unique(rows)].any():
        raise InputError("eligible bars every product for every customer. Check it and segments.")
    return source if table.all() else in_segments(source, rows, as_bits(table))
