"""Running independent pieces of work. The pipeline swaps threads for Spark's executors."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# (function, shared, pieces) -> function(shared, piece) for each piece, in order
Workers = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    pieces = list(pieces)
    if len(pieces) == 1:
        return [function(pieces[0])]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, pieces))


def local_workers(function: Callable[[Any, Any], Any], shared: Any, pieces: Sequence[Any]) -> list[Any]:
    return in_threads(lambda piece: function(shared, piece), pieces)
