"""Rows that live only during a run: in temporary files on a shared disk, and else in Spark's cache.

The cache holds them as blocks of Arrow, so that the JVM moves a few large cells and never a customer.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyspark import SparkFiles
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.errors import WorkingDataLost
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.tables.files import Target, write_file
from fairrec_spark.io.tables.output import Columns
from fairrec_spark.io.transfer import (
    Batches,
    BatchJob,
    Rows,
    bytes_at_once,
    chunks_of,
    decode,
    download,
    encode,
    map_with,
    rows_in,
    share_out,
)
from fairrec_spark.record import Entry

# A block holds neighbouring rows of one task. It is described by its first key, its rows, and its columns' bytes.
SCHEMA = "first long, rows long, bytes array<long>, payload binary"


@dataclass(frozen=True, kw_only=True)
class Blocks(Stored):
    """`frame` decodes the blocks for whoever needs plain rows."""

    blocks: DataFrame

    @cached_property
    def _index(self) -> Array:
        """A row for each block, in order: its first key, its number of rows, and the bytes of each column."""
        described = self.blocks.select("first", "rows", "bytes").collect()
        return np.array(sorted([first, rows, *sizes] for first, rows, sizes in described), np.int64)

    def sizes(self, key: str, shift: int, *columns: str) -> list[Array]:
        firsts, rows, *sizes = self._index.T
        return [firsts >> shift, rows, *(sizes[self.frame.columns.index(name)] for name in columns)]

    def pieces(self, key: str, bounds: Sequence[int], *columns: str) -> Iterator[pa.Table]:
        """Blocks know their sizes, so they are cut by those and not at the `bounds`."""
        firsts, rows, *sizes = self._index.T
        piece_of = np.cumsum(sum(sizes)) // bytes_at_once(self.blocks.sparkSession)
        for members in (piece_of == piece for piece in np.unique(piece_of)):
            low, high = firsts[members][[0, -1]].tolist()
            blocks = download(self.blocks.where(F.col("first").between(low, high)).select("payload"))
            batches = list(decode(blocks.to_batches()))
            if sorted(map(len, batches)) != sorted(rows[members]):  # Spark has dropped the cache, and cut them anew.
                raise WorkingDataLost
            yield pa.Table.from_batches(batches).select([key, *columns])

    def mapped(self, names: Sequence[str], job: BatchJob, shared: Any, columns: Columns, tasks: int) -> Rows:
        return Rows(self.blocks, columns, _decoded_into, (list(names), job, shared), tasks)

    def in_tasks(self, tasks: int) -> Rows:
        """Describe all the rows, for a job of so many tasks."""
        return Rows(self.blocks.coalesce(tasks), self.frame.dtypes, _decoded)


def _decoded(_: None, blocks: Batches) -> Batches:
    return decode(blocks)


def _decoded_into(given: tuple[list[str], BatchJob, Any], blocks: Batches) -> Batches:
    names, job, shared = given
    return job(shared, (batch.select(names) for batch in decode(blocks)))


def _bytes_in(cells: pa.Array) -> int:
    return pc.sum(pc.binary_length(cells)).as_py() if cells.type == pa.binary() else cells.nbytes


def _as_block(key: str, chunk: bytes) -> Batches:
    (rows,) = rows_in(chunk)
    sizes = [_bytes_in(cells) for cells in rows.columns]
    block = {"first": rows[key][:1], "rows": [len(rows)], "bytes": [sizes], "payload": [chunk]}
    return [pa.RecordBatch.from_pydict(block)]


def _made_into_blocks(given: tuple[BatchJob, Any, str], batches: Batches) -> Iterator[pa.RecordBatch]:
    job, shared, key = given
    for rows in chunks_of(job(shared, batches)):
        yield from _as_block(key, encode(rows))


def cached(spark: SparkSession, entry: Entry, parts: Iterable[Rows], key: str, caches: Caches) -> Blocks:
    """Cache rows that a task makes in the order of the column `key`. What a lost executor held, Spark makes again."""
    frames = []
    for part in parts:
        if isinstance(part.source, pa.Table):
            chunks = [encode(rows) for rows in chunks_of(part.source.to_batches())]
            frame = caches.keep(share_out(spark, chunks, partial(_as_block, key), SCHEMA))
        else:
            frame = map_with(part.source, _made_into_blocks, (part.job, part.shared, key), SCHEMA, part.tasks)
            caches.keep(frame).count()  # Now, so that the work is timed and followed as this stage's.
        frames.append(frame)
    blocks = reduce(lambda a, b: a.union(b), frames)
    return Blocks(entry, blocks.mapInArrow(decode, part.schema), is_passing=True, blocks=blocks)


def in_files(spark: SparkSession, entry: Entry, parts: Iterable[Rows], caches: Caches) -> Stored:
    """The files lie in Spark's own temporary folder, which it clears even if this process is killed."""
    folder = caches.own(tempfile.TemporaryDirectory(prefix="fairrec-", dir=SparkFiles.getRootDirectory()))
    paths = []
    for part in parts:
        schema = spark.createDataFrame([], part.schema).schema
        written = part.write_with(write_file, Target(folder, to_arrow_schema(schema), {}), "path string, rows long")
        paths += [f"{folder}/{file['path']}" for file in written]
    frame = spark.read.schema(schema).option("ignoreMissingFiles", False).parquet(*(f"file:{path}" for path in paths))
    return Stored(entry, frame, ds.dataset(paths, format="parquet"), is_passing=True)
