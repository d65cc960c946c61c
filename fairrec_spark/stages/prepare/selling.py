"""How each product has sold: its trend, its popularity, and the history by which --floor-where decides."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NullType

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    FLOOR_TRAITS,
    Inputs,
    Marks,
    Sql,
    SqlInput,
    Use,
    Validated,
    Writing,
    events,
    failure,
    type_columns,
)
from fairrec_spark.io.transfer import download, upload
from fairrec_spark.limits import DAY
from fairrec_spark.settings import Settings, TrainingSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.matching import aligned

HISTORY = ("days_since_last", "days_since_first", "buyers")
RECORD, PRODUCT = "__fairrec_history", "__fairrec_product"  # so that the catalog may have any column

QUICKER = 4  # The trend forgets so many times faster than the model does.


class Floored(NamedTuple):
    has_floor: Array  # by product
    undecided: int  # products for which the condition is null
    warnings: list[str]


def selling_of(ids: pa.Array, scores: Scores, inputs: Inputs, settings: Settings, with_buyers: bool) -> pa.Table | None:
    """Work out the columns of `HISTORY` for each of the `ids`. Returns None if the purchases are not known."""
    rows = (
        events.sales(aligned(inputs.history, scores), settings.history, settings.training) if inputs.history else None
    )
    if rows is None:
        return None
    time = F.col("time") if "time" in rows.columns else F.lit(None).cast("double")
    buyers = F.count_distinct("customer") if with_buyers else F.lit(0)
    sold = download(
        rows.groupBy("product").agg(F.max(time).alias("last"), F.min(time).alias("first"), buyers.alias("buyers"))
    )
    sold = sold.take(pc.index_in(ids, sold["product"].cast(ids.type)))

    def days_since(seconds: pa.ChunkedArray) -> pa.Array:
        # Floats with NaN among them make pandas overflow now and then, so it gets whole numbers.
        whole = (seconds.to_pandas() // 1).astype("Int64")
        moments = pd.to_datetime(whole, unit="s", utc=True, errors="coerce")
        dates = moments.dt.tz_convert(settings.night.time_zone or "UTC").dt.tz_localize(None).dt.normalize()
        return pa.array((pd.Timestamp(settings.night.date) - dates).dt.days, pa.int64(), from_pandas=True)

    cells = days_since(sold["last"]), days_since(sold["first"]), sold["buyers"].cast(pa.int64()).fill_null(0)
    return pa.table(dict(zip(HISTORY, cells, strict=True)))


def history_named(text: str | None) -> list[str]:
    """List the columns of history that the condition names, and refuse any other."""
    sql = Sql("--floor-where", text or "")
    named = [name.casefold() for name in sql.fields_of("history")]
    unknown = sorted(set(named) - set(HISTORY))
    if unknown:
        raise InputError(f"{sql} names history.{unknown[0]}. Use {', '.join(f'history.{name}' for name in HISTORY)}.")
    return named


def find_floored(
    ids: pa.Array, selling: pa.Table | None, scores: Scores, inputs: Inputs, settings: Settings
) -> Floored:
    """Evaluate the condition. A product with variants meets it if one of those on offer does."""
    sql = Sql("--floor-where", str(settings.columns.floor_where))
    named = history_named(sql.given)
    if named and selling is None:
        raise InputError(f"{sql} names history, but {events.NO_SALES}")
    catalog = inputs.master_list("product")
    where = catalog.where if catalog else "the history"
    names = [*((catalog.summary.columns or []) if catalog else ()), *(f"history.{name}" for name in HISTORY)]
    rows = _rows(ids, selling if named else None, scores, inputs)
    side = SqlInput(rows, where, catalog.marks if catalog else Marks())
    try:
        found = type_columns(sql.renamed("history", RECORD), Use.TRUTH, {None: side}, Writing.of(settings))
        judged = found.rows[None].select(PRODUCT, F.expr(found.text).alias("meets"))
        kind = judged.schema["meets"].dataType
        if not isinstance(kind, BooleanType | NullType):
            raise InputError(f"{sql} gives a {kind.simpleString()}, not true or false. Compare it, as in stock > 0.")
        by_product = download(judged.groupBy(PRODUCT).agg(F.max(F.col("meets").cast("boolean")).alias("meets")))
    except Exception as error:
        raise InputError(re.sub(RECORD, "history", str(failure(sql, error, where, names)))) from error
    meets = by_product.sort_by(PRODUCT)["meets"]
    found.findings.refuse_unparsed()
    found.findings.refuse_many(settings.files.max_unreadable, lambda: meets.null_count / len(ids))
    has_floor = meets.fill_null(False).to_numpy()
    none = [] if has_floor.any() else [f"No product meets {sql}, so none has the common floor. Check it."]
    return Floored(has_floor, meets.null_count, [*found.findings.warnings, *none])


def _rows(ids: pa.Array, selling: pa.Table | None, scores: Scores, inputs: Inputs) -> DataFrame:
    """Make a row for each variant on offer: its product's place, its history, and the catalog's columns."""
    history = {name: selling[name] if selling else pa.nulls(len(ids), pa.int64()) for name in HISTORY}
    table = pa.table({"product": ids, "place": np.arange(len(ids)), **history})
    schema = f"product {scores.id_type('product')}, place long, {', '.join(f'{name} long' for name in HISTORY)}"
    rows = upload(scores.products.sparkSession, table, schema)
    own = F.col("place").alias(PRODUCT), F.struct(*HISTORY).alias(RECORD)
    catalog = inputs.master_list("product")
    if not catalog or FLOOR_TRAITS not in catalog.frame.columns:  # A backtest makes one of the history.
        return rows.select(*own)
    return rows.join(aligned(catalog, scores).select("product", FLOOR_TRAITS), "product").select(
        *own, F.inline(FLOOR_TRAITS)
    )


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


def lifts_of(ids: pa.Array, interactions: Validated | None, settings: TrainingSettings) -> Array:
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
