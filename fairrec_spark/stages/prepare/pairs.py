"""The pairs in a customer's row: those that are barred, those that were seen, and their own."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.because import Baskets
from fairrec_spark.core.scores.model import ScoreModel, excluding, starts_of
from fairrec_spark.core.scores.pinned import NO_PAIRS, Pairs, preferring
from fairrec_spark.core.scores.segments import are_in_reach
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs, events
from fairrec_spark.limits import DAY
from fairrec_spark.settings import HistorySettings, NightSettings, ValueSettings
from fairrec_spark.sources.base import Scores, in_catalog
from fairrec_spark.stages.prepare.matching import aligned

UNSCORED = ("barred", "seen", "bought", "undone")

HALF_LIFE = 90  # days
PRIOR_BUYERS = 10
LEAST_LOYALTY = 0.1


class Repeating(NamedTuple):
    """What --buy-again depends on, beside the purchases."""

    settings: HistorySettings
    values: ValueSettings
    night: NightSettings
    visible: Array  # as in `ScoreModel`
    is_in_stock: Array  # by product: whether its cap lets it be shown at all


class Buying(NamedTuple):
    """What tells a purchase that the customer kept, and liked."""

    values: ValueSettings
    are_ratings: bool


def pairs_by_customer(
    scores: Scores,
    inputs: Inputs,
    seen: HistorySettings,
    seen_since: float | None,
    repeating: Repeating | None,
    buying: Buying,
) -> DataFrame | None:
    """Gather the products of each `customer` into arrays. Only the columns that this run needs are there.

    They are `barred`, `seen`, `bought` and `undone`, and with a score `preferred` and `again`. Without pinned
    products, what was seen is among the barred.
    """
    product = F.col("product")
    parts = []
    for each in inputs.where(lambda kind: kind.bars == "pairs"):
        undone = [product.alias("undone")] if each.kind.name == "seen" else []
        parts.append(aligned(each, scores).select("customer", product.alias("barred"), *undone))
    pinned = [_scored("preferred", aligned(each, scores)) for each in inputs.where(lambda kind: kind.prefers)]
    if inputs.history:
        history = aligned(inputs.history, scores)
        if repeating:
            pinned.append(_scored("again", _due(history, seen, repeating)))
        history, is_kept = _with_kept_purchases(history, seen, buying)
        cells = [F.when(is_kept, product).alias("bought")]
        if not seen.include_seen:
            cells.append(F.when(events.is_seen(seen, seen_since), product).alias("seen" if pinned else "barred"))
        parts.append(history.select("customer", *cells))
    if not (parts or pinned):
        return None
    rows = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), (*parts, *pinned))
    # A set of structs is slow to make.
    arrays = ((F.collect_set if name in UNSCORED else F.collect_list)(name).alias(name) for name in rows.columns[1:])
    return rows.groupBy("customer").agg(*arrays)


def _scored(name: str, rows: DataFrame) -> DataFrame:
    value = F.col("value") if "value" in rows.columns else F.lit(1.0)
    return rows.select("customer", F.struct("product", value.alias("value")).alias(name))


def _due(history: DataFrame, seen: HistorySettings, repeating: Repeating) -> DataFrame:
    sales = events.sales(history, seen, repeating.values)
    if sales is None:
        raise InputError(f"--buy-again offers purchases, but {events.NO_SALES}")
    bought = sales.where(F.col("value") > 0) if "value" in sales.columns else sales
    return due_repeats(bought, repeating.night, repeating.settings.buy_again_after_days)


def _with_kept_purchases(history: DataFrame, seen: HistorySettings, buying: Buying) -> tuple[DataFrame, Column]:
    """Tell the rows that are purchases, and were not returned. A rating must be above the middle of its scale."""
    is_kept = events.is_sale(history, seen, buying.values)
    is_kept = F.lit(False) if is_kept is None else is_kept
    if events.ONLY_SEEN in history.columns:
        is_kept &= ~F.col(events.ONLY_SEEN)
    if "value" not in history.columns:
        return history, is_kept
    if not buying.are_ratings:
        return history, is_kept & (F.col("value") > 0)
    middle = events.readable(history).agg(((F.min("value") + F.max("value")) / 2).alias("middle"))
    return history.crossJoin(F.broadcast(middle)), is_kept & (F.col("value") > F.col("middle"))


def baskets_in(batch: pa.RecordBatch, known_ids: pa.Array) -> Baskets:
    """On an executor, gather what some customers bought and did not undo."""
    n = len(known_ids)
    bought, undone = (_pairs_in(batch, name, known_ids).codes(n) for name in ("bought", "undone"))
    customers, products = np.divmod(np.sort(np.setdiff1d(bought, undone, assume_unique=True)), n)
    return Baskets(starts_of(np.bincount(customers, minlength=len(batch))), products.astype(np.int32))


def _pairs_in(batch: pa.RecordBatch, column: str, ids: pa.Array) -> Pairs:
    if column not in batch.schema.names:
        return NO_PAIRS
    entries = batch[column].flatten()
    is_scored = column not in UNSCORED
    rows, products, is_known = in_catalog(batch[column], entries.field("product") if is_scored else entries, ids)
    return Pairs(rows, products, entries.field("value").to_numpy()[is_known] if is_scored else np.zeros(len(rows)))


def with_pairs(source: ScoreModel, batch: pa.RecordBatch, ids: pa.Array, repeating: Repeating | None) -> ScoreModel:
    """On an executor, add the pairs of some rows of `pairs_by_customer`. Being seen bars no pinned product."""
    n = len(ids)
    barred, seen, preferred, again = (_pairs_in(batch, each, ids) for each in ("barred", "seen", "preferred", "again"))
    if repeating:  # The most due of those that may be shown, and that the team has not chosen anyway.
        may_show = are_in_reach(source._replace(visible=repeating.visible), again.customers, again.products)
        is_taken = np.isin(again.codes(n), np.append(barred.codes(n), preferred.codes(n)))
        again = again.of(may_show & repeating.is_in_stock[again.products] & ~is_taken)
        again = again.of(again.places() < repeating.settings.buy_again)
    if len(preferred.scores) or len(again.scores):
        source = preferring(source, preferred, again)
        seen = seen.of(~np.isin(seen.codes(n), np.append(preferred.codes(n), again.codes(n))))
    return excluding(source, np.append(barred.customers, seen.customers), np.append(barred.products, seen.products))


def _age(night: NightSettings) -> Column:
    """Count the days from that of `time` to the run date, in the night's zone and whatever the session's is."""
    since_1970 = f"make_dt_interval(CAST(floor(time / {DAY}) AS int), 0, 0, floor(pmod(time, {DAY})))"
    moment = F.expr(f"TIMESTAMP_NTZ'1970-01-01 00:00:00' + {since_1970}")
    local = F.convert_timezone(F.lit("UTC"), F.lit(night.time_zone or "UTC"), moment)
    return F.datediff(F.lit(str(night.date)).cast("date"), local.cast("date"))


def due_repeats(sales: DataFrame, night: NightSettings, after_days: int) -> DataFrame:
    """Score the pairs that may come again: customer, product and `value`. `sales` has a `time` for each purchase."""
    pairs = sales.groupBy("customer", "product").agg(F.sort_array(F.collect_set(_age(night))).alias("ages"))
    is_repeated = F.size("ages") > 1
    counts = F.count("*").alias("buyers"), F.count_if(is_repeated).alias("repeaters")
    products = pairs.groupBy("product").agg(*counts)
    usual = products.agg((F.sum("repeaters") / F.sum("buyers")).alias("usual"))
    loyalty = (F.col("repeaters") + PRIOR_BUYERS * F.col("usual")) / (F.col("buyers") + PRIOR_BUYERS)
    loyalties = products.crossJoin(usual).select("product", loyalty.alias("loyalty"))
    faded = F.aggregate("ages", F.lit(0.0), lambda so_far, age: so_far + F.pow(0.5, age / HALF_LIFE))
    may_come = (is_repeated | (F.col("loyalty") >= LEAST_LOYALTY)) & (F.array_min("ages") >= after_days)
    due = pairs.join(F.broadcast(loyalties), "product").where(may_come)
    return due.select("customer", "product", (faded * F.col("loyalty")).alias("value"))
