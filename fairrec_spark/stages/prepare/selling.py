"""How each product has sold: its buyers, its trend, its popularity, and the history that --floor-where may name."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.inputs import (
    Inputs,
    events,
)
from fairrec_spark.io.transfer import download
from fairrec_spark.limits import DAY
from fairrec_spark.settings import NightSettings, Settings, TrainingSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.matching import aligned

HISTORY = ("days_since_last", "days_since_first", "buyers")
QUICKER = 4  # The trend forgets so many times faster than the model does.
UNITS = 10**15  # into which 1 is cut, so that sums are of whole numbers
LOW_BITS = 25  # Those are added in two halves, which cannot overflow.


@dataclass(frozen=True)
class ProductSales:
    """How each of tonight's products has sold. One pass over the history gives every figure."""

    ids: pa.Array
    scores: Scores
    inputs: Inputs
    settings: Settings

    @cached_property
    def _pairs(self) -> DataFrame | None:
        """The pairs that ALS was given. They say as much as the history, if no type of event tells its rows apart."""
        assert self.inputs.history
        return None if "event" in self.inputs.history.frame.columns else self.scores.training_pairs()

    @cached_property
    def _rows(self) -> DataFrame:
        assert self.inputs.history
        return events.readable(aligned(self.inputs.history, self.scores)) if self._pairs is None else self._pairs

    @cached_property
    def _is_sale(self) -> Column | None:
        return events.is_sale(self._rows, self.settings.history, self.settings.training)

    @cached_property
    def _totals(self) -> pa.Table:
        assert self.inputs.history
        latest = self.inputs.history.latest
        return product_totals(self._rows, self._is_sale, latest, self.settings.training, self._pairs is not None)

    @property
    def buyers(self) -> Array | None:
        """The customers from whom ALS would learn of each product, or None without interactions."""
        return by_product(self.ids, self._totals, "pairs", 0) if self.inputs.history else None

    @property
    def popularity(self) -> Array:
        """The buyers, each faded by the half-life since their last purchase of the product, if there is one."""
        return by_product(self.ids, self._totals, "popularity", 0.0)

    @property
    def lifts(self) -> Array:
        return lifts_of(self.ids, self._totals)

    @cached_property
    def history(self) -> pa.Table | None:
        """The columns of `HISTORY`, if the purchases are known."""
        if not self.inputs.history or self._is_sale is None:
            return None
        sold = self._totals.take(pc.index_in(self.ids, self._totals["product"].cast(self.ids.type)))
        night = self.settings.night
        cells = days_since(sold["last"], night), days_since(sold["first"], night), sold["buyers"].fill_null(0)
        return pa.table(dict(zip(HISTORY, cells, strict=True)))


def days_since(seconds: pa.ChunkedArray, night: NightSettings) -> pa.Array:
    """Count the days from each time to the run date, in the night's zone. A null stays null."""
    whole = pc.floor(seconds.cast(pa.float64())).cast(pa.int64())
    moments = whole.cast(pa.timestamp("s", "UTC")).to_pandas()
    dates = moments.dt.tz_convert(night.time_zone or "UTC").dt.tz_localize(None).dt.normalize()
    return pa.array((pd.Timestamp(night.date) - dates).dt.days, pa.int64(), from_pandas=True)


def by_product(ids: pa.Array, table: pa.Table, column: str, missing: float) -> Array:
    """Look up a column of a table that has a row for each `product`."""
    return table[column].take(pc.index_in(ids, table["product"].cast(ids.type))).fill_null(missing).to_numpy()


def product_totals(
    rows: DataFrame, is_sale: Column | None, latest: float, settings: TrainingSettings, are_distinct: bool = False
) -> pa.Table:
    """Add up, for each `product`, its distinct pairs.

    `pairs`, `weight` and `recent` are of the rows that ALS learns from, where a pair counts by its heaviest event.
    `buyers`, `first`, `last` and `popularity` are of the sales, or of those same rows if `is_sale` is not known.
    """
    weight = F.lit(1.0)
    if settings.event_weights:
        weight = events.weight(settings) / max(settings.event_weights.values())
    is_learnt = weight > 0
    is_sale = is_learnt if is_sale is None else is_sale
    time = F.col("time") if "time" in rows.columns else F.lit(None).cast("double")
    first_time = F.col("first_time") if "first_time" in rows.columns else time

    def faded(quicker: float) -> Column:
        half_life = settings.half_life_days
        return F.pow(0.5, (latest - time) / (half_life * DAY / quicker)) if half_life else F.lit(1.0)

    pairs = rows.select(
        "customer",
        "product",
        F.when(is_learnt, weight).alias("weight"),
        F.when(is_learnt, weight * faded(QUICKER)).alias("recent"),
        F.when(is_sale, faded(1)).alias("popularity"),
        F.when(is_sale, first_time).alias("first"),
        F.when(is_sale, time).alias("last"),
    )
    if not are_distinct:
        highest = (F.max(name).alias(name) for name in ("weight", "recent", "popularity", "last"))
        pairs = pairs.groupBy("customer", "product").agg(*highest, F.min("first").alias("first"))
    is_known = F.col("customer").isNotNull()  # to the scores' type of id
    totals = pairs.groupBy("product").agg(
        F.count(F.when(is_known, F.col("weight"))).alias("pairs"),
        F.count(F.when(is_known, F.col("popularity"))).alias("buyers"),
        *map(_exact_sum, ("weight", "recent", "popularity")),
        F.min("first").alias("first"),
        F.max("last").alias("last"),
    )
    return download(totals).sort_by("product")


def lifts_of(ids: pa.Array, totals: pa.Table) -> Array:
    """Work out the lift of each of the `ids` from the `product_totals`. One with no history has a lift of 1.

        recent(p)   = sum over p's pairs of 0.5 ** (age of the pair's latest row / (half-life / 4))
        expected(p) = p's pairs * the sum of recent over all products / all pairs
        lift(p)     = (recent(p) + 1) / (expected(p) + 1)

    Under event weights a pair counts by its heaviest event, with the weights scaled so that the average pair is 1.
    """
    products = totals.filter(totals["weight"].is_valid())
    scale = products["pairs"].to_numpy().sum() / products["weight"].to_numpy().sum()
    usual, recent = (scale * products[name].to_numpy() for name in ("weight", "recent"))
    lifts = pa.array((recent + 1) / (usual * recent.sum() / usual.sum() + 1))
    return by_product(ids, products.append_column("lift", lifts), "lift", 1.0)


def _exact_sum(column: str) -> Column:
    """Add up numbers from 0 to 1, so that the order of the rows cannot matter. Spark is slow over decimals."""
    units = F.rint(F.col(column) * UNITS).cast("long")
    high = F.sum(F.shiftright(units, LOW_BITS))
    low = F.sum(units.bitwiseAND(2**LOW_BITS - 1))
    return ((high * float(2**LOW_BITS) + low) / UNITS).alias(column)
