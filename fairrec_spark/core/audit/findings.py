"""The audit: what the finished lists really deliver."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import make_ledger, with_empty_slots
from fairrec_spark.core.allocation.limits import products_over_cap
from fairrec_spark.core.allocation.lists import Lists, short_lists
from fairrec_spark.core.audit.distances import NO_CHAIN, measure_distances
from fairrec_spark.core.audit.envy import Violations
from fairrec_spark.core.metrics.tally import Tally
from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.scores.eligible import count_eligible
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import may_take
from fairrec_spark.limits import AuditMode

AUDITS: tuple[str, ...] = get_args(AuditMode)
CONFIDENCE = 0.95
EXAMPLES = 10


class Shortfall(NamedTuple):
    """A product, or a producer with a shared counter, that is below its floor."""

    quota_group: int
    floor: int
    exposure: float  # its attention, under position weights
    reachable: bool
    reason: str


def _has_chain(source: ScoreModel, lists: Lists, floors: Floors) -> Array:
    """Tell, by counter, whether a chain of moves could lift it under each of the limits alone."""
    limits = source.limits
    ledger = with_empty_slots(source, make_ledger(source, lists.products, floors))
    alone = [limits._replace(group=limits.group[[i]], most=limits.most[[i]]) for i in range(len(limits.most))]
    found = [measure_distances(source._replace(limits=each), ledger, lists.products) for each in alone or [limits]]
    return np.max([distances.quota_group for distances in found], axis=0) < NO_CHAIN


def find_shortfalls(source: ScoreModel, lists: Lists, floors: Floors, total: Tally) -> tuple[Shortfall, ...]:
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

    def explain(quota_group: int) -> tuple[bool, str]:
        if allowed[quota_group] <= shown[quota_group] and allowed[quota_group] * heaviest < floors.copies[quota_group]:
            return False, f"it is on every list that may show it ({allowed[quota_group]:,})"
        if has_chain is not None and not has_chain[quota_group]:
            limits = ", or have no room in its group" if len(source.limits.most) else ""
            return False, f"the other customers who may see it need all their slots for other floors{limits}"
        if has_chain is not None and len(source.limits.most) < 2:
            return True, "it could be lifted without harm to another floor"
        return True, "it was not lifted, and the rules may leave too little room for that"

    return tuple(
        Shortfall(
            quota_group, int(floors.copies[quota_group]), _rounded_down(got[quota_group].item()), *explain(quota_group)
        )
        for quota_group in short.tolist()
    )


def _rounded_down(attention: float) -> float:
    return attention if isinstance(attention, int) else math.floor(1_000 * attention) / 1_000


@kernel
def _count_unfilled(source: ScoreModel, lists: Lists, customers: Array, on_offer: Array) -> int:
    count = 0
    for customer in customers:
        for product in on_offer:
            if may_take(source, customer, lists.products[customer], product):
                count += 1
                break
    return count


def count_unfilled(source: ScoreModel, lists: Lists, exposure: Array) -> int:
    """Count the short lists that could take one more product as they are."""
    on_offer = np.flatnonzero(exposure < source.limits.cap) if len(source.limits.cap) else np.arange(source.n)
    return _count_unfilled(source, lists, short_lists(lists, source.n), on_offer)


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
    """What the finished lists were found to deliver. `passed` sums it up.

    Attributes:
        envy_check: "full", "sample" or "skipped". Only "full" proves EF1.
        customers_checked: How many customers were checked against every list.
        ef1_violations: Checked pairs in which a customer prefers the other's list even without its best product.
        envious_share_bound: For a sample, the 95% upper bound on the share of all customers with a violation.
        violations: The worst few, as (customer, rival, excess).
        shortfalls: Each floor that is not met, as (counter, floor, exposure, reachable, reason).
        lists_with_repeats, lists_with_ineligible, lists_unfilled, lists_over_limit: How many lists have that fault.
        products_over_cap: How many products are on more lists than their cap.
        pairs_compared: Pairs that were looked at one by one. With "full", a bound cleared all the others.
        mean_envy_customers: Over how many customers mean envy was taken.

    >>> from fairrec_spark import allocate
    >>> audit = allocate([[3, 2, 1], [3, 2, 1], [3, 1, 2]], k=1, alpha=1).audit
    >>> audit.passed, audit.envy_check, audit.ef1_violations, audit.shortfalls
    (True, 'full', 0, ())
    """

    envy_check: str
    customers_checked: int
    ef1_violations: int | None
    envious_share_bound: float | None
    violations: tuple[Violation, ...]
    shortfalls: tuple[Shortfall, ...]
    lists_with_repeats: int
    lists_with_ineligible: int
    lists_unfilled: int
    pairs_compared: int = 0
    mean_envy_customers: int = 0
    lists_over_limit: int = 0
    products_over_cap: int = 0

    @property
    def lists_valid(self) -> bool:
        faulty = self.lists_with_repeats + self.lists_with_ineligible + self.lists_unfilled + self.lists_over_limit
        return not (faulty or self.products_over_cap)

    @property
    def passed(self) -> bool:
        """Tell whether the lists are valid, no checked pair breaks EF1, and every floor within reach is met."""
        return self.lists_valid and not self.ef1_violations and not any(short.reachable for short in self.shortfalls)


def worst_of(found: Violations) -> tuple[Violation, ...]:
    rows = np.argsort(-found.excess, kind="stable")[:EXAMPLES]
    return tuple(Violation(int(found.customers[i]), int(found.rival[i]), float(found.excess[i])) for i in rows)


def share_bound(envious: int, sample: int) -> float:
    """Bound the share of envious customers from above, by Clopper and Pearson's method.

    >>> round(share_bound(0, 3000), 4)
    0.001
    """
    from scipy.special import betaincinv

    return float(betaincinv(envious + 1, sample - envious, CONFIDENCE)) if envious < sample else 1.0


def conclude(source: ScoreModel, lists: Lists, floors: Floors, total: Tally, envy: EnvyFindings | None) -> Audit:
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
