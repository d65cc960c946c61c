"""The roles that a user's expression makes."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, NullType, StringType

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.numbers import with_numbers
from fairrec_spark.inputs.cells.text import trimmed
from fairrec_spark.inputs.columns import OWN, is_named_in
from fairrec_spark.inputs.opened import BASKET, ELEMENT, Input
from fairrec_spark.inputs.request import Request
from fairrec_spark.inputs.shape.filling import blank_as_null
from fairrec_spark.inputs.sql.scope import Scope
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.io.ids.columns import id_text, with_columns

OF_A_PRODUCT = ("product", "value", "revenue")


def scope_of(opened: Input, request: Request) -> Scope:
    """Make the scope of the SQL, in which a blank cell is null."""
    rows = opened.frame
    rows = with_columns(rows, {own: blank_as_null(rows, own) for own in rows.columns if own.startswith(OWN)})
    return Scope(replace(opened, frame=rows), request.own, request.writing, must_be_whole=not request.kind.is_bulk)


def to_compute(opened: Input, request: Request) -> dict[str, Sql]:
    """Find the roles that SQL has to make, because no real column has their name."""
    fitting = (each for each in request.roles if each.required or is_named_in(each, opened.columns, opened.where))
    return {each.role: each.sql for each in fitting if each.sql and each.role not in opened.frame.columns}


def with_roles(scope: Scope, rows: DataFrame, sql_by_role: dict[str, Sql], roles: Collection[str]) -> DataFrame:
    """Compute those of the `roles` that have SQL."""
    computed = {role: sql for role, sql in sql_by_role.items() if role in roles}
    for role, sql in computed.items():
        rows = scope.add(rows, role, sql)
    if "revenue" in computed and "revenue" in scope.by_element:
        rows = rows.drop(BASKET)
    rows = _row_for_each_product(rows, computed)
    for role in computed:
        kind = rows.schema[role].dataType
        if isinstance(kind, StringType | NullType):
            rows = rows.withColumn(role, trimmed(F.col(role).cast("string")))
        elif scope.opened.is_text and role in ("customer", "product", "parent", "producer"):  # as its other ids are
            rows = rows.withColumn(role, id_text(F.col(role), kind.simpleString()))
    return with_numbers(rows, scope.opened.marks.found, list(computed))


def _row_for_each_product(rows: DataFrame, computed: dict[str, Sql]) -> DataFrame:
    """Unfold an array of products, and an array of values beside it."""
    arrays = [role for role in OF_A_PRODUCT if role in computed and isinstance(rows.schema[role].dataType, ArrayType)]
    if arrays and arrays[0] != "product":
        raise InputError(f"{computed[arrays[0]]} gives an array. Give --product-col as an expression with one too.")
    if not arrays:
        return rows
    if "revenue" in rows.columns and "revenue" not in arrays:
        named = F.filter("product", lambda product: trimmed(product.cast("string")) != "")
        rows = rows.withColumn(BASKET, F.greatest(F.size(named), F.lit(1)))
    rows = rows.select(*rows.drop("product", ELEMENT).columns, F.posexplode_outer("product").alias(ELEMENT, "product"))
    return with_columns(rows, {role: F.get(role, F.col(ELEMENT)) for role in arrays[1:]})
