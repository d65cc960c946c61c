"""The table `arms`: the spelling in which an experiment first met each customer, and by which they are hashed."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.io.ids.columns import with_normalized_id
from fairrec_spark.io.tables.names import Where
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import Rows, stream
from fairrec_spark.published import history
from fairrec_spark.record import Identity


def first_spellings(output: Output, salt: str) -> DataFrame | None:
    """Read the `spelling` of everyone whom a split with this salt has met, each with its `run_id`."""
    stored = _stored(output, salt)
    if stored is not None:
        return stored
    return _from_lists(output, salt)


def _stored(output: Output, salt: str) -> DataFrame | None:
    if not output.exists("arms"):
        return None
    rows = output.read("arms").where(F.col("salt") == salt).select("spelling", "run_id")
    return None if rows.isEmpty() else rows


def _from_lists(output: Output, salt: str) -> DataFrame | None:
    """Read the spellings from the lists themselves, for an experiment that began before there was this table."""
    if not (output.exists("runs") and output.exists("recommendations")):
        return None
    sliced = [run for run in history.records(output, ()) if run.options.slice]
    runs = [run for run in sliced if run.options.slice_salt == salt and run.metrics]
    if not runs:
        return None
    where: Where = (("campaign", "in", sorted({run.campaign for run in runs})),)
    is_theirs = F.col("run_id").isin([run.run_id for run in runs])
    lists = output.read("recommendations", where).where(is_theirs & (F.col("rank") == 1))
    spellings = with_normalized_id(lists.select(F.col("customer_id").cast("string").alias("id"), "run_id"), "id")
    first = F.min_by("id", "run_id").alias("spelling")
    return spellings.groupBy("fixed").agg(first, F.min("run_id").alias("run_id")).drop("fixed")


def add_newcomers(output: Output, record: Identity, customers: DataFrame, salt: str) -> None:
    """Store the spelling of each `customer_id` that the experiment meets for the first time."""
    stored = _stored(output, salt)
    earlier = _from_lists(output, salt) if stored is None else stored
    new = customers.select(F.col("customer_id").alias("spelling"))
    if earlier is not None:
        known = with_normalized_id(earlier, "spelling").select("fixed")
        new = with_normalized_id(new, "spelling").join(known, "fixed", "anti").select("spelling")
    if earlier is not None and stored is None:
        new = new.union(earlier.select("spelling"))
    rows = new.select(F.lit(salt).alias("salt"), "spelling")
    table = stream(rows)
    if len(table):
        output.write("arms", Rows(table, rows.dtypes), history.stamp_of(record))
