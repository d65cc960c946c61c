"""--floor-where: which products have the common floor."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NullType

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    FLOOR_TRAITS,
    Inputs,
    Marks,
    Sql,
    SqlInput,
    Use,
    Writing,
    events,
    failure,
    type_columns,
)
from fairrec_spark.io.transfer import download, upload
from fairrec_spark.settings import Settings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.selling import HISTORY

RECORD, PRODUCT = "__fairrec_history", "__fairrec_product"  # so that the catalog may have any column


class Floored(NamedTuple):
    has_floor: Array  # by product
    undecided: int  # products for which the condition is null
    warnings: list[str]


def history_named(text: str | None) -> list[str]:
    """List the columns of history that the condition names, and refuse any other."""
    sql = Sql("--floor-where", text or "")
    named = [name.casefold() for name in sql.fields_of("history")]
    unknown = sorted(set(named) - set(HISTORY))
    if unknown:
        raise InputError(f"{sql} names history.{unknown[0]}. Use {', '.join(f'history.{name}' for name in HISTORY)}.")
    return named


def find_floored(
    ids: pa.Array, selling: pa.Table | None, scores: Scores, inputs: Inputs, settings: Settings
) -> Floored:
    """Evaluate the condition. A product with variants meets it if one of those on offer does."""
    sql = Sql("--floor-where", str(settings.columns.floor_where))
    named = history_named(sql.given)
    if named and selling is None:
        raise InputError(f"{sql} names history, but {events.NO_SALES}")
    catalog = inputs.master_list("product")
    where = catalog.where if catalog else "the history"
    names = [*((catalog.summary.columns or []) if catalog else ()), *(f"history.{name}" for name in HISTORY)]
    rows = _rows(ids, selling if named else None, scores, inputs)
    side = SqlInput(rows, where, catalog.marks if catalog else Marks())
    try:
        found = type_columns(sql.renamed("history", RECORD), Use.TRUTH, {None: side}, Writing.of(settings))
        judged = found.rows[None].select(PRODUCT, F.expr(found.text).alias("meets"))
        kind = judged.schema["meets"].dataType
        if not isinstance(kind, BooleanType | NullType):
            raise InputError(f"{sql} gives a {kind.simpleString()}, not true or false. Compare it, as in stock > 0.")
        by_product = download(judged.groupBy(PRODUCT).agg(F.max(F.col("meets").cast("boolean")).alias("meets")))
    except Exception as error:
        raise InputError(re.sub(RECORD, "history", str(failure(sql, error, where, names)))) from error
    meets = by_product.sort_by(PRODUCT)["meets"]
    found.findings.refuse_unparsed()
    found.findings.refuse_many(settings.files.max_unreadable, lambda: meets.null_count / len(ids))
    has_floor = meets.fill_null(False).to_numpy()
    none = [] if has_floor.any() else [f"No product meets {sql}, so none has the common floor. Check it."]
    return Floored(has_floor, meets.null_count, [*found.findings.warnings, *none])


def _rows(ids: pa.Array, selling: pa.Table | None, scores: Scores, inputs: Inputs) -> DataFrame:
    """Make a row for each variant on offer: its product's place, its history, and the catalog's columns."""
    history = {name: selling[name] if selling else pa.nulls(len(ids), pa.int64()) for name in HISTORY}
    table = pa.table({"product": ids, "place": np.arange(len(ids)), **history})
    schema = f"product {scores.id_type('product')}, place long, {', '.join(f'{name} long' for name in HISTORY)}"
    rows = upload(scores.products.sparkSession, table, schema)
    own = F.col("place").alias(PRODUCT), F.struct(*HISTORY).alias(RECORD)
    catalog = inputs.master_list("product")
    if not catalog or FLOOR_TRAITS not in catalog.frame.columns:  # A backtest makes one of the history.
        return rows.select(*own)
    return rows.join(aligned(catalog, scores).select("product", FLOOR_TRAITS), "product").select(
        *own, F.inline(FLOOR_TRAITS)
    )
