"""Ids as Spark columns: their text, and the quick tests that every row gets."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, CharType, DataType, MapType, StringType, StructField, StructType, VarcharType

from fairrec_spark.io.ids.spelling import POINT_ZERO, SCIENTIFIC, SCIENTIFIC_PARTS, has_lost_digits, normalize_ids
from fairrec_spark.io.transfer import Batches, upload

WHOLE_NUMBERS = {"tinyint", "smallint", "int", "bigint"}
GUID_LENGTHS = (32, 36, 38)  # bare, with dashes, and in braces
EXACT_BELOW = {"float": 2**24, "double": 2**53}


def is_float(kind: str) -> bool:
    return kind in EXACT_BELOW or bool(re.fullmatch(r"decimal\(\d+, ?[1-9]\d*\)", kind))


def id_text(column: Column, kind: str) -> Column:
    """Write an id as text. A whole number has no point and no exponent, whatever type holds it."""
    if kind == "binary":
        return _bytes_as_text(column)
    if not is_float(kind):
        return column.cast("string")
    whole = F.when((column % 1 == 0) & (F.abs(column) < 1e18), column.cast("bigint").cast("string"))
    return F.when(~F.isnan(column), F.coalesce(whole, column.cast("string")))


def _bytes_as_text(column: Column) -> Column:
    """Write bytes as the text that they spell, or else as a UUID if they are 16, or else as hexadecimal digits."""
    text = column.cast("string")
    digits = F.lower(F.hex(column))
    uuid = F.regexp_replace(digits, "^(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    is_uuid = (F.length(column) == 16) & ~text.rlike("^[ -~]*$")
    return F.when(is_uuid, uuid).when(text.rlike(r"[\p{Cc}\uFFFD]"), digits).otherwise(text)


def try_cast(column: str, kind: str) -> Column:
    """Give ids a type, with null for those that do not fit it."""
    return F.expr(f"try_cast({column} AS {kind})")


def with_columns(frame: DataFrame, columns: dict[str, Column]) -> DataFrame:
    """Add or replace any number of columns. Spark Connect's own method fails on none."""
    return frame.withColumns(columns) if columns else frame


def without_collations(frame: DataFrame) -> DataFrame:
    """Turn collated text, char and varchar into plain text, which Spark and the driver compare and hash alike."""
    kinds = {each.name: _plain(each.dataType) for each in frame.schema if _plain(each.dataType) != each.dataType}
    return with_columns(frame, {name: F.col(name).cast(kind) for name, kind in kinds.items()})


def _plain(kind: DataType) -> DataType:
    if isinstance(kind, ArrayType):
        return ArrayType(_plain(kind.elementType), kind.containsNull)
    if isinstance(kind, MapType):
        return MapType(_plain(kind.keyType), _plain(kind.valueType), kind.valueContainsNull)
    if isinstance(kind, StructType):
        return StructType(
            [StructField(each.name, _plain(each.dataType), each.nullable, each.metadata) for each in kind]
        )
    return StringType() if isinstance(kind, StringType | CharType | VarcharType) else kind


def _may_be_number(column: Column) -> Column:
    """Rule out cheaply that an id is like 17.0 or 4E+12, which spares nearly every clean id a regular expression."""
    return (column < ":") & (column.contains(".") | column.contains("+"))


def is_rounded(column: Column, kind: str) -> Column:
    """Tell whether digits of the id are lost, in a float or in a text such as 4.00638E+12."""
    if kind in EXACT_BELOW:
        return ~F.isnan(column) & (F.abs(column) > EXACT_BELOW[kind])
    if kind != "string":
        return F.lit(False)
    decimals, mark, exponent = (F.regexp_extract(column, SCIENTIFIC_PARTS, part) for part in (1, 2, 3))
    is_lost = has_lost_digits(F.length(decimals), mark, exponent.cast("int"))
    return F.when(_may_be_number(column) & column.rlike(SCIENTIFIC), is_lost).otherwise(False)


def may_be_odd(column: Column) -> Column:
    """Flag every id that `spelling.normalize_ids` would change, such as 17.0 or A@b.co, and few others."""
    is_number = _may_be_number(column) & column.rlike(rf"{POINT_ZERO}|{SCIENTIFIC}")
    is_unusual = (F.length(column) != F.octet_length(column)) & column.rlike(r"[\p{M}\p{Z}\p{Cf}\u1100-\u11ff&&[^ ]]")
    has_edges = reduce(operator.or_, map(column.endswith, " \t\r\n"), column < "(")
    may_be_caseless = column.contains("@") | F.octet_length(column).isin(*GUID_LENGTHS)
    return is_number | is_unusual | has_edges | (may_be_caseless & (column != F.lower(column)))


def with_replaced(rows: DataFrame, column: str, changes: pa.Table) -> DataFrame:
    """Replace the ids of a column. `changes` has two columns of text: the old id and the new one."""
    names = upload(rows.sparkSession, changes, f"{column} string, replacement string")
    joined = rows.join(F.broadcast(names), column, "left")
    return joined.withColumn(column, F.coalesce("replacement", column)).select(*rows.columns)


def with_normalized_id(rows: DataFrame, column: str) -> DataFrame:
    """Add the column `fixed`: the form that all spellings of the text id in `column` share."""
    rows = rows.withColumn("fixed", F.col(column))
    is_odd = F.coalesce(may_be_odd(F.col(column)), F.lit(False))
    return rows.where(~is_odd).union(rows.where(is_odd).mapInArrow(partial(is_normalized, ["fixed"]), rows.schema))


def is_normalized(columns: Sequence[str], batches: Batches) -> Iterator[pa.RecordBatch]:
    """Give the ids in some columns of text the form that all their spellings share."""
    for batch in batches:
        cells = dict(zip(batch.schema.names, batch.columns, strict=True))
        for column in columns:
            distinct = cells[column].dictionary_encode()
            cells[column] = normalize_ids(distinct.dictionary).take(distinct.indices).cast(cells[column].type)
        yield pa.RecordBatch.from_pydict(cells)
