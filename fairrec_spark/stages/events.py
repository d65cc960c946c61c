"""What the time and the event type of an interaction mean: its weight, and whether its product counts as seen."""

from __future__ import annotations

import datetime

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.settings import Settings

DAY = 86_400
EPOCH = datetime.date(1970, 1, 1)
TYPES_SHOWN = 20


def end_of_run_date(settings: Settings) -> int:
    """Midnight after the run date, in seconds since 1970 and in UTC."""
    return ((settings.run_date or datetime.datetime.now(datetime.timezone.utc).date()) - EPOCH).days * DAY + DAY


def weight(settings: Settings) -> Column:
    """Null for a type with no weight."""
    found = F.lit(None).cast("double")
    for event, value in (settings.event_weights or {}).items():
        found = F.when(F.col("event") == event, float(value)).otherwise(found)
    return found


def is_seen_event(settings: Settings) -> Column:
    return F.col("event").isin(settings.seen_events) if settings.seen_events else F.lit(True)


def with_events(frame: DataFrame) -> DataFrame:
    """Types in lower case, and 1 for a blank value."""
    frame = frame.withColumn("event", F.coalesce(F.lower(F.trim(F.col("event").cast("string"))), F.lit("")))
    if "value" not in frame.columns:
        return frame
    is_blank = F.coalesce(F.lower(F.trim("value_text")), F.lit("")).isin("", "nan", "null", "\\n")
    return frame.withColumn("value", F.when(is_blank, 1.0).otherwise(F.col("value")))


def counted(rows: DataFrame, column: str) -> str:
    """The commonest texts of a column, with their rows."""
    types = rows.groupBy(column).count().orderBy(F.desc("count"), column).take(TYPES_SHOWN + 1)
    named = ", ".join(f"{text[:40]!r} ({count:,} rows)" for text, count in types[:TYPES_SHOWN])
    return named + ", ..." * (len(types) > TYPES_SHOWN)


def refuse_unweighted(rows: DataFrame, where: str) -> None:
    raise InputError(
        f"{where} has event types with no weight: {counted(rows, 'event')}. Give each one in --event-weights, as in "
        "view=1,purchase=10; a weight of 0 ignores a type."
    )


def weighted(rows: DataFrame, settings: Settings) -> DataFrame:
    """The interactions that ALS learns from."""
    if not settings.event_weights:
        return rows
    value = F.col("value") if "value" in rows.columns else F.lit(1.0)
    return rows.where(weight(settings) > 0).withColumn("value", value * weight(settings))


def seen(rows: DataFrame, settings: Settings) -> DataFrame:
    """The interactions that keep a product off the customer's list."""
    if settings.seen_days is not None:
        rows = rows.where(F.col("time") >= end_of_run_date(settings) - settings.seen_days * DAY)
    return rows.where(is_seen_event(settings)) if settings.seen_events else rows
