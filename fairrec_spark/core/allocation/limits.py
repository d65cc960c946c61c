"""Limits on a list and caps on a product, and whether they leave room for the lists and the floors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fairrec_spark.core.allocation.floors import TOLERANCE, Floors, quota_groups_of
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.eligible import count_eligible
from fairrec_spark.core.scores.model import NO_CAP, NO_LIMITS, Limits, ScoreModel
from fairrec_spark.core.scores.segments import visible_runs
from fairrec_spark.errors import InputError

Grouping = tuple[Array, int]  # each product's group from 0, or -1 for none; and how many of one a list may hold
CROWDED = 0.6  # the share of a limit


def make_limits(n: int, groupings: Mapping[str, Grouping], caps: Array | None) -> Limits:
    """Build the limits. A product with no group gets one of its own, and a cap of NaN or infinity is none."""
    group = np.full((len(groupings), n + 1), -1, np.int32)
    for row, (labels, _) in zip(group, groupings.values(), strict=True):
        row[:n] = quota_groups_of(labels)
    cap = np.empty(0) if caps is None else np.fmin(caps, NO_CAP)
    return Limits(group, np.array([most for _, most in groupings.values()], np.int64), cap.astype(np.int64))


def binding(source: ScoreModel, k: int) -> Limits:
    """Leave out the limits and caps that no lists of k could break, given who may see what.

    >>> from fairrec_spark.core.scores.model import from_matrix
    >>> limits = make_limits(3, {"producer": (np.arange(3), 1)}, np.full(3, 5.0))
    >>> binding(from_matrix(np.ones((5, 3)))._replace(limits=limits), k=2).exist
    False
    """
    limits = source.limits
    largest = np.array([_most_visible_of_a_group(source, group[:-1]) for group in limits.group], np.int64)
    kept = limits.most < np.minimum(largest, k)
    caps_bind = (limits.cap < source.m).any() and (limits.cap < count_eligible(source).customers).any()
    return Limits(limits.group[kept], limits.most[kept], limits.cap if caps_bind else NO_LIMITS.cap)


def _most_visible_of_a_group(source: ScoreModel, group: Array) -> int:
    """Find the most products of one group that any customer's segment may see."""
    sizes = np.bincount(group)
    if not len(source.visible):
        return int(sizes.max())
    order = np.argsort(group, kind="stable")
    first = np.cumsum(sizes) - sizes
    has_members = np.bincount(source.segment[:, 0], minlength=len(source.visible)) > 0
    largest = 0
    for rows, visible in visible_runs(source):
        by_group = np.add.reduceat(visible.take(order, axis=1), first, axis=1, dtype=np.int32)
        largest = max(largest, int(by_group[has_members[rows]].max(initial=0)))
    return largest


def lists_over_limit(limits: Limits, products: Array) -> int:
    over = np.zeros(len(products), bool)
    for group, most in zip(limits.group, limits.most, strict=True):
        groups = np.sort(group[products], axis=1)
        over |= ((groups[:, most:] == groups[:, :-most]) & (groups[:, most:] >= 0)).any(axis=1)
    return int(over.sum())


def products_over_cap(limits: Limits, exposure: Array) -> int:
    return int((exposure > limits.cap).sum()) if len(limits.cap) else 0


def _most_slots(source: ScoreModel, reach: Array) -> float:
    """Bound the recommendations that the limits and caps allow, by a flow through both groupings.

    `reach` is how many customers may see each product.
    """
    from scipy.sparse import csgraph, csr_matrix

    m = source.m
    n = source.n
    limits = source.limits
    room = np.minimum(limits.cap, reach) if len(limits.cap) else reach
    sums = [np.minimum(np.bincount(g[:n], room), most * m) for g, most in zip(limits.group, limits.most, strict=True)]
    most = min(each.sum() for each in (room, *sums))
    if len(sums) < 2 or max(each.max() for each in sums) >= 2**31:
        return float(most)
    left = 2 + np.arange(len(sums[0]))
    right = 2 + len(sums[0]) + np.arange(len(sums[1]))
    tails = np.concatenate([np.zeros_like(left), left[limits.group[0, :n]], right])
    heads = np.concatenate([left, right[limits.group[1, :n]], np.ones_like(right)])
    graph = csr_matrix((np.concatenate([sums[0], room, sums[1]]), (tails, heads)), (right[-1] + 1,) * 2)
    graph.data = np.minimum(graph.data, 2**31 - 1).astype(np.int32)
    return float(csgraph.maximum_flow(graph, 0, 1).flow_value)


def check_lists_fit(source: ScoreModel, k: int, kinds: list[str]) -> None:
    """Refuse limits and caps that are too tight for the catalogue as a whole. `kinds` names the groupings.

    A list counts as full when it holds all that its customer may see. Rules that would suit the whole catalogue, and
    are tight only for what some customers may see, pass: those lists stay short, and are counted.
    """
    limits = source.limits
    if not limits.exist or _most_slots(source, np.full(source.n, source.m)) >= source.m * k:
        return
    eligible = count_eligible(source)
    needed = int(np.minimum(eligible.products, k).sum())
    most = int(_most_slots(source, eligible.customers))
    if most >= needed:
        return
    rules = [
        f"at most {each:,} per {kind}, of which there are {group.max() + 1:,}"
        for kind, group, each in zip(kinds, limits.group, limits.most, strict=True)
    ]
    rules += [f"caps on {np.count_nonzero(limits.cap < NO_CAP):,} of {source.n:,} products"] if len(limits.cap) else []
    lower = f", or lower k to {most // source.m}" if most >= source.m else ""
    raise InputError(
        f"The rules ({'; '.join(rules)}) allow only {most:,} recommendations, but {source.m:,} lists of {k} need "
        f"{needed:,}. Raise the limits or the caps{lower}."
    )


def overfull_group(source: ScoreModel, floors: Floors) -> tuple[int, int, float, float] | None:
    """Find a group whose floors exceed its limit. Returns its grouping, one of its products, and the two sums."""
    first = np.unique(floors.quota_group, return_index=True)[1]
    for kind, (group, most) in enumerate(zip(source.limits.group, source.limits.most, strict=True)):
        spreads = np.bincount(floors.quota_group, group[:-1] != group[first][floors.quota_group]) > 0
        needed = np.bincount(group[first], np.where(spreads, 0, floors.copies))
        allowed = source.m * (most if floors.weights is None else np.sort(floors.weights)[-most:].sum())
        if needed.max() > allowed + TOLERANCE:  # No lists owe a product more than all who may see it can give.
            reach = floors.totals(count_eligible(source).customers)
            attainable = np.minimum(floors.copies, reach if floors.weights is None else reach * floors.weights.max())
            needed = np.bincount(group[first], np.where(spreads, 0, attainable))
        if needed.max() > allowed + TOLERANCE:
            return kind, int(np.argmax(group == needed.argmax())), float(needed.max()), float(allowed)
    return None


def check_floors_fit(source: ScoreModel, floors: Floors, labels: Mapping[str, Array]) -> None:
    """Refuse floors that a limit leaves no room for. `labels` names each product's group, for each grouping."""
    found = overfull_group(source, floors)
    if found:
        kind, product, needed, allowed = found
        name = list(labels)[kind]
        most = int(source.limits.most[kind])
        raise InputError(
            f"The floors of the {name} {str(labels[name][product])!r} add up to {needed:,.0f}, but at most {most:,} "
            f"per {name} on {source.m:,} lists gives it only {int(allowed):,}. Raise max_per_{name}, or lower alpha "
            f"or the minimums to {int(100 * allowed / needed)}% of what they are."
        )


def crowded_products(source: ScoreModel, floors: Floors) -> Array | None:
    """Mark the products of the group whose floors fill the largest share of its limit, if that is CROWDED."""
    if floors.weights is not None:
        return None
    copies = (floors.copies / np.maximum(np.bincount(floors.quota_group, minlength=len(floors.copies)), 1))[
        floors.quota_group
    ]
    most_filled = CROWDED
    crowded = None
    for group, most in zip(source.limits.group[:, :-1], source.limits.most, strict=True):
        filled = np.bincount(group, copies) / (most * source.m)
        if filled.max() > most_filled:
            most_filled = filled.max()
            crowded = group == filled.argmax()
    return crowded
