"""Running a function on the executors over blocks of customers, with one shared value beside them.

Spark Connect has no broadcast variables and limits a message to 128 MB. So a small shared value travels in the
function, and a large one travels as rows, a copy to each task.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import count, groupby
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.workers import Workers
from fairrec_spark.errors import FairRecError
from fairrec_spark.io.session import classic_context, spare_heap
from fairrec_spark.stages.transfer import HEAD, PARCEL_SCHEMA, VANISHED, Parcel, parcel_batch, tuples_of, upload

MAX_IN_FUNCTION = 32 << 20
CHUNK = 8 << 20
TASK_BYTES = 64 << 20
CONNECT_TASKS = 8  # stands in for the number of cores, which a Spark Connect client cannot ask for

Blocks = Iterator[tuple[int, dict[str, bytes]]]  # each block's number and its payloads by part
Job = Callable[[Any, Blocks], Iterable[pa.RecordBatch]]


def count_tasks(spark: SparkSession, customers: int, size: int) -> int:
    """Whole waves of the cores, enough to keep each task's bytes modest, but no task for a handful of customers."""
    context = classic_context(spark)
    cores = context.defaultParallelism if context else CONNECT_TASKS
    return max(1, min(cores * -(-size // (cores * TASK_BYTES)), max(customers // 500, size // TASK_BYTES)))


def _murmur3(value: int) -> int:
    """Spark's hash of a 32-bit integer."""

    def turn(bits: int, by: int) -> int:
        return (bits << by | (bits & 0xFFFFFFFF) >> (32 - by)) & 0xFFFFFFFF

    bits = (turn(42 ^ (turn(value * 0xCC9E2D51, 15) * 0x1B873593 & 0xFFFFFFFF), 13) * 5 + 0xE6546B64 & 0xFFFFFFFF) ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = (bits ^ bits >> shift) * factor & 0xFFFFFFFF
    return bits - (bits >> 31 << 32)


def lane_keys(tasks: int) -> list[int]:
    """Keys that hash to one partition each. Any other keys would give the same result, less evenly."""
    keys: dict[int, int] = {}
    for key in count():
        keys.setdefault(_murmur3(key) % tasks, key)
        if len(keys) == tasks:
            break
    return list(keys.values())


def spread(
    spark: SparkSession,
    job: Job,
    shared: Any,
    parts: Mapping[str, DataFrame],
    blocks: Sequence[int],
    tasks: int,
    schema: str,
) -> DataFrame:
    """Run `job` once in each task. It fails rather than go on without a part of one of the `blocks`."""
    tasks = min(tasks, len(blocks))
    keys = lane_keys(tasks)
    lanes, nothing = F.array(*map(F.lit, keys)), F.lit(None).cast("binary")
    lane = F.element_at(lanes, (F.col("block") % tasks + 1).cast("int")).alias("lane")
    frames = [
        frame.where(F.col("block") > HEAD).select(lane, "block", F.lit(part).alias("part"), "payload")
        for part, frame in parts.items()
    ]
    pickled = pickle.dumps(shared, protocol=5)
    common = spark.range(HEAD, 0, 1, 1).select(F.col("id").alias("block"), nothing.alias("payload"))
    if len(pickled) > max(MAX_IN_FUNCTION, spare_heap(spark)):  # Classic Spark broadcasts a large function.
        starts = range(0, len(pickled), CHUNK)
        common = upload(spark, [Parcel(i - len(starts), "", pickled[at : at + CHUNK]) for i, at in enumerate(starts)])
        pickled = b""
    frames.append(common.select(F.explode(lanes).alias("lane"), "block", F.lit("").alias("part"), "payload"))
    expected = {key: sorted(block for block in blocks if block % tasks == i) for i, key in enumerate(keys)}
    rows = (
        reduce(lambda a, b: a.unionByName(b), frames).repartition(tasks, "lane").sortWithinPartitions("lane", "block")
    )
    return rows.mapInArrow(partial(_run_lanes, job, pickled, expected, sorted(parts)), schema)


def _run_lanes(
    job: Job, pickled: bytes, expected: dict[int, list[int]], parts: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    def complete(lane: int, found: Iterator[tuple[int, Iterator[Any]]]) -> Blocks:
        for wanted in expected[lane]:
            block, rows = next(found, (None, ()))
            payloads = {part: payload for _, _, part, payload in rows}
            if block != wanted or sorted(payloads) != parts:
                raise FairRecError(VANISHED)
            yield wanted, payloads

    rows = (row for batch in batches for row in tuples_of(batch))
    for lane, in_lane in groupby(rows, lambda row: row[0]):
        halves = groupby(in_lane, lambda row: row[1] > HEAD)
        shared = pickle.loads(pickled + b"".join(row[3] or b"" for row in next(halves)[1]))
        own = next(halves, (True, iter(())))[1]
        yield from job(shared, complete(lane, groupby(own, lambda row: row[1])))


def _apply(shared: tuple[Callable[[Any, Any], Any], Any], blocks: Blocks) -> Iterator[pa.RecordBatch]:
    function, common = shared
    for block, payloads in blocks:
        yield parcel_batch(block, "", pickle.dumps(function(common, pickle.loads(payloads["piece"]))))


def spark_workers(spark: SparkSession, tasks: int) -> Workers:
    """The core's `Workers`, on the executors."""

    def workers(function: Callable[[Any, Any], Any], shared: Any, pieces: Sequence[Any]) -> list[Any]:
        parts = {"piece": upload(spark, [Parcel(i, "", pickle.dumps(piece)) for i, piece in enumerate(pieces)])}
        results = spread(spark, _apply, (function, shared), parts, range(len(pieces)), tasks, PARCEL_SCHEMA).collect()
        return [pickle.loads(row.payload) for row in sorted(results, key=lambda row: row.block)]

    return workers
