"""The array interface, in this process."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.workload import K, factors, regional_exclusions
from fairrec_spark import Factors, FairRecWarning, allocate, arrays, evaluate
from fairrec_spark.core.native.compiled import Array

REPEATS = 3
LEAST_DEEP_SHARE = 0.2


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def warm_up() -> None:
    warnings.simplefilter("ignore", FairRecWarning)
    allocate(Factors(*factors(1_500, 60)), alpha=1)
    allocate(Factors(*factors(50_001, 60)), alpha=1)
    ruled = Factors(*factors(50_001, 60))  # Limits and floors out of reach have kernels of their own.
    allocate(ruled, categories=np.arange(60) % 6, max_per_category=2, position_weights="log")
    allocate(Factors(*factors(600, 120)), exclude=regional_exclusions(600, 120), max_exposure=200, audit="floors")


def bare_product(customers: Array, products: Array, block: int) -> None:
    out = np.empty((block, len(products)), np.float32)
    for first in range(0, len(customers), block):
        rows = customers[first : first + block]
        np.matmul(rows, products.T, out=out[: len(rows)])


def deep_share(customers: Array, products: Array, lists: Array) -> float:
    """The share of picks beyond rank 100, over about 1,000 customers."""
    rows = slice(None, None, max(1, len(customers) // 1_000))
    scores = customers[rows] @ products.T
    hundredth = np.partition(scores, -100, axis=1)[:, -100, None]
    return float(np.mean(np.take_along_axis(scores, lists[rows], axis=1) < hundredth))


def unrepaired(scores: Factors, alpha: float) -> tuple[float, float, Array]:
    """Seconds, the rescored share of a scoring pass, and the lists."""
    assign, counts = arrays.assign, []

    def counting(*arguments: Any) -> Any:
        counts.append(assign(*arguments))
        return counts[-1]

    arrays.assign = counting  # type: ignore[assignment]
    try:
        seconds, result = timed(lambda: allocate(scores, K, alpha, repair=False))
    finally:
        arrays.assign = assign
    return seconds, counts[0][1] / len(scores.customers) / len(scores.products), result.products


def against_product(m: int, n: int) -> None:
    """Medians of runs that take turns with the bare product, which gets the best of three block sizes."""
    scores = Factors(*factors(m, n))
    block = min((64, 256, 2_048), key=lambda size: timed(lambda: bare_product(*scores, size))[0])
    for alpha in (0.5, 1):
        runs = [(timed(lambda: bare_product(*scores, block))[0], *unrepaired(scores, alpha)) for _ in range(REPEATS)]
        bare, seconds = (float(np.median([run[i] for run in runs])) for i in (0, 1))
        deep = deep_share(*scores, runs[0][3])
        print(
            f"  {m:,} x {n:,}, alpha {alpha}: {seconds:.1f} s, {seconds / bare:.1f}x the bare product ({bare:.1f} s), "
            f"rescoring {runs[0][2]:.1%}, {deep:.0%} of picks beyond rank 100",
            flush=True,
        )
        if deep < LEAST_DEEP_SHARE:
            raise SystemExit("This workload is too easy to mean anything.")


def scaling(m: int, n: int) -> None:
    base = Factors(*factors(m, n))
    for size in ((10 * m, n), (m, 10 * n)):
        scores = Factors(*factors(*size))
        for alpha in (0.5, 1):
            before, (seconds, rescored, _), after = (unrepaired(each, alpha) for each in (base, scores, base))
            ratio = 2 * seconds / (before[0] + after[0])
            print(
                f"  {size[0]:,} x {size[1]:,}, alpha {alpha}: {seconds:.0f} s, {ratio:.1f}x, rescoring {rescored:.1%}",
                flush=True,
            )


def awkward_cases(m: int, n: int) -> dict[str, tuple[Factors, Any]]:
    customers, products = factors(m, n)
    random = np.random.default_rng(0)
    tied = np.where(np.arange(n)[:, None] % 3 == 0, products.mean(axis=0), products)
    popular = np.argsort(-np.linalg.norm(products, axis=1))[: n // 4]
    histories = np.repeat(np.arange(m), 300), random.choice(popular, 300 * m)
    return {
        "the usual workload": (Factors(customers, products), None),
        "identical customers": (Factors(np.tile(customers[0], (m, 1)), products), None),
        "a third of the catalogue tied": (Factors(customers, tied), None),
        "more products than customers (sizes swapped)": (Factors(*factors(n, m)), None),
        "300 purchases each, among the popular products": (Factors(customers, products), histories),
    }


def awkward(m: int, n: int) -> None:
    """Medians of runs that take turns, with the proof."""
    cases = awkward_cases(m, n)
    runs = [
        [timed(partial(allocate, scores, K, 1, exclude=exclude))[0] for scores, exclude in cases.values()]
        for _ in range(REPEATS)
    ]
    for name, seconds in zip(cases, medians := np.median(runs, axis=0), strict=True):
        print(f"  {m:,} x {n:,}, alpha 1, {name}: {seconds:.1f} s, {seconds / medians[0]:.1f}x")


def repair() -> None:
    scores = Factors(*factors(12_000, 300))
    seconds, repaired = timed(lambda: allocate(scores, 10, 1))
    before, after = (evaluate(scores, each.products, 1) for each in (allocate(scores, 10, 1, repair=False), repaired))
    print(
        f"  12,000 x 300, k 10, alpha 1: allocation, audit and repair {seconds:.1f} s; EF1 violations "
        f"{before.ef1_violations} -> {after.ef1_violations}; short products {before.products_below_floor} -> "
        f"{after.products_below_floor}; mean utility {before.mean_utility:.5f} -> {after.mean_utility:.5f}"
    )


def against_faiss(m: int, n: int) -> None:
    """Medians of runs that take turns."""
    import faiss

    scores = Factors(*factors(m, n))
    (index := faiss.IndexFlatIP(scores.products.shape[1])).add(scores.products)
    runs = [
        (timed(lambda: index.search(scores.customers, K))[0], timed(lambda: allocate(scores, K, 0.5))[0])
        for _ in range(REPEATS)
    ]
    theirs, ours = np.median(runs, axis=0)
    print(
        f"  {m:,} x {n:,}: allocate with its proof {ours:.1f} s, faiss's exact top "
        f"k {theirs:.1f} s, {ours / theirs:.2f}x"
    )
