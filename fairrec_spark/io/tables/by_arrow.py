"""A table through delta-rs and Arrow: written on this machine's disk, and read there or on S3.

Delta in a new JVM takes seconds over each commit, and Spark writes Parquet row by row. Where the executors share the
driver's disk, they write their files with Arrow, and the driver commits those.
"""

from __future__ import annotations

import json
import operator
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fairrec_spark.errors import FairRecError
from fairrec_spark.io.storage import sync
from fairrec_spark.io.tables import delta_rs
from fairrec_spark.io.tables.files import Target, batches_of, write_file
from fairrec_spark.io.tables.names import Where, as_sql, quoted
from fairrec_spark.io.tables.table import Columns, Matching, MissingFiles, Stamp, Table, TableLayout, retrying

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType

    from fairrec_spark.io.transfer import Rows

MOST_SLICES = 32  # that are read as plain Parquet; for more, Spark's own Delta reader is quicker
DEFAULTS = "spark.databricks.delta.properties.defaults."  # the prefix of a session's properties for new tables
COMPARISONS = {"=": operator.eq, "<": operator.lt, "<=": operator.le, ">=": operator.ge, "in": pc.Expression.isin}

File = dict[str, Any]  # a data file's `path` within the table, its `size` and its partition values


class NeedsSpark(FairRecError):
    """Raised by an output that was opened without a session."""


@dataclass
class DeltaRs:
    """How delta-rs reaches an output. Only a local one is written to, and that takes a session."""

    session: SparkSession | None
    storage_options: dict[str, str] | None = None  # for S3
    _remote: dict[tuple[str, int | None], ArrowTable] = field(default_factory=dict)

    @property
    def spark(self) -> SparkSession:
        if self.session is None:
            raise NeedsSpark("Only Spark can make DataFrames.")
        return self.session

    @cached_property
    def default_properties(self) -> dict[str, str]:
        """The properties that the session gives every new Delta table."""
        spark = self.spark
        has_get_all = hasattr(type(spark.conf), "getAll")
        conf = spark.conf.getAll if has_get_all else dict(map(tuple, spark.sql("SET").collect()))
        return {f"delta.{key.removeprefix(DEFAULTS)}": conf[key] for key in conf if key.startswith(DEFAULTS)}

    def open(self, folder: str, layout: TableLayout, version: int | None = None) -> ArrowTable | None:
        """Load a table's latest version or the one named. None means that only Spark reads it rightly."""
        if (folder, version) in self._remote:
            return self._remote[folder, version]
        try:
            table = ArrowTable(self, folder, layout, delta_rs.load(folder, version, self.storage_options))
        except Exception:  # Spark will tell what is wrong.
            return None
        if not table.is_readable:
            return None
        if self.storage_options is not None:  # Each load costs several requests.
            self._remote[folder, version] = table
        return table


def _in_log(kind: str) -> Any:
    """Spell a type of Spark's SQL as Delta's log does.

    >>> _in_log("bigint")
    'long'
    """
    if kind.startswith("array<"):
        return {"type": "array", "elementType": _in_log(kind[len("array<") : -1]), "containsNull": True}
    return {"bigint": "long", "int": "integer", "smallint": "short", "tinyint": "byte"}.get(kind, kind)


def _holds_files(folder: Path) -> bool:
    """Tell whether anything is there that Spark would take for data."""
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.stat().st_size)
    return folder.is_file() or any(not any(part.startswith((".", "_")) for part in path.parts) for path in files)


@dataclass
class ArrowTable(Table):
    """One version of a table."""

    access: DeltaRs
    folder: str
    layout: TableLayout
    loaded: DeltaTable | None  # None if there is no table yet

    @property
    def snapshot(self) -> DeltaTable:
        if self.loaded is None:
            raise FairRecError(f"The table {self.folder} has vanished. Run again.")
        return self.loaded

    @property
    def is_readable(self) -> bool:
        """Whether its rows are just its files, partitioned as we do now and under names that need no decoding."""
        if self.loaded is None:
            return True
        is_partitioned = tuple(self.loaded.metadata().partition_columns) == self.layout.partitions
        if not (is_partitioned and delta_rs.is_plain(self.loaded)):
            return False
        return not pc.any(pc.match_substring_regex(self._listing["path"], r"[^\w./-]|^/")).as_py()

    @property
    def is_writable(self) -> bool:
        """Whether delta-rs honours all that the table, or a new one of this session, asks of a writer."""
        return delta_rs.are_harmless(self._new_properties) if self.loaded is None else delta_rs.may_write(self.loaded)

    @property
    def _new_properties(self) -> dict[str, str]:
        return self.access.default_properties | self.layout.properties

    @cached_property
    def _listing(self) -> pa.Table:
        if not self.snapshot.file_uris():
            return pa.table({"path": pa.array([], pa.string())})
        added = pa.table(self.snapshot.get_add_actions(flatten=True))
        partitions = {column: added[f"partition.{column}"] for column in self.layout.partitions}
        files = pa.table({"path": added["path"], "size": added["size_bytes"], **partitions})
        plain = [(each.name, pa.string() if "string" in str(each.type) else each.type) for each in files.schema]
        return files.cast(pa.schema(plain))

    def _files(self, where: Where) -> list[File]:
        files = self._listing
        if where and len(files):
            conditions = (COMPARISONS[comparison](pc.field(column), value) for column, comparison, value in where)
            files = files.filter(reduce(operator.and_, conditions))
        return files.sort_by("path").to_pylist()

    def _path(self, file: File) -> str:
        return f"{self.folder}/{file['path']}"

    def _parquet(self, file: File) -> pq.ParquetFile:
        if self.access.storage_options is None:
            return pq.ParquetFile(self._path(file))
        from deltalake.fs import DeltaStorageHandler
        from pyarrow.fs import PyFileSystem

        system = PyFileSystem(DeltaStorageHandler(self.folder, self.access.storage_options))
        return pq.ParquetFile(file["path"], filesystem=system)

    @property
    def _spark_schema(self) -> StructType:
        from pyspark.sql.types import StructType

        return StructType.fromJson(json.loads(self.snapshot.schema().to_json()))

    def _arrow_schema(self, columns: Sequence[str]) -> pa.Schema:
        return pa.schema(each for each in pa.schema(self.snapshot.schema().to_arrow()) if each.name in columns)

    @property
    def properties(self) -> Mapping[str, str] | None:
        if self.loaded is not None:
            return self.loaded.metadata().configuration
        if self.access.storage_options is not None or not _holds_files(Path(self.folder)):
            return None
        made_just_now = delta_rs.load(self.folder)
        return made_just_now.metadata().configuration if made_just_now else {}

    @property
    def columns(self) -> Columns:
        return [(each.name, each.dataType.simpleString()) for each in self._spark_schema]

    def read(self, where: Where) -> DataFrame:
        slices: dict[tuple[Any, ...], list[File]] = {}
        for file in self._files(where):
            slices.setdefault(tuple(file[column] for column in self.layout.partitions), []).append(file)
        if not 0 < len(slices) <= MOST_SLICES:
            return self.access.spark.read.format("delta").load(self.folder).where(as_sql(where))
        return reduce(lambda a, b: a.union(b), map(self._read_slice, slices.values()))

    def _read_slice(self, files: list[File]) -> DataFrame:
        from pyspark.sql import functions as F
        from pyspark.sql.types import StructType

        schema = self._spark_schema
        partitions = self.layout.partitions
        reader = self.access.spark.read.schema(StructType([each for each in schema if each.name not in partitions]))
        reader = reader.option("ignoreMissingFiles", "false").option("ignoreCorruptFiles", "false")
        rows = reader.parquet(*(f"file:{self._path(file)}" for file in files))
        values = {column: F.lit(str(files[0][column])).cast(schema[column].dataType) for column in partitions}
        return rows.select(*(values.get(column, F.col(quoted(column))).alias(column) for column in schema.names))

    def dataset(self, where: Where) -> pa.dataset.Dataset | None:
        """Open the files as an Arrow dataset, if there are any."""
        import pyarrow.dataset

        paths = list(map(self._path, self._files(where)))
        return pyarrow.dataset.dataset(paths, format="parquet") if paths else None

    def fetch(
        self, where: Where, columns: Sequence[str], matching: Matching | None = None, limit: int | None = None
    ) -> list[dict[str, Any]]:
        def rows_of(file: File) -> Iterator[dict[str, Any]]:
            with suppress(*([FileNotFoundError] if self.layout.may_lose_files else [])):
                for batch in batches_of(self._parquet(file), columns, matching, limit):
                    yield from ({column: (row | file).get(column) for column in columns} for row in batch.to_pylist())

        return list(islice((row for file in self._files(where) for row in rows_of(file)), limit))

    def to_arrow(self, where: Where, columns: Sequence[str]) -> pa.Table:
        schema = self._arrow_schema(columns)
        parts = [schema.empty_table()]
        for file in self._files(where):
            with self._parquet(file) as parquet:
                held = set(parquet.schema_arrow.names) - set(self.layout.partitions)
                part = parquet.read([column for column in schema.names if column in held])
                length = parquet.metadata.num_rows
            cells = [
                part[each.name] if each.name in held else pa.repeat(pa.scalar(file.get(each.name), each.type), length)
                for each in schema
            ]
            parts.append(pa.table(cells, names=schema.names).cast(schema))
        return pa.concat_tables(parts)

    def slices(self, where: Where, columns: Sequence[str]) -> set[tuple[Any, ...]]:
        return {tuple(file[column] for column in columns) for file in self._files(where)}

    def whole_runs(self, where: Where, last_column: str | None) -> list[str]:
        def is_last(file: File) -> bool:
            with self._parquet(file) as parquet:
                return not last_column or bool(len(parquet.read([last_column])[0].drop_null()))

        try:
            return sorted({file["run_id"] for file in self._files(where) if is_last(file)})
        except (FileNotFoundError, pa.ArrowInvalid) as error:
            raise MissingFiles(str(error)) from error

    def history(self, limit: int | None = None) -> dict[int, str]:
        return {commit["version"]: commit.get("userMetadata") or "" for commit in self.snapshot.history(limit)}

    def create(self, columns: Columns) -> None:
        from deltalake import DeltaTable, Schema

        if self.loaded is not None:
            return
        fields = [{"name": column, "type": _in_log(kind), "nullable": True, "metadata": {}} for column, kind in columns]
        folder = Path(self.folder)
        folder.mkdir(parents=True, exist_ok=True)
        DeltaTable.create(
            folder,
            Schema.from_json(json.dumps({"type": "struct", "fields": fields})),
            partition_by=list(self.layout.partitions),
            configuration=self._new_properties,
            raise_if_key_not_exists=False,
        )
        delta_rs.finish_commit(self.folder, 0)
        sync(folder, *folder.parents)

    def write(self, rows: Rows, stamp: Stamp, replace: Where) -> None:
        from deltalake.transaction import AddAction

        partitions = self.layout.partitions
        constants = {column: value for column, value in stamp._asdict().items() if value and column not in partitions}
        target = Target(self.folder, self._arrow_schema([*constants, *dict(rows.columns)]), constants)
        written = rows.write_with(write_file, target, "path string, rows long")
        if not written:
            raise FairRecError(f"There were no rows to write to {self.folder}, which was left alone. Run again.")
        values = {column: str(getattr(stamp, column)) for column in partitions}
        added = []
        for file in written:
            statistics = json.dumps({"numRecords": file["rows"]})
            added.append(AddAction(file["path"], os.path.getsize(self._path(file)), values, _now(), True, statistics))
        self._commit(added, replace or None, stamp.describe(replace))

    def delete(self, where: Where, note: str) -> None:
        if self._files(where):
            self._commit([], where, note)

    def _commit(self, added: list[Any], removed: Where | None, note: str) -> None:
        """Commit on this version or, if another program got there first, on the latest."""
        is_first = True

        @retrying
        def attempt() -> None:
            nonlocal is_first
            base = self if is_first else self.access.open(self.folder, self.layout)
            is_first = False
            if not (base and base.is_writable):
                raise FairRecError(f"Another program changed {self.folder} during the run. Run again.")
            base._commit_next_version(added, removed, note)

        attempt()

    def _commit_next_version(self, added: list[Any], removed: Where | None, note: str) -> None:
        """Any commit since this version fails this one, so it never replaces stale files."""
        from deltalake import CommitProperties, PostCommitHookProperties
        from deltalake.transaction import RemoveAction

        actions = list(added)
        for file in () if removed is None else self._files(removed):
            values: dict[str, str | None] = {column: str(file[column]) for column in self.layout.partitions}
            actions.append(RemoveAction(file["path"], True, _now(), file["size"], values))
        info = {
            "userMetadata": note,
            "operationParameters": {} if removed is None else {"predicate": as_sql(removed)},
            "isBlindAppend": removed is None,
        }
        version = self.snapshot.version() + 1
        self.snapshot.create_write_transaction(
            actions,
            "append",  # the only mode that takes a list of files to remove
            self.snapshot.schema(),
            list(self.layout.partitions),
            commit_properties=CommitProperties(info, max_commit_retries=0),
            post_commithook_properties=PostCommitHookProperties(create_checkpoint=False, cleanup_expired_logs=False),
        )
        delta_rs.finish_commit(self.folder, version)


def _now() -> int:
    """Tell the time as Delta's log does, in milliseconds."""
    return int(time.time() * 1_000)
