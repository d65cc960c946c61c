"""Tonight's market: the products, the customers and what the rules ask of their lists."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyspark.sql import SparkSession

from fairrec_spark.core.allocation.floors import Floors, floor_for, make_floors
from fairrec_spark.core.allocation.limits import check_floors_fit, check_lists_fit, overfull_group
from fairrec_spark.core.allocation.positions import rounds_needed, weights_for
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.scoring import negative_share
from fairrec_spark.core.scores.source import Source
from fairrec_spark.errors import InputError
from fairrec_spark.io.readers.spelling import case_warning
from fairrec_spark.io.session.kinds import classic_context
from fairrec_spark.record import Examples
from fairrec_spark.settings import Settings
from fairrec_spark.stages.catalogue import Catalogue
from fairrec_spark.stages.customers import Customers
from fairrec_spark.stages.nights import Nights, window_of
from fairrec_spark.stages.read import Screened
from fairrec_spark.stages.scores import Scores

TASK_BYTES = 64 << 20
CATCHING_UP = 0.8  # the share of the slots that floors may take to make up for other nights, where rules need room too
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
    nights: Nights | None  # None unless the floors span several

    @property
    def source(self) -> Source:
        return self.customers.source

    def name_of_plain(self, method: str) -> str:
        """What the plain top k is called beside a method's lists. Under limits, those of the method top-k differ."""
        return "plain top-k" if method == "top-k" and self.source.limits.exist else "top-k"

    def _common_floor(self, floor: int, settings: Settings) -> int | Array:
        """Tonight's part of the floor."""
        if self.nights is None:
            return floor
        window, minimums = window_of(self.nights, self.catalogue, settings.floor_nights), self.catalogue.minimums
        slots = self.source.m * settings.k
        room = int(CATCHING_UP * slots) if settings.position_weights or self.source.limits.exist else slots
        return window.copies(floor, np.zeros_like(window.place) if minimums is None else minimums, room)

    def floors(self, floor: int, settings: Settings) -> Floors:
        catalogue, weights = self.catalogue, weights_for(settings.position_weights, settings.k)
        common, slots = self._common_floor(floor, settings), self.source.m * settings.k
        return make_floors(common, slots, catalogue.counter, catalogue.minimums, self.source.limits.cap, weights)

    def floor(self, settings: Settings) -> int:
        """The floor that alpha gives, or the highest that a budget of utility may choose."""
        slots, n = self.source.m * settings.k * settings.floor_nights, self.source.n
        if settings.k > n:
            raise InputError(f"k is {settings.k}, but the catalogue has only {n:,} products. Use a k of at most {n:,}.")
        if settings.min_utility is None:
            return floor_for(settings.alpha, slots, self.catalogue.counters)
        floors = range(1, slots // self.catalogue.counters + 1)
        return bisect_left(floors, True, key=lambda floor: not self._fits(floor, settings))

    def _fits(self, floor: int, settings: Settings) -> bool:
        try:
            floors = self.floors(floor, settings)
        except InputError:
            return False
        needs_too_many = floors.weights is not None and rounds_needed(floors, self.source.m) > settings.k
        return not (needs_too_many or overfull_group(self.source, floors))

    def check_rules(self, floors: Floors, settings: Settings) -> None:
        """Refuse rules that cannot all be met, before any scoring."""
        check_lists_fit(self.source, settings.k, list(self.catalogue.limited))
        if settings.method == "fairrec":
            check_floors_fit(self.source, floors, self.catalogue.limited)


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
    for kind, labels in market.catalogue.limited.items():
        if labels.null_count:
            found.append(f"{labels.null_count:,} products have no {kind}, so the limit per {kind} leaves them free.")
    if settings.ids == "tidy":
        found += filter(
            None, (case_warning("customer", market.customers.ids), case_warning("product", market.catalogue.ids))
        )
    is_raw = settings.transform == "none" and market.scores.model is None
    if is_raw and (share := negative_share(market.source)) > MOSTLY_NEGATIVE[market.scores.kind]:
        found.append(
            f"About {share:.0%} of the scores are negative, and utility and envy count those as 0. "
            "For logits use --transform sigmoid; for log-probabilities, --transform exp."
        )
    return found
