"""What the methods of `FairRec` return. Tables are made when they are first asked for."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame


def _data_frame(rows: Any) -> pd.DataFrame:
    import pandas as pd  # The command line never waits for it.

    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Result:
    """What a command found. `str()` gives the summary that the command line prints.

    Attributes:
        record: All of it, as the command prints it under `--json`.
    """

    record: dict[str, Any] = field(repr=False)
    _summary: str = field(repr=False)

    def __str__(self) -> str:
        return self._summary

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._summary)}</pre>"


@dataclass(frozen=True)
class Report(Result):
    """A result that has a page. `FairRec.report` returns one, with the record of the run that it describes."""

    _page: Callable[[], str] = field(repr=False)

    def report(self) -> str:
        """Return the report, as one self-contained HTML page. A notebook shows it when this object ends a cell."""
        return self._page()

    def _repr_html_(self) -> str:
        from fairrec_spark.report.page import inline

        return inline(self.report())


@dataclass(frozen=True)
class Recommendations(Report):
    """The result of `FairRec.recommend` or `FairRec.publish`."""

    _table: Callable[[str], Any] = field(repr=False)

    @cached_property
    def recommendations(self) -> DataFrame:
        """A row for each slot: customer_id, rank, product_id, score, reason, source and because."""
        return self._table("recommendations")

    @cached_property
    def exposure(self) -> DataFrame:
        """For each product its floor, its exposure, and what plain top-k would give it."""
        return self._table("exposure")

    @cached_property
    def metrics(self) -> DataFrame:
        """The method, metric and value, for these lists and for plain top-k."""
        return self._table("metrics")

    @cached_property
    def producers(self) -> DataFrame | None:
        """The exposure by producer, or None if the catalog names none."""
        return self._table("producers")


class Sweep(Report):
    """The result of `FairRec.sweep`."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method, k and alpha, and a column for each metric."""
        return _data_frame(self.record["sweep"])


@dataclass(frozen=True)
class Tuning(Report):
    """The result of `FairRec.tune`.

    Attributes:
        settings: The chosen `half_life_days`, `trend`, `popularity` and `rank`, as keywords of `FairRec`.
    """

    settings: dict[str, Any]

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each kind of list, its `purchases` in the last window, and its `gain` over top-k with the defaults.

        The gain lies between `low` and `high`. Under `buy_again` those are first purchases, and `repeats` has the rest.
        """
        rows = [
            {
                "lists": name,
                "purchases": each["purchases"],
                "gain": each["gain"]["estimate"],
                "low": each["gain"]["low"],
                "high": each["gain"]["high"],
                "repeats": each.get("repeats"),
            }
            for name, each in self.record["tuning"]["lists"].items()
        ]
        return _data_frame(rows).dropna(axis=1)


@dataclass(frozen=True)
class Measurement(Report):
    """The result of `FairRec.measure`.

    Attributes:
        headline: What the mail brought, in one sentence.
    """

    headline: str

    @cached_property
    def weeks(self) -> pd.DataFrame:
        """A row for each week: customers_mailed, sellers_shown, list_purchases, list_revenue and more."""
        return _data_frame(self.record["weeks"])

    @cached_property
    def campaigns(self) -> pd.DataFrame:
        """A row for each campaign: customers, buyers, purchases, revenue and list_purchases."""
        return self._by_name("campaigns")

    @cached_property
    def differences(self) -> pd.DataFrame:
        """A row for each metric: the `estimate` for each customer, from `low` to `high`."""
        return self._by_name("differences")

    def _by_name(self, key: str) -> pd.DataFrame:
        rows = self.record[key]
        return _data_frame(list(rows.values())).set_axis(list(rows))


@dataclass(frozen=True)
class Status(Result):
    """The result of `FairRec.status`. It is true only if the night is published.

    Attributes:
        published: Whether the night's lists may be sent.
        run_id: Of the run that published them, or None.
    """

    published: bool
    run_id: str | None

    def __bool__(self) -> bool:
        return self.published


class Explanation(Result):
    """The result of `FairRec.explain`."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A customer's list, a producer's most shown products, or the one row of a product."""
        return _data_frame(self.record.get("list") or self.record.get("most_shown") or [self.record])


@dataclass(frozen=True)
class Export(Result):
    """The result of `FairRec.export`. Its `record` is that of the run, with what the recheck found.

    Attributes:
        files: Those that were written.
        left_out: The number of customers whom a suppression list or the audience kept out of them.
    """

    files: list[str]
    left_out: int


@dataclass(frozen=True)
class Pruning(Result):
    """The result of `FairRec.prune`.

    Attributes:
        stages: The numbers of stored stages that were deleted, or would be, by their kind.
        nights: The dates whose published lists were.
    """

    stages: dict[str, int]
    nights: list[str]


@dataclass(frozen=True)
class Withdrawal(Result):
    """The result of `FairRec.withdraw`.

    Attributes:
        run_id: Of the run whose lists were taken back, or None if that had been done before.
    """

    run_id: str | None


@dataclass(frozen=True)
class Erasure(Result):
    """The result of `FairRec.forget`.

    Attributes:
        found: How many of the customers the tables held.
        rows: The numbers of rows that were removed, or would be, by table.
    """

    found: int
    rows: dict[str, int]


@dataclass(frozen=True)
class Statement(Result):
    """The result of `FairRec.statement`.

    Attributes:
        table: A row for each product, or for each producer.
        nights: A row for each night that counts.
    """

    table: pd.DataFrame
    nights: pd.DataFrame
