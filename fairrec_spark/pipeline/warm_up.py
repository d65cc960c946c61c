"""A new JVM keeps one core busy for its first seconds. Use the others for what is slow only the first time."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

PATIENCE = 3  # seconds; cached kernels load faster than Spark starts


def _load_kernels() -> None:
    """Allocate for a tiny market, which loads most kernels, or compiles them if they are not cached."""
    import numpy as np

    from fairrec_spark.arrays import Factors, allocate

    allocate(Factors(np.eye(4), np.eye(4)), k=2, alpha=1)


@contextmanager
def loading_kernels() -> Iterator[None]:
    """Load the kernels beside the body. This waits for them, since two threads must not import Numba at once."""
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(_load_kernels)
        yield
        if wait([loading], PATIENCE).not_done:
            log.info("Compiling the kernels (once on each machine)")


def _load_worker(batches: Any) -> Any:
    import_module("fairrec_spark.stages.lists")
    _load_kernels()
    return batches


def start_workers(spark: SparkSession, draws: bool) -> None:
    """Start a Python worker on each core, and import the charts if the run `draws` any, in the background."""

    def start() -> None:
        with suppress(Exception):  # Whatever is wrong will show, with its message, in the run itself.
            spark.range(0, 1, 1, spark.sparkContext.defaultParallelism).mapInArrow(_load_worker, "id long").collect()
            if draws:
                import_module("fairrec_spark.report.page")

    threading.Thread(target=start, daemon=True).start()
