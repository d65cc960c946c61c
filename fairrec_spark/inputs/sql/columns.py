"""The columns of text that SQL names: what their cells hold, and how they are read as numbers, times or truths."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.numbers import number
from fairrec_spark.inputs.cells.text import TRIMMED, computed_once, trimmed
from fairrec_spark.inputs.cells.times import DATE
from fairrec_spark.inputs.opened import Marks
from fairrec_spark.io.ids.spelling import NO_ID
from fairrec_spark.io.transfer import Batches
from fairrec_spark.record import Examples

# How databases and pandas write a blank. Any other word, such as N/A, is a stray.
BLANK_WORDS = ("NULL", "null", "\\N", "(null)", "None", "NaN", "nan", "NaT", "<NA>")
TRUE_WORDS = ("true", "t", "yes", "y", "1", "1.0")
FALSE_WORDS = ("false", "f", "no", "n", "0", "0.0")
# For whole numbers, by the size that they stay below. A bigint keeps room for products. With all 38 digits, Spark
# would round the 19.5 in `price > 19.5` to compare it with a decimal.
WHOLE_TYPES = {1e9: "bigint", 1e19: "decimal(20, 0)"}


class SqlInput(NamedTuple):
    """The rows of one input, with the columns that the SQL names."""

    rows: DataFrame
    where: str
    marks: Marks


class Survey(NamedTuple):
    """Counts of a column's rows, leaving out blanks, words such as N/A, and the words that the SQL quotes."""

    rows: int = 0
    named_words: int = 0  # such as the 'ALL' of store = 'ALL'
    numbers: int = 0  # under either decimal mark
    codes: int = 0  # numbers with a leading zero or too many digits for a float
    dates: int = 0
    start_with_years: int = 0
    start_with_digits: int = 0  # or with a v and digits
    lengths_differ: bool = False
    with_point: str | None = None  # a number that reads only so, such as 1.5
    with_comma: str | None = None
    either_way: str | None = None  # such as 1.299
    size_by_point: float | None = None  # of the largest number under that decimal mark, or infinity for a fraction
    size_by_comma: float | None = None

    def mostly(self, count: int) -> bool:
        return 2 * count > self.rows

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell shows beyond doubt."""
        examples = {"point": self.with_point, "comma": self.with_comma}
        return {mark for mark, example in examples.items() if example}

    def number_type(self, decimal: str) -> str:
        size = (self.size_by_point if decimal == "point" else self.size_by_comma) or 0
        return next((kind for bound, kind in WHOLE_TYPES.items() if size < bound), "double")


def filled(cell: Column) -> Column:
    """Trim a cell, and turn a blank or a database's word for one into null."""
    text = trimmed(cell)
    return F.when(~text.isin("", *BLANK_WORDS), text)


def as_number(cell: Column, decimal: str, kind: str = "double") -> Column:
    """Read a number. Whole ones keep every digit. A spreadsheet's apostrophe, as in '-1, is dropped."""
    text = F.regexp_replace(filled(cell), "^'", "")
    value = number(text, decimal).cast(kind)
    return F.when(text.rlike(r"^-?\d{1,20}$"), text.cast(kind)).otherwise(value) if "decimal" in kind else value


def as_truth(cell: Column) -> Column:
    word = F.lower(filled(cell))
    return F.when(word.isin(*TRUE_WORDS), True).when(word.isin(*FALSE_WORDS), False)


def is_unexplained(column: str, literals: Sequence[str]) -> Column:
    """Tell the cells that say something, other than one of the SQL's own `literals`. Both are given as SQL."""
    texts = ", ".join(f"lower({each})" for each in ("''", *literals))
    return filled(F.col(column)).isNotNull() & F.expr(f"lower(btrim({column}, '{TRIMMED}')) NOT IN ({texts})")


def counted_cells(rows: DataFrame, columns: Sequence[Column], literals: Sequence[str]) -> DataFrame:
    """Count the texts of some columns in one pass: `column` (its place), `cell`, `rows` and `is_unexplained`."""
    pairs = [F.struct(F.lit(place).alias("column"), cell.alias("cell")) for place, cell in enumerate(columns)]
    counted = rows.select(F.inline(F.array(*pairs))).groupBy("column", "cell").agg(F.count("*").alias("rows"))
    return counted.withColumn("is_unexplained", is_unexplained("cell", literals))


def count_with_examples(test: Column) -> Column:
    """Aggregate the counted cells that pass a test into what `as_examples` takes."""
    shown = F.when(test, F.substring("cell", 1, 40))
    return F.struct(F.sum(F.when(test, F.col("rows"))), F.min(shown), F.max(shown))


def as_examples(found: tuple[int | None, str, str]) -> Examples:
    rows, first, last = found
    return Examples(rows=rows or 0, examples=list(dict.fromkeys([first, last])) if rows else [])


@dataclass(eq=False)
class DistinctCells:
    """The distinct texts of some columns of one input."""

    counted: DataFrame  # from `counted_cells`

    @cached_property
    def surveys(self) -> dict[int, Survey]:
        """The survey of each column that has a filled cell, by its place."""
        cell, point, comma, is_named = map(F.col, ("cell", "point", "comma", "is_named"))
        read = self.counted.withColumn("cell", filled(cell))
        read = read.withColumn("is_named", ~F.col("is_unexplained") & ~cell.rlike(r"\d"))
        read = computed_once(read.where(~cell.isin(*NO_ID) | is_named))
        read = computed_once(read.withColumns({mark: as_number(cell, mark) for mark in ("point", "comma")}))
        is_number = point.isNotNull() | comma.isNotNull()

        def count(test: Column) -> Column:
            return F.sum(F.when(test, F.col("rows")).otherwise(0))

        def example(test: Column) -> Column:
            return F.min(F.when(test, cell))

        def size(value: Column) -> Column:
            return F.max(F.when(value % 1 != 0, float("inf")).otherwise(F.abs(value)))

        figures = {
            "rows": count(~is_named),
            "named_words": count(is_named),
            "numbers": count(is_number),
            "codes": count(is_number & cell.rlike(r"^0\d|^\d{16}|^[+]")),
            "dates": count(~is_number & cell.rlike(f"^(?:{DATE})$")),
            "start_with_years": count(cell.rlike(r"^\d{4}\D\d\d\D\d\d")),
            "start_with_digits": count(cell.rlike(r"^(\W{0,2}|[vV])\d")),
            "lengths_differ": F.min(F.length(cell)) != F.max(F.length(cell)),
            "with_point": example(point.isNotNull() & comma.isNull()),
            "with_comma": example(point.isNull() & comma.isNotNull()),
            "either_way": example(point != comma),
            "size_by_point": size(point),
            "size_by_comma": size(comma),
        }
        survey = F.struct(*(figure.alias(name) for name, figure in figures.items()))
        return {place: Survey(**found.asDict()) for place, found in read.groupBy("column").agg(survey).collect()}

    def near_misses(self, compared: Mapping[int, Sequence[DataFrame]]) -> dict[int, Examples]:
        """Count, by column, the cells that equal nothing that they are `compared` with, but would if folded."""
        own = self.counted.where(F.col("column").isin(*compared)).dropna(subset="cell")
        first, *rest = (
            each.select(F.lit(place).alias("column"), "cell") for place, frames in compared.items() for each in frames
        )
        for each in rest:
            first = first.union(each)
        others = first.dropna()
        missing = own.join(others, ["column", "cell"], "anti")
        near = _with_folded(missing).join(_with_folded(others), ["column", "folded"], "semi")
        found = near.groupBy("column").agg(count_with_examples(F.lit(True))).collect()
        return {place: as_examples(each) for place, each in found}


def _with_folded(cells: DataFrame) -> DataFrame:
    """Add each cell as it is if letter case, width and outer spaces do not matter."""
    cells = cells.withColumn("folded", F.col("cell"))
    return cells.mapInArrow(_fold, cells.schema)


def _fold(batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        folded = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(batch["folded"], "NFKD")))
        yield pa.record_batch([*batch.columns[:-1], folded], batch.schema.names)


class TextColumn(NamedTuple):
    """One column among some `DistinctCells`."""

    name: str
    where: str
    among: DistinctCells
    place: int

    def __str__(self) -> str:
        return f"the column {self.name!r} of {self.where}"

    @property
    def cells(self) -> DataFrame:
        return self.among.counted.where(F.col("column") == self.place).drop("column")

    @property
    def survey(self) -> Survey:
        return self.among.surveys.get(self.place, Survey())

    def decimal_mark(self, beside: Iterable[TextColumn], marks: Marks) -> str:
        """Choose "point" or "comma": by --decimal, by the column's own cells, or by the input's other numbers."""
        survey = self.survey
        # --decimal may be meant for another file, so it yields to a column that reads in one way only.
        if marks.given != "auto" and (survey.either_way or len(survey.marks) != 1):
            return marks.given
        if len(survey.marks) == 2:
            raise InputError(
                f"The column {self.name!r} of {self.where} has both {survey.with_point} and {survey.with_comma}. Use "
                "one decimal mark, or give --decimal point or --decimal comma to count the others as unreadable."
            )
        if survey.marks or not survey.either_way:
            return min(survey.marks, default="point")
        elsewhere = {mark for other in beside for mark in other.survey.marks} or {marks.found} - {"auto"}
        if len(elsewhere) == 1:
            return elsewhere.pop()
        if elsewhere or "," in survey.either_way or marks.has_semicolons:
            raise InputError(
                f"{survey.either_way} in {self} may have decimals or thousands. Give --decimal point or comma."
            )
        return "point"
