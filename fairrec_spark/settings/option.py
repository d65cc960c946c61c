"""How an option is declared: its default, its line of help, and what it needs in order to have an effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from pydantic import BaseModel, ConfigDict, Field

from fairrec_spark.settings.kinds import Whole


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class Run(Protocol):
    """What a `Need` may ask of the settings, which are made of the very options that declare it."""

    @property
    def command(self) -> str: ...

    @property
    def given(self) -> frozenset[str]: ...

    @property
    def from_python(self) -> bool: ...

    @property
    def trains(self) -> bool: ...

    @property
    def paths(self) -> list[str]: ...

    def value(self, name: str) -> Any: ...


class Need(NamedTuple):
    """A condition on a run. `what` completes the sentence "--option does nothing without ..."."""

    what: str
    holds: Callable[[Run], object]
    is_required: bool = False


def required(need: Need) -> Need:
    """Refuse a run that does not meet the need, as it would break the promise that was asked for. Others warn."""
    return need._replace(is_required=True)


def given(*names: str) -> Need:
    """Need one of these options."""
    return Need(" or ".join(map(flag, names)), lambda settings: any(map(settings.value, names)))


def command(*names: str) -> Need:
    """Need one of these commands."""
    return Need(f"the command {' or '.join(names)}", lambda settings: settings.command in names)


CONDITIONS = ("interactions_where", "seen_where", "catalog_where", "audience_where", "eligible_where", "floor_where")
CATALOG, INTERACTIONS, TIMES = given("catalog"), given("interactions"), given("time_col")
ALS = Need("ALS, which trains only if --interactions is the one source of scores", lambda run: run.trains)
FACTORS = Need(
    "trained or given factors as the source of scores", lambda run: run.trains or run.value("customer_factors")
)


@dataclass(frozen=True)
class Declared:
    group: str | None  # of the help, if it is not that of the model
    needs: tuple[Need, ...]


def option(default: Any, text: str, *needs: Need, group: str | None = None, **limits: Any) -> Any:
    """Declare an option. The text of a switch is that of the flag which changes its default, such as --no-repair."""
    field = Field(default, description=text, **limits)
    field.metadata.append(Declared(group, needs))
    return field


class Concern(BaseModel):
    """The options of one concern. An option that several concerns read is declared in a class that they share."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    group: ClassVar[str]  # the heading in the help


class Seeded(Concern):
    group = "allocation"

    seed: Whole = option(0, "for training, turns, samples and baselines", ge=0, lt=2**63)
