"""Freeing old working data."""

from __future__ import annotations

import datetime
import math
from typing import Any

from fairrec_spark.io.tables.names import Where, equals
from fairrec_spark.io.tables.output import WORKING, Output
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
            output.delete("recommendations", old)
            for table in ("spares", "work_purchases"):
                if has_table(output, table):
                    output.delete(table, old)
    return {"dry_run": dry_run, "stages": stages, "nights": nights, "hours_in_flight": hours}
