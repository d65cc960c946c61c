"""Each customer's next best products, and lists that are refilled from them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fairrec_spark.core.allocation.lists import exposure_of, length_of
from fairrec_spark.core.allocation.round_robin import limited_top_up
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.scores.model import NO_CAP, Limits, ScoreModel, owned
from fairrec_spark.core.scores.scoring import fits, holds


@kernel
def _next_best(best: Array, lists: Array, spares: Array) -> None:
    for customer in range(len(best)):
        found = 0
        for product in best[customer]:
            if found < spares.shape[1] and not holds(lists[customer], product):
                spares[customer, found] = product
                found += 1


def spares_of(best: Array, lists: Array, count: int, n: int) -> Array:
    """Take the first `count` of each customer's `best` products that are not on their list, padded with n.

    >>> spares_of(np.array([[4, 2, 0, 1]]), np.array([[2, 3]]), 2, 5).tolist()
    [[4, 0]]
    """
    spares = np.full((len(lists), count), n, np.int32)
    if count:
        _next_best(owned(best, np.int32), owned(lists, np.int32), spares)
    return spares


def spares_within_rules(source: ScoreModel, plan: Plan, fresh: Callable[[], Array], lists: Array, count: int) -> Array:
    """Find spares that the limits and caps would let a list take. `fresh` gives a new copy of the candidates.

    The lists are first made longer under the same rules, so those spares can all be used at once, whichever slots fall
    out. Who still lacks some gets products that others have as spares too, and then products that fit only in place
    of one of their own group. A product that the lists hold up to its cap is nobody's spare.
    """
    limits = source.limits
    longer = np.pad(lists, ((0, 0), (0, count)), constant_values=source.n)
    limited_top_up(source, plan, fresh(), longer)
    shared_caps = limits.cap
    if len(limits.cap):
        shared_caps = np.where(exposure_of(lists, source.n) < limits.cap, NO_CAP, exposure_of(longer, source.n))
    least_slack = 0 if len(limits.cap) else 1
    most_slack = count if len(limits.most) else 0
    for slack in range(least_slack, most_slack + 1):
        lacking = np.count_nonzero(longer == source.n)
        if not lacking:
            break
        looser = Limits(limits.group, limits.most + slack, shared_caps)
        limited_top_up(source._replace(limits=looser), plan, fresh(), longer)
        if slack and np.count_nonzero(longer == source.n) == lacking:
            break
    return spares_of(longer, lists, count, source.n)


@kernel
def _take_in_turns(offered: Array, left: Array, limits: Limits, room: Array, lists: Array, is_taken: Array) -> None:
    n = len(room)
    for place in range(offered.shape[1]):
        for customer in range(len(offered)):
            product = offered[customer, place]
            row = lists[customer]
            if product < n and left[customer] and room[product] > 0 and fits(limits, row, product, -1):
                row[length_of(row, n)] = product
                is_taken[customer, place] = True
                left[customer] -= 1
                room[product] -= 1


def refill(offered: Array, wanted: Array, limits: Limits, n: int) -> tuple[Array, Array]:
    """Make lists of the `wanted` lengths within the limits and caps. Also returns which of `offered` they hold.

    A row of `offered` is a list and then its spares, with n for what no longer qualifies. Everyone's first place is
    served before anyone's second, so a scarce product stays where it ranks highest.
    """
    lists = np.full((len(offered), wanted.max()), n, np.int32)
    is_taken = np.zeros(offered.shape, np.bool_)
    room = limits.cap.copy() if len(limits.cap) else np.full(n, NO_CAP)
    _take_in_turns(owned(offered, np.int32), wanted.astype(np.int32), limits, room, lists, is_taken)
    return lists, is_taken
