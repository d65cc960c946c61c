"""What earlier nights mean for this one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from pyspark.sql import DataFrame

from fairrec_spark.record import Model, Record
from fairrec_spark.stages.prepare.nights import Nights


@dataclass(frozen=True)
class Past:
    """The past of a backtest: none, but perhaps an older model. `PublishedPast` reads a real one from the output."""

    older_models: Sequence[Model] = ()
    is_backtest: ClassVar[bool] = True  # so that a side file need not match the scores of back then

    @property
    def last_night(self) -> Record | None:
        """The run of the campaign's last published night before this one."""
        return None

    def erasures(self) -> DataFrame | None:
        """Read the hashes of the erased ids."""
        return None

    def recent_lists(self) -> DataFrame | None:
        """Read the pairs that --no-repeat-days bars."""
        return None

    def silent_campaigns(self) -> list[str]:
        """Warn of each of --no-repeat-campaigns that has no lists to bar."""
        return []

    def models(self) -> Sequence[Model]:
        """List the campaign's own models that are young enough to be kept, the newest first."""
        return self.older_models

    def shared_models(self) -> Sequence[Model]:
        """List those that other slices used tonight."""
        return ()

    def chosen_settings(self) -> Mapping[str, float]:
        """Tell what the campaign last chose for itself."""
        return {}

    def last_floor_nights(self) -> int:
        """Tell how many nights the floor of the last published night spans."""
        return 1

    def nights(self, length: int) -> Nights:
        """Describe the nights around this one, for floors that span so many."""
        return Nights(0)

    def arms(self) -> DataFrame | None:
        """Read the spellings in which the experiment has published its customers."""
        return None
