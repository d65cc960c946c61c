"""Floors in attention: the weights of the positions, where the picks go, and the best order that keeps the floors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, exchange, make_ledger
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import precedes, score
from fairrec_spark.weights import position_weights


class PositionPlan(NamedTuple):
    """Where the floor picks go."""

    positions: Array  # 2 x rounds: for the `early` customers, and for the others
    early: int  # so many customers get one pick more than the others


def weights_for(spec: str | Sequence[float] | None, k: int) -> Array | None:
    """Work out the weights of ranks 1 to k, scaled to a mean of 1.

    >>> weights_for("3,1", 2).tolist()
    [1.5, 0.5]
    """
    if spec is None:
        return None
    weights = np.array(position_weights(spec, k))
    weights /= weights.max()
    return weights * k / weights.sum()


def heaviest_first(weights: Array) -> Array:
    return np.argsort(-weights, kind="stable")


def _lightest_first(weights: Array) -> Array:
    """List the positions that floor picks take. One that nobody sees is no use to them."""
    return heaviest_first(weights)[: np.count_nonzero(weights)][::-1]


def rounds_needed(floors: Floors, m: int) -> float:
    """Estimate how many picks each customer makes, if the last pick of a product wastes half of its weight."""
    assert floors.weights is not None
    rising = floors.weights[_lightest_first(floors.weights)]
    given = np.append(0, np.cumsum(rising))
    waste = np.count_nonzero(floors.copies) * given / np.maximum(np.arange(len(given)), 1) / 2
    useful = np.maximum.accumulate(m * given - waste)
    return float(np.interp(floors.copies.sum(), useful, np.arange(len(given)), right=np.inf))


def planned_picks(floors: Floors, m: int) -> int:
    """Estimate how many picks the floor phase makes in all."""
    if floors.weights is None:
        return int(floors.copies.sum())
    return int(m * min(rounds_needed(floors, m), int(np.count_nonzero(floors.weights))))


def plan_positions(floors: Floors, m: int) -> PositionPlan:
    """Choose the position of each round's pick.

    The planned picks take the lightest positions, the first pick the best of them. Any further pick goes above those.
    """
    assert floors.weights is not None
    rising = _lightest_first(floors.weights)
    rounds, early = divmod(planned_picks(floors, m), m)
    positions = [np.append(rising[:picks][::-1], rising[picks:]) for picks in (rounds + 1, rounds)]
    return PositionPlan(np.array(positions), early)


@kernel
def _place(lists: Lists, picks: Array, plan: PositionPlan, order: Array, n: int, spare: Array) -> None:
    for customer in range(len(picks)):
        row = lists.products[customer]
        reasons = lists.reasons[customer]
        free = 0
        length = 0
        spare[0, :] = n
        for taken in range(len(row)):
            if taken < picks[customer]:
                position = plan.positions[int(customer >= plan.early), taken]
            else:
                while spare[0, order[free]] < n:
                    free += 1
                position = order[free]
            spare[0, position] = row[taken]
            spare[1, position] = reasons[taken]
        for position in range(len(row)):  # A short list closes its gaps.
            row[position] = n
            if spare[0, position] < n:
                row[length] = spare[0, position]
                reasons[length] = spare[1, position]
                length += 1


def place(lists: Lists, picks: Array, floors: Floors, n: int) -> None:
    """Move lists from the order taken to their positions. Each starts with so many floor `picks`."""
    assert floors.weights is not None
    plan = plan_positions(floors, len(picks))
    spare = np.empty((2, len(floors.weights)), np.int32)
    _place(lists, picks, plan, heaviest_first(floors.weights), n, spare)


@kernel
def _arrange(source: ScoreModel, ledger: Ledger, lists: Lists, order: Array, scores: Array) -> None:
    for customer in range(source.m):
        row = lists.products[customer]
        for slot in range(len(row)):
            scores[slot] = score(source, customer, row[slot]) if row[slot] < source.n else -np.inf
        for first in range(len(row)):
            for second in range(first + 1, len(row)):
                high = order[first]
                low = order[second]
                if max(row[high], row[low]) < source.n and precedes(scores[low], row[low], scores[high], row[high]):
                    loss = ledger.units[high] - ledger.units[low]
                    quota_group = ledger.quota_group[row[high]]
                    if loss <= max(ledger.surplus[quota_group], 0) or quota_group == ledger.quota_group[row[low]]:
                        exchange(ledger, lists, customer, high, low)
                        scores[high], scores[low] = scores[low], scores[high]


def arrange(source: ScoreModel, lists: Lists, floors: Floors) -> None:
    """Move better products to heavier positions, wherever the one that makes way can spare the attention."""
    assert floors.weights is not None
    ledger = make_ledger(source, lists.products, floors)
    _arrange(source, ledger, lists, heaviest_first(floors.weights), np.empty(len(floors.weights)))
