"""Writing down what the known columns of a sample say, as the condition of its input."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

from fairrec_spark.init import columns
from fairrec_spark.init.choices import Choices
from fairrec_spark.inputs import Preview, Sql, known_columns
from fairrec_spark.words import count

MOST_VALUES = 20  # of a column, in a condition or a question


def words_of(cells: pd.Series) -> pd.Series:
    return cells.str.strip().str.lower()


def matches(cells: pd.Series, pattern: str) -> pd.Series:
    """Tell where the whole cell fits a regular expression, in any letter case."""
    codes, distinct = pd.factorize(cells)
    fits = pd.Series(distinct, dtype=object).str.strip().str.fullmatch(f"(?iu)(?:{pattern})").to_numpy(bool)
    return pd.Series(fits[codes], cells.index)


class SampleCells:
    """The `Cells` of a sample. `parents` has the row of each row's parent."""

    def __init__(self, rows: pd.DataFrame, parents: pd.DataFrame | None = None) -> None:
        self.rows = rows
        self.parents = parents
        self.columns = [column for column in rows.columns if not column.startswith("=")]
        self.header = self.columns
        self.has_parents = parents is not None

    def everyone(self) -> pd.Series:
        return pd.Series(True, self.rows.index)

    def matches(self, column: str, pattern: str, of_parent: bool = False) -> pd.Series:
        rows = self.parents if of_parent and self.parents is not None else self.rows
        return matches(rows[column], pattern)

    def is_future(self, column: str) -> pd.Series:
        times = columns.as_times(self.rows[column])
        return pd.to_datetime(times, utc=True) > pd.Timestamp.now("UTC")

    def count(self, masks: Sequence[pd.Series]) -> list[int]:
        return [int(mask.sum()) for mask in masks]

    def values(self, column: str, mask: pd.Series) -> list[str]:
        return sorted(words_of(self.rows[column][mask]).unique())[:MOST_VALUES]


def rules_of(
    name: str, sample: Preview, used: Iterable[str] = (), parents: pd.DataFrame | None = None
) -> known_columns.ColumnRules:
    """Work out what a run with no condition would do to the sample, as the input of that name."""
    cells = SampleCells(sample.rows, parents)
    found = known_columns.ColumnRules(
        cells, sample.source, f"{name}_where", Sql("", ""), cells.everyone(), taken=set(used)
    )
    return known_columns.rules_for(name, found)


def write_condition(
    found: known_columns.ColumnRules, choices: Choices, more: Sequence[tuple[str, pd.Series, str]] = ()
) -> pd.Series:
    """Set the input's condition, and ask its questions. Returns the rows that a run would keep.

    Args:
        more: Further parts of the condition, each with the rows that it leaves out, and why.
    """
    parts = {rule.column: rule.sql for rule in found.rules if rule.sql}
    conditions = [*(sql() for sql in parts.values()), *(sql for sql, _, _ in more)]
    reasons = [*((rule.reason, rule.bars) for rule in found.rules if rule.sql), *((why, bars) for _, bars, why in more)]
    left_out = found.any(bars for _, bars in reasons)
    if conditions:
        causes = ", ".join(dict.fromkeys(why for why, bars in reasons if bars.any()))
        why = f"leaves out {count(int(left_out.sum()), 'row')} today" + (f": {causes}" if causes else "")
        choices.set(found.option, " AND ".join(conditions), why)
    choices.open += found.questions
    for rule in found.rules:
        if rule.reason == known_columns.FEE and rule.bars.any():
            names = ", ".join(map(repr, found.cells.values(rule.column, rule.bars)))
            choices.counts.append(
                f"Left out of {found.where} as fees: {names}. A condition that quotes a name keeps it."
            )
    kept = found.kept & ~left_out
    if not (kept.any() or found.questions):
        choices.ask(f"{found.option} keeps no row of {found.where}. Add to it the values that should stay.")
    return kept


def has_consent(sample: Preview) -> bool:
    """Tell whether the sample has a column of consent or of refusal, by which some of its rows may be mailed."""
    rules = rules_of("audience", sample).rules
    return any(not rule.bars.all() for rule in rules if rule.reason == known_columns.NO_CONSENT)
