"""An input whose rows can be trusted, and the settings by which it is checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.ids import IdPolicy, policy_of
from fairrec_spark.inputs.opened import SIDES, Marks
from fairrec_spark.inputs.specs import KINDS, MASTER_LISTS, InputSpec
from fairrec_spark.inputs.validate.left_out import NOTHING
from fairrec_spark.record import Examples, InputSummary
from fairrec_spark.settings import ColumnSettings, FileSettings, HistorySettings, NightSettings, Settings, ValueSettings
from fairrec_spark.words import Note


class ValidationRules(NamedTuple):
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
    def of(cls, settings: Settings) -> ValidationRules:
        models = settings.files, settings.columns, settings.night, settings.values, settings.history
        bars_returns = bool(settings.history.buy_again) and settings.command != "measure"
        return cls(*models, settings.sources.trains, settings.counts_purchases, bars_returns)


@dataclass(frozen=True)
class Validated:
    """The usable rows of an input, and what became of the others. Among interactions, see `events.ONLY_SEEN`."""

    kind: InputSpec
    ids: IdPolicy
    frame: DataFrame
    summary: InputSummary
    fingerprint: str = ""  # of the usable rows, whatever their order
    rows: int = 0
    warnings: Sequence[Note | str] = ()
    customers: int = 0  # an estimate, for sizing tasks
    width: int = 0  # of `features`
    latest: float = 0  # of `time`
    odd_sides: frozenset[str] = frozenset()  # whose ids may have other spellings or, as floats, are not all whole
    largest: dict[str, float] = field(default_factory=dict)  # by side: the size of its largest id, if they are numbers
    marks: Marks = field(default_factory=Marks)
    not_offered: DataFrame | None = None  # of a catalog: the rows that its condition or a known column leaves out
    left_out: pa.Table = field(default_factory=lambda: NOTHING)  # of a catalog: those products, each with its reason
    variants: pa.Table | None = None  # of a catalog under --parent-col: variant_id and product_id, as text
    has_versions: bool = False  # whether --version-col is among its columns, or those of its orders
    orders: InputSummary | None = None  # of interactions under --orders
    always_seen: Validated | None = (
        None  # of interactions: the pairs that meet --seen-where, or were returned or disliked
    )
    derived: Sequence[Validated] = ()  # its returns, titles or addresses
    is_revenue_shared: bool = False  # whether the amount of an order or a basket was split among its lines
    has_addresses: bool = False  # among the ids of its customers

    @property
    def where(self) -> str:
        return self.summary.source

    @property
    def sides(self) -> list[str]:
        return [side for side in SIDES if side in self.frame.columns]

    def id_type(self, role: str) -> str:
        return dict(self.frame.dtypes)[role]

    def changed(self, frame: DataFrame, how: str, **others: Any) -> Validated:
        """Replace the rows. `how` must tell this change from any other, since it goes into the fingerprint."""
        return replace(self, frame=frame, fingerprint=f"{self.fingerprint} {how}", **others)

    def without(self, counts: Mapping[str, int], frame: DataFrame, how: str) -> Validated:
        """Do as `changed`, where so many more rows were set aside for each reason."""
        rejected = dict(self.summary.rejected)
        for reason, rows in counts.items():
            before = rejected.get(reason, Examples(rows=0))
            rejected |= {reason: Examples(rows=before.rows + rows, examples=before.examples)} if rows else {}
        used = self.summary.used - sum(counts.values())
        if used <= 0:
            reasons = "".join(f" {found.rows:,} were set aside: {reason}." for reason, found in rejected.items())
            raise InputError(f"{self.kind.name}: {self.where} has no usable rows.{reasons} Nothing was published.")
        return self.changed(frame, how, summary=self.summary.model_copy(update={"used": used, "rejected": rejected}))


class Inputs(dict[str, Validated]):
    """The inputs of a run, by the names of their kinds."""

    @classmethod
    def of(cls, *inputs: Validated) -> Inputs:
        return cls({each.kind.name: each for each in inputs})

    def updated(self, *inputs: Validated) -> Inputs:
        return Inputs.of(*self.values(), *inputs)

    def without(self, name: str) -> Inputs:
        return Inputs({each: rows for each, rows in self.items() if each != name})

    def where(self, test: Callable[[InputSpec], object]) -> list[Validated]:
        """List the inputs whose kind passes a test, in the order of the table of kinds."""
        return [self[name] for name, kind in KINDS.items() if name in self and test(kind)]

    def read_by(self, stage: str) -> Inputs:
        return Inputs.of(*self.where(lambda kind: stage in kind.read_by))

    @property
    def ids(self) -> IdPolicy:
        return next(iter(self.values())).ids

    @property
    def history(self) -> Validated | None:
        return next(iter(self.where(lambda kind: kind.is_history)), None)

    def master_list(self, side: str) -> Validated | None:
        """Find the audience for "customer", or the catalog for "product"."""
        return self.get(MASTER_LISTS[side].name)

    def main(self, side: str) -> Validated:
        """Find the input whose ids of a side are the published ones."""
        return self.where(lambda kind: side in kind.gives_ids)[0]

    def id_type(self, side: str) -> str:
        main = self.main(side)
        return "bigint" if main.kind.is_matrix else main.id_type(side)

    @property
    def id_types(self) -> dict[str, str]:
        return {f"{side}_id": self.id_type(side) for side in SIDES}

    @property
    def summaries(self) -> dict[str, InputSummary]:
        own = {name: each.summary for name, each in self.items() if not each.kind.is_derived}
        orders = self.history.orders if self.history else None
        return own | ({"orders": orders} if orders else {})
