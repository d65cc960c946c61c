"""Mixing what sells into the scores, as one more factor on each side.

size(u)     = the root mean square of u's scores over the catalogue = sqrt(x_u' (Y'Y / n) x_u)
score(u, p) = (1 - W) * the model's score + W * size(u) * selling(p) / the root mean square of selling
"""

from __future__ import annotations

import math

import numpy as np

from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.native.mapped import DEFAULT_BUDGET, allocate_array, release
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.model import WIDE_FACTORS, ScoreModel, owned

STRIDE = 16_384


def mixed_products(
    products: ScoreModel, selling: Array, weight: float, boosts: Array | None
) -> tuple[ScoreModel, Array]:
    """Mix `selling` into the product side. Also returns Y'Y / n. A boost multiplies the mixed score."""
    is_wide = products.kind == WIDE_FACTORS
    by_row = np.ones((products.n, 1)) if boosts is None else boosts[:, None]
    factors = (products.products64 if is_wide else products.products32).astype(np.float64)
    plain = factors / by_row
    gram = np.einsum("pi,pj->ij", plain, plain) / products.n
    usual = math.sqrt(np.mean(selling**2)) or 1
    mixed = np.column_stack([(1 - weight) * factors, weight * by_row * selling[:, None] / usual])
    products = products._replace(
        products32=owned(mixed, np.float32), products64=mixed if is_wide else products.products64
    )
    return with_sizes(products, gram), gram


@kernel
def _sizes(customers: Array, gram: Array, sizes: Array) -> None:
    """Add up in one fixed order, so that the driver and every executor get the same bits."""
    for customer in range(len(customers)):
        row = customers[customer]
        total = 0.0
        for i in range(len(row)):
            inner = 0.5 * gram[i, i] * row[i]
            for j in range(i):
                inner += gram[i, j] * row[j]
            total += inner * row[i]
        sizes[customer] = math.sqrt(max(2 * total, 0.0))


def with_sizes(source: ScoreModel, gram: Array, budget: int = DEFAULT_BUDGET) -> ScoreModel:
    """Give each customer size(u) as their last factor."""
    is_wide = source.kind == WIDE_FACTORS
    own = source.customers64 if is_wide else source.customers32
    longer = allocate_array((source.m, own.shape[1] + 1), own.dtype, budget)

    def fill(first: int) -> None:
        rows = slice(first, first + STRIDE)
        sizes = np.empty(len(own[rows]))
        _sizes(owned(own[rows], np.float64), gram, sizes)
        longer[rows] = np.column_stack([own[rows], sizes])
        release(longer, own)

    in_threads(fill, range(0, source.m, STRIDE))
    if is_wide:
        return source._replace(customers64=longer, customers32=owned(longer, np.float32))
    return source._replace(customers32=longer)
