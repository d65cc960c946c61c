"""The commands that read inputs. Bad input is refused before a session starts, and before the slow imports."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from fairrec_spark.commands import tracking
from fairrec_spark.commands.call import Call
from fairrec_spark.errors import GuaranteeError, InputError
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import deliver, history
from fairrec_spark.record import Record
from fairrec_spark.settings import Settings, checked, make_settings, merge

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from fairrec_spark.evidence.measured import Measured
    from fairrec_spark.pipeline.job import Job
    from fairrec_spark.stages.publish import Tables


class Finished(NamedTuple):
    record: Record
    written: list[str]  # a line for each file
    spark: SparkSession
    output: Output | None
    tables: Tables | None


def run(call: Call) -> Finished:
    """`run`, or one stage of it. A stage after `train` continues the campaign's unfinished run."""
    settings = call.settings
    continues = call.command not in ("run", "train")
    openers = None if continues and not settings.sources.named else call.openers(checked(settings))
    with call.output(settings, for_run=True) as output:
        from fairrec_spark.pipeline.job import Job

        last = history.unfinished(output, settings.night) if continues else None
        if openers is None:
            settings = _continuing(last, call)
            openers = call.openers(checked(settings))
        # Only a run that rests between two stages hands on its id.
        rests = last and last.run_date == settings.night.date and last.status in history.STAGES.values()
        resumed = last.run_id if last and rests else None
        job = Job.start(output.spark, settings, openers, output, call.progress, resumed, call.command != "run")
        until = "publish" if call.command == "run" else call.command
        return _make_lists(job, call, "evaluate" if until == "publish" and settings.output.dry_run else until)


def _continuing(last: Record | None, call: Call) -> Settings:
    """Take the settings of the unfinished run, under those that this command gives."""
    if not last:
        raise InputError(
            f"Campaign {call.settings.night.campaign!r} has no unfinished run. "
            "Start with `fairrec train`, or give the inputs."
        )
    merged = make_settings(merge(last.settings, call.values) | {"run_date": last.run_date}, command=call.command)
    return replace(merged, given=call.settings.given)


def recommend(call: Call) -> Finished:
    """Make and audit the lists, and write no table."""
    with _job_without_tables(call, checked(call.settings)) as job:
        return _make_lists(job, call, "evaluate")


def sweep(call: Call) -> Finished:
    """From Python, a sweep needs no `out`."""
    settings = checked(call.settings)
    has_tables = settings.output.out or not call.host.from_python
    with (_job_with_tables if has_tables else _job_without_tables)(call, settings) as job:
        from fairrec_spark.pipeline.sweep import sweep

        return _finish(job, call, sweep, "swept")


def tune(call: Call) -> Finished:
    with _job_without_tables(call, checked(call.settings.replace(out=None))) as job:
        from fairrec_spark.pipeline.tune import tune

        return _finish(job, call, tune, "tuned")


def measure(call: Call) -> tuple[Measured, list[str]]:
    """Also returns a line for the report, if one is written."""
    settings = checked(call.settings)
    openers = call.openers(settings)
    with call.output(settings) as output:
        from fairrec_spark.pipeline.measure import measure
        from fairrec_spark.report.page import measure_page

        tracker = tracking.Tracker(settings)
        found = measure(output, settings, openers, call.progress)
        call.progress.warn(tracker.log(lambda: tracking.of_measure(found, settings)))
        found = found.model_copy(update={"warnings": list(dict.fromkeys(found.warnings + call.progress.warnings))})
        report = settings.output.report
        return found, [deliver.write_report(output.spark, report, measure_page(found))] if report else []


@contextmanager
def _job_with_tables(call: Call, settings: Settings) -> Iterator[Job]:
    openers = call.openers(settings)
    with call.output(settings, for_run=True) as output:
        from fairrec_spark.pipeline.job import Job

        yield Job.start(output.spark, settings, openers, output, call.progress)


@contextmanager
def _job_without_tables(call: Call, settings: Settings) -> Iterator[Job]:
    if settings.export.export and call.command != "tune":
        raise InputError("export writes the published lists, so it needs publish and out.")
    openers = call.openers(settings)
    settings = call.resolved(settings)
    with call.host.session(settings, call.progress, for_run=True) as spark:
        from fairrec_spark.pipeline.job import Job

        yield Job.start(spark, settings, openers, None, call.progress)


def _make_lists(job: Job, call: Call, until: str) -> Finished:
    from fairrec_spark.pipeline.run import run

    return _finish(job, call, partial(run, until=until), history.STAGES.get(until, "published"))


def _finish(job: Job, call: Call, body: Callable[[Job], Tables | None], status: str) -> Finished:
    """Execute the job, and write its files. Lists that fail their audit still get a report."""
    spark = job.steps.spark
    output = job.journal.output
    settings = job.settings
    if settings.export.export and settings.export.export_audience_cols:
        # A column that the export lacks should not come to light only after publishing.
        call.openers(replace(settings, command="export"))
    tracker = tracking.Tracker(settings)
    try:
        tables = job.execute(body, status)
        delivered = _write_files(job, call)
    except GuaranteeError as error:
        error.record = job.journal.record.as_json()
        _write_files(job, call)
        raise
    finally:
        warning = tracker.log(lambda: tracking.of_record(job.journal.record, output))
        call.progress.warn(warning)
    record = delivered.record
    if warning:
        record = record.model_copy(update={"warnings": [*record.warnings, warning]})
    return Finished(record, delivered.lines, spark, output, tables)


def _write_files(job: Job, call: Call) -> deliver.Delivered:
    """The run has just read its inputs, so its export rechecks only if it set interactions aside as too late."""
    from fairrec_spark.intake import FUTURE

    record = job.journal.record
    has_later_rows = any(FUTURE in each.rejected for each in record.inputs.values())
    settings = job.settings.replace(recheck=job.settings.export.recheck and has_later_rows)
    sources = deliver.Sources(call.for_export(settings))
    return deliver.write_files(job.steps.spark, job.journal.output, settings, record, sources)
