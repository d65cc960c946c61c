"""The tables that a run publishes, and the gate before them."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.errors import GuaranteeError, InputError
from fairrec_spark.io.transfer import Rows
from fairrec_spark.record import Record
from fairrec_spark.report import verdict
from fairrec_spark.stages.allocate import StoredLists, recommendation_rows, spare_rows
from fairrec_spark.stages.evaluate import Evaluation
from fairrec_spark.stages.prepare.dataset import Dataset


class Tables(NamedTuple):
    recommendations: Rows
    exposure: Rows
    metrics: Rows
    producers: Rows | None
    variants: Rows | None
    reach: Rows | None
    lifts: Rows | None
    floored: Rows | None
    boosts: Rows | None
    spares: Rows | None
    left_out: Rows | None
    work_purchases: Rows | None = None


def tables_of(dataset: Dataset, allocation: StoredLists, found: Evaluation, record: Record) -> Tables:
    kinds = dict.fromkeys(("products", "floor", "exposure", "top_k_exposure", "cap", "customers", "segments"), "bigint")
    kinds |= {"product_id": dataset.scores.id_type("product"), "producer_id": dataset.catalog.producer_type}
    kinds |= dict.fromkeys(("attention", "value", "lift", "boost"), "double") | {"has_floor": "boolean"}

    def rows(table: pa.Table) -> Rows:
        return Rows(table, [(name, kinds.get(name, "string")) for name in table.column_names])

    def by_product(name: str, values: Array | None) -> Rows | None:
        return None if values is None else rows(pa.table({"product_id": dataset.catalog.ids, name: values}))

    producers = None if found.producers is None else rows(found.producers)
    metrics = rows(_metrics(record))
    variants = dataset.catalog.variants
    offered = None if variants is None else _on_offer(variants, dataset.catalog.ids)
    left_out = dataset.catalog.left_out
    reach = None
    if found.reach:
        counts = {"customers": found.reach.customers, "segments": found.reach.segments}
        reach = rows(pa.table({"product_id": dataset.catalog.ids, **counts}))
    return Tables(
        recommendations=recommendation_rows(dataset, allocation),
        exposure=rows(found.exposure),
        metrics=metrics,
        producers=producers,
        variants=rows(offered) if offered else None,
        reach=reach,
        lifts=by_product("lift", dataset.lifts),
        floored=by_product("has_floor", dataset.floored.has_floor if dataset.floored else None),
        boosts=by_product("boost", dataset.catalog.boosts),
        spares=spare_rows(dataset, allocation) if allocation.stats.has_spares else None,
        left_out=Rows(left_out, [(name, "string") for name in left_out.column_names]) if len(left_out) else None,
    )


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


def fails(record: Record) -> bool:
    """Tell whether the audit found what the run was meant to prevent."""
    audit = record.findings
    promises_fairness = record.method == "fairrec" and record.options.repair
    return not audit.passed if promises_fairness else not audit.lists_valid


def _worst_off(record: Record) -> str:
    segments = record.reach.worst_off or record.reach.largest if record.reach and record.reach.segments > 1 else []
    valued = [(each.mean_utility, each.label) for each in segments if each.mean_utility is not None]
    if not valued:
        return ""
    utility, label = min(valued)
    return f" The worst-off segment is {label}, whose lists keep {utility:.0%} of their value."


def gate(record: Record, publish_anyway: bool) -> str | None:
    """Raise unless the lists may be published. Returns a warning if that was overridden."""
    audit = record.findings
    if not record.recommendations:
        raise InputError(
            "No customer may see any product, so nothing was published. Check exclusions, or use --include-seen."
        )
    if not fails(record):
        return None
    failures = " ".join(check.text for check in verdict.checks(record) if check.state == "failed")
    if not (publish_anyway and audit.lists_valid):
        remedy = f"{record.remedy} --publish-anyway overrides." if record.remedy else "Relax the rules."
        raise GuaranteeError(f"The audit failed, so nothing was published. {failures}{_worst_off(record)} {remedy}")
    return f"The audit failed, and was overridden. {failures}"
