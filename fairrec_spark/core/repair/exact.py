"""The last resort for a tiny campaign: an integer program that mends the floors and EF1 at once.

A search moves one or two products at a time. With a handful of customers under tight rules, every such move may break
something although good lists exist.
"""

from __future__ import annotations

import itertools

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import REPAIR, Lists, exposure_of
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import list_utility, scores_of

MOST_VARIABLES = 1_000
MOST_NODES = 500  # A limit on time would make the lists depend on the machine.


def is_tiny(source: ScoreModel, floors: Floors) -> bool:
    return floors.weights is None and source.m**2 * source.n <= MOST_VARIABLES


class _Program:
    """Variable [u, u, p] says that u's list holds p, and [u, v, p] that p is what u takes out of v's list."""

    def __init__(self, m: int, n: int) -> None:
        self.variables = np.arange(m * m * n).reshape(m, m, n)
        self.holds = self.variables[np.arange(m), np.arange(m)]
        self.rows: list[tuple[Array, float, float]] = []

    def require(self, low: float, high: float, *terms: tuple[Array, Array | float]) -> None:
        row = np.zeros(self.variables.size)
        for variables, weights in terms:
            row[variables] = weights
        self.rows.append((row, low, high))

    def keep_rules(self, source: ScoreModel, lists: Lists, floors: Floors, copies: Array) -> None:
        limits = source.limits
        for holds, row in zip(self.holds, lists.products, strict=True):
            self.require(int((row < source.n).sum()), len(row), (holds, 1))
            for group, most in zip(limits.group[:, :-1], limits.most, strict=True):
                for each in np.unique(group):
                    self.require(0, most, (holds[group == each], 1))
        for product, cap in enumerate(limits.cap):
            self.require(0, min(cap, source.m), (self.holds[:, product], 1))
        for quota_group, floor in enumerate(copies):
            self.require(floor, np.inf, (self.holds[:, floors.quota_group == quota_group], 1))

    def bar_envy(self, utility: Array) -> None:
        for customer, rival in itertools.permutations(range(len(utility)), 2):
            values = utility[customer]
            taken_out = self.variables[customer, rival]
            self.require(0, 1, (taken_out, 1))
            self.require(0, np.inf, (self.holds[customer], values), (self.holds[rival], -values), (taken_out, values))
            for held, out in zip(self.holds[rival], taken_out, strict=True):
                self.require(0, 1, (held, 1), (out, -1))

    def solve(self, gain: Array, is_allowed: Array) -> Array | None:
        """Return which products each list holds, or None if no lists were found."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        cost = np.zeros(self.variables.size)
        cost[self.holds] = -gain
        highest = np.ones(self.variables.size)
        highest[self.holds] = is_allowed
        rules = LinearConstraint(*map(np.array, zip(*self.rows, strict=True)))
        found = milp(
            cost, integrality=1, bounds=Bounds(0, highest), constraints=rules, options={"node_limit": MOST_NODES}
        )
        return None if found.x is None else found.x[self.holds] > 0.5


def repair_exactly(source: ScoreModel, lists: Lists, floors: Floors) -> bool:
    """Find lists with EF1 and every floor, or else with what each floor has now. Returns whether any were found.

    No list gets shorter. Length counts first, then keeping what a list holds, then worth.
    """
    m = source.m
    n = source.n
    scores = scores_of(source, np.tile(np.arange(n), (m, 1)))
    best = list_utility(source, lists.top)
    utility = np.maximum(scores, 0) / np.where(best > 0, best, 1)[:, None]
    is_held = (lists.products[:, :, None] == np.arange(n)).any(axis=1)
    gain = lists.products.size + is_held + utility / m
    reached = np.minimum(floors.copies, floors.totals(exposure_of(lists.products, n)))
    for copies in (floors.copies, reached):
        program = _Program(m, n)
        program.keep_rules(source, lists, floors, copies)
        program.bar_envy(utility)
        holds = program.solve(gain, np.isfinite(scores))
        if holds is not None:
            _adopt(lists, holds, is_held)
            return True
    return False


def _adopt(lists: Lists, holds: Array, is_held: Array) -> None:
    """Put the new products in the slots that are free, the first first."""
    padding = holds.shape[1]
    stays = np.take_along_axis(np.pad(holds, ((0, 0), (0, 1))), lists.products, axis=1)
    for customer, is_new in enumerate(holds & ~is_held):
        free = np.flatnonzero(~stays[customer])
        arrivals = np.flatnonzero(is_new)
        lists.products[customer, free] = padding
        lists.products[customer, free[: len(arrivals)]] = arrivals
        lists.reasons[customer, free[: len(arrivals)]] = REPAIR
