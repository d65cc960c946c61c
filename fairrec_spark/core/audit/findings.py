"""The audit: what the finished lists really deliver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.limits import products_over_cap
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.audit.envy import Violations
from fairrec_spark.core.audit.shortfalls import Shortfall, count_unfilled, find_shortfalls
from fairrec_spark.core.metrics.tally import Tally
from fairrec_spark.core.scores.source import Source
from fairrec_spark.limits import AuditMode

AUDITS: tuple[str, ...] = get_args(AuditMode)
CONFIDENCE = 0.95
EXAMPLES = 10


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
