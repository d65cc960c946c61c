"""Everyone's envy of one list, which each move of the repair asks for.

Where scores are dot products, a float32 estimate of the whole list spares nearly every customer the exact scores.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.bands import error_terms, norms
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.native.intrinsics import PANEL, estimate_panel
from fairrec_spark.core.native.workers import in_threads
from fairrec_spark.core.scores.model import FACTORS, IDENTITY, ScoreModel
from fairrec_spark.core.scores.scoring import holds, larger, utility

STRIDE = 8_192  # customers given to a thread at once


class Envied(NamedTuple):
    """The list in question."""

    products: Array
    panel: Array  # rank x PANEL: the products' factors. It has no rows where no estimate can be made.
    widest: float  # their largest norm


def _envied(source: ScoreModel, row: Array) -> Envied:
    if source.kind != FACTORS or source.transform != IDENTITY or len(row) > PANEL:
        return Envied(row, np.empty((0, PANEL), np.float32), 0.0)
    slots = np.flatnonzero(row < source.n)
    factors = source.products32[row[slots]]
    panel = np.zeros((factors.shape[1], PANEL), np.float32)
    panel[:, slots] = factors.T
    return Envied(row, panel, float(norms(factors).max(initial=0)))


@inline
def _may_be_violation(source: ScoreModel, customer: int, envied: Envied, own: float) -> bool:
    """Tell whether the list, less its best product, could beat `own` by an estimate that is never too low."""
    if not len(envied.panel):
        return True
    for entry in range(source.pair_start[customer], source.pair_start[customer + 1]):
        if holds(envied.products, source.pair_product[entry]):  # The factors do not give a pinned product's score.
            return True
    (slope, offset) = error_terms(source, customer)
    margin = slope * envied.widest + offset
    estimates = estimate_panel(source.customers32[customer], envied.panel)
    total = most = 0.0
    for slot in range(len(envied.products)):
        value = larger(estimates[slot] + margin, 0.0)
        total = total + value
        most = larger(most, value)
    return total - most > own


@kernel
def _excess(source: ScoreModel, envied: Envied, own: Array, best: Array, rows: tuple[int, int], out: Array) -> None:
    k = len(envied.products)
    for customer in range(rows[0], rows[1]):
        total = most = 0.0
        has_room_above = own[customer] * k < best[customer] * (k - 1)  # Else no list can be so good.
        if has_room_above and _may_be_violation(source, customer, envied, own[customer]):
            for product in envied.products:
                value = utility(source, customer, product)
                total = total + value
                most = larger(most, value)
        out[customer] = (total - most - own[customer]) / best[customer]


def excess_over(source: ScoreModel, row: Array, own: Array, best: Array) -> Array:
    """Work out by how much each customer prefers one list less its best product, in shares of their best k.

    Only a result above 0 is exact.
    """
    envied = _envied(source, row)
    excess = np.empty(source.m)

    def check(first: int) -> None:
        _excess(source, envied, own, best, (first, min(first + STRIDE, source.m)), excess)

    in_threads(check, range(0, source.m, STRIDE))
    return excess
