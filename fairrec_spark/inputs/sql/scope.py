"""Evaluating a user's SQL on an input's own columns. Cells are only ever data to it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, AtomicType, BooleanType, DataType, NullType, StructType

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.inputs.cells.text import typed_text
from fairrec_spark.inputs.columns import NUMBERS, listing, plain_name
from fairrec_spark.inputs.opened import BY_ELEMENT, IS_SEEN, MEETS, OF_PARENT, Input, Writing, reading
from fairrec_spark.inputs.sql.columns import SqlInput
from fairrec_spark.inputs.sql.functions import Use
from fairrec_spark.inputs.sql.unparseable import Findings
from fairrec_spark.inputs.sql_text import Sql, is_constant
from fairrec_spark.io.tables.names import quoted

if TYPE_CHECKING:
    from fairrec_spark.inputs.sql.typed import Typed

CONDITIONS = (MEETS, IS_SEEN)
ROW = "__fairrec_row"
PARENT = "__fairrec_parent"  # a struct of the cells that SQL names as parent.COLUMN
TAKE_ARRAYS = ("product", "value", "words", "name", "category", "cell")
REMEDIES = {
    r"CAST_INVALID_INPUT\] The value ('.*?') of the type": (
        "cannot compare or convert the text {}",
        "Compare with text in single quotes, or convert what can be, as in try_cast(stock AS double) > 0.",
    ),
    r"INVALID_ARRAY_INDEX": (
        "asks for an element that some row lacks",
        "Use get(array, 1) in place of array[1]; it gives a blank there.",
    ),
    r'(?s)DATATYPE_MISMATCH.*?Cannot resolve "[^"]* [-+] .*"TIMESTAMP(?:_NTZ)?"': (
        "adds a number to a time of day",
        "Write the unit, as in ordered + INTERVAL 5 DAYS, or take the date, as in date(ordered) + 5.",
    ),
    r"DIVIDE_BY_ZERO": ("divides by zero", "Use try_divide(a, b); it gives a blank there."),
    r"UNRESOLVED_COLUMN[\w.]*\].*? name (`.*?`) cannot be resolved": (
        "names {}, which is no column",
        "Put a name with spaces or signs in backticks, and text in single quotes.",
    ),
}


def refuse_quoted_names(sql: Sql, names: Sequence[str]) -> None:
    """Stop at a column's name in quotes. Spark takes it for text, so the comparison would be the same for every row.

    Text that happens to spell a name may still be compared with a column:

    >>> refuse_quoted_names(Sql("--catalog-where", "Type = 'Sale'"), ["Type", "Sale"])
    """
    columns = {name.casefold(): name for name in names}
    plain = set(map(plain_name, names))
    for tokens in sql.comparisons():
        words = [token for token in tokens if re.match(r"`|\w", token)]
        has_column = any(word[0] == "`" or (plain_name(word) in plain and not word.isdecimal()) for word in words)
        for text in (token for token in tokens if token[0] in "'\""):
            name = columns.get(text[1:-1].casefold())
            is_subject = text[0] == '"' and text == tokens[0]
            if (name and not has_column) or (is_subject and (name or all(map(is_constant, words)))):
                remedy = f"as in {quoted(name)}" if name else f"choosing from {listing(names)}"
                raise InputError(
                    f"In {sql}, {text} is a piece of text and not a column, because of its quotes. "
                    f"Put a column's name in backticks, {remedy}, and text in single quotes."
                )


@dataclass
class Scope:
    """The columns that SQL can name. `opened` has them under the roles in `own`, which gives the word for each."""

    opened: Input
    own: dict[str, str]
    writing: Writing
    must_be_whole: bool  # whether one cell that an expression cannot read stops the run
    by_element: set[str] = field(default_factory=set)  # the roles whose SQL sees one element of an array

    def add(self, rows: DataFrame, role: str, sql: Sql) -> DataFrame:
        """Add the result of the SQL to the rows, as the column `role`."""
        refuse_quoted_names(sql, self.opened.columns)
        generator = re.search(r"(?i)\b((pos)?explode|inline|stack)\w* \(", " ".join(sql.tokens))
        if generator:
            raise InputError(f"Drop {generator[1]} from {sql}. An array of products gives a row for each by itself.")
        failures = []
        for view, columns in enumerate(self._views(rows, sql)):
            try:
                result, findings = self._evaluated(rows, columns, role, sql)
            except Exception as error:
                failures.append(error)
                continue
            if view:
                self.by_element.add(role)
            self.opened = replace(
                self.opened,
                checks=[*self.opened.checks, partial(self._try, result, role, sql)],
                warnings=[*self.opened.warnings, *findings.warnings],
            )
            self._judge(findings, result, role)
            return result
        raise failure(sql, failures[0], self.opened.where, self.opened.columns) from failures[0]

    def traits(self, rows: DataFrame, sql: Sql, names: Sequence[str]) -> Column:
        """Gather some columns into a struct, for SQL that is evaluated later and on two inputs."""
        fields = [F.col(self._role_of(name, rows, sql)).alias(name) for name in names]
        return F.struct(*fields or [F.lit(True)])  # Spark 3.5 fails on an empty struct.

    def named_in(self, rows: DataFrame, sql: Sql) -> Column:
        """Gather into a struct those of the input's columns whose names stand in the SQL."""
        refuse_quoted_names(sql, self.opened.columns)
        words = {word.casefold() for word in sql.words}
        held = [word for role, word in self.own.items() if word.casefold() in words and role in rows.columns]
        return self.traits(rows, sql, held)

    def _role_of(self, name: str, rows: DataFrame, sql: Sql) -> str:
        role = next(role for role, word in self.own.items() if word.casefold() == name.casefold())
        if role not in rows.columns:
            raise InputError(
                f"{sql} names {quoted(name)}, but {self.opened.where} has no such column. Choose from "
                f"{listing(self.opened.columns)}, in backticks if the name has spaces or signs."
            )
        return role

    def _evaluated(self, rows: DataFrame, columns: list[Column], role: str, sql: Sql) -> tuple[DataFrame, Findings]:
        names = self._of_parent(rows, sql)
        if names:
            cells = [F.col(self._role_of(name, rows, sql) + OF_PARENT).alias(name) for name in names]
            columns = [*columns, F.struct(*cells).alias(PARENT)]
            sql = sql.renamed("parent", PARENT)
        scoped = rows.select(F.struct(*rows.columns).alias(ROW), *columns)
        use = Use.TRUTH if role in CONDITIONS else Use.NUMBER if role in NUMBERS else Use.TEXT
        with reading(self.opened):
            found = type_columns(sql, use, {None: SqlInput(scoped, self.opened.where, self.opened.marks)}, self.writing)
        result = found.rows[None].select(f"{ROW}.*", F.expr(found.text).alias(role))
        _refuse_type(sql, role, result.schema[role].dataType)
        found.findings.refuse_unparsed()
        return result, found.findings

    def _of_parent(self, rows: DataFrame, sql: Sql) -> list[str]:
        """List the columns that the SQL names as parent.COLUMN, unless the input has such fields of its own."""
        duplicate_names = [
            role for role, word in self.own.items() if word.casefold() == "parent" and role in rows.columns
        ]
        has_fields = any(isinstance(rows.schema[role].dataType, StructType) for role in duplicate_names)
        return sql.fields_of("parent") if "family" in rows.columns and not has_fields else []

    def _judge(self, findings: Findings, result: DataFrame, role: str) -> None:
        def null_share() -> float:
            with reading(self.opened):
                return float(result.agg(F.avg(F.isnull(role).cast("int"))).collect()[0][0])

        if self.must_be_whole and findings.sql.is_expression:  # A blank cap would be no cap.
            findings.refuse_any()
        findings.refuse_many(self.writing.max_unreadable, null_share)

    def _views(self, rows: DataFrame, sql: Sql) -> Iterator[list[Column]]:
        """Yield the ways to see the columns: as they are, with the row's element for an array, and as JSON text."""
        words = {word.casefold() for word in sql.words}
        used = {own: word for own, word in self.own.items() if word.casefold() in words and own in rows.columns}
        yield [F.col(own).alias(word) for own, word in used.items()]
        elements = {own: own + BY_ELEMENT for own in used if own + BY_ELEMENT in rows.columns}
        if elements:
            yield [F.col(elements.get(own, own)).alias(word) for own, word in used.items()]
        if self.opened.is_text:
            yield [typed_text(F.col(own), rows.schema[own].dataType).alias(word) for own, word in used.items()]

    def _try(self, rows: DataFrame, role: str, sql: Sql) -> None:
        try:
            rows.agg(F.max(F.length(F.col(role).cast("string")))).collect()
        except Exception as error:
            raise failure(sql, error, self.opened.where, self.opened.columns) from error


def type_columns(sql: Sql, result: Use, sides: Mapping[str | None, SqlInput], writing: Writing) -> Typed:
    """Rewrite SQL whose result has this use. A side's key is the struct that holds its columns, if there is one."""
    from fairrec_spark.inputs.sql.typed import typed  # sqlglot is slow to import, and most runs have no SQL.

    return typed(sql, result, sides, writing)


def failure(sql: Sql, error: Exception, where: str, names: Sequence[str]) -> InputError:
    """Explain an error of Spark's in the user's SQL. `names` are the columns of the input `where`."""
    if isinstance(error, InputError):
        return InputError(str(error))
    used = [
        name for name in names if {plain_name(name), plain_name(name.partition(".")[2])} & {*map(plain_name, sql.words)}
    ]
    for sign, (fault, remedy) in REMEDIES.items():
        found = re.search(sign, str(error))
        if found:
            columns = f"has the columns {listing(names)}" if "UNRES" in sign else f"gives it {listing(used)}"
            return InputError(f"{sql} {fault.format(*found.groups())}. {where} {columns}. {remedy}")
    return InputError(
        f"{sql} cannot be applied to {where}: {first_line(error).rstrip('.;')}. Its columns are {listing(names)}. "
        "Write Spark SQL on one row, with a name that has spaces or signs in backticks, and text in single quotes."
    )


def profile_of(traits: Column) -> Column:
    """Write traits as text that is equal only if they are."""
    exact = "yyyy-MM-dd HH:mm:ss.SSSSSS"
    return F.to_json(
        traits, {"ignoreNullFields": "false", "timestampFormat": f"{exact}XXX", "timestampNTZFormat": exact}
    )


def _refuse_type(sql: Sql, role: str, kind: DataType) -> None:
    if role in CONDITIONS:
        if not isinstance(kind, BooleanType | NullType):
            raise InputError(f"{sql} gives a {kind.simpleString()}, not true or false. Compare it, as in stock > 0.")
        return
    is_list = isinstance(kind, ArrayType) and role.startswith(TAKE_ARRAYS)
    if not isinstance(kind.elementType if isinstance(kind, ArrayType) and is_list else kind, AtomicType | NullType):
        raise InputError(
            f"{sql} gives {kind.simpleString()}. Pick one element or field, as in get(tags, 0) or item.id."
        )
