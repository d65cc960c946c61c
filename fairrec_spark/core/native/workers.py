"""Running independent pieces of work, on threads or, in the pipeline, on Spark's executors."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.progress import tracking

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Takes what all pieces share, and returns the function of one piece.
PieceJob = Callable[[Any], Callable[[Any], Any]]

SMALL_WORK = 2e9  # steps of about a nanosecond, which threads finish before Spark could start a job


class Workers(NamedTuple):
    """Threads, or Spark's executors."""

    apply: Callable[[PieceJob, Any, Sequence[Any]], list[Any]]  # (job, shared, pieces) -> the results, in order
    wave: int  # pieces handed over at once


class PieceWork(NamedTuple):
    """A job, with what its pieces share and its size."""

    label: str  # for the display of progress
    make: PieceJob
    shared: Any
    work: float  # in steps of about a nanosecond


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    pieces = list(pieces)
    if len(pieces) == 1:
        return [function(pieces[0])]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, pieces))


THREADS = Workers(lambda job, shared, pieces: in_threads(job(shared), pieces), 32 * cores())


def in_waves(
    workers: Workers, job: PieceWork, pieces: Sequence[Array], load: Callable[[Array], Any]
) -> Iterator[tuple[Array, Any]]:
    """Yield each piece of customers with the job's result for it. Only one wave of pieces is loaded at a time."""
    workers = THREADS if job.work < SMALL_WORK else workers
    with tracking(job.label, sum(map(len, pieces))) as advance:
        for first in range(0, len(pieces), workers.wave):
            wave = pieces[first : first + workers.wave]
            yield from zip(wave, workers.apply(job.make, job.shared, [load(rows) for rows in wave]), strict=True)
            advance(sum(map(len, wave)))
