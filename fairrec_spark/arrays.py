"""The array interface: no Spark and no JVM."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import (
    Floors,
    check_minimums,
    counters_of,
    make_floors,
    zero_floor_warning,
)
from fairrec_spark.core.allocation.limits import check_floors_fit, check_lists_fit, make_limits
from fairrec_spark.core.allocation.lists import Lists, top_of
from fairrec_spark.core.allocation.methods import METHODS, assign
from fairrec_spark.core.allocation.pilot import make_plan, plain_plan
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.core.allocation.split import even_split
from fairrec_spark.core.audit.envy import measure_envy
from fairrec_spark.core.audit.findings import AUDITS, Audit, conclude
from fairrec_spark.core.audit.spot_check import check_top_lists
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.certify import certify
from fairrec_spark.core.metrics.tally import Metrics, summarise, tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.scores.segments import as_bits, in_segments
from fairrec_spark.core.scores.source import Source, check_factors, excluding, from_factors, from_matrix, owned
from fairrec_spark.errors import FairRecWarning, InputError
from fairrec_spark.limits import MAX_K


class Factors(NamedTuple):
    """Scores as dot products: an m x rank array and an n x rank array. The m x n matrix is never built."""

    customers: Any
    products: Any


@dataclass(frozen=True)
class Allocation:
    """`products` is m x k, best first; a short list is padded with n. `audit` is None unless lists were repaired."""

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
) -> Allocation:
    """Give each customer k products, and each product at least floor(alpha * m * k / n) customers.

    `scores` is an m x n array or `Factors`; `exclude` is a pair of index arrays (customers, products).
    Customers take turns in row order. A repair that falls short raises a `FairRecWarning`.
    The rules are the settings of those names; the minimums, caps, producers and categories have a value by product.

    >>> allocate([[3, 2, 1], [3, 2, 1], [3, 1, 2]], k=1, alpha=1).products.tolist()
    [[0], [1], [2]]
    """
    _check_choice("method", method, METHODS)
    _check_choice("audit", audit, AUDITS)
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; use a whole number from 0.")
    source = _in_segments(_source(scores, exclude), segments, eligible)
    groups = {"producer": (producers, max_per_producer), "category": (categories, max_per_category)}
    rules = _rules(source, k, alpha, position_weights, min_exposure, max_exposure, floor_by, groups)
    (source, floors, floor, labels), k, seed, is_fairrec = rules, int(k), int(seed), method == "fairrec"
    check_lists_fit(source, k, list(labels))
    if is_fairrec:
        check_floors_fit(source, floors, labels)
    if is_fairrec and not floor and (advice := zero_floor_warning(alpha, source.m, k, source.n, len(floors.copies))):
        warnings.warn(advice, FairRecWarning, stacklevel=2)
    plan = make_plan(source, floors, k) if is_fairrec else plain_plan(source, k)
    assigned = assign(source, plan, list_candidates(source, plan), floors, k, method, seed)
    lists = assigned.lists
    if not (is_fairrec and repair):
        check_top_lists(source, lists.top)  # Repaired lists get this check from `certify`.
        return Allocation(lists.products, floor, None)
    envy = certify(source, assigned, floors, audit, True, THREADS, seed).envy
    findings = conclude(
        source, lists, floors, total := tally_here(source, lists.products, lists.top, floors.weights), envy
    )
    if source.limits.exist and total.unfilled:
        warnings.warn(f"The limits and caps leave {total.unfilled:,} lists short.", FairRecWarning, stacklevel=2)
    if not findings.passed or findings.shortfalls:
        warnings.warn(
            f"After repair, {len(findings.shortfalls):,} products are below the floor and "
            f"{findings.ef1_violations or 0:,} checked pairs break EF1. The result's `audit` says which and why.",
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
) -> Metrics:
    """The metrics of any m x k lists. Envy compares every pair of customers; `envy=False` leaves it out.

    >>> evaluate([[4, 2], [4, 3]], [[0], [1]], alpha=1).mean_utility
    0.875
    """
    source = _in_segments(_source(scores, exclude), segments, eligible)
    chosen = _indices("products", products, source.n + 1)
    if chosen.ndim != 2 or len(chosen) != source.m:
        raise InputError(f"products has shape {chosen.shape}; give one row for each of the {source.m:,} customers.")
    k = chosen.shape[1]
    groups = {"producer": (producers, max_per_producer), "category": (categories, max_per_category)}
    rules = _rules(source, k, alpha, position_weights, min_exposure, max_exposure, floor_by, groups)
    source, floors = rules.source, rules.floors
    top = top_of(list_candidates(source, plain_plan(source, k)), k)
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


class _Rules(NamedTuple):
    source: Source  # with its limits
    floors: Floors
    floor: int
    labels: dict[str, Array]  # of the groupings that have a limit


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _rules(
    source: Source, k: int, alpha: float, weights: Any, minimums: Any, caps: Any, floor_by: str, groups: dict[str, Any]
) -> _Rules:
    n, by_producer = source.n, floor_by == "producer"
    if not _is_whole(k) or not 1 <= k <= min(n, MAX_K):
        raise InputError(f"k is {k!r}; use a whole number from 1 to the {n:,} products (at most {MAX_K:,}).")
    if not isinstance(alpha, numbers.Real) or isinstance(alpha, bool) or not 0 <= float(alpha) <= 1:
        raise InputError(f"alpha is {alpha!r}; use a number from 0 to 1.")
    _check_choice("floor_by", floor_by, ("product", "producer"))
    minimums, caps = _counts("min_exposure", minimums, n), _counts("max_exposure", caps, n)
    minimums = None if minimums is None else np.nan_to_num(minimums, posinf=1e15).astype(np.int64)
    check_minimums(minimums, caps, by_producer, range(n))
    limited = {kind: (_codes(kind, labels, n), most) for kind, (labels, most) in groups.items() if most is not None}
    for kind, (_, most) in limited.items():
        if not _is_whole(most) or most < 1:
            raise InputError(f"max_per_{kind} is {most!r}; use a whole number from 1.")
    source = source._replace(limits=make_limits(n, limited, caps))
    counter = counters_of(_codes("producer", groups["producer"][0], n)) if by_producer else np.arange(n)
    slots, minimums = source.m * int(k), None if by_producer else minimums
    split = even_split(source, counter, int(k))
    floors = make_floors(split.floors(alpha), slots, counter, minimums, source.limits.cap, weights_for(weights, int(k)))
    return _Rules(source, floors, split.lowest(alpha), {kind: np.asarray(groups[kind][0], object) for kind in limited})


def _counts(name: str, values: Any, n: int) -> Array | None:
    """One number for all products, or one each. None and NaN mean no rule."""
    if values is None:
        return None
    try:
        counts = np.broadcast_to(np.asarray(values, float), n)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of the {n:,} products.") from None
    if len(wrong := np.flatnonzero((counts < 0) | (counts > np.floor(counts)))):
        raise InputError(f"{name}[{wrong[0]}] is {counts[wrong[0]]:g}; use whole numbers from 0.")
    return counts


def _codes(kind: str, labels: Any, n: int) -> Array:
    """Labels of any type as numbers from 0, and -1 for None or NaN."""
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


def _source(scores: Any, exclude: Any) -> Source:
    if isinstance(scores, Factors):
        customers, products = _table("Factors.customers", scores.customers), _table("Factors.products", scores.products)
        check_factors("Factors.products", products, products.shape[1])
        check_factors("Factors.customers", customers, products.shape[1])
        source = from_factors(customers, products)
    else:
        source = from_matrix(_table("scores", scores))
    if exclude is None:
        return source
    if not hasattr(exclude, "__len__") or len(exclude) != 2:
        raise InputError("exclude must be a pair of index arrays: (customers, products).")
    rows, columns = _indices("exclude[0]", exclude[0], source.m), _indices("exclude[1]", exclude[1], source.n)
    if rows.ndim != 1 or rows.shape != columns.shape:
        raise InputError(f"exclude has shapes {rows.shape} and {columns.shape}; give two flat arrays of one length.")
    return excluding(source, rows, columns)


def _in_segments(source: Source, segments: Any, eligible: Any) -> Source:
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
