"""Removing published data: taking a night back, and freeing old working data and lists."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import Any

from fairrec_spark.io.tables.names import Where, equals
from fairrec_spark.io.tables.output import WORKING, Output
from fairrec_spark.published import history, sent
from fairrec_spark.published.history import has_table, now
from fairrec_spark.published.liveness import live_runs
from fairrec_spark.settings import RequestSettings


def _hours_in_flight(output: Output) -> int:
    """For how long the oldest run that may be alive has been writing files; 0 if there is none."""
    return math.ceil(max((seconds + 60 for seconds in live_runs(output).values()), default=0) / 3600)


def prune(output: Output, settings: RequestSettings, campaign: str, dry_run: bool) -> dict[str, Any]:
    output.check()
    hours = _hours_in_flight(output)
    # Run ids start with their time, so they sort by it.
    cutoff = (
        f"{now() - max(datetime.timedelta(days=settings.keep_days), datetime.timedelta(hours=hours)):%Y%m%dT%H%M%S}~"
    )
    old: Where = (("run_id", "<", cutoff),)
    stages: dict[str, int] = {}
    for table in filter(output.exists, WORKING):
        entries = len(output.slices(table, old, ["key", "run_id"]))
        kind = "factors" if table == "factors" else "candidates"
        stages[kind] = stages.get(kind, 0) + entries
        if not dry_run:
            output.delete(table, old)
            hours = _hours_in_flight(output)
            output.vacuum(table, spare_uncommitted=hours > 0)

    nights = []
    if settings.published_before and output.exists("recommendations"):
        old = (*equals(campaign=campaign), ("run_date", "<", settings.published_before))
        nights = sorted(str(date) for (date,) in output.slices("recommendations", old, ["run_date"]))
        if nights and not dry_run:
            _delete(output, ("spares", "work_purchases", "control", "sent", "recommendations"), old)
    return {"dry_run": dry_run, "stages": stages, "nights": nights, "hours_in_flight": hours}


def withdraw(output: Output, campaign: str, date: datetime.date, dry_run: bool) -> dict[str, Any]:
    from fairrec_spark.published.mail_table import empty_night, mail_tables  # Only now is Spark known to be installed.

    output.check()
    record = history.published_run(output, campaign, date)
    if not record and not history.is_withdrawn(output, campaign, date):
        raise history.nothing_published(output, campaign, f"for {date}")
    night = equals(campaign=campaign, run_date=date)
    exported = sent.exports(output, night)
    if record and not dry_run:
        # From here on, whoever counts this night asks the lists whether it stands.
        (whole,) = history.records_as_json(output, history.of_run(record))
        history.save_json(output, whole | {"status": "withdrawing", "withdrawn_at": history.now().isoformat()})
        output.withdraw(history.stamp_of(record))
    if not dry_run:
        for table in mail_tables(output, campaign):
            empty_night(table, date)
        _delete(output, sent.TABLES, night)
        _finish(output, campaign, date)
    return {
        "campaign": campaign,
        "run_date": date.isoformat(),
        "dry_run": dry_run,
        "exported_at": exported[0].exported_at.isoformat(timespec="seconds") if exported else None,
        "was_withdrawn": record is None,
        "run_id": record and record.run_id,
        "recommendations": record and record.recommendations,
    }


def _delete(output: Output, tables: Sequence[str], where: Where) -> None:
    for table in tables:
        if has_table(output, table):
            output.delete(table, where)


def _finish(output: Output, campaign: str, date: datetime.date) -> None:
    for whole in history.records_as_json(output, equals(campaign=campaign, run_date=date)):
        if whole["status"] == "withdrawing":
            history.save_json(output, whole | {"status": "withdrawn"})
