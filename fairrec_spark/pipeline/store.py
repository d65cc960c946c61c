"""Where finished stages are kept for reuse. A key is a hash of all that a stage's result depends on."""

from __future__ import annotations

import hashlib
import json
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark import __version__
from fairrec_spark.io.tables import STAGE_TABLES, Output, equals, stamped
from fairrec_spark.io.transfer import stream, upload
from fairrec_spark.record import Entry, Record
from fairrec_spark.stages.stored import Stored

log = logging.getLogger(__name__)

LAYOUTS = {"factors": 1, "customers": 2, "candidates": 2, "lists": 3}  # Raising one leaves older entries unused.
_MISSING_FILE = re.compile("FILE_NOT_EXIST|FileNotFoundException|FILE_NOT_FOUND")


def key_of(stage: str, *ingredients: Any) -> str:
    text = json.dumps([__version__, LAYOUTS[stage], *ingredients], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@dataclass
class DeltaStore:
    """The working tables of an output."""

    output: Output
    record: Record
    run_id: str
    may_have_stored: bool  # whether this run has been here before
    used: set[tuple[str, Entry]] = field(default_factory=set)

    def apart(self, name: str) -> DeltaStore:
        """A store for a second model of the same run, whose rows must not pass for the run's own."""
        return replace(self, run_id=f"{self.run_id}-{name}")

    def start_again(self) -> None:
        self.may_have_stored = True
        self.used.clear()

    def _entries(self, stage: str, key: str) -> list[Entry]:
        """The whole entries with this key. Counting their rows opens every file."""
        table = STAGE_TABLES[stage]
        if not self.output.is_current(table):
            return []
        rows = self.output.read(table).where(equals(key=key))
        rows = rows.where(F.col("facts").isNotNull()) if stage == "lists" else rows
        try:
            return [Entry(key, row.run_id) for row in rows.groupBy("run_id").count().collect()]
        except Exception as error:
            if not _MISSING_FILE.search(str(error)):
                raise
        log.warning("Files of the stored %s are missing, so that stage is made again", stage)
        self.output.delete(table, equals(key=key))
        return []

    def _open(self, stage: str, entry: Entry) -> Stored:
        self.used.add((stage, entry))
        rows = self.output.read(STAGE_TABLES[stage]).where(equals(key=entry.key, run_id=entry.run_id))
        return Stored(entry, rows.drop("campaign", "run_date", "run_id", "key"))

    def find(self, stage: str, key: str) -> Stored | None:
        return self._open(stage, min(entries)) if (entries := self._entries(stage, key)) else None

    def put(self, stage: str, key: str, parts: Iterable[DataFrame]) -> Stored:
        """Store a stage, a commit for each part, in place of what this run stored for it before."""
        for number, part in enumerate(parts):
            rows = stamped(part.withColumn("key", F.lit(key)), self.record.campaign, self.record.run_date, self.run_id)
            replaced = equals(run_id=self.run_id) if self.may_have_stored and not number else None
            self.output.write(STAGE_TABLES[stage], rows, replaced)
        return self._open(stage, Entry(key, self.run_id))

    def has_lost_data(self, others_only: bool = False) -> bool:
        """Whether an entry in use was pruned, or has lost files."""
        used = [each for each in self.used if not (others_only and each[1].run_id == self.run_id)]
        return any(entry not in self._entries(stage, entry.key) for stage, entry in used)


class MemoryStore:
    """For a run with no output: rows wait on the driver, since not every session allows a cache."""

    def apart(self, name: str) -> MemoryStore:
        return self

    def start_again(self) -> None:
        pass

    def find(self, stage: str, key: str) -> Stored | None:
        return None

    def put(self, stage: str, key: str, parts: Iterable[DataFrame]) -> Stored:
        tables = []
        for part in parts:
            tables.append(stream(part))
        table = pa.concat_tables(tables)
        return Stored(Entry(key, ""), upload(part.sparkSession, table, part.schema), table)

    def has_lost_data(self, others_only: bool = False) -> bool:
        return False


Store = DeltaStore | MemoryStore
