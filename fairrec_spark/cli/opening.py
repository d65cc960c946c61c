"""The Spark session of a command, and its output."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING

from fairrec_spark.errors import InputError
from fairrec_spark.extras import require_spark
from fairrec_spark.io.session.kinds import launches_here, starts_here
from fairrec_spark.io.tables.names import resolve_out
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import Output
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.published.deliver import check_targets
from fairrec_spark.settings import Settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@contextmanager
def started(settings: Settings, progress: Progress | None = None, for_run: bool = False) -> Iterator[SparkSession]:
    """Start Spark, or find the active session. One that is `for_run` suits the inputs' size, and warms up."""
    require_spark()
    from fairrec_spark.cli import warm_up
    from fairrec_spark.io.session.size import sized
    from fairrec_spark.io.session.start import session

    check_targets(settings)
    with ExitStack() as stack:
        with (progress or Progress()).step("start", "Starting Spark"):
            warms_up = for_run and launches_here(settings.session)
            with warm_up.loading_kernels() if warms_up else nullcontext():
                chosen = sized(settings) if warms_up else settings.session
                spark = stack.enter_context(session(chosen, settings.output.out or "", settings.sources.named.values()))
        if warms_up:
            stack.enter_context(warm_up.starting_workers(spark, draws=bool(settings.output.report)))
        yield spark


@contextmanager
def opened(settings: Settings, progress: Progress | None = None, for_run: bool = False) -> Iterator[Output]:
    if not settings.output.out:
        raise InputError("Name the output with --out: a folder, a URI or table:catalog.schema.")
    out = resolve_out(settings.output.out, starts_here(settings.session))
    with started(settings, progress, for_run) as spark:
        yield open_output(spark, out)
