"""What sells: a product's popularity, and its lift, which is how far its recent sales exceed its usual share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.intake import Inputs, Screened, events
from fairrec_spark.io.transfer import download
from fairrec_spark.limits import DAY
from fairrec_spark.settings import Settings, TrainingSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.selling import history_named, selling_of

QUICKER = 4  # The trend forgets so many times faster than the model does.


@dataclass(frozen=True)
class ProductSales:
    """How each of tonight's products has sold. Each figure costs a pass over the history, so it waits until asked."""

    ids: pa.Array
    scores: Scores
    inputs: Inputs
    settings: Settings

    @cached_property
    def history(self) -> pa.Table | None:
        """The columns that --floor-where may name, if the purchases are known."""
        with_buyers = "buyers" in history_named(self.settings.columns.floor_where)
        return selling_of(self.ids, self.scores, self.inputs, self.settings, with_buyers)

    @cached_property
    def popularity(self) -> Array:
        return popularity_of(self.ids, self.scores, self.inputs, self.settings)

    @cached_property
    def lifts(self) -> Array:
        return lifts_of(self.ids, self.inputs.history, self.settings.training)


def lifts_of(ids: pa.Array, interactions: Screened | None, settings: TrainingSettings) -> Array:
    """Work out the lift of each of the `ids`. One with no history has a lift of 1.

        recent(p)   = sum over p's pairs of 0.5 ** (age of the pair's latest row / (half-life / 4))
        expected(p) = p's pairs * the sum of recent over all products / all pairs
        lift(p)     = (recent(p) + 1) / (expected(p) + 1)

    Under event weights a pair counts by its heaviest event, with the weights scaled so that the average pair is 1.
    """
    assert interactions and settings.half_life_days
    rows = events.weighted(interactions.frame, settings)
    weight = F.lit(1.0)
    if settings.event_weights:
        weight = events.weight(settings) / max(settings.event_weights.values())
    half_lives = (interactions.latest - F.col("time")) / (settings.half_life_days * DAY / QUICKER)
    pairs = rows.groupBy("customer", "product").agg(
        F.max(weight).alias("weight"), F.max(weight * F.pow(0.5, half_lives)).alias("recent")
    )
    totals = pairs.groupBy("product").agg(F.count("*").alias("pairs"), *map(_exact_sum, ("weight", "recent")))
    products = download(totals).sort_by("product")
    scale = products["pairs"].to_numpy().sum() / products["weight"].to_numpy().sum()
    usual, recent = (scale * products[name].to_numpy() for name in ("weight", "recent"))
    lifts = pa.array((recent + 1) / (usual * recent.sum() / usual.sum() + 1))
    return lifts.take(pc.index_in(ids, products["product"].cast(ids.type))).fill_null(1.0).to_numpy()


def popularity_of(ids: pa.Array, scores: Scores, inputs: Inputs, settings: Settings) -> Array:
    """Count each product's buyers, each faded by the half-life since their last purchase of it, if there is one."""
    history = inputs.history
    assert history
    everything = aligned(history, scores)
    sales = events.sales(everything, settings.history, settings.training)
    rows = events.weighted(everything, settings.training) if sales is None else sales
    half_life = settings.training.half_life_days
    weight = F.pow(0.5, (history.latest - F.col("time")) / (half_life * DAY)) if half_life else F.lit(1.0)
    pairs = rows.groupBy("customer", "product").agg(F.max(weight).alias("buyers"))
    products = download(pairs.groupBy("product").agg(_exact_sum("buyers")))
    return products["buyers"].take(pc.index_in(ids, products["product"].cast(ids.type))).fill_null(0.0).to_numpy()


def _exact_sum(column: str) -> Column:
    """Add up so that the order of the rows cannot matter."""
    return F.sum(F.col(column).cast("decimal(18, 15)")).cast("double").alias(column)
