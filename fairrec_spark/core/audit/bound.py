"""An upper bound on what any list of a group can be worth to a customer, where there are no limits or caps.

The best list that fits the group's slots is found greedily. docs/background/guarantees.md has the argument.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.lists import FLOOR, REPAIR, Lists
from fairrec_spark.core.audit.groups import EPOCHS, Groups
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import holds, utility


class Standing(NamedTuple):
    """What is known of each customer."""

    own: Array  # the worth of their list
    best: Array  # that of their top k
    left: Array  # the set of groups that the bound has not cleared, a bit for each
    slack: Array  # the worth that they can lose and still clear the other groups

    def of(self, rows: Array | slice) -> Standing:
        return Standing(*(column[rows] for column in self))


class Walk(NamedTuple):
    """What the round-robin left behind."""

    lists: Lists  # in order of score
    sold_out: Array  # the turns on which products sold out, rising
    groups: Groups


class Offers(NamedTuple):
    """What a customer could find in other lists, by falling worth."""

    utility: Array
    epoch: Array
    is_many: Array  # stands for any number of products that are worth no more and sold out no later
    taken: Array  # scratch, by slot


def make_offers(size: int, k: int) -> Offers:
    return Offers(np.empty(size), np.empty(size, np.int64), np.empty(size, np.bool_), np.empty(k, np.bool_))


@routine
def best_list(offers: Offers, count: int, reach: Array, first_slot: int) -> tuple[float, float]:
    """Find the best list that fits the slots from `first_slot` on. Returns its worth and that of its best product.

    Each offer takes the latest free slot that may hold it. Such sets form a matroid, so the result is at least as
    good, place by place, as any list that fits.
    """
    taken = offers.taken
    total = 0.0
    most = 0.0
    filled = first_slot
    for slot in range(len(taken)):
        taken[slot] = False
    for i in range(count):
        slot = as_int(reach[offers.epoch[i]]) - 1
        while slot >= filled:
            if not taken[slot]:
                taken[slot] = True
                total = total + offers.utility[i]
                most = max(most, offers.utility[i])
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
    while at and offers.utility[at - 1] < value:
        offers.utility[at], offers.epoch[at] = offers.utility[at - 1], offers.epoch[at - 1]
        offers.is_many[at] = offers.is_many[at - 1]
        at -= 1
    offers.utility[at] = value
    offers.epoch[at] = epoch
    offers.is_many[at] = is_many
    return count + 1


@routine
def clear_groups(offers: Offers, count: int, groups: Groups, own: float, left: int) -> tuple[int, float]:
    """Strike groups from `left`. Returns the others, and the least by which the customer beats those struck."""
    slack = np.inf
    zero = as_int(0)
    for group in range(len(groups.reach)):
        if left >> group & 1:
            total, most = best_list(offers, count, groups.reach[group, 0], zero)
            if total - most <= own:
                left = left & ~(1 << group)
                slack = min(slack, own - (total - most))
    return left, slack


@inline
def _count_below(rising: Array, value: int) -> int:
    low = 0
    high = len(rising)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@inline
def offers_from_turns(
    source: ScoreModel, lists: Lists, sold_out: Array, epoch: Array, customer: int, offers: Offers
) -> int:
    """Bound every product by the customer's own picks. Returns the number of offers.

    A product that was still there on one of their turns is on their list, or is no better than that turn's pick.
    """
    row = lists.products[customer]
    top = lists.top[customer]
    count = as_int(0)
    ceiling = utility(source, customer, top[len(top) - 1])
    turn = customer
    for product in top:
        count = add_offer(offers, count, utility(source, customer, product), epoch[product], False)
    for slot in range(len(row)):
        if lists.reasons[customer, slot] == FLOOR and row[slot] < source.n:  # By falling score, so round by round.
            gone = _count_below(sold_out, turn)
            if gone:
                count = add_offer(offers, count, ceiling, (gone - 1) * min(source.n, EPOCHS) // source.n, True)
            value = utility(source, customer, row[slot])
            if not holds(top, row[slot]):
                count = add_offer(offers, count, value, epoch[row[slot]], False)
            ceiling = min(ceiling, value)
            turn = turn + source.m
    return add_offer(offers, count, ceiling, epoch[source.n], True)


@kernel
def clear_by_top(source: ScoreModel, top: Array, standing: Standing, rows: tuple[int, int]) -> None:
    """Clear all groups for the customers whose list is worth their top k less its best."""
    for customer in range(rows[0], rows[1]):
        rest = 0.0
        for product in top[customer, 1:]:
            rest += utility(source, customer, product)
        if rest <= standing.own[customer]:
            standing.left[customer], standing.slack[customer] = 0, standing.own[customer] - rest


@kernel
def clear_by_turns(source: ScoreModel, walk: Walk, standing: Standing, rows: tuple[int, int], offers: Offers) -> None:
    """Clear what can be cleared from each customer's own picks, which needs no scoring of the catalogue."""
    (lists, sold_out, groups) = walk
    (own, _, left, slack) = standing
    for customer in range(rows[0], rows[1]):
        if left[customer] and not holds(lists.reasons[customer], REPAIR):
            count = offers_from_turns(source, lists, sold_out, groups.epoch[0], customer, offers)
            left[customer], slack[customer] = clear_groups(offers, count, groups, own[customer], left[customer])
