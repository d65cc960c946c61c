"""The commands that look at published nights. On a local folder or S3 most of them need no Spark."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from fairrec_spark.commands.call import A_FRAME, Call
from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables.by_arrow import NeedsSpark
from fairrec_spark.io.tables.names import resolve_out
from fairrec_spark.io.tables.opening import open_without_spark
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import deliver, history
from fairrec_spark.record import Record
from fairrec_spark.settings import OPTIONS, Settings, make_settings, merge
from fairrec_spark.settings.check import check_needs

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Found = dict[str, Any]  # as --json prints it


def _needs_spark(settings: Settings) -> bool:
    """Tell whether the files that are asked for do, wherever the tables are."""
    return bool(settings.export.export or has_scheme(settings.output.report or ""))


def answer(call: Call, settings: Settings, question: Callable[[Output], Answer]) -> Answer:
    """Put a question to the output: directly if that can be done, and else through Spark."""
    deliver.check_targets(settings)
    out = settings.output.out
    if out and call.host.may_skip_spark(settings) and not _needs_spark(settings):
        try:
            return question(open_without_spark(resolve_out(out, is_local=True), settings.session))
        except NeedsSpark as error:
            log.info("%s Asking Spark.", first_line(error))
    with call.output(settings) as output:
        return question(output)


def status(call: Call) -> Found:
    settings = call.settings.replace(export=None, report=None)
    campaign = settings.night.campaign
    date = settings.night.date

    def question(output: Output) -> Found:
        record = history.published_run(output, campaign, date)
        latest = history.latest_run(output, campaign, date)
        return {
            "campaign": campaign,
            "run_date": date.isoformat(),
            "published": record is not None,
            "withdrawn": record is None and history.is_withdrawn(output, campaign, date),
            "run_id": record and record.run_id,
            "recommendations": record and record.recommendations,
            "audit_passed": record and record.findings.passed,
            "latest_run": latest and latest.model_dump(include={"run_id", "status", "error"}),
        }

    return answer(call, settings, question)


def explain(call: Call) -> Found:
    from fairrec_spark.published.explain import explain

    settings = call.settings.replace(export=None, report=None)
    lookup = settings.lookup
    if sum(map(bool, (lookup.customer, lookup.product, lookup.producer))) != 1:
        raise InputError("Give exactly one of --customer, --product and --producer.")

    def question(output: Output) -> Found:
        record = history.find_or_dry(output, settings.night, lookup.run_id, settings.output.dry_run)
        return explain(output, record, lookup)

    return answer(call, settings, question)


def report(call: Call) -> tuple[Record, str, list[str]]:
    """Return a run's record and its page, and a line for the file if `report` names one."""
    settings = call.settings.replace(export=None)
    path = settings.output.report

    def question(output: Output) -> tuple[Record, str, list[str]]:
        record = history.find(output, settings.night, settings.lookup.run_id)
        page = deliver.page_of(output, record)
        spark = output.spark if _needs_spark(settings) else None
        return record, page, [deliver.write_report(spark, path, page)] if path else []

    return answer(call, settings, question)


def export(call: Call, suppress: Sequence[str | DataFrame]) -> deliver.Delivered:
    """Write published lists, without the customers whom any source in `suppress` names."""
    asked = call.settings.replace(export=call.settings.export.export or "recommendations.csv", report=None)

    def question(output: Output) -> deliver.Delivered:
        record = history.find(output, asked.night, asked.lookup.run_id)
        if record.status != "published":
            raise InputError(f"Run {record.run_id} has status {record.status}, so it has no lists to export.")
        if not (asked.night.run_date or asked.lookup.run_id):
            call.progress.warn(_later_nights(output, record))
        if asked.output.dry_run:
            call.progress.warn(
                "dry_run does nothing here: these lists are already published, and are exported as asked."
            )
        reads_again = asked.export.recheck or asked.export.export_audience_cols
        settings = _over_the_runs(record, call, asked) if reads_again else asked
        lists = list(suppress)
        if asked.export.recheck and settings.sources.suppress and not lists:
            if settings.sources.suppress == A_FRAME:
                raise InputError("The run's suppress was a DataFrame, which cannot be read again. Give --suppress.")
            lists.append(settings.sources.suppress)
        if "suppress" in record.inputs and not lists:
            call.progress.warn(
                "The run had a suppression list. To leave out those who have left since, give --suppress."
            )
        sources = call.for_export(settings)
        if asked.export.recheck and not (sources or lists):
            call.progress.warn("--recheck has nothing to read: no --catalog, --audience, --exclude or --suppress.")
        delivered = deliver.write_files(output.spark, output, settings, record, sources, lists)
        call.progress.warnings += delivered.record.warnings[len(record.warnings) :]
        return delivered

    return answer(call, asked, question)


def _later_nights(output: Output, record: Record) -> str | None:
    """Do not let the latest published night pass for a later one that was withdrawn or stopped."""
    later = [run for run in history.runs_after(output, record) if not run.dry_run]
    remedy = f"To export the lists of {record.run_date}, give --run-date {record.run_date}."
    withdrawn = [run.run_date for run in later if run.status in history.WITHDRAWN]
    if withdrawn:
        raise InputError(f"The night of {max(withdrawn)} was withdrawn, so nothing was exported. {remedy}")
    failed = [run.run_date for run in later if run.status == "failed"]
    return f"The run for {max(failed)} failed, so these are the older lists of {record.run_date}." if failed else None


def _over_the_runs(record: Record, call: Call, asked: Settings) -> Settings:
    """Take the run's inputs, columns and conditions wherever the export gives none of its own."""
    own = {name: value for name, value in call.values.items() if value is not None}
    frames = dict.fromkeys(call.frames, A_FRAME)
    recorded = {name: value for name, value in record.settings.items() if name in OPTIONS}
    # The lists were made for the run's slice, whatever a settings file of several campaigns says.
    slicing = {"slice": record.options.slice, "slice_salt": record.options.slice_salt}
    values = merge(recorded, own | frames) | slicing | {"export": asked.export.export, "report": None}
    values |= dict.fromkeys(("floor_where", "boost_col", "text_cols"))  # These shaped the lists, and bar nothing.
    settings = make_settings(values, command="export", from_python=asked.from_python)
    check_needs(settings, ("export_audience_cols", "catalog_where", "audience_where", "eligible_where"))
    return replace(settings, given=asked.given)


def withdraw(call: Call) -> Found:
    from fairrec_spark.published.withdraw import withdraw

    settings = call.settings.replace(export=None, report=None)
    night = settings.night
    if not night.run_date:
        raise InputError("Name the night to take back, with --run-date.")
    with call.output(settings) as output:
        return withdraw(output, night.campaign, night.run_date, settings.output.dry_run)


def forget(call: Call) -> Found:
    settings = call.settings.replace(export=None, report=None)
    source = call.frames.get("customers", settings.forget.customers)
    if source is None:
        raise InputError("Name the customers to erase, with --customers: a file or a table of their ids.")
    with call.output(settings) as output:
        from fairrec_spark.published.forget import forget

        return forget(output, source, settings, call.progress)


def prune(call: Call) -> Found:
    from fairrec_spark.published.prune import prune

    settings = call.settings.replace(export=None, report=None)
    with call.output(settings) as output:
        return prune(output, settings.prune, settings.night.campaign, settings.output.dry_run)
