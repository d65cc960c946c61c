"""Check, repair, check: from the round-robin's lists to those that are published."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import make_ledger
from fairrec_spark.core.allocation.limits import binding
from fairrec_spark.core.allocation.lists import REPAIR, Lists
from fairrec_spark.core.allocation.methods import Assigned, put_in_order
from fairrec_spark.core.audit.envy import Violations, measure_envy
from fairrec_spark.core.audit.findings import EnvyFindings, share_bound, worst_of
from fairrec_spark.core.audit.proof import Proof, make_proof
from fairrec_spark.core.audit.spot_check import check_top_lists
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import THREADS, Workers
from fairrec_spark.core.repair.attention import lift_attention
from fairrec_spark.core.repair.envy import EnvyRepair
from fairrec_spark.core.repair.exact import is_tiny, repair_exactly
from fairrec_spark.core.repair.filling import can_make_room, fill, make_room
from fairrec_spark.core.repair.floors import lift_floors
from fairrec_spark.core.repair.trades import trade
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import list_utility

log = logging.getLogger(__name__)

ALL_PAIRS_LIMIT = 50_000  # up to so many customers, comparing every pair is quick and gives mean envy exactly
SAMPLE = 3_000  # with no violation among them, the 95% bound is 0.1%
WORST_OFF = 300
TRADING_ROUNDS = 30
ONE_BY_ONE = 100  # So few envious customers can be mended singly, though each move then looks at the whole audience.
STALLED = 0.9  # More than that, and a round of trades that leaves this share of them is the last of its kind.


@dataclass(frozen=True)
class Repair:
    """What a repair found and did."""

    floors_short: int
    ef1_violations: int | None  # found once the floors were lifted
    envious: int | None
    rows_moved: int


class Checks(NamedTuple):
    """What to establish, and with what."""

    audit: str = "auto"
    repairs: bool = True
    workers: Workers = THREADS
    seed: int = 0
    most_envious: int | None = None  # beyond so many, mending them one by one is not tried

    def mends(self, found: Violations) -> bool:
        return self.repairs and 0 < len(found.customers) <= (self.most_envious or len(found.customers))


class Certified(NamedTuple):
    envy: EnvyFindings | None  # of the finished lists
    repair: Repair | None


class _Repaired(NamedTuple):
    floors_short: int
    before: Violations | None  # once the floors were lifted
    envy: EnvyFindings | None  # in the end


def shows_envy(source: ScoreModel, lists: Lists) -> bool:
    """Tell whether any of the worst-off customers has a violation. That is quick, and proves nothing."""
    best = list_utility(source, lists.top)
    utility = np.divide(list_utility(source, lists.products), best, out=np.ones(source.m), where=best > 0)
    worst_off = np.sort(np.argsort(utility, kind="stable")[:WORST_OFF])
    return bool(len(measure_envy(source, lists, worst_off, THREADS).violations.customers))


def certify(source: ScoreModel, assigned: Assigned, floors: Floors, checks: Checks) -> Certified:
    """Establish what `checks.audit` asks for. With `checks.repairs`, also mend FairRec's lists, in place."""
    lists = assigned.lists
    source = source._replace(limits=binding(source, lists.products.shape[1]))
    checks = checks._replace(repairs=checks.repairs and assigned.last_turn is not None)
    check_top_lists(source, lists.top)
    if not checks.repairs:
        return Certified(_check_envy(source, assigned, floors, checks)[1], None)

    fill(source, lists, floors)
    found = _with_longest_lists(source, assigned, floors, checks) if can_make_room(source, lists) else None
    short, before, envy = found or _repair(source, assigned, floors, checks)
    if (
        is_tiny(source, floors)
        and _search_fell_short(source, lists, floors, envy)
        and repair_exactly(source, lists, floors)
    ):
        envy = _check_envy(source, assigned, floors, checks)[1]
    moved = (lists.reasons == REPAIR) & (lists.products < source.n)
    put_in_order(source, lists, floors, np.flatnonzero((lists.reasons == REPAIR).any(axis=1)))
    violations, envious = (None, None) if before is None else (int(before.number.sum()), len(before.customers))
    return Certified(envy, Repair(short, violations, envious, int(np.count_nonzero(moved))))


def _repair(source: ScoreModel, assigned: Assigned, floors: Floors, checks: Checks) -> _Repaired:
    short = _repair_floors(source, assigned.lists, floors)
    return _Repaired(short, *_check_envy(source, assigned, floors, checks))


def _search_fell_short(source: ScoreModel, lists: Lists, floors: Floors, envy: EnvyFindings | None) -> bool:
    """Tell whether envy is left, or a floor that the chains may have missed."""
    if envy and envy.violations:
        return True
    return len(source.limits.most) > 1 and bool((make_ledger(source, lists.products, floors).surplus < 0).any())


def _with_longest_lists(source: ScoreModel, assigned: Assigned, floors: Floors, checks: Checks) -> _Repaired | None:
    """Repair with the lists as long as they can be. If that leaves envy, undo it all and return None."""
    lists = assigned.lists
    products, reasons = lists.products.copy(), lists.reasons.copy()
    make_room(source, lists, floors)
    is_changed = not np.array_equal(products, lists.products)
    found = _repair(source, assigned, floors, checks._replace(most_envious=ONE_BY_ONE if is_changed else None))
    if not (is_changed and found.envy and found.envy.violations):
        return found
    log.info("  The longest lists would break EF1, so some stay shorter")
    lists.products[:] = products
    lists.reasons[:] = reasons
    return None


def _check_envy(
    source: ScoreModel, assigned: Assigned, floors: Floors, checks: Checks
) -> tuple[Violations | None, EnvyFindings | None]:
    """Returns the violations before any repair, and the findings after it."""
    if checks.audit == "floors":
        return None, None
    if checks.audit == "auto" and source.m > ALL_PAIRS_LIMIT and assigned.last_turn is not None:
        return _by_proof(source, assigned, floors, checks)
    return _by_comparison(source, assigned.lists, floors, checks)


def _repair_floors(source: ScoreModel, lists: Lists, floors: Floors) -> int:
    """Lift the short floors. Returns how many those were."""
    short = int((make_ledger(source, lists.products, floors).surplus < 0).sum())
    if short:
        if floors.weights is None:
            lift_floors(source, lists, floors)
        else:
            lift_attention(source, lists, floors)
        fill(source, lists, floors, only_adds=True)
    return short


def _sample(m: int, seed: int) -> Array:
    return np.sort(np.random.default_rng(seed).choice(m, SAMPLE, replace=False))


def _by_comparison(source: ScoreModel, lists: Lists, floors: Floors, checks: Checks) -> tuple[Violations, EnvyFindings]:
    """Compare all customers, or a sample, with every list. Returns the violations before repair, and the findings."""
    audit, _, workers, seed, _ = checks
    most = {"auto": ALL_PAIRS_LIMIT, "sample": SAMPLE, "full": source.m}[audit]
    checked = np.arange(source.m) if source.m <= most else _sample(source.m, seed)
    sample = len(checked)
    envy = measure_envy(source, lists, checked, workers)
    before = envy.violations
    if checks.mends(before):
        checked = np.union1d(checked, EnvyRepair(source, lists, floors, seed).mend(before))
        envy = measure_envy(source, lists, checked, workers)
    is_full = len(checked) == source.m
    return before, EnvyFindings(
        check="full" if is_full else "sample",
        customers_checked=len(checked),
        pairs_compared=len(checked) * (source.m - 1),
        violations=int(envy.violations.number.sum()),
        # Repairing a sample says nothing of the customers outside it, so the bound rests on what it showed before.
        envious_share_bound=None if is_full else share_bound(len(before.customers), sample),
        worst=worst_of(envy.violations),
        mean=envy.mean,
        mean_customers=len(checked),
    )


def _trade_in_rounds(proof: Proof, floors: Floors, found: Violations, random: np.random.Generator) -> Violations:
    """Trade and check again for as long as that pays. Returns the violations that are left."""
    for _ in range(TRADING_ROUNDS):
        envious = len(found.customers)
        if not envious:
            break
        changed, unsatisfied = trade(proof, floors, found, random)
        if not len(changed):
            break
        log.info("  %s customers had a violation; %s lists changed", f"{envious:,}", f"{len(changed):,}")
        found = proof.recheck(unsatisfied, changed)
        if envious > ONE_BY_ONE and len(found.customers) > STALLED * envious:
            break
    return found


def _by_proof(
    source: ScoreModel, assigned: Assigned, floors: Floors, checks: Checks
) -> tuple[Violations, EnvyFindings]:
    """Prove EF1 for everyone. Returns the violations before repair, and the findings after it."""
    _, repairs, workers, seed, _ = checks
    lists = assigned.lists
    random = np.random.default_rng(seed)
    proof = make_proof(source, assigned, workers, is_ranked=floors.weights is None)
    before = found = proof.first_violations()
    if repairs:
        found = _trade_in_rounds(proof, floors, found, random)
    if repairs and len(found.customers) > ONE_BY_ONE:
        proof.unbind()
        found = _trade_in_rounds(proof, floors, found, random)
    compared = proof.compared
    del proof
    has_traded = repairs and len(before.customers) and not len(found.customers)  # which may have made room in a list
    if checks.mends(found) or (has_traded and source.limits.exist):
        if len(found.customers):
            log.info("  Mending the last %s customers one by one", f"{len(found.customers):,}")
        found = measure_envy(source, lists, EnvyRepair(source, lists, floors, seed).mend(found), workers).violations
    sample = _sample(source.m, seed)
    return before, EnvyFindings(
        check="full",
        customers_checked=source.m,
        pairs_compared=compared,
        violations=int(found.number.sum()),
        envious_share_bound=None,
        worst=worst_of(found),
        mean=measure_envy(source, lists, sample, workers).mean,
        mean_customers=len(sample),
    )
