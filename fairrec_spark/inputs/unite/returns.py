"""Netting returns against purchases. A pair that was returned in full teaches nothing, and is not offered again."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import known
from fairrec_spark.inputs.opened import SIDES
from fairrec_spark.inputs.specs import KINDS
from fairrec_spark.inputs.validate.events import ONLY_SEEN
from fairrec_spark.inputs.validate.validated import Inputs, Validated
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import try_cast
from fairrec_spark.settings import ValueSettings

RETURNED_IN_FULL = "returned in full"
PAIR = list(SIDES)


def with_returns_netted(inputs: Inputs, values: ValueSettings, caches: Caches) -> Inputs:
    """Use up the input `returns`."""
    history = inputs.history
    returns = inputs.get("returns")
    if not (history and returns):
        return inputs
    rows = history.frame
    rows = rows if "value" in rows.columns else rows.withColumn("value", F.lit(1.0))
    rows = rows if ONLY_SEEN in rows.columns else rows.withColumn(ONLY_SEEN, F.lit(False))
    pairs = caches.keep(kept_shares(rows, typed_as(returns.frame, rows), values))
    undone = pairs.where(F.col("share") == 0)
    undone_pairs, undone_rows = undone.agg(F.count("*"), F.coalesce(F.sum("rows"), F.lit(0))).collect()[0]

    netted = rows.join(pairs.select(*PAIR, "share"), PAIR, "left")
    netted = netted.withColumns(
        {
            "value": F.col("value") * F.coalesce("share", F.lit(1.0)),
            ONLY_SEEN: F.col(ONLY_SEEN) | F.col("share").eqNullSafe(0.0),
        }
    )
    if undone_rows:
        netted = netted.union(caches.keep(_stand_ins(netted)))
    history = history.without({RETURNED_IN_FULL: undone_rows}, netted.select(*rows.columns), returns.fingerprint)
    inputs = inputs.without("returns").updated(history)
    if not undone_pairs:
        return inputs
    barred = undone.select(*PAIR, *filter(undone.columns.__contains__, ["time"]))
    return inputs.updated(_with_more(inputs.get("seen"), replace(returns, frame=barred, rows=undone_pairs), history))


def typed_as(rows: DataFrame, model: DataFrame) -> DataFrame:
    """Give the ids of some rows the types that they have in the interactions, from which they came."""
    kinds = dict(model.dtypes)
    return rows.withColumns({side: try_cast(side, kinds[side]) for side in SIDES})


def kept_shares(rows: DataFrame, returns: DataFrame, values: ValueSettings) -> DataFrame:
    """For each pair with a return, work out the `share` of what was bought that was kept, and its usable `rows`."""
    quantity = F.nanvl(F.abs("value"), F.lit(1.0)) if "value" in returns.columns else F.lit(1.0)
    latest = [F.max("time").alias("time")] if "time" in returns.columns else []
    returned = returns.groupBy(*PAIR).agg(F.sum(quantity.cast("decimal(30, 6)")).alias("returned"), *latest)

    no_sales = [
        each for each in values.event_weights or () if (event := known.event_of(each)) and not event.is_purchase
    ]
    bought = F.when(~F.col("event").isin(no_sales), F.col("value")) if no_sales else F.col("value")
    usable = rows.where(~F.col(ONLY_SEEN)).join(returned.select(*PAIR), PAIR, "semi")
    totals = usable.groupBy(*PAIR).agg(F.sum(bought.cast("decimal(30, 6)")).alias("bought"), F.count("*").alias("rows"))
    share = F.when(F.col("bought") > F.col("returned"), 1 - F.col("returned").cast("double") / F.col("bought"))
    return returned.join(totals, PAIR, "left").withColumn("share", F.coalesce(share, F.lit(0.0)))


def _stand_ins(netted: DataFrame) -> DataFrame:
    """Keep one row, of value 0, for each product that all its buyers returned.

    The model then knows the product, and likes it for nobody. It has its floor, and no more.
    """
    kept = netted.where(~F.col(ONLY_SEEN))
    undone = netted.where((F.col("share") == 0) & (F.col("value") == 0))
    orphans = undone.join(kept.select("product"), "product", "anti").join(kept.select("customer"), "customer", "semi")
    first = orphans.groupBy("product").agg(F.min(F.struct(*netted.columns)).alias("row"))
    return first.select("row.*").withColumn(ONLY_SEEN, F.lit(False))


def _with_more(seen: Validated | None, more: Validated, history: Validated) -> Validated:
    if not seen:
        return replace(more, kind=KINDS["seen"], fingerprint=history.fingerprint)
    rows = typed_as(seen.frame, history.frame).unionByName(more.frame)
    return seen.changed(rows, history.fingerprint, rows=seen.rows + more.rows)
