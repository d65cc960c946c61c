"""What the time and the event type of an interaction mean: its weight, and whether its product counts as seen."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import known
from fairrec_spark.settings import HistorySettings, ValueSettings

TYPES_SHOWN = 20
NO_SALES = "none of the types of event is known to be a purchase. Name those that are with --seen-events."
ONLY_SEEN = "only_seen"  # a column, true for a row that could not be read whole. It is there only if there are some.


def weight(values: ValueSettings) -> Column:
    """Return the weight of each row's event type, or null for a type with none."""
    found = F.lit(None).cast("double")
    for event, value in (values.event_weights or {}).items():
        found = F.when(F.col("event") == event, float(value)).otherwise(found)
    return found


def is_seen_event(seen: HistorySettings) -> Column:
    return F.col("event").isin(seen.seen_events) if seen.seen_events else F.lit(True)


def is_purchase(seen: HistorySettings, values: ValueSettings) -> Column:
    """Tell the rows that are sales. A type of weight 0 is none even if it is seen, as a return is."""
    if not values.event_weights:
        return is_seen_event(seen)
    return is_seen_event(seen) & F.coalesce(weight(values) > 0, F.lit(True))


def is_sale(rows: DataFrame, seen: HistorySettings, values: ValueSettings) -> Column | None:
    """Tell the rows that surely are purchases, or return None if no type of event is known to be one.

    A type is one by its name or, if the name tells nothing, by standing in --seen-events.
    """
    if "event" not in rows.columns:
        return F.lit(True)
    weights = values.event_weights or {}
    types = {*weights, *(seen.seen_events or ())} or {event for (event,) in rows.select("event").distinct().collect()}
    meanings = {each: known.event_of(each) for each in sorted(types) if weights.get(each) != 0}
    bought = [
        each for each, event in meanings.items() if (event.is_purchase if event else each in (seen.seen_events or ()))
    ]
    return F.col("event").isin(bought) if bought else None


def sales(rows: DataFrame, seen: HistorySettings, values: ValueSettings) -> DataFrame | None:
    rows = readable(rows)
    test = is_sale(rows, seen, values)
    return None if test is None else rows.where(test)


def is_barring(rows: DataFrame, values: ValueSettings) -> Column:
    """Tell the returns and dislikes by their type. One that the user gave a weight means something else."""
    if "event" not in rows.columns:
        return F.lit(False)
    if values.event_weights:
        types = [each for each, weight in values.event_weights.items() if not weight]
    else:
        types = [each for (each,) in rows.select("event").distinct().collect()]
    return F.col("event").isin(sorted(each for each in types if (event := known.event_of(each)) and event.bars_product))


def with_events(frame: DataFrame) -> DataFrame:
    """Put the types in lower case, and count a blank value as 1."""
    frame = frame.withColumn("event", F.coalesce(F.lower(F.trim(F.col("event").cast("string"))), F.lit("")))
    if "value" not in frame.columns:
        return frame
    is_blank = F.coalesce(F.lower(F.trim("value_text")), F.lit("")).isin("", "nan", "null", "\\n")
    return frame.withColumn("value", F.when(is_blank, 1.0).otherwise(F.col("value")))


def counted(rows: DataFrame, column: str) -> str:
    """List the commonest texts of a column, as in "'view' (200 rows), 'cart' (3 rows)"."""
    types = rows.groupBy(column).count().orderBy(F.desc("count"), column).take(TYPES_SHOWN + 1)
    named = ", ".join(f"{text[:40]!r} ({count:,} rows)" for text, count in types[:TYPES_SHOWN])
    return named + (", ..." if len(types) > TYPES_SHOWN else "")


def readable(rows: DataFrame) -> DataFrame:
    return rows.where(~F.col(ONLY_SEEN)) if ONLY_SEEN in rows.columns else rows


def weighted(rows: DataFrame, values: ValueSettings) -> DataFrame:
    """Keep the interactions that ALS learns from, and multiply their values by their weights."""
    rows = readable(rows)
    if not values.event_weights:
        return rows
    value = F.col("value") if "value" in rows.columns else F.lit(1.0)
    return rows.where(weight(values) > 0).withColumn("value", value * weight(values))


def is_seen(settings: HistorySettings, since: float | None) -> Column:
    """Tell the interactions that bar their product. One whose time is not known may be recent, and so does."""
    is_recent = F.lit(True) if since is None else F.col("time").isNull() | (F.col("time") >= since)
    return is_recent & is_seen_event(settings)


def seen(rows: DataFrame, settings: HistorySettings, since: float | None) -> DataFrame:
    return rows.where(is_seen(settings, since))
