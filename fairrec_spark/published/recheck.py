"""Mending an export from the inputs as they are now. Spark finds what still qualifies, and the driver refills."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.floors import TOLERANCE
from fairrec_spark.core.allocation.lists import attention_of, exposure_of
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.core.allocation.spares import refill
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import NO_LIMITS, starts_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import NOT_LISTED, Inputs, Writing
from fairrec_spark.io.ids.spelling import normalize_ids
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import download, stream, upload
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.published.purchases import bought_since
from fairrec_spark.record import MissedFloor, Recheck, Record
from fairrec_spark.settings import Settings
from fairrec_spark.sources.pairs import ScoredPairs
from fairrec_spark.stages.prepare.catalog import Catalog, load_catalog, quota_group_names
from fairrec_spark.stages.prepare.eligibility import condition_of, with_allowed
from fairrec_spark.stages.prepare.recipients import Recipients

SPARE = "spare"  # the reason of a slot that was filled


class Rechecked(NamedTuple):
    lists: DataFrame
    found: Recheck
    cells: DataFrame | None  # product_id and catalog_row, of the catalog as it is now
    off_offer: pa.Table | None  # product_id, as text, and reason, of the night's products that are no longer on offer


def recheck(
    output: Output, record: Record, lists: DataFrame, now: Inputs, settings: Settings, progress: Progress
) -> Rechecked:
    """Mend the `lists`, which are those of the customers who may still be written to."""
    exposure = output.read("exposure", history.of_run(record))
    night = download(exposure.drop("catalog_row")).sort_by("product_id")
    ids = night["product_id"].combine_chunks()
    product_type = dict(lists.dtypes)["product_id"]
    customers = lists.select(F.col("customer_id").alias("customer"))
    stand_in = ScoredPairs(
        None, customers, exposure.select(F.col("product_id").alias("product")), {"product": ""}, lists
    )
    catalog = _catalog(stand_in, now, settings)

    options = record.options
    has_limits = options.max_per_producer or options.max_per_category or options.max_exposure_col
    is_fillable = catalog is not None or not has_limits  # Only the catalog tells which spares keep the limits.
    slots = _with_spares(output, record, lists) if is_fillable else lists
    excluded = [each.frame.select("customer", "product") for each in now.where(lambda kind: kind.bars == "pairs")]
    if now.history:
        excluded += bought_since(output, record, slots, now.history.frame, settings)
    marked = _marked(slots, excluded, now, stand_in, settings, progress)
    offered = ids if catalog is None else catalog.ids
    numbers = pa.table({"product_id": offered, "index": np.arange(len(offered), dtype=np.int32)})
    numbered = F.broadcast(upload(output.spark, numbers, f"product_id {product_type}, index int"))
    people, products, wanted = _on_the_driver(marked.join(numbered, "product_id", "left"), record, len(offered))
    limits = NO_LIMITS if catalog is None else catalog.source.limits
    repaired, is_taken = refill(products, wanted, limits, len(offered))
    if not is_taken.any():
        raise InputError("No recommendation qualifies any more, so there is nothing to send. Check the inputs.")

    kept = is_taken[:, : record.k].sum(axis=1)
    length = is_taken.sum(axis=1)
    is_changed = kept < wanted
    found = Recheck(
        customers_dropped=_listed(output, record) - (length > 0).sum(),
        lists_changed=(is_changed & (length > 0)).sum(),
        lists_shorter=((length < wanted) & (length > 0)).sum(),
        slots_dropped=(wanted - kept).sum(),
        slots_filled=(length - kept).sum(),
        floors_missed=_floors_missed(night, offered, repaired, record),
    )
    rows = _reranked(slots, people.filter(is_changed), is_taken[is_changed], record.k)
    off_offer = catalog and _off_offer(ids, catalog)
    if catalog is None or not settings.export.export_cols:
        return Rechecked(rows, found, None, off_offer)
    cells = pa.table({"product_id": offered, "catalog_row": catalog.cells})
    return Rechecked(
        rows, found, upload(output.spark, cells, f"product_id {product_type}, catalog_row string"), off_offer
    )


def _off_offer(ids: pa.Array, catalog: Catalog) -> pa.Table:
    gone = ids.filter(pc.invert(pc.is_in(ids, catalog.ids.cast(ids.type)))).cast(pa.string())
    places = pc.index_in(normalize_ids(gone), normalize_ids(catalog.left_out["product_id"].combine_chunks()))
    return pa.table({"product_id": gone, "reason": catalog.left_out["reason"].take(places).fill_null(NOT_LISTED)})


def _listed(output: Output, record: Record) -> int:
    return history.lists_of(output, record).where(F.col("rank") == 1).count()


def _catalog(stand_in: ScoredPairs, now: Inputs, settings: Settings) -> Catalog | None:
    """Load the night's products that are still on offer, with the limits and caps as they are now."""
    catalog_rows = now.master_list("product")
    if not catalog_rows:
        return None
    rows = catalog_rows.frame
    if {"min_exposure", "max_exposure"} <= set(rows.columns):  # Stock may have fallen below a minimum.
        within = F.least(F.nanvl("min_exposure", F.lit(0.0)), F.greatest("max_exposure", F.lit(0.0)))
        is_capped = F.col("max_exposure").isNotNull() & F.col("min_exposure").isNotNull()
        rows = rows.withColumn("min_exposure", F.when(is_capped, within).otherwise(F.col("min_exposure")))
    return load_catalog(stand_in, Inputs.of(replace(catalog_rows, frame=rows)), settings)


def _with_spares(output: Output, record: Record, lists: DataFrame) -> DataFrame:
    """Add the spares, with ranks from k + 1."""
    if not (record.options.spares and history.has_table(output, "spares")):
        return lists
    spares = output.read("spares", history.of_run(record)).join(lists.select("customer_id"), "customer_id", "semi")
    spares = spares.withColumns({"rank": F.col("rank") + record.k, "reason": F.lit(SPARE)})
    return lists.unionByName(spares, allowMissingColumns=True)


def _marked(
    slots: DataFrame,
    excluded: list[DataFrame],
    now: Inputs,
    stand_in: ScoredPairs,
    settings: Settings,
    progress: Progress,
) -> DataFrame:
    """Add `qualifies`: whether the pair is not `excluded`, and meets the condition on who may see what."""
    pair = ["customer_id", "product_id"]
    rows = slots.select(*pair, "rank").withColumn("qualifies", F.lit(True))
    for each in excluded:
        rows = rows.join(each.distinct().toDF(*pair).withColumn("is_barred", F.lit(True)), pair, "left")
        rows = rows.withColumn("qualifies", F.col("qualifies") & F.isnull("is_barred")).drop("is_barred")
    text = settings.columns.eligible_where
    if not text:
        return rows
    settings = settings.replace(slice=None, control=0)
    condition = condition_of(text, stand_in, now, Recipients(settings.slicing, None, [], 0), Writing.of(settings))
    progress.warn(*condition.findings.warnings)
    by_slot = with_allowed(condition, rows).groupBy(*pair, "rank")  # Where someone's rows disagree, the pair is barred.
    return by_slot.agg(F.min(F.col("qualifies") & F.col("is_allowed")).alias("qualifies"))


def _on_the_driver(marked: DataFrame, record: Record, n: int) -> tuple[pa.ChunkedArray, Array, Array]:
    """Fetch the customers, the products of their lists and spares with n for a gap, and the lengths of their lists."""
    width = record.k + record.options.spares
    index = F.when(F.col("qualifies"), F.col("index"))
    by_rank = F.map_from_entries(F.collect_list(F.struct("rank", index)))
    rows = marked.groupBy("customer_id").agg(
        by_rank.alias("by_rank"), F.count_if(F.col("rank") <= record.k).alias("wanted")
    )
    products = F.transform(
        F.sequence(F.lit(1), F.lit(width)), lambda rank: F.coalesce(F.try_element_at("by_rank", rank), F.lit(n))
    )
    turn = F.xxhash64(F.lit(record.run_id), "customer_id")
    table = stream(
        rows.select("customer_id", "wanted", products.alias("products"), turn.alias("turn")), record.customers
    )
    table = table.sort_by([("turn", "ascending"), ("customer_id", "ascending")])
    flat = pc.list_flatten(table["products"]).to_numpy()
    return table["customer_id"], flat.reshape(-1, width), table["wanted"].to_numpy()


def _reranked(slots: DataFrame, changed: pa.ChunkedArray, is_taken: Array, k: int) -> DataFrame:
    """Keep of each `changed` customer the slots that are taken, and of the others their lists. Gaps are closed."""
    if not len(changed):
        return slots.where(F.col("rank") <= k)
    old_ranks = (np.nonzero(is_taken)[1] + 1).astype(np.int32)
    taken = pa.ListArray.from_arrays(starts_of(is_taken.sum(axis=1)).astype(np.int32), old_ranks)
    table = pa.table({"customer_id": changed.combine_chunks(), "taken": taken})
    schema = f"customer_id {dict(slots.dtypes)['customer_id']}, taken array<int>"
    rows = slots.join(upload(slots.sparkSession, table, schema), "customer_id", "left")
    as_published = F.when(F.col("rank") <= k, F.col("rank"))
    rank = F.coalesce(F.expr("array_position(taken, rank)"), as_published).cast("int")
    return rows.withColumn("rank", rank).where(F.col("rank") > 0).select(*slots.columns)


def _floors_missed(night: pa.Table, offered: pa.Array, lists: Array, record: Record) -> list[MissedFloor]:
    """Count the file's exposure against the floors of the `night`, which is the table `exposure`."""
    weights = weights_for(record.options.position_weights, record.k)
    n = len(offered)
    got = exposure_of(lists, n) if weights is None else attention_of(lists, n, weights[: lists.shape[1]])
    place = pc.index_in(night["product_id"], offered)
    producers = night["producer_id"] if record.options.floor_by == "producer" else pa.nulls(len(night))
    by_product = pa.table(
        {
            "who": quota_group_names(night["product_id"], producers),
            "floor": night["floor"],
            "exposure": pa.array(got).take(place).fill_null(0),
            "is_offered": place.is_valid(),
        }
    )
    sums = by_product.to_pandas().groupby("who").agg({"floor": "max", "exposure": "sum", "is_offered": "any"})
    missed = sums[sums.exposure < sums.floor - TOLERANCE].round(3).reset_index()
    worst_first = missed.iloc[np.argsort((missed.exposure - missed.floor).to_numpy(), kind="stable")]
    return [MissedFloor(**row) for row in worst_first.to_dict("records")]
