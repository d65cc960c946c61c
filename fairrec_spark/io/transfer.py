"""Arrow tables between the driver and Spark, in messages whose size does not depend on that of the table."""

from __future__ import annotations

import itertools
import math
import pickle
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from fairrec_spark.core.native.workers import THREADS, PieceJob, Workers
from fairrec_spark.io.session.kinds import classic_context, runs_here
from fairrec_spark.io.session.start import spare_heap

CHUNK = 3 << 20  # of an upload, in one row
ROWS_IN_A_PART, MOST_PARTS = 100_000, 8  # of a download
WAVE = 64  # pieces of work in one job
LEAST_AT_ONCE, MOST_AT_ONCE = 32 << 20, 192 << 20
# A plan of Spark Connect is one message of at most 128 MB, and holds a DataFrame's data again for each use of it.
MAX_IN_FUNCTION = 64 << 20  # so a plan has room for one such function
MAX_IN_PLAN = 4 << 20  # of an upload, so the other half has room for 16 uses
ROWS_LEAVE_PLAN_AT = 64 << 20  # in Spark 3.5 and 4.0; later releases choose less

Batches = Iterable[pa.RecordBatch]
BatchJob = Callable[[Any, Batches], Batches]  # (what all tasks share, the rows of one) -> rows


def bytes_at_once(spark: SparkSession) -> int:
    """Choose how many bytes one upload or download may hold."""
    return max(LEAST_AT_ONCE, min(spare_heap(spark), MOST_AT_ONCE))


def cuts(spark: SparkSession, rows: int, row_bytes: float) -> list[int]:
    """Cut rows into even parts that each fit the driver's JVM, and return the bounds, such as [0, 50, 100]."""
    parts = min(rows, math.ceil(rows * row_bytes / bytes_at_once(spark)))
    return [rows * part // parts for part in range(parts + 1)]


def sliced(batches: Batches, rows: int) -> Iterator[pa.RecordBatch]:
    return (batch.slice(first, rows) for batch in batches for first in range(0, len(batch), rows))


def binary_row(payload: bytes) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict({"payload": pa.array([payload], pa.binary())})


def chunks_of(batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield from sliced([batch], max(1, len(batch) * CHUNK // max(batch.nbytes, 1)))


def encode(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write(batch)
    return sink.getvalue().to_pybytes()


def rows_in(chunk: bytes | pa.Buffer) -> Batches:
    return pa.ipc.open_stream(chunk)


def decode(batches: Batches) -> Iterator[pa.RecordBatch]:
    """Undo `encode` for each cell of the column `payload`."""
    for payload in (payload for batch in batches for payload in batch["payload"]):
        yield from rows_in(payload.as_buffer())


def _payloads(batches: Batches) -> Iterator[pa.RecordBatch]:
    return (binary_row(encode(chunk)) for chunk in chunks_of(batches))


def stream(frame: DataFrame, most_rows: float = math.inf) -> pa.Table:
    """Fetch a DataFrame of any size to the driver, a part at a time. Each part is a job, so a bound spares some."""
    from pyspark.sql.pandas.types import to_arrow_schema

    encoded = frame.mapInArrow(_payloads, "payload binary")
    # The shuffle makes all the tasks run at once.
    shuffled = encoded.repartition(int(min(1 + most_rows / ROWS_IN_A_PART, MOST_PARTS)))
    parts = [pa.ipc.open_stream(bytes(row[0])).read_all() for row in shuffled.toLocalIterator(True)]
    return pa.concat_tables(parts) if parts else to_arrow_schema(frame.schema).empty_table()


def download(frame: DataFrame) -> pa.Table:
    """Fetch a DataFrame of modest size to the driver, in any order."""
    return frame.toArrow() if hasattr(type(frame), "toArrow") else stream(frame)


def _numbered(spark: SparkSession, payloads: Iterable[bytes]) -> DataFrame:
    """Send payloads to a Spark Connect server as numbered rows, which a plan only refers to unless they are few.

    The client stores rows on the server once they reach a threshold. That setting is not ours to change, so rows
    that are too large for a plan, yet below it, are padded to reach it.
    """
    rows = list(enumerate(payloads))
    size = sum(len(payload) for _, payload in rows)
    if size > MAX_IN_PLAN:
        threshold = int(spark.conf.get("spark.sql.session.localRelationCacheThreshold") or 0)
        rows += [(-1, bytes(CHUNK))] * math.ceil((min(threshold, ROWS_LEAVE_PLAN_AT) - size) / CHUNK)
    return spark.createDataFrame(rows, "number long, payload binary").where("number >= 0")


def upload(spark: SparkSession, table: pa.Table, schema: str | StructType) -> DataFrame:
    """Turn a table with at least one row into a DataFrame, with no conversion row by row."""
    chunks = [encode(chunk) for chunk in chunks_of(table.to_batches())]
    if classic_context(spark):
        return share_out(spark, chunks, rows_in, schema)
    return _numbered(spark, chunks).mapInArrow(decode, schema)


def share_out(
    spark: SparkSession, chunks: list[bytes], then: Callable[[bytes], Batches], schema: str | StructType
) -> DataFrame:
    """On classic Spark, hand chunks to the executors, where `then` makes rows of each.

    Rows from the driver would travel inside the tasks, whose size is limited. So each part of the chunks is a shared
    value, of which every task reads its share.
    """
    frames = []
    step = -(-2 * bytes_at_once(spark) // CHUNK) + 1
    for part in (chunks[first : first + step] for first in range(0, len(chunks), step)):
        tasks = min(spark.sparkContext.defaultParallelism, -(-len(part) // 2))
        frames.append(map_with(spark.range(0, len(part), 1, tasks), _own_share, (part, then), schema, tasks))
    return reduce(lambda a, b: a.union(b), frames)


def _own_share(shared: tuple[list[bytes], Callable[[bytes], Batches]], batches: Batches) -> Iterator[pa.RecordBatch]:
    chunks, then = shared
    for number in (number for batch in batches for number in batch["id"].to_pylist()):
        yield from then(chunks[number])


def map_with(rows: DataFrame, job: BatchJob, shared: Any, schema: str | StructType, tasks: int) -> DataFrame:
    """Run `job(shared, batches)` in each task, like `mapInArrow`, where `shared` may be large.

    Classic Spark broadcasts a large function. Spark Connect cannot, so there the value travels as rows, a copy ahead
    of the rows of each task. Rows go to tasks by their first column, and stay in its order.

    Use the result only once in a plan, and beside no other with a large value: a plan holds each use whole.
    """
    pickled = pickle.dumps(shared, protocol=5)
    spark = rows.sparkSession
    if classic_context(spark) or len(pickled) <= MAX_IN_FUNCTION:
        return rows.mapInArrow(lambda batches: iter(job(pickle.loads(pickled), batches)), schema)
    copies = _numbered(spark, (pickled[at : at + CHUNK] for at in range(0, len(pickled), CHUNK))).toDF("_at", "_shared")
    copies = copies.withColumn("_task", F.explode(F.sequence(F.lit(0), F.lit(tasks - 1))))
    both = rows.withColumn("_task", F.pmod(F.hash(rows.columns[0]), F.lit(tasks)))
    both = both.unionByName(copies, allowMissingColumns=True).repartitionByRange(tasks, "_task")
    both = both.sortWithinPartitions(F.asc_nulls_last("_at"), rows.columns[0])
    return both.mapInArrow(partial(_after_shared, job), schema)


def _after_shared(job: BatchJob, batches: Batches) -> Iterator[pa.RecordBatch]:
    chunks: dict[int, bytes] = {}
    batches = iter(batches)
    for batch in batches:
        head = batch.slice(0, len(batch) - batch["_at"].null_count)
        chunks.update(zip(head["_at"].to_pylist(), head["_shared"].to_pylist(), strict=True))
        if len(head) < len(batch):
            yield from job(pickle.loads(b"".join(chunks.values())), itertools.chain([batch.slice(len(head))], batches))


class Rows(NamedTuple):
    """Rows on their way to a table: the driver's, a DataFrame's, or what a job makes of a DataFrame's batches.

    Keeping the job apart lets a task write what it makes straight to a file, without a trip through the JVM.
    """

    source: pa.Table | DataFrame
    columns: list[tuple[str, str]]  # names, and types as Spark's SQL writes them
    job: BatchJob | None = None
    shared: Any = None
    tasks: int = 1

    @property
    def schema(self) -> str:
        return ", ".join(f"{name} {kind}" for name, kind in self.columns)

    def frame(self, spark: SparkSession) -> DataFrame:
        schema = self.schema
        if not isinstance(self.source, pa.Table):
            return map_with(self.source, self.job, self.shared, schema, self.tasks) if self.job else self.source
        if len(self.source) == 1 and not any(kind.startswith("array") for _, kind in self.columns):
            (row,) = self.source.to_pylist()  # This needs no Python worker, so a run can record that those fail.
            return spark.range(0, 1, 1, 1).select(
                *(F.lit(row[name]).cast(kind).alias(name) for name, kind in self.columns)
            )
        return upload(spark, self.source, schema)

    def write_with(self, sink: BatchJob, shared: Any, schema: str) -> list[dict[str, Any]]:
        """Pass the rows to `sink` where they are, and collect what it yields."""
        if isinstance(self.source, pa.Table):
            return [row for batch in sink(shared, self.source.to_batches()) for row in batch.to_pylist()]
        both = self.job, self.shared, sink, shared
        return [row.asDict() for row in map_with(self.source, _one_into_the_other, both, schema, self.tasks).collect()]


def _one_into_the_other(both: tuple[BatchJob | None, Any, BatchJob, Any], batches: Batches) -> Batches:
    job, shared, sink, sinks_pinned = both
    return sink(sinks_pinned, job(shared, batches) if job else batches)


def columns_of(**kinds: str) -> list[tuple[str, str]]:
    return list(kinds.items())


def _apply(shared: tuple[PieceJob, Any, Sequence[Any]], batches: Batches) -> Iterator[pa.RecordBatch]:
    job, common, pieces = shared
    function = job(common)
    for number in (number for batch in batches for number in batch["id"].to_pylist()):
        yield binary_row(pickle.dumps((number, function(pieces[number]))))


def spark_workers(spark: SparkSession, tasks: int) -> Workers:
    """Make `Workers` that run on the executors, or in threads if the executors are this machine's cores."""
    if runs_here(spark):
        return THREADS
    context = classic_context(spark)
    tasks = context.defaultParallelism if context else tasks

    def apply(job: PieceJob, shared: Any, pieces: Sequence[Any]) -> list[Any]:
        count = min(tasks, len(pieces))
        numbers = spark.range(0, len(pieces), 1, count)
        rows = map_with(numbers, _apply, (job, shared, pieces), "payload binary", count).collect()
        results = dict(pickle.loads(row.payload) for row in rows)
        return [results[number] for number in range(len(pieces))]

    return Workers(apply, WAVE)


@contextmanager
def as_view(rows: DataFrame) -> Iterator[str]:
    """Lend some rows a name in their session."""
    name = f"fairrec_{secrets.token_hex(8)}"
    rows.createOrReplaceTempView(name)
    try:
        yield name
    finally:
        rows.sparkSession.catalog.dropTempView(name)
