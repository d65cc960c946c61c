"""The stored rows of a stage, and how the driver reads them back in order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import FairRecError
from fairrec_spark.io.transfer import bytes_at_once, download
from fairrec_spark.record import Entry

VANISHED = "Some working data vanished during the run, perhaps pruned. Run again."


class Stored(NamedTuple):
    entry: Entry
    frame: DataFrame
    table: pa.Table | None = None  # the same rows, where the driver holds them

    def cuts(self, rows: int, row_bytes: float) -> list[int]:
        """Where to cut so many rows for each part to pass through the driver's JVM at once."""
        return [*range(0, rows, max(1, int(bytes_at_once(self.frame.sparkSession) / row_bytes))), rows]

    def between(self, key: str, bounds: Sequence[int], *columns: str) -> Iterator[pa.Table]:
        """The rows from each bound of the key to the next, in its order."""
        for low, high in pairwise(map(int, bounds)):
            if self.table is None:
                part = download(self.frame.where(F.col(key).between(low, high - 1)).select(key, *columns))
            else:
                part = self.table.select([key, *columns]).filter((pc.field(key) >= low) & (pc.field(key) < high))
            yield part.sort_by(key)

    def by_turn(self, m: int, row_bytes: int, *columns: str) -> Iterator[tuple[slice, pa.Table]]:
        cuts = self.cuts(m, row_bytes)
        for (first, last), part in zip(pairwise(cuts), self.between("turn", cuts, *columns), strict=True):
            if len(part) != last - first:
                raise FairRecError(VANISHED)
            yield slice(first, last), part
