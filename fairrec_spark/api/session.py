"""The session that the command line starts, suited to the size of its run."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import SparkSession

from fairrec_spark.inputs import local_files
from fairrec_spark.io.session.kinds import launches_here
from fairrec_spark.io.session.start import JVM, SHORT_JOB, session
from fairrec_spark.progress.log import Progress
from fairrec_spark.settings import SessionSettings, Settings, TrainingSettings

SMALL_BYTES = 2_000_000  # of text; the compiler starts to pay at about 3 MB
PLAIN_TEXT = (".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".ndjson")
MEASURING = {"spark.driver.memory": "2500m"}  # Only totals reach the driver, but Java fills any heap.
PACKING = 5  # about how much more any other file holds for its size


def _bytes_as_text(source: str) -> float:
    """Infinite for what is not plain files on this machine."""
    if os.path.isdir(os.path.join(os.path.expanduser(source), "_delta_log")) or not (files := local_files(source)):
        return math.inf
    return sum(os.path.getsize(file) * (1 if file.lower().endswith(PLAIN_TEXT) else PACKING) for file in files)


def is_small(settings: Settings) -> bool:
    """Whether the inputs are small local files, and no option makes much work of them."""
    usual = TrainingSettings()
    asked = settings.training
    sources = settings.sources.named.values()
    trains_long = asked.rank > usual.rank or asked.iterations > usual.iterations or asked.nonnegative
    if not sources or trains_long or settings.command == "tune":
        return False
    return sum(map(_bytes_as_text, sources)) <= SMALL_BYTES


def sized(settings: Settings) -> SessionSettings:
    """Choose the settings of a local session. For a small run, Java's optimising compiler would not pay."""
    options = MEASURING if settings.command == "measure" else {JVM: SHORT_JOB[JVM]} if is_small(settings) else {}
    return settings.replace(spark_conf=options | settings.session.spark_conf).session


@contextmanager
def own_session(settings: Settings, progress: Progress, for_run: bool) -> Iterator[SparkSession]:
    """Start a session, unless one is active."""
    is_sized = for_run or settings.command == "measure"
    chosen = sized(settings) if is_sized and launches_here(settings.session) else settings.session
    with ExitStack() as stack:
        with progress.step("start", "Starting Spark"):
            spark = stack.enter_context(
                session(chosen, settings.output.out or "", settings.paths, settings.export.export or "")
            )
        yield spark
