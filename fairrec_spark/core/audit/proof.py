"""EF1 for every ordered pair without comparing them all: by the bound where it reaches, else by a search."""

from __future__ import annotations

import logging

import numpy as np

from fairrec_spark.core.allocation.lists import STRIDE, Lists, rank
from fairrec_spark.core.audit.bound import clear_by_turns, make_groups, make_offers
from fairrec_spark.core.audit.envy import STEPS_PER_WORTH, Violations, measure_envy, shards
from fairrec_spark.core.audit.search import Search, make_rivals
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import Workers, in_threads, in_waves
from fairrec_spark.core.scores.scoring import list_worth
from fairrec_spark.core.scores.source import Source, customer_side, pieces_of, product_side, take

log = logging.getLogger(__name__)

PIECE = 4_096
STEPS_PER_CUSTOMER = 30_000  # about, beside one for each product


class Proof:
    """What is known of each customer. It stays true while lists change only within their groups' slots."""

    def __init__(
        self, source: Source, lists: Lists, last_turn: Array, workers: Workers, is_ranked: bool = True
    ) -> None:
        """`lists` are the lists of the round-robin in which products sold out on `last_turn`, or repairs."""
        self.source, self.lists, self.workers = source, lists, workers
        self.groups, self.group = make_groups(lists, last_turn)
        self.own, self.best = list_worth(source, lists.products), list_worth(source, lists.top)
        self.left = np.full(source.m, (1 << len(self.groups.slots)) - 1, np.int64)  # the groups not yet cleared
        self.slack = np.full(source.m, np.inf)  # the worth that a customer can lose and still clear the others
        self.compared = 0
        if not is_ranked:
            rank(source, lists := Lists(lists.products.copy(), lists.reasons.copy(), lists.top))
        k, sold_out = lists.products.shape[1], np.sort(last_turn)

        def clear(first: int) -> None:
            rows, offers = (first, min(first + STRIDE, source.m)), make_offers(3 * k + 1, k)
            clear_by_turns(source, lists, sold_out, self.groups, self.own, *rows, offers, self.left, self.slack)
            release(source.customers32)

        in_threads(clear, range(0, source.m, STRIDE))

    def violations(self, customers: Array | None = None, rivals: Array | None = None) -> Violations:
        """Every violation of some customers against some lists; by default, of all against all."""
        source, products = self.source, self.lists.products
        customers = np.flatnonzero(self.left) if customers is None else customers
        if not len(customers):
            return Violations.none(customers)
        rivals = np.argsort(self.group, kind="stable").astype(np.int32) if rivals is None else rivals.astype(np.int32)
        found = Violations.none(customers)

        def load(rows: Array) -> tuple[dict[str, Array], Array, Array, Array]:
            return customer_side(take(source, rows)), self.own[rows], self.best[rows], self.left[rows]

        for shard in shards(len(rivals), products.shape[1]):
            present = sum(1 << group for group in np.unique(self.group[rivals[shard]]).tolist())
            if not len(open_ := customers[self.left[customers] & present != 0]):
                continue
            if len(open_) > PIECE:
                log.info("  The bound leaves %s customers to check against %s lists", f"{len(open_):,}", _size(shard))
            shared = product_side(source), self.groups, make_rivals(products, rivals[shard], self.group, self.groups)
            work = len(open_) * (source.n + STEPS_PER_CUSTOMER)
            for rows, part in in_waves(self.workers, Search, shared, pieces_of(source, open_, PIECE), load, work):
                self.left[rows], self.slack[rows] = part.left, np.minimum(self.slack[rows], part.slack)
                found.add(np.searchsorted(customers, rows), part.violations, part.excess, part.rival)
                self.compared += int(part.compared.sum())
        return found.envious()

    def recheck(self, unsatisfied: Array, changed: Array) -> Violations:
        """All the violations once some lists `changed`. Only the `unsatisfied` may envy one of the other lists."""
        others = np.setdiff1d(np.flatnonzero(self.left), unsatisfied, assume_unique=True)
        valued = len(changed) + min(len(changed) * self.lists.products.shape[1], self.source.n)
        if STEPS_PER_WORTH * valued < self.source.n + STEPS_PER_CUSTOMER:  # So few are quicker compared than bounded.
            new = measure_envy(self.source, self.lists, others, self.workers, changed).violations
            self.compared += len(others) * len(changed)
        else:
            new = self.violations(others, changed)
        both = Violations(*map(np.append, self.violations(unsatisfied), new))
        return Violations(*(column[np.argsort(both.customers)] for column in both))


def _size(rows: slice) -> str:
    return f"{rows.stop - rows.start:,}"
