"""Moving flat arrays between the driver and the executors, as rows with one binary payload each."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from fairrec_spark.io.session import spare_heap

PARCEL_SCHEMA = "block long, note string, payload binary"
HEAD = -1  # the block of a parcel that describes the others
TABLE_ROWS = 65_536
VANISHED = "Some working data vanished during the run, perhaps pruned. Run again."


class Parcel(NamedTuple):
    block: int
    note: str
    payload: bytes


def pack(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Arrays as bytes, with no pickle. Small indices travel in 16 bits."""

    def narrowed(array: NDArray[Any]) -> NDArray[Any]:
        fits = array.dtype == np.int32 and array.size and array.min() >= 0 and array.max() < 2**16
        return array.astype(np.uint16) if fits else array

    buffer = io.BytesIO()
    named: dict[str, Any] = {name: narrowed(array) for name, array in arrays.items()}
    np.savez(buffer, **named)
    return buffer.getvalue()


def unpack(payload: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(payload), allow_pickle=False) as arrays:
        return {name: array.astype(np.int32) if array.dtype == np.uint16 else array for name, array in arrays.items()}


def to_bytes(table: pa.Table | pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return bytes(sink.getvalue())


def from_bytes(payload: Any) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(payload)).read_all()


def parcel_batch(block: int, note: str, payload: bytes) -> pa.RecordBatch:
    columns = [pa.array([block], pa.int64()), pa.array([note]), pa.array([payload], pa.binary())]
    return pa.RecordBatch.from_arrays(columns, list(Parcel._fields))


def upload(spark: SparkSession, parcels: Sequence[Parcel]) -> DataFrame:
    return spark.createDataFrame([tuple(parcel) for parcel in parcels], PARCEL_SCHEMA)


def download(frame: DataFrame, size: int | None = None) -> Iterator[Parcel]:
    """The parcels, one partition at a time, or all at once if their `size` in bytes is known to be small."""
    frame = frame.select(*Parcel._fields)
    rows: Iterable[tuple[Any, ...]]
    # Without Spark Connect, only a whole result can come as Arrow, which is much faster than pickled rows.
    if size is not None and size < spare_heap(frame.sparkSession) and hasattr(type(frame), "toArrow"):
        rows = (row for batch in frame.toArrow().to_batches() for row in tuples_of(batch))
    else:
        rows = frame.toLocalIterator(prefetchPartitions=True)
    return (Parcel(*row) for row in rows)


def tuples_of(batch: pa.RecordBatch) -> Iterator[tuple[Any, ...]]:
    """A batch's rows, converted one at a time, since each may hold megabytes."""
    return (tuple(column[i].as_py() for column in batch.columns) for i in range(len(batch)))


def collect_table(frame: DataFrame) -> pa.Table:
    """A DataFrame with at least one row, as an Arrow table on the driver."""

    def encode(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield parcel_batch(0, "", to_bytes(batch))

    parts = [from_bytes(row.payload) for row in frame.mapInArrow(encode, PARCEL_SCHEMA).collect()]
    return pa.concat_tables(parts).combine_chunks()


def upload_table(spark: SparkSession, table: pa.Table, schema: str | StructType) -> DataFrame:
    """An Arrow table as a DataFrame, with no conversion row by row."""

    def decode(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for payload in batch["payload"]:
                yield from from_bytes(payload.as_buffer()).to_batches()

    parcels = [Parcel(0, "", to_bytes(batch)) for batch in table.to_batches(TABLE_ROWS)]
    return upload(spark, parcels).coalesce(1).mapInArrow(decode, schema)
