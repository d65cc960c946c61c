"""The lists in groups, and what each slot of a group can hold. docs/background/guarantees.md has the argument.

Products fall into epochs by the turn on which they sold out. Sort each list by epoch: a group's slot i then only ever
holds a product of some epoch or later. Under caps, products sell out again in the top-up. Each of the two phases
then has its own epochs and slots. Where floors crowd one producer or category, its products are a phase and all others
the second, since no top-up slot is then left for them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.lists import FLOOR, REPAIR, STRIDE, Lists
from fairrec_spark.core.native.compiled import Array

EPOCHS = 1_024  # As the earliest epoch of a slot, it says that the group has no such slot.
NO_EPOCH = -1  # of a product that no slot of the phase may hold
POSITIONS = 8  # groups along the order of turns; with 3 numbers of picks, repaired or not, they fit a 64-bit set


class Groups(NamedTuple):
    """Any grouping of the lists, any order of the products and any split into phases give a true bound."""

    place: Array  # by product: its place in the order of selling out in the first phase. Padding comes last.
    epoch: Array  # phases x products, likewise
    slots: Array  # groups x phases x k: the earliest epoch that each slot holds, rising
    reach: Array  # groups x phases x epochs: how many slots may hold a product of that epoch


class Grouped(NamedTuple):
    groups: Groups
    group: Array  # by customer
    phase: Array  # m x k: the phase of each product's slot. Empty where there is only one.


def slots_by_epoch(slots: Array) -> Array:
    """Count the slots that may hold a product of each epoch.

    >>> slots_by_epoch(np.array([[[0, 2, EPOCHS]]]))[0, 0, :4].tolist()
    [1, 1, 2, 2]
    """
    return np.apply_along_axis(np.searchsorted, 2, slots, np.arange(EPOCHS), "right").astype(np.int16)


def _kinds(picks: Array, is_ruled: bool) -> Array:
    """Sort the customers into three kinds by their number of floor picks."""
    if not is_ruled:
        return np.minimum(picks.max() - picks, 2)
    # Rules make a few customers skip a turn, and others make up for them. Neither should loosen the usual groups.
    return np.clip(int(np.quantile(picks, 0.1)) + 1 - picks, 0, 2)


def _kinds_apart(picks: Array, picks_apart: Array) -> Array:
    """Sort the customers by whether they made an extra pick among the products apart, among the others, or alike."""
    others = picks - picks_apart
    return ((picks_apart > picks_apart.mean()).astype(np.int8) - (others > others.mean())) % 3


def make_groups(lists: Lists, last_turns: list[Array], is_ruled: bool = False, apart: Array | None = None) -> Grouped:
    """Group the lists. `last_turns` has, for each phase, the turn on which each product sold out.

    With one such phase, the products that are `apart` may have slots of their own.
    """
    (m, k) = lists.products.shape
    n = len(last_turns[0])
    phases = len(last_turns)
    places = [np.append(np.argsort(np.lexsort((last_turns[0], turn))), n) for turn in last_turns]
    epoch = np.minimum(places, n - 1).astype(np.int64) * min(n, EPOCHS) // n
    phase = (lists.reasons != FLOOR).view(np.int8) if phases > 1 else np.empty((0, 0), np.int8)
    if apart is not None:
        phases = 2
        epoch = np.where([apart, ~apart], epoch, NO_EPOCH)
        phase = (~apart).view(np.int8)[lists.products]
    chunks = [slice(first, min(first + STRIDE, m)) for first in range(0, m, STRIDE)]

    def floor_picks(counts: Array) -> Array:
        by_chunk = (
            ((lists.reasons[rows] == FLOOR) & counts[lists.products[rows]]).sum(axis=1, dtype=np.int16)
            for rows in chunks
        )
        return np.concatenate(list(by_chunk))

    picks = floor_picks(np.arange(n + 1) < n)
    kinds = _kinds(picks, is_ruled) if apart is None else _kinds_apart(picks, floor_picks(apart))
    is_unusual = np.zeros(m, np.bool_)
    if apart is not None:  # The few who hold fewer of those have slots for others, which would loosen their groups.
        held = np.count_nonzero(phase == 0, axis=1)
        is_unusual = held < held.max()
    group = np.empty(m, np.uint8)
    slots = np.full((6 * POSITIONS, phases, k), EPOCHS)
    for rows in chunks:
        kind = kinds[rows] + 3 * (is_unusual[rows] | (lists.reasons[rows] == REPAIR).any(axis=1))
        group[rows] = kind * POSITIONS + np.arange(rows.start, rows.stop) * POSITIONS // m
        for number in range(phases):
            epochs = epoch[number].astype(np.int16)[lists.products[rows]]
            epochs = np.sort(np.where(phase[rows] == number, epochs, EPOCHS) if phases > 1 else epochs, axis=1)
            for each in np.unique(group[rows]):
                slots[each, number] = np.minimum(slots[each, number], epochs[group[rows] == each].min(axis=0))
    used = slots.min(axis=(1, 2)) < EPOCHS
    groups = Groups(places[0].astype(np.int32), epoch, slots[used], slots_by_epoch(slots[used]))
    return Grouped(groups, (np.cumsum(used) - 1).astype(np.uint8)[group], phase)
