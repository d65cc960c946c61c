"""Which night this is, and what the customers' history means for it."""

from __future__ import annotations

import datetime
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import model_validator

from fairrec_spark.settings.kinds import Date, Days, Events, Names, Slots, Text, Weights, Whole, Zone, date_of
from fairrec_spark.settings.option import (
    CONDITIONS,
    FACTORS,
    INTERACTIONS,
    TIMES,
    Concern,
    Need,
    Seeded,
    given,
    option,
    required,
)

EVENTS = given("event_col")
A_CLOCK = Need(
    "--time-col, if --run-date is given",
    lambda run: given("time_col", *CONDITIONS).holds(run) or "run_date" not in run.given,
)
VALUES = Need(
    "values to combine: those that ALS learns from, --scores, or the ratings of locations",
    lambda run: run.trains or run.value("scores") or run.value("customer_locations"),
)


def days_from(date: datetime.date, days: int) -> datetime.date:
    """Add days to a date, stopping at the ends of the calendar."""
    return datetime.date.fromordinal(min(max(date.toordinal() + days, 1), datetime.date.max.toordinal()))


class NightSettings(Seeded):
    group = "output"

    campaign: Text = option("default", "the name of this series of nights", max_length=200)
    run_date: Date | None = option(None, "YYYY-MM-DD, or an ISO time (default: today, in UTC or the time zone)")
    time_zone: Zone | None = option(
        None, "like Europe/Paris: where days end, and what times without a zone mean", A_CLOCK, group="history"
    )
    no_repeat_days: Whole = option(0, "bar what the campaign sent in these last days", group="history", ge=0, le=36_500)
    no_repeat_campaigns: Names | None = option(
        None, "also bar what these campaigns sent in those days, and tonight", group="history"
    )

    order: Literal["shuffled", "id"] = option("shuffled", "the order of turns", group="allocation")

    @model_validator(mode="before")
    @classmethod
    def _date_in_zone(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Take a moment, as a scheduler gives it, for the date that it has in the time zone."""
        return (
            values | {"run_date": date_of(values["run_date"], values.get("time_zone"))}
            if values.get("run_date")
            else values
        )

    @property
    def zone(self) -> datetime.tzinfo:
        return ZoneInfo(self.time_zone) if self.time_zone else datetime.timezone.utc

    @property
    def date(self) -> datetime.date:
        return self.run_date or datetime.datetime.now(self.zone).date()

    def midnight(self, days: int) -> float:
        """Return the start of the day so many days after the run date, in seconds since 1970.

        >>> NightSettings(run_date="1970-01-01", time_zone="America/New_York").midnight(1) / 3600
        29.0
        """
        return self.at(datetime.time(), days)

    def at(self, clock: datetime.time, days: int) -> float:
        """Return that time of the day so many days after the run date, in seconds since 1970."""
        return datetime.datetime.combine(days_from(self.date, days), clock, self.zone).timestamp()

    @property
    def salt(self) -> str | None:
        """The text that shuffles this night's turns, or None for turns in id order."""
        return f"{self.seed} {self.date}" if self.order == "shuffled" else None


class ValueSettings(Concern):
    group = "history"

    event_weights: Weights | None = option(None, "like view=1,cart=3,purchase=10; 0 ignores a type", required(EVENTS))
    combine: Literal["auto", "sum", "mean", "max"] = option("auto", "for repeated pairs; auto sums counts", VALUES)

    def rule_or(self, usual: str) -> str:
        return usual if self.combine == "auto" else self.combine


class HistorySettings(Concern):
    group = "history"

    seen_events: Events | None = option(None, "the types that exclude a product (default: all)", required(EVENTS))
    seen_days: Days | None = option(None, "a product may be offered again this long after it was seen", required(TIMES))
    include_seen: bool = option(False, "allow products that the customer already has", INTERACTIONS)

    buy_again: Slots | None = option(
        None, "rank this many repeats that are due ahead of the model's", required(FACTORS), required(TIMES)
    )
    buy_again_after_days: Whole = option(
        7, "no repeat is due sooner after its purchase", given("buy_again"), ge=0, le=36_500
    )

    def since(self, night: NightSettings) -> float | None:
        """Return the earliest time that still counts as seen: the start of the day `seen_days` before the run date."""
        return self.seen_days and night.midnight(-self.seen_days)
