"""Envy between customers, in compiled blocks. Pairs are counted, never stored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.compiled import Array, inline, kernel
from fairrec_spark.core.intrinsics import prefetch
from fairrec_spark.core.lists import Lists
from fairrec_spark.core.scoring import larger, list_worth, worth
from fairrec_spark.core.source import Source, customer_side, owned, product_side, take, with_customers
from fairrec_spark.core.workers import Workers

TOLERANCE = 1e-9  # of the customer's best k: far above rounding, far below anything that matters
LANES = 64  # customers compared with every list together
PIECE = 4 * LANES
AHEAD = 2  # lists whose steps are on their way from memory
MOST_STEPS = 2**16 - 1


class Envy(NamedTuple):
    """What some customers think of all the other lists, in shares of their own best k."""

    customers: Array
    envy: Array  # the mean over the others; NaN if the customer's best k are worth nothing
    violations: Array  # how many lists they still envy without its best product
    excess: Array  # by how much, at worst
    rival: Array  # whose list that is

    @property
    def mean(self) -> float | None:
        valued = self.envy[~np.isnan(self.envy)]
        return float(valued.mean()) if len(valued) else None


@inline
def _at(row: Array, slot: int) -> int:
    return row[slot] if slot < len(row) else -1


class Tables(NamedTuple):
    """What each product is worth to LANES customers. A last row of zeros stands for padding."""

    worth: Array
    steps: Array  # the same, rounded up to a byte of the customer's own steps, which is small enough to stay in cache
    content: Array  # by lane: a list of at most this many steps is worth no more than the customer's own
    total: Array  # by lane: the steps of one list


@inline
def _fill(source: Source, first: int, lanes: int, own: Array, step: Array, tables: Tables) -> None:
    for product in range(source.n):
        for lane in range(lanes):
            value = tables.worth[product, lane] = worth(source, first + lane, product)
            tables.steps[product, lane] = int(value / step[first + lane]) + 1 if value > 0 else 0
    tables.content[:] = MOST_STEPS
    for lane in range(lanes):
        tables.content[lane] = int(larger(own[first + lane] / step[first + lane] - 1, 0.0))  # less one, for rounding


@inline
def _may_be_envied(row: Array, tables: Tables) -> bool:
    steps, total = tables.steps, tables.total
    for lane in range(len(total)):
        total[lane] = 0
    for slot in range(0, len(row), 5):
        a, b, c = steps[_at(row, slot)], steps[_at(row, slot + 1)], steps[_at(row, slot + 2)]
        d, e = steps[_at(row, slot + 3)], steps[_at(row, slot + 4)]
        for lane in range(len(total)):
            total[lane] += a[lane] + b[lane] + c[lane] + d[lane] + e[lane]
    found = False
    for lane in range(len(total)):
        found |= total[lane] > tables.content[lane]
    return found


@kernel
def _compare(
    source: Source,
    first: int,
    lists: Array,
    own: Array,
    best: Array,
    step: Array,
    tables: Tables,
    work: Array,
    out: Envy,
) -> None:
    """Compare LANES customers with every list, exactly unless a bound shows that none of them envies it."""
    lanes, table = min(LANES, source.m - first), tables.worth
    _fill(source, first, lanes, own, step, tables)
    total, most, envy, mine, limit = work[0], work[1], work[2], work[3], work[4]
    for lane in range(len(total)):
        envy[lane] = 0
        mine[lane] = own[first + lane] if lane < lanes else np.inf
        limit[lane] = mine[lane] + TOLERANCE * best[first + lane] if lane < lanes else np.inf
    for rival in range(len(lists)):
        row = lists[rival]
        for product in lists[min(rival + AHEAD, len(lists) - 1)]:
            prefetch(tables.steps[np.uint32(product)], 0)
        if not _may_be_envied(row, tables):
            continue
        for lane in range(len(total)):
            total[lane] = most[lane] = 0
        for slot in range(0, len(row), 5):
            a, b, c = table[_at(row, slot)], table[_at(row, slot + 1)], table[_at(row, slot + 2)]
            d, e = table[_at(row, slot + 3)], table[_at(row, slot + 4)]
            for lane in range(len(total)):
                va, vb, vc, vd, ve = a[lane], b[lane], c[lane], d[lane], e[lane]
                total[lane] += (va + vb) + (vc + vd) + ve
                most[lane] = larger(larger(larger(va, vb), larger(vc, vd)), larger(ve, most[lane]))
        broken = 0
        for lane in range(len(total)):
            envy[lane] += larger(total[lane] - mine[lane], 0.0)
            broken += total[lane] - most[lane] > limit[lane]
        for lane in range(lanes if broken else 0):
            if total[lane] - most[lane] > limit[lane]:
                customer = first + lane
                out.violations[customer] += 1
                excess = (total[lane] - most[lane] - mine[lane]) / best[customer]
                if excess > out.excess[customer]:
                    out.excess[customer], out.rival[customer] = excess, rival
    for lane in range(lanes):
        out.envy[first + lane] = envy[lane] / best[first + lane] / max(len(lists) - 1, 1)


def _envy_of_piece(shared: tuple[Source, Array], piece: tuple[Array, dict[str, Array], Array]) -> Envy:
    (products, lists), (customers, side, top) = shared, piece
    source, count = with_customers(products, side), len(customers)
    own, best = list_worth(source, lists[customers]), list_worth(source, top)
    out = Envy(customers, np.empty(count), np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.int64))
    most_per_product = min(254, MOST_STEPS // lists.shape[1] - 1)
    step = np.maximum(list_worth(source, top[:, :1]) / most_per_product, np.finfo(float).tiny)
    shape, work = (source.n + 1, LANES), np.empty((5, LANES))
    tables = Tables(np.zeros(shape), np.zeros(shape, np.uint8), *np.empty((2, LANES), np.uint16))
    for first in range(0, count, LANES):
        _compare(source, first, lists, own, best, step, tables, work, out)
    return out


def measure_envy(source: Source, lists: Lists, customers: Array, workers: Workers) -> Envy:
    """Compare each of `customers` with every list."""
    pieces = np.array_split(owned(customers, np.int64), -(-len(customers) // PIECE))
    work = [(rows, customer_side(take(source, rows)), lists.top[rows]) for rows in pieces]
    results = workers(_envy_of_piece, (product_side(source), lists.products), work)
    return Envy(*map(np.concatenate, zip(*results, strict=True)))
