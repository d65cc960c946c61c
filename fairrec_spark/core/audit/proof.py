"""EF1 for every ordered pair without comparing them all: by the bound where it reaches, else by a search."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from fairrec_spark.core.allocation.lists import REPAIR, STRIDE, Lists, rank
from fairrec_spark.core.allocation.methods import Assigned
from fairrec_spark.core.audit.bound import Standing, Walk, clear_by_top, clear_by_turns, make_offers
from fairrec_spark.core.audit.envy import STEPS_PER_UTILITY, Violations, measure_envy, shards
from fairrec_spark.core.audit.groups import NO_EPOCH, Grouped, make_groups
from fairrec_spark.core.audit.pinned import without_violation
from fairrec_spark.core.audit.rivals import make_rivals
from fairrec_spark.core.audit.ruled_bound import RuledBound
from fairrec_spark.core.audit.ruled_search import RuledSearch, SearchPiece
from fairrec_spark.core.audit.search import Search
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import PieceJob, PieceWork, Workers, in_threads, in_waves
from fairrec_spark.core.scores.model import ScoreModel, customer_side, pieces_of, product_side, take
from fairrec_spark.core.scores.scoring import list_utility

log = logging.getLogger(__name__)

PIECE = 4_096
LISTS_PER_STEP = 5  # that the search under limits and caps clears for one customer
STEPS_PER_CUSTOMER = 30_000  # about, beside one for each product
LIKELY_SLACK = 0.05  # of a cleared customer's best k. The bound stops at the first slack that it proves, often 0.
MOST_SLOTS_IN_PHASES = 64  # Two phases cost k squared for each product of a list, so longer lists count as one.


class Proof(ABC):
    """What is known of each customer. It stays true while lists change only within their groups' slots."""

    def __init__(self, source: ScoreModel, lists: Lists, grouped: Grouped, workers: Workers) -> None:
        self.source = source
        self.lists = lists
        self.workers = workers
        self.compared = 0
        self.grouped = grouped
        self.groups = grouped.groups
        self.group = grouped.group
        self.is_bound = True  # whether the lists still fit their groups' slots
        own = list_utility(source, lists.products)
        best = list_utility(source, lists.top)
        every_group = np.full(source.m, (1 << len(self.groups.slots)) - 1, np.int64)
        self.standing = Standing(own, best, every_group, slack=np.full(source.m, np.inf))

        def clear(rows: tuple[int, int]) -> None:
            clear_by_top(source, lists.top, self.standing, rows)
            release(source.customers32)

        in_threads(clear, self._strides())

    @abstractmethod
    def violations(self, customers: Array, rivals: Array | None = None) -> Violations:
        """Find every violation of some customers, which are in order, against some lists or all."""

    def first_violations(self) -> Violations:
        """Find every violation, before any list is changed."""
        return self.violations(self.open_customers())

    def open_customers(self) -> Array:
        """List those for whom the bound has left a group."""
        return np.flatnonzero(self.standing.left)

    def recheck(self, unsatisfied: Array, changed: Array) -> Violations:
        """Find all violations once some lists `changed`. Only the `unsatisfied` may envy one of the other lists."""
        everyone = np.arange(self.source.m)
        if self.is_bound:
            others = np.setdiff1d(self.open_customers(), unsatisfied, assume_unique=True)
            valued = len(changed) + min(len(changed) * self.lists.products.shape[1], self.source.n)
            are_few = (
                STEPS_PER_UTILITY * valued < self.source.n + STEPS_PER_CUSTOMER
            )  # and quicker compared than bounded
            parts = self.violations(unsatisfied), (self._compare if are_few else self.violations)(others, changed)
        else:
            touched = np.union1d(unsatisfied, changed)
            parts = self._compare(touched, everyone), self._compare(np.delete(everyone, touched), changed)
        both = Violations(*map(np.append, *parts))
        return both.of(np.argsort(both.customers))

    def unbind(self) -> None:
        """Let the lists change in any way. From here on the bound only guides trades, and every recheck compares."""
        self.is_bound = False
        self.grouped = self.grouped._replace(
            groups=self.groups._replace(slots=np.full_like(self.groups.slots, NO_EPOCH))
        )
        np.maximum(self.standing.slack, LIKELY_SLACK * self.standing.best, out=self.standing.slack)

    def _compare(self, customers: Array, rivals: Array) -> Violations:
        self.compared += len(customers) * len(rivals)
        return measure_envy(self.source, self.lists, customers, self.workers, rivals).violations

    def _left_against(self, customers: Array, rivals: Array) -> Array:
        """Select the customers for whom the bound has left the group of any of these rivals."""
        present = sum(1 << group for group in np.unique(self.group[rivals]).tolist())
        return customers[self.standing.left[customers] & present != 0]

    def _strides(self) -> list[tuple[int, int]]:
        return [(first, min(first + STRIDE, self.source.m)) for first in range(0, self.source.m, STRIDE)]

    def _score_again(self, make: PieceJob, shared: Any, customers: Array) -> Iterator[tuple[Array, Any]]:
        """Have the workers score some customers again. Yields each piece of them with its result."""

        def load(rows: Array) -> tuple[dict[str, Array], Standing]:
            return customer_side(take(self.source, rows)), self.standing.of(rows)

        job = PieceWork("Proving EF1", make, shared, work=len(customers) * (self.source.n + STEPS_PER_CUSTOMER))
        return in_waves(self.workers, job, pieces_of(self.source, customers, PIECE), load)


class PlainProof(Proof):
    """The proof for lists on which each floor pick was the customer's best product with a copy left."""

    def __init__(self, source: ScoreModel, lists: Lists, last_turn: Array, workers: Workers, is_ranked: bool) -> None:
        super().__init__(source, lists, make_groups(lists, [last_turn]), workers)
        if not is_ranked:
            lists = Lists(lists.products.copy(), lists.reasons.copy(), lists.top)
            rank(source, lists)
        k = lists.products.shape[1]
        walk = Walk(lists, np.sort(last_turn), self.groups)

        def clear(rows: tuple[int, int]) -> None:
            clear_by_turns(source, walk, self.standing, rows, make_offers(3 * k + 1, k))
            release(source.customers32)

        in_threads(clear, self._strides())
        self.content = np.empty(0, np.int64)  # not cleared, but known to envy none of the lists as they first were
        if source.has_pinned:
            left = self.open_customers()
            self.content = without_violation(
                source, walk, self.standing, left[(lists.reasons[left] != REPAIR).all(axis=1)]
            )

    def first_violations(self) -> Violations:
        return self.violations(np.setdiff1d(self.open_customers(), self.content, assume_unique=True))

    def violations(self, customers: Array, rivals: Array | None = None) -> Violations:
        found = Violations.none(customers)
        products = self.lists.products
        standing = self.standing
        if not len(customers):
            return found
        rivals = (np.argsort(self.group, kind="stable") if rivals is None else rivals).astype(np.int32)
        for shard in shards(len(rivals), products.shape[1]):
            open_ = self._left_against(customers, rivals[shard])
            if not len(open_):
                continue
            if len(open_) > PIECE:
                sizes = f"{len(open_):,}", f"{shard.stop - shard.start:,}"
                log.info("  The bound leaves %s customers to check against %s lists", *sizes)
            theirs = make_rivals(products, rivals[shard], self.group, self.groups)
            for rows, part in self._score_again(Search, (product_side(self.source), self.groups, theirs), open_):
                standing.left[rows] = part.standing.left
                standing.slack[rows] = part.standing.slack
                found.add(np.searchsorted(customers, rows), *part.violations[1:])
                self.compared += int(part.compared.sum())
        return found.envious()


class RuledProof(Proof):
    """The proof for any lists within limits and caps. Whom its bound leaves searches the groups that are left."""

    def __init__(
        self, source: ScoreModel, lists: Lists, last_turns: list[Array], apart: Array | None, workers: Workers
    ) -> None:
        super().__init__(source, lists, make_groups(lists, last_turns, is_ruled=True, apart=apart), workers)
        for rows, part in self._score_again(RuledBound, (product_side(source), self.groups), self.open_customers()):
            self.standing.left[rows] = part.left
            self.standing.slack[rows] = part.slack
        count = len(self.open_customers())
        if count > PIECE:
            log.info("  The bound leaves %s customers to compare with other lists", f"{count:,}")

    def violations(self, customers: Array, rivals: Array | None = None) -> Violations:
        found = Violations.none(customers)
        rivals = np.arange(self.source.m) if rivals is None else rivals
        for shard in shards(len(rivals), self.lists.products.shape[1]):
            for rows, (part, compared) in self._search(customers, rivals[shard]):
                found.add(np.searchsorted(customers, rows), part.number, part.excess, part.rival)
                self.compared += compared
        return found.envious()

    def _search(self, customers: Array, rivals: Array) -> Iterator[tuple[Array, tuple[Violations, int]]]:
        """Have the workers search some lists. Yields each piece of customers with its result."""
        source = self.source
        lists = self.lists
        left = self.standing.left
        customers = self._left_against(customers, rivals)
        if not len(customers):
            return
        customers = customers[np.argsort(left[customers], kind="stable")]  # Neighbours then search the same groups.
        theirs = make_rivals(lists.products, rivals, self.group, self.groups)
        theirs = theirs._replace(products=lists.products[theirs.customer])

        def load(rows: Array) -> SearchPiece:
            return SearchPiece(customer_side(take(source, rows)), lists.products[rows], lists.top[rows], left[rows])

        work = len(customers) * (STEPS_PER_UTILITY * source.n + len(rivals) / LISTS_PER_STEP)
        job = PieceWork("Comparing lists", RuledSearch, (product_side(source), theirs, self.groups.place), work)
        yield from in_waves(self.workers, job, pieces_of(source, customers, PIECE), load)


def make_proof(source: ScoreModel, assigned: Assigned, workers: Workers, is_ranked: bool = True) -> Proof:
    """Start the proof of FairRec's lists, or of their repairs. `is_ranked` says that they are in order of score."""
    lists = assigned.lists
    last_turn = assigned.last_turn
    last_top_up = assigned.last_top_up
    assert last_turn is not None
    last_turns = [last_turn]
    apart = None
    if lists.top.shape[1] <= MOST_SLOTS_IN_PHASES:
        if assigned.crowded is not None:
            apart = np.append(assigned.crowded, False)
        if last_top_up is not None and np.isfinite(last_top_up).any():
            apart = None
            last_turns.append(last_top_up)
    if len(source.limits.most) or len(last_turns) > 1:
        return RuledProof(source, lists, last_turns, apart, workers)
    return PlainProof(source, lists, last_turn, workers, is_ranked)
