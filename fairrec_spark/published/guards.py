"""The rules that stop a night or its export: an input has shrunk, has turned unusable, or is stale.

They look at rows before any condition. So growth, a sell-out and a backfill stop nothing.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping

from pyspark.sql import functions as F

from fairrec_spark.inputs import UNUSABLE, Validated
from fairrec_spark.limits import DAY
from fairrec_spark.record import InputSummary
from fairrec_spark.settings import Settings
from fairrec_spark.stats.input_stats import MAX_AGE_DAYS, longest_gap, suited_run_date
from fairrec_spark.words import count, percent

MAX_LOST_SHARE = 0.5  # of an input's rows
MAX_LOST_SUPPRESSIONS = 0.25  # as a share of the list
MIN_LOST_SUPPRESSIONS = 10  # rows; fewer are people who came back
MAX_UNUSABLE_RISE = 0.25  # in the share of an input's rows
DIGITS = 9  # to which a share is rounded, so that 0.3 is reached by 3 of 10
UNGUARDED = ("preferred",)  # A team's picks come and go.


def input_faults(
    before: Mapping[str, InputSummary], now: Mapping[str, InputSummary], max_change: float | None
) -> Iterator[str]:
    """Compare the inputs that both readings have. `max_change` takes the place of each default share."""
    for name, tonight in now.items():
        if name not in before or name in UNGUARDED:
            continue
        if name == "suppress":
            fault = _lost_suppressions(before[name], tonight, max_change)
        else:
            fault = _lost_rows(before[name], tonight, max_change) or _turned_unusable(before[name], tonight, max_change)
        if fault:
            yield f"--{name.replace('_', '-')} ({tonight.source}) {fault}."


def _lost_rows(before: InputSummary, now: InputSummary, max_change: float | None) -> str | None:
    limit = MAX_LOST_SHARE if max_change is None else max_change
    if _share(before.rows - now.rows, before.rows) <= limit:
        return None
    return f"went from {count(before.rows, 'row')} to {now.rows:,}"


def _lost_suppressions(before: InputSummary, now: InputSummary, max_change: float | None) -> str | None:
    """Count the usable rows, since one that lost its id suppresses nobody."""
    limit = MAX_LOST_SUPPRESSIONS if max_change is None else max_change
    lost = before.used - now.used
    is_emptied = lost > 0 and now.used == 0
    has_shrunk = lost >= MIN_LOST_SUPPRESSIONS and _share(lost, before.used) >= limit
    if not (is_emptied or has_shrunk):
        return None
    return f"went from {count(before.used, 'usable row')} to {now.used:,}, so people who have left could get mail"


def _turned_unusable(before: InputSummary, now: InputSummary, max_change: float | None) -> str | None:
    limit = MAX_UNUSABLE_RISE if max_change is None else max_change
    earlier = _share(sum(_unusable(before).values()), before.rows)
    unusable = _unusable(now)
    tonight = _share(sum(unusable.values()), now.rows)
    if tonight <= earlier or round(tonight - earlier, DIGITS) < limit:
        return None
    cause = max(unusable, key=unusable.__getitem__)
    return f"went from {percent(earlier)} unusable rows to {percent(tonight)}, most of them for this reason: {cause}"


def _unusable(summary: InputSummary) -> dict[str, int]:
    return {reason: found.rows for reason, found in summary.rejected.items() if reason in UNUSABLE}


def _share(part: int, whole: int) -> float:
    return round(part / whole, DIGITS) if whole else 0.0


def newest_interaction(history: Validated | None, zone: datetime.tzinfo) -> datetime.datetime | None:
    if not history or "time" not in history.frame.columns:
        return None
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)
    return (epoch + datetime.timedelta(seconds=int(history.latest))).astimezone(zone)


def age_fault(history: Validated | None, settings: Settings) -> str | None:
    """Tell if the orders have stopped arriving, and name the run date that would suit them."""
    night = settings.night
    newest = newest_interaction(history, night.zone)
    if not (history and newest):
        return None
    age = (night.date - newest.date()).days
    given = settings.output.max_age_days
    max_age = MAX_AGE_DAYS if given is None else given
    if age <= max_age:
        return None
    if given is None:
        gap = longest_gap(_order_days(history, newest))
        if age <= 2 * gap:
            return None
        why = f"and the longest gap of the year before it was {count(gap, 'day')}"
    else:
        why = f"which is beyond --max-age-days {given}"
    suited = suited_run_date(newest.date(), datetime.datetime.now(night.zone).date(), max_age)
    return (
        f"The newest interaction in {history.where} is of {newest:%Y-%m-%d}, {count(age, 'day')} before the run date, "
        f"{why}. To try the job on these orders, give --run-date {suited}."
    )


def _order_days(history: Validated, newest: datetime.datetime) -> list[int]:
    """List the days that have an interaction, as days since 1970 in the zone of the `newest`."""
    offset = (newest.utcoffset() or datetime.timedelta()).total_seconds()
    days = history.frame.select(F.floor((F.col("time") + offset) / DAY).alias("day"))
    return [row.day for row in days.dropna().distinct().collect()]
