"""The array interface: no Spark and no JVM."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors, floor_for, make_floors, zero_floor_warning
from fairrec_spark.core.allocation.lists import Lists, top_of
from fairrec_spark.core.allocation.methods import METHODS, assign
from fairrec_spark.core.allocation.pilot import make_plan, plain_plan
from fairrec_spark.core.audit.certify import certify
from fairrec_spark.core.audit.envy import measure_envy
from fairrec_spark.core.audit.findings import AUDITS, Audit, conclude
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.metrics.tally import Metrics, summarise, tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import THREADS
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
) -> Allocation:
    """Give each customer k products, and each product at least floor(alpha * m * k / n) customers.

    `scores` is an m x n array or `Factors`; `exclude` is a pair of index arrays (customers, products).
    Customers take turns in row order. A repair that falls short raises a `FairRecWarning`.

    >>> allocate([[3, 2, 1], [3, 2, 1], [3, 1, 2]], k=1, alpha=1).products.tolist()
    [[0], [1], [2]]
    """
    _check_choice("method", method, METHODS)
    _check_choice("audit", audit, AUDITS)
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; use a whole number from 0.")
    source = _source(scores, exclude)
    floors = _floors(source, k, alpha)
    k, seed, floor, is_fairrec = int(k), int(seed), int(floors.copies[0]), method == "fairrec"
    if is_fairrec and (advice := zero_floor_warning(alpha, source.m, k, source.n, source.n)):
        warnings.warn(advice, FairRecWarning, stacklevel=2)
    plan = make_plan(source, floors, k) if is_fairrec else plain_plan(source, k)
    assigned = assign(source, plan, list_candidates(source, plan), floors, k, method, seed)
    lists = assigned.lists
    if not (is_fairrec and repair):
        return Allocation(lists.products, floor, None)
    envy = certify(source, assigned, floors, audit, True, THREADS, seed).envy
    findings = conclude(source, lists, floors, tally_here(source, lists.products, lists.top), envy)
    if not findings.passed or findings.shortfalls:
        warnings.warn(
            f"After repair, {len(findings.shortfalls):,} products are below the floor and "
            f"{findings.ef1_violations or 0:,} checked pairs break EF1. The result's `audit` says which and why.",
            FairRecWarning,
            stacklevel=2,
        )
    return Allocation(lists.products, floor, findings)


def evaluate(scores: Any, products: Any, alpha: float = 0.5, exclude: Any = None, *, envy: bool = True) -> Metrics:
    """The metrics of any m x k lists. Envy compares every pair of customers; `envy=False` leaves it out.

    >>> evaluate([[4, 2], [4, 3]], [[0], [1]], alpha=1).mean_utility
    0.875
    """
    source = _source(scores, exclude)
    chosen = _indices("products", products, source.n + 1)
    if chosen.ndim != 2 or len(chosen) != source.m:
        raise InputError(f"products has shape {chosen.shape}; give one row for each of the {source.m:,} customers.")
    k = chosen.shape[1]
    floors = _floors(source, k, alpha)
    top = top_of(list_candidates(source, plain_plan(source, k)), k)
    lists = Lists(owned(chosen, np.int32), np.zeros(chosen.shape, np.int8), top)
    total = tally_here(source, lists.products, top)
    if total.repeating:
        raise InputError(f"{total.repeating:,} lists hold a product twice. Pad short lists with n = {source.n}.")
    if not envy:
        return summarise(total, floors)
    found = measure_envy(source, lists, np.arange(source.m), THREADS)
    return summarise(total, floors, found.mean, int(found.violations.number.sum()))


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(choices)}.")


def _floors(source: Source, k: int, alpha: float) -> Floors:
    if not isinstance(k, numbers.Integral) or isinstance(k, bool) or not 1 <= k <= min(source.n, MAX_K):
        raise InputError(f"k is {k!r}; use a whole number from 1 to the {source.n:,} products (at most {MAX_K:,}).")
    if not isinstance(alpha, numbers.Real) or isinstance(alpha, bool) or not 0 <= float(alpha) <= 1:
        raise InputError(f"alpha is {alpha!r}; use a number from 0 to 1.")
    slots = source.m * int(k)
    return make_floors(floor_for(alpha, slots, source.n), slots, np.arange(source.n))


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
