"""Where finished stages are kept. A key is a hash of all that a stage's result depends on."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark import __version__
from fairrec_spark.io.delta import Output, equals
from fairrec_spark.stages.transfer import HEAD, Parcel, download, upload

FACTORS = "factors"
LAYOUT = 1  # of the payloads: raising it makes older working data unused, not misread


class Entry(NamedTuple):
    """One stage's result. Two runs may store the same key at once; the run id tells their copies apart."""

    part: str
    key: str
    run_id: str


def key_of(*ingredients: Any) -> str:
    text = json.dumps([__version__, LAYOUT, *ingredients], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class Shelf(Protocol):
    def find(self, part: str, key: str) -> Entry | None: ...

    def put(self, part: str, key: str, frame: DataFrame | None, parcels: Sequence[Parcel] = ()) -> Entry: ...

    def frame(self, entry: Entry) -> DataFrame: ...

    def parcels(self, entry: Entry, head: bool = False, size: int | None = None) -> Iterator[Parcel]:
        """The blocks, of about `size` bytes in all, or with `head` only the parcel that describes them."""

    def notes(self, entry: Entry) -> dict[int, str]: ...


class DeltaShelf:
    """The working tables. An entry is added in one commit, so it is there whole or not at all."""

    def __init__(
        self, output: Output, run_id: str, stamp: Callable[[DataFrame], DataFrame] = lambda frame: frame
    ) -> None:
        self.output, self.run_id, self.stamp = output, run_id, stamp
        self._stored: dict[str, list[Entry]] = {}

    def stored(self, table: str) -> list[Entry]:
        if table not in self._stored:
            self._stored[table] = []
            if self.output.exists(table):
                part = F.lit(FACTORS) if table == FACTORS else F.col("part")
                rows = self.output.read(table).select(part, "key", "run_id").distinct().collect()
                self._stored[table] = sorted(Entry(*row) for row in rows)
        return self._stored[table]

    def find(self, part: str, key: str) -> Entry | None:
        return next((entry for entry in self.stored(_table(part)) if entry[:2] == (part, key)), None)

    def put(self, part: str, key: str, frame: DataFrame | None, parcels: Sequence[Parcel] = ()) -> Entry:
        if parcels or frame is None:
            uploaded = upload(self.output.spark, parcels)
            frame = uploaded if frame is None else frame.unionByName(uploaded.coalesce(1))
        labels = {"key": key} if part == FACTORS else {"part": part, "key": key}
        stored = self.stored(_table(part))
        self.output.write(
            _table(part), self.stamp(frame.withColumns({name: F.lit(text) for name, text in labels.items()}))
        )
        stored.append(Entry(part, key, self.run_id))
        return stored[-1]

    def frame(self, entry: Entry) -> DataFrame:
        rows = self.output.read(_table(entry.part)).where(equals(key=entry.key, run_id=entry.run_id))
        return rows if entry.part == FACTORS else rows.where(equals(part=entry.part))

    def parcels(self, entry: Entry, head: bool = False, size: int | None = None) -> Iterator[Parcel]:
        return download(self.frame(entry).where((F.col("block") == HEAD) if head else (F.col("block") > HEAD)), size)

    def notes(self, entry: Entry) -> dict[int, str]:
        return {row.block: row.note for row in self.frame(entry).select("block", "note").collect()}


def _table(part: str) -> str:
    return FACTORS if part == FACTORS else "candidates"


class MemoryShelf:
    """For a run with no output: parcels wait on the driver, since not every session allows a cache."""

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self._frames: dict[Entry, DataFrame] = {}
        self._parcels: dict[Entry, list[Parcel]] = {}

    def find(self, part: str, key: str) -> Entry | None:
        entry = Entry(part, key, "")
        return entry if entry in self._frames or entry in self._parcels else None

    def put(self, part: str, key: str, frame: DataFrame | None, parcels: Sequence[Parcel] = ()) -> Entry:
        entry = Entry(part, key, "")
        if frame is not None and part == FACTORS:
            self._frames[entry] = frame
        else:
            # The shuffle makes all tasks run at once, though their results come one partition at a time.
            self._parcels[entry] = [*parcels, *(download(frame.repartition("block")) if frame is not None else ())]
        return entry

    def frame(self, entry: Entry) -> DataFrame:
        if entry not in self._frames:
            self._frames[entry] = upload(self.spark, self._parcels[entry])
        return self._frames[entry]

    def parcels(self, entry: Entry, head: bool = False, size: int | None = None) -> Iterator[Parcel]:
        return (parcel for parcel in self._parcels[entry] if (parcel.block == HEAD) == head)

    def notes(self, entry: Entry) -> dict[int, str]:
        return {parcel.block: parcel.note for parcel in self._parcels[entry]}
