"""The command that tells sellers what they got. Without purchases, a local folder needs no Spark."""

from __future__ import annotations

from dataclasses import replace

from fairrec_spark.api import results
from fairrec_spark.api.call import Call
from fairrec_spark.api.lookups import answer
from fairrec_spark.errors import InputError
from fairrec_spark.io.storage import has_scheme, replacing
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import deliver, history
from fairrec_spark.report import statement_text as wording
from fairrec_spark.settings import Settings, checked
from fairrec_spark.words import count


def statement(call: Call) -> results.Statement:
    settings = call.settings
    export = settings.export.export
    report = settings.output.report
    _check(settings)
    has_purchases = bool(settings.sources.interactions and settings.columns.time_col)
    measuring = checked(replace(settings.replace(against=None), command="measure")) if has_purchases else None
    openers = call.openers(measuring) if measuring else {}
    if settings.sources.interactions and not has_purchases:
        call.progress.warn("Purchases are not counted, as --interactions has no --time-col.")
    needs_spark = has_purchases or has_scheme(export or "") or has_scheme(report or "")

    def question(output: Output) -> results.Statement:
        from fairrec_spark.published.exposure_totals import draw_up

        asked = settings.request
        dates = asked.first_date or settings.night.run_date, asked.last_date or settings.night.run_date
        campaign = settings.night.campaign
        runs = history.published_between(output, campaign, *dates, with_pruned=True)
        if not runs:
            when = f"from {dates[0] or 'the start'} to {dates[1] or 'today'}"
            raise history.nothing_published(output, campaign, when, "--campaign, --first-date and --last-date")
        sold = None
        is_whole = True
        if measuring:
            from fairrec_spark.pipeline.measure import list_sales

            sold, is_whole = list_sales(output, runs, measuring, openers, call.progress)
            pruned = len(runs) - len(history.published_between(output, campaign, *dates))
            if pruned:
                is_whole = False
                call.progress.warn(
                    f"The lists of {count(pruned, 'night')} were pruned, so their purchases are missing."
                )
        found = draw_up(output, runs, settings.request.producer, sold)
        if settings.request.by == "producer" and not len(found.producers):
            raise InputError("These nights had no producers. Give the run a catalog with --producer-col, or drop --by.")
        days = asked.days if measuring else None
        found = replace(
            found, by=settings.request.by, days=days, is_incomplete=not is_whole, warnings=call.progress.warnings
        )
        spark = output.spark if needs_spark else None
        lines = []
        if export:
            with replacing(spark, export) as file:
                file.write(wording.as_csv(found, is_raw=settings.export.export_raw))
            lines.append(f"Export: {deliver.in_full(export)}")
        if report:
            from fairrec_spark.report.page import statement_page

            lines.append(deliver.write_report(spark, report, statement_page(found)))
        summary = call.summary(wording.summary(found), "", *lines)
        return results.Statement(found.as_json(), summary, found.rows.to_pandas(), found.nights)

    deliver.check_targets(settings)
    if not needs_spark:
        return answer(call, settings.replace(export=None), question)
    with call.output(settings) as output:
        return question(output)


def _check(settings: Settings) -> None:
    asked = settings.request
    if settings.output.report and not settings.request.producer:
        raise InputError("--report writes a page for one seller. Name them with --producer.")
    if settings.export.is_json:
        raise InputError("A statement is exported as CSV. End --export with .csv, or give --json.")
    if asked.first_date and asked.last_date and asked.first_date > asked.last_date:
        raise InputError("--first-date is after --last-date.")
    if asked.revenue_col and not (settings.sources.interactions and settings.columns.time_col):
        raise InputError("--revenue-col needs --interactions and --time-col.")
