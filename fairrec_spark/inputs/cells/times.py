"""Times as people write them, as seconds since 1970. No setting of the Spark session changes the result.

Spark's cast reads ISO text. Other spellings are split by a regular expression and rewritten as ISO text, in steps that
a column of ISO times does without. Those steps are SQL, since each call that builds a Column is a trip to the JVM.

pandas cannot take their place. It reads GMT+0100 with the wrong sign, drops PDT, swaps a day and a month that do not
fit the order it was given, and loses 31.12.9999, which marks a row as current.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.inputs.cells import zones
from fairrec_spark.inputs.cells.date_order import ORDERS, PIVOT, UNORDERED_DATE, find_order
from fairrec_spark.inputs.cells.text import computed_once
from fairrec_spark.inputs.cells.time_layouts import FIELDS, MONTHS, Layout, pattern_layout, usual_layout
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.limits import DAY

DATE = (  # what a cell with a date looks like, for both Python and Java
    r".*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{2,4}"
    r"|[A-Za-z]{3}\w*\.? \d\d?,? .*\d{4}|\d[ -][A-Za-z]{3}\w*[ -]\d\d).*"  # with the name of a month
)
EXCEL_1970, EXCEL_2100 = 25_569, 73_051  # Excel's day numbers of 1 January; smaller numbers may count other things
# The times that Spark's cast reads rightly as they are. They skip every slower step.
PLAIN_ISO = r"^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[+-]\d\d:\d\d)?)?$"
ALL_ISO = "iso"  # the form of a column that has no other times
# Whether `time` holds the fields of a time, as `_split` gives them.
IS_SPLIT = f"size(time) = {1 + len(FIELDS)} AND get(time, 0) = '' AND NOT startswith(time_text, '|')"

TimeReader = Callable[[DataFrame, Column, str], DataFrame]  # rows, the cell to read, and the name of the new column


def are_iso(cells: Sequence[str]) -> bool:
    return any(cells) and all(re.match(PLAIN_ISO, cell) for cell in cells if cell)


def is_spelt_otherwise() -> Column:
    """Tell where `time_text` may be a time, but is not plain ISO text. With no digit, it is no time."""
    return ~F.col("time_text").rlike(rf"{PLAIN_ISO}|^[ -/:-~]*$")


def with_time(
    frame: DataFrame, where: str, time_format: str | None, time_zone: str | None = None, assumes_iso: bool = False
) -> DataFrame:
    """Turn the column `time` into seconds, or null where it cannot be read, and keep what it said as `time_text`.

    `time_format` is one of `ORDERS` or a pattern. A time without a zone is in `time_zone`, or else in UTC.
    `assumes_iso` spares the pass that finds the form. The caller must then check that no time `is_spelt_otherwise`.
    """
    kind = dict(frame.dtypes)["time"]
    frame = _with_text(frame)
    if kind == "timestamp":
        return frame.withColumn("time", F.unix_micros("time") / 1e6)
    if time_zone:
        _refuse_unknown_zone(frame, time_zone)
    if kind in ("date", "timestamp_ntz"):
        return _with_seconds(frame, _from_plain_iso(time_zone))
    if assumes_iso and kind == "string":
        return _parsed(frame, ALL_ISO, time_zone)
    form = _form_of(frame, where, time_format, time_zone) if kind == "string" or _is_pattern(time_format) else None
    return _parsed(frame, form, time_zone)


def seconds_reader(
    cells: DataFrame, where: str, time_format: str | None, time_zone: str | None, has_say: str = "true"
) -> TimeReader:
    """Find how the texts in `cell` write their times. Returns what adds such a text to some rows, as seconds.

    Only cells that meet the SQL `has_say` decide how dates are written. A pattern that fits none of them is taken to be
    meant for another input.
    """
    texts = _with_text(cells.withColumn("time", F.col("cell")))
    if time_zone:
        _refuse_unknown_zone(texts, time_zone)
    if (
        _is_pattern(time_format)
        and _parsed(texts.where(has_say), time_format, time_zone).dropna(subset="time").isEmpty()
    ):
        time_format = None
    form = _form_of(texts, where, time_format, time_zone, has_say)

    def read(rows: DataFrame, cell: Column, name: str) -> DataFrame:
        apart = rows.select(F.struct(*map(quoted, rows.columns)).alias("row"), cell.alias("time"))
        return _parsed(_with_text(apart), form, time_zone).select("row.*", F.col("time").alias(name))

    return read


def clock_reader(
    cells: DataFrame, where: str, time_format: str | None, time_zone: str | None, has_say: str
) -> TimeReader:
    """Do as `seconds_reader`, but give the time that a clock shows."""
    read = seconds_reader(cells, where, time_format, time_zone, has_say)
    return lambda rows, cell, name: read(rows, cell, name).withColumn(name, on_the_wall(F.col(quoted(name)), time_zone))


def on_the_wall(seconds: Column, time_zone: str | None) -> Column:
    """Turn seconds since 1970 into the time that a clock in the zone shows."""
    since = F.make_dt_interval(F.lit(0), F.lit(0), F.lit(0), seconds.cast("decimal(18, 6)"))
    in_utc = F.expr("TIMESTAMP_NTZ'1970-01-01 00:00:00'") + since
    return F.convert_timezone(F.lit("UTC"), F.lit(time_zone or "UTC"), in_utc)


def _with_text(frame: DataFrame) -> DataFrame:
    return frame.withColumn("time_text", F.trim(id_text(F.col("time"), dict(frame.dtypes)["time"])))


def _is_pattern(time_format: str | None) -> bool:
    return bool(time_format) and time_format not in ORDERS


def _is_for_spark(pattern: str) -> bool:
    return "zzzz" in pattern and "%" not in pattern


def _form_of(
    frame: DataFrame, where: str, time_format: str | None, time_zone: str | None, has_say: str = "true"
) -> str:
    """Return the pattern, or the order of day and month, or `ALL_ISO`. Stop at ambiguous zones and dates.

    That takes one pass over the rows, except with a pattern that has no zone.
    """
    pattern = time_format if _is_pattern(time_format) else None
    if pattern and (_is_for_spark(pattern) or "zone" not in pattern_layout(pattern).fields):
        return pattern
    text = _tidy_text()
    is_worth_a_look = F.expr(has_say) & ~F.col("time_text").rlike(r"^\d*$")
    # A name after an offset is not read. An offset follows a clock or a space, unlike the end of 2026-07-15.
    ambiguous = rf"(?i)^(?!.*(?::\d\d|\.\d{{3,}}| |GMT|UTC)[+-]\d).*?(?<![a-z/_])({'|'.join(zones.AMBIGUOUS)})(?![a-z])"
    abbreviation = F.when(F.col("time_text").rlike("(?i)[sm]t|ct"), F.upper(F.regexp_extract(text, ambiguous, 1)))
    date = F.lit("") if time_format else F.regexp_extract(text, rf"^(?:[A-Za-z]+\.?,? )?({UNORDERED_DATE})", 1)
    others = frame.where(is_spelt_otherwise())
    found = others.agg(
        F.count("*").alias("others"),
        F.collect_set(F.when(is_worth_a_look, date)).alias("dates"),
        F.collect_set(F.when(is_worth_a_look, abbreviation)).alias("abbreviations"),
    ).collect()[0]
    if not (found.others or pattern):
        return ALL_ISO
    zones.refuse_ambiguous(found.abbreviations, where, time_zone)
    return time_format or find_order(found.dates, where, datetime.date.today().year)


def _parsed(frame: DataFrame, form: str | None, time_zone: str | None) -> DataFrame:
    """Read `time_text` in the form that `_form_of` gave. None stands for a column of numbers."""
    is_iso = F.col("time_text").rlike(PLAIN_ISO)
    if form == ALL_ISO:
        return _with_seconds(frame, F.when(is_iso, _from_plain_iso(time_zone)))
    if form and _is_pattern(form):
        return _by_pattern(frame, form, time_zone)
    layout = usual_layout(form)
    frame = computed_once(frame.withColumn("time", F.when(~is_iso, _split(layout))))
    seconds = F.when(F.isnull("time"), _from_plain_iso(time_zone))
    seconds = seconds.when(F.expr(IS_SPLIT), _from_fields(layout, time_zone))
    return _with_seconds(frame, seconds.otherwise(_from_number(time_zone)))


def _with_seconds(frame: DataFrame, seconds: Column) -> DataFrame:
    return computed_once(frame.withColumn("time", seconds))


def _by_pattern(frame: DataFrame, pattern: str, time_zone: str | None) -> DataFrame:
    if _is_for_spark(pattern):
        return _by_spark(frame, pattern)
    layout = pattern_layout(pattern)
    frame = computed_once(frame.withColumn("time", _split(layout)))
    seconds = F.when(F.expr(IS_SPLIT), _from_fields(layout, time_zone))
    # A workbook's real date cells arrive as ISO text, whatever pattern its other cells need.
    is_date_cell = F.col("time_text").rlike(PLAIN_ISO) & F.col("time_text").contains("T")
    return _with_seconds(frame, seconds.when(is_date_cell, _from_plain_iso(time_zone)))


def _by_spark(frame: DataFrame, pattern: str) -> DataFrame:
    """Leave a pattern to Spark, which alone knows the full names of zones, such as Pacific Daylight Time."""
    try:
        _constant(frame, F.try_to_timestamp(F.lit("?"), F.lit(pattern)))
    except Exception as error:
        raise InputError(f"time_format is {pattern!r}: {first_line(error)} Correct --time-format.") from error
    return frame.withColumn("time", F.unix_micros(F.try_to_timestamp(_tidy_text(), F.lit(pattern))) / 1e6)


def _refuse_unknown_zone(frame: DataFrame, time_zone: str) -> None:
    """Stop at a name that is newer than Java's tz database, since it would make every time unreadable."""
    if _constant(frame, _seconds(repr(f"2000-01-01 00:00:00 {time_zone}"))) is None:
        raise InputError(f"Spark's Java does not know --time-zone {time_zone}. Name another city with the same clock.")


def _constant(frame: DataFrame, value: Column) -> object:
    """Have the frame's session work out a value. Over a row of VALUES that needs no job."""
    return frame.sparkSession.sql("VALUES (1)").select(value).collect()[0][0]


def _tidy_text() -> Column:
    """Replace hard, narrow and repeated spaces by a plain one, and drop invisible marks."""
    text = F.translate(F.regexp_replace("time_text", r"\p{Cf}", ""), "\u2212\u2010\u2011\u2013", "----")
    tidied = F.trim(F.regexp_replace(text, r"[\s\p{Z}]+", " "))
    return F.when(F.col("time_text").rlike("[^ -~]|  "), tidied).otherwise(F.col("time_text"))


def _split(layout: Layout) -> Column:
    """Split each time that fits the layout into an empty text and its fields."""
    return F.split(F.regexp_replace(_tidy_text(), layout.regex, layout.template), r"\|")


def _field(name: str) -> str:
    return f"get(time, {1 + FIELDS.index(name)})"


def _number(name: str, kind: str = "int") -> str:
    """Read a field as a number, or null if it is empty or a name. A cast that fails would be slow."""
    field = _field(name)
    return f"if({field} != '' AND {field} < 'A', CAST({field} AS {kind}), NULL)"


def _seconds(iso: str) -> Column:
    """Read ISO text that ends in its zone. With no pattern this is a cast, which no parser policy affects."""
    return F.expr(f"unix_micros(try_to_timestamp({iso})) / 1e6D")


def _from_plain_iso(time_zone: str | None) -> Column:
    zone = time_zone or "Z"
    clock = "substring(time_text, 12, 30)"
    has_zone = f"endswith({clock}, 'Z') OR contains({clock}, '+') OR contains({clock}, '-')"
    ending = f"CASE WHEN {clock} = '' THEN ' 00:00:00 {zone}' WHEN {has_zone} THEN '' ELSE ' {zone}' END"
    return _seconds(f"concat(time_text, {ending})")


def _from_fields(layout: Layout, time_zone: str | None) -> Column:
    fraction = f"rpad({_field('fraction')}, 6, '0')"
    if "epoch" in layout.fields:
        return F.expr(f"{_number('epoch', 'double')} + double({fraction}) / 1e6D")
    return _seconds(f"concat({_date(layout)}, ' ', {_clock()}, '.', {fraction}, ' ', {_zone(time_zone)})")


def _date(layout: Layout) -> str:
    """Write the fields of the date as ISO text. A month or a day that the layout lacks is the first."""
    written = _number("year")
    year = f"{written} + CASE WHEN length({_field('year')}) = 4 THEN 0 WHEN {written} < {PIVOT} THEN 2000 ELSE 1900 END"
    named = f"find_in_set(lower({_field('month')}), '{','.join(MONTHS)}')"
    month = f"if({_field('month')} = '', 1, coalesce({_number('month')}, {named}))"
    day = f"coalesce({_number('day')}, 1)"
    date = f"concat(lpad(string({year}), 4, '0'), '-', string({month}), '-', string({day}))"
    if "day_of_year" not in layout.fields:
        return date
    counted = f"date_add(make_date({year}, 1, 1), {_number('day_of_year')} - 1)"
    in_that_year = f"if(year({counted}) = {year}, string({counted}), NULL)"
    return f"if({_field('day_of_year')} = '', {date}, {in_that_year})"


def _clock() -> str:
    """Write the hour, minute and second as ISO text. One that is lacking is 0."""
    hour = f"coalesce({_number('hour')}, 0)"
    half = f"lower({_field('half')})"
    shift = f"CASE WHEN {half} = 'p' AND {hour} < 12 THEN 12 WHEN {half} = 'a' AND {hour} = 12 THEN -12 ELSE 0 END"
    minute = f"lpad({_field('minute')}, 2, '0')"
    second = f"lpad({_field('second')}, 2, '0')"
    return f"concat_ws(':', string({hour} + {shift}), {minute}, {second})"


def _zone(time_zone: str | None) -> str:
    """Give the zone as an offset or a name of the tz database. Java's short ids, all of three letters, give null."""
    zone = _field("zone")
    pairs = ", ".join(f"'{name}', '{meaning}'" for name, meaning in zones.abbreviations(time_zone).items())
    known = f"try_element_at(map({pairs}), upper({zone}))"
    other = f"CASE WHEN {zone} RLIKE '^.{{0,3}}[+-]' THEN upper({zone}) WHEN length({zone}) != 3 THEN {zone} END"
    return f"if({zone} = '', '{time_zone or 'Z'}', coalesce({known}, {other}))"


def _from_number(time_zone: str | None) -> Column:
    """Read Excel's day numbers, and seconds, milliseconds, microseconds or nanoseconds since 1970, by their size.

    The sizes of the last four do not overlap from 1973 to 5138.
    """
    number = "try_cast(get(time, 0) AS double)"
    days = f"coalesce({number}, try_cast(replace(get(time, 0), ',', '.') AS double))"
    on_the_wall = f"timestamp_seconds(bigint(round(({days} - {EXCEL_1970}) * {DAY})))"
    from_excel = f"double(unix_seconds(to_utc_timestamp({on_the_wall}, '{time_zone or 'UTC'}')))"
    cases = [
        "WHEN size(time) > 1 THEN NULL",
        *(f"WHEN {number} >= 1e8D AND {number} < 1e{11 + power}D THEN {number} / 1e{power}D" for power in (0, 3, 6, 9)),
        f"WHEN {days} >= {EXCEL_1970} AND {days} < {EXCEL_2100} THEN {from_excel}",
    ]
    return F.expr(f"CASE {' '.join(cases)} END")
