"""Every kind of input, in one table. Reading, `prepare`, the reuse keys and the backtests all ask it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from fairrec_spark.inputs import roles
from fairrec_spark.inputs.columns import Wanted
from fairrec_spark.inputs.opened import SIDES
from fairrec_spark.settings import Settings


@dataclass(frozen=True)
class InputSpec:
    name: str  # also that of its option
    roles: Callable[[Settings], list[Wanted]]  # its columns
    # The stages that are given its rows, and so have them in their keys: "scores", "catalog" or "customers".
    read_by: tuple[str, ...]
    condition: str | None = None  # the option whose SQL its rows must meet
    gives_ids: tuple[str, ...] = ()  # the sides whose ids are published as it has them; the first such row counts
    master_of: str | None = None  # the side of which it lists everyone who takes part tonight
    # What it keeps off the lists. That is a promise: the input may be empty, and near misses are applied.
    bars: Literal["pairs", "customers"] | None = None
    prefers: bool = False  # whether its pairs rank ahead of the model's; it may be empty too
    # Whose an id is that a variant shares with another product. None if it names no variants.
    variants: Literal["the variant's", "the product's", "both"] | None = None
    # In a backtest: kept as it is, cut at the date, or dropped since it speaks of tonight alone.
    in_backtest: Literal["kept", "cut", "dropped"] = "kept"
    is_bulk: bool = False  # whether a few unreadable rows may be set aside
    is_history: bool = False  # whether its rows are what customers did
    is_log: bool = False  # whether they are what became of mails
    is_derived: bool = False  # by the run itself, so that it has no option, no summary and no say in spellings
    is_matrix: bool = False  # whose ids are the numbers of its rows and columns
    factors_of: str | None = None  # a side
    keeps_cells: bool = False  # all of them, for the export
    lends_to: str | None = None  # the input that takes columns from it, and through which alone its rows are read

    @property
    def fingerprint(self) -> str:
        return self.name

    @property
    def may_be_empty(self) -> bool:
        return self.bars is not None or self.prefers

    @property
    def may_name_addresses(self) -> bool:
        """Whether a row with no id is known by its address."""
        return self.bars is not None or self.is_log

    @property
    def has_versions(self) -> bool:
        """Whether a later row may replace an earlier one. Where rows only bar, each of them does."""
        return not (self.bars or self.prefers or self.is_matrix or self.is_log)

    @property
    def unmet(self) -> str:
        """The reason for which its condition sets a row aside."""
        return f"does not meet --{self.name}-where"


def _factors(side: str) -> InputSpec:
    return InputSpec(
        f"{side}_factors", partial(roles.of_factors, side), ("scores",), gives_ids=(side,), factors_of=side
    )


def _locations(side: str) -> InputSpec:
    return InputSpec(f"{side}_locations", partial(roles.of_locations, side), ("scores",), gives_ids=(side,))


_TABLE = (
    InputSpec("score_matrix", lambda _: [], ("scores",), gives_ids=SIDES, is_matrix=True),
    InputSpec("scores", roles.of_scores, ("scores",), gives_ids=SIDES, is_bulk=True),
    *map(_factors, SIDES),
    *map(_locations, SIDES),
    InputSpec(
        "interactions",
        roles.of_interactions,
        ("scores", "catalog", "customers"),
        condition="interactions_where",
        gives_ids=SIDES,
        variants="the variant's",
        in_backtest="cut",
        is_bulk=True,
        is_history=True,
    ),
    InputSpec("orders", roles.of_orders, (), is_bulk=True, lends_to="interactions"),
    InputSpec(
        "catalog",
        roles.of_catalog,
        ("catalog",),
        condition="catalog_where",
        master_of="product",
        keeps_cells=True,
    ),
    InputSpec(
        "audience",
        roles.of_audience,
        ("customers",),
        condition="audience_where",
        master_of="customer",
    ),
    InputSpec("exclude", roles.of_exclusions, ("customers",), bars="pairs", variants="both", in_backtest="dropped"),
    InputSpec("suppress", roles.of_suppression, ("customers",), bars="customers"),
    InputSpec(
        "preferred",
        roles.of_preferred,
        ("customers",),
        prefers=True,
        variants="the variant's",
        in_backtest="dropped",
        is_bulk=True,
    ),
    InputSpec("mail_events", roles.of_mail_events, (), is_bulk=True, is_log=True),
    InputSpec("customers", roles.of_erasure, (), bars="customers"),  # those whom `forget` is to erase
    # The lists of the last nights, under --no-repeat-days. They name products, unless made without --parent-col.
    InputSpec(
        "recent",
        roles.of_our_pairs,
        ("customers",),
        bars="pairs",
        variants="the product's",
        in_backtest="dropped",
        is_derived=True,
    ),
    # The interactions that meet --seen-where, and those that were returned or disliked.
    InputSpec(
        "seen",
        roles.of_our_pairs,
        ("customers",),
        bars="pairs",
        variants="the variant's",
        in_backtest="cut",
        is_derived=True,
    ),
    # The customers whose latest order refuses marketing, where there is no audience.
    InputSpec("refused", roles.of_our_pairs, ("customers",), bars="customers", is_derived=True),
    # These are made of an input's rows, usable or not, and are used up before reading ends.
    InputSpec("returns", roles.of_our_pairs, (), variants="the variant's", is_derived=True),
    InputSpec("titles", roles.of_our_pairs, (), variants="the variant's", is_derived=True),
    InputSpec("answers", roles.of_our_pairs, (), is_derived=True),
    InputSpec("addresses", roles.of_our_pairs, (), is_derived=True),
)
KINDS = {kind.name: kind for kind in _TABLE}
MASTER_LISTS = {kind.master_of: kind for kind in _TABLE if kind.master_of}
