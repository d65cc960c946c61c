"""Tonight's market: the products, the customers and what the rules ask of their lists."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyspark.sql import SparkSession

from fairrec_spark.core.allocation.budget import highest_floor
from fairrec_spark.core.allocation.floors import Floors, floor_for
from fairrec_spark.core.scores.scoring import negative_share
from fairrec_spark.core.scores.source import Source
from fairrec_spark.errors import InputError
from fairrec_spark.io.session.start import classic_context
from fairrec_spark.record import Examples
from fairrec_spark.settings import Settings
from fairrec_spark.stages.catalogue import Catalogue
from fairrec_spark.stages.customers import Customers
from fairrec_spark.stages.read import Screened
from fairrec_spark.stages.scores import Scores

TASK_BYTES = 64 << 20
CONNECT_CORES = 8  # stands in for their number, which a Spark Connect client cannot ask for
MOSTLY_NEGATIVE = {"factors": 2 / 3, "matrix": 0.55, "pairs": 0.5, "location": 0.5}  # ALS alone gives about 0.4


@dataclass(frozen=True)
class Market:
    scores: Scores
    catalogue: Catalogue
    customers: Customers
    unmatched: dict[str, Examples]  # for each side file, the rows whose ids the scores do not know
    tasks: int
    budget: int  # bytes of one array on the driver

    @property
    def source(self) -> Source:
        return self.customers.source

    def floors(self, floor: int, k: int) -> Floors:
        return self.catalogue.floors(floor, self.source.m * k)

    def floor(self, settings: Settings) -> int:
        """The floor that alpha gives, or the highest that a budget of utility may choose."""
        catalogue, slots, n = self.catalogue, self.source.m * settings.k, self.source.n
        if settings.k > n:
            raise InputError(f"k is {settings.k}, but the catalogue has only {n:,} products. Use a k of at most {n:,}.")
        if settings.min_utility is None:
            return floor_for(settings.alpha, slots, catalogue.counters)
        own = np.zeros(1) if catalogue.minimums is None else catalogue.minimums
        return highest_floor(lambda floor: -np.maximum(own, floor).sum(), slots // catalogue.counters, -slots) or 0


def count_tasks(spark: SparkSession, inputs: Mapping[str, Screened], settings: Settings) -> int:
    """Whole waves of the cores, enough to keep each task's bytes modest, but no task for a handful of customers."""
    if settings.partitions:
        return settings.partitions
    mains = ("audience", "scores", "score_matrix", "customer_factors", "customer_locations", "interactions")
    customers = next(inputs[name].customers for name in mains if name in inputs)
    width = max(settings.rank, *(screened.width for screened in inputs.values()))
    size = (8 * width + 40 * settings.k) * customers + 12 * sum(screened.rows for screened in inputs.values())
    cores = context.defaultParallelism if (context := classic_context(spark)) else CONNECT_CORES
    return max(1, min(cores * -(-size // (cores * TASK_BYTES)), max(customers // 500, size // TASK_BYTES)))


def warnings_of(market: Market, settings: Settings) -> list[str]:
    found = []
    if settings.floor_by == "producer" and (alone := market.catalogue.producers.null_count):
        found.append(f"{alone:,} products have no producer, so each counts as a producer of its own.")
    is_raw = settings.transform == "none" and market.scores.model is None
    if is_raw and (share := negative_share(market.source)) > MOSTLY_NEGATIVE[market.scores.kind]:
        found.append(
            f"About {share:.0%} of the scores are negative, and utility and envy count those as 0. "
            "For logits use --transform sigmoid; for log-probabilities, --transform exp."
        )
    return found
