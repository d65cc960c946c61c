"""A table on any storage or catalog, through Spark's own Delta."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.storage import check_connector, list_files, literal
from fairrec_spark.io.tables.names import Where, as_sql, at_path, identifier, quoted
from fairrec_spark.io.tables.table import (
    NO_RETENTION,
    Columns,
    Matching,
    MissingFiles,
    Stamp,
    Table,
    TableLayout,
    retrying,
)
from fairrec_spark.io.transfer import Rows, as_view, download

_MISSING = (
    "DELTA_MISSING_DELTA_TABLE",
    "TABLE_OR_VIEW_NOT_FOUND",
    "DELTA_PATH_DOES_NOT_EXIST",
    "DELTA_TABLE_NOT_FOUND",
    "(is not a directory)",  # HDFS, of a path that is a file
)
_MISSING_FILE = re.compile("FILE_NOT_EXIST|FileNotFoundException|FILE_NOT_FOUND")
_FILE_RETENTION = "delta.deletedFileRetentionDuration"
_OWN_RETENTION = "fairrec.retentionBeforeErasure"
_RETENTION = ("delta.logRetentionDuration", "delta.enableExpiredLogCleanup", _FILE_RETENTION)
_NEEDS_DELTA = (
    "Start it with Delta's jars (`fairrec jars` lists them), spark.sql.extensions="
    "io.delta.sql.DeltaSparkSessionExtension and spark.sql.catalog.spark_catalog="
    "org.apache.spark.sql.delta.catalog.DeltaCatalog."
)


def table_properties(spark: SparkSession, table: str) -> dict[str, str] | None:
    try:
        return {row[0]: row[1] for row in spark.sql(f"SHOW TBLPROPERTIES {table}").collect()}
    except Exception as error:
        if any(name in str(error) for name in _MISSING):
            return None
        check_connector(error, table.removeprefix("delta.").strip("`"))
        if re.search("ClassNotFound|CANNOT_LOAD_CATALOG|plugin class|REQUIRES_SINGLE_PART", str(error)):
            raise FairRecError(f"This Spark session cannot use Delta: {first_line(error)} {_NEEDS_DELTA}") from error
        raise


@contextmanager
def _naming_missing_files() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _MISSING_FILE.search(str(error)):
            raise MissingFiles(first_line(error)) from error
        raise


@contextmanager
def _unless(error_class: str) -> Iterator[None]:
    """Pass over one class of Spark's errors."""
    try:
        yield
    except Exception as error:
        if error_class not in str(error):
            raise


class SparkTable(Table):
    """A table at its latest version, or at the one named. Only this writer migrates tables and frees their files."""

    def __init__(self, spark: SparkSession, place: str, layout: TableLayout, version: int | None = None) -> None:
        """`place` is a path or URI, or `table:` and a name in the catalog."""
        self.spark = spark
        self.place = place
        self.layout = layout
        self.version = version
        self.in_catalog = place.startswith("table:")
        self.sql_name = identifier(place.removeprefix("table:")) if self.in_catalog else at_path(place)
        # Opening a table costs an object store several requests. A query of an open one still sees its latest rows.
        self._opened: dict[bool, DataFrame] = {}  # by whether missing files are skipped

    def _open(self, skips_missing_files: bool = False) -> DataFrame:
        if skips_missing_files not in self._opened:
            reader = self.spark.read.option("ignoreMissingFiles", skips_missing_files)
            if self.version is not None:
                reader = reader.option("versionAsOf", self.version)
            frame = reader.table(self.sql_name) if self.in_catalog else reader.format("delta").load(self.place)
            self._opened[skips_missing_files] = frame
        return self._opened[skips_missing_files]

    def _unpruned(self, where: Where) -> DataFrame:
        return self._open(self.layout.may_lose_files).where(as_sql(where))

    @retrying
    def _commit(self, statement: str) -> None:
        self.spark.sql(statement).collect()

    @property
    def properties(self) -> Mapping[str, str] | None:
        properties = table_properties(self.spark, self.sql_name)
        if properties is None and not self.in_catalog and list_files(self.spark, literal(self.place), 1):
            return table_properties(self.spark, self.sql_name) or {}  # It may have been made just now.
        return properties

    @property
    def columns(self) -> Columns:
        return self._open().dtypes

    def read(self, where: Where) -> DataFrame:
        return self._open().where(as_sql(where))  # a new query, since each keeps its plan

    def fetch(
        self, where: Where, columns: Sequence[str], matching: Matching | None = None, limit: int | None = None
    ) -> list[dict[str, Any]]:
        rows = self._unpruned(where)
        if matching:
            ids = F.col(matching.column)
            texts = list(matching.texts)
            text = id_text(ids, dict(rows.dtypes)[matching.column])
            rows = rows.where(
                (F.lower(text) if matching.ignores_case else text).isin(texts) | ids.cast("string").isin(texts)
            )
        rows = rows.select(*filter(rows.columns.__contains__, columns))
        with _naming_missing_files():
            found = rows.collect() if limit is None else rows.take(limit)
        return [dict.fromkeys(columns) | row.asDict() for row in found]

    def to_arrow(self, where: Where, columns: Sequence[str]) -> pa.Table:
        rows = self.read(where)
        return download(rows.select(*(column for column in rows.columns if column in columns)))

    def slices(self, where: Where, columns: Sequence[str]) -> set[tuple[Any, ...]]:
        return set(map(tuple, self._unpruned(where).select(*columns).distinct().collect()))

    def whole_runs(self, where: Where, last_column: str | None) -> list[str]:
        rows = self.read(where)
        rows = rows.where(F.col(last_column).isNotNull()) if last_column else rows
        with _naming_missing_files():
            return sorted(row.run_id for row in rows.groupBy("run_id").count().collect())  # Counting opens every file.

    def history(self, limit: int | None = None) -> dict[int, str]:
        commits = self.spark.sql(f"DESCRIBE HISTORY {self.sql_name}{f' LIMIT {limit}' if limit else ''}")
        return {version: note or "" for version, note in commits.select("version", "userMetadata").collect()}

    @retrying
    def create(self, columns: Columns, replaces: bool = False) -> None:
        """Make the table or, with `replaces`, start it afresh with these columns."""
        self._opened.clear()
        held = (self.properties or {}) if replaces else {}  # Replacing a table drops all its properties.
        wanted = self.layout.properties | {key: held[key] for key in _RETENTION if key in held}
        partitions = f"PARTITIONED BY ({', '.join(self.layout.partitions)})" if self.layout.partitions else ""
        layout = f"USING delta {partitions} TBLPROPERTIES ({_listed(wanted)})"
        declared = ", ".join(f"{quoted(column)} {kind}" for column, kind in columns)
        nothing = ", ".join(f"CAST(NULL AS {kind}) AS {quoted(column)}" for column, kind in columns)
        try:
            if not replaces:
                with _unless("NON_EMPTY_LOCATION"):
                    self.spark.sql(f"CREATE TABLE IF NOT EXISTS {self.sql_name} ({declared}) {layout}").collect()
            # Only this slower form changes a table's columns, or accepts a log folder that a killed run left empty.
            if replaces or table_properties(self.spark, self.sql_name) is None:
                as_select = f"{layout} AS SELECT {nothing} WHERE false"
                self.spark.sql(f"CREATE OR REPLACE TABLE {self.sql_name} {as_select}").collect()
        except Exception as error:
            if "SCHEMA_NOT_FOUND" in str(error):
                schema = self.place.rpartition(".")[0]
                raise InputError(f"The schema of {schema} does not exist. Create it first.") from error
            if re.search("DATA_SOURCE_NOT_FOUND|DELTA_CONFIGURE_SPARK_SESSION", str(error)):
                raise FairRecError(f"This Spark session cannot write Delta. {_NEEDS_DELTA}") from error
            raise

    def write(self, rows: Rows, stamp: Stamp, replace: Where) -> None:
        stamps = {column: F.lit(str(value)) for column, value in stamp._asdict().items()}
        columns = stamp.around(rows.columns)
        cells = (stamps.get(column, F.col(column)).cast(kind).alias(column) for column, kind in columns)
        self._save(rows.frame(self.spark).select(*cells), replace, stamp.describe(replace))

    @retrying
    def _save(self, frame: DataFrame, replace: Where, note: str) -> None:
        if self.in_catalog and self.spark.version.startswith("3."):
            # There, saveAsTable does not see the schema of an existing Delta table.
            target = frame.writeTo(self.sql_name).option("userMetadata", note)
            return target.overwrite(F.expr(as_sql(replace))) if replace else target.append()
        writer = frame.write.format("delta").mode("overwrite" if replace else "append").option("userMetadata", note)
        if replace:
            writer = writer.option("replaceWhere", as_sql(replace)).option("partitionOverwriteMode", "static")
        return writer.saveAsTable(self.sql_name) if self.in_catalog else writer.save(self.place)

    def delete(self, where: Where, note: str) -> None:
        self._commit(f"DELETE FROM {self.sql_name} WHERE {as_sql(where)}")

    @retrying
    def add_columns(self, columns: Columns) -> None:
        """Add those that the table lacks. Earlier rows are null in them."""
        self._opened.clear()  # Another run may have added them since.
        held = {column.casefold() for column, _ in self.columns}
        self._opened.clear()
        added = [f"{quoted(column)} {kind}" for column, kind in columns if column.casefold() not in held]
        if added:
            self.spark.sql(f"ALTER TABLE {self.sql_name} ADD COLUMNS ({', '.join(added)})").collect()

    def migrate(self, columns: Columns) -> None:
        """Bring the table to the present format. It may be cut off and repeated."""
        self.add_columns(columns)
        self._set({"fairrec.format": self.layout.properties["fairrec.format"]})

    def merge(self, rows: DataFrame, clauses: str) -> None:
        """Merge in one commit. The `clauses` follow ON, and call the table `ours` and the rows `theirs`."""
        with as_view(rows) as view:
            self._commit(f"MERGE INTO {self.sql_name} ours USING {view} theirs ON {clauses}")

    def update(self, assignments: str, condition: str) -> None:
        self._commit(f"UPDATE {self.sql_name} SET {assignments} WHERE {condition}")

    def delete_matching(self, values: DataFrame) -> None:
        """Delete the rows that have one of the `values` in the column of that name. The log names none of them."""
        column = quoted(values.columns[0])
        self.merge(values, f"ours.{column} = theirs.{column} WHEN MATCHED THEN DELETE")

    def vacuum(self, spare_uncommitted: bool) -> None:
        """Remove the files that the table no longer needs.

        A full VACUUM takes the files that a writer has not yet committed for rubbish, and Delta 4.1 and later ignore
        RETAIN. LITE removes only what the log says was deleted, but needs a recent log and a Delta that has it; without
        those, the files wait for a later call.
        """
        try:
            self.spark.sql(f"VACUUM {self.sql_name} {'LITE' if spare_uncommitted else ''}").collect()
        except Exception as error:
            if not (spare_uncommitted and re.search("VACUUM_LITE|PARSE_SYNTAX_ERROR", str(error))):
                raise

    def purge(self, spared_seconds: int) -> None:
        """Free all the files that the present version does not need, but for those of the last so many seconds.

        VACUUM goes by the table's retention, so that is lowered meanwhile. A property keeps what it was.
        """
        held = self.properties or {}
        if any("deletionvectors" in key.lower() for key in held):  # They leave deleted rows in their files.
            self._commit(f"REORG TABLE {self.sql_name} APPLY (PURGE)")
        own = held.get(_OWN_RETENTION, held.get(_FILE_RETENTION, ""))
        if own == held.get(_FILE_RETENTION) == NO_RETENTION:
            return self.vacuum(spare_uncommitted=False)
        self._set({_FILE_RETENTION: f"interval {spared_seconds} seconds", _OWN_RETENTION: own})
        self.vacuum(spare_uncommitted=False)
        if own:
            self._set({_FILE_RETENTION: own})
        unset = ", ".join(map(repr, [_OWN_RETENTION] if own else [_OWN_RETENTION, _FILE_RETENTION]))
        self._commit(f"ALTER TABLE {self.sql_name} UNSET TBLPROPERTIES IF EXISTS ({unset})")

    def _set(self, properties: Mapping[str, str]) -> None:
        self._commit(f"ALTER TABLE {self.sql_name} SET TBLPROPERTIES ({_listed(properties)})")


def _listed(properties: Mapping[str, str]) -> str:
    return ", ".join(f"{key!r} = {value!r}" for key, value in properties.items())
