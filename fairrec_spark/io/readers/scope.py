"""Evaluating a user's SQL on an input's own columns. Cells are only ever data to it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, AtomicType, BooleanType, DataType, NullType, StringType, StructType

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.readers.columns import NUMBERS, listing, plain_name
from fairrec_spark.io.readers.nested import BY_ELEMENT, Path
from fairrec_spark.io.readers.opened import Input, reading
from fairrec_spark.io.readers.sql import Sql, is_constant
from fairrec_spark.io.readers.text import number, typed_text
from fairrec_spark.io.tables.names import quoted

MEETS = "meets"  # the role of a condition
ROW = "__fairrec_row"
WHOLE_TYPE = "decimal(20, 0)"  # With all 38 digits, Spark would round the 19.5 in `price > 19.5` to compare them.
FIRST_ROWS = 1_000  # which show most columns of text for what they are, and so spare a pass
BLANK, WHOLE, FRACTION, TEXT = range(4)  # what a column of a text file holds: the highest of its cells
TRUTHS = ("true", "false", "t", "f", "yes", "no", "y", "n", "1", "0")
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
    columns, plain = {name.casefold(): name for name in names}, set(map(plain_name, names))
    for tokens in sql.comparisons():
        words = [token for token in tokens if re.match(r"`|\w", token)]
        has_column = any(word[0] == "`" or (plain_name(word) in plain and not word.isdecimal()) for word in words)
        for text in (token for token in tokens if token[0] in "'\""):
            name, is_subject = columns.get(text[1:-1].casefold()), text[0] == '"' and text == tokens[0]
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
    _kinds: dict[Path, int] = field(default_factory=dict)

    def add(self, rows: DataFrame, role: str, sql: Sql) -> DataFrame:
        """Add the result of the SQL to the rows, as the column `role`."""
        refuse_quoted_names(sql, self.opened.columns)
        if generator := re.search(r"(?i)\b((pos)?explode|inline|stack)\w* \(", " ".join(sql.tokens)):
            raise InputError(f"Drop {generator[1]} from {sql}. An array of products gives a row for each by itself.")
        failures = []
        for columns in self._views(rows, role, sql):
            try:
                scoped = rows.select(F.struct(*rows.columns).alias(ROW), *columns)
                result = scoped.select(f"{ROW}.*", F.expr(sql.text).alias(role))
                _refuse_type(sql, role, result.schema[role].dataType)
            except Exception as error:
                failures.append(error)
                continue
            self.opened = replace(self.opened, checks=[*self.opened.checks, partial(self._try, result, role, sql)])
            return result
        raise failure(sql, failures[0], self.opened.where, self.opened.columns) from failures[0]

    def traits(self, rows: DataFrame, sql: Sql, names: Sequence[str]) -> Column:
        """Gather some columns into a struct, typed for SQL that is evaluated later and on two inputs."""
        own = {word.casefold(): role for role, word in self.own.items()}
        for name in (name for name in names if own[name.casefold()] not in rows.columns):
            raise InputError(
                f"{sql} names {quoted(name)}, but {self.opened.where} has no such column. Choose from "
                f"{listing(self.opened.columns)}, in backticks if the name has spaces or signs."
            )
        fields = [self._typed(rows, own[name.casefold()], name, sql, gives_text=True) for name in names]
        return F.struct(*fields or [F.lit(True)])  # Spark 3.5 fails on an empty struct.

    def _views(self, rows: DataFrame, role: str, sql: Sql) -> Iterator[list[Column]]:
        """Yield the ways to see the columns: as they are, with the row's element for an array, and as JSON text."""
        words = {word.casefold() for word in sql.words}
        used = {own: word for own, word in self.own.items() if word.casefold() in words and own in rows.columns}
        gives_text = role not in (MEETS, *NUMBERS)
        yield [self._typed(rows, own, word, sql, gives_text) for own, word in used.items()]
        if any(own + BY_ELEMENT in rows.columns for own in used):
            chosen = {own + BY_ELEMENT * (own + BY_ELEMENT in rows.columns): word for own, word in used.items()}
            yield [self._typed(rows, own, word, sql, gives_text) for own, word in chosen.items()]
        if self.opened.is_text:
            yield [typed_text(F.col(own), rows.schema[own].dataType).alias(word) for own, word in used.items()]

    def _typed(self, rows: DataFrame, own: str, word: str, sql: Sql, gives_text: bool) -> Column:
        """Give a column of a text file, or each of its fields, the type that its cells and its use in `sql` suggest."""
        column, numeric = F.col(own), sql.numeric_words(gives_text)
        logical = sql.logical_words() if not sql.given.startswith("=") else set()
        for path in _text_leaves((own,), rows.schema[own].dataType) if self.opened.is_text else ():
            typed = cell = F.col(".".join(map(quoted, path)))
            if (name := (path[-1] if path[1:] else word).casefold()) in logical and self._is_logical(cell):
                typed = cell.cast("boolean")
            elif name in numeric:
                value = self._number(cell)
                typed = (F.lit(None), value.cast(WHOLE_TYPE), value, cell)[self._kind(path, cell)]
            if typed is not cell:
                column = column.withField(".".join(map(quoted, path[1:])), typed) if path[1:] else typed
        return column.alias(word)

    def _is_logical(self, cell: Column) -> bool:
        with reading(self.opened):
            return self.opened.frame.where(~F.lower(cell).isin(*TRUTHS)).isEmpty()

    def _number(self, cell: Column) -> Column:
        """Read a number, unless it would lose a leading zero or a digit."""
        return F.when(~cell.rlike(r"^0\d|^\d{16}"), number(cell, self.opened.decimal))

    def _kind(self, path: Path, cell: Column) -> int:
        if path not in self._kinds:
            rows, value = self.opened.frame, self._number(cell)
            is_whole = (value % 1 == 0) & (F.abs(value) < 1e18)
            kind = F.when(cell.isNull(), BLANK).when(is_whole, WHOLE).when(value.isNotNull(), FRACTION)
            highest = F.max(kind.otherwise(TEXT))
            with reading(self.opened):
                found, count = rows.limit(FIRST_ROWS).agg(highest, F.count("*")).collect()[0]
                if found != TEXT and count == FIRST_ROWS:
                    found = rows.agg(highest).collect()[0][0]
            self._kinds[path] = found or BLANK
        return self._kinds[path]

    def _try(self, rows: DataFrame, role: str, sql: Sql) -> None:
        try:
            rows.agg(F.max(F.length(F.col(role).cast("string")))).collect()
        except Exception as error:
            raise failure(sql, error, self.opened.where, self.opened.columns) from error


def failure(sql: Sql, error: Exception, where: str, names: Sequence[str]) -> InputError:
    """Explain an error of Spark's in the user's SQL. `names` are the columns of the input `where`."""
    if isinstance(error, InputError):
        return InputError(str(error))
    used = [
        name for name in names if {plain_name(name), plain_name(name.partition(".")[2])} & {*map(plain_name, sql.words)}
    ]
    for sign, (fault, remedy) in REMEDIES.items():
        if found := re.search(sign, str(error)):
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


def _text_leaves(path: Path, kind: DataType) -> list[Path]:
    if isinstance(kind, StructType):
        return [leaf for each in kind for leaf in _text_leaves((*path, each.name), each.dataType)]
    return [path] if isinstance(kind, StringType) else []


def _refuse_type(sql: Sql, role: str, kind: DataType) -> None:
    if role == MEETS:
        if not isinstance(kind, BooleanType | NullType):
            raise InputError(f"{sql} gives a {kind.simpleString()}, not true or false. Compare it, as in stock > 0.")
        return
    is_list = isinstance(kind, ArrayType) and role.startswith(TAKE_ARRAYS)
    if not isinstance(kind.elementType if isinstance(kind, ArrayType) and is_list else kind, AtomicType | NullType):
        raise InputError(
            f"{sql} gives {kind.simpleString()}. Pick one element or field, as in get(tags, 0) or item.id."
        )
