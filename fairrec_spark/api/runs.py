"""The commands that read inputs. Bad input is refused before a session starts, and before the slow imports."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from fairrec_spark.api import tracking
from fairrec_spark.api.call import Call
from fairrec_spark.api.results import Measurement, Recommendations, Sweep, Tuning
from fairrec_spark.errors import GuaranteeError, InputError
from fairrec_spark.published import deliver, history
from fairrec_spark.record import Record
from fairrec_spark.report import text
from fairrec_spark.settings import Settings, checked, make_settings, merge

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from fairrec_spark.pipeline.context import RunContext
    from fairrec_spark.stages.publish import Tables


class _Finished(NamedTuple):
    record: Record
    written: list[str]  # a line for each file
    page: Callable[[], str]
    tables: Tables | None


def run(call: Call) -> Recommendations:
    """Do `run`, or one stage of it. A stage after `train` continues the campaign's unfinished run."""
    settings = call.settings
    continues = call.command not in ("run", "train")
    openers = None if continues and not settings.sources.named else call.openers(checked(settings))
    with call.output(settings, for_run=True) as output:
        from fairrec_spark.pipeline.context import RunContext

        last = history.unfinished(output, settings.night) if continues else None
        if openers is None:
            settings = _continuing(last, call)
            openers = call.openers(checked(settings))
        # Only a run that rests between two stages hands on its id.
        rests = last and last.run_date == settings.night.date and last.status in history.STAGES.values()
        resumed = last.run_id if last and rests else None
        is_staged = call.command != "run"
        context = RunContext.start(output.spark, settings, openers, output, call.progress, resumed, is_staged)
        until = call.command if is_staged else "publish"
        return _make_lists(context, call, "evaluate" if until == "publish" and settings.output.dry_run else until)


def _continuing(last: Record | None, call: Call) -> Settings:
    """Take the settings of the unfinished run, under those that this command gives."""
    if not last:
        raise InputError(
            f"Campaign {call.settings.night.campaign!r} has no unfinished run. "
            "Start with `fairrec train`, or give the inputs."
        )
    merged = make_settings(
        merge(last.settings | dict.fromkeys(last.auto, "auto"), call.values) | {"run_date": last.run_date},
        command=call.command,
    )
    return replace(merged, given=call.settings.given)


def recommend(call: Call) -> Recommendations:
    """Make and audit the lists, and write no table."""
    with _started(call, checked(call.settings), writes_tables=False) as context:
        return _make_lists(context, call, "evaluate")


def sweep(call: Call) -> Sweep:
    """Measure many settings. From Python that needs no `out`."""
    settings = checked(call.settings)
    with _started(call, settings, writes_tables=bool(settings.output.out or not call.from_python)) as context:
        from fairrec_spark.pipeline.sweep import sweep

        done = _execute(context, call, sweep, "swept")
    return Sweep(done.record.as_json(), call.summary(text.sweep_summary(done.record), *done.written), done.page)


def tune(call: Call) -> Tuning:
    with _started(call, checked(call.settings.replace(out=None, export=None)), writes_tables=False) as context:
        from fairrec_spark.pipeline.tune import tune
        from fairrec_spark.report.tuning import summary

        record, written, page, _ = _execute(context, call, tune, "tuned")
    assert record.tuning
    return Tuning(
        record.as_json(), call.summary(summary(record), "", *written), page, record.tuning.chosen.model_dump()
    )


def measure(call: Call) -> Measurement:
    settings = checked(call.settings)
    openers = call.openers(settings)
    with call.output(settings) as output:
        from fairrec_spark.pipeline.measure import measure
        from fairrec_spark.report.measuring import summary
        from fairrec_spark.report.page import measure_page

        tracker = tracking.Tracker(settings)
        measured = measure(output, settings, openers, call.progress)
        call.progress.warn(tracker.log(lambda: tracking.of_measure(measured, settings)))
        found = measured.model_copy(update={"warnings": call.progress.warnings})
        path = settings.output.report
        written = deliver.write_report(output.spark, path, measure_page(found)) if path else ""
    page = partial(measure_page, found)
    return Measurement(found.model_dump(mode="json"), call.summary(summary(found), "", written), page, found.headline)


@contextmanager
def _started(call: Call, settings: Settings, writes_tables: bool) -> Iterator[RunContext]:
    if settings.export.export and not writes_tables:
        raise InputError("export writes the published lists, so it needs publish and out.")
    openers = call.openers(settings)
    if writes_tables:
        with call.output(settings, for_run=True) as output:
            from fairrec_spark.pipeline.context import RunContext

            yield RunContext.start(output.spark, settings, openers, output, call.progress)
    else:
        settings = call.resolved(settings)
        with call.session(settings, for_run=True) as spark:
            from fairrec_spark.pipeline.context import RunContext

            yield RunContext.start(spark, settings, openers, None, call.progress)


def _make_lists(context: RunContext, call: Call, until: str) -> Recommendations:
    from fairrec_spark.pipeline.run import run

    record, written, page, tables = _execute(
        context, call, partial(run, until=until), history.STAGES.get(until, "published")
    )
    spark = context.spark
    output = context.output

    def table(name: str) -> DataFrame | None:
        if name == "recommendations" and output and record.status == "published":
            return history.lists_of(output, record).drop("campaign", "run_date", "run_id")
        rows = getattr(tables, name)
        return rows and rows.frame(spark)

    return Recommendations(record.as_json(), call.summary(text.summary(record), *written), page, table)


def _execute(context: RunContext, call: Call, body: Callable[[RunContext], Tables | None], status: str) -> _Finished:
    """Execute a run, and write its files. Lists that fail their audit still get a report."""
    settings = context.settings
    if settings.export.export and settings.export.export_audience_cols:
        # A column that the export lacks should not come to light only after publishing.
        call.openers(replace(settings, command="export"))
    tracker = tracking.Tracker(settings)
    try:
        tables = context.execute(body, status)
        record, written, _ = _write_files(context, call)
    except GuaranteeError as error:
        error.record = context.recorder.record.as_json()
        _write_files(context, call)
        raise
    finally:
        warning = tracker.log(lambda: tracking.of_record(context.recorder.record, context.output))
        call.progress.warn(warning)
    if warning:
        record = record.model_copy(update={"warnings": [*record.warnings, warning]})
    return _Finished(record, written, partial(deliver.page_of, context.output, record), tables)


def _write_files(context: RunContext, call: Call) -> deliver.Delivered:
    """The run has just read its inputs, so its export rechecks only if it set interactions aside as too late."""
    from fairrec_spark.inputs import FUTURE

    record = context.recorder.record
    has_later_rows = any(FUTURE in each.rejected for each in record.inputs.values())
    settings = context.settings.replace(recheck=context.settings.export.recheck and has_later_rows)
    sources = deliver.Sources(call.for_export(settings))
    return deliver.write_files(context.spark, context.output, settings, record, sources, call.progress)
