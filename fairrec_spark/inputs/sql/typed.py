"""Putting typed columns in place of the columns of text that a user's SQL names."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells import times
from fairrec_spark.inputs.opened import Writing
from fairrec_spark.inputs.sql import columns
from fairrec_spark.inputs.sql.columns import DistinctCells, SqlInput, TextColumn
from fairrec_spark.inputs.sql.functions import Reading, Use
from fairrec_spark.inputs.sql.readings import is_number, reading_of, time_literal
from fairrec_spark.inputs.sql.unparseable import Findings, Unparseable, near_miss_note
from fairrec_spark.inputs.sql.uses import Constant, Mention, Operands, TextSpan, find_uses
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.ids.spelling import NO_ID, POINT_ZERO
from fairrec_spark.io.tables.names import quoted

HOLDS = {
    Use.NUMBER: T.NumericType,
    Use.TIME: (T.DateType, T.TimestampType, T.TimestampNTZType),
    Use.TRUTH: T.BooleanType,
}
AS_TEXT = (Reading.TEXT, Reading.LABEL)
ADDED = "__fairrec_use_"


class Typed(NamedTuple):
    text: str  # to evaluate in place of the user's
    rows: dict[str | None, DataFrame]  # of each side, with the columns that the text adds
    findings: Findings


class _Field(NamedTuple):
    """A column that the SQL names, or a field within one."""

    record: str | None
    path: tuple[str, ...]
    kind: T.DataType

    @property
    def sql(self) -> str:
        return ".".join(map(quoted, self.path))

    @property
    def is_text(self) -> bool:
        return isinstance(self.kind, T.StringType)

    @property
    def element(self) -> T.DataType:
        return self.kind.elementType if isinstance(self.kind, T.ArrayType) else self.kind

    @property
    def holds(self) -> Use | None:
        return next((use for use, kinds in HOLDS.items() if isinstance(self.kind, kinds)), None)  # type: ignore[arg-type]


class _Read(NamedTuple):
    """A column as it is read."""

    name: str  # of the column that is added
    kind: str | None = None  # of a number or a time
    unparseable: Unparseable | None = None


def typed(sql: Sql, result: Use, sides: Mapping[str | None, SqlInput], writing: Writing) -> Typed:
    groups = find_uses(sql.text, result)
    if groups is None:
        return Typed(sql.text, {record: side.rows for record, side in sides.items()}, Findings(sql, is_parsed=False))
    rewriter = _Rewriter(sql, sides, writing, groups, Findings(sql))
    try:
        return rewriter.rewritten()
    finally:
        rewriter.caches.release()


@dataclass
class _Rewriter:
    sql: Sql
    sides: Mapping[str | None, SqlInput]
    writing: Writing
    groups: Sequence[Operands]
    findings: Findings
    caches: Caches = field(default_factory=Caches)
    _reads: dict[tuple[_Field, Reading], _Read | None] = field(default_factory=dict)
    _times: list[tuple[_Field, str, times.TimeReader]] = field(default_factory=list)  # the added columns of times
    _added: dict[str | None, dict[str, Column]] = field(default_factory=lambda: defaultdict(dict))  # and the others
    _edits: dict[TextSpan, str] = field(default_factory=dict)
    _guards: dict[str, None] = field(default_factory=dict)  # the added columns that are true for a hidden stray

    def rewritten(self) -> Typed:
        for group, reading in self._readings.items():
            if reading:
                self._rewrite(group, reading)
            elif {Use.TEXT, Use.ANY} & {*group.computed}:
                self._compare_exactly(group)
        self._note_near_misses()
        pieces = []
        place = 0
        for span, new in sorted(self._edits.items()):
            pieces += [self.sql.text[place : span.start], new]
            place = span.stop
        text = " ".join([*pieces, self.sql.text[place:]])
        if self._guards:  # A stray is null, and coalesce() or CASE must not take that for a blank.
            text = f"CASE WHEN {' OR '.join(self._guards)} THEN NULL ELSE ({text}\n) END"
        return Typed(text, {record: self._with_added(record) for record in self.sides}, self.findings)

    @cached_property
    def _fields(self) -> dict[Operands, list[tuple[Mention, _Field]]]:
        """The columns of each group that may need another type. A name that is not there is left to Spark."""
        schemas = {record: side.rows.schema for record, side in self.sides.items()}
        return {
            group: [(mention, each) for mention in group.columns if (each := _find(mention.path, schemas))]
            for group in self.groups
            if group.use is not Use.TEXT or group.is_ranked
        }

    @cached_property
    def _literals(self) -> list[str]:
        """The texts that the SQL quotes, as it writes them."""
        return list(dict.fromkeys(self._written(each) for group in self.groups for each in group.quoted))

    def _written(self, constant: Constant) -> str:
        return self.sql.text[slice(*constant.span)]

    @cached_property
    def _texts(self) -> dict[_Field, TextColumn]:
        """The columns of text. One pass over a side finds the distinct cells of all its columns, once it is asked."""
        named = dict.fromkeys(each for fields in self._fields.values() for _, each in fields if each.is_text)
        found: dict[_Field, TextColumn] = {}
        for record, side in self.sides.items():
            own = [each for each in named if each.record == record]
            if own:
                counted = columns.counted_cells(side.rows, [F.col(each.sql) for each in own], self._literals)
                cells = DistinctCells(self.caches.keep(counted))
                found |= {each: TextColumn(each.path[-1], side.where, cells, place) for place, each in enumerate(own)}
        return found

    @cached_property
    def _readings(self) -> dict[Operands, Reading | None]:
        return {group: self._reading_of(group) for group in self._fields}

    def _reading_of(self, group: Operands) -> Reading | None:
        """Choose how to read the group's columns, or return None if Spark needs no help."""
        fields = [each for _, each in self._fields[group]]
        texts = [each for each in fields if each.is_text]
        has_arrays = any(isinstance(each.kind, T.ArrayType) for each in fields)
        has_numbers = any(isinstance(each.element, T.NumericType) for each in fields)
        has_words = not all(is_number(each.text) for each in group.quoted)
        meets_text = has_words or any(isinstance(each.element, T.StringType) for each in fields)
        is_equality = group.use is Use.EQUAL and not group.is_ranked
        if is_equality and meets_text and (has_arrays or (has_numbers and not texts)):
            return Reading.TEXT
        if not texts:
            return None
        others = [each.holds for each in fields if not each.is_text]
        reading = reading_of(group, [self._texts[each] for each in texts], others)
        is_by_cells = not (others or group.quoted or group.computed or group.use in (Use.TIME, Use.AMOUNT))
        if reading is Reading.TIME and is_by_cells and all(map(self._only_sorts_as_time, texts)):
            return Reading.TEXT
        return reading

    def _only_sorts_as_time(self, each: _Field) -> bool:
        """Tell a column of cells such as 2026-03-15_0600: none is a time, but all are in order as text."""
        survey = self._texts[each].survey
        if survey.lengths_differ or survey.start_with_years < survey.rows:
            return False
        read = self._read(each, Reading.TIME)
        return bool(read and read.unparseable and read.unparseable.found.rows >= survey.rows)

    def _rewrite(self, group: Operands, reading: Reading) -> None:
        for mention, each in self._fields[group]:
            read = self._read(each, reading)
            if not read:
                continue
            name = f"{each.record}.{read.name}" if each.record else read.name
            new = name
            if read.kind == "date" or (read.kind == "bigint" and self._counts_days(mention)):
                new = f"CAST({name} AS {'date' if read.kind == 'date' else 'int'})"
            self._edits[mention.span] = f"{new} AS {quoted(each.path[-1])}" if mention.names_a_field else new
            if read.unparseable:
                self.findings.add(read.unparseable, is_excused=mention.place.is_tried)
            if read.unparseable and not mention.place.is_tried:
                if mention.place.is_in_window:
                    self.findings.refuse_in_window(read.unparseable)
                if mention.place.hides_null:
                    self._guards[f"{name}_stray"] = None
        if reading in AS_TEXT:
            self._edits |= {each.span: f"'{each.text}'" for each in group.numbers}
        elif reading in (Reading.NUMBER, Reading.TIME):
            self._edits |= {each.span: self._constant(each, reading) for each in group.quoted}

    def _counts_days(self, mention: Mention) -> bool:
        """Tell whether a number is added to a date. Spark then takes an int, and no wider type."""
        return any(
            Use.TIME in (*term.computed, *(each.holds for _, each in self._fields.get(term, ())))
            or self._readings.get(term) is Reading.TIME
            for term in mention.place.sum or ()
        )

    def _compare_exactly(self, group: Operands) -> None:
        """Write whole numbers as floats beside computed text. Without ANSI mode, Spark would cut '19.5' to 19."""
        short = (each for each in group.numbers if each.text.isdecimal() and len(each.text) < 16 and each.is_compared)
        if group.use in (Use.ORDERED, Use.EQUAL):
            self._edits |= {each.span: f"{each.text}D" for each in short}

    def _constant(self, constant: Constant, reading: Reading) -> str:
        text = constant.text.strip()
        if reading is Reading.NUMBER and is_number(text):
            return f"({text})"
        if reading is Reading.TIME and (time := time_literal(text or "0001-01-01", self.writing.zone)):
            return time
        if not constant.is_compared:  # as in nullif(age, 'N/A')
            return "NULL"
        usual = "19.5" if reading is Reading.NUMBER else "'2026-03-15' or '2026-03-15 18:30'"
        raise InputError(
            f"{self.sql} compares {constant.text!r} with what is {reading.value}. Write it like {usual} or, to compare "
            "as text, put the column in string()."
        )

    def _read(self, each: _Field, reading: Reading) -> _Read | None:
        """Add the column as it is read, once. Returns None if it serves as it is."""
        if (each, reading) not in self._reads:
            name = f"{ADDED}{len(self._reads)}"
            if each.is_text and reading not in AS_TEXT:
                self._reads[each, reading] = self._parsed(each, reading, name)
            elif (converted := self._converted(each, reading)) is not None:
                self._added[each.record][name] = converted
                self._reads[each, reading] = _Read(name)
            else:
                self._reads[each, reading] = None
        return self._reads[each, reading]

    def _converted(self, each: _Field, reading: Reading) -> Column | None:
        """Make a column comparable in a way that cannot fail. Numbers become text, so that 7 may meet 'ALL'."""
        cell = F.col(each.sql)
        if reading is Reading.TIME and isinstance(each.kind, T.TimestampType):
            return times.on_the_wall(F.unix_micros(cell) / 1e6, self.writing.time_zone)
        if reading is Reading.LABEL and each.is_text:
            return F.regexp_replace(cell, POINT_ZERO, "$1")
        if reading not in AS_TEXT or not isinstance(each.element, T.NumericType):
            return None
        kind = each.element.simpleString()
        if isinstance(each.kind, T.ArrayType):
            return F.transform(cell, lambda element: id_text(element, kind))
        return id_text(cell, kind)

    def _parsed(self, each: _Field, reading: Reading, name: str) -> _Read:
        """Add a column of text as numbers, times or truths, and count its strays."""
        column = self._texts[each]
        kind = None
        if reading is Reading.TIME:
            time_format, time_zone, _ = self.writing
            add_times = times.clock_reader(column.cells, str(column), time_format, time_zone, has_say="is_unexplained")
            self._times.append((each, name, add_times))
            cells = add_times(column.cells, F.col("cell"), name)
        else:
            read, kind = self._parser(each, reading)
            self._added[each.record][name] = read(F.col(each.sql))
            cells = column.cells.withColumn(name, read(F.col("cell")))

        def is_unread(cell: str) -> Column:
            return F.col(cell).isin(*NO_ID) if reading is Reading.PRESENCE else F.isnull(name)

        has_clock = F.col(name) != F.col(name).cast("date") if reading is Reading.TIME else F.lit(True)
        unparseable = columns.count_with_examples(F.col("is_unexplained") & is_unread("cell"))
        found, rows, has_clocks = cells.agg(unparseable, F.sum("rows"), F.max(has_clock)).collect()[0]
        if reading is Reading.TIME and not has_clocks:
            kind = "date"
        examples = columns.as_examples(found)
        if not examples.rows:
            return _Read(name, kind)
        is_unparseable = columns.is_unexplained(each.sql, self._literals) & is_unread(each.sql)
        self._added[each.record][f"{name}_stray"] = is_unparseable
        return _Read(name, kind, Unparseable(column.name, column.where, reading, examples, rows))

    def _parser(self, each: _Field, reading: Reading) -> tuple[Callable[[Column], Column], str | None]:
        """Return what reads a cell as a number, a truth or a presence, and the type of such a number."""
        if reading is not Reading.NUMBER:
            return (columns.as_truth if reading is Reading.TRUTH else columns.filled), None
        beside = (self._texts[other] for other in self._numbers if other.record == each.record)
        decimal = self._texts[each].decimal_mark(beside, self.sides[each.record].marks)
        kind = self._texts[each].survey.number_type(decimal)
        return lambda cell: columns.as_number(cell, decimal, kind), kind

    @cached_property
    def _numbers(self) -> set[_Field]:
        groups = (group for group, reading in self._readings.items() if reading is Reading.NUMBER)
        return {each for group in groups for _, each in self._fields[group] if each.is_text}

    def _note_near_misses(self) -> None:
        """Count the cells that miss what they are compared with by case or width alone, in one job for each side."""
        literals: dict[_Field, dict[str, None]] = defaultdict(dict)
        partners: dict[_Field, dict[_Field, None]] = defaultdict(dict)
        for group, reading in self._readings.items():
            texts = [each for _, each in self._fields[group] if each.is_text]
            for each in texts if reading in AS_TEXT and group.use is Use.EQUAL else ():
                partners[each] |= dict.fromkeys(other for other in texts if other != each)
                if any(constant.is_compared and constant.text for constant in group.quoted):
                    literals[each] |= dict.fromkeys(map(self._written, group.quoted))
        compared: dict[DistinctCells, dict[TextColumn, list[DataFrame]]] = defaultdict(dict)
        for each, others in partners.items():
            frames = [self._texts[other].cells for other in others]
            if literals[each]:
                one_row = self.sides[each.record].rows.sparkSession.range(1, numPartitions=1)
                frames.append(one_row.selectExpr(f"explode(array({', '.join(literals[each])})) AS cell"))
            if frames:
                compared[self._texts[each].among][self._texts[each]] = frames
        for cells, by_column in compared.items():
            found = cells.near_misses({column.place: frames for column, frames in by_column.items()})
            missing = (column for column in by_column if column.place in found)
            self.findings.notes += [near_miss_note(self.sql, column, found[column.place]) for column in missing]

    def _with_added(self, record: str | None) -> DataFrame:
        """Give a side's rows with the added columns, which go into its struct if it has one."""
        rows = self.sides[record].rows
        for each, name, add_times in self._times:
            rows = add_times(rows, F.col(each.sql), name) if each.record == record else rows
        flags = {name: column for name, column in self._added[record].items() if name.endswith("_stray")}
        values = {name: column for name, column in self._added[record].items() if name not in flags}
        for more in filter(None, (values, flags)):
            rows = rows.withColumns(more)
        added = [name for name in rows.columns if name.startswith(ADDED)]
        if not record or not added:
            return rows
        return rows.withColumn(record, F.struct(f"{record}.*", *added)).drop(*added)


def _find(path: tuple[str, ...], schemas: Mapping[str | None, T.StructType]) -> _Field | None:
    """Look a name up as Spark does."""
    record = path[0].casefold() if path[0].casefold() in schemas else None
    if record not in schemas:
        return None
    kind: T.DataType = schemas[record]
    names = []
    for name in path:
        inner = kind.fields if isinstance(kind, T.StructType) else []
        matches = [each for each in inner if each.name.casefold() == name.casefold()]
        if not matches:
            return None
        kind = matches[0].dataType
        names.append(matches[0].name)
    return _Field(record, tuple(names), kind)
