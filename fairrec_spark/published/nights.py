"""What the nights around tonight really gave each product, for floors that span several nights."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import functions as F

from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import download
from fairrec_spark.published import history, sent
from fairrec_spark.published.sent import Mail
from fairrec_spark.settings import NightSettings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages.prepare.nights import Nights

TRAILING = -1  # the window that ends tonight, whole or not


class Promise(NamedTuple):
    """What the nights of one window share."""

    nights: int
    floor_by: str


def _in_a_row(mails: list[Mail], promise: Promise) -> list[Mail]:
    """Keep these nights up to the first that was made for another promise."""
    for count, (record, _) in enumerate(mails):
        if not record.window or (record.window.nights, record.options.floor_by) != promise:
            return mails[:count]
    return mails


def nights_around(output: Output | None, tonight: NightSettings, promise: Promise) -> Nights:
    """Read the mails before and after tonight. They are counted as sent, so a night without one shifts nothing."""
    date = tonight.date
    span = promise.nights - 1
    if not (output and output.exists("runs")):
        return Nights(date.toordinal())
    before = _in_a_row(sent.mails_before(output, tonight.campaign, date, span), promise)
    later = history.published_nights(output, tonight.campaign, days_from(date, -1), span + 1)
    own = _in_a_row([Mail(run) for run in later if run.run_date == date], promise)
    after = _in_a_row(sent.counted(output, [run for run in later if run.run_date > date][:span]), promise)
    steps = (own, 0), (before, 1), (after, -1)
    numbers = [run.window.number + step for mails, step in steps for run, _ in mails if run.window]
    number = numbers[0] if numbers else date.toordinal()
    if not (before or after):
        return Nights(number)
    floor = min(run.floor for run, _ in (*before, *after))
    return Nights(number, tuple(run for run, _ in before[::-1]), floor, _sums(output, before, after, promise))


def _sums(output: Output, before: list[Mail], after: list[Mail], promise: Promise) -> pa.Table:
    """Sum the attention of each holder of a floor over the other nights.

    `others` is its least sum over the other nights of any whole window that holds tonight, and `lacking` the most by
    which such a sum is below that of its floors. `earlier` and `earlier_floors` are the sums over the nights `before`,
    and `present` is the number of those on which it was in the catalogue.
    """
    nights = [*before[::-1], *after]
    span = promise.nights - 1
    windows = [(night.run.run_id, TRAILING) for night in before]
    windows += [
        (night.run.run_id, first) for first in range(len(nights) - span + 1) for night in nights[first : first + span]
    ]
    parts = (output.read(part[0].exposure_table, sent.of_mails(part, "run_id")) for part in sent.by_table(nights))
    columns = "run_id", "product_id", "producer_id", "floor", "attention"
    rows = reduce(lambda a, b: a.union(b), (part.select(*columns) for part in parts))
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
