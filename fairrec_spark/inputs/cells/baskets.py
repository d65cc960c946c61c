"""Cells that hold several products."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from fairrec_spark.io.tables.names import quoted

MANY_LISTS = 0.05  # the share of cells that must look like lists
QUANTITY = r"[0-9]+ *[\u00d7x] +"  # as in "2 x Mug"


LABELLED = "(?i)sku *[:=] *([^,|;]*[^,|; ])"  # as in "Product ID: 7, Product SKU: MUG-1|Product ID: 9, ..."


class Baskets(NamedTuple):
    example: str
    mark: str  # between the products, or "" if they are labelled
    sql: str  # which splits a cell

    def parts_of(self, cells: pd.Series) -> pd.Series:
        return _parts(_bare(cells), self.mark) if self.mark else cells.str.findall(LABELLED)


def _bare(cells: pd.Series) -> pd.Series:
    return cells.str.replace(QUANTITY, "", regex=True).str.replace(r"""^\[|\]$|["']""", "", regex=True)


def _parts(bare: pd.Series, mark: str) -> pd.Series:
    return bare.str.split(f" *[{mark}] *", regex=True)


def split_baskets(cells: pd.Series, column: str) -> Baskets | None:
    """Find cells whose last part begins another cell. That tells "Mug, Lamp" from a name such as "Mug, blue".

    >>> print(split_baskets(pd.Series(["2 x Mug; 1 x Lamp", "1 x Lamp"]), "Items").sql)  # doctest: +ELLIPSIS
    split(regexp_replace(`Items`, '[0-9]+ *[...x] +', ''), ' *[;] *')
    >>> split_baskets(pd.Series(["Mug, blue", "Mug, red", "Lamp, blue"]), "Items")
    """
    labels = cells.str.count(LABELLED)
    if (labels > 0).mean() > 0.5:
        return Baskets(cells.iloc[labels.argmax()], "", f"regexp_extract_all({quoted(column)}, '{LABELLED}', 1)")
    bare = _bare(cells)
    for mark in ",;|":
        parts = _parts(bare, mark)
        is_list = (parts.str.len() > 1) & parts.str[-1].isin(parts.str[0]) & ~bare.str.fullmatch(r"\d(,\d)?")
        if is_list.any() and is_list.mean() >= MANY_LISTS:
            example = cells[is_list].iloc[0]
            text = quoted(column)
            if re.search(QUANTITY, example):
                text = f"regexp_replace({text}, '{QUANTITY.encode().decode('unicode_escape')}', '')"
            split = f"from_json({text}, 'array<string>')" if example[0] == "[" else f"split({text}, ' *[{mark}] *')"
            return Baskets(example, mark, split)
    return None
