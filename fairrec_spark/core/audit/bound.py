"""An upper bound on what any list of a group can be worth to a customer. docs/guarantees.md has the argument.

Products fall into epochs by the turn on which they sold out. Sort each list by epoch: a group's slot i then only ever
holds a product of some epoch or later. The best list that fits those slots is found greedily.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.lists import FLOOR, REPAIR, STRIDE, Lists
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.scoring import holds, worth
from fairrec_spark.core.scores.source import Limits, Source

EPOCHS = 1_024
POSITIONS = 8  # groups along the order of turns; with 3 numbers of picks, repaired or not, they fit a 64-bit set


class Groups(NamedTuple):
    """The rivals' lists in groups. Any grouping and any order of the products give a true bound."""

    place: Array  # by product: its place in the order of selling out. Padding comes last.
    epoch: Array  # by product, likewise
    slots: Array  # groups x k: the earliest epoch that each slot holds, rising
    reach: Array  # groups x epochs: how many slots may hold a product of that epoch


class Offers(NamedTuple):
    """What a customer could find in other lists, by falling worth."""

    worth: Array
    epoch: Array
    is_many: Array  # stands for any number of products that are worth no more and sold out no later
    taken: Array  # scratch, by slot


def make_offers(size: int, k: int) -> Offers:
    return Offers(np.empty(size), np.empty(size, np.int64), np.empty(size, np.bool_), np.empty(k, np.bool_))


def make_groups(lists: Lists, last_turn: Array) -> tuple[Groups, Array]:
    """The groups, and each customer's. `last_turn` is the turn on which each product sold out."""
    (m, k), n = lists.products.shape, len(last_turn)
    place = np.append(np.argsort(np.argsort(last_turn, kind="stable")), n).astype(np.int32)
    epoch = np.minimum(place, n - 1).astype(np.int64) * min(n, EPOCHS) // n
    picks = np.empty(m, np.int16)
    chunks = [slice(first, min(first + STRIDE, m)) for first in range(0, m, STRIDE)]
    for rows in chunks:
        picks[rows] = ((lists.reasons[rows] == FLOOR) & (lists.products[rows] < n)).sum(axis=1)
    most, group, slots = picks.max(), np.empty(m, np.uint8), np.full((6 * POSITIONS, k), EPOCHS)
    for rows in chunks:
        kind = np.minimum(most - picks[rows], 2) + 3 * (lists.reasons[rows] == REPAIR).any(axis=1)
        group[rows] = kind * POSITIONS + np.arange(rows.start, rows.stop) * POSITIONS // m
        epochs = np.sort(epoch.astype(np.int16)[lists.products[rows]], axis=1)
        for each in np.unique(group[rows]):
            slots[each] = np.minimum(slots[each], epochs[group[rows] == each].min(axis=0))
    used = slots[:, 0] < EPOCHS
    reach = np.array([np.searchsorted(row, np.arange(EPOCHS), "right") for row in slots[used]], np.int16)
    return Groups(place, epoch, slots[used], reach), (np.cumsum(used) - 1).astype(np.uint8)[group]


@routine
def best_list(offers: Offers, count: int, reach: Array, first_slot: int) -> tuple[float, float]:
    """The worth of the best list that fits the slots from `first_slot` on, and that of its best product.

    Each offer takes the latest free slot that may hold it. Such sets form a matroid, so the result is at least as
    good, place by place, as any list that fits.
    """
    taken, total, most, filled = offers.taken, 0.0, 0.0, first_slot
    for slot in range(len(taken)):
        taken[slot] = False
    for i in range(count):
        slot = as_int(reach[offers.epoch[i]]) - 1
        while slot >= filled:
            if not taken[slot]:
                taken[slot], total, most = True, total + offers.worth[i], max(most, offers.worth[i])
                if not offers.is_many[i]:
                    break
            slot -= 1
        while filled < len(taken) and taken[filled]:
            filled += 1
        if filled == len(taken):
            break
    return total, most


@inline
def add_offer(offers: Offers, count: int, value: float, epoch: int, is_many: bool) -> int:
    if value <= 0:
        return count
    at = count
    while at and offers.worth[at - 1] < value:
        offers.worth[at], offers.epoch[at] = offers.worth[at - 1], offers.epoch[at - 1]
        offers.is_many[at] = offers.is_many[at - 1]
        at -= 1
    offers.worth[at], offers.epoch[at], offers.is_many[at] = value, epoch, is_many
    return count + 1


@routine
def clear_groups(offers: Offers, count: int, groups: Groups, own: float, left: int) -> tuple[int, float]:
    """The groups of `left` that may hold a violation, and the least by which the customer beats the others."""
    slack, zero = np.inf, as_int(0)
    for group in range(len(groups.reach)):
        if left >> group & 1:
            total, most = best_list(offers, count, groups.reach[group], zero)
            if total - most <= own:
                left, slack = left & ~(1 << group), min(slack, own - (total - most))
    return left, slack


@inline
def _count_below(rising: Array, value: int) -> int:
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@inline
def _fills_a_group(limits: Limits, row: Array, reasons: Array, slot: int) -> bool:
    found = False
    for kind in range(len(limits.most)):
        group, same = limits.group[kind], 0
        for pick in range(slot + 1):
            same += reasons[pick] == FLOOR and group[row[pick]] == group[row[slot]]
        found |= same >= limits.most[kind]
    return found


@inline
def _offers_from_turns(
    source: Source, lists: Lists, sold_out: Array, epoch: Array, customer: int, offers: Offers
) -> int:
    """A product still there on one of the customer's turns is on their list, or is no better than that pick.

    That holds until a group is full on their list.
    """
    row, top, count = lists.products[customer], lists.top[customer], as_int(0)
    ceiling, turn = worth(source, customer, top[len(top) - 1]), customer
    for product in top:
        count = add_offer(offers, count, worth(source, customer, product), epoch[product], False)
    for slot in range(len(row)):
        if lists.reasons[customer, slot] == FLOOR and row[slot] < source.n:  # By falling score, so round by round.
            gone = _count_below(sold_out, turn)
            if gone:
                count = add_offer(offers, count, ceiling, (gone - 1) * min(source.n, EPOCHS) // source.n, True)
            value = worth(source, customer, row[slot])
            if not holds(top, row[slot]):
                count = add_offer(offers, count, value, epoch[row[slot]], False)
            ceiling, turn = min(ceiling, value), turn + source.m
            if _fills_a_group(source.limits, row, lists.reasons[customer], slot):
                break
    return add_offer(offers, count, ceiling, epoch[source.n], True)


@kernel
def clear_by_turns(
    source: Source,
    lists: Lists,
    sold_out: Array,
    groups: Groups,
    own: Array,
    first: int,
    last: int,
    offers: Offers,
    left: Array,
    slack: Array,
) -> None:
    """Clear what can be cleared from each customer's own picks, which needs no scoring of the catalogue."""
    for customer in range(first, last):
        rest = 0.0
        for product in lists.top[customer, 1:]:
            rest += worth(source, customer, product)
        if rest <= own[customer]:
            left[customer], slack[customer] = 0, own[customer] - rest
        elif not holds(lists.reasons[customer], REPAIR):
            count = _offers_from_turns(source, lists, sold_out, groups.epoch, customer, offers)
            left[customer], slack[customer] = clear_groups(offers, count, groups, own[customer], left[customer])
