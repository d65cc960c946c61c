"""Cells that an export writes only once: on the first line of an order, or on the first row of a product."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fairrec_spark.inputs.columns import OWN
from fairrec_spark.inputs.ids import IdPolicy
from fairrec_spark.inputs.opened import NO_VARIANT, OF_PARENT, PLACE
from fairrec_spark.io.ids.columns import id_text, may_be_odd, with_columns, with_replaced
from fairrec_spark.io.ids.spelling import NO_ID, POINT_ZERO, published_forms
from fairrec_spark.io.transfer import Batches, download

WORKING = ("own_cells", "own_id", "parent_id", "has_id", "is_child")


def blank_as_null(rows: DataFrame, name: str, no_ids: Sequence[str] = ()) -> Column:
    kind = dict(rows.dtypes)[name]
    cell = F.col(name)
    if kind == "string":
        return F.when(~F.trim(cell).isin("", *no_ids), cell)
    return F.when(~F.isnan(cell), cell) if kind in ("float", "double") else cell


def _id(rows: DataFrame, name: str, ids: IdPolicy) -> Column:
    """Write an id as text, or null if it is blank."""
    return id_text(blank_as_null(rows, name, ids.no_ids), dict(rows.dtypes)[name])


def with_blanks_as_null(rows: DataFrame, filled: Sequence[str], ids: IdPolicy) -> DataFrame:
    """Prepare interactions for `by_order_above` or `by_order_value`."""
    cells = {name: blank_as_null(rows, name, ids.no_ids if name == "customer" else ()) for name in filled}
    return rows.withColumns(cells | {"order": _id(rows, "order", ids)})


def by_order_above(rows: DataFrame, filled: Sequence[str], is_in_order: bool) -> DataFrame:
    """Fill the later lines of each order from its first, going down each file.

    A window function would shuffle, sort and buffer every row, where this only passes them through.
    """
    if not is_in_order:
        rows = rows.repartition(f"{PLACE}.path").sortWithinPartitions(PLACE)
    rows = rows.withColumn(PLACE, F.xxhash64(f"{PLACE}.path"))
    return rows.mapInArrow(partial(filled_down, filled), rows.schema)


def filled_down(filled: Sequence[str], batches: Batches) -> Iterator[pa.RecordBatch]:
    """Fill the nulls of some columns from the first row of their order. `place` tells the files apart.

    >>> rows = pa.record_batch({"place": [7] * 4, "order": ["1", None, "2", "2"], "who": ["ann", None, None, None]})
    >>> next(filled_down(["who"], [rows]))["who"].to_pylist()
    ['ann', 'ann', None, None]
    """
    above: list[pa.RecordBatch] = []  # the first row of the order that the last batch ended in
    for batch in filter(len, batches):
        rows = pa.Table.from_batches([*above, batch]).combine_chunks().to_batches()[0]
        own = np.arange(len(rows))
        file = rows[PLACE].to_numpy()
        is_top = np.append(True, file[1:] != file[:-1])
        order = pc.fill_null_forward(pc.if_else(is_top, rows["order"].fill_null(""), rows["order"]))
        starts = is_top | np.append(True, pc.not_equal(order[1:], order[:-1]))
        first = np.maximum.accumulate(own * starts)
        columns = [
            column.take(np.where(column.is_null(), first, own)) if name in filled and column.null_count else column
            for name, column in zip(rows.schema.names, rows.columns, strict=True)
        ]
        yield pa.record_batch(columns, schema=rows.schema)[len(above) :]
        above = [rows.slice(first[-1], 1)]


def by_order_value(rows: DataFrame, filled: Sequence[str]) -> DataFrame:
    """Fill each blank from the other lines of its order, for rows that have no sequence. The greatest value wins."""
    greatest = [F.max_by(name, F.col(name).cast("string")).alias(f"{name}_of_order") for name in filled]
    if not greatest:
        return rows
    joined = rows.join(rows.where(F.col("order").isNotNull()).groupBy("order").agg(*greatest), "order", "left")
    return joined.withColumns({name: F.coalesce(name, f"{name}_of_order") for name in filled}).select(*rows.columns)


def with_families(rows: DataFrame, policy: IdPolicy) -> tuple[DataFrame, list[str]]:
    """Add `own_id` and `parent_id` as text, with one spelling for each id. Also returns the spellings that changed."""
    ids = {"own_id": _id(rows, "product", policy), "parent_id": _id(rows, "parent", policy)}
    if not policy.merges_spellings:
        return rows.withColumns(ids), []
    # A column of whole numbers with blanks is often written with floats.
    rows = rows.withColumns({name: F.regexp_replace(each, POINT_ZERO, "$1") for name, each in ids.items()})
    texts = rows.select(F.explode(F.array(*ids)).alias("id")).dropna()
    if texts.where(may_be_odd(F.col("id"))).isEmpty():
        return rows, []
    spellings = download(texts.distinct()).sort_by("id")["id"].combine_chunks()
    everyone = np.ones(len(spellings), bool)
    forms = published_forms(spellings, has_say=everyone, is_listed=everyone)
    changes = pa.table({"id": spellings, "form": forms}).filter(pc.not_equal(spellings, forms))
    for name in ids if len(changes) else ():
        rows = with_replaced(rows, name, changes)
    return rows, changes["id"].to_pylist()


def by_parent(rows: DataFrame, filled: Sequence[str]) -> DataFrame:
    """Fill the rows of each product from its parent's row, or else its first. It takes the rows of `with_families`.

    Adds the columns of `FAMILY`, and the parent's cell for each column that SQL names.

    `family` is the product's id, and `rank` the row's place in it, from 1. `is_variant` is false for a parent's row
    that has variants. `shares_cap` is true where a variant's cap is its parent's.
    """
    own = F.col("own_id")
    parent = F.col("parent_id")
    rows = with_columns(rows, {name: blank_as_null(rows, name) for name in filled if name != "cells"})
    rows = rows.withColumns(
        {"family": F.coalesce(parent, own), "has_id": own.isNotNull(), "is_child": parent.isNotNull()}
    )
    # In a table, which has no first row, the one that says most stands for it.
    sequence = [F.col(PLACE)] if PLACE in rows.columns else [-F.size("cells"), own, F.to_json("cells")]
    is_parent = F.coalesce(own == F.col("family"), F.lit(False))
    window = Window.partitionBy("family").orderBy(F.col("is_child"), ~is_parent, *sequence)
    family = window.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    rows = rows.withColumn("rank", F.row_number().over(window))

    def has(number: str) -> Column:
        text = F.trim(f"{number}_text") if number in rows.columns else F.lit("")
        return F.coalesce(~text.isin("", *NO_ID), F.lit(False))

    has_cap = has("max_exposure")
    is_listed = F.col("has_id") | has_cap | (F.col("rank") == 1)  # Other rows hold only an image or the like.
    changes = {name: F.coalesce(name, F.first(name).over(family)) for name in filled}
    changes |= {name + OF_PARENT: F.first(name).over(family) for name in rows.columns if name.startswith(OWN)}
    for number in filter(rows.columns.__contains__, ("min_exposure", "max_exposure", "boost")):
        for name in (number, f"{number}_text"):
            changes[name] = F.when(has(number), F.col(name)).otherwise(F.first(name).over(family))
    changes |= {
        "cells": F.first("cells").over(family),
        "is_variant": F.col("is_child") | ~F.max(F.col("is_child") & is_listed).over(family),
        "shares_cap": ~has_cap & ~F.first("is_child").over(family),
        "fault": F.coalesce("fault", F.when(~is_listed & F.col("family").isNotNull(), NO_VARIANT)),
    }
    rows = rows.withColumns({"own_cells": F.col("cells"), **changes})
    return rows.withColumn("cells", laid_over("own_cells", "cells")).drop(*WORKING)


def laid_over(top: str, bottom: str) -> Column:
    """Merge two maps of cells. Where both have a key, `top` wins."""
    return F.map_zip_with(top, bottom, lambda _, own, other: F.coalesce(own, other))
