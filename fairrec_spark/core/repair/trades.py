"""Removing many violations at once, by swaps that leave the proof standing.

An envious customer trades a product with a partner who can spare the loss. Both lists still fit their groups' slots,
so whoever the bound cleared stays cleared, and every product keeps its exposure. Where the slots allow too
few trades, `Proof.unbind` lifts them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, make_ledger, may_swap, put
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.audit.bound import Standing
from fairrec_spark.core.audit.envy import Violations
from fairrec_spark.core.audit.groups import Grouped
from fairrec_spark.core.audit.proof import Proof
from fairrec_spark.core.candidates.bands import Ranking, make_ranking
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.native.progress import in_batches
from fairrec_spark.core.scores.model import ScoreModel, offsets
from fairrec_spark.core.scores.scoring import eligible, fits, holds, utility

MOST_OFFERED = 5_000_000  # slots of the partners' lists
OFFERS_SEEN = 48  # holders of a product among whom the cheapest partner is chosen
MOVES_TRIED = 24


class Holders(NamedTuple):
    """The partners who hold each product."""

    start: Array  # by product: offsets into `customer`
    customer: Array
    cursor: Array  # by product: the next one to ask


class Exchange(NamedTuple):
    """All that a trade reads and changes."""

    lists: Lists
    ledger: Ledger
    standing: Standing
    grouped: Grouped
    holders: Holders
    changed: Array  # by customer


class TradeSpace(NamedTuple):
    """Working space for one envious customer."""

    wanted: Ranking  # the products that beat their worst, in index order; a score of -1 says that it cannot be had
    epochs: Array  # by slot


@inline
def _phase(grouped: Grouped, customer: int, slot: int) -> int:
    return as_int(grouped.phase[customer, slot] if len(grouped.phase) else 0)


@routine
def _earliest_epoch(grouped: Grouped, customer: int, row: Array, slot: int, epochs: Array) -> int:
    """Find how early a product may be that replaces row[slot], for the list still to fit its group."""
    phase = _phase(grouped, customer, slot)
    count = 0
    epoch = grouped.groups.epoch[phase]
    slots = grouped.groups.slots[grouped.group[customer], phase]
    for other in range(len(row)):
        if other != slot and _phase(grouped, customer, other) == phase:
            at = count
            count = count + 1
            while at and epochs[at - 1] > epoch[row[other]]:
                epochs[at] = epochs[at - 1]
                at = at - 1
            epochs[at] = epoch[row[other]]
    while count and epochs[count - 1] >= slots[count]:
        count -= 1
    return slots[count]


@inline
def _swap(source: ScoreModel, exchange: Exchange, customer: int, slot: int, wanted: int, epochs: Array) -> bool:
    """Get the wanted product from the partner who loses least, if any can afford it."""
    lists, ledger, standing, grouped, holders, changed = exchange
    mine = lists.products[customer]
    partners = holders.customer[holders.start[wanted] : holders.start[wanted + 1]]
    given = as_int(mine[slot])
    chosen = -1
    chosen_slot = -1
    least = np.inf
    for _ in range(min(OFFERS_SEEN, len(partners))):
        holders.cursor[wanted] += 1
        partner = as_int(partners[holders.cursor[wanted] % len(partners)])
        row = lists.products[partner]
        if holds(row, wanted) and not holds(row, given) and eligible(source, partner, given):
            loss = utility(source, partner, wanted) - utility(source, partner, given)
            if loss <= standing.slack[partner] and loss / standing.best[partner] < least:
                at = as_int(0)
                while row[at] != wanted:
                    at += 1
                epoch = grouped.groups.epoch[_phase(grouped, partner, at), given]
                is_late_enough = epoch >= _earliest_epoch(grouped, partner, row, at, epochs)
                if is_late_enough and may_swap(source, ledger, mine, slot, row, at):
                    chosen = partner
                    chosen_slot = at
                    least = loss / standing.best[partner]
    if chosen < 0:
        return False
    for owner, at, old, new in ((customer, slot, given, wanted), (chosen, chosen_slot, wanted, given)):
        gain = utility(source, owner, new) - utility(source, owner, old)
        put(ledger, lists, owner, at, new)
        changed[owner] = True
        standing.own[owner] += gain
        standing.slack[owner] += min(gain, 0.0)
    return True


@inline
def _list_wanted(source: ScoreModel, exchange: Exchange, customer: int, wanted: Ranking) -> int:
    """List the products on offer that beat the customer's worst. Returns how many there are."""
    row = exchange.lists.products[customer]
    start = exchange.holders.start
    worst = np.inf
    count = 0
    for product in row:
        worst = min(worst, utility(source, customer, product)) if product < source.n else worst
    for product in range(source.n):
        value = utility(source, customer, product)
        if value > worst and (start[product] < start[product + 1] or holds(row, product)):
            wanted.score[count] = value
            wanted.product[count] = product
            count = count + 1
    return count


@inline
def _best_move(
    source: ScoreModel, exchange: Exchange, customer: int, space: TradeSpace, count: int, need: float
) -> tuple[int, int]:
    """Choose a slot and one of the `count` wanted products: the least gain that is enough, else the largest."""
    row = exchange.lists.products[customer]
    grouped = exchange.grouped
    slot = -1
    choice = -1
    chosen = 0.0
    for at in range(len(row)):
        if row[at] < source.n:
            epoch = grouped.groups.epoch[_phase(grouped, customer, at)]
            earliest = _earliest_epoch(grouped, customer, row, at, space.epochs)
            given = utility(source, customer, row[at])
            for i in range(count):
                product = space.wanted.product[i]
                gain = space.wanted.score[i] - given
                is_better = need <= gain < chosen if chosen >= need else gain > chosen
                is_better = is_better and epoch[product] >= earliest
                if is_better and not holds(row, product) and fits(source.limits, row, product, at):
                    slot = at
                    choice = i
                    chosen = gain
    return slot, choice


@kernel
def _trade(source: ScoreModel, exchange: Exchange, envious: Array, goal: Array, space: TradeSpace) -> None:
    own = exchange.standing.own
    for i in range(len(envious)):
        customer = envious[i]
        count = _list_wanted(source, exchange, customer, space.wanted)
        for _ in range(MOVES_TRIED):
            slot, choice = _best_move(source, exchange, customer, space, count, goal[i] - own[customer])
            if slot < 0:
                break
            if not _swap(source, exchange, customer, slot, as_int(space.wanted.product[choice]), space.epochs):
                space.wanted.score[choice] = -1.0
            elif own[customer] >= goal[i]:
                break


def trade(proof: Proof, floors: Floors, found: Violations, random: np.random.Generator) -> tuple[Array, Array]:
    """Swap each envious customer's list above their worst rival's. Returns whose changed, and who is still below."""
    source = proof.source
    lists = proof.lists
    standing = proof.standing
    (m, k) = proof.lists.products.shape
    cleared = random.permutation(np.flatnonzero((standing.left == 0) & (standing.best > 0)))[: MOST_OFFERED // k]
    held = lists.products[cleared].ravel().astype(np.min_scalar_type(source.n))  # 16 bits sort by radix
    by_product = np.repeat(cleared, k)[np.argsort(held, kind="stable")]
    holders = Holders(offsets(held, source.n + 1), by_product, np.zeros(source.n, np.int64))
    ledger = make_ledger(source, lists.products, floors)
    exchange = Exchange(lists, ledger, standing, proof.grouped, holders, changed=np.zeros(m, np.bool_))
    envious = found.customers
    space = TradeSpace(make_ranking(source.n), np.empty(k, np.int64))
    goal = standing.own[envious] + found.excess * standing.best[envious]
    for rows in in_batches("Trading products", len(envious)):
        _trade(source, exchange, envious[rows], goal[rows], space)
    return np.flatnonzero(exchange.changed), envious[standing.own[envious] < goal]
