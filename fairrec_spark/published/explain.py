"""Why a customer got their list, and what a product or producer got."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.io.readers.spelling import fixed_forms, id_text
from fairrec_spark.io.tables import Output, equals
from fairrec_spark.published.history import of_run
from fairrec_spark.record import Record
from fairrec_spark.settings import Settings

WHY = {
    "floor": "the best product that still needed exposure",
    "top": "the best remaining product",
    "repair": "moved here to meet a floor or to remove envy",
    "baseline": "chosen by the baseline, not by score",
}
COUNTS = ("floor", "exposure", "top_k_exposure")
LATER_COLUMNS = ("attention", "cap", "factors_from")  # which format 1 lacks
PRODUCTS_SHOWN = 50


def explain(output: Output, record: Record, settings: Settings) -> dict[str, Any]:
    about = record.model_dump(mode="json", include={"run_id", "campaign", "run_date"})
    about["floor_by"] = record.settings["floor_by"]
    rules = {"attention": "position_weights", "cap": "max_exposure_col"}
    about["rules"] = [column for column, name in rules.items() if record.settings.get(name)]
    exposure = output.read("exposure").where(of_run(record))
    if settings.customer:
        return about | _customer(output, record, exposure, settings.customer)
    side = "product" if settings.product else "producer"
    rows = _with_id(exposure, side, settings.product or settings.producer)
    rows = rows.withColumns({column: F.lit(None) for column in LATER_COLUMNS if column not in rows.columns})
    products = rows.select("product_id", "name", "producer_id", *COUNTS, *LATER_COLUMNS)
    products = products.orderBy(F.desc("exposure"), "product_id")
    if not (found := [row.asDict() for row in products.take(PRODUCTS_SHOWN)]):
        raise InputError(
            f"Run {record.run_id} has no {side} {getattr(settings, side)!r}. Check the id and the catalog."
        )
    if settings.product:
        return about | found[0]
    total = _with_id(output.read("producers").where(of_run(record)), side, settings.producer)
    return about | total.drop("campaign", "run_date", "run_id").take(1)[0].asDict() | {"most_shown": found}


def _with_id(rows: DataFrame, side: str, text: str | None) -> DataFrame:
    """The rows of the id as it was typed or, if there are none, in another of its spellings."""
    column, kind = F.col(f"{side}_id"), dict(rows.dtypes)[f"{side}_id"]
    if not (found := rows.where(column.cast("string") == F.lit(text))).isEmpty():
        return found
    key, held = fixed_forms(pa.array([text]))[0].as_py(), id_text(column, kind)
    return rows.where(F.when(held.contains("@"), F.lower(held)).otherwise(held).isin(key, f"{key}.0"))


def _customer(output: Output, record: Record, exposure: DataFrame, customer: str) -> dict[str, Any]:
    rows = (
        _with_id(output.read("recommendations").where(of_run(record)), "customer", customer).orderBy("rank").collect()
    )
    if not rows:
        raise InputError(f"Run {record.run_id} has no published list for customer {customer!r}. Check the id.")
    top = _top_k(output, record, customer)
    wanted = F.col("product_id").isin([*(row.product_id for row in rows), *(top or [])])
    names = {row.product_id: row.name for row in exposure.where(wanted).select("product_id", "name").collect()}
    ranks = {product: rank for rank, product in enumerate(top or [], 1)}
    entries = [
        {key: row[key] for key in ("rank", "product_id", "score", "reason")}
        | {"name": names[row.product_id], "why": WHY[row.reason], "top_k_rank": ranks.get(row.product_id)}
        for row in rows
    ]
    named = top and [{"product_id": product, "name": names[product]} for product in top]
    return {"customer_id": rows[0].customer_id, "list": entries, "top_k": named}


def _top_k(output: Output, record: Record, customer: str) -> list[Any] | None:
    """The customer's top k from their candidates, or None if those are pruned or of format 1."""
    if not ((entry := record.stored.get("candidates")) and output.is_current("candidates")):
        return None
    rows = output.read("candidates", skip_missing_files=True).where(equals(key=entry.key, run_id=entry.run_id))
    return next(
        (row.products[: record.k] for row in _with_id(rows, "customer", customer).select("products").collect()), None
    )
