"""Cells as text."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DataType, MapType, StructType

from fairrec_spark.io.ids.columns import id_text

TRIMMED = " \t\r\n\u00a0\ufeff"


def trimmed(cell: Column) -> Column:
    return F.btrim(cell, F.lit(TRIMMED))


def computed_once(rows: DataFrame) -> DataFrame:
    """Add a step that changes no row, but stops Spark from copying costly expressions into every later use."""
    return rows.select(F.inline(F.array(F.struct(*rows.columns))))


def cells_of(columns: Sequence[tuple[str, Column]]) -> Column:
    """Map each column's name to the row's cell, unless that is blank. Of equal names the first counts."""
    named = dict(reversed([(name, cell) for name, cell in columns if name]))
    cells = F.create_map(*(part for name, cell in reversed(named.items()) for part in (F.lit(name), cell)))
    return F.map_filter(cells, lambda _, cell: cell != "")


def typed_text(column: Column, kind: DataType) -> Column:
    if isinstance(kind, ArrayType | MapType | StructType):
        return F.to_json(column)
    return F.base64(column) if kind.typeName() == "binary" else id_text(column, kind.simpleString())
