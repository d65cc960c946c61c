"""The rules by which a run chooses its rank, half-life, trend and popularity."""

from __future__ import annotations

PRODUCTS_PER_FACTOR = 32
LEAST_RANK, MOST_RANK = 4, 32
LEAST_HALF_LIFE = 14  # days
TREND = 0.5
POPULARITY = 0.15


def suited_rank(products: int) -> int:
    """Leave each factor enough products. With fewer, ALS learns each basket by heart.

    >>> [suited_rank(products) for products in (20, 167, 1_007, 40_000)]
    [4, 5, 31, 32]
    """
    return min(max(products // PRODUCTS_PER_FACTOR, LEAST_RANK), MOST_RANK)


def suited_half_life(median_age_days: float) -> int:
    return max(round(median_age_days / 2), LEAST_HALF_LIFE)


def steadied(suited: float, kept: float | None) -> float:
    """Keep an earlier value until the rule's has moved by half of it, since a new one needs a new model.

    >>> [steadied(suited, kept=20) for suited in (10, 11, 29, 30)]
    [10, 20, 20, 30]
    """
    return kept if kept and abs(suited - kept) < kept / 2 else suited
