"""What the sources of scores do with rows of pairs: combining their values, counting them, and typing their ids."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import events
from fairrec_spark.io.ids.columns import id_text, try_cast
from fairrec_spark.io.transfer import download
from fairrec_spark.settings import TrainingSettings

COARSE, FINE = 2.0**-16, 2.0**-54


def exact_mean(column: str) -> Column:
    """A mean that does not depend on the order of the rows."""
    return F.coalesce(F.avg(F.expr(f"try_cast({column} AS decimal(30, 12))")).cast("double"), F.lit(0.0))


def _sorted_sum(column: str) -> Column:
    """Add in rising order, so that the order of the rows cannot matter."""
    return F.aggregate(F.sort_array(F.collect_list(column)), F.lit(0.0), lambda so_far, value: so_far + value)


def _gridded_sum(column: str) -> Column:
    """Do likewise, to 16 decimals and with no sort: multiples of a power of two add up without rounding."""
    coarse = F.when(F.abs(column) < 1e30, F.rint(F.col(column) / COARSE) * COARSE).otherwise(F.col(column))
    fine = F.rint((F.col(column) - coarse) / FINE) * FINE
    return F.sum(coarse) + F.sum(fine)


def combined(rows: DataFrame, rule: str, add: Callable[[str], Column] = _sorted_sum) -> DataFrame:
    """Make one row for each (customer, product)."""
    if "value" in rows.columns:
        value = {"sum": add("value"), "mean": add("value") / F.count("value"), "max": F.max("value")}[rule]
    else:
        value = F.count("*").cast("double") if rule == "sum" else F.max(F.lit(1.0))
    times = [F.max("time").alias("time"), F.min("time").alias("first_time")] if "time" in rows.columns else []
    return rows.groupBy("customer", "product").agg(value.alias("value"), *times)


def training_pairs(interactions: DataFrame, settings: TrainingSettings, tasks: int) -> DataFrame:
    """Make the distinct pairs that ALS learns from, partitioned by customer."""
    rows = events.weighted(interactions, settings).repartition(tasks, "customer")
    usual = "sum" if settings.feedback == "implicit" else "mean"
    return combined(rows, settings.rule_or(usual), _gridded_sum)


def buyers_in(pairs: DataFrame) -> pa.Table:
    """Count the `buyers` of each `product` in distinct pairs."""
    return download(pairs.groupBy("product").agg(F.count("customer").alias("buyers")))


def as_type(frame: DataFrame, side: str, kind: str) -> DataFrame:
    """Cast ids to the scores' type, and keep their text. One that would change becomes null: `007` is not 7."""
    own = dict(frame.dtypes)[side]
    text = id_text(F.col(side), own) if own == "binary" else F.col(side).cast("string")
    cast = try_cast(side, kind)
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
