"""One Delta table: the interface of both writers, and what they share. This imports no Spark."""

from __future__ import annotations

import datetime
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import tenacity

from fairrec_spark.errors import FairRecError
from fairrec_spark.io.tables.names import Where

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame

    from fairrec_spark.io.transfer import Rows

NO_RETENTION = "interval 0 hours"
ATTEMPTS = 12
_CONFLICTS = re.compile(
    r"Concurrent\w+Exception|(Protocol|Metadata)Changed|DELTA_CONCURRENT|_CHANGED\]|ALREADY_EXISTS|NON_EMPTY_LOC|"
    r"^CommitFailedError"
)

Columns = list[tuple[str, str]]  # names, and types as Spark's SQL writes them


class MissingFiles(FairRecError):
    """The log names files that are gone."""


class Stamp(NamedTuple):
    """The columns that say whose rows they are. Working data ends with its key."""

    campaign: str
    run_date: datetime.date
    run_id: str
    key: str | None = None

    def describe(self, replace: Where, action: str | None = None) -> str:
        """Say what a commit did and for whom, as the `userMetadata` of the table's history.

        >>> Stamp("mail", datetime.date(2026, 3, 1), "r1").describe(replace=())
        '{"action": "append", "campaign": "mail", "run_date": "2026-03-01", "run_id": "r1"}'
        """
        whose = {column: str(value) for column, value in self._asdict().items() if value is not None}
        return json.dumps({"action": action or ("replace" if replace else "append")} | whose)

    def around(self, columns: Columns) -> Columns:
        """List all the columns of a table: campaign, run_date and run_id, then these, then the key if there is one."""
        return [
            ("campaign", "string"),
            ("run_date", "date"),
            ("run_id", "string"),
            *columns,
            *([("key", "string")] if self.key else []),
        ]


class Matching(NamedTuple):
    """A filter for the rows whose id in `column`, written as text, is one of `texts`."""

    column: str
    texts: Sequence[str]
    ignores_case: bool = False


class TableLayout(NamedTuple):
    """What is fixed about a table, whatever its columns."""

    partitions: tuple[str, ...]
    properties: dict[str, str]
    may_lose_files: bool  # whether `prune` may free its files under a reader


def _lost_a_race(error: BaseException) -> bool:
    return bool(_CONFLICTS.search(f"{type(error).__name__} {str(error)[:2_000]}"))


# Repeats a commit that lost a race. A lost commit changed nothing.
retrying = tenacity.retry(
    retry=tenacity.retry_if_exception(_lost_a_race),
    stop=tenacity.stop_after_attempt(ATTEMPTS),
    wait=tenacity.wait_random_exponential(multiplier=0.5, max=5),
    reraise=True,
)


class Table(ABC):
    """A Delta table, or the place for one. A `Where` names partition columns only."""

    @property
    @abstractmethod
    def properties(self) -> Mapping[str, str] | None:
        """None if nothing is there, and empty for files that are no Delta table."""

    @property
    @abstractmethod
    def columns(self) -> Columns: ...

    @abstractmethod
    def read(self, where: Where) -> DataFrame: ...

    @abstractmethod
    def fetch(
        self, where: Where, columns: Sequence[str], matching: Matching | None = None, limit: int | None = None
    ) -> list[dict[str, Any]]:
        """Fetch a few rows to the driver. A column of a later format is None, and pruned files are left out."""

    @abstractmethod
    def to_arrow(self, where: Where, columns: Sequence[str]) -> pa.Table:
        """Fetch many rows to the driver. A column that the table does not have is left out."""

    @abstractmethod
    def slices(self, where: Where, columns: Sequence[str]) -> set[tuple[Any, ...]]:
        """List the distinct values of some partition columns, such as {("mail",), ("web",)} for ["campaign"]."""

    @abstractmethod
    def whole_runs(self, where: Where, last_column: str | None) -> list[str]:
        """List the runs with rows, and with a value in `last_column` if one is named. Raises `MissingFiles`."""

    @abstractmethod
    def history(self, limit: int | None = None) -> dict[int, str]:
        """Read the `userMetadata` of the latest commits by version. It is empty for a commit with none."""

    @abstractmethod
    def create(self, columns: Columns) -> None:
        """Make the table, unless it is there."""

    @abstractmethod
    def write(self, rows: Rows, stamp: Stamp, replace: Where) -> None:
        """Add rows in one commit, in place of those that meet `replace` unless that is empty."""

    @abstractmethod
    def delete(self, where: Where, note: str) -> None:
        """Delete whole partitions in one commit. `note` is its `userMetadata`, where the writer can give one."""
