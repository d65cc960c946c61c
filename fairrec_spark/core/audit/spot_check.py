"""A check of the compiled code against plain NumPy, since the audit runs on the same kernels as the allocation."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.native.compiled import Array, kernel_folder
from fairrec_spark.core.scores.model import FACTORS, IDENTITY, LOCATION, MATRIX, PAIRS, ScoreModel
from fairrec_spark.core.scores.scoring import EARTH_RADIUS_KM, scores_of
from fairrec_spark.core.scores.segments import are_in_reach
from fairrec_spark.errors import FairRecError

CUSTOMERS = 16  # spread over the order of turns, so that several executors listed them
ROUNDING = 1e-11  # of the size of a score's terms: above float64's error on the longest sum, far below float32's


def _plain_scores(source: ScoreModel, customer: int) -> tuple[Array, Array]:
    """Score every product without a kernel. Returns the scores, -inf where ineligible, and their rounding errors."""
    allowed = source.open_to_all.copy()
    error = np.zeros(source.n)
    if source.kind == MATRIX:
        scores = source.customers64[customer].copy()
    elif source.kind == PAIRS:
        own = slice(*source.pair_start[customer : customer + 2])
        scores = np.full(source.n, source.constant)
        scores[source.pair_product[own]] = source.pair_score[own]
        allowed[source.pair_product[own]] = True
    elif source.kind == LOCATION:
        chord = np.linalg.norm(source.products64[:, :3] - source.customers64[customer], axis=1)
        distance = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))
        scores = source.products64[:, 3] / np.maximum(distance, source.constant)
        error = 1e-7 * abs(scores)  # Near the antipode, the arcsine keeps only half of the digits.
    else:
        is_narrow = source.kind == FACTORS
        row = (source.customers32 if is_narrow else source.customers64)[customer].astype(np.float64)
        products = source.products32 if is_narrow else source.products64
        scores = np.einsum("ij,j->i", products, row)
        error = ROUNDING * np.einsum("ij,j->i", abs(products), abs(row)) + np.finfo(float).tiny
    if source.has_pinned:
        own = slice(*source.pair_start[customer : customer + 2])
        scores[source.pair_product[own]] = abs(source.pair_score[own])
    allowed[source.excluded_product[slice(*source.excluded_start[customer : customer + 2])]] = False
    allowed &= are_in_reach(source, np.array([customer]), np.arange(source.n))
    return np.where(allowed, scores, -np.inf), error


def _is_right(source: ScoreModel, customer: int, top: Array) -> bool:
    """Tell whether `top` holds the customer's best products in order, and the kernels score them as NumPy does."""
    (scores, error) = _plain_scores(source, customer)
    listed = top[top < source.n]
    if len(np.unique(listed)) != min(len(top), np.isfinite(scores).sum()) or (top < 0).any():
        return False
    compiled = scores_of(source._replace(transform=IDENTITY), listed[None], np.array([customer]))[0]
    low = scores - error
    high = scores + error
    is_scored = ((low[listed] <= compiled) & (compiled <= high[listed]) & np.isfinite(compiled)).all()
    is_in_order = (compiled[1:] <= compiled[:-1]).all()
    return bool(is_scored and is_in_order and (np.delete(low, listed) <= compiled.min(initial=np.inf)).all())


def check_top_lists(source: ScoreModel, top: Array) -> None:
    """Raise a `FairRecError` unless plain NumPy confirms the top k of a few customers."""
    for customer in np.unique(np.linspace(0, source.m - 1, CUSTOMERS).astype(np.int64)).tolist():
        if not _is_right(source, customer, top[customer]):
            raise FairRecError(
                f"The compiled code and plain NumPy disagree on the top {top.shape[1]} of the customer at turn "
                f"{customer:,}, so these lists cannot be trusted. Delete the cache of compiled code on every machine "
                f"(here it is {kernel_folder()}), unset NUMBA_CPU_NAME and NUMBA_CPU_FEATURES, and run again. "
                "A Spark run reuses what it stored, so also delete the table `candidates` from its output."
            )
