"""What follows the reader of any format: the user's expressions, versions, blank cells, and the condition."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from fairrec_spark.inputs import known
from fairrec_spark.inputs.cells.text import typed_text
from fairrec_spark.inputs.columns import KNOWN, OWN, known_columns, plain_name
from fairrec_spark.inputs.formats.lines import flag_wrong_encoding
from fairrec_spark.inputs.opened import (
    BASKET,
    ELEMENT,
    FLOOR_TRAITS,
    IS_SEEN,
    MEETS,
    PLACE,
    PROFILE,
    TRAITS,
    Input,
    reading,
)
from fairrec_spark.inputs.request import Request
from fairrec_spark.inputs.shape import filling
from fairrec_spark.inputs.shape.computing import OF_A_PRODUCT, scope_of, to_compute, with_roles
from fairrec_spark.inputs.shape.known_rules import with_known_rules
from fairrec_spark.inputs.shape.versions import latest
from fairrec_spark.inputs.sql.scope import Scope, profile_of
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import without_collations

# These belong to one row. No other row fills them, and their expressions see the row as it was written.
NEVER_FILLED = (*OF_A_PRODUCT, "order", "parent", "max_exposure")


USED_UP = ("order", "line", "version")  # the roles that only shaping needs


def shaped(opened: Input, request: Request, caches: Caches | None = None) -> Input:
    """Finish an input that its reader has opened with the columns of `request.wanted`."""
    computed = to_compute(opened, request)
    conditions = request.condition, request.eligibility, request.seen, request.floor
    has_sql = request.own or any(conditions) or request.exported or computed
    has_known = any(column.startswith(KNOWN) or column == "address" for column in opened.frame.columns)
    if not (has_sql or has_known or request.needs_places or {BASKET, ELEMENT, *USED_UP} & {*opened.frame.columns}):
        return replace(opened, frame=with_known_rules(opened, request, caches))
    scope = scope_of(opened, request)
    rows, warnings = _with_all_roles(scope, computed, request, caches)
    if request.condition:
        rows = scope.add(rows, MEETS, request.condition).withColumn(MEETS, F.coalesce(MEETS, F.lit(False)))
    rows = with_known_rules(replace(scope.opened, frame=rows), request, caches)
    if request.seen:
        rows = scope.add(rows, IS_SEEN, request.seen)
    if request.eligibility:
        rows = without_collations(rows.withColumn(TRAITS, scope.traits(rows, request.eligibility, request.traits)))
        rows = rows.withColumn(PROFILE, profile_of(F.col(TRAITS)) if request.traits else F.lit("{}"))
    if request.floor:
        rows = rows.withColumn(FLOOR_TRAITS, F.array(scope.named_in(rows, request.floor)))
    exported = {sql.given: sql for sql in request.exported if sql.given not in opened.columns}
    for sql in exported.values():
        rows = _with_cell(scope, rows, sql)

    used_up = [role for role in USED_UP if not (role == "order" and request.keeps_orders)]
    roles = [wanted.role for wanted in request.roles if wanted.role in rows.columns and wanted.role not in used_up]
    others = [
        each for each in rows.columns if each not in (*roles, *used_up, PLACE, ELEMENT) and not each.startswith(OWN)
    ]
    rows = without_collations(rows.select(*roles, *others))
    return replace(
        scope.opened,
        frame=flag_wrong_encoding(rows) if opened.is_text and computed else rows,
        columns=[*opened.columns, *exported],
        warnings=[*scope.opened.warnings, *warnings],
        is_filled=request.needs_places or request.has_orders or scope.opened.is_filled,
    )


def _with_all_roles(
    scope: Scope, computed: dict[str, Sql], request: Request, caches: Caches | None
) -> tuple[DataFrame, list[str]]:
    """Compute the roles, fill the blanks and keep the latest rows. Returns warnings too.

    An old version of a product must fill no other row. But a line's id and version may be among the filled cells.
    """
    is_history = request.kind.is_history
    early = NEVER_FILLED if is_history else (*NEVER_FILLED, "customer", "version")
    rows = with_roles(scope, scope.opened.frame, computed, early)
    orders = scope.opened.orders
    is_lent = bool(orders and "revenue" in orders.roles)
    scope.opened = replace(scope.opened, is_revenue_shared=is_lent or BASKET in rows.columns)
    rows = _with_shared_revenue(rows)
    if not is_history:
        rows = _latest(scope, rows, request, caches)
    with reading(scope.opened):
        rows, warnings = _filled(rows, scope.opened, request)
    rows = with_roles(scope, rows, computed, computed.keys() - early)
    if is_history:
        rows = _latest(scope, rows, request, caches)
    if is_lent:  # An order's total counts once.
        rows = rows.withColumn("revenue", F.col("revenue") / F.count("*").over(Window.partitionBy("order")))
    return rows, warnings


def _latest(scope: Scope, rows: DataFrame, request: Request, caches: Caches | None) -> DataFrame:
    scope.opened = latest(replace(scope.opened, frame=rows), request, caches)
    return scope.opened.frame


def _with_shared_revenue(rows: DataFrame) -> DataFrame:
    """Split the revenue of a whole basket evenly among its products, so that it counts once."""
    if {BASKET, "revenue"} <= set(rows.columns):
        rows = rows.withColumn("revenue", F.col("revenue") / F.col(BASKET))
    return rows.drop(BASKET)


def _filled(rows: DataFrame, opened: Input, request: Request) -> tuple[DataFrame, list[str]]:
    """Fill blank cells by order or by parent, if the request has either. Returns warnings too."""
    names = {plain_name(name) for each in request.roles if each.role in OF_A_PRODUCT for name in each.names}
    own_to_row = tuple(own for own, word in request.own.items() if plain_name(word) in names)
    held = known_columns(rows.columns, opened.columns)
    of_a_line = (held[name] for role in ("title", "line", "second_line") for name in known.named(role, list(held)))
    fixed = (
        *NEVER_FILLED,
        *own_to_row,
        *(of_a_line if request.kind.is_history else ()),
        "value_text",
        "revenue_text",
        "max_exposure_text",
        "line",
        "file",
        "fault",
        PLACE,
        ELEMENT,
    )
    filled = [column for column in rows.columns if column not in fixed]
    if "parent" in rows.columns:
        rows, respelt = filling.with_families(rows, request.ids)
        merged = (
            f"{len(respelt):,} ids of products or parents in {opened.where}, such as {min(respelt, default='')!r}, are "
            "other spellings of ids there, and were merged with those (--ids exact keeps them apart)."
        )
        return filling.by_parent(rows, filled), [merged] if respelt else []
    if "order" not in rows.columns or request.has_orders:
        return rows, []
    rows = filling.with_blanks_as_null(rows, filled, request.ids)
    if PLACE in rows.columns:
        return filling.by_order_above(rows, filled, opened.is_in_order), []
    warning = (
        "{:,} rows of {} have no value in --order-col. A table has no order of rows, so they continue no order and "
        "were left as they are. Fill that column in, or give the exported file itself."
    )
    blanks = rows.where(F.col("order").isNull()).count()
    return filling.by_order_value(rows, filled), [warning.format(blanks, opened.where)] if blanks else []


def _with_cell(scope: Scope, rows: DataFrame, sql: Sql) -> DataFrame:
    """Keep the result of an expression among the catalog's cells, for the export."""
    rows = scope.add(rows, "cell", sql)
    scope.opened.checks[-1]()  # Screening would not evaluate it.
    cell = typed_text(F.col("cell"), rows.schema["cell"].dataType)
    more = F.map_concat("cells", F.create_map(F.lit(sql.given), cell))
    return rows.withColumn("cells", F.when(cell != "", more).otherwise(F.col("cells"))).drop("cell")
