"""What the sources of scores do with rows of pairs: combining their values, counting them, and typing their ids."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import events
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.transfer import download
from fairrec_spark.settings import TrainingSettings


def exact_mean(column: str) -> Column:
    """A mean that does not depend on the order of the rows."""
    return F.coalesce(F.avg(F.expr(f"try_cast({column} AS decimal(30, 12))")).cast("double"), F.lit(0.0))


def combined(rows: DataFrame, rule: str) -> DataFrame:
    """One row for each (customer, product). Values are added in sorted order, so row order cannot matter."""
    if "value" in rows.columns:
        values = F.sort_array(F.collect_list("value"))
        total = F.aggregate(values, F.lit(0.0), lambda so_far, value: so_far + value)
        value = {"sum": total, "mean": total / F.count("value"), "max": F.max("value")}[rule]
    else:
        value = F.count("*").cast("double") if rule == "sum" else F.max(F.lit(1.0))
    latest = [F.max("time").alias("time")] if "time" in rows.columns else []
    return rows.groupBy("customer", "product").agg(value.alias("value"), *latest)


def training_pairs(interactions: DataFrame, settings: TrainingSettings, tasks: int) -> DataFrame:
    """Make the distinct pairs that ALS learns from, partitioned by customer."""
    rows = events.weighted(interactions, settings).repartition(tasks, "customer")
    usual = "sum" if settings.feedback == "implicit" else "mean"
    return combined(rows, settings.rule_or(usual))


def buyers_in(pairs: DataFrame) -> pa.Table:
    """Count the `buyers` of each `product` in distinct pairs."""
    return download(pairs.groupBy("product").agg(F.count("customer").alias("buyers")))


def as_type(frame: DataFrame, side: str, kind: str) -> DataFrame:
    """Cast ids to the scores' type, and keep their text. One that would change becomes null: `007` is not 7."""
    own = dict(frame.dtypes)[side]
    text = id_text(F.col(side), own) if own == "binary" else F.col(side).cast("string")
    cast = F.expr(f"try_cast({side} AS {kind})")
    if (own, kind) == ("binary", "string"):
        cast = text
    elif (own, kind) == ("string", "binary"):  # as an earlier release published them
        digits = F.translate(text, "-{}", "")
        as_bytes = F.unhex(digits)
        is_spelt_so = F.translate(id_text(as_bytes, kind), "-", "") == F.lower(digits)
        return frame.withColumns({side: F.when(is_spelt_so, as_bytes).otherwise(cast), f"{side}_text": text})
    if own != kind and kind != "string":
        is_spelt_so = (cast.cast("string") == text) | (id_text(cast, kind) == text)
        cast = F.when(is_spelt_so if own == "string" else cast == F.col(side), cast)
    return frame.withColumns({side: cast, f"{side}_text": text})
