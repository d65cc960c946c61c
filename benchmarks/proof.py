"""What it costs to prove EF1 for everyone, on arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from benchmarks.arrays import awkward_cases, timed
from benchmarks.workload import K, factors
from fairrec_spark import Factors, allocate
from fairrec_spark.core.allocation.floors import floor_for, make_floors
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan
from fairrec_spark.core.audit.envy import measure_envy
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.certify import Checks, certify
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.scores.model import ScoreModel, excluding, from_factors, from_locations

ALPHAS = (0.5, 1)
SAMPLED_ROWS = 4_096


class Times(NamedTuple):
    lists: float
    proof: float  # with the repair, and the sample for mean envy
    all_pairs: float  # extrapolated


def measure(name: str, source: ScoreModel, k: int, alpha: float) -> Times:
    m, slots = source.m, source.m * k
    floors = make_floors(floor_for(alpha, slots, source.n), slots, np.arange(source.n))
    planning, plan = timed(lambda: make_plan(source, floors, k))
    listing, assigned = timed(lambda: assign(source, plan, list_candidates(source, plan), floors, Recipe(k)))
    rows = np.arange(SAMPLED_ROWS) * m // SAMPLED_ROWS
    sample = timed(lambda: measure_envy(source, assigned.lists, rows, THREADS))[0]
    proof, (envy, repair) = timed(lambda: certify(source, assigned, floors, Checks()))
    times = Times(planning + listing, proof, sample * m / SAMPLED_ROWS)
    assert envy and repair
    print(
        f"  {name}, {m:,} x {source.n:,}, alpha {alpha}: lists {times.lists:.1f} s, proof and repair {proof:.1f} s, "
        f"all pairs {times.all_pairs:.0f} s ({times.all_pairs / proof:.1f}x); {envy.pairs_compared / m / (m - 1):.4%} "
        f"of pairs compared; violations {repair.ef1_violations:,} -> {envy.violations:,}",
        flush=True,
    )
    return times


def against_unrepaired() -> None:
    scores = Factors(*factors(300_000, 20_000))
    for alpha in ALPHAS:
        bare = timed(lambda: allocate(scores, K, alpha, repair=False))[0]  # noqa: B023
        whole = timed(lambda: allocate(scores, K, alpha))[0]  # noqa: B023
        print(f"  300,000 x 20,000, alpha {alpha}: {whole:.1f} s, {whole / bare:.2f}x unrepaired", flush=True)


def against_all_pairs() -> None:
    for alpha in ALPHAS:
        measure("k 10", from_factors(*factors(1_000_000, 300)), 10, alpha)


def scaling(m: int, n: int) -> None:
    for alpha in ALPHAS:
        small, large = (measure(f"k {K}", from_factors(*factors(size, n)), K, alpha) for size in (m, 10 * m))
        print(f"    {sum(large[:2]) / sum(small[:2]):.1f}x in all; the proof alone {large.proof / small.proof:.1f}x")


def awkward(m: int, n: int) -> None:
    random, sources = np.random.default_rng(0), {}
    for name, (scores, exclude) in awkward_cases(m, n).items():
        sources[name] = excluding(from_factors(*scores), *exclude) if exclude else from_factors(*scores)
    places = np.column_stack([random.normal((40.7, -74), 0.1, (n // 10, 2)), random.uniform(1, 5, n // 10)])
    sources["locations"] = from_locations(random.normal((40.7, -74), 0.1, (m, 2)), places, 0.01)
    for name, source in sources.items():
        for alpha in ALPHAS:
            measure(name, source, K, alpha)
