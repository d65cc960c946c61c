"""The tables under an output, and what may be asked of them. This imports no Spark."""

from __future__ import annotations

import datetime
import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from fairrec_spark.errors import InputError
from fairrec_spark.io.storage import local_folder, names_in
from fairrec_spark.io.tables.by_arrow import ArrowTable, DeltaRs, NeedsSpark
from fairrec_spark.io.tables.names import Where, equals
from fairrec_spark.io.tables.table import NO_RETENTION, Columns, Matching, Stamp, Table, TableLayout

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame, SparkSession

    from fairrec_spark.io.tables.by_spark import SparkTable
    from fairrec_spark.io.transfer import Rows

SLICE = ("campaign", "run_date")
PARTITIONS = {
    "recommendations": SLICE,
    "exposure": (*SLICE, "run_id"),
    "producers": (*SLICE, "run_id"),
    "variants": (*SLICE, "run_id"),
    "reach": (*SLICE, "run_id"),
    "lifts": (*SLICE, "run_id"),
    "floored": (*SLICE, "run_id"),
    "boosts": (*SLICE, "run_id"),
    "arms": (*SLICE, "run_id"),
    "spares": (*SLICE, "run_id"),
    "left_out": (*SLICE, "run_id"),
    "control": (*SLICE, "run_id"),
    "sent": SLICE,
    "sent_exposure": (*SLICE, "run_id"),
    "exports": (*SLICE, "run_id"),
    "mail_tables": (*SLICE, "run_id"),
    "erasures": (*SLICE, "run_id"),
    "work_erasures": (*SLICE, "run_id"),
    "work_purchases": (*SLICE, "run_id"),
    "metrics": (*SLICE, "run_id"),
    "sweeps": (*SLICE, "run_id"),
    "runs": (*SLICE, "run_id"),
    "factors": ("key", "run_id"),
    "candidates": (*SLICE, "run_id", "key"),
    "work_customers": ("key", "run_id"),
    "work_lists": ("key", "run_id"),
}
FORMATS = dict.fromkeys(PARTITIONS, 1) | {
    "recommendations": 3,
    "candidates": 2,
    "exposure": 2,
    "producers": 2,
    "spares": 2,
}
STAGE_TABLES = {"factors": "factors", "customers": "work_customers", "candidates": "candidates", "lists": "work_lists"}
WORKING = tuple(STAGE_TABLES.values())
REMADE = ("candidates", "work_customers", "work_lists")  # started afresh if their format or id types are not the run's
# Only a run with the option looks at these, so that a shop's own table of such a name is in nobody else's way.
OPTIONAL = {
    "variants": "parent_col",
    "reach": "eligible_where",
    "lifts": "trend",
    "floored": "floor_where",
    "boosts": "boost_col",
    "arms": "slice",
    "spares": "spares",
    "work_purchases": "preferred",  # or --buy-again
    "left_out": "catalog",
    "control": "control",
    **dict.fromkeys(("sent", "sent_exposure", "exports", "mail_tables"), "export"),
    "erasures": "customers",  # of `forget`
}
USUAL = tuple(name for name in PARTITIONS if name not in OPTIONAL)
KEPT = tuple(name for name in USUAL if name not in REMADE)
# These have no ids of customers, products or producers, or have them as text whatever their type.
WITHOUT_IDS = ("metrics", "sweeps", "runs", "erasures", "work_erasures", "left_out")
LOCKS = ".locks"  # the folder of a local output that has an empty file for each table and each live run


class ForeignTable(InputError):
    """A table that has the name of one of ours."""


def is_written_by(note: str, run_id: str) -> bool:
    """Tell from a commit's `userMetadata` whether it added a run's rows.

    >>> is_written_by(Stamp("mail", datetime.date(2026, 3, 1), "r1").describe(replace=()), "r1")
    True
    """
    return json.dumps({"run_id": run_id})[1:-1] in note and '"action": "withdraw"' not in note


def layout_of(name: str) -> TableLayout:
    # Random prefixes keep campaign names out of paths, where not every file system can spell them.
    properties = {"fairrec.format": str(FORMATS[name]), "fairrec.table": name, "delta.randomizeFilePrefixes": "true"}
    # Every file spans nearly all ids, so statistics would cost time and skip nothing.
    properties["delta.dataSkippingNumIndexedCols"] = "0"
    if name in WORKING:
        properties["delta.deletedFileRetentionDuration"] = NO_RETENTION
    return TableLayout(PARTITIONS[name], properties, may_lose_files=name in WORKING)


class Output:
    """The tables under one folder, URI or catalog schema. `Table` describes their reads and writes."""

    def __init__(self, out: str, spark: SparkSession | None, delta_rs: DeltaRs | None = None) -> None:
        """`opening` chooses the arguments. Without `spark`, whatever needs it raises `NeedsSpark`."""
        self.out = out
        self.in_catalog = out.startswith("table:")
        self._spark = spark
        self._delta_rs = delta_rs
        self._formats: dict[str, int] = {}  # 0 for a table that is not there
        self._versions: dict[str, int] = {}  # of the tables that are read as they once were
        self._spark_tables: dict[str, SparkTable] = {}

    @property
    def spark(self) -> SparkSession:
        if self._spark is None:
            raise NeedsSpark(f"Only Spark can read {self.out}.")
        return self._spark

    @property
    def uses_arrow(self) -> bool:
        return self._delta_rs is not None

    def label(self, name: str) -> str:
        return f"{self.out}{'.' if self.in_catalog else '/'}{name}"

    def _table(self, name: str, writes: bool = False) -> Table:
        """Open a table with the output's writer. This is the one place where delta-rs gives way to Spark.

        It does for a table that it would misread or miswrite, such as one to which a shop has given deletion vectors.
        """
        table = self._delta_rs and self._delta_rs.open(self.label(name), layout_of(name), self._versions.get(name))
        return table if table and (not writes or table.is_writable) else self._spark_table(name)

    def _spark_table(self, name: str) -> SparkTable:
        spark = self.spark
        from fairrec_spark.io.tables.by_spark import SparkTable  # Only now is Spark known to be installed.

        if name not in self._spark_tables:
            self._spark_tables[name] = SparkTable(spark, self.label(name), layout_of(name), self._versions.get(name))
        return self._spark_tables[name]

    def _existing(self, name: str) -> Table:
        self.require(name)
        return self._table(name)

    @cached_property
    def _folder(self) -> Path | None:
        return None if self.in_catalog else local_folder(self.spark, self.out)

    def lock_file(self, name: str) -> Path | None:
        """Name the file to lock for a table or a run. Only an output on this machine's disk has locks."""
        return self._folder and self._folder / LOCKS / name

    def _locked(self, name: str) -> AbstractContextManager[object]:
        """Keep other processes from changing a table on this machine's disk, where Spark's commits would not.

        The system frees the lock of a process that dies.
        """
        path = self.lock_file(name)
        return FileLock(path, is_singleton=True) if path else nullcontext()

    def exists(self, name: str) -> bool:
        """Tell whether the table is there. One that is not ours, or is from a newer release, is refused."""
        if name not in self._formats:
            properties = self._table(name).properties
            self._formats[name] = 0 if properties is None else self._format_of(name, properties)
        return self._formats[name] > 0

    def require(self, name: str) -> None:
        if not self.exists(name):
            raise InputError(f"There is no table {self.label(name)}. Check --out, or publish with `fairrec run` first.")

    def is_current(self, name: str) -> bool:
        return self.exists(name) and self._formats[name] == FORMATS[name]

    def _format_of(self, name: str, properties: Mapping[str, str]) -> int:
        version = properties.get("fairrec.format", "")
        if properties.get("fairrec.table") != name or not version.isdecimal():
            raise ForeignTable(f"{self.label(name)} was not made by fairrec, and was left alone. Use another --out.")
        if int(version) > FORMATS[name]:
            raise InputError(
                f"{self.label(name)} has format {version}, but this release knows up to {FORMATS[name]}. "
                "It was left alone. Upgrade fairrec-spark, or use another --out."
            )
        return int(version)

    def check(self) -> None:
        """Refuse an output that holds any table that we must not touch."""
        # One listing spares Spark a look at each table that is not there.
        if not (self.in_catalog or self.uses_arrow) and (names := names_in(self.spark, self.out)) is not None:
            self._formats.update({name: 0 for name in PARTITIONS if name not in (*names, *self._formats)})
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(self.exists, USUAL))

    def id_types(self) -> dict[str, str]:
        """Look up the types of the output's ids, such as {"customer_id": "bigint"}. A new output has none."""
        held = next(filter(self.exists, ("recommendations", "factors")), None)
        return {column: kind for column, kind in self.columns(held) if column.endswith("_id")} if held else {}

    def check_ids(self, types: Mapping[str, str], tables: tuple[str, ...] = KEPT) -> None:
        """Refuse ids of another type than the tables hold."""
        for name in filter(self.exists, (name for name in tables if name not in WITHOUT_IDS)):
            for column, held in self.columns(name):
                if types.get(column, held) != held:
                    raise InputError(
                        f"{self.label(name)} holds {column} as {held}, but this input has {types[column]}. "
                        f"It was left alone. Under --ids tidy, ids take the table's type if each keeps its spelling in "
                        "it, as 17 does and 007 or A7 does not. Correct the others, or use another --out."
                    )

    def producer_type(self, name: str, own: str, has_producers: bool) -> str:
        """Choose the type in which to write `producer_id`: the table's, or for a new table the run's `own`.

        Any id can be written as text, and a run without producers fits any type. Other mismatches are refused.
        """
        held = dict(self.columns(name))["producer_id"] if self.exists(name) else own
        if held != "string" and has_producers:
            self.check_ids({"producer_id": own}, (name,))
        return held

    def columns(self, name: str) -> Columns:
        return self._existing(name).columns

    def read(self, name: str, where: Where = ()) -> DataFrame:
        return self._existing(name).read(where)

    def fetch(
        self,
        name: str,
        where: Where,
        columns: Sequence[str],
        matching: Matching | None = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        return self._existing(name).fetch(where, columns, matching, limit)

    def table(self, name: str, where: Where, columns: Sequence[str]) -> pa.Table:
        """Fetch many rows to the driver, with their `run_id`."""
        return self._existing(name).to_arrow(where, ["run_id", *columns])

    def on_driver(self, name: str, where: Where) -> pa.dataset.Dataset | None:
        """Open the rows as an Arrow dataset, or return None if only Spark can read them."""
        table = self._existing(name)
        return table.dataset(where) if isinstance(table, ArrowTable) else None

    def slices(self, name: str, where: Where, columns: Sequence[str]) -> set[tuple[Any, ...]]:
        return self._existing(name).slices(where, columns)

    def whole_runs(self, name: str, where: Where, last_column: str | None) -> list[str]:
        return self._existing(name).whole_runs(where, last_column)

    def first_run(self, name: str, where: Where) -> str | None:
        """Read the run id of any one row, or return None if there is no row."""
        return next((row["run_id"] for row in self._existing(name).fetch(where, ["run_id"], limit=1)), None)

    def latest_date(self, name: str, where: Where) -> datetime.date | None:
        """Look near the date of the last commit first, which spares Spark opening the files of all earlier nights."""
        table = self._existing(name)
        nearby: list[Where] = []
        with suppress(Exception):  # Not every history tells.
            (note,) = table.history(limit=1).values()
            last = datetime.date.fromisoformat(json.loads(note)["run_date"])
            nearby = [(("run_date", ">=", last - datetime.timedelta(days)),) for days in (0, 8, 64)]
        for since in (*nearby, ()):
            if dates := table.slices((*where, *since), ["run_date"]):
                return max(dates)[0]
        return None

    def as_written_by(self, name: str, run_id: str) -> Output | None:
        """Open the output with one table as a run's commit left it. None means that its history has no such commit."""
        versions = [version for version, note in self._existing(name).history().items() if is_written_by(note, run_id)]
        if not versions:
            return None
        earlier = Output(self.out, self._spark, self._delta_rs)
        earlier._formats = self._formats
        earlier._versions = {name: max(versions)}
        return earlier

    def create(self, name: str, columns: Columns) -> None:
        """Make sure that there is a table of the present format with these columns."""
        with self._locked(name):
            if not self.exists(name):
                self._table(name, writes=True).create(columns)
            elif name in REMADE:
                if self.columns(name) != columns:
                    self._spark_table(name).create(columns, replaces=True)
            elif not self.is_current(name):
                self._spark_table(name).migrate(columns)
        self._formats[name] = FORMATS[name]

    def write(self, name: str, rows: Rows, stamp: Stamp, replace: Where = ()) -> None:
        """Add rows in one commit, in place of those that meet `replace` if that is given."""
        with self._locked(name):  # from the first file on, so that no VACUUM takes them for rubbish
            self.create(name, stamp.around(rows.columns))
            self._table(name, writes=True).write(rows, stamp, replace)

    def delete(self, name: str, where: Where, note: str = '{"action": "delete"}') -> None:
        with self._locked(name):
            self._table(name, writes=True).delete(where, note)

    def withdraw(self, stamp: Stamp) -> None:
        """Delete a night's lists in one commit."""
        night = equals(campaign=stamp.campaign, run_date=stamp.run_date)
        self.delete("recommendations", night, stamp.describe(night, "withdraw"))

    def delete_matching(self, name: str, values: DataFrame) -> None:
        with self._locked(name):
            self._spark_table(name).delete_matching(values)

    def vacuum(self, name: str, spare_uncommitted: bool) -> None:
        with self._locked(name):
            self._spark_table(name).vacuum(spare_uncommitted)

    def purge(self, name: str, spared_seconds: int) -> None:
        with self._locked(name):
            self._spark_table(name).purge(spared_seconds)
