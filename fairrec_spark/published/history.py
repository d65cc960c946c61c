"""The `runs` table, and which run's lists are the published ones. No query here grows with the number of nights."""

from __future__ import annotations

import datetime
import json
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from fairrec_spark.errors import InputError
from fairrec_spark.io.tables.names import Where, between, equals
from fairrec_spark.io.tables.output import ForeignTable, Output, Stamp
from fairrec_spark.record import Identity, Model, Record, State
from fairrec_spark.settings import NightSettings
from fairrec_spark.settings.history import days_from

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

COLUMNS = {
    **dict.fromkeys(("status", "error"), "string"),
    **dict.fromkeys(("started_at", "finished_at"), "timestamp"),
    **dict.fromkeys(("customers", "products", "recommendations", "floor"), "bigint"),
    **dict.fromkeys(("settings", "versions", "inputs", "audit", "timings", "record"), "string"),
}
STAGES = {"train": "trained", "candidates": "scored", "allocate": "allocated", "evaluate": "evaluated"}
UNFINISHED = ("running", "publishing")
WITHDRAWN = ("withdrawing", "withdrawn")
ONCE_PUBLISHED = ("publishing", "published", *WITHDRAWN)  # or perhaps so; only the lists can tell
TREND_NIGHTS = 60


def now() -> datetime.datetime:
    return datetime.datetime.now(datetime.timezone.utc)


def stamp_of(record: Identity) -> Stamp:
    return Stamp(record.campaign, record.run_date, record.run_id)


def of_run(record: Identity) -> Where:
    return equals(campaign=record.campaign, run_date=record.run_date, run_id=record.run_id)


def has_table(output: Output, name: str) -> bool:
    """Tell whether an optional table is there. A shop's own table of that name is none of ours."""
    try:
        return output.exists(name)
    except ForeignTable:
        return False


def save(output: Output, record: Record, is_new: bool) -> None:
    save_json(output, record.as_json(), is_new)


def save_json(output: Output, whole: dict[str, Any], is_new: bool = False) -> None:
    """Write a run's one row. The column `record` holds it all; the others are for queries."""
    from fairrec_spark.io.transfer import Rows

    def cell(value: Any, kind: str) -> Any:
        if kind == "timestamp" and value:
            return datetime.datetime.fromisoformat(value)
        return json.dumps(value) if isinstance(value, dict) else value

    identity = Identity.model_validate(whole)
    values = whole | {"record": whole}
    row = pa.table({name: [cell(values.get(name), kind)] for name, kind in COLUMNS.items()})
    output.write("runs", Rows(row, list(COLUMNS.items())), stamp_of(identity), () if is_new else of_run(identity))


def records_as_json(output: Output, where: Where) -> list[dict[str, Any]]:
    """Read records as they were written, with any keys that only their release knows."""
    return [json.loads(row["record"]) for row in output.fetch("runs", where, ["record"])]


def records(output: Output, where: Where) -> list[Record]:
    return list(map(Record.model_validate, records_as_json(output, where)))


def last_erasure(output: Output) -> str:
    """Find the id of the latest `forget`, which sorts by time among those of runs. It is empty if there was none."""
    if not output.exists("work_erasures"):
        return ""
    return max((run_id for (run_id,) in output.slices("work_erasures", (), ["run_id"])), default="")


def erasures(output: Output) -> DataFrame | None:
    """Read the `salt`, the `hash` and the `erased_at` of each id that `forget` was given."""
    return output.read("erasures").select("salt", "hash", "erased_at") if has_table(output, "erasures") else None


def _latest_runs(output: Output, campaign: str, date: datetime.date | None) -> list[Record]:
    if not output.exists("runs"):
        return []
    where = equals(campaign=campaign, **({"run_date": date} if date else {}))
    # Run ids start with their time, so the latest run is among the latest few, or continues one of them.
    runs = sorted(run_id for (run_id,) in output.slices("runs", where, ["run_id"]))
    return records(output, (*where, ("run_id", "in", runs[-20:]))) if runs else []


def latest_run(output: Output, campaign: str, date: datetime.date | None) -> Record | None:
    return max(_latest_runs(output, campaign, date), key=lambda run: run.started_at, default=None)


def unfinished(output: Output, settings: NightSettings) -> Record | None:
    """The campaign's latest run, if it was made a stage at a time and is not yet published."""
    record = latest_run(output, settings.campaign, settings.run_date)
    return record if record and record.staged and record.status not in ("published", *WITHDRAWN) else None


def published_run(output: Output, campaign: str, date: datetime.date) -> Record | None:
    """The run whose lists are published for a night. Only `recommendations` decides this."""
    night = equals(campaign=campaign, run_date=date)
    if not (output.exists("recommendations") and (run_id := output.first_run("recommendations", night))):
        return None
    (record,) = records(output, (*night, *equals(run_id=run_id)))
    return Record.of(record, State(status="published"))  # A run that died just after its commit never got to say so.


def find(output: Output, settings: NightSettings, run_id: str | None) -> Record:
    """The run with the given id, or else the one published for the date, or else for the latest date."""
    if run_id:
        found = records(output, equals(run_id=run_id))
        if not found or not (found[0].metrics or found[0].sweep):
            raise InputError(f"{output.label('runs')} has no evaluated run {run_id!r}. Check --run-id.")
        return found[0]
    date = settings.run_date or output.latest_date("recommendations", equals(campaign=settings.campaign))
    if date and (record := published_run(output, settings.campaign, date)):
        return record
    if date and is_withdrawn(output, settings.campaign, date):
        raise InputError(f"The night of {date} of campaign {settings.campaign!r} was withdrawn. Run it again.")
    raise nothing_published(output, settings.campaign, f"for {settings.run_date or 'any date'}")


def find_or_dry(output: Output, night: NightSettings, run_id: str | None, prefers_dry: bool) -> Record:
    """Do as `find`, but take the latest dry run if that is preferred, or if nothing is published."""
    if not run_id and prefers_dry and (dry := _latest_dry_run(output, night)):
        return dry
    try:
        return find(output, night, run_id)
    except InputError:
        if run_id or not (dry := _latest_dry_run(output, night)):
            raise
        return dry


def _latest_dry_run(output: Output, night: NightSettings) -> Record | None:
    dry = [run for run in _latest_runs(output, night.campaign, night.run_date) if run.dry_run and run.metrics]
    return max(dry, key=lambda run: run.started_at, default=None)


def nothing_published(
    output: Output, campaign: str, when: str, remedy: str = "--campaign and --run-date"
) -> InputError:
    known = sorted(output.slices("recommendations", (), ["run_date", "campaign"]), reverse=True)[:5]
    return InputError(
        f"Campaign {campaign!r} has no published lists {when}. Use {remedy}; "
        f"the latest are {', '.join(f'{c!r} on {d}' for d, c in known) or 'none'}."
    )


def published_between(
    output: Output, campaign: str, first: datetime.date | None, last: datetime.date | None
) -> list[Record]:
    return published_in(
        output, (*equals(campaign=campaign), *between(first or datetime.date.min, last or datetime.date.max))
    )


def published_in(output: Output, where: Where) -> list[Record]:
    """List the runs of one campaign whose lists are published, or were until they were pruned; oldest first."""
    return sorted(_winners(output, records(output, where)), key=lambda run: run.run_date)


def published_before(output: Output, campaign: str, date: datetime.date) -> list[Record]:
    """List the runs that were published for earlier dates, pruned or not, oldest first."""
    where = (*equals(campaign=campaign), ("run_date", "<", date))
    runs = [run for run in records(output, where) if run.status in ONCE_PUBLISHED]
    withdrawn = _withdrawn_dates(runs)
    standing = [run for run in runs if run.run_date not in withdrawn and run.status not in WITHDRAWN]
    return sorted(standing, key=lambda run: (run.run_date, run.started_at))


def _withdrawn_dates(runs: list[Record]) -> set[datetime.date]:
    """Find the nights that were not published again after they were taken back."""
    ended = [run for run in runs if run.status in ("published", *WITHDRAWN)]
    last = {run.run_date: run for run in sorted(ended, key=lambda run: run.withdrawn_at or run.started_at)}
    return {date for date, run in last.items() if run.status in WITHDRAWN}


def is_withdrawn(output: Output, campaign: str, date: datetime.date) -> bool:
    """Tell, of a night that has no published lists, whether they were taken back."""
    runs = records(output, equals(campaign=campaign, run_date=date)) if output.exists("runs") else []
    return date in _withdrawn_dates(runs)


def published_nights(output: Output, campaign: str, date: datetime.date, count: int) -> list[Record]:
    """The published runs of up to `count` nights after a date, or before it if that is negative; the nearest first."""
    found: list[Record] = []
    near = 1
    sign = 1 if count > 0 else -1
    for far in (abs(count) + 7, 8 * abs(count) + 8, datetime.date.max.toordinal()):
        if len(found) < abs(count):
            dates = between(*sorted(days_from(date, sign * days) for days in (near, far)))
            winners = _winners(output, records(output, (*equals(campaign=campaign), *dates)))
            found += sorted(winners, key=lambda run: run.run_date, reverse=count < 0)
            near = far + 1
    return found[: abs(count)]


def _winners(output: Output, runs: list[Record]) -> list[Record]:
    """Keep the runs whose lists are published. Where a night has several runs, or one that died, ask the lists."""
    by_night: dict[datetime.date, list[Record]] = defaultdict(list)
    for run in runs:
        if run.status in ONCE_PUBLISHED:
            by_night[run.run_date].append(run)
    winners = []
    for night, rivals in by_night.items():
        if [run.status for run in rivals] != ["published"]:
            where = equals(campaign=rivals[0].campaign, run_date=night)
            run_id = output.exists("recommendations") and output.first_run("recommendations", where)
            if not run_id and night not in _withdrawn_dates(rivals):  # They were pruned.
                ended = [(run.finished_at or "", run.run_id) for run in rivals if run.status == "published"]
                run_id = max(ended, default=("", None))[1]
            rivals = [run for run in rivals if run.run_id == run_id]
        winners += rivals
    return winners


def trend(output: Output, record: Record) -> list[Record]:
    """The published runs of the nights before this one, oldest first, and then this one."""
    return [*published_nights(output, record.campaign, record.run_date, 1 - TREND_NIGHTS)[::-1], record]


def lists_of(output: Output, record: Record) -> DataFrame:
    """The run's rows of `recommendations`: none, once another run has replaced them."""
    rows = output.read("recommendations", equals(campaign=record.campaign, run_date=record.run_date))
    return as_current(rows.where(rows["run_id"] == record.run_id))


def as_current(lists: DataFrame) -> DataFrame:
    """Fill the columns that the lists of earlier formats lack."""
    from pyspark.sql import functions as F

    source = F.col("source") if "source" in lists.columns else F.lit(None)
    because = F.col("because") if "because" in lists.columns else F.lit(None).cast(lists.schema["product_id"].dataType)
    return lists.withColumns({"source": F.coalesce(source, F.lit("model")), "because": because})


def recent_slices(settings: NightSettings) -> dict[str, Where]:
    """Say for each campaign which of its lists must not be repeated. Those of the others include tonight's."""
    first = days_from(settings.date, -settings.no_repeat_days)
    last_dates = dict.fromkeys(settings.no_repeat_campaigns or (), settings.date)
    last_dates[settings.campaign] = days_from(settings.date, -1)
    return {name: (*equals(campaign=name), *between(first, last)) for name, last in last_dates.items()}


def recent_models(output: Output, night: NightSettings, days: int) -> list[Model]:
    """List the models that the campaign trained on the last so many dates, the newest first."""
    if not output.exists("runs"):
        return []
    runs = records(output, (*equals(campaign=night.campaign), *between(days_from(night.date, 1 - days), night.date)))
    runs.sort(key=lambda run: (run.run_date, run.started_at), reverse=True)
    usable = [run for run in runs if not run.dry_run and run.status not in ("failed", *WITHDRAWN)]
    return [run.model for run in usable if run.model and not run.model.age_days]


def other_slices(output: Output, night: NightSettings) -> list[Record]:
    """List the runs that other sliced campaigns published tonight, the newest first. The arms share their model."""
    runs = records(output, equals(run_date=night.date)) if output.exists("runs") else []
    others = [run for run in runs if run.campaign != night.campaign and run.options.slice and run.status == "published"]
    return sorted(others, key=lambda run: run.started_at, reverse=True)
