"""Which nights count as sent, and what they held. An export writes these tables, in `sent_record`."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from fairrec_spark.io.tables.names import Where, between, equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import history
from fairrec_spark.record import Record
from fairrec_spark.settings import NightSettings
from fairrec_spark.settings.history import days_from

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

TABLES = ("exports", "sent", "sent_exposure")  # The first says whether the others count.
FIRST_RECORDING_FORMAT = 3  # The exports of earlier releases left no record.
STILL_EXPORTING_DAYS = 31  # A campaign with no export for longer is taken to send its published lists.


class Mail(NamedTuple):
    """A night that counts."""

    run: Record  # whose lists were sent
    exported_at: datetime.datetime | None = None  # None where the published lists count

    @property
    def date(self) -> datetime.date:
        return self.run.run_date

    @property
    def lists_table(self) -> str:
        return "sent" if self.exported_at else "recommendations"

    @property
    def exposure_table(self) -> str:
        return "sent_exposure" if self.exported_at else "exposure"


class Exported(NamedTuple):
    """A row of the table `exports`."""

    campaign: str
    run_date: datetime.date
    run_id: str
    exported_at: datetime.datetime
    first_exported_at: datetime.datetime


def exports(output: Output, where: Where) -> list[Exported]:
    """List the exported nights, the oldest first."""
    rows = output.table("exports", where, Exported._fields).to_pylist() if history.has_table(output, "exports") else []
    return sorted((Exported(**row) for row in rows), key=lambda each: each.run_date)


def mails_of(output: Output, exported: Sequence[Exported], at_hand: Sequence[Record] = ()) -> list[Mail]:
    """Look up the run of each export, which a rerun of its night may have replaced since."""
    runs = {run.run_id: run for run in at_hand}
    others = [each.run_id for each in exported if each.run_id not in runs]
    runs |= {run.run_id: run for run in history.records(output, (("run_id", "in", others),))} if others else {}
    return [Mail(runs[each.run_id], each.exported_at) for each in exported]


def _is_of_an_earlier_release(run: Record) -> bool:
    return int(run.versions.get("format", 1)) < FIRST_RECORDING_FORMAT


def counted(output: Output, published: Sequence[Record]) -> list[Mail]:
    """Keep the nights that count among some published ones of a campaign, in their order.

    If any was exported, those count as they were exported. Otherwise all count as they are published.
    """
    if not published:
        return []
    dates = {run.run_date for run in published}
    found = exports(output, (*equals(campaign=published[0].campaign), *between(min(dates), max(dates))))
    exported = {mail.date: mail for mail in mails_of(output, [e for e in found if e.run_date in dates], published)}
    kept = (run for run in published if not exported or run.run_date in exported or _is_of_an_earlier_release(run))
    return [exported.get(run.run_date, Mail(run)) for run in kept]


def mails_before(output: Output, campaign: str, date: datetime.date, count: int) -> list[Mail]:
    """List up to `count` mails before a date, the nearest first. A campaign may run nightly and send weekly."""
    ours = equals(campaign=campaign)
    found = exports(output, (*ours, *between(days_from(date, -STILL_EXPORTING_DAYS * count), days_from(date, -1))))
    if not found or (date - found[-1].run_date).days > STILL_EXPORTING_DAYS:
        return counted(output, history.published_nights(output, campaign, date, -count))
    mails = mails_of(output, found[::-1][:count])
    earlier = (
        history.published_nights(output, campaign, mails[-1].date, len(mails) - count) if len(mails) < count else []
    )
    return [*mails, *(Mail(run) for run in earlier if _is_of_an_earlier_release(run))]


def of_mails(mails: Sequence[Mail], column: str = "run_date") -> Where:
    """Name the partitions of some mails of one campaign, by `run_date` or by `run_id`."""
    dates = [mail.date for mail in mails]
    values = [getattr(mail.run, column) for mail in mails]
    return *equals(campaign=mails[0].run.campaign), *between(min(dates), max(dates)), (column, "in", values)


def by_table(mails: Sequence[Mail]) -> list[list[Mail]]:
    """Part the exported mails from the others."""
    parts = ([mail for mail in mails if bool(mail.exported_at) == is_so] for is_so in (True, False))
    return [part for part in parts if part]


def lists_of(output: Output, mails: Sequence[Mail]) -> DataFrame:
    """Read the slots of some mails of one campaign."""
    columns = "campaign", "run_date", "run_id", "customer_id", "rank", "product_id", "reason", "source"
    parts = (history.as_current(output.read(part[0].lists_table, of_mails(part))) for part in by_table(mails))
    return reduce(lambda a, b: a.union(b), (rows.select(*columns) for rows in parts))


def recent_pairs(output: Output, settings: NightSettings) -> DataFrame | None:
    """Read the pairs that --no-repeat-days bars."""
    if not output.exists("recommendations"):
        return None
    parts = []
    for where in history.recent_slices(settings).values():
        if exports(output, where):
            parts.append(lists_of(output, counted(output, history.published_in(output, where))))
        else:
            parts.append(output.read("recommendations", where))
    return reduce(lambda a, b: a.union(b), (rows.select("customer_id", "product_id") for rows in parts))


class LastMail(NamedTuple):
    run_date: datetime.date
    lists: DataFrame
    exposure: pa.Table  # product_id and exposure


def last_mail(output: Output, settings: NightSettings, last_night: Record) -> LastMail | None:
    """Read the campaign's latest mail before tonight, unless its lists were pruned."""
    since = days_from(settings.date, -STILL_EXPORTING_DAYS)
    recent = between(min(since, last_night.run_date), last_night.run_date)
    found = exports(output, (*equals(campaign=settings.campaign), *recent))
    (mail,) = mails_of(output, found[-1:], [last_night]) or [Mail(last_night)]
    if not output.first_run(mail.lists_table, equals(campaign=settings.campaign, run_date=mail.date)):
        return None
    exposure = output.table(mail.exposure_table, history.of_run(mail.run), ["product_id", "exposure"])
    return LastMail(mail.date, lists_of(output, [mail]), exposure)
