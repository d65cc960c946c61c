"""Lines that take columns from a table of their orders."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.columns import KNOWN, MissingColumn, listing
from fairrec_spark.inputs.opened import NO_ORDER, UNCLOSED_QUOTE, Input, Lender, reading
from fairrec_spark.inputs.request import OF_A_LINE, Request
from fairrec_spark.inputs.shape import versions
from fairrec_spark.inputs.shape.computing import scope_of, to_compute, with_roles
from fairrec_spark.inputs.shape.known_rules import OF_THE_ORDER, of_each_order
from fairrec_spark.inputs.shape.versions import COPY, FATE, KEY, TIE
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import WHOLE_NUMBERS, without_collations
from fairrec_spark.record import Examples, InputSummary

HAS_ORDER = "has_order"


def with_orders(lines: Input, of_lines: Request, orders: Input, of_orders: Request, caches: Caches | None) -> Input:
    """Give each line the columns that it lacks. One with no order gets the fault `NO_ORDER`."""
    lines = _with_own_roles(lines, of_lines)
    orders = _with_own_roles(orders, of_orders)
    lent = _lent(lines, orders, of_lines)
    orders = replace(orders, frame=of_each_order(orders, of_orders, lines.columns))
    lent += [column for column in OF_THE_ORDER if column in orders.frame.columns]
    are_numbers = {dict(each.frame.dtypes)["order"] for each in (lines, orders)} <= WHOLE_NUMBERS

    def with_key(rows: DataFrame) -> DataFrame:
        return rows.withColumn(KEY, of_lines.ids.quick_key(rows, "order").cast("bigint" if are_numbers else "string"))

    read = (*lent, "order", "version", "fault")
    needed = [column for column in orders.frame.columns if column in read or column.startswith(KNOWN)]
    orders = replace(orders, frame=with_key(orders.frame.select(*needed)), has_versions="version" in needed)
    current, summary = _one_of_each(orders, of_orders, caches)
    current = current.select(KEY, *lent, F.lit(True).alias(HAS_ORDER))
    rows = with_key(lines.frame).join(current.hint("shuffle_hash"), KEY, "left")
    rows = rows.withColumn("fault", F.coalesce("fault", F.when(F.isnull(HAS_ORDER), NO_ORDER)))
    return replace(
        lines,
        frame=rows.withColumn("order", F.col(KEY)).drop(KEY, HAS_ORDER),
        columns=list(dict.fromkeys([*lines.columns, *orders.columns])),
        warnings=[*lines.warnings, *orders.warnings],
        checks=[*lines.checks, *orders.checks],
        orders=Lender(summary, frozenset(lent), orders.has_versions),
        is_in_order=False,
    )


def _with_own_roles(opened: Input, request: Request) -> Input:
    """Compute the ids and the version, which must not see the other table's columns."""
    scope = scope_of(opened, request)
    rows = with_roles(scope, scope.opened.frame, to_compute(opened, request), OF_A_LINE)
    return replace(scope.opened, frame=without_collations(rows))


def _lent(lines: Input, orders: Input, request: Request) -> list[str]:
    """List the columns that only the orders have. Stops if a role is in neither table."""
    asked = {each.role for each in request.wanted} - set(OF_A_LINE)
    lacking = (column for column in orders.frame.columns if column not in lines.frame.columns)
    lent = [column for column in lacking if column.removesuffix("_text") in asked]
    for each in request.roles:
        if each.required and not each.sql and each.role not in (*lines.frame.columns, *lent):
            raise MissingColumn(
                f"Neither {lines.where} nor {orders.where} has a column {each.names[0]!r}. Found: "
                f"{listing(lines.columns)}; and {listing(orders.columns)}. Name it with {each.flag}."
            )
    return lent


def _one_of_each(orders: Input, request: Request, caches: Caches | None) -> tuple[DataFrame, InputSummary]:
    """Keep the one row that counts for each order, and say what became of the others."""
    with reading(orders):
        rows = versions.with_known_version(orders, request)
        has_versions = "version" in rows.columns
        rows = versions.with_fates(replace(orders, frame=rows), request).withColumn(FATE, F.coalesce("fault", FATE))
        rows = rows.drop("order", "version", "fault", *(each for each in rows.columns if each.startswith(KNOWN)))
        rows = caches.keep(rows) if caches else rows
        found = versions.count_fates(rows)
    if UNCLOSED_QUOTE in found:
        raise InputError(f"{orders.where} has a quote that is never closed and swallows the rows after it. Close it.")
    versions.refuse_shared_ids(found, orders)
    twice = found.get(TIE) or found.get(COPY)
    if twice and not has_versions:
        raise InputError(
            f"{orders.where} has more than one row for the order {versions.example_of(twice)}. If those are versions "
            "of it, give --version-col, the column that says which is the latest. Otherwise check --orders-id-col."
        )
    versions.refuse_doubtful(found, orders, request)
    summary = InputSummary(
        source=orders.where,
        version=orders.version,
        files=orders.files,
        rows=sum(each.rows for each in found.values()),
        used=found.get(None, Examples(rows=0)).rows,
        rejected={fate: each for fate, each in found.items() if fate},
    )
    return rows.where(F.isnull(FATE)), summary
