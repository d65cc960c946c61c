"""What the nights around tonight really gave each product, for floors that span several nights."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import functions as F

from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import download
from fairrec_spark.published import history
from fairrec_spark.record import Record
from fairrec_spark.settings import Settings
from fairrec_spark.stages.nights import Nights

TRAILING = -1  # the window that ends tonight, whole or not


def _in_a_row(records: list[Record], settings: Settings) -> list[Record]:
    """The first of these nights, as far as they were made for the same promise."""
    for count, record in enumerate(records):
        if not record.window or (record.window.nights, record.settings["floor_by"]) != (
            settings.floor_nights,
            settings.floor_by,
        ):
            return records[:count]
    return records


def nights_around(output: Output | None, settings: Settings) -> Nights:
    """Nights are counted as they were published, so a missed one shifts nothing."""
    assert settings.run_date
    date, span = settings.run_date, settings.floor_nights - 1
    if not (output and output.exists("runs")):
        return Nights(date.toordinal())
    before = _in_a_row(history.published_nights(output, settings.campaign, date, -span), settings)
    later = history.published_nights(output, settings.campaign, history.days_from(date, -1), span + 1)
    own = _in_a_row([night for night in later if night.run_date == date], settings)
    after = _in_a_row([night for night in later if night.run_date > date][:span], settings)
    numbers = [
        run.window.number + step for runs, step in ((own, 0), (before, 1), (after, -1)) for run in runs if run.window
    ]
    number = numbers[0] if numbers else date.toordinal()
    if not (nights := [*before[::-1], *after]):
        return Nights(number)
    return Nights(
        number, tuple(before[::-1]), min(night.floor for night in nights), _sums(output, before, after, settings)
    )


def _sums(output: Output, before: list[Record], after: list[Record], settings: Settings) -> pa.Table:
    """By holder: `others`, its least sum over a whole window; `earlier` and `present`, over the nights `before`."""
    nights, span = [*before[::-1], *after], settings.floor_nights - 1
    windows = [(night.run_id, TRAILING) for night in before]
    windows += [
        (night.run_id, first) for first in range(len(nights) - span + 1) for night in nights[first : first + span]
    ]
    rows = output.read(
        "exposure", (*equals(campaign=settings.campaign), ("run_id", "in", [night.run_id for night in nights]))
    )
    rows = rows.join(
        F.broadcast(output.spark.createDataFrame(windows or [("", 0)], "run_id string, window int")), "run_id"
    )
    producer = F.when(F.lit(settings.floor_by == "producer"), F.col("producer_id"))
    holder = producer.alias("producer_id"), F.when(producer.isNull(), F.col("product_id")).alias("product_id")
    sums = rows.groupBy(*holder, "window").agg(
        F.sum("attention").alias("sum"), F.count_distinct("run_id").alias("nights")
    )
    is_trailing = F.col("window") == TRAILING
    return download(
        sums.groupBy("producer_id", "product_id").agg(
            F.min(F.when(~is_trailing & (F.col("nights") == span), F.col("sum"))).alias("others"),
            F.max(F.when(is_trailing, F.col("sum"))).alias("earlier"),
            F.max(F.when(is_trailing, F.col("nights"))).alias("present"),
        )
    )
