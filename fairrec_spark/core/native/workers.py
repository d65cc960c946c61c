"""Running independent pieces of work, on threads or, in the pipeline, on Spark's executors."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

log = logging.getLogger(__name__)

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Takes what all pieces share, and returns the function of one piece.
PieceJob = Callable[[Any], Callable[[Any], Any]]

QUIET_SECONDS = 10
SMALL_WORK = 2e9  # steps of about a nanosecond, which threads finish before Spark could start a job


class Workers(NamedTuple):
    apply: Callable[[PieceJob, Any, Sequence[Any]], list[Any]]  # (job, shared, pieces) -> the results, in order
    wave: int  # pieces handed over at once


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
    workers: Workers, job: PieceJob, shared: Any, keys: Sequence[Piece], load: Callable[[Piece], Any], work: float
) -> Iterator[tuple[Piece, Any]]:
    """Each key with the result of its piece. Only one wave is loaded at a time, and long work shows its progress."""
    workers = THREADS if work < SMALL_WORK else workers
    started = told = time.perf_counter()
    for first in range(0, len(keys), workers.wave):
        wave = keys[first : first + workers.wave]
        yield from zip(wave, workers.apply(job, shared, [load(key) for key in wave]), strict=True)
        done, now = (first + len(wave)) / len(keys), time.perf_counter()
        if done < 1 and now - told > QUIET_SECONDS:
            log.info("  %.0f%% done, about %.0f s to go", 100 * done, (now - started) * (1 - done) / done)
            told = now
