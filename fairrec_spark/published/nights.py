"""What the nights around tonight really gave each product, for floors that span several nights."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import functions as F

from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import download
from fairrec_spark.published import history
from fairrec_spark.record import Record
from fairrec_spark.settings import NightSettings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages.prepare.nights import Nights

TRAILING = -1  # the window that ends tonight, whole or not


class Promise(NamedTuple):
    """What the nights of one window share."""

    nights: int
    floor_by: str


def _in_a_row(records: list[Record], promise: Promise) -> list[Record]:
    """Keep these nights up to the first that was made for another promise."""
    for count, record in enumerate(records):
        if not record.window or (record.window.nights, record.options.floor_by) != promise:
            return records[:count]
    return records


def nights_around(output: Output | None, tonight: NightSettings, promise: Promise) -> Nights:
    """Read the nights before and after tonight. They are counted as published, so a missed one shifts nothing."""
    date = tonight.date
    span = promise.nights - 1
    if not (output and output.exists("runs")):
        return Nights(date.toordinal())
    before = _in_a_row(history.published_nights(output, tonight.campaign, date, -span), promise)
    later = history.published_nights(output, tonight.campaign, days_from(date, -1), span + 1)
    own = _in_a_row([night for night in later if night.run_date == date], promise)
    after = _in_a_row([night for night in later if night.run_date > date][:span], promise)
    numbers = [
        run.window.number + step for runs, step in ((own, 0), (before, 1), (after, -1)) for run in runs if run.window
    ]
    number = numbers[0] if numbers else date.toordinal()
    nights = [*before[::-1], *after]
    if not nights:
        return Nights(number)
    return Nights(
        number, tuple(before[::-1]), min(night.floor for night in nights), _sums(output, before, after, promise)
    )


def _sums(output: Output, before: list[Record], after: list[Record], promise: Promise) -> pa.Table:
    """Sum the attention of each holder of a floor over the other nights.

    `others` is its least sum over the other nights of any whole window that holds tonight, and `lacking` the most by
    which such a sum is below that of its floors. `earlier` and `earlier_floors` are the sums over the nights `before`,
    and `present` is the number of those on which it was in the catalogue.
    """
    nights = [*before[::-1], *after]
    span = promise.nights - 1
    windows = [(night.run_id, TRAILING) for night in before]
    windows += [
        (night.run_id, first) for first in range(len(nights) - span + 1) for night in nights[first : first + span]
    ]
    rows = output.read(
        "exposure", (*equals(campaign=nights[0].campaign), ("run_id", "in", [night.run_id for night in nights]))
    )
    rows = rows.join(
        F.broadcast(output.spark.createDataFrame(windows or [("", 0)], "run_id string, window int")), "run_id"
    )
    producer = F.when(F.lit(promise.floor_by == "producer"), F.col("producer_id"))
    quota_group = producer.alias("producer_id"), F.when(producer.isNull(), F.col("product_id")).alias("product_id")
    by_night = rows.groupBy(*quota_group, "window", "run_id").agg(
        F.sum("attention").alias("got"), F.max("floor").alias("floor")
    )
    sums = by_night.groupBy("producer_id", "product_id", "window").agg(
        F.sum("got").alias("sum"), F.sum("floor").alias("floors"), F.count("*").alias("nights")
    )
    is_trailing = F.col("window") == TRAILING
    is_whole = ~is_trailing & (F.col("nights") == span)
    return download(
        sums.groupBy("producer_id", "product_id").agg(
            F.min(F.when(is_whole, F.col("sum"))).alias("others"),
            F.max(F.when(is_whole, F.col("floors") - F.col("sum"))).alias("lacking"),
            F.max(F.when(is_trailing, F.col("sum"))).alias("earlier"),
            F.max(F.when(is_trailing, F.col("floors"))).alias("earlier_floors"),
            F.max(F.when(is_trailing, F.col("nights"))).alias("present"),
        )
    )
