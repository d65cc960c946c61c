"""Removing many violations at once, by swaps that leave the proof standing.

An envious customer trades a product with a partner who can spare the loss. Both lists still fit their groups' slots,
so whoever the bound cleared stays cleared, and every product keeps its exposure.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.ledger import Ledger, make_ledger, may_swap, put
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.audit.bound import Groups
from fairrec_spark.core.audit.envy import Violations
from fairrec_spark.core.audit.proof import Proof
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.scores.scoring import eligible, fits, holds, worth
from fairrec_spark.core.scores.source import Limits, Source, offsets

MOST_OFFERED = 5_000_000  # slots of the partners' lists
OFFERS_SEEN = 48  # holders of a product among whom the cheapest partner is chosen
MOVES_TRIED = 24


class Partners(NamedTuple):
    start: Array  # by product: offsets into `holder`
    holder: Array
    cursor: Array  # by product: the next holder to ask
    slack: Array  # by customer, as are the rest
    own: Array
    best: Array
    group: Array
    changed: Array


class Scratch(NamedTuple):
    worth: Array  # by product; -1 if it cannot be had
    epochs: Array  # by slot
    earliest: Array


@routine
def _earliest_epoch(row: Array, slot: int, groups: Groups, group: int, epochs: Array) -> int:
    """How early a product may be that replaces row[slot], for the list still to fit its group."""
    count = 0
    for other in range(len(row)):
        if other != slot:
            at, count = count, count + 1
            while at and epochs[at - 1] > groups.epoch[row[other]]:
                epochs[at], at = epochs[at - 1], at - 1
            epochs[at] = groups.epoch[row[other]]
    while count and epochs[count - 1] >= groups.slots[group, count]:
        count -= 1
    return groups.slots[group, count]


@inline
def _swap(
    source: Source,
    ledger: Ledger,
    lists: Lists,
    groups: Groups,
    partners: Partners,
    customer: int,
    slot: int,
    wanted: int,
    room: Array,
) -> bool:
    """Get the wanted product from the partner who loses least, if any can afford it."""
    given, holders = (
        lists.products[customer, slot],
        partners.holder[partners.start[wanted] : partners.start[wanted + 1]],
    )
    chosen, chosen_slot, least = -1, -1, np.inf
    for _ in range(min(OFFERS_SEEN, len(holders))):
        partners.cursor[wanted] += 1
        partner = as_int(holders[partners.cursor[wanted] % len(holders)])
        row = lists.products[partner]
        if holds(row, wanted) and not holds(row, given) and eligible(source, partner, given):
            loss = worth(source, partner, wanted) - worth(source, partner, given)
            if loss <= partners.slack[partner] and loss / partners.best[partner] < least:
                at = as_int(0)
                while row[at] != wanted:
                    at += 1
                earliest = _earliest_epoch(row, at, groups, as_int(partners.group[partner]), room)
                if groups.epoch[given] >= earliest and may_swap(
                    source, ledger, lists.products[customer], slot, row, at
                ):
                    chosen, chosen_slot, least = partner, at, loss / partners.best[partner]
    if chosen < 0:
        return False
    for owner, at, old, new in ((customer, slot, as_int(given), wanted), (chosen, chosen_slot, wanted, as_int(given))):
        gain = worth(source, owner, new) - worth(source, owner, old)
        put(ledger, lists, owner, at, new)
        partners.changed[owner] = True
        partners.own[owner] += gain
        partners.slack[owner] += min(gain, 0.0)
    return True


@inline
def _best_move(limits: Limits, row: Array, groups: Groups, scratch: Scratch, need: float) -> tuple[int, int]:
    """The slot and product with the least gain that is enough, or else with the largest gain."""
    slot, wanted, chosen = -1, -1, 0.0
    for at in range(len(row)):
        if row[at] < len(scratch.worth):
            for product in range(len(scratch.worth)):
                gain = scratch.worth[product] - scratch.worth[row[at]]
                is_better = need <= gain < chosen if chosen >= need else gain > chosen
                is_better = is_better and groups.epoch[product] >= scratch.earliest[at]
                if is_better and not holds(row, product) and fits(limits, row, product, at):
                    slot, wanted, chosen = at, product, gain
    return slot, wanted


@kernel
def _trade(
    source: Source,
    ledger: Ledger,
    lists: Lists,
    groups: Groups,
    partners: Partners,
    envious: Array,
    goal: Array,
    scratch: Scratch,
) -> None:
    for i in range(len(envious)):
        customer, row, enough = envious[i], lists.products[envious[i]], goal[i]
        for product in range(source.n):
            is_offered = partners.start[product] < partners.start[product + 1] or holds(row, product)
            scratch.worth[product] = worth(source, customer, product) if is_offered else -1.0
        for _ in range(MOVES_TRIED):
            for slot in range(len(row)):
                group = as_int(partners.group[customer])
                scratch.earliest[slot] = _earliest_epoch(row, slot, groups, group, scratch.epochs)
            slot, wanted = _best_move(source.limits, row, groups, scratch, enough - partners.own[customer])
            if slot < 0:
                break
            if not _swap(source, ledger, lists, groups, partners, customer, slot, wanted, scratch.epochs):
                scratch.worth[wanted] = -1.0
            elif partners.own[customer] >= enough:
                break


def trade(proof: Proof, floors: Floors, found: Violations, random: np.random.Generator) -> tuple[Array, Array]:
    """Swap each envious customer's list above their worst rival's. Returns whose changed, and who is still below."""
    source, lists, (m, k) = proof.source, proof.lists, proof.lists.products.shape
    cleared = random.permutation(np.flatnonzero((proof.left == 0) & (proof.best > 0)))[: MOST_OFFERED // k]
    held = lists.products[cleared].ravel().astype(np.min_scalar_type(source.n))  # 16 bits sort by radix
    holders = offsets(held, source.n + 1), np.repeat(cleared, k)[np.argsort(held, kind="stable")]
    changed = np.zeros(m, np.bool_)
    partners = Partners(
        *holders, np.zeros(source.n, np.int64), proof.slack, proof.own, proof.best, proof.group, changed
    )
    envious, scratch = found.customers, Scratch(np.empty(source.n), *np.empty((2, k), np.int64))
    goal = proof.own[envious] + found.excess * proof.best[envious]
    _trade(source, make_ledger(source, lists.products, floors), lists, proof.groups, partners, envious, goal, scratch)
    return np.flatnonzero(changed), envious[proof.own[envious] < goal]
