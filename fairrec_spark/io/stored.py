"""The stored rows of a stage, and how the driver reads them back in order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.errors import WorkingDataLost
from fairrec_spark.io.tables.output import Columns
from fairrec_spark.io.transfer import BatchJob, Rows, cuts, download
from fairrec_spark.record import Entry


@dataclass(frozen=True)
class Stored:
    entry: Entry
    frame: DataFrame
    table: ds.Dataset | None = None  # the same rows, where the driver can read them itself
    is_passing: bool = False  # whether they go into no table, and end with the run

    @property
    def fingerprint(self) -> Entry:
        return self.entry

    @property
    def rows(self) -> Rows:
        return Rows(self.frame, self.frame.dtypes)

    def sizes(self, key: str, shift: int, *columns: str) -> list[Array]:
        """Measure groups of rows that share `key >> shift`: that number, the rows, and each binary column's bytes."""
        if self.table is None:
            sums = (F.sum(F.length(name)) for name in columns)
            rows = self.frame.groupBy(F.shiftright(key, shift)).agg(F.count("*"), *sums).collect()
            return list(np.array(rows, np.int64).reshape(-1, 2 + len(columns)).T)
        lengths = {name: pc.binary_length(pc.field(name)) for name in columns}
        table = self.table.to_table({key: pc.shift_right(pc.field(key), shift), **lengths})
        totals = table.group_by(key).aggregate([(key, "count"), *((name, "sum") for name in columns)])
        return [totals[name].to_numpy() for name in (key, f"{key}_count", *(f"{name}_sum" for name in columns))]

    def pieces(self, key: str, bounds: Sequence[int], *columns: str) -> Iterator[pa.Table]:
        """Fetch all the rows, a piece from each bound of the key to the next. Within a piece they are in any order."""
        for low, high in pairwise(map(int, bounds)):
            if self.table is None:
                part = download(self.frame.where(F.col(key).between(low, high - 1)).select(key, *columns))
            else:
                part = self.table.to_table([key, *columns], (pc.field(key) >= low) & (pc.field(key) < high))
            yield part

    def mapped(self, names: Sequence[str], job: BatchJob, shared: Any, columns: Columns, tasks: int) -> Rows:
        """Describe the rows that `job` makes of some of these columns, on the executors."""
        return Rows(self.frame.select(*names), columns, job, shared, tasks)

    def by_turn(self, m: int, row_bytes: int, *columns: str) -> Iterator[tuple[Array, pa.RecordBatch]]:
        """The rows of all m customers, with their turns."""
        count = 0
        for part in self.pieces("turn", cuts(self.frame.sparkSession, m, row_bytes), *columns):
            count += len(part)
            yield from ((batch["turn"].to_numpy(), batch) for batch in part.to_batches() if len(batch))
        if count != m:
            raise WorkingDataLost
