"""Removing EF1 violations by a local search that keeps every floor, limit and cap.

A move replaces one product of a list, either in a swap with another list or from the catalogue when the product
given up is above its floor. A swap for padding hands a product to a shorter list. A move is kept only if the total
violation falls, counted over every pair that involves a changed list, in both directions.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, make_ledger, may_replace, may_swap
from fairrec_spark.core.allocation.lists import REPAIR, Lists
from fairrec_spark.core.audit.envy import TOLERANCE, Violations
from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.native.progress import tracking
from fairrec_spark.core.repair.filling import fill
from fairrec_spark.core.repair.incoming import excess_over
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import larger, list_utility, scores_of

log = logging.getLogger(__name__)

CATALOG = -1  # the partner of a move that is no swap
MOST_MOVES = 8_000_000  # priced at once; with long lists, only the partners' first slots are on offer
PATIENCE = 20  # customers in a row who may find no move before an effort is given up
MOVES_PER_CUSTOMER = 50  # with the number of envious customers, bounds the search
REFILLS = 8  # rounds of filling the short lists with what the moves have freed
MOST_FAILURES = 100  # beyond the number of successes. So many show that the rules leave no room for EF1.


class Effort(NamedTuple):
    partners: int  # lists considered for a swap
    tries: int  # moves tried on each side of a violation
    per_product: int  # of them, how many may bring the same product into the same slot


EFFORTS = (Effort(128, 8, 1), Effort(1_024, 40, 2), Effort(2_048, 400, 400))


class Move(NamedTuple):
    customer: int
    slot: int
    product: int
    partner: int


class Side(NamedTuple):
    """One of the two lists of a violation, as the one to change."""

    customer: int
    other: int
    relief: Array  # by product: how far the violation falls when it joins this customer's list


class OnOffer(NamedTuple):
    """The products that could join a list."""

    product: Array
    giver: Array  # a partner, or CATALOGUE
    width: int  # Each partner offers so many first slots, in a row.


@kernel
def _excess_of(values: Array, lists: Array, own: float, out: Array) -> None:
    """Work out by how much a customer, who gives products these values, prefers each list less its best product."""
    for rival in range(len(lists)):
        total = most = 0.0
        for slot in range(lists.shape[1]):
            value = values[np.uint32(lists[rival, slot])]
            total = total + value
            most = larger(most, value)
        out[rival] = total - most - own


@kernel
def _keep_allowed(
    source: ScoreModel, ledger: Ledger, lists: Array, mine: Array, on_offer: OnOffer, moves: Array
) -> None:
    """Strike the moves that would break a rule. `moves` has a row for each offer and a column for each slot."""
    offered, giver, width = on_offer
    for row in range(len(offered)):
        for slot in range(len(mine)):
            if moves[row, slot] and giver[row] == CATALOG:
                moves[row, slot] = may_replace(source, ledger, mine, slot, offered[row])
            elif moves[row, slot]:
                moves[row, slot] = may_swap(source, ledger, mine, slot, lists[giver[row]], row % width)


def _violations(excess: Array) -> Array:
    return np.where(excess > TOLERANCE, excess, 0)


class EnvyRepair:
    """Mends lists in place."""

    def __init__(self, source: ScoreModel, lists: Lists, floors: Floors, seed: int) -> None:
        self.source = source
        self.lists = lists
        self.floors = floors
        # Closing the gap that a hand-over leaves moves products up, which must not cost them attention.
        self.may_hand_over = floors.weights is None or bool((np.diff(floors.weights) <= 0).all())
        self.ledger = make_ledger(source, lists.products, floors)
        self.own = list_utility(source, lists.products)
        self.best = list_utility(source, lists.top)
        self.best[self.best == 0] = 1
        self.random = np.random.default_rng(seed)
        self.pending: dict[int, None] = {}
        self.moves = 0

    def mend(self, found: Violations) -> Array:
        """Remove the violations found, and any met on the way. Returns the customers who may still have one."""
        self.admirers = np.bincount(found.rival, minlength=self.source.m)
        self.pending = dict.fromkeys(found.customers.tolist())
        for _ in range(REFILLS):
            self._search()
            if not self._refill():
                break
        if self.pending:
            log.info(
                "  Repair gave up after %s moves, with %s customers left", f"{self.moves:,}", f"{len(self.pending):,}"
            )
        return np.array(sorted(self.pending), np.int64)

    def _refill(self) -> bool:
        """Give short lists what they can take now. Returns whether that made anyone envious who was not."""
        grown = fill(self.source, self.lists, self.floors, only_adds=True)
        if not len(grown):
            return False
        self.ledger = make_ledger(self.source, self.lists.products, self.floors)
        self.own[grown] = list_utility(self.source, self.lists.products[grown], grown)
        before = len(self.pending)
        for customer in grown.tolist():
            self.pending |= dict.fromkeys(np.flatnonzero(self._incoming(customer)).tolist())
        return len(self.pending) > before

    def _search(self) -> None:
        budget = self.moves + MOVES_PER_CUSTOMER * (len(self.pending) + 100)
        level = 0
        credit = MOST_FAILURES
        with tracking("Mending envy", len(self.pending)) as advance:
            while self.pending and level < len(EFFORTS) and self.moves < budget and credit:
                before = self.moves
                failures = 0
                stuck: dict[int, None] = {}
                while self.pending and failures < PATIENCE and self.moves < budget and credit:
                    customer = next(iter(self.pending))
                    del self.pending[customer]
                    if self._satisfy(customer, EFFORTS[level], budget):
                        failures = 0
                        credit = credit + 1
                        advance(1)
                    else:
                        stuck[customer] = None
                        failures = failures + 1
                        credit = credit - 1
                self.pending |= stuck
                level = 0 if self.moves > before else level + 1

    def _satisfy(self, customer: int, effort: Effort, budget: int) -> bool:
        values = self._values(customer)
        while (excess := self._outgoing(customer, values)).any():
            moves = self._moves(customer, int(excess.argmax()), excess.max(), values, effort)
            if self.moves >= budget or not any(self._try(move) for move in moves):
                return False
        return True

    def _scores(self, customer: int) -> Array:
        """Score every product and the padding, in shares of the customer's best k; -inf if ineligible."""
        return scores_of(self.source, np.arange(self.source.n + 1)[None], np.array([customer]))[0] / self.best[customer]

    def _values(self, customer: int) -> Array:
        return np.maximum(self._scores(customer), 0)

    def _outgoing(self, customer: int, values: Array) -> Array:
        excess = np.empty(self.source.m)
        _excess_of(values, self.lists.products, self.own[customer] / self.best[customer], excess)
        return _violations(excess)

    def _incoming(self, customer: int) -> Array:
        return _violations(excess_over(self.source, self.lists.products[customer], self.own, self.best))

    def _moves(self, envious: int, rival: int, excess: float, values: Array, effort: Effort) -> Iterator[Move]:
        """Yield moves that improve the envious customer's list or spoil the rival's, the most promising first."""
        m = self.source.m
        others = np.arange(m) if m <= effort.partners else self.random.choice(m, effort.partners, replace=False)
        partners = np.union1d(others, [envious, rival])
        sides = [Side(envious, rival, values), Side(rival, envious, -values)]
        for side in sides[::-1] if self.admirers[rival] > 2 else sides:
            yield from self._ranked_moves(side, partners[partners != side.customer], excess, effort)

    def _ranked_moves(self, side: Side, partners: Array, excess: float, effort: Effort) -> Iterator[Move]:
        """Price the moves that change one side's list, and yield the cheapest."""
        customer, other, relief = side
        source = self.source
        mine = self.lists.products[customer]
        scores = self._scores(customer)
        scores[mine] = -np.inf
        wanted = np.flatnonzero(np.isfinite(scores))
        wanted = wanted[np.argsort(-scores[wanted], kind="stable")[: effort.partners]]
        scores[source.n] = 0 if self.may_hand_over else -np.inf

        # One row per product on offer, one column per slot that it could take.
        theirs = self.lists.products[partners][:, : MOST_MOVES // (len(mine) * len(partners)) or 1]
        offered = np.concatenate([theirs.ravel(), wanted])
        giver = np.concatenate([np.repeat(partners, theirs.shape[1]), np.full(len(wanted), CATALOG)])
        gives = np.maximum(scores_of(source, theirs, partners), 0)
        gets = scores_of(source, np.tile(mine, (len(partners), 1)), partners)
        held = np.arange(len(partners))[:, None] * (source.n + 1)
        can_get = np.isfinite(gets) & ~np.isin(held + mine, held + self.lists.products[partners])
        can_get[:, mine == source.n] = self.may_hand_over
        swap_loss = (gives[:, :, None] - np.maximum(gets, 0)[:, None, :]) / self.best[partners, None, None]
        swap_loss = np.where(can_get[:, None, :], np.maximum(swap_loss, 0), np.inf).reshape(-1, len(mine))
        own_loss = self._values(customer)[mine] - np.maximum(scores[offered], 0)[:, None]
        fall = (relief[offered][:, None] - relief[mine]) * np.where(giver == other, 2, 1)[:, None]
        cost = np.concatenate([swap_loss, np.zeros((len(wanted), len(mine)))]) + np.maximum(own_loss, 0)
        cost += 10 * np.maximum(excess - fall, 0) + np.maximum(fall - excess, 0) / 4
        is_useful = np.isfinite(cost) & (fall > 0) & np.isfinite(scores[offered])[:, None]
        on_offer = OnOffer(offered, giver, theirs.shape[1])
        _keep_allowed(source, self.ledger, self.lists.products, mine, on_offer, is_useful)
        useful = np.flatnonzero(is_useful)

        row, slot = np.divmod(useful[np.argsort(cost.ravel()[useful], kind="stable")[: 64 * effort.tries]], len(mine))
        change = offered[row].astype(np.int64) * len(mine) + slot
        by_change = np.argsort(change, kind="stable")
        repeats = np.arange(len(change)) - np.searchsorted(change[by_change], change[by_change])
        for i in np.sort(by_change[repeats < effort.per_product])[: effort.tries]:
            yield Move(customer, int(slot[i]), int(offered[row[i]]), int(giver[row[i]]))

    def _try(self, move: Move) -> bool:
        """Make the move if it lowers the total violation."""
        products = self.lists.products
        given = int(products[move.customer, move.slot])
        rows = [move.customer]
        slots = [move.slot]
        new = [move.product]
        old = [given]
        if move.partner != CATALOG:
            rows = [*rows, move.partner]
            slots = [*slots, int((products[move.partner] == move.product).argmax())]
            new = [*new, given]
            old = [*old, move.product]
        values = [self._values(customer) for customer in rows]

        def try_out(chosen: list[int]) -> None:
            products[rows, slots] = chosen
            self.own[rows] = list_utility(self.source, products[rows], np.array(rows))

        def outgoing() -> Array:
            return np.array([self._outgoing(*pair).sum() for pair in zip(rows, values, strict=True)])

        def incoming() -> Array:
            excess = np.sum([self._incoming(customer) for customer in rows], axis=0)
            excess[rows] = 0  # already among the outgoing pairs
            return excess

        before = outgoing().sum()
        try_out(new)
        after = outgoing()
        if after.sum() < before:
            envy = incoming()
            if after.sum() + envy.sum() >= before - TOLERANCE / 2:
                try_out(old)
                before += incoming().sum()
                try_out(new)
            if after.sum() + envy.sum() < before - TOLERANCE / 2:
                envy[rows] = after
                self.pending |= dict.fromkeys(np.flatnonzero(envy).tolist())
                self.lists.reasons[rows, slots] = REPAIR
                for changed, sign in ((new, 1), (old, -1)):
                    np.add.at(self.ledger.surplus, self.ledger.quota_group[changed], sign * self.ledger.units[slots])
                    np.add.at(self.ledger.room, changed, -sign)
                self._close_gaps(rows)
                self.moves += 1
                return True
        try_out(old)
        return False

    def _close_gaps(self, customers: list[int]) -> None:
        """Move the padding of some lists to their ends."""
        ledger = self.ledger
        for customer in customers:
            row = self.lists.products[customer]
            order = np.argsort(row == self.source.n, kind="stable")
            np.add.at(ledger.surplus, ledger.quota_group[row[order]], ledger.units - ledger.units[order])
            self.lists.reasons[customer] = self.lists.reasons[customer, order]
            row[:] = row[order]
