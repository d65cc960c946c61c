"""Where finished stages are kept for reuse. A key is a hash of all that a stage's result depends on."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import pyarrow as pa
import pyarrow.dataset as ds
from pyspark.sql import SparkSession

from fairrec_spark import __version__
from fairrec_spark.digests import digest_of
from fairrec_spark.io import passing
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.session.kinds import classic_context
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import STAGE_TABLES, Output
from fairrec_spark.io.tables.table import MissingFiles, Stamp
from fairrec_spark.io.transfer import Rows, stream
from fairrec_spark.published.history import last_erasure
from fairrec_spark.record import Entry

log = logging.getLogger(__name__)

LAYOUTS = {"factors": 1, "customers": 4, "candidates": 2, "lists": 5}  # Raising one leaves older entries unused.

ORDERS = {"customers": "position", "candidates": "turn", "lists": "turn"}  # of the stages that may pass by their tables


def key_of(stage: str, *given: object) -> str:
    """Hash what a stage was given."""
    return digest_of(__version__, LAYOUTS[stage], *given)


@dataclass
class DeltaStore:
    """The working tables of an output."""

    output: Output
    stamp: Stamp
    may_have_stored: bool  # whether this run has been here before
    is_whole: bool  # whether this run goes to its end, so that no later stage takes up its rows
    used: set[tuple[str, Entry]] = field(default_factory=set)
    _writer: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    _waiting: list[Callable[[], Stored]] = field(default_factory=list)
    _writing: list[Future[Stored]] = field(default_factory=list)

    @property
    def run_id(self) -> str:
        return self.stamp.run_id

    @cached_property
    def _last_erasure(self) -> str:
        return last_erasure(self.output)

    def apart(self, name: str) -> DeltaStore:
        """A store for a second model of the same run, whose rows must not pass for the run's own."""
        return replace(self, stamp=self.stamp._replace(run_id=f"{self.run_id}-{name}"))

    def start_again(self) -> None:
        self.may_have_stored = True
        self.used.clear()

    def _entries(self, stage: str, key: str) -> list[Entry]:
        """The whole entries with this key."""
        table = STAGE_TABLES[stage]
        if not self.output.is_current(table):
            return []
        try:
            runs = self.output.whole_runs(table, equals(key=key), "facts" if stage == "lists" else None)
        except MissingFiles:
            log.warning("Files of the stored %s are missing, so that stage is made again", stage)
            self.output.delete(table, equals(key=key))
            return []
        return [Entry(key, run_id) for run_id in runs]

    def _open(self, stage: str, entry: Entry) -> Stored:
        self.used.add((stage, entry))
        table = STAGE_TABLES[stage]
        where = equals(key=entry.key, run_id=entry.run_id)
        return Stored(entry, self.output.read(table, where).drop(*Stamp._fields), self.output.on_driver(table, where))

    def reopen(self, stage: str, entry: Entry) -> Stored | None:
        """An earlier run's entry, unless it was pruned."""
        return self._open(stage, entry) if entry in self._entries(stage, entry.key) else None

    def find(self, stage: str, key: str) -> Stored | None:
        """Find an entry to reuse. One from before an erasure may lack customers whom its key stands for."""
        entries = [entry for entry in self._entries(stage, key) if entry.run_id > self._last_erasure]
        return self._open(stage, min(entries)) if entries else None

    def put(self, stage: str, key: str, parts: Iterable[Rows], caches: Caches) -> Stored:
        """Hold a stage's rows. A whole run hands them on directly, and of those stores only the candidates."""
        spark = self.output.spark
        entry = Entry(key, self.run_id)
        context = classic_context(spark)
        if stage == "factors":  # Writing a table makes Spark drop all that it has cached from that table.
            self.finish()
        if not (self.is_whole and stage in ORDERS and context):  # Not every Connect server allows a cache.
            return self.write(stage, key, parts)
        is_stored = stage == "candidates"
        if self.output.uses_arrow:
            return self.write(stage, key, parts) if is_stored else passing.in_files(spark, entry, parts, caches)
        cached = passing.cached(spark, entry, parts, ORDERS[stage], caches)
        if is_stored:  # Half the cores stay free for what the driver asks of them meanwhile.
            rows = cached.in_tasks(max(1, context.defaultParallelism // 2))
            self._waiting.append(partial(self.write, stage, key, [rows]))
        return replace(cached, is_passing=not is_stored)

    def write_meanwhile(self) -> None:
        """Let the executors store what waits in their cache, while the driver goes on."""
        while self._waiting:
            self._writing.append(self._writer.submit(self._waiting.pop()))

    def finish(self) -> None:
        """Wait until all is stored, and raise the error of any write."""
        self.write_meanwhile()
        while self._writing:
            self._writing.pop().result()

    def write(self, stage: str, key: str, parts: Iterable[Rows]) -> Stored:
        """Store a stage, a commit for each part, in place of what this run stored for it before."""
        for number, part in enumerate(parts):
            replaced = equals(run_id=self.run_id) if self.may_have_stored and not number else ()
            stamp = self.stamp._replace(key=key)
            self.output.write(STAGE_TABLES[stage], part, stamp, replaced)
        return self._open(stage, Entry(key, self.run_id))

    def has_lost_data(self, others_only: bool = False) -> bool:
        """Whether an entry in use was pruned, or has lost files."""
        used = [each for each in list(self.used) if not (others_only and each[1].run_id == self.run_id)]
        return any(entry not in self._entries(stage, entry.key) for stage, entry in used)


@dataclass
class MemoryStore:
    """For a run with no output: rows wait on the driver, since not every session allows a cache."""

    spark: SparkSession

    def apart(self, name: str) -> MemoryStore:
        return self

    def start_again(self) -> None:
        pass

    def write_meanwhile(self) -> None:
        pass

    def finish(self) -> None:
        pass

    def find(self, stage: str, key: str) -> Stored | None:
        return None

    def put(self, stage: str, key: str, parts: Iterable[Rows], caches: Caches) -> Stored:
        tables = []
        for part in parts:
            tables.append(part.source if isinstance(part.source, pa.Table) else stream(part.frame(self.spark)))
        table = pa.concat_tables(tables)
        return Stored(Entry(key, ""), Rows(table, part.columns).frame(self.spark), ds.dataset(table))

    def reopen(self, stage: str, entry: Entry) -> Stored | None:
        return None

    def has_lost_data(self, others_only: bool = False) -> bool:
        return False


Store = DeltaStore | MemoryStore
