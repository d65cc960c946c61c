"""A new JVM keeps one core busy for its first seconds. Use the others for what is slow only the first time.

Failures are ignored here: whatever is wrong will show, with its message, in the run itself.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

PATIENCE = 3  # seconds; cached kernels load faster than Spark starts
MOST_WORKERS = 4  # a small run on a large machine needs no more


def _load_kernels(all_of_them: bool = True) -> None:
    """Allocate for a tiny market, which loads the kernels, or compiles them if they are not cached."""
    import numpy as np

    from fairrec_spark.arrays import Factors, allocate

    allocate(Factors(np.eye(4), np.eye(4)), k=2, alpha=1, method="fairrec" if all_of_them else "top-k")


@contextmanager
def loading_kernels() -> Iterator[None]:
    """Load the kernels beside the body. This waits for them, since two threads must not import Numba at once."""
    pool = ThreadPoolExecutor(1)
    loading = pool.submit(_load_kernels)
    pool.shutdown(wait=False)  # An error in the body is told at once.
    yield
    if wait([loading], PATIENCE).not_done:
        log.info("Compiling the kernels (once on each machine)")
        wait([loading])


def _load_worker(batches: Any) -> Any:
    import_module("fairrec_spark.stages.publish")
    import_module("fairrec_spark.io.tables.files")
    _load_kernels(all_of_them=False)
    return batches


@contextmanager
def starting_workers(spark: SparkSession, draws: bool) -> Iterator[None]:
    """Start Python workers beside the body, and import the charts if the run `draws` any."""

    def start() -> None:
        tasks = min(spark.sparkContext.defaultParallelism, MOST_WORKERS)
        spark.range(0, 1, 1, tasks).mapInArrow(_load_worker, "id long").collect()
        if draws:
            import_module("fairrec_spark.report.page")

    with ThreadPoolExecutor(1) as pool:
        pool.submit(start)
        yield
