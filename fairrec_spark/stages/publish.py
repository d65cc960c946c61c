"""The tables that a run publishes, and the gate before them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS
from fairrec_spark.errors import GuaranteeError, InputError
from fairrec_spark.io.transfer import Batches, map_with, upload
from fairrec_spark.record import Record
from fairrec_spark.report import verdict
from fairrec_spark.settings import Settings
from fairrec_spark.stages.allocate import Allocation
from fairrec_spark.stages.evaluate import Evaluation
from fairrec_spark.stages.packing import index_type, unpack
from fairrec_spark.stages.prepare import Market
from fairrec_spark.stages.stored import VANISHED


class Tables(NamedTuple):
    recommendations: DataFrame
    exposure: DataFrame
    metrics: DataFrame
    producers: DataFrame | None


def tables_of(spark: SparkSession, market: Market, allocation: Allocation, found: Evaluation, record: Record) -> Tables:
    product, producer = (
        f"product_id {market.scores.id_type('product')}",
        f"producer_id {market.catalogue.producer_type}",
    )
    counts = "floor long, exposure long, top_k_exposure long"
    later = "attention double, cap long, factors_from string, catalog_row string"
    return Tables(
        _recommendations(market, allocation),
        upload(spark, found.exposure, f"{product}, {producer}, {counts}, name string, {later}"),
        upload(spark, _metrics(record), "method string, metric string, value double"),
        None
        if found.producers is None
        else upload(spark, found.producers, f"{producer}, products long, {counts}, attention double"),
    )


def _metrics(record: Record) -> pa.Table:
    by_method = {"top-k": record.top_k_metrics, record.method: record.metrics}
    for method, found in record.accuracy.methods.items() if record.accuracy else ():
        by_method[method] = by_method.get(method, {}) | found
    for kind, hits in record.accuracy.slots.items() if record.accuracy else ():
        by_method[record.method] |= {f"{kind}_slots": hits.slots, f"{kind}_hit_rate": hits.rate}
    return pa.Table.from_pylist(
        [
            {"method": method, "metric": metric, "value": float(value)}
            for method, metrics in by_method.items()
            for metric, value in metrics.items()
            if value is not None
        ]
    )


def _recommendations(market: Market, allocation: Allocation) -> DataFrame:
    customer, product = market.scores.id_type("customer"), market.scores.id_type("product")
    schema = f"customer_id {customer}, rank int, product_id {product}, score double, reason string"
    lists = allocation.stored.frame.select("customer_id", "products", "reasons", "scores")
    rows = map_with(lists, _rows, market.catalogue.ids, schema, market.tasks)
    if allocation.stored.table is not None:
        return rows
    # Lists that were pruned a moment ago must fail the write, which would otherwise erase the night.
    lost = lists.groupBy().count().where(F.col("count") != market.source.m)
    return rows.union(lost.select(*(F.raise_error(VANISHED).cast(kind).alias(name) for name, kind in rows.dtypes)))


def _rows(ids: pa.Array, batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        products = unpack(batch["products"], index_type(len(ids)))
        listed = products < len(ids)
        rows, slots = np.nonzero(listed)
        columns = {
            "customer_id": batch["customer_id"].take(rows),
            "rank": pa.array(slots + 1, pa.int32()),
            "product_id": ids.take(products[listed]),
            "score": pa.array(unpack(batch["scores"], np.float64)[listed]),
            "reason": pa.array(REASONS).take(unpack(batch["reasons"], np.int8)[listed]),
        }
        yield pa.RecordBatch.from_pydict(columns)


def gate(record: Record, settings: Settings) -> str | None:
    """Raise unless the lists may be published. Returns a warning if that was overridden."""
    audit = record.findings
    if not record.recommendations:
        raise InputError(
            "No customer may see any product, so nothing was published. Check exclusions, or use --include-seen."
        )
    if audit.passed or (audit.lists_valid and not (settings.method == "fairrec" and settings.repair)):
        return None
    failures = " ".join(check.text for check in verdict.checks(record) if check.state == "failed")
    if not (settings.publish_anyway and audit.lists_valid):
        remedy = "Lower alpha, raise k or relax the rules; --publish-anyway overrides."
        raise GuaranteeError(f"The audit failed, so nothing was published. {failures} {remedy}")
    return f"The audit failed, and was overridden. {failures}"
