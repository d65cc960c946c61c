"""The tables that a run publishes, and the gate before them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS
from fairrec_spark.errors import GuaranteeError, InputError
from fairrec_spark.io.transfer import Batches, Rows, columns_of
from fairrec_spark.record import Record
from fairrec_spark.report import verdict
from fairrec_spark.stages.allocate import StoredLists
from fairrec_spark.stages.evaluate import Evaluation
from fairrec_spark.stages.packing import index_type, unpack
from fairrec_spark.stages.prepare.market import Market
from fairrec_spark.stages.stored import VANISHED


class Tables(NamedTuple):
    recommendations: Rows
    exposure: Rows
    metrics: Rows
    producers: Rows | None
    variants: Rows | None


def tables_of(
    market: Market, allocation: StoredLists, found: Evaluation, record: Record, variants: pa.Table | None
) -> Tables:
    kinds = dict.fromkeys(("products", "floor", "exposure", "top_k_exposure", "cap"), "bigint")
    kinds |= {"product_id": market.scores.id_type("product"), "producer_id": market.catalogue.producer_type}
    kinds |= {"attention": "double", "value": "double"}

    def rows(table: pa.Table) -> Rows:
        return Rows(table, [(name, kinds.get(name, "string")) for name in table.column_names])

    producers = None if found.producers is None else rows(found.producers)
    metrics = rows(_metrics(record))
    offered = None if variants is None else _on_offer(variants, market.catalogue.ids)
    lists = _recommendations(market, allocation)
    return Tables(lists, rows(found.exposure), metrics, producers, rows(offered) if offered else None)


def _on_offer(variants: pa.Table, products: pa.Array) -> pa.Table:
    """Keep the variants of tonight's products, and give `product_id` their type."""
    index = pc.index_in(variants["product_id"], products.cast(pa.string()))
    return pa.table({"variant_id": variants["variant_id"], "product_id": products.take(index)}).drop_null()


def with_producers_as(rows: Rows, kind: str, spark: SparkSession) -> Rows:
    frame = rows.frame(spark).withColumn("producer_id", F.col("producer_id").cast(kind))
    return Rows(frame, frame.dtypes)


def _metrics(record: Record) -> pa.Table:
    by_method = {record.name_of_plain: record.top_k_metrics, record.method: record.metrics}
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


def _recommendations(market: Market, allocation: StoredLists) -> Rows:
    customer, product = market.scores.id_type("customer"), market.scores.id_type("product")
    columns = columns_of(customer_id=customer, rank="int", product_id=product, score="double", reason="string")
    lists = allocation.stored.frame.select("customer_id", "products", "reasons", "scores")
    if allocation.stored.table is None:
        # Lists that were pruned a moment ago must fail the write, which would otherwise erase the night.
        lost = lists.groupBy().count().where(F.col("count") != market.source.m)
        lists = lists.union(
            lost.select(*(F.raise_error(VANISHED).cast(kind).alias(name) for name, kind in lists.dtypes))
        )
    return Rows(lists, columns, _rows, market.catalogue.ids, market.tasks)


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


def gate(record: Record, publish_anyway: bool) -> str | None:
    """Raise unless the lists may be published. Returns a warning if that was overridden."""
    audit = record.findings
    if not record.recommendations:
        raise InputError(
            "No customer may see any product, so nothing was published. Check exclusions, or use --include-seen."
        )
    if audit.passed or (audit.lists_valid and not (record.method == "fairrec" and record.settings["repair"])):
        return None
    failures = " ".join(check.text for check in verdict.checks(record) if check.state == "failed")
    if not (publish_anyway and audit.lists_valid):
        remedy = f"Lower alpha, raise k or relax the rules{'; --publish-anyway overrides' * audit.lists_valid}."
        raise GuaranteeError(f"The audit failed, so nothing was published. {failures} {remedy}")
    return f"The audit failed, and was overridden. {failures}"
