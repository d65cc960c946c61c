"""The models of all concerns together, and the table that leads from a flat name to its models."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, get_type_hints

from pydantic.fields import FieldInfo

from fairrec_spark.settings.allocation import AllocationSettings, RuleSettings, SliceSettings
from fairrec_spark.settings.files import ColumnSettings, FileSettings
from fairrec_spark.settings.history import HistorySettings, NightSettings, ValueSettings
from fairrec_spark.settings.option import Concern, Declared, Need
from fairrec_spark.settings.output import ExportSettings, OutputSettings, SessionSettings
from fairrec_spark.settings.request import RequestSettings
from fairrec_spark.settings.sources import SourceSettings
from fairrec_spark.settings.training import AUTOMATIC, ScoreSettings, TrainingSettings

# The groups of the help whose options a run's record keeps.
RECORDED = (
    "inputs",
    "columns",
    "files",
    "history",
    "scores",
    "training",
    "rules",
    "experiment",
    "allocation",
    "guards",
)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Made by `make_settings`. Only the command line and the pipeline hold all of it."""

    sources: SourceSettings
    columns: ColumnSettings
    files: FileSettings
    values: ValueSettings
    history: HistorySettings
    training: TrainingSettings
    scoring: ScoreSettings
    rules: RuleSettings
    slicing: SliceSettings
    allocation: AllocationSettings
    output: OutputSettings
    night: NightSettings
    export: ExportSettings
    request: RequestSettings
    session: SessionSettings

    given: frozenset[str] = frozenset()  # the options that the user named
    left_open: frozenset[str] = frozenset()  # those of `AUTOMATIC` that have no value of the user's
    command: str = "run"
    from_python: bool = False

    @property
    def counts_purchases(self) -> bool:
        """Whether the values of interactions are counts, and not ratings."""
        return self.training.feedback == "implicit" and not self.sources.customer_locations

    @property
    def trains(self) -> bool:
        return self.sources.trains

    @property
    def automatic(self) -> list[str]:
        """The options that this run chooses for itself."""
        if not (self.sources.interactions and self.trains and self.training.feedback == "implicit"):
            return []
        fades = self.columns.time_col and (self.training.half_life_days or "half_life_days" in self.left_open)
        return [name for name in AUTOMATIC if name in self.left_open and (fades or name in ("rank", "popularity"))]

    @property
    def paths(self) -> list[str]:
        return list(self.sources.named.values())

    def value(self, name: str) -> Any:
        """Look up an option by its flat name."""
        return getattr(getattr(self, OPTIONS[name].concerns[0]), name)

    def flat(self, *groups: str) -> dict[str, Any]:
        """Return the options of some groups of the help as JSON values, by their flat names."""
        models = (getattr(self, concern).model_dump(mode="json") for concern in CONCERNS)
        return {name: value for model in models for name, value in model.items() if OPTIONS[name].group in groups}

    def replace(self, **changes: Any) -> Settings:
        """Change options by their flat names, in every model that has them. The values are not checked."""
        models: dict[str, Any] = {}
        for name, value in changes.items():
            for concern in OPTIONS[name].concerns:
                models[concern] = models.get(concern, getattr(self, concern)).model_copy(update={name: value})
        return dataclasses.replace(self, **models)


CONCERNS: dict[str, type[Concern]] = {
    name: kind
    for name, kind in get_type_hints(Settings).items()
    if name not in ("given", "left_open", "command", "from_python")
}


class Option(NamedTuple):
    key: str  # as users write it
    field: FieldInfo
    group: str
    needs: tuple[Need, ...]
    concerns: tuple[str, ...]


def _describe(name: str) -> Option:
    concerns = tuple(concern for concern, model in CONCERNS.items() if name in model.model_fields)
    parents: Any = CONCERNS[concerns[0]].__mro__
    owner = [model for model in parents if name in getattr(model, "model_fields", ())][-1]
    field = owner.model_fields[name]
    own = next(each for each in field.metadata if isinstance(each, Declared))
    return Option(field.alias or name, field, own.group or owner.group, own.needs, concerns)


OPTIONS = {name: _describe(name) for model in CONCERNS.values() for name in model.model_fields}
