"""What a database or a replication tool leaves: orders in two tables, versions of rows, and marks of deletion."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from fairrec_spark.init import columns, conditions
from fairrec_spark.init.choices import Choices
from fairrec_spark.inputs import Preview, known, known_columns, listing
from fairrec_spark.io.tables.names import quoted

JOINING = "=concat_ws('|', "  # begins the expression for an id of several columns
MOST = 0.5
MOST_OF_ANOTHER = 0.25  # of the orders; guests' orders do move to their new accounts
ISO_DAY = r"\d{4}-?\d\d-?\d\d([T _-]?[\d:-]+)?"  # which sorts as text


class TwoTables(NamedTuple):
    lines: Preview
    orders: Preview
    order_col: str  # of the lines
    id_col: str  # of the orders

    def by_store(self) -> TwoTables:
        """Know an order by its store too, if each store numbers its own."""
        theirs = {known.folded(column): column for column in self.lines.columns}
        for store in known.named("store", self.orders.columns):
            if known.folded(store) in theirs and self.orders.rows.groupby(self.id_col)[store].nunique().max() > 1:
                lines, order_col = _with_joined(self.lines, [theirs[known.folded(store)], self.order_col])
                orders, id_col = _with_joined(self.orders, [store, self.id_col])
                return TwoTables(lines, orders, order_col, id_col)
        return self

    def joined(self, versions: Sequence[str]) -> Preview:
        """Give each line the columns that it lacks, as a run would."""
        own = set(map(known.folded, self.lines.columns))
        orders = latest(self.orders, [self.id_col], versions).rows.drop_duplicates(self.id_col)
        lent = orders.set_index(_plain_ids(orders[self.id_col])).drop(columns=self.id_col)
        lent = lent[[column for column in lent.columns if known.folded(column) not in own]]
        theirs = lent[~lent.index.duplicated()].reindex(_plain_ids(self.lines.rows[self.order_col]), fill_value="")
        rows = pd.concat([self.lines.rows, theirs.set_axis(self.lines.rows.index)], axis=1)
        if not self.orders.is_whole and theirs.index.isin(lent.index).any():
            rows = rows[theirs.index.isin(lent.index)]
        return replace(self.lines, rows=rows, is_whole=self.lines.is_whole and self.orders.is_whole)


def _joining(names: Sequence[str]) -> str:
    return f"{JOINING}{', '.join(map(quoted, names))})"


def _with_joined(sample: Preview, names: Sequence[str]) -> tuple[Preview, str]:
    """Add the column of an expression that joins two others. Also returns its name."""
    first, second = (sample.rows[name] for name in names)
    return replace(sample, rows=sample.rows.assign(**{_joining(names): first + "|" + second})), _joining(names)


def _plain_ids(cells: pd.Series) -> pd.Series:
    return cells.str.strip().str.replace(r"\.0+$", "", regex=True).str.lower()


def two_tables(samples: Sequence[Preview]) -> TwoTables | None:
    """Find lines that name products but no customer, and the table of their orders, which does."""
    found = []
    for lines in samples:
        if not known.named("product", lines.columns) or columns.customers(lines):
            continue
        for order_col in known.named("order", lines.columns):
            for orders in (each for each in samples if each is not lines and columns.customers(each)):
                same = [each for each in orders.columns if known.folded(each) == known.folded(order_col)]
                own = [each for each in orders.columns if known.folded(each) in ("id", "entityid")]
                for id_col in (*same, *known.named("order", orders.columns), *own):
                    shared = len(lines.ids(order_col) & orders.ids(id_col)) / max(len(lines.ids(order_col)), 1)
                    is_named_so = id_col not in own or bool(re.search("(?i)order|sale|invoice", orders.source))
                    are_whole = lines.is_whole and orders.is_whole
                    if shared > MOST or (is_named_so and (shared or not are_whole)):
                        found.append(((is_named_so, shared), TwoTables(lines, orders, order_col, id_col)))
    return max(found, key=lambda each: each[0])[1].by_store() if found else None


def describe_two_tables(tables: TwoTables, choices: Choices) -> None:
    orders = tables.orders
    choices.set("orders", orders.source, "it has the customer of each order, which the lines lack")
    choices.set("order_col", tables.order_col, "names the order of each line")
    choices.set("orders_id_col", tables.id_col, f"its ids match those of {tables.order_col!r}")
    if not orders.rows[tables.id_col].duplicated().any():
        return
    buyers = orders.rows.groupby(tables.id_col)[columns.customers(orders)[0]].nunique()
    if (buyers > 1).mean() > MOST_OF_ANOTHER:
        choices.ask(
            f"Rows of {orders.source} with one {tables.id_col!r} name different customers, so they are no versions of "
            "one order. Name all that tells the orders apart, as order_col and orders_id_col."
        )
    elif not version_of(orders, [tables.id_col]):
        choices.ask(f"{orders.source} has orders that stand twice. Name the column of versions as version_col.")


def _day_of(sample: Preview, own: str | None = None) -> str | None:
    """Find the key of a folder that has a part for each day, or a column of days across which the `own` ids repeat."""
    keys = (key for key in sample.keys if columns.looks_like(sample.rows[key], ISO_DAY))
    named = known.named("snapshot", sample.columns)[:1] if own else []
    return next(keys, None) or next((day for day in named if _is_snapshot(sample, str(own), day)), None)


def _is_snapshot(sample: Preview, own: str, day: str) -> bool:
    """Tell a column of days that list everything. One that is only called a date may as well be a log's."""
    repeats = sample.rows.groupby(own)[day].nunique().max() > 1
    ids = sample.rows[own]
    is_full = ids[_is_last(sample.rows[day])].nunique() > MOST * ids.nunique()
    return bool(repeats and (is_full or known.folded(day) not in ("date", "day")))


def _ranks(cells: pd.Series) -> pd.Series:
    ranks = pd.to_numeric(cells, errors="coerce")
    if ranks[cells != ""].isna().any():
        return pd.to_datetime(cells, errors="coerce", utc=True, format="mixed")
    return ranks


def _is_last(cells: pd.Series) -> pd.Series:
    ranks = _ranks(cells)
    return cells == cells.max() if ranks.isna().all() else ranks == ranks.max()


def _steps(sample: Preview) -> pd.Series:
    steps = pd.Series(0, sample.rows.index)
    for column, pattern, step in known_columns.version_steps(sample.columns):
        steps[conditions.matches(sample.rows[column], pattern)] = step
    return steps


def about_of(sample: Preview, name: str) -> list[str]:
    """List the columns in which versions of one row must agree, for the input of that name."""
    return [column for role in known_columns.ABOUT[name] for column in known.named(role, sample.columns)]


def version_of(sample: Preview, ids: Sequence[str], is_master_list: bool = False) -> str | None:
    """Find the column that orders the rows of one id, if the table has versions or will have."""
    appended = known.named("appended", sample.columns)
    if appended:
        return appended[0]
    rows = sample.rows.assign(**{"=step": _steps(sample)})[sample.rows[ids[0]] != ""]
    repeated = rows[rows.duplicated(ids, keep=False)].drop_duplicates()
    day = _day_of(sample)
    for column in (*filter(None, [day]), *known_columns.version_columns(sample.columns, is_master_list)):
        is_settled = (repeated[column] != "").all() and not repeated.duplicated([*ids, column, "=step"]).any()
        if len(repeated) and is_settled:
            return column
    return None


def master_version(sample: Preview, own: str, name: str) -> str | None:
    """Do as `version_of`. A folder of days has versions even while it holds one day."""
    return _day_of(sample, own) or version_of(sample, [own, *about_of(sample, name)], is_master_list=True)


def line_ids(sample: Preview, product: str) -> list[str]:
    """Find the columns that tell the lines apart: a line's own id, or else its order's and its product."""
    own = [*known.named("line", sample.columns), *(each for each in sample.columns if known.folded(each) == "id")]
    for column in own:
        is_shared = sample.rows.groupby(column)[product].nunique() > 1
        if columns.filled(sample.rows[column]) == 1 and is_shared.mean() < 0.01:
            return [column]
    order = [*known.named("order", sample.columns), *own][:1]
    if order and product.startswith("="):  # The row is a whole order.
        return order
    return [*order, product] if order and columns.filled(sample.rows[order[0]]) == 1 else []


def latest(sample: Preview, ids: Sequence[str], versions: Sequence[str]) -> Preview:
    """Keep the latest rows of each id, by the first of the `versions` that the sample has."""
    column = next((each for each in versions if each in sample.columns), None)
    if not (column and ids):
        return sample
    rank = _ranks(sample.rows[column])
    groups = [sample.rows[each] for each in ids]
    newest = rank.groupby(groups).transform("max")
    steps = _steps(sample).where(rank == newest)
    is_latest = (steps == steps.groupby(groups).transform("max")) | newest.isna() | (sample.rows[ids[0]] == "")
    rows = sample.rows[is_latest].drop_duplicates()
    return replace(sample, rows=rows, keys=(*sample.keys, *filter(None, [_day_of(sample, ids[0])])))


def describe_versions(versions: Sequence[str], history: Preview, ids: Sequence[str], choices: Choices) -> None:
    choices.begin("Versions of rows")
    choices.set("version_col", ", ".join(versions), "in each file that has it, only the latest row of an id counts")
    if not set(versions) & set(history.columns):
        return
    column = next(each for each in versions if each in history.columns)
    telling = [*ids, column, *(each for role in ("quantity", "status") for each in known.named(role, history.columns))]
    if not ids or history.rows.drop_duplicates(telling).duplicated([*ids, column]).any():
        choices.ask(f"No column of {history.source} tells its lines apart. Name one as line_id_col.")
    elif ids[1:]:
        choices.set(
            "line_id_col", _joining(ids), "a line has no id of its own, so it is known by its order and product"
        )
    else:
        choices.set("line_id_col", ids[0], "tells which rows are versions of one line")


def latest_day(sample: Preview, own: str, name: str, choices: Choices) -> list[tuple[str, pd.Series, str]]:
    """Give the condition for daily snapshots, with the rows that it leaves out. `sample` has each id's latest row."""
    days = [key for key in sample.keys if known.is_named("snapshot", key)]
    day = _day_of(sample) or next(iter(days), None)
    if not day:
        if sample.keys and sample.rows[own].duplicated().any():
            choices.ask(
                f"Ids repeat across the folders {listing(sample.keys)} of {sample.source}. If those are snapshots, "
                "name the latest alone."
            )
        return []
    is_latest = _is_last(sample.rows[day])
    if is_latest.mean() > MOST:
        return [(known_columns.latest_day(day), ~is_latest, "not in the latest snapshot")]
    choices.open.append(known_columns.snapshot_question(day, sample.source, name))
    return []


def note_merged(sample: Preview, key: str, choices: Choices) -> None:
    for column in known.named("merged", sample.columns):
        choices.notes.append(
            f"{column!r} of {sample.source} is not used, so one person may get two lists, and be offered what they "
            f"bought. Add {quoted(column)} IS NULL to {key}, and give their orders the id that remains."
        )
