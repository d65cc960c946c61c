"""Times as people write them, as seconds since 1970. A time without a zone is in UTC, whatever the session's zone."""

from __future__ import annotations

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.readers.text import computed_once

ORDERS = ("day-first", "month-first")
MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
_CLOCK = r"(?:[T, ]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?\s*([AaPp][Mm]\b)?\s*([Z+-][\d:]*|[A-Z][\w/+:-]+)?"
_DATE = rf"^(\d{{1,4}})[-/.](\d\d?|[A-Za-z]{{3}})[-/.](\d{{1,4}}){_CLOCK}$"
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:T?(\d\d)(\d\d)(\d\d)Z?)?$"
_WEEKDAY = r"^(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?"
_DAY_MONTH = rf"{_WEEKDAY}(\d\d?)\.?[ -]([A-Za-z]{{3}})[A-Za-z]*[ .,-]+(\d{{4}}|\d\d)\b"
_MONTH_DAY = rf"{_WEEKDAY}([A-Za-z]{{3}})[A-Za-z]*\.? (\d\d?),? (\d{{4}})\b"
YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d\d|\d{4})\b"
_STRFTIME = {
    **{"Y": "yyyy", "y": "yy", "m": "M", "d": "d", "H": "H", "I": "h", "M": "mm", "S": "ss", "f": "SSSSSS"},
    **{"p": "a", "b": "MMM", "B": "MMMM", "z": "Z", "Z": "z"},
}


def with_time(frame: DataFrame, where: str, time_format: str | None) -> DataFrame:
    """`time` as a number, null where it cannot be read, and `time_text`."""
    kind = dict(frame.dtypes)["time"]
    frame = frame.withColumn("time_text", F.trim(F.col("time").cast("string")))
    if kind == "timestamp":
        return frame.withColumn("time", F.unix_micros("time") / 1e6)
    if time_format and time_format not in ORDERS and kind not in ("date", "timestamp_ntz"):
        return frame.withColumn("time", _by_pattern(frame, time_format))
    order = time_format if time_format in ORDERS else _find_order(frame, where) if kind == "string" else None
    text = F.regexp_replace(F.regexp_replace("time_text", _COMPACT, "$1-$2-$3 $4:$5:$6"), " ::$", "")
    text = F.regexp_replace(F.regexp_replace(text, _DAY_MONTH, "$1-$2-$3"), _MONTH_DAY, "$2-$1-$3")
    frame = frame.withColumn("time", F.split(F.regexp_replace(text, _DATE, "$1|$2|$3|$4|$5|$6|$7|$8|$9"), r"\|"))
    frame = computed_once(frame)
    seconds = F.when(F.size("time") == 9, _from_parts(order)).otherwise(_from_epoch())
    return computed_once(frame.withColumn("time", seconds))


def _from_parts(order: str | None) -> Column:
    first, second, third, hour, minute, whole, fraction, half, zone = (F.get("time", i) for i in range(9))
    is_name = F.length(second) == 3
    at = F.position(F.lower(second), F.lit(MONTHS))
    second = F.when(~is_name, second).when(at % 3 == 1, ((at + 2) / 3).cast("int").cast("string"))
    century = F.when(F.length(third) == 2, F.when(third < "69", "20").otherwise("19")).otherwise("")
    year, dash = F.concat(century, third), F.lit("-")
    date = F.when(F.length(first) == 4, F.concat(first, dash, second, dash, third))
    date = date.when(is_name | F.lit(order == "day-first"), F.concat(year, dash, second, dash, first))
    date = date.when(F.lit(order == "month-first"), F.concat(year, dash, first, dash, second))
    clock = F.concat_ws(":", *(F.lpad(part, 2, "0") for part in (hour, minute, whole)))
    zone = F.when(zone == "", "Z").otherwise(zone)
    iso = F.concat(date, F.lit(" "), clock, F.lit("."), F.rpad(fraction, 6, "0"), F.lit(" "), zone)
    is_pm, reads_pm = F.lower(half) == "pm", F.lpad(hour, 2, "0") >= "12"
    half_days = F.when(half == "", 0).otherwise(is_pm.cast("int") - reads_pm.cast("int"))
    return F.unix_micros(F.try_to_timestamp(iso)) / 1e6 + 43_200 * half_days


def _from_epoch() -> Column:
    """The size tells seconds, milliseconds, microseconds and nanoseconds apart from 1973 to 5138."""
    number = F.expr("try_cast(time_text AS double)")
    seconds = F.when(number < 1e8, None)
    for unit in (1, 1e3, 1e6, 1e9):
        seconds = seconds.when(number < 1e11 * unit, number / unit)
    return seconds


def _find_order(frame: DataFrame, where: str) -> str:
    """Whether day or month comes first, from every date that ends in its year."""
    text = F.col("time_text")
    first, second = (F.regexp_extract(text, YEAR_LAST, i).cast("int") for i in (1, 2))
    signs = (F.min(F.when(sign, text)) for sign in (first > 12, second > 12, first != second))
    day_first, month_first, doubtful = frame.where(text.rlike(YEAR_LAST)).agg(*signs).collect()[0]
    remedy = "Give --time-format day-first or --time-format month-first."
    if day_first and month_first:
        raise InputError(f"{where} has both {day_first!r} and {month_first!r}. Write all dates one way. {remedy}")
    if doubtful and not (day_first or month_first):
        raise InputError(f"In {where}, {doubtful!r} may have the day or the month first. {remedy}")
    return "month-first" if month_first else "day-first"


def _by_pattern(frame: DataFrame, time_format: str) -> Column:
    """By a pattern of Spark's, or one with the codes of strftime."""
    pattern = time_format
    if "%" in pattern:
        pattern = re.sub(
            r"%(.)|[A-Za-z]+", lambda code: _STRFTIME.get(code[1], "#") if code[1] else f"'{code[0]}'", pattern
        )
        pattern = re.sub(r"(?<=y)M(?!M)|(?<=M)d|(?<=d)H|(?<!M)M(?=[dy])|d(?=M)|H(?=m)", lambda one: one[0] * 2, pattern)
    has_zone = re.search("[VzOXxZ]", re.sub("'[^']*'", "", pattern))

    def parsed(text: Column) -> Column:
        if has_zone:
            return F.try_to_timestamp(text, F.lit(pattern))
        return F.try_to_timestamp(F.concat(text, F.lit(" +0000")), F.lit(f"{pattern} Z"))

    try:
        frame.sparkSession.range(1).select(parsed(F.lit("?"))).collect()
    except Exception as error:
        remedy = "Use day-first, month-first, or a pattern like %d.%m.%Y."
        raise InputError(f"time_format is {time_format!r}: {first_line(error)} {remedy}") from error
    return F.unix_micros(parsed(F.col("time_text"))) / 1e6
