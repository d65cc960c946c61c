"""Envy between customers, in compiled blocks. Pairs are counted, never stored."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.lists import Lists, exposure_of
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.native.intrinsics import prefetch
from fairrec_spark.core.native.vectors import LANES, zero_rows
from fairrec_spark.core.native.workers import PieceWork, Workers, in_waves
from fairrec_spark.core.scores.model import (
    ScoreModel,
    customer_side,
    owned,
    pieces_of,
    product_side,
    take,
    with_customers,
)
from fairrec_spark.core.scores.scoring import in_reach, larger, list_utility, utility, utility_if_eligible

TOLERANCE = 1e-9  # of the customer's best k: far above rounding, far below anything that matters
PIECE = 4 * LANES
AHEAD = 2  # lists whose steps are on their way from memory
MOST_STEPS = 2**16 - 1
STEPS_PER_UTILITY = 10  # of about a nanosecond
SHARD_BYTES = 48 << 20  # of the lists that a worker holds at once


class Violations(NamedTuple):
    """By customer: how many lists they still envy without its best product."""

    customers: Array
    number: Array
    excess: Array  # by how much at worst, in shares of their best k
    rival: Array  # whose list that is

    @staticmethod
    def none(customers: Array) -> Violations:
        size = len(customers)
        return Violations(
            owned(customers, np.int64), np.zeros(size, np.int64), np.zeros(size), np.zeros(size, np.int64)
        )

    def add(self, rows: Array, count: Array, excess: Array, rival: Array) -> None:
        """Take in what some rows found among further lists."""
        self.number[rows] += count
        self.rival[rows] = np.where(excess > self.excess[rows], rival, self.rival[rows])
        self.excess[rows] = np.maximum(excess, self.excess[rows])

    def of(self, rows: Array | slice) -> Violations:
        return Violations(*(column[rows] for column in self))

    def envious(self) -> Violations:
        return self.of(self.number > 0)


class Envy(NamedTuple):
    """What some customers think of all the other lists."""

    mean: float | None  # None if their best k are worth nothing
    violations: Violations  # of the envious alone


class Judges(NamedTuple):
    """The customers who judge the lists."""

    own: Array  # the worth of their list
    best: Array  # that of their top k
    step: Array  # the unit in which their worths are rounded up
    envy: Array  # the result: their envy of all the lists, in shares of their best k
    found: Violations


@inline
def _at(row: Array, slot: int) -> int:
    return row[slot] if slot < len(row) else -1


class Utilities(NamedTuple):
    """What each product is worth to LANES customers. A last row of zeros stands for padding."""

    listed: Array  # the products that any of the lists holds; the other rows are never read
    utility: Array
    steps: Array  # the same, rounded up to a byte of the customer's own steps, which is small enough to stay in cache
    content: Array  # by lane: a list of at most this many steps is worth no more than the customer's own
    total: Array  # by lane: the steps of one list
    sums: Array  # 5 x lanes, for the exact comparison


def make_judges(source: ScoreModel, mine: Array, top: Array) -> Judges:
    """Value each customer's own list and top k, and choose a step so that the steps of a list fit in 16 bits."""
    own = list_utility(source, mine)
    best = list_utility(source, top)
    most_per_product = min(254, MOST_STEPS // mine.shape[1] - 1)
    step = np.maximum(list_utility(source, top[:, :1]) / most_per_product, np.finfo(float).tiny)
    return Judges(own, best, step, np.empty(source.m), Violations.none(np.arange(source.m)))


def make_tables(n: int, listed: Array) -> Utilities:
    content, total = zero_rows(2, np.uint16)
    return Utilities(listed, zero_rows(n + 1, float), zero_rows(n + 1, np.uint8), content, total, zero_rows(5, float))


@inline
def fill_tables(source: ScoreModel, first: int, lanes: int, judges: Judges, tables: Utilities) -> None:
    """Fill the tables. Exclusions come last, which keeps a branch that is hard to predict out of the main loops."""
    own = judges.own
    step = judges.step
    own_step = judges.step[first:]
    for product in tables.listed:
        values = tables.utility[product]
        steps = tables.steps[product]
        if source.open_to_all[product] and not len(source.visible):
            for lane in range(lanes):
                values[lane] = utility_if_eligible(source, first + lane, product)
        elif source.open_to_all[product]:
            for lane in range(lanes):
                is_seen = in_reach(source, first + lane, product)
                values[lane] = utility_if_eligible(source, first + lane, product) if is_seen else 0.0
        else:
            for lane in range(lanes):
                values[lane] = utility(source, first + lane, product)
        for lane in range(lanes):
            steps[lane] = np.int32(min(values[lane] / own_step[lane], 255.0)) + (values[lane] > 0)
    for lane in range(lanes):
        for entry in range(source.excluded_start[first + lane], source.excluded_start[first + lane + 1]):
            tables.utility[source.excluded_product[entry], lane] = tables.steps[
                source.excluded_product[entry], lane
            ] = 0
    tables.content[:] = MOST_STEPS
    for lane in range(lanes):
        tables.content[lane] = int(larger(own[first + lane] / step[first + lane] - 1, 0.0))  # less one, for rounding
    envy = tables.sums[2]
    mine = tables.sums[3]
    limit = tables.sums[4]
    for lane in range(LANES):
        envy[lane] = 0
        mine[lane] = own[first + lane] if lane < lanes else np.inf
        limit[lane] = mine[lane] + TOLERANCE * judges.best[first + lane] if lane < lanes else np.inf


@inline
def _may_be_envied(row: Array, tables: Utilities) -> bool:
    steps = tables.steps
    total = tables.total
    for lane in range(len(total)):
        total[lane] = 0
    for slot in range(0, len(row), 5):
        a = steps[_at(row, slot)]
        b = steps[_at(row, slot + 1)]
        c = steps[_at(row, slot + 2)]
        d = steps[_at(row, slot + 3)]
        e = steps[_at(row, slot + 4)]
        for lane in range(len(total)):
            total[lane] += a[lane] + b[lane] + c[lane] + d[lane] + e[lane]
    found = False
    for lane in range(len(total)):
        found |= total[lane] > tables.content[lane]
    return found


@inline
def compare_exactly(row: Array, rival: int, first: int, lanes: int, judges: Judges, tables: Utilities) -> None:
    """Compare the customers in the lanes with one list. Among equal violations, the lowest rival counts as worst."""
    out = judges.found
    table = tables.utility
    total = tables.sums[0]
    most = tables.sums[1]
    envy = tables.sums[2]
    mine = tables.sums[3]
    limit = tables.sums[4]
    for lane in range(len(total)):
        total[lane] = most[lane] = 0
    for slot in range(0, len(row), 5):
        a = table[_at(row, slot)]
        b = table[_at(row, slot + 1)]
        c = table[_at(row, slot + 2)]
        d = table[_at(row, slot + 3)]
        e = table[_at(row, slot + 4)]
        for lane in range(len(total)):
            va = a[lane]
            vb = b[lane]
            vc = c[lane]
            vd = d[lane]
            ve = e[lane]
            total[lane] += (va + vb) + (vc + vd) + ve
            most[lane] = larger(larger(larger(va, vb), larger(vc, vd)), larger(ve, most[lane]))
    broken = 0
    for lane in range(len(total)):
        envy[lane] += larger(total[lane] - mine[lane], 0.0)
        broken += total[lane] - most[lane] > limit[lane]
    for lane in range(lanes if broken else 0):
        if total[lane] - most[lane] > limit[lane]:
            customer = first + lane
            out.number[customer] += 1
            excess = (total[lane] - most[lane] - mine[lane]) / judges.best[customer]
            if excess > out.excess[customer] or (excess == out.excess[customer] and rival < out.rival[customer]):
                out.excess[customer] = excess
                out.rival[customer] = rival


@kernel
def _compare(source: ScoreModel, first: int, lists: Array, judges: Judges, tables: Utilities) -> None:
    """Compare LANES customers with every list, exactly unless a bound shows that none of them envies it."""
    lanes = min(LANES, source.m - first)
    fill_tables(source, first, lanes, judges, tables)
    for rival in range(len(lists)):
        for product in lists[min(rival + AHEAD, len(lists) - 1)]:
            prefetch(tables.steps[np.uint32(product)], 0)
        if _may_be_envied(lists[rival], tables):
            compare_exactly(lists[rival], rival, first, lanes, judges, tables)
    envy = tables.sums[2]
    for lane in range(lanes):
        judges.envy[first + lane] = envy[lane] / judges.best[first + lane]


def _envy_of_piece(
    products: ScoreModel, lists: Array, listed: Array, piece: tuple[dict[str, Array], Array, Array]
) -> tuple[Array, ...]:
    side, mine, top = piece
    source = with_customers(products, side)
    judges = make_judges(source, mine, top)
    tables = make_tables(source.n, listed)
    for first in range(0, source.m, LANES):
        _compare(source, first, lists, judges, tables)
    return judges.envy, judges.found.number, judges.found.excess, judges.found.rival


def _envy_job(shared: tuple[ScoreModel, Array, Array]) -> partial[tuple[Array, ...]]:
    return partial(_envy_of_piece, *shared)


def shards(lists: int, k: int) -> list[slice]:
    """Even runs of lists, each small enough to send to every worker."""
    count = max(1, -(-lists * k * 4 // SHARD_BYTES))
    return [slice(lists * i // count, lists * (i + 1) // count) for i in range(count)]


def measure_envy(
    source: ScoreModel, lists: Lists, customers: Array, workers: Workers, rivals: Array | None = None
) -> Envy:
    """Compare each of `customers`, which are in order, with every list, or with those of some `rivals`."""
    rivals = np.arange(source.m) if rivals is None else rivals
    found = Violations.none(customers)
    envies = np.zeros(len(customers))
    pieces = pieces_of(source, found.customers, PIECE)

    def load(rows: Array) -> tuple[dict[str, Array], Array, Array]:
        return customer_side(take(source, rows)), lists.products[rows], lists.top[rows]

    for shard in shards(len(rivals), lists.products.shape[1]) if len(customers) and len(rivals) else ():
        theirs = lists.products[rivals[shard]]
        listed = np.flatnonzero(exposure_of(theirs, source.n))
        work = len(customers) * (len(theirs) + STEPS_PER_UTILITY * len(listed))
        job = PieceWork("Comparing lists", _envy_job, (product_side(source), theirs, listed), work)
        for rows, (envy, count, excess, rival) in in_waves(workers, job, pieces, load):
            at = np.searchsorted(customers, rows)
            envies[at] += envy
            found.add(at, count, excess, rivals[shard][rival])
    valued = envies[~np.isnan(envies)] / max(source.m - 1, 1)
    return Envy(float(valued.mean()) if len(valued) else None, found.envious())
