"""Ids as Spark columns: their text, and the quick tests that every row gets."""

from __future__ import annotations

import operator
import re
from functools import reduce

from pyspark.sql import Column
from pyspark.sql import functions as F

from fairrec_spark.io.readers.spelling import POINT_ZERO, SCIENTIFIC

WHOLE_NUMBERS = {"tinyint", "smallint", "int", "bigint"}
EXACT_BELOW = {"float": 2**24, "double": 2**53}
_PARTS = r"^'?-?\d[.,]?(\d*)([eE]\+?)(\d+)$"


def is_float(kind: str) -> bool:
    return kind in EXACT_BELOW or bool(re.fullmatch(r"decimal\(\d+, ?[1-9]\d*\)", kind))


def id_text(column: Column, kind: str) -> Column:
    """An id as text. A whole number has no point and no exponent, whatever type holds it."""
    if not is_float(kind):
        return column.cast("string")
    whole = F.when((column % 1 == 0) & (F.abs(column) < 1e18), column.cast("bigint").cast("string"))
    return F.when(~F.isnan(column), F.coalesce(whole, column.cast("string")))


def _may_be_number(column: Column) -> Column:
    """A quick test that spares nearly every clean id a regular expression."""
    return (column < ":") & (column.contains(".") | column.contains("+"))


def is_rounded(column: Column, kind: str) -> Column:
    """Whether digits of the id are lost. Java, NumPy and R write whole numbers with an exponent too, but in full."""
    if kind in EXACT_BELOW:
        return ~F.isnan(column) & (F.abs(column) > EXACT_BELOW[kind])
    if kind != "string":
        return F.lit(False)
    digits, mark, exponent = (F.regexp_extract(column, _PARTS, part) for part in (1, 2, 3))
    digits, exponent = F.length(digits), exponent.cast("int")
    is_spreadsheets = (mark == "E+") | ((exponent > 10) & (digits <= 5))
    is_lost = (exponent > 14) | ((digits < exponent) & is_spreadsheets)
    return F.when(_may_be_number(column) & column.rlike(SCIENTIFIC), is_lost).otherwise(False)


def may_be_odd(column: Column) -> Column:
    """True for every text that is not in its fixed form, and for few others."""
    is_number = _may_be_number(column) & column.rlike(rf"{POINT_ZERO}|{SCIENTIFIC}")
    is_unusual = (F.length(column) != F.octet_length(column)) & column.rlike(r"[\p{M}\p{Z}\p{Cf}\u1100-\u11ff&&[^ ]]")
    has_edges = reduce(operator.or_, map(column.endswith, " \t\r\n"), column < "(")
    return is_number | is_unusual | has_edges | (column.contains("@") & (column != F.lower(column)))
