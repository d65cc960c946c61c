"""Each group's sorted lists cut into parts, and a bound on the rest of any list of a part.

The bound is read from the lists as they are, so it holds under any rule. A product's *depth* is its place in a list
that is in the order of selling out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.audit.rivals import Rivals
from fairrec_spark.core.native.compiled import Array, inline
from fairrec_spark.core.native.vectors import add, any_above, load, maximum, minimum, store, zero_rows
from fairrec_spark.core.scores.model import starts_of

PART = 16_384  # lists. Smaller parts have tighter bounds, but each bound goes through all the products of its part.


class Parts(NamedTuple):
    """Stretches of sorted lists, each within one group. They begin alike, which keeps their rests alike too."""

    group: Array  # by part
    start: Array  # by part: offsets into the lists
    product_start: Array  # by part and depth, flattened: offsets into the next
    product: Array  # those that stand at this depth in some list of the part, and deeper in none


class Rests(NamedTuple):
    """The best products that a list of one part could hold from some depth on, in steps. The columns are lanes."""

    total: Array  # by depth, up to k: their sum
    most: Array  # likewise, the best of them
    waiting: Array  # working space of k rows, falling: the best products that no depth has taken yet


def make_rests(k: int) -> Rests:
    return Rests(zero_rows(k + 1, np.uint16), zero_rows(k + 1, np.uint16), zero_rows(k, np.uint16))


def _by_greatest_depth(lists: Array, n: int) -> tuple[Array, Array]:
    """Sort the products of some lists by the greatest depth at which they stand. Also counts those of each depth.

    >>> [each.tolist() for each in _by_greatest_depth(np.array([[3, 1], [1, 0]]), n=4)]
    [[3, 0, 1], [1, 2]]
    """
    k = lists.shape[1]
    deepest = np.full(n + 1, -1, np.int16)
    for depth in range(k):
        deepest[lists[:, depth]] = depth
    held = np.flatnonzero(deepest >= 0)
    return held[np.argsort(deepest[held], kind="stable")], np.bincount(deepest[held], minlength=k)


def make_parts(rivals: Rivals, n: int) -> Parts:
    """Cut each group into even parts of at most PART lists."""
    group_sizes = np.diff(rivals.start)
    part_counts = -(-group_sizes // PART)
    group = np.repeat(np.arange(len(group_sizes)), part_counts)
    within_group = np.arange(len(group)) - starts_of(part_counts)[group]
    first_list = rivals.start[group] + within_group * group_sizes[group] // part_counts[group]
    parts = np.split(rivals.products, first_list[1:])
    products, counts = zip(*(_by_greatest_depth(lists, n) for lists in parts), strict=True)
    return Parts(
        group=group,
        start=np.append(first_list, len(rivals.products)),
        product_start=starts_of(np.concatenate(counts)),
        product=np.concatenate(products).astype(np.uint32),
    )


@inline
def _join_waiting(steps: Array, waiting: Array) -> None:
    """Put a product in its place among those that wait, in each lane. The worst of them drops out."""
    moving = load(steps)
    if any_above(moving, load(waiting[len(waiting) - 1])):
        for place in range(len(waiting)):
            present = load(waiting[place])
            store(waiting[place], maximum(present, moving))
            moving = minimum(present, moving)


@inline
def bound_rests(parts: Parts, part: int, steps: Array, rests: Rests) -> None:
    """Fill `rests` for a part. From the last depth backwards, each takes the best product left that stands so deep.

    The sets that fit form a matroid, so the result is at least as good, place by place, as the rest of any list.
    """
    k = len(rests.waiting)
    rests.waiting[:] = 0
    for depth in range(k - 1, 0, -1):
        waiting = rests.waiting[k - 1 - depth :]
        entry = part * k + depth
        for product in parts.product[parts.product_start[entry] : parts.product_start[entry + 1]]:
            _join_waiting(steps[product], waiting)
        taken = load(waiting[0])
        store(rests.total[depth], add(load(rests.total[depth + 1]), taken))
        store(rests.most[depth], maximum(load(rests.most[depth + 1]), taken))
