"""The real past of a run, read from its output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import history, sent
from fairrec_spark.published.arms import first_spellings
from fairrec_spark.published.nights import Promise, nights_around
from fairrec_spark.record import Model, Record
from fairrec_spark.settings import Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages.prepare.nights import Nights
from fairrec_spark.stages.prepare.past import Past


@dataclass(frozen=True, kw_only=True)
class PublishedPast(Past):
    """Even a run that writes nothing may read the earlier nights under `out`."""

    is_backtest = False

    spark: SparkSession
    settings: Settings
    written: Output | None  # the output that the run writes to

    @cached_property
    def output(self) -> Output | None:
        out = self.settings.output.out
        return self.written or (open_output(self.spark, out) if out else None)

    @cached_property
    def last_night(self) -> Record | None:
        output = self.output
        if not (output and output.exists("recommendations")):
            return None
        night = self.settings.night
        return next(iter(history.published_nights(output, night.campaign, night.date, -1)), None)

    @property
    def _bars_repeats(self) -> bool:
        night = self.settings.night
        return bool(night.no_repeat_days or night.no_repeat_campaigns) and self.settings.command != "tune"

    def erasures(self) -> DataFrame | None:
        return history.erasures(self.output) if self.output else None

    def silent_campaigns(self) -> list[str]:
        night = self.settings.night
        output = self.output if self._bars_repeats else None
        if not output:
            return []
        others = {name: where for name, where in history.recent_slices(night).items() if name != night.campaign}
        return [
            f"--no-repeat-campaigns names {name!r}, which has no published lists from "
            f"{days_from(night.date, -night.no_repeat_days)} to {night.date}. Check the name, and run it first."
            for name, where in others.items()
            if not (output.exists("recommendations") and output.first_run("recommendations", where))
        ]

    def recent_lists(self) -> DataFrame | None:
        if not self._bars_repeats:
            return None
        if not self.output:
            raise InputError("no_repeat_days needs `out`, where the earlier lists were published.")
        return sent.recent_pairs(self.output, self.settings.night)

    def models(self) -> Sequence[Model]:
        days = self.settings.scoring.retrain_days
        if not days:
            return ()
        if not self.written:
            raise InputError("retrain_days keeps the model under `out`, so it needs publish and out.")
        return history.recent_models(self.written, self.settings.night, days)

    def shared_models(self) -> Sequence[Model]:
        days = self.settings.scoring.retrain_days
        if not (days and self.written and self.settings.slicing.slice):
            return ()
        others = history.other_slices(self.written, self.settings.night)
        return [run.model for run in others if run.model and run.model.age_days < days]

    def chosen_settings(self) -> Mapping[str, float]:
        """A new arm of an experiment follows the others, so that all score alike."""
        if self.last_night:
            return self.last_night.auto
        is_arm = self.settings.slicing.slice
        others = history.other_slices(self.output, self.settings.night) if self.output and is_arm else []
        return next((run.auto for run in others if run.auto), {})

    def last_floor_nights(self) -> int:
        window = self.last_night and self.last_night.window
        return window.nights if window else 1

    def nights(self, length: int) -> Nights:
        return nights_around(self.output, self.settings.night, Promise(length, self.settings.rules.floor_by))

    def arms(self) -> DataFrame | None:
        return first_spellings(self.output, self.settings.slicing.slice_salt) if self.output else None


def last_mail(past: Past) -> sent.LastMail | None:
    """Read the last mail of a run that writes to its output, and whose ids are thus those of the tables."""
    if not (isinstance(past, PublishedPast) and past.written and past.last_night):
        return None
    return sent.last_mail(past.written, past.settings.night, past.last_night)
