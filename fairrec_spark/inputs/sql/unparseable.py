"""What is said of the cells that SQL could not read, and when they stop the run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.sql.columns import TextColumn
from fairrec_spark.inputs.sql.functions import Reading
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.record import Examples

FEW = 2  # stray cells that stop no run, however small the input, unless they are most of it


def _such_as(found: Examples) -> str:
    return "such as " + " and ".join(map(repr, found.examples))


class Unparseable(NamedTuple):
    """The cells of one column that are not what the SQL needs."""

    column: str
    where: str
    reading: Reading
    found: Examples
    of_rows: int

    def __str__(self) -> str:
        return (
            f"{self.found.rows:,} of {self.of_rows:,} cells in the column {self.column!r} of {self.where} are not "
            f"{self.reading.value}, {_such_as(self.found)}"
        )

    def are_many(self, share: float) -> bool:
        is_over = self.found.rows > share * self.of_rows
        return is_over and (self.found.rows > FEW or 2 * self.found.rows > self.of_rows)


@dataclass
class Findings:
    """What the cells showed under one piece of SQL."""

    sql: Sql
    is_parsed: bool = True
    unparseable: list[Unparseable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unexcused: list[Unparseable] = field(default_factory=list)  # those that some place outside a try_cast reads

    def add(self, unparseable: Unparseable, is_excused: bool) -> None:
        if unparseable not in self.unparseable:
            self.unparseable.append(unparseable)
        if not is_excused and unparseable not in self.unexcused:
            self.unexcused.append(unparseable)

    @property
    def warnings(self) -> list[str]:
        effect = "so the result is blank there" if self.sql.is_expression else "which leaves out what depends on them"
        return [*(f"Under {self.sql}, {each}. They count as null, {effect}." for each in self.unparseable), *self.notes]

    def refuse_unparsed(self) -> None:
        """Call this once Spark has accepted the SQL, since its own message tells more of a mistake."""
        if not self.is_parsed:
            raise InputError(
                f"It cannot be told whether {self.sql} needs its columns as text, numbers or dates. Write it more "
                "plainly, or work it out in a view and name that column."
            )

    def refuse_many(self, most: float, null_share: Callable[[], float]) -> None:
        """Stop if more than the share `most` of a column are strays, and they leave as many results open."""
        many = [each for each in self.unexcused if each.are_many(most)]
        if many and null_share() > most:
            self._refuse(many[0], " or raise --max-unreadable")

    def refuse_any(self) -> None:
        for each in self.unexcused:
            self._refuse(each, "")

    def refuse_in_window(self, unparseable: Unparseable) -> NoReturn:
        """A window passes over a null, so an older row could stand in for the one with the stray."""
        self._refuse(unparseable, ", since the window lets them decide about other rows")

    def _refuse(self, unparseable: Unparseable, more: str) -> NoReturn:
        word = unparseable.found.examples[0].replace("\\", "\\\\").replace("'", "\\'")
        raise InputError(
            f"Under {self.sql}, {unparseable}. Correct them{more}. If it is text, compare it with text in single "
            f"quotes, or put it in string(). If such a cell stands for a blank, put the column in nullif(), as in "
            f"nullif({quoted(unparseable.column)}, '{word}')."
        )


def near_miss_note(sql: Sql, column: TextColumn, found: Examples) -> str:
    return (
        f"Under {sql}, {found.rows:,} cells in {column}, {_such_as(found)}, differ only in letter case, width or "
        "spaces from what they are compared with, and count as different. If they are the same, correct them or, for "
        "case, compare with lower()."
    )
