"""What --ids means: which texts are no id, and which spellings are one id."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.io.ids.columns import WHOLE_NUMBERS, id_text, is_normalized, is_rounded, may_be_odd, with_columns
from fairrec_spark.io.ids.spelling import CASELESS, EDGES, NO_ID, POINT_ZERO, case_warning, tidy_labels
from fairrec_spark.io.tables.names import sql_value
from fairrec_spark.settings import FileSettings


class IdPolicy:
    """Ids exactly as they are written. `TidyIds` overrides all of it."""

    no_ids: ClassVar[tuple[str, ...]] = ()  # the texts that stand for none
    merges_spellings: ClassVar[bool] = False

    def is_blank(self, column: str, kind: str) -> Column:
        """Tell where an id, of the type `kind`, is missing."""
        if kind in ("float", "double"):
            return F.isnull(column) | F.isnan(column)
        if kind == "string":
            return F.expr(f"{column} IS NULL OR trim({column}) IN {sql_value(['', *self.no_ids])}")
        return F.isnull(column)

    def is_rounded(self, column: Column, kind: str) -> Column:
        return F.lit(False)

    def may_be_odd(self, text: Column) -> Column:
        """Flag the ids that may have another spelling."""
        return F.lit(False)

    def with_keys(self, rows: DataFrame, columns: Sequence[str]) -> DataFrame:
        """Turn ids into text that is equal wherever they are one id."""
        kinds = dict(rows.dtypes)
        return with_columns(rows, {column: id_text(F.col(column), kinds[column]) for column in columns})

    def quick_key(self, rows: DataFrame, column: str) -> Column:
        """Do nearly as `with_keys` without Python, for the ids of orders and lines. A blank one is null."""
        kind = dict(rows.dtypes)[column]
        if kind in WHOLE_NUMBERS:
            return F.col(column)
        return F.when(~self.is_blank(column, kind), id_text(F.col(column), kind))

    def labels(self, labels: pa.Array) -> pa.Array:
        """Give each producer or category one spelling."""
        return labels

    def case_warning(self, side: str, ids: pa.Array | pa.ChunkedArray) -> str | None:
        return None


class TidyIds(IdPolicy):
    """17.0 is 17, an address has no letter case, and NULL is no id."""

    no_ids = NO_ID
    merges_spellings = True

    def is_rounded(self, column: Column, kind: str) -> Column:
        return is_rounded(column, kind)

    def may_be_odd(self, text: Column) -> Column:
        return may_be_odd(text)

    def with_keys(self, rows: DataFrame, columns: Sequence[str]) -> DataFrame:
        texts = [column for column in columns if dict(rows.dtypes)[column] == "string"]
        rows = super().with_keys(rows, columns)
        return rows.mapInArrow(partial(is_normalized, texts), rows.schema) if texts else rows

    def quick_key(self, rows: DataFrame, column: str) -> Column:
        key = super().quick_key(rows, column)
        if dict(rows.dtypes)[column] != "string":
            return key
        text = F.regexp_replace(F.regexp_replace(F.btrim(key, F.lit(EDGES)), "^'", ""), POINT_ZERO, "$1")
        tidied = F.when(text.rlike(CASELESS), F.lower(text)).otherwise(text)
        return F.when(may_be_odd(F.col(column)), tidied).otherwise(key)

    def labels(self, labels: pa.Array) -> pa.Array:
        return tidy_labels(labels)

    def case_warning(self, side: str, ids: pa.Array | pa.ChunkedArray) -> str | None:
        return case_warning(side, ids)


def policy_of(settings: FileSettings) -> IdPolicy:
    return TidyIds() if settings.ids == "tidy" else IdPolicy()
