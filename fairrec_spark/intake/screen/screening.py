"""The settings by which rows are screened."""

from __future__ import annotations

from typing import NamedTuple

from fairrec_spark.intake.ids import IdPolicy, policy_of
from fairrec_spark.settings import ColumnSettings, FileSettings, HistorySettings, NightSettings, Settings, ValueSettings


class Screening(NamedTuple):
    files: FileSettings
    columns: ColumnSettings
    night: NightSettings
    values: ValueSettings
    seen: HistorySettings
    trains: bool
    counts_purchases: bool  # whether the values of interactions are counts, and not ratings
    bars_returns: bool = False  # as --seen-where would, since purchases are offered again

    @property
    def ids(self) -> IdPolicy:
        return policy_of(self.files)

    @classmethod
    def of(cls, settings: Settings) -> Screening:
        models = settings.files, settings.columns, settings.night, settings.values, settings.history
        bars_returns = bool(settings.history.buy_again) and settings.command != "measure"
        return cls(*models, settings.sources.trains, settings.counts_purchases, bars_returns)
