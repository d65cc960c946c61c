"""What position weights, limits and caps cost, on arrays."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.arrays import REPEATS
from benchmarks.workload import (
    K,
    clusters,
    factors,
    house_brand,
    real_factors,
    regional_exclusions,
    scarce_stock,
    uneven_caps,
)
from fairrec_spark import Allocation, Factors, FairRecWarning, allocate, evaluate
from fairrec_spark.core.allocation.floors import alpha_for
from fairrec_spark.core.allocation.positions import weights_for

SHORT_K = 10
SEGMENTS = 12
Rules = dict[str, Any]  # keywords of `allocate`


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


def common_rules(scores: Factors) -> dict[str, Rules]:
    """Make the three common rules at k 10. Categories and brands are clusters of the factors."""
    return {
        "2 for each of 20 categories": {"categories": clusters(scores.products, 20), "max_per_category": 2},
        "1 for each of 200 brands": {"producers": clusters(scores.products, 200), "max_per_producer": 1},
        "a cap on every product": {"max_exposure": uneven_caps(len(scores.customers), len(scores.products), SHORT_K)},
    }


def in_turns(runs: dict[str, Callable[[], Allocation]], repeats: int) -> dict[str, tuple[float, Allocation]]:
    """Time runs that take turns. Returns the median processor time of each, and its result."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for name in list(runs) * repeats:
        start = time.process_time()
        results[name] = runs[name]()
        seconds[name].append(time.process_time() - start)
    return {name: (float(np.median(seconds[name])), results[name]) for name in runs}


def against_none(scores: Factors, k: int, cases: dict[str, Rules], repeats: int = REPEATS, alpha: float = 0.5) -> None:
    """Print what each set of rules costs, in time with the proof and in utility."""
    cases, m = {"no rule": {}} | cases, len(scores.customers)
    runs = {name: partial(allocate, scores, k, alpha, **rules) for name, rules in cases.items()}
    for name, (seconds, result) in (found := in_turns(dict(runs), repeats)).items():
        assert result.audit
        utility = evaluate(scores, result.products, envy=False).mean_utility
        print(
            f"  {m:,} x {len(scores.products):,}, k {k}, {name}: {seconds:.1f} s, "
            f"{seconds / found['no rule'][0]:.1f}x; utility {utility:.3f}; "
            f"{result.audit.pairs_compared / m / (m - 1):.3%} of pairs compared; passed: {result.audit.passed}",
            flush=True,
        )


def each_rule(m: int, n: int) -> None:
    scores = Factors(*factors(m, n))
    against_none(scores, SHORT_K, common_rules(scores))


def together(m: int, n: int) -> None:
    """Add log weights to two limits and caps: the common rules, and looser ones at k 20 with and without taste."""
    scores, random, weights = Factors(*factors(m, n)), np.random.default_rng(0), {"position_weights": "log"}
    common = {name: value for rules in common_rules(scores).values() for name, value in rules.items()}
    against_none(scores, SHORT_K, {"the three common rules": common | weights}, repeats=1)
    exposure = np.bincount(allocate(scores, K, 0.5, repair=False).products.ravel(), minlength=n)
    caps = np.where(exposure > np.quantile(exposure, 0.99), exposure // 2, np.nan)
    loose = weights | {"max_per_producer": 2, "max_per_category": 4, "max_exposure": caps}
    by_taste = {"producers": clusters(scores.products, 500), "categories": common["categories"]}
    at_random = {"producers": random.integers(500, size=n), "categories": random.integers(20, size=n)}
    against_none(scores, K, {"by taste": loose | by_taste, "at random": loose | at_random}, repeats=1)


def scaling(m: int, n: int) -> None:
    """Give the same catalogue ten times the customers."""
    small, large = Factors(*factors(m, n)), Factors(*factors(10 * m, n))
    large = large._replace(products=small.products)
    for (name, few), many in zip(common_rules(small).items(), common_rules(large).values(), strict=True):
        before, after = partial(allocate, small, SHORT_K, 0.5, **few), partial(allocate, large, SHORT_K, 0.5, **many)
        found = in_turns({"before": before, "large": after, "after": before}, repeats=1)
        (seconds, result), base = found["large"], (found["before"][0] + found["after"][0]) / 2
        assert result.audit
        print(f"  {name}: {seconds:.0f} s, {seconds / base:.1f}x; passed: {result.audit.passed}", flush=True)


def every_rule(scores: Factors) -> Rules:
    """Add to the common rules log weights, segments that each see 70% of the products, and a preferred pair a head."""
    m = len(scores.customers)
    n = len(scores.products)
    random = np.random.default_rng(0)
    rules = {name: value for each in common_rules(scores).values() for name, value in each.items()}
    rules["position_weights"] = "log"
    rules["eligible"] = random.random((SEGMENTS, n)) < 0.7
    rules["segments"] = random.integers(SEGMENTS, size=m)
    customers, products = np.divmod(np.unique(random.integers(m * n, size=m)), n)
    rules["preferred"] = (customers, products, 1 + random.random(len(customers)))
    return rules


def scaling_together(audiences: tuple[int, ...], n: int) -> None:
    """Give the same catalogue ever more customers, under every rule at once."""
    products = factors(1, n)[1]
    previous = None
    for m in audiences:
        scores = Factors(factors(m, n)[0], products)
        run = partial(allocate, scores, SHORT_K, 0.5, **every_rule(scores))
        seconds, result = in_turns({"all": run}, repeats=1 if m == audiences[-1] else REPEATS)["all"]
        assert result.audit
        growth = f", {seconds / previous:.1f}x the row above" if previous else ""
        print(
            f"  {m:,} x {n:,}: {seconds:.1f} s{growth}; {result.audit.pairs_compared / m / (m - 1):.3%} of pairs "
            f"compared; passed: {result.audit.passed}",
            flush=True,
        )
        previous = seconds


def regions(m: int, n: int) -> None:
    """Ask for floors that exclusions by region put out of reach."""
    run = partial(allocate, Factors(*factors(m, n)), SHORT_K, exclude=regional_exclusions(m, n))
    found = in_turns({"none": partial(run, 0), "floors": partial(run, 0.5)}, REPEATS)
    seconds, result = found["floors"]
    audit = result.audit
    assert audit
    print(
        f"  {m:,} x {n:,}: {seconds:.1f} s, {seconds / found['none'][0]:.1f}x alpha 0; {len(audit.shortfalls)} "
        f"products short, {sum(short.reachable for short in audit.shortfalls)} of them reachable; "
        f"{audit.ef1_violations:,} violations left"
    )


def scarce(nights: int = 40) -> None:
    """Count the nights that would end at the gate."""
    warnings.simplefilter("ignore", FairRecWarning)
    start = time.process_time()
    results = [(each, allocate(**each)) for each in map(scarce_stock, range(nights))]
    failed = [seed for seed, (_, result) in enumerate(results) if result.audit and not result.audit.passed]
    filled = [np.mean(result.products < len(each["max_exposure"])) for each, result in results]
    print(
        f"  {len(failed)} of {nights} fail their audit {failed}; {min(filled):.0%} to {max(filled):.0%} of the slots "
        f"are filled; {time.process_time() - start:.0f} s"
    )


def one_large_producer() -> None:
    """Give one producer 70% of the products, and floors that nearly fill its limit."""
    for m, n, most, alpha in ((60_000, 1_000, 2, 0.25), (600_000, 1_000, 2, 0.25), (100_000, 5_000, 4, 0.5)):
        scores = Factors(*factors(m, n))._replace(products=factors(1, n)[1])
        limited = {"producers": house_brand(scores.products), "max_per_producer": most}
        against_none(scores, SHORT_K, {f"at most {most}, alpha {alpha}": limited}, 1 if m > 100_000 else REPEATS, alpha)
