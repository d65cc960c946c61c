"""What position weights, limits and caps cost, on arrays."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2

from benchmarks.arrays import REPEATS, timed
from benchmarks.workload import K, factors, real_factors
from fairrec_spark import Factors, allocate, evaluate
from fairrec_spark.core.allocation.floors import alpha_for
from fairrec_spark.core.allocation.positions import weights_for

PRODUCERS, CATEGORIES = 500, 20


def against_a_higher_floor() -> None:
    """The simple way to meet floors in attention: so many slots that the last position suffices."""
    if not (path := real_factors()):
        return print("  skipped: FAIRREC_REFERENCE does not name the retail factors")
    with np.load(path) as file:
        scores = Factors(file["customers"], file["products"])
    slots, n = 10 * len(scores.customers), len(scores.products)
    for spec in ("log", "geometric:0.85"):
        for alpha in (0.5, 0.8):
            measure, weights = partial(evaluate, scores, alpha=alpha, position_weights=spec), weights_for(spec, 10)
            result = allocate(scores, 10, alpha, position_weights=spec)
            assert weights is not None
            ours, higher, simple = measure(result.products), math.ceil(result.floor / weights[-1]), "does not fit"
            if higher * n <= slots:
                lists = allocate(scores, 10, alpha_for(higher, slots, n)).products
                simple = f"{measure(lists).position_weighted_utility:.4f}"
            print(
                f"  {spec}, alpha {alpha}: position-weighted utility {ours.position_weighted_utility:.4f} with "
                f"{ours.products_below_floor} short and {ours.ef1_violations} "
                f"violations; a floor of {higher} slots: {simple}",
                flush=True,
            )


def all_rules(scores: Factors, exposure: Any, by_taste: bool) -> dict[str, Any]:
    """The most shown 1% of the products are capped at half of what they get with no rules."""
    n, random = len(scores.products), np.random.default_rng(0)
    directions = scores.products / np.linalg.norm(scores.products, axis=1, keepdims=True)
    categories = (
        kmeans2(directions, CATEGORIES, minit="++", seed=0)[1] if by_taste else random.integers(CATEGORIES, size=n)
    )
    return {
        "position_weights": "log",
        "producers": random.integers(PRODUCERS, size=n),
        "max_per_producer": 2,
        "categories": categories,
        "max_per_category": 4,
        "max_exposure": np.where(exposure > np.quantile(exposure, 0.99), exposure // 2, np.nan),
    }


def against_none(m: int, n: int, by_taste: bool) -> None:
    """Medians of runs that take turns. Categories `by_taste` are clusters of the factors, and else random."""
    scores = Factors(*factors(m, n))
    rules = all_rules(scores, np.bincount(allocate(scores, K, 0.5).products.ravel(), minlength=n), by_taste)
    runs = [
        (timed(partial(allocate, scores, K, 0.5))[0], *timed(partial(allocate, scores, K, 0.5, **rules)))
        for _ in range(1 if by_taste else REPEATS)
    ]
    plain, ruled = (np.median([run[i] for run in runs]) for i in (0, 1))
    print(
        f"  {m:,} x {n:,}: {ruled:.1f} s against {plain:.1f} s, {ruled / plain:.1f}x; passed: {runs[0][2].audit.passed}"
    )
