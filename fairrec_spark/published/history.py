"""The `runs` table, and which run's lists are the published ones. No query here grows with the number of nights."""

from __future__ import annotations

import datetime
import json
from collections import defaultdict

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.io.tables import Output, equals, sql_value
from fairrec_spark.record import Record
from fairrec_spark.settings import Settings

TEXT_COLUMNS = ("campaign", "run_date", "run_id", "status", "error", "started_at", "finished_at")
CASTS = {"run_date": "date", "started_at": "timestamp", "finished_at": "timestamp"}
COUNT_COLUMNS = ("customers", "products", "recommendations", "floor")
JSON_COLUMNS = ("settings", "versions", "inputs", "audit", "timings")
STAGES = {"train": "trained", "candidates": "scored", "allocate": "allocated", "evaluate": "evaluated"}
TREND_NIGHTS = 60


def now() -> datetime.datetime:
    return datetime.datetime.now(datetime.timezone.utc)


def save(output: Output, record: Record, is_new: bool) -> None:
    """Write the run's one row. The column `record` holds it all; the others are for queries."""
    values = record.as_json()
    cells: dict[str, Column] = {name: F.lit(values.get(name)).cast(CASTS.get(name, "string")) for name in TEXT_COLUMNS}
    cells |= {name: F.lit(values.get(name)).cast("long") for name in COUNT_COLUMNS}
    cells |= {name: F.lit(json.dumps(values[name]) if name in values else None).cast("string") for name in JSON_COLUMNS}
    cells["record"] = F.lit(json.dumps(values))
    row = output.spark.range(0, 1, 1, 1).select(*(cell.alias(name) for name, cell in cells.items()))
    output.write("runs", row, None if is_new else of_run(record))


def of_run(record: Record) -> str:
    return equals(campaign=record.campaign, run_date=record.run_date, run_id=record.run_id)


def _records(rows: DataFrame) -> list[Record]:
    return [Record.model_validate(json.loads(row.record)) for row in rows.select("record").collect()]


def latest_run(output: Output, campaign: str, date: datetime.date | None) -> Record | None:
    if not output.exists("runs"):
        return None
    rows = output.read("runs").where(equals(campaign=campaign, **({"run_date": date} if date else {})))
    return next(iter(_records(rows.orderBy(F.desc("started_at")).limit(1))), None)


def unfinished(output: Output, settings: Settings) -> Record | None:
    """The campaign's latest run, if it was made a stage at a time and is not yet published."""
    record = latest_run(output, settings.campaign, settings.run_date)
    return record if record and record.staged and record.status != "published" else None


def published_run(output: Output, campaign: str, date: datetime.date) -> Record | None:
    """The run whose lists are published for a night. Only `recommendations` decides this."""
    if not output.exists("recommendations"):
        return None
    night = equals(campaign=campaign, run_date=date)
    for row in output.read("recommendations").where(night).select("run_id").take(1):
        (record,) = _records(output.read("runs").where(f"{night} AND {equals(run_id=row.run_id)}"))
        record.status = "published"  # A run that died just after its commit never got to say so.
        return record
    return None


def _latest_night(output: Output, campaign: str) -> datetime.date | None:
    """Look near the date last written first, which spares opening the files of all earlier nights."""
    rows, near = output.read("recommendations").where(equals(campaign=campaign)), output.last_date("recommendations")
    for days in (0, 8, 64) if near else ():
        since = datetime.date.fromordinal(max(1, (near or datetime.date.min).toordinal() - days))
        if found := rows.where(f"run_date >= {sql_value(since)}").agg(F.max("run_date")).collect()[0][0]:
            return found
    return rows.agg(F.max("run_date")).collect()[0][0]


def find(output: Output, settings: Settings) -> Record:
    """The run with the given id, or else the one published for the date, or else for the latest date."""
    if settings.run_id:
        records = _records(output.read("runs").where(equals(run_id=settings.run_id)))
        if not records or not (records[0].metrics or records[0].sweep):
            raise InputError(f"{output.label('runs')} has no evaluated run {settings.run_id!r}. Check --run-id.")
        return records[0]
    date = settings.run_date or _latest_night(output, settings.campaign)
    if date and (record := published_run(output, settings.campaign, date)):
        return record
    known = output.read("recommendations").select("campaign", "run_date").distinct().orderBy(F.desc("run_date")).take(5)
    raise InputError(
        f"Campaign {settings.campaign!r} has no published lists for {settings.run_date or 'any date'}. Use "
        f"--campaign and --run-date; the latest are {', '.join(f'{c!r} on {d}' for c, d in known) or 'none'}."
    )


def published_nights(output: Output, campaign: str, date: datetime.date, count: int) -> list[Record]:
    """The published runs of up to `count` nights after a date, or before it if that is negative; the nearest first."""
    runs = output.read("runs").where(f"{equals(campaign=campaign)} AND status IN ('published', 'publishing')")
    found: list[Record] = []
    near, sign, last = 1, 1 if count > 0 else -1, datetime.date.max.toordinal()
    for far in (abs(count) + 7, 8 * abs(count) + 8, last):
        if len(found) < abs(count):
            ends = sorted(min(max(date.toordinal() + sign * days, 1), last) for days in (near, far))
            between = " AND ".join(sql_value(datetime.date.fromordinal(end)) for end in ends)
            winners = _winners(output, _records(runs.where(f"run_date BETWEEN {between}")))
            found += sorted(winners, key=lambda run: run.run_date, reverse=count < 0)
            near = far + 1
    return found[: abs(count)]


def _winners(output: Output, runs: list[Record]) -> list[Record]:
    """Only the lists themselves tell which of several runs won, or whether one that died got as far as its commit."""
    by_night: dict[datetime.date, list[str]] = defaultdict(list)
    for run in runs:
        by_night[run.run_date].append(run.status)
    doubtful, winners = [night for night, statuses in by_night.items() if statuses != ["published"]], set()
    if doubtful and output.exists("recommendations"):
        rows = output.read("recommendations").where(equals(campaign=runs[0].campaign))
        rows = rows.where(f"run_date IN ({', '.join(map(sql_value, doubtful))})")
        winners = {row.run_id for row in rows.select("run_id").distinct().collect()}
    return [run for run in runs if run.run_date not in doubtful or run.run_id in winners]


def trend(output: Output, record: Record) -> list[Record]:
    """The published runs of the nights before this one, oldest first, and then this one."""
    return [*published_nights(output, record.campaign, record.run_date, 1 - TREND_NIGHTS)[::-1], record]


def recent_pairs(output: Output, settings: Settings) -> DataFrame | None:
    """What the campaign published on the `no_repeat_days` dates before the run date."""
    assert settings.run_date
    if not output.exists("recommendations"):
        return None
    first = settings.run_date - datetime.timedelta(days=settings.no_repeat_days)
    window = f"run_date >= {sql_value(first)} AND run_date < {sql_value(settings.run_date)}"
    rows = output.read("recommendations").where(f"{equals(campaign=settings.campaign)} AND {window}")
    return rows.select("customer_id", "product_id")
