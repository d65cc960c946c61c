"""The commands that look at published nights. On a local folder or S3 most of them need no Spark."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from fairrec_spark.api.call import Call
from fairrec_spark.api.results import Erasure, Explanation, Pruning, Report, Status, Withdrawal
from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables.by_arrow import NeedsSpark
from fairrec_spark.io.tables.names import resolve_out
from fairrec_spark.io.tables.opening import open_without_spark
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import deliver, history
from fairrec_spark.report import text
from fairrec_spark.settings import Settings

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
    if out and call.may_skip_spark(settings) and not _needs_spark(settings):
        try:
            return question(open_without_spark(resolve_out(out, is_local=True), settings.session))
        except NeedsSpark as error:
            log.info("%s Asking Spark.", first_line(error))
    with call.output(settings) as output:
        return question(output)


def status(call: Call) -> Status:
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

    found = answer(call, settings, question)
    return Status(found, call.summary(text.status(found)), found["published"], found["run_id"])


def explain(call: Call) -> Explanation:
    from fairrec_spark.published.explain import explain

    settings = call.settings.replace(export=None, report=None)
    lookup = settings.request
    if sum(map(bool, (lookup.customer, lookup.product, lookup.producer))) != 1:
        raise InputError("Give exactly one of --customer, --product and --producer.")

    def question(output: Output) -> Found:
        record = history.find_or_dry(output, settings.night, lookup.run_id, settings.output.dry_run)
        return explain(output, record, lookup)

    found = answer(call, settings, question)
    return Explanation(found, call.summary(text.explanation(found)))


def report(call: Call) -> Report:
    settings = call.settings.replace(export=None)
    path = settings.output.report

    def question(output: Output) -> Report:
        record = history.find(output, settings.night, settings.request.run_id)
        page = deliver.page_of(output, record)
        spark = output.spark if _needs_spark(settings) else None
        written = deliver.write_report(spark, path, page) if path else ""
        return Report(record.as_json(), written, lambda: page)

    return answer(call, settings, question)


def withdraw(call: Call) -> Withdrawal:
    from fairrec_spark.published.removal import withdraw

    settings = call.settings.replace(export=None, report=None)
    night = settings.night
    if not night.run_date:
        raise InputError("Name the night to take back, with --run-date.")
    with call.output(settings) as output:
        done = withdraw(output, night.campaign, night.run_date, settings.output.dry_run)
    return Withdrawal(done, text.withdrawal(done), done["run_id"])


def forget(call: Call) -> Erasure:
    settings = call.settings.replace(export=None, report=None)
    source = call.frames.get("customers", settings.request.customers)
    if source is None:
        raise InputError("Name the customers to erase, with --customers: a file or a table of their ids.")
    with call.output(settings) as output:
        from fairrec_spark.published.forget import forget

        done = forget(output, source, settings, call.progress)
    return Erasure(done, text.erasure(done), done["found"], done["rows"])


def prune(call: Call) -> Pruning:
    from fairrec_spark.published.removal import prune

    settings = call.settings.replace(export=None, report=None)
    with call.output(settings) as output:
        done = prune(output, settings.request, settings.night.campaign, settings.output.dry_run)
    return Pruning(done, text.pruning(done), done["stages"], done["nights"])
