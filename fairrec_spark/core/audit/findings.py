"""The audit: what the finished lists really deliver."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.limits import products_over_cap
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.audit.envy import Violations
from fairrec_spark.core.metrics.tally import Tally
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.repair.filling import count_unfilled
from fairrec_spark.core.repair.floors import FloorRepair
from fairrec_spark.core.scores.segments import are_in_reach, reach_of
from fairrec_spark.core.scores.source import Source, rows_of
from fairrec_spark.limits import AuditMode

AUDITS: tuple[str, ...] = get_args(AuditMode)
CONFIDENCE = 0.95
EXAMPLES = 10


class Shortfall(NamedTuple):
    """A product, or a producer with a shared counter, that is below its floor."""

    counter: int
    floor: int
    exposure: float  # its attention, under position weights
    reachable: bool
    reason: str


class Violation(NamedTuple):
    """A customer who prefers a rival's list, even without its best product, by `excess` of their best k."""

    customer: int
    rival: int
    excess: float


@dataclass(frozen=True)
class EnvyFindings:
    """What the check of envy found in finished lists. Its size does not depend on the audience."""

    check: str
    customers_checked: int
    pairs_compared: int
    violations: int
    envious_share_bound: float | None
    worst: tuple[Violation, ...]
    mean: float | None
    mean_customers: int  # over whom the mean was taken


@dataclass(frozen=True)
class Audit:
    """The findings. `envy_check` is "full", "sample" or "skipped"; only "full" proves EF1."""

    envy_check: str
    customers_checked: int
    ef1_violations: int | None
    envious_share_bound: float | None  # for a sample: the 95% upper bound on the share of envious customers
    violations: tuple[Violation, ...]  # the worst few
    shortfalls: tuple[Shortfall, ...]
    lists_with_repeats: int
    lists_with_ineligible: int
    lists_unfilled: int
    pairs_compared: int = 0  # one by one; with "full", a bound cleared all the others
    mean_envy_customers: int = 0  # over whom mean envy was taken
    lists_over_limit: int = 0
    products_over_cap: int = 0

    @property
    def lists_valid(self) -> bool:
        faulty = self.lists_with_repeats + self.lists_with_ineligible + self.lists_unfilled + self.lists_over_limit
        return not (faulty or self.products_over_cap)

    @property
    def passed(self) -> bool:
        return self.lists_valid and not self.ef1_violations and not any(short.reachable for short in self.shortfalls)


def worst_of(found: Violations) -> tuple[Violation, ...]:
    rows = np.argsort(-found.excess, kind="stable")[:EXAMPLES]
    return tuple(Violation(int(found.customers[i]), int(found.rival[i]), float(found.excess[i])) for i in rows)


def share_bound(envious: int, sample: int) -> float:
    """The one-sided Clopper-Pearson bound.

    >>> round(share_bound(0, 3000), 4)
    0.001
    """
    from scipy.special import betaincinv

    return float(betaincinv(envious + 1, sample - envious, CONFIDENCE)) if envious < sample else 1.0


def _one_limit_at_a_time(source: Source) -> list[Source]:
    limits = source.limits
    alone = [limits._replace(group=limits.group[[i]], most=limits.most[[i]]) for i in range(len(limits.most))]
    return [source._replace(limits=each) for each in alone or [limits]]


def find_shortfalls(source: Source, lists: Lists, floors: Floors, total: Tally) -> tuple[Shortfall, ...]:
    """The counters below their floor. One counts as reachable unless it is proved that no lists can give it more."""
    if not len(short := np.flatnonzero(floors.below(total.attention))):
        return ()
    got, shown, allowed = floors.totals(total.attention), floors.totals(total.exposure), eligible_customers(source)
    allowed = floors.totals(np.minimum(allowed, source.limits.cap) if len(source.limits.cap) else allowed)
    relaxed = [FloorRepair(each, lists, floors) for each in _one_limit_at_a_time(source) if floors.weights is None]
    heaviest = 1 if floors.weights is None else floors.weights.max()

    def explain(counter: int) -> tuple[bool, str]:
        if allowed[counter] <= shown[counter] and allowed[counter] * heaviest < floors.copies[counter]:
            return False, f"it is on every list that may show it ({allowed[counter]:,})"
        if not all(lifting.chain(counter, apply=False) for lifting in relaxed):
            limits = ", or have no room in its group" if len(source.limits.most) else ""
            return False, f"the other customers who may see it need all their slots for other floors{limits}"
        if len(relaxed) == 1:
            return True, "it could be lifted without harm to another floor"
        return True, "it was not lifted, and the rules may leave too little room for that"

    return tuple(
        Shortfall(counter, int(floors.copies[counter]), _shown(got[counter].item()), *explain(counter))
        for counter in short.tolist()
    )


def _shown(attention: float) -> float:
    return attention if isinstance(attention, int) else math.floor(1_000 * attention) / 1_000


def eligible_customers(source: Source) -> Array:
    """How many customers may see each product."""
    barred = source.excluded_product[are_in_reach(source, rows_of(source.excluded_start), source.excluded_product)]
    if_open = reach_of(source).customers - np.bincount(barred, minlength=source.n)
    if source.open_to_all.all():
        return if_open
    scored = rows_of(source.pair_start) * source.n + source.pair_product
    allowed = ~np.isin(scored, rows_of(source.excluded_start) * source.n + source.excluded_product)
    allowed &= are_in_reach(source, rows_of(source.pair_start), source.pair_product)
    return np.where(source.open_to_all, if_open, np.bincount(source.pair_product[allowed], minlength=source.n))


def conclude(source: Source, lists: Lists, floors: Floors, total: Tally, envy: EnvyFindings | None) -> Audit:
    """Put the findings together."""
    return Audit(
        envy_check=envy.check if envy else "skipped",
        customers_checked=envy.customers_checked if envy else 0,
        pairs_compared=envy.pairs_compared if envy else 0,
        mean_envy_customers=envy.mean_customers if envy else 0,
        ef1_violations=envy.violations if envy else None,
        envious_share_bound=envy.envious_share_bound if envy else None,
        violations=envy.worst if envy else (),
        shortfalls=find_shortfalls(source, lists, floors, total),
        lists_with_repeats=total.repeating,
        lists_with_ineligible=total.ineligible,
        lists_unfilled=count_unfilled(source, lists, total.exposure) if source.limits.exist else total.unfilled,
        lists_over_limit=total.over_limit,
        products_over_cap=products_over_cap(source.limits, total.exposure),
    )
