"""The one module that knows Delta: versioned reads, and the tables under an output."""

from __future__ import annotations

import datetime
import os
import random
import re
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.io.storage import ConnectorError, check_connector, has_scheme, list_files, literal

SLICE = ("campaign", "run_date")
PARTITIONS = {
    "recommendations": SLICE,
    "exposure": (*SLICE, "run_id"),
    "producers": (*SLICE, "run_id"),
    "metrics": (*SLICE, "run_id"),
    "sweeps": (*SLICE, "run_id"),
    "runs": (*SLICE, "run_id"),
    "factors": ("key", "run_id"),
    "candidates": (*SLICE, "run_id", "key"),
    "work_customers": ("key", "run_id"),
    "work_lists": ("key", "run_id"),
}
FORMATS = dict.fromkeys(PARTITIONS, 1) | {"candidates": 2, "exposure": 2, "producers": 2}
STAGE_TABLES = {"factors": "factors", "customers": "work_customers", "candidates": "candidates", "lists": "work_lists"}
WORKING = tuple(STAGE_TABLES.values())
REMADE = ("candidates", "work_customers", "work_lists")  # started afresh if their format or id types are not the run's
KEPT = tuple(name for name in PARTITIONS if name not in REMADE)
ATTEMPTS = 12
_MISSING = (
    "DELTA_MISSING_DELTA_TABLE",
    "TABLE_OR_VIEW_NOT_FOUND",
    "DELTA_PATH_DOES_NOT_EXIST",
    "DELTA_TABLE_NOT_FOUND",
)
_GUARDED = re.compile(r"(ROW_LEVEL_SECURITY|COLUMN_MASK|FGAC)\w*_NOT_SUPPORTED")
_CONFLICTS = re.compile(
    r"Concurrent\w+Exception|(Protocol|Metadata)Changed|" r"DELTA_CONCURRENT|_CHANGED\]|ALREADY_EXISTS|NON_EMPTY_LOC"
)


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _identifier(name: str) -> str:
    """A dotted name, whose parts may be in backticks, made safe for SQL."""
    part = r"`(?:[^`]|``)+`|[^.`]+"
    if not re.fullmatch(rf"({part})(\.({part})){{0,2}}", name) or "${" in name:
        raise InputError(f"{name!r} is not a name in the catalog. Write table:catalog.schema, then .name for a table.")
    return ".".join(piece if piece.startswith("`") else quoted(piece) for piece in re.findall(part, name))


def _at_path(path: str) -> str:
    if "${" in path:
        raise InputError(f"Spark would take ${{...}} in {path} for a variable. Use another folder.")
    return f"delta.{quoted(path)}"


def equals(**values: str | datetime.date) -> str:
    """A SQL condition. Text goes in as bytes, so that no quoting rule or variable can reach it."""
    return " AND ".join(f"{column} = {sql_value(value)}" for column, value in values.items())


def sql_value(value: str | datetime.date) -> str:
    if isinstance(value, datetime.date):
        return f"DATE'{value.isoformat()}'"
    return f"'{value}'" if re.fullmatch(r"[\w .-]*", value, re.ASCII) else f"CAST(X'{value.encode().hex()}' AS STRING)"


def _properties(spark: SparkSession, table: str) -> dict[str, str] | None:
    try:
        return {row[0]: row[1] for row in spark.sql(f"SHOW TBLPROPERTIES {table}").collect()}
    except Exception as error:
        if any(name in str(error) for name in _MISSING):
            return None
        check_connector(error, table.removeprefix("delta.").strip("`"))
        if re.search("ClassNotFound|CANNOT_LOAD_CATALOG|plugin class|REQUIRES_SINGLE_PART", str(error)):
            raise FairRecError(f"This Spark session cannot use Delta: {first_line(error)} {_NEEDS_DELTA}") from error
        raise


_NEEDS_DELTA = (
    "Start it with Delta's jars (`fairrec jars` lists them), spark.sql.extensions="
    "io.delta.sql.DeltaSparkSessionExtension and spark.sql.catalog.spark_catalog="
    "org.apache.spark.sql.delta.catalog.DeltaCatalog."
)


def is_delta(spark: SparkSession, path: str) -> bool:
    table = _at_path(path)
    try:
        return _properties(spark, table) is not None
    except ConnectorError:
        raise
    except FairRecError:  # A session without Delta can still read plain files.
        return False


def _version(spark: SparkSession, table: str) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").select("version").collect()[0][0])


class Snapshot(NamedTuple):
    """An input table. `version` is None unless it is pinned."""

    frame: DataFrame
    version: int | None = None
    is_guarded: bool = False  # by a row filter or a column mask

    @property
    def files(self) -> int | None:
        with suppress(Exception):  # Not every catalog tells.
            return len(self.frame.inputFiles()) or None
        return None


def read_pinned(spark: SparkSession, path: str) -> Snapshot:
    """A Delta folder at its present version, which later commits do not change."""
    version = _version(spark, _at_path(path))
    return Snapshot(spark.read.format("delta").option("versionAsOf", version).load(path), version)


def read_catalog_table(spark: SparkSession, name: str) -> Snapshot:
    """A table or view. A Delta table is pinned to its present version, where its catalog allows that."""
    table = _identifier(name)
    details = {row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {table}").collect()}
    if details.get("Provider", "").lower() != "delta":
        return Snapshot(spark.table(table))
    try:
        version = _version(spark, table)
        frame = spark.read.option("versionAsOf", version).table(table)
        _ = frame.schema  # Spark Connect asks only now.
    except Exception as error:
        if not _GUARDED.search(str(error)):
            raise
        return Snapshot(spark.table(table), is_guarded=True)
    return Snapshot(frame, version)


def _retrying(action: Callable[[], object]) -> None:
    """Repeat a commit that lost a race. A lost commit changed nothing."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            action()
            return
        except Exception as error:
            if attempt == ATTEMPTS or not _CONFLICTS.search(f"{type(error).__name__} {str(error)[:2_000]}"):
                raise
            time.sleep(random.uniform(0, 0.5 * attempt))


def resolve_out(out: str, is_local: bool) -> str:
    """The output as Spark must name it."""
    if out.startswith("table:"):
        _identifier(out.removeprefix("table:"))
        return out
    _at_path(out)
    if has_scheme(out) or (os.path.isabs(out) and not is_local):
        return out.rstrip("/")
    path = os.path.abspath(os.path.expanduser(out))
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"The output {out} is a file. Name a folder for the tables.")
    return path


class Output:
    """The tables under one folder, URI or catalog schema."""

    def __init__(self, spark: SparkSession, out: str) -> None:
        self.spark, self.out = spark, out
        self.in_catalog = out.startswith("table:")
        self._formats: dict[str, int] = {}  # 0 for a table that is not there

    def _path(self, name: str) -> str:
        return f"{self.out}/{name}"

    def sql_name(self, name: str) -> str:
        if self.in_catalog:
            return f"{_identifier(self.out.removeprefix('table:'))}.{quoted(name)}"
        return _at_path(self._path(name))

    def label(self, name: str) -> str:
        return f"{self.out}.{name}" if self.in_catalog else self._path(name)

    def exists(self, name: str) -> bool:
        """Whether the table is there. One that is not ours, or is from a newer release, is refused."""
        if name not in self._formats:
            properties = _properties(self.spark, self.sql_name(name))
            if properties is None and not self.in_catalog and list_files(self.spark, literal(self._path(name)), 1):
                properties = _properties(self.spark, self.sql_name(name)) or {}  # It may have been made just now.
            self._formats[name] = 0 if properties is None else self._format_of(name, properties)
        return self._formats[name] > 0

    def is_current(self, name: str) -> bool:
        return self.exists(name) and self._formats[name] == FORMATS[name]

    def _format_of(self, name: str, properties: Mapping[str, str]) -> int:
        version = properties.get("fairrec.format", "")
        if properties.get("fairrec.table") != name or not version.isdecimal():
            raise InputError(f"{self.label(name)} was not made by fairrec, and was left alone. Use another --out.")
        if int(version) > FORMATS[name]:
            raise InputError(
                f"{self.label(name)} has format {version}, but this release knows up to {FORMATS[name]}. "
                "It was left alone. Upgrade fairrec-spark, or use another --out."
            )
        return int(version)

    def check(self) -> None:
        """Refuse an output that holds any table that we must not touch."""
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(self.exists, PARTITIONS))

    def id_types(self) -> dict[str, str]:
        """The types in which the output holds its ids, if it holds any."""
        held = next(filter(self.exists, ("recommendations", "factors")), None)
        return {column: kind for column, kind in self.read(held).dtypes if column.endswith("_id")} if held else {}

    def check_ids(self, types: Mapping[str, str], tables: tuple[str, ...] = KEPT) -> None:
        """Refuse ids of another type than the tables hold."""
        for name in filter(self.exists, tables):
            for column, held in self.read(name).dtypes:
                if types.get(column, held) != held:
                    raise InputError(
                        f"{self.label(name)} holds {column} as {held}, but this input has {types[column]}. "
                        f"It was left alone. Cast the ids to {held}, or use another --out."
                    )

    def with_held_producer_type(self, name: str, frame: DataFrame, has_producers: bool) -> DataFrame:
        """A table that began without producers holds them as text, and a run without any fits every table."""
        if "producer_id" not in frame.columns or not self.exists(name):
            return frame
        held, own = (dict(each.dtypes)["producer_id"] for each in (self.read(name), frame))
        if held != "string" and has_producers:
            self.check_ids({"producer_id": own}, (name,))
        return frame.withColumn("producer_id", F.col("producer_id").cast(held))

    def last_date(self, name: str) -> datetime.date | None:
        """The run date that the table's latest commit replaced, if its history tells."""
        with suppress(Exception):
            (commit,) = self.spark.sql(f"DESCRIBE HISTORY {self.sql_name(name)} LIMIT 1").collect()
            return datetime.date.fromisoformat(
                re.findall(r"\d{4}-\d\d-\d\d", commit.operationParameters["predicate"])[-1]
            )
        return None

    def read(self, name: str, skip_missing_files: bool = False) -> DataFrame:
        if not self.exists(name):
            raise InputError(f"There is no table {self.label(name)}. Check --out, or publish with `fairrec run` first.")
        reader = self.spark.read.option("ignoreMissingFiles", skip_missing_files)
        return reader.table(self.sql_name(name)) if self.in_catalog else reader.format("delta").load(self._path(name))

    def write(self, name: str, frame: DataFrame, replace: str | None = None) -> None:
        """Add rows in one commit, in place of those that meet the `replace` condition."""
        self.create(name, frame)
        if self.in_catalog and self.spark.version.startswith("3."):
            # There, saveAsTable does not see the schema of an existing Delta table.
            table = frame.writeTo(self.sql_name(name))
            _retrying(lambda: table.overwrite(F.expr(replace)) if replace else table.append())
            return
        writer = frame.write.format("delta").mode("overwrite" if replace else "append")
        if replace:
            writer = writer.option("replaceWhere", replace).option("partitionOverwriteMode", "static")
        _retrying(lambda: writer.saveAsTable(self.sql_name(name)) if self.in_catalog else writer.save(self._path(name)))

    def create(self, name: str, frame: DataFrame) -> None:
        """Make an empty table with the frame's columns, unless it exists."""
        if not self.exists(name):
            _retrying(partial(self._create, name, frame))
        elif name in REMADE:
            _retrying(partial(self._remake_if_unlike, name, frame))
        elif not self.is_current(name):
            _retrying(partial(self._migrate, name, frame))

    def _migrate(self, name: str, frame: DataFrame) -> None:
        """Add the columns of a later format, in which earlier rows are null. It may be cut off and repeated."""
        table, held = self.sql_name(name), self.read(name).columns
        if added := [f"{quoted(column)} {kind}" for column, kind in frame.dtypes if column not in held]:
            self.spark.sql(f"ALTER TABLE {table} ADD COLUMNS ({', '.join(added)})").collect()
        self.spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ('fairrec.format' = '{FORMATS[name]}')").collect()
        self._formats[name] = FORMATS[name]

    def _remake_if_unlike(self, name: str, frame: DataFrame) -> None:
        if self.read(name).dtypes != frame.dtypes:
            self._create(name, frame, replaces=True)
        self._formats[name] = FORMATS[name]

    def _create(self, name: str, frame: DataFrame, replaces: bool = False) -> None:
        # Random prefixes keep campaign names out of paths, where not every file system can spell them.
        properties = {"fairrec.format": FORMATS[name], "fairrec.table": name, "delta.randomizeFilePrefixes": "true"}
        # Every file spans nearly all ids, so statistics would cost time and skip nothing.
        properties["delta.dataSkippingNumIndexedCols"] = 0
        if name in WORKING:
            properties["delta.deletedFileRetentionDuration"] = "interval 0 hours"
        create = f"CREATE {'OR REPLACE TABLE' if replaces else 'TABLE IF NOT EXISTS'} {self.sql_name(name)}"
        layout = (
            f"USING delta PARTITIONED BY ({', '.join(PARTITIONS[name])}) "
            f"TBLPROPERTIES ({', '.join(f'{key!r} = {str(value)!r}' for key, value in properties.items())})"
        )
        columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in frame.dtypes)
        nothing = ", ".join(f"CAST(NULL AS {kind}) AS {quoted(column)}" for column, kind in frame.dtypes)
        # Only this slower form changes a table's columns, or accepts a log folder that a killed run left empty.
        as_select = f"{create} {layout} AS SELECT {nothing} WHERE false"
        try:
            try:
                self.spark.sql(as_select if replaces else f"{create} ({columns}) {layout}").collect()
            except Exception as error:
                if "NON_EMPTY_LOCATION" not in str(error):
                    raise
                self.spark.sql(as_select).collect()
        except Exception as error:
            if "SCHEMA_NOT_FOUND" in str(error):
                raise InputError(f"The schema of {self.out} does not exist. Create it first.") from error
            if re.search("DATA_SOURCE_NOT_FOUND|DELTA_CONFIGURE_SPARK_SESSION", str(error)):
                raise FairRecError(f"This Spark session cannot write Delta. {_NEEDS_DELTA}") from error
            raise
        self._formats[name] = FORMATS[name]

    def delete(self, name: str, condition: str) -> None:
        _retrying(lambda: self.spark.sql(f"DELETE FROM {self.sql_name(name)} WHERE {condition}").collect())

    def vacuum(self, name: str, spare_uncommitted: bool) -> None:
        """Remove the files that the table no longer needs.

        A full VACUUM takes the files that a writer has not yet committed for rubbish, and Delta 4.1 and later ignore
        RETAIN. LITE removes only what the log says was deleted, but needs a recent log and a Delta that has it; without
        those, the files wait for a later call.
        """
        try:
            self.spark.sql(f"VACUUM {self.sql_name(name)} {'LITE' if spare_uncommitted else ''}").collect()
        except Exception as error:
            if not (spare_uncommitted and re.search("VACUUM_LITE|PARSE_SYNTAX_ERROR", str(error))):
                raise


def stamped(frame: DataFrame, campaign: str, run_date: datetime.date, run_id: str) -> DataFrame:
    """The rows with the three columns that every table starts with."""
    stamp = F.lit(campaign).alias("campaign"), F.lit(run_date.isoformat()).cast("date").alias("run_date")
    return frame.select(*stamp, F.lit(run_id).alias("run_id"), "*")
