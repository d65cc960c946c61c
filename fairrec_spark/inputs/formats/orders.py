"""Telling from a file's first rows that it holds orders of several lines."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

ORDER_NAME = r"(?i)(order|invoice|receipt|transaction|basket|bestell|commande)(?!.*(dat|time|status|total|line|item))"
NEARLY_ALL = 0.9
FEWEST_LINES = 2


class Orders(NamedTuple):
    column: str  # that tells the orders apart
    blank: str  # a column that only their first lines fill
    loses_rows: bool  # whether the run reads such a column

    def advice(self, where: str) -> str:
        return (
            f"{where} seems to hold orders of several lines, with {self.blank!r} on the first line only. "
            f"To fill the later lines from the first, give --order-col {self.column!r}."
        )


def find_orders(
    names: Sequence[str], rows: Sequence[Sequence[str]], read: Collection[int], known: Collection[int] = ()
) -> Orders | None:
    """Look for a column of orders whose later lines leave another column blank.

    The run uses the columns in `read`. It uses those in `known` just for their names, so one may yet be the order's.

    >>> rows = [["1", "ann", "mug"], ["1", "", "pot"], ["2", "bob", "mug"], ["", "", "pan"]]
    >>> find_orders(["Order", "Who", "What"], rows, read=[1, 2])
    Orders(column='Order', blank='Who', loses_rows=True)
    """
    whole = [row[: len(names)] for row in rows if len(row) >= len(names)]
    if len(whole) <= FEWEST_LINES:
        return None
    cells = np.array(whole, object)
    is_blank = cells == ""
    named = [i for i, name in enumerate(names) if re.search(ORDER_NAME, name)]
    for key in named or {0} - {*read}:
        # In a column that is not called an order, a blank may as well be a guest's.
        continues = np.append(False, np.where(is_blank[1:, key], bool(named), cells[1:, key] == cells[:-1, key]))
        if continues.sum() < FEWEST_LINES:
            continue
        # A guest's order is blank on its first line too, and so tells nothing.
        first_line = np.maximum.accumulate(np.arange(len(cells)) * ~continues)
        could_repeat = continues[:, None] & ~is_blank[first_line]
        left_blank = (could_repeat & is_blank).sum(axis=0)
        is_once = (left_blank >= FEWEST_LINES) & (left_blank >= NEARLY_ALL * could_repeat.sum(axis=0))
        is_once &= is_blank[~continues].mean(axis=0) <= 0.5
        once = [i for i in np.flatnonzero(is_once).tolist() if i != key]
        if once:
            used = [i for i in once if i in read or i in known]
            return Orders(names[key], names[(used or once)[0]], bool(used))
    return None
