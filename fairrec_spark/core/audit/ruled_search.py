"""The exact search for violations under limits and caps, in the groups that the bound leaves.

LANES customers go through a part of the sorted lists together. A list is cleared once its start, plus the best rest
that the part has to offer, is no violation for any of them. Ever longer starts are tried, and a list that none
of them clears is compared exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.lists import exposure_of
from fairrec_spark.core.audit.envy import (
    MOST_STEPS,
    Judges,
    Utilities,
    Violations,
    compare_exactly,
    fill_tables,
    make_judges,
    make_tables,
)
from fairrec_spark.core.audit.parts import Parts, Rests, bound_rests, make_parts, make_rests
from fairrec_spark.core.audit.rivals import Rivals, by_selling_out
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.vectors import LANES, add, any_above, load, maximum, subtract, zero_rows
from fairrec_spark.core.scores.model import ScoreModel, with_customers

START_SHARES = (0.4, 0.6, 1)  # of a list, tried in turn. Shorter starts seldom clear it for every lane.


class Searched(NamedTuple):
    """The lists to search."""

    rivals: Rivals
    published: Array  # the same lists in their own order, in which the check of all pairs also adds them up
    parts: Parts
    start_lengths: Array  # rising, up to k


class SearchPiece(NamedTuple):
    """The customers who search."""

    side: dict[str, Array]
    mine: Array  # their lists
    top: Array
    left: Array  # the groups that the bound has not cleared, a bit for each


class LaneSpace(NamedTuple):
    """One thread's working space."""

    tables: Utilities
    rests: Rests
    content: Array  # by lane: a list is cleared if it has at most this many steps without its best product
    open_lists: Array  # those of a part that are not cleared yet


@inline
def _choose_lanes(left: Array, group: int, space: LaneSpace) -> bool:
    """Let only the customers for whom the group is left keep a list open. Returns whether there are any."""
    is_left = False
    space.content[:] = MOST_STEPS
    for lane in range(len(left)):
        if left[lane] >> group & 1:
            space.content[lane] = space.tables.content[lane]
            is_left = True
    return is_left


@inline
def _may_be_violation(row: Array, length: int, space: LaneSpace) -> bool:
    """Tell whether the first `length` products of a list, with the best rest of its part, could be a violation."""
    total = load(space.rests.total[np.uint64(length)])
    most = load(space.rests.most[np.uint64(length)])
    for depth in range(length):
        steps = load(space.tables.steps[np.uint32(row[depth])])
        total = add(total, steps)
        most = maximum(most, steps)
    return any_above(subtract(total, most), load(space.content))


@inline
def _open_all(parts: Parts, part: int, open_lists: Array) -> int:
    """Open every list of a part. Returns how many those are."""
    first = parts.start[part]
    count = parts.start[part + 1] - first
    for i in range(count):
        open_lists[i] = first + i
    return count


@inline
def _keep_open(products: Array, count: int, length: int, space: LaneSpace) -> int:
    """Drop those of the `count` open lists that their first `length` products clear. Returns how many stay."""
    kept = as_int(0)
    for at in space.open_lists[:count]:
        space.open_lists[np.uint64(kept)] = at
        kept += _may_be_violation(products[at], length, space)  # A branch here would be hard to predict.
    return kept


@kernel
def _search(source: ScoreModel, first: int, left: Array, searched: Searched, judges: Judges, space: LaneSpace) -> int:
    """Search for the customers from `first` on, whose groups are `left`. Returns how many lists were opened."""
    (rivals, published, parts, start_lengths) = searched
    opened = 0
    fill_tables(source, first, len(left), judges, space.tables)
    for part in range(len(parts.group)):
        if _choose_lanes(left, parts.group[part], space):
            bound_rests(parts, part, space.tables.steps, space.rests)
            count = _open_all(parts, part, space.open_lists)
            opened += count
            for length in start_lengths:
                count = _keep_open(rivals.products, count, length, space)
            for at in space.open_lists[:count]:
                compare_exactly(published[at], rivals.customer[at], first, len(left), judges, space.tables)
    return opened


class RuledSearch:
    """A job for `Workers`. It gives the violations of a piece of customers, and how many pairs it looked at.

    It takes rivals whose products are in their published order, and each product's place in the order of selling out.
    """

    def __init__(self, shared: tuple[ScoreModel, Rivals, Array]) -> None:
        self.products, published, place = shared
        self.k = published.products.shape[1]
        rivals = published._replace(products=by_selling_out(published.products, place))
        parts = make_parts(rivals, self.products.n)
        start_lengths = np.unique([math.ceil(share * self.k) for share in START_SHARES])
        self.searched = Searched(rivals, published.products, parts, start_lengths)
        self.listed = np.flatnonzero(exposure_of(rivals.products, self.products.n))

    def _space(self) -> LaneSpace:
        part_sizes = np.diff(self.searched.parts.start)
        return LaneSpace(
            tables=make_tables(self.products.n, self.listed),
            rests=make_rests(self.k),
            content=zero_rows(1, np.uint16)[0],
            open_lists=np.empty(part_sizes.max(), np.uint32),
        )

    def __call__(self, piece: SearchPiece) -> tuple[Violations, int]:
        source = with_customers(self.products, piece.side)
        judges = make_judges(source, piece.mine, piece.top)
        space = self._space()
        compared = 0
        for first in range(0, source.m, LANES):
            left = piece.left[first : first + LANES].copy()
            compared += len(left) * _search(source, first, left, self.searched, judges, space)
        return judges.found, compared
