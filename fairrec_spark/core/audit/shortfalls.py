"""Floors that are not met and lists that are not full, and whether the rules are to blame."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import make_ledger, with_empty_slots
from fairrec_spark.core.allocation.lists import Lists, short_lists
from fairrec_spark.core.audit.distances import NO_CHAIN, measure_distances
from fairrec_spark.core.metrics.tally import Tally
from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.scores.eligible import count_eligible
from fairrec_spark.core.scores.scoring import may_take
from fairrec_spark.core.scores.source import Source


class Shortfall(NamedTuple):
    """A product, or a producer with a shared counter, that is below its floor."""

    counter: int
    floor: int
    exposure: float  # its attention, under position weights
    reachable: bool
    reason: str


def _has_chain(source: Source, lists: Lists, floors: Floors) -> Array:
    """Tell, by counter, whether a chain of moves could lift it under each of the limits alone."""
    limits = source.limits
    ledger = with_empty_slots(source, make_ledger(source, lists.products, floors))
    alone = [limits._replace(group=limits.group[[i]], most=limits.most[[i]]) for i in range(len(limits.most))]
    found = [measure_distances(source._replace(limits=each), ledger, lists.products) for each in alone or [limits]]
    return np.max([distances.counter for distances in found], axis=0) < NO_CHAIN


def find_shortfalls(source: Source, lists: Lists, floors: Floors, total: Tally) -> tuple[Shortfall, ...]:
    """List the counters below their floor. One counts as reachable unless it is proved that no lists give it more."""
    short = np.flatnonzero(floors.below(total.attention))
    if not len(short):
        return ()
    got = floors.totals(total.attention)
    shown = floors.totals(total.exposure)
    allowed = count_eligible(source).customers
    allowed = floors.totals(np.minimum(allowed, source.limits.cap) if len(source.limits.cap) else allowed)
    has_chain = _has_chain(source, lists, floors) if floors.weights is None else None
    heaviest = 1 if floors.weights is None else floors.weights.max()

    def explain(counter: int) -> tuple[bool, str]:
        if allowed[counter] <= shown[counter] and allowed[counter] * heaviest < floors.copies[counter]:
            return False, f"it is on every list that may show it ({allowed[counter]:,})"
        if has_chain is not None and not has_chain[counter]:
            limits = ", or have no room in its group" if len(source.limits.most) else ""
            return False, f"the other customers who may see it need all their slots for other floors{limits}"
        if has_chain is not None and len(source.limits.most) < 2:
            return True, "it could be lifted without harm to another floor"
        return True, "it was not lifted, and the rules may leave too little room for that"

    return tuple(
        Shortfall(counter, int(floors.copies[counter]), _rounded_down(got[counter].item()), *explain(counter))
        for counter in short.tolist()
    )


def _rounded_down(attention: float) -> float:
    return attention if isinstance(attention, int) else math.floor(1_000 * attention) / 1_000


@kernel
def _count_unfilled(source: Source, lists: Lists, customers: Array, on_offer: Array) -> int:
    count = 0
    for customer in customers:
        for product in on_offer:
            if may_take(source, customer, lists.products[customer], product):
                count += 1
                break
    return count


def count_unfilled(source: Source, lists: Lists, exposure: Array) -> int:
    """Count the short lists that could take one more product as they are."""
    on_offer = np.flatnonzero(exposure < source.limits.cap) if len(source.limits.cap) else np.arange(source.n)
    return _count_unfilled(source, lists, short_lists(lists, source.n), on_offer)
