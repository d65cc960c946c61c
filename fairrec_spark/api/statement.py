"""The command that tells sellers what they got. Without purchases, a local folder needs no Spark."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from fairrec_spark.api import results
from fairrec_spark.api.call import Call
from fairrec_spark.api.lookups import answer
from fairrec_spark.errors import InputError
from fairrec_spark.io.storage import has_scheme, replacing
from fairrec_spark.io.tables.output import Output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import deliver
from fairrec_spark.published.experiment import Period, period_of, unpruned_dates, window_of
from fairrec_spark.report import statement_text as wording
from fairrec_spark.settings import Settings, checked
from fairrec_spark.settings.check import only_for_counting
from fairrec_spark.words import count

if TYPE_CHECKING:
    import pyarrow as pa

    from fairrec_spark.inputs import Opener
    from fairrec_spark.stats.seller_totals import SellerTotals


def statement(call: Call) -> results.Statement:
    settings = call.settings
    export = settings.export.export
    report = settings.output.report
    _check(settings)
    has_purchases = bool(settings.sources.interactions and settings.columns.time_col)
    counting = replace(settings.replace(against=None), command="measure")
    counting = checked(counting) if has_purchases else only_for_counting(counting)
    openers = call.openers(counting) if has_purchases or settings.request.mail_events else {}
    if settings.sources.interactions and not has_purchases:
        call.progress.warn("Purchases are not counted, as --interactions has no --time-col.")
    needs_spark = bool(openers) or has_scheme(export or "") or has_scheme(report or "")

    def question(output: Output) -> results.Statement:
        found = replace(_drawn_up(output, counting, openers, call.progress), warnings=call.progress.warnings)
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


def _drawn_up(output: Output, settings: Settings, openers: Mapping[str, Opener], progress: Progress) -> SellerTotals:
    from fairrec_spark.published.exposure_totals import draw_up, draw_up_for

    asked = settings.request
    period = period_of(output, settings.night.campaign, settings, with_pruned=True)
    counts, is_incomplete = _counts(output, period, settings, openers, progress) if openers else ([], False)
    if asked.producer:
        found = draw_up_for(asked.producer, output, period.mails, *counts)
    else:
        found = draw_up(output, period.mails, *counts)
    if asked.by == "producer" and not (len(found.producers) or asked.producer):
        raise InputError("These nights had no producers. Give the run a catalog with --producer-col, or drop --by.")
    days = asked.days if "interactions" in openers else None
    return replace(found, by=asked.by, days=days, is_incomplete=is_incomplete, nights_left_out=period.left_out)


def _counts(
    output: Output, period: Period, settings: Settings, openers: Mapping[str, Opener], progress: Progress
) -> tuple[list[pa.Table], bool]:
    """Count what each product sold and how often it was opened on each night. Also tells if some is missing."""
    from fairrec_spark.pipeline.counting import Counting, in_zone_of
    from fairrec_spark.stages.sales import once_each

    settings = in_zone_of(period.mails, settings)
    windows = [window_of(mail, settings) for mail in period.mails]
    pruned = {mail.date for mail in period.mails} - unpruned_dates(output, settings.night.campaign)
    if pruned:
        progress.warn(f"The lists of {count(len(pruned), 'night')} were pruned, so what came of them is missing.")
    counts = []
    is_incomplete = bool(pruned)
    with closing(Counting(output, settings, openers, progress, windows)) as counting:
        if "interactions" in openers:
            counts.append(counting.sold(once_each(counting.hits(windows, counting.mailed(windows)))))
            gaps = counting.gaps()
            progress.warn(*gaps)
            is_incomplete |= bool(gaps) or any(map(counting.is_open, windows))
        if "mail_events" in openers:
            counts.append(counting.opened(windows).by_product)
    return counts, is_incomplete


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
