"""Applying the rules about known columns to a whole input, in Spark."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import known
from fairrec_spark.inputs.cells.text import trimmed
from fairrec_spark.inputs.cells.times import seconds_reader
from fairrec_spark.inputs.columns import is_among, known_columns
from fairrec_spark.inputs.known_columns import (
    ABOUT,
    BLANK,
    FEE,
    OTHER_CHANNEL,
    ROLES,
    ColumnRules,
    consent_of_orders,
    fee_pattern,
    rules_for,
)
from fairrec_spark.inputs.opened import (
    IS_RETURNED,
    LEFT_OUT,
    MEETS,
    OF_PARENT,
    PART,
    PLACE,
    REFUSES,
    TITLE,
    TOPIC,
    Input,
    reading,
)
from fairrec_spark.inputs.request import Request
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import id_text, with_columns

OF_THE_ORDER = (
    f"{LEFT_OUT}_of_order",
    f"{IS_RETURNED}_of_order",
    f"{REFUSES}_of_order",
)  # what a table of orders lends to its lines
OTHER_USES = ("customer", "value", "time", "event", "revenue", "category", "producer", "parent", "boost")
SHOWN = 10  # values of a column in a question


def _text(cell: Column) -> Column:
    return trimmed(F.coalesce(cell.cast("string"), F.lit("")))


def matches(cell: Column, pattern: str) -> Column:
    """Tell where the whole cell fits a regular expression, in any letter case. A null is a blank."""
    return _text(cell).rlike(f"(?iu)^(?:{pattern})$")


def is_no_mailbox(address: Column) -> Column:
    """Tell a stand-in for an address, such as [redacted]. Most ids are ruled out without the regular expression."""
    may_be = address.contains("@") | address.startswith("[") | (F.length(address) == len("redacted"))
    return may_be & matches(address, known.CELLS["no_mailbox"])


def known_cells(opened: Input) -> dict[str, str]:
    """Find the role of each known column that holds plain values, by the column's name."""
    schema = opened.frame.schema
    held = known_columns(schema.names, opened.columns)
    return {name: role for name, role in held.items() if isinstance(schema[role].dataType, AtomicType)}


def about_of(opened: Input, roles: Sequence[str], names: Sequence[str] | None = None) -> Column | None:
    """Write what each row is about as one text: its cells in the columns of these roles, or in those of the `names`."""
    held = known_cells(opened)
    columns = [name for role in roles for name in known.named(role, list(held)) if names is None or name in names]
    return F.concat_ws(", ", *(F.lower(_text(F.col(held[name]))) for name in columns)) if columns else None


class SparkCells:
    """The `Cells` of a whole input."""

    def __init__(self, opened: Input, request: Request, caches: Caches | None) -> None:
        self.roles = known_cells(opened)
        self.columns = list(self.roles)
        self.header = opened.columns
        self.rows = opened.frame
        self.has_parents = "family" in self.rows.columns
        if (
            caches and request.kind.master_of and self.roles
        ):  # The rules count their rows, and screening reads them again.
            self.rows = caches.keep(self.rows)
        for name in known.named("ended", self.columns):
            cell = F.when(~self.matches(name, f"{BLANK}|{known.CELLS['never']}"), _text(F.col(self.roles[name])))
            cells = self.rows.select(cell.alias("cell")).dropna()
            read = seconds_reader(cells, opened.where, request.writing.time_format, request.writing.time_zone)
            self.rows = read(self.rows, cell, f"{self.roles[name]}_seconds")

    def everyone(self) -> Column:
        return F.lit(True)

    def matches(self, column: str, pattern: str, of_parent: bool = False) -> Column:
        return matches(F.col(self.roles[column] + (OF_PARENT if of_parent else "")), pattern)

    def is_future(self, column: str) -> Column:
        return F.coalesce(F.col(f"{self.roles[column]}_seconds") > time.time(), F.lit(False))

    def count(self, masks: Sequence[Column]) -> list[int]:
        return list(self.rows.agg(*map(F.count_if, masks)).collect()[0]) if masks else []

    def values(self, column: str, mask: Column) -> list[str]:
        cells = self.rows.where(mask).select(F.lower(_text(F.col(self.roles[column]))).alias("cell"))
        return [row.cell for row in cells.distinct().orderBy("cell").take(SHOWN)]


def _rules(
    opened: Input, request: Request, caches: Caches | None, unseen: Sequence[str] = ()
) -> tuple[ColumnRules, DataFrame]:
    """Work out the rules, and stop at a question. Also returns the rows to which their masks apply."""
    name = request.kind.name
    asker = request.borrower or request
    meets = F.col(MEETS) if MEETS in opened.frame.columns else F.lit(True)
    with reading(opened):
        cells = SparkCells(opened, request, caches)
        used = [name for wanted in asker.roles if wanted.role in OTHER_USES for name in wanted.names]
        found = ColumnRules(
            cells=cells,
            where=opened.where,
            option=str(asker.kind.condition),
            condition=asker.condition or Sql("", ""),
            meets=meets,
            unseen=[column for column in cells.columns if is_among(column, unseen)],
            taken={column for column in cells.columns if is_among(column, used)},
        )
        rules_for(name, found, request.products_kept)
    if found.questions:
        raise InputError("\n\n".join(map(str, found.questions)))
    return found, cells.rows


def _left_out(found: ColumnRules) -> Column:
    reasons = [F.when(rule.bars, rule.reason) for rule in found.rules]
    return F.coalesce(*reasons, F.lit(None).cast("string"))


def of_each_order(orders: Input, request: Request, lines_columns: Sequence[str]) -> DataFrame:
    """Add `OF_THE_ORDER` to a table of orders. Its marks count even where the lines have columns of the same names."""
    found, rows = _rules(orders, request, None, lines_columns)
    left_out, is_returned, refuses = OF_THE_ORDER
    marks = {left_out: _left_out(found), is_returned: found.any(found.returned)} if found.rules else {}
    answer = _answer(found, request)
    return with_columns(rows, marks | ({} if answer is None else {refuses: answer}))


def _answer(found: ColumnRules, request: Request) -> Column | None:
    """Tell whether each order refuses marketing, or null where it does not say. An audience says it in their place."""
    column = consent_of_orders(found.cells.columns)
    if not (column and (request.borrower or request).reads_consent) or found.is_lifted or found.names(column):
        return None
    return F.when(~found.cells.matches(column, BLANK), ~found.cells.matches(column, known.gate_of("consent").kept))


def with_known_rules(opened: Input, request: Request, caches: Caches | None) -> DataFrame:
    """Add the reason for which a known column leaves each row out, and what later steps need of such columns."""
    kind = request.kind
    opened = replace(opened, frame=_with_address(opened, request))
    if kind.name not in ROLES:
        return opened.frame
    found, rows = _rules(opened, request, caches)
    reasons = [_left_out(found)] if found.rules else []
    returned = list(found.returned)
    if OF_THE_ORDER[0] in rows.columns:
        reasons.append(F.col(OF_THE_ORDER[0]))
        returned.append(F.coalesce(F.col(OF_THE_ORDER[1]), F.lit(False)))
    if dict(rows.dtypes).get("product") == "string":  # Some tills have no id for a fee but its name.
        is_fee = matches(F.col("product"), fee_pattern(found.condition.given, request.products_kept))
        reasons.append(F.when((F.col("product") >= "A") & is_fee, FEE))

    added = {LEFT_OUT: F.coalesce(*reasons)} if reasons else {}
    if returned:
        added[IS_RETURNED] = found.any(returned)
    held = known_cells(opened)
    for name in known.named("title", list(held))[:1] if request.keeps_titles else ():
        added[TITLE] = _text(F.col(held[name]))
    answer = F.col(OF_THE_ORDER[2]) if OF_THE_ORDER[2] in rows.columns else _answer(found, request)
    if answer is not None:
        added[REFUSES] = answer
    if kind.master_of:
        added[TOPIC] = _topic(found, opened, request)
    if kind.master_of == "customer":
        added[REFUSES] = found.any(found.refusals)
        added |= {PART: F.col(f"{PLACE}.path")} if PLACE in rows.columns else {}
    return with_columns(rows, added).drop(*OF_THE_ORDER)


def _topic(found: ColumnRules, opened: Input, request: Request) -> Column:
    """Group the rows of an id that must agree on whether it takes part. Null for a row that has no say in that.

    A condition settles which rows count if it names what they are about, or compares them in a window. That of a
    catalog may also pick a row by any column that is not known.
    """
    name = request.kind.name
    words = found.condition.words
    named = [column for column in found.cells.columns if name == "catalog" or found.names(column)]
    about = about_of(opened, ABOUT[name], named)
    days = about_of(opened, ["snapshot"], [column for column in named if found.names(column)])
    picks = "over" in map(str.lower, found.condition.tokens)
    if name == "catalog":
        picks = picks or any(is_among(word, opened.columns) and not is_among(word, named) for word in words)
    has_no_say = found.any([*found.replaced, *(rule.bars for rule in found.rules if rule.reason == OTHER_CHANNEL)])
    if picks:
        has_no_say |= ~found.meets
    return F.when(~has_no_say, F.concat_ws(", ", F.lit(""), *(each for each in (about, days) if each is not None)))


def _with_address(opened: Input, request: Request) -> DataFrame:
    """Write the addresses in one way. On a suppression list or in a log, a row with no id is known by its address."""
    rows = opened.frame
    if "address" not in rows.columns:
        return rows
    if not isinstance(rows.schema["address"].dataType, AtomicType):
        return rows.drop("address")
    address = F.col("address")
    rows = rows.withColumn("address", F.when(~matches(address, BLANK), F.lower(_text(address))))
    if not request.kind.may_name_addresses:
        return rows
    kind = dict(rows.dtypes)["customer"]
    has_no_id = request.ids.is_blank("customer", kind)
    return rows.withColumn("customer", F.when(has_no_id, address).otherwise(id_text(F.col("customer"), kind)))
