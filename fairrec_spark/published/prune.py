"""Freeing old working data."""

from __future__ import annotations

import datetime
import math
from typing import Any

from pyspark.sql import functions as F

from fairrec_spark.io.tables import WORKING, Output, equals, sql_value
from fairrec_spark.published.history import now
from fairrec_spark.settings import Settings

LONGEST_RUN = datetime.timedelta(hours=24)  # a run that still says "running" after this is taken for dead


def _hours_in_flight(output: Output) -> int:
    """For how long the oldest run that may be alive has been writing files; 0 if there is none."""
    alive = output.read("runs").where(F.col("status").isin("running", "publishing"))
    ages = [now().timestamp() - row[0] for row in alive.select(F.col("started_at").cast("double")).collect()]
    return math.ceil(max((age + 60 for age in ages if age < LONGEST_RUN.total_seconds()), default=0) / 3600)


def prune(output: Output, settings: Settings) -> dict[str, Any]:
    output.check()
    hours = _hours_in_flight(output)
    # Run ids start with their time, so they sort by it.
    cutoff = (
        f"{now() - max(datetime.timedelta(days=settings.keep_days), datetime.timedelta(hours=hours)):%Y%m%dT%H%M%S}~"
    )
    old = f"run_id < {sql_value(cutoff)}"
    stages: dict[str, int] = {}
    for table in filter(output.exists, WORKING):
        entries = output.read(table, skip_missing_files=True).where(old).select("key", "run_id").distinct().count()
        kind = "factors" if table == "factors" else "candidates"
        stages[kind] = stages.get(kind, 0) + entries
        if not settings.dry_run:
            output.delete(table, old)
            hours = _hours_in_flight(output)
            output.vacuum(table, spare_uncommitted=hours > 0)

    nights = []
    if settings.published_before and output.exists("recommendations"):
        old = f"{equals(campaign=settings.campaign)} AND run_date < {sql_value(settings.published_before)}"
        nights = sorted(
            str(row[0]) for row in output.read("recommendations").where(old).select("run_date").distinct().collect()
        )
        if nights and not settings.dry_run:
            output.delete("recommendations", old)
    return {"dry_run": settings.dry_run, "stages": stages, "nights": nights, "hours_in_flight": hours}
