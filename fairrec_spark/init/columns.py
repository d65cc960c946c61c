"""Which columns of a sample may play a role, by their names and by their cells."""

from __future__ import annotations

import re
import warnings

import pandas as pd
import pyarrow as pa

from fairrec_spark.inputs import CURRENCY, DATE, WITH_COMMA, WITH_POINT, Preview, date_order, known
from fairrec_spark.io.ids.spelling import EMAIL, NO_ID, normalize_ids

LOOKED_AT = 2_000  # cells of a column
NEARLY_ALL = 0.9
EPOCH = r"(1\d{9}|[89]\d{8})(\d{3}){0,3}(\.\d+)?"  # since 1995
DAY_NUMBER = r"[345]\d{4}(\.\d+)?|(19|20)\d{6}"  # Excel's, or a date without separators
NO_IDS = ("order", "time", "event", "status", "quantity", "rating", "revenue")


def _some(cells: pd.Series) -> pd.Series:
    """Take cells from all over the column, without the blanks."""
    some = cells[:: max(len(cells) // LOOKED_AT, 1)].str.strip()
    return some[some != ""]


def looks_like(cells: pd.Series, pattern: str) -> bool:
    some = _some(cells)
    return bool(len(some) and some.str.fullmatch(pattern).mean() >= NEARLY_ALL)


def are_numbers(cells: pd.Series) -> bool:
    return looks_like(_some(cells).str.replace(rf"{CURRENCY}|\s", "", regex=True), f"(?:{WITH_POINT})|(?:{WITH_COMMA})")


def filled(cells: pd.Series) -> float:
    return float((cells != "").mean()) if len(cells) else 0.0


def fullest_first(sample: Preview, columns: list[str]) -> list[str]:
    """Keep the order of the names, except that a mostly blank column yields to one that is far fuller."""
    shares = {column: filled(sample.rows[column]) for column in columns}
    return sorted(columns, key=lambda column: shares[column] < max(shares.values()) / 3)


def times(sample: Preview) -> list[str]:
    rows = sample.rows
    by_name = [
        each for each in known.named("time", sample.columns) if looks_like(rows[each], f"{DATE}|{EPOCH}|{DAY_NUMBER}")
    ]
    by_cells = (
        each for each in sample.columns if looks_like(rows[each], f"{DATE}|{EPOCH}" if each.isdecimal() else DATE)
    )
    return fullest_first(sample, by_name or list(by_cells))


def customers(sample: Preview) -> list[str]:
    by_name = known.named("customer", sample.columns)
    return fullest_first(sample, by_name or [each for each in sample.columns if looks_like(sample.rows[each], EMAIL)])


def products(sample: Preview) -> list[str]:
    """List the columns that are named as products are, or else the only other one that is named as an id."""
    by_name = known.named("product", sample.columns)
    if by_name:
        return fullest_first(sample, by_name)
    others = [each for each in id_like(sample) if each not in customers(sample)]
    return [each for each in others if re.search("(id|code|key|no|nr)$", known.folded(each))] or others


def id_like(sample: Preview) -> list[str]:
    """List the columns that have no other role, and whose cells are of many kinds and repeat, as ids in orders do."""
    taken = {*times(sample), *(column for role in NO_IDS for column in known.named(role, sample.columns))}
    free = (column for column in sample.columns if column not in taken)
    return [
        each
        for each in free
        if not looks_like(sample.rows[each], r"\d|\d+[.,]\d*[1-9]0?") and 1 < len(sample.ids(each)) < len(sample.rows)
    ]


def look_like_names(cells: pd.Series) -> bool:
    return looks_like(cells, r"[^\d@]*\w[^\d@]*")


def as_times(cells: pd.Series) -> pd.Series:
    """Read times well enough to count days. A cell that pandas cannot read is NaT."""
    distinct = pd.Series(cells.unique())
    numbers = pd.to_numeric(distinct, errors="coerce")
    if numbers.min() > 1e8:  # Since 1970, in seconds or in thousandths of the unit before.
        found = pd.to_datetime(numbers / 1000 ** (len(str(int(numbers.max()))) // 3 - 3), unit="s", errors="coerce")
    else:
        first_parts = pd.to_numeric(distinct.str.extract(f"^{date_order.UNORDERED_DATE}")[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has to guess each cell's format
            found = pd.to_datetime(distinct, errors="coerce", utc=True, dayfirst=bool(first_parts.max() > 12))
    return cells.map(pd.Series(found.array, distinct))


def as_ids(cells: pd.Series) -> pd.Series:
    """Give each id the form that all its spellings share, or None if it is blank."""
    distinct = cells.unique()
    forms = pd.Series(normalize_ids(pa.array(distinct, pa.string())).to_pandas().to_numpy(), distinct)
    return cells.map(forms.where(~forms.isin(["", *NO_ID]), None))
