"""Numbers as people write them: with either decimal mark, thousands and a currency."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NumericType, StringType

from fairrec_spark.inputs.columns import NUMBERS
from fairrec_spark.io.ids.columns import with_columns

_SIGN = "[A-Z]{0,3}[$¢£¤¥֏৳฿₠-₿￥＄]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|PLN|CZK|INR|kr\\.?|zł|Kč|円|元|원"  # noqa: RUF001
CURRENCY = f"(?<![\\w.,])({_SIGN})[ \u00a0]?(?=[+-]?[.,]?\\d)|(?<=\\d)[ \u00a0\u202f]?({_SIGN})$"
# Numbers that read only one way, and those that read two ways. Spark uses the same patterns.
_EXPONENT = r"([eE][+-]?\d+)?"
WITH_POINT = rf"^[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{{0,2}}(,\d{{3}})+(\.\d*)?){_EXPONENT}$"
WITH_COMMA = rf"^[+-]?(\d+,?\d*|,\d+|[1-9]\d{{0,2}}(\.\d{{3}})+(,\d*)?){_EXPONENT}$"
_SPACE = "[ \u00a0\u202f']"
# Each space between the thousands of a number such as 1 234 567,5, after the digits before it.
GROUP_SPACE = rf"(^[+-]?\d{{1,3}}(?=(?:{_SPACE}\d{{3}})+(?:[.,]\d*)?$)|\G(?!^)\d{{3}}){_SPACE}"
THOUSANDS_OR_DECIMALS = r"^[+-]?[1-9]\d{0,2},\d{3}$"


def by_mark(cells: Sequence[str]) -> tuple[set[str], set[str]]:
    """Pick the cells with a mark that can be read with a decimal point, and those that can with a decimal comma."""
    marked = [re.sub(rf"{CURRENCY}|[\s\u00a0\u202f']", "", cell) for cell in cells if "," in cell or "." in cell]
    point = {cell for cell in marked if re.match(WITH_POINT, cell)}
    comma = {cell for cell in marked if re.match(WITH_COMMA, cell)}
    return point, comma


def number(cell: Column, decimal: str) -> Column:
    """Read the number in a text cell, or null. With no known decimal mark, 1,5 is read but 1,234 is not."""
    is_plain = cell.rlike(r"^-?\d+$" if decimal == "comma" else r"^-?\d+(\.\d+)?$")
    # Each step names the one before it once, since Spark copies an expression for every use.
    text = F.regexp_replace(F.trim(F.regexp_replace(cell, CURRENCY, "")), GROUP_SPACE, "$1")
    unless = f"(?!{THOUSANDS_OR_DECIMALS})" if decimal == "auto" else ""
    point = F.translate(F.regexp_substr(text, F.lit(unless + WITH_POINT)), ",", "")
    comma = F.translate(F.regexp_substr(text, F.lit(unless + WITH_COMMA)), ",.", ".")
    read = {"point": [point], "comma": [comma], "auto": [point, comma]}[decimal]
    return F.when(is_plain, cell).otherwise(F.coalesce(*read)).cast("double")


def with_numbers(frame: DataFrame, decimal: str, roles: Sequence[str] = NUMBERS) -> DataFrame:
    """Read those of the `roles` that are numbers, and keep what each said as `<role>_text`."""
    changes = {}
    for column in frame.schema:
        if column.name in NUMBERS and column.name in roles:
            cell = F.col(column.name)
            is_plain = isinstance(column.dataType, NumericType | BooleanType)
            changes[column.name] = cell.cast("double") if is_plain else number(cell.cast(StringType()), decimal)
            changes[f"{column.name}_text"] = cell.cast("string")
    return with_columns(frame, changes)
