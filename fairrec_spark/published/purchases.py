"""Which of a night's slots hold something that the customer has bought since the run."""

from __future__ import annotations

from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import Inputs, events
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import Rows
from fairrec_spark.published import history
from fairrec_spark.record import Record
from fairrec_spark.settings import Settings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.publish import Tables

PAIR = ["customer_id", "product_id"]
TABLE = "work_purchases"


def count_purchases(slots: DataFrame, interactions: DataFrame, settings: Settings) -> DataFrame:
    """Count the `purchases` of each slot that --preferred or --buy-again chose, with the time of the `latest`.

    Such a slot may hold what the customer had already. So a run stores these counts, and its export counts again.
    """
    sales = events.sales(interactions, settings.history, settings.values)
    rows = events.seen(interactions, settings.history, None) if sales is None else sales
    if "value" in rows.columns and settings.counts_purchases:
        rows = rows.where(F.col("value") > 0)
    time = F.col("time") if "time" in rows.columns else F.lit(None).cast("double")
    bought = rows.select(F.col("customer").alias(PAIR[0]), F.col("product").alias(PAIR[1]), time.alias("time"))
    pinned = slots.where(F.col("source") != "model").select(*PAIR)
    joined = pinned.join(bought.withColumn("is_purchase", F.lit(True)), PAIR, "left")
    return joined.groupBy(*PAIR).agg(F.count("is_purchase").alias("purchases"), F.max("time").alias("latest"))


def with_purchase_counts(tables: Tables, scores: Scores, inputs: Inputs, settings: Settings) -> Tables:
    """Add those counts to a run's tables, if it has a history and such slots."""
    if not (inputs.history and (settings.sources.preferred or settings.history.buy_again)):
        return tables
    spark = inputs.history.frame.sparkSession
    slots = [rows.frame(spark).select(*PAIR, "source") for rows in (tables.recommendations, tables.spares) if rows]
    counts = count_purchases(reduce(lambda a, b: a.union(b), slots), aligned(inputs.history, scores), settings)
    return tables._replace(work_purchases=Rows(counts, counts.dtypes))


def bought_since(
    output: Output, record: Record, slots: DataFrame, interactions: DataFrame, settings: Settings
) -> list[DataFrame]:
    """Find the pairs of the `slots` that have a row among the `interactions` which the run did not read."""
    found = []
    if not settings.history.include_seen:  # The run barred all that was seen, so such a row is new whatever its date.
        seen = events.seen(interactions, settings.history, settings.history.since(settings.night))
        chosen = slots.where(F.col("source") == "model").select(*PAIR)
        found.append(chosen.join(seen.select("customer", "product").toDF(*PAIR), PAIR, "semi"))
    if record.slots_by_source:
        then = _counted_by_the_run(output, record, slots, interactions, settings)
        both = count_purchases(slots, interactions, settings).join(then.toDF(*PAIR, "purchases_then", "then"), PAIR)
        # A rolling window of orders may lose an old row as it gains a new one.
        is_new = (F.col("purchases") > F.col("purchases_then")) | (F.col("latest") > F.col("then"))
        found.append(both.where(is_new).select(*PAIR))
    return found


def _counted_by_the_run(
    output: Output, record: Record, slots: DataFrame, interactions: DataFrame, settings: Settings
) -> DataFrame:
    """Read the stored counts. A night without them is taken to have read the rows up to its newest."""
    if history.has_table(output, TABLE) and output.first_run(TABLE, history.of_run(record)):
        return output.read(TABLE, history.of_run(record)).select(*PAIR, "purchases", "latest")
    if "time" in interactions.columns:
        newest = record.vitals and record.vitals.newest_interaction
        end = newest.timestamp() + 1 if newest else settings.night.midnight(1)  # The record keeps whole seconds.
        interactions = interactions.where(F.col("time") < end)
    return count_purchases(slots, interactions, settings)
