"""The nights that `measure` looks at, their windows, and the two groups of customers that it compares."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import history, sent
from fairrec_spark.published.sent import Mail
from fairrec_spark.record import Record
from fairrec_spark.settings import Settings, SliceSettings
from fairrec_spark.settings.history import days_from

CONTROL = "control"


class Window(NamedTuple):
    """The time in which purchases count for a night, in seconds since 1970."""

    date: datetime.date
    mail: Mail  # whose lists stand for that night
    opens: float
    closes: float


class Period(NamedTuple):
    """A campaign's nights between two dates."""

    published: list[Record]
    mails: list[Mail]  # those that count

    @property
    def left_out(self) -> int:
        return len(self.published) - len(self.mails)

    @property
    def is_exported(self) -> bool:
        return any(mail.exported_at for mail in self.mails)


class Arm(NamedTuple):
    """One of the groups that are compared."""

    name: str
    windows: list[Window]
    published: list[Record]  # the runs of its period
    earlier: list[Record]  # those before that, oldest first
    is_control: bool = False

    @property
    def buckets(self) -> range | None:
        """Its buckets, if all its nights have the same."""
        splits = {split_of(each.mail.run) for each in self.windows}
        slicing = splits.pop()
        if splits or not slicing.splits:
            return None
        return slicing.control_buckets if self.is_control else slicing.mailed_buckets

    @property
    def before(self) -> list[Record]:
        """The runs just before its period that had its split. Their customers stay in the arm."""
        own = split_of(self.windows[0].mail.run)
        return list(takewhile(lambda run: split_of(run) == own, self.earlier[::-1])) if own.splits else []

    @property
    def first_treated(self) -> datetime.date:
        """The night from which its lists may have set its customers apart. Another split treated both arms alike."""

        def salt_of(run: Record) -> str | None:
            return run.options.slice_salt if split_of(run).splits else None

        first = self.windows[0].mail.run
        return min(run.run_date for run in (*self.earlier, first) if salt_of(run) == salt_of(first))


def split_of(run: Record) -> SliceSettings:
    return SliceSettings(**run.options.model_dump(include={"slice", "slice_salt", "control"}))


def period_of(output: Output, campaign: str, settings: Settings, with_pruned: bool) -> Period:
    """Find a campaign's nights within the dates that were asked for."""
    first = settings.request.first_date or settings.night.run_date
    last = settings.request.last_date or settings.night.run_date
    published = history.published_between(output, campaign, first, last)
    if not with_pruned:
        dates = unpruned_dates(output, campaign)
        published = [run for run in published if run.run_date in dates]
    if not published:
        when = f"from {first or 'the start'} to {last or 'today'}"
        raise history.nothing_published(output, campaign, when, "--campaign, --first-date and --last-date")
    return Period(published, sent.counted(output, published))


def unpruned_dates(output: Output, campaign: str) -> set[datetime.date]:
    return {date for (date,) in output.slices("recommendations", equals(campaign=campaign), ["run_date"])}


def window_of(mail: Mail, settings: Settings) -> Window:
    """Open at --sent-at, else at an export on the run date or the day after, and else at the start of the run date."""
    night = settings.replace(run_date=mail.date).night
    exported = mail.exported_at and mail.exported_at.astimezone(night.zone)
    opens = datetime.datetime.combine(mail.date, settings.request.sent_at or datetime.time(), night.zone)
    if exported and not settings.request.sent_at and exported.date() in (mail.date, days_from(mail.date, 1)):
        opens = exported
    closes = datetime.datetime.combine(days_from(opens.date(), settings.request.days), opens.timetz())
    return Window(mail.date, mail, opens.timestamp(), closes.timestamp())


def arms_of(output: Output, ours: Period, settings: Settings) -> list[Arm]:
    """Find the campaign's arm, and that of --against or else of its control group, if there is one."""
    name = settings.night.campaign
    against = settings.request.against

    def arm(name: str, period: Period, windows: list[Window]) -> Arm:
        return Arm(name, windows, period.published, history.published_before(output, name, windows[0].mail.date))

    def windows_of(mails: Sequence[Mail]) -> list[Window]:
        return [window_of(mail, settings) for mail in mails]

    if against:
        theirs = period_of(output, against, settings, with_pruned=False)
        own, other = windows_of(ours.mails), windows_of(theirs.mails)
        if ours.is_exported and not theirs.is_exported:
            other = _following(own, theirs.mails) or other
        elif theirs.is_exported and not ours.is_exported:
            own = _following(other, ours.mails) or own
        return [arm(name, ours, own), arm(against, theirs, other)]
    controlled = _latest_with_control(ours.mails)
    mailed = arm(name, ours, windows_of(controlled or ours.mails))
    if not controlled:
        return [mailed]
    return [mailed, mailed._replace(name=CONTROL if name != CONTROL else "no mail", is_control=True)]


def _following(mailed: Sequence[Window], unmailed: Sequence[Mail]) -> list[Window]:
    """Give an arm that got no mail the mailed arm's windows, each with its own latest lists by then."""
    latest = ((window, [mail for mail in unmailed if mail.date <= window.date]) for window in mailed)
    return [window._replace(mail=mails[-1]) for window, mails in latest if mails]


def _latest_with_control(mails: Sequence[Mail]) -> list[Mail]:
    """Keep the latest stretch of mails that had one and the same control group."""
    ends = [place for place, mail in enumerate(mails) if mail.run.control_customers]
    if not ends:
        return []
    own = split_of(mails[ends[-1]].run)
    return list(takewhile(lambda mail: split_of(mail.run) == own, mails[ends[-1] :: -1]))[::-1]
