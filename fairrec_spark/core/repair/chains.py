"""Lifting short counters by chains of moves, many for each search.

`audit.distances` gives the length of every product's shortest chain. Chains are followed down those lengths, and a
product that leads nowhere is struck out, so no failed step is tried twice. A counter with no chain costs nothing more.
With two limits on a list, a chain can be missed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.ledger import Ledger, put
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.audit.distances import NO_CHAIN, Distances, measure_distances
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.native.progress import Advance
from fairrec_spark.core.scores.model import ScoreModel, offsets, rows_of
from fairrec_spark.core.scores.scoring import eligible, fits, holds, utility

SPREAD = 7_919  # a prime: each product starts asking at another customer, so that no few lists bear all the moves
CUSTOMER, SLOT, PRODUCT, REASON = range(4)  # the columns of `Chains.moves`


class Supply(NamedTuple):
    """Each counter's products, and who may see a product that is not open to all."""

    member_start: Array  # by counter: offsets into `member`
    member: Array
    taker_start: Array  # by product: offsets into `taker`, the customers with a scored pair
    taker: Array


class Chains(NamedTuple):
    """The state of the chains that follow one search."""

    supply: Supply
    distances: Distances
    asked: Array  # by product: how many customers are known to have no slot for it
    moves: Array  # of the present chain, from the short counter on


def make_supply(source: ScoreModel, ledger: Ledger) -> Supply:
    scored = source.pair_product[:0] if source.open_to_all.all() else source.pair_product
    takers = rows_of(source.pair_start)[np.argsort(scored, kind="stable")] if len(scored) else np.empty(0, np.int64)
    members = offsets(ledger.quota_group[:-1], len(ledger.surplus)), np.argsort(ledger.quota_group[:-1], kind="stable")
    return Supply(*members, offsets(scored, source.n), takers)


@inline
def _member(ledger: Ledger, chains: Chains, quota_group: int) -> int:
    """Find a product that can start the counter's shortest chain, or strike the counter out and return -1."""
    supply = chains.supply
    distances = chains.distances
    if distances.quota_group[quota_group] < NO_CHAIN:
        for product in supply.member[supply.member_start[quota_group] : supply.member_start[quota_group + 1]]:
            if distances.product[product] == distances.quota_group[quota_group] and ledger.room[product] > 0:
                return product
    distances.quota_group[quota_group] = NO_CHAIN
    return -1


@inline
def _stand_in(ledger: Ledger, chains: Chains, leaving: int, length: int) -> int:
    """Find the product that makes up for `leaving` in so many moves, or -1. With a surplus, it needs none itself."""
    quota_group = ledger.quota_group[leaving]
    if length == 0:
        return leaving if ledger.surplus[quota_group] > 0 else -1
    if chains.distances.product[leaving] == length:
        return leaving
    return _member(ledger, chains, quota_group) if chains.distances.quota_group[quota_group] == length else -1


@routine
def _next_move(source: ScoreModel, ledger: Ledger, lists: Lists, chains: Chains, product: int) -> tuple[int, int]:
    """Find a customer and their least valued slot from which the product's chain goes on, or (-1, -1)."""
    supply = chains.supply
    distances = chains.distances
    rest = chains.distances.product[product] - 1
    takers = distances.customers[: distances.reached[rest]]
    if not source.open_to_all[product]:
        takers = supply.taker[supply.taker_start[product] : supply.taker_start[product + 1]]
    while chains.asked[product] < len(takers):
        customer = takers[(chains.asked[product] + SPREAD * product) % len(takers)]
        row = lists.products[customer]
        chosen = -1
        least = np.inf
        distances.steps[0] -= 1
        if eligible(source, customer, product) and not holds(row, product):
            for slot in range(len(row)):
                if _stand_in(ledger, chains, row[slot], rest) >= 0 and fits(source.limits, row, product, slot):
                    value = utility(source, customer, row[slot])
                    if value < least:
                        chosen = slot
                        least = value
        if chosen >= 0:
            return customer, chosen
        chains.asked[product] += 1
    return -1, -1


@inline
def _make_moves(source: ScoreModel, ledger: Ledger, lists: Lists, moves: Array) -> bool:
    """Make the moves, and take them back if together they break a limit. Returns whether they stay."""
    for move in moves[::-1]:
        customer = move[CUSTOMER]
        slot = move[SLOT]
        product = move[PRODUCT]
        move[PRODUCT] = lists.products[customer, slot]
        move[REASON] = lists.reasons[customer, slot]
        put(ledger, lists, customer, slot, product)
    is_valid = True
    for move in moves:
        row = lists.products[move[CUSTOMER]]
        is_valid &= fits(source.limits, row, row[move[SLOT]], move[SLOT])
    for move in moves[: 0 if is_valid else len(moves)]:
        put(ledger, lists, move[CUSTOMER], move[SLOT], move[PRODUCT])
        lists.reasons[move[CUSTOMER], move[SLOT]] = move[REASON]
    return is_valid


@inline
def _follow(source: ScoreModel, ledger: Ledger, lists: Lists, chains: Chains, first: int) -> bool:
    """Try to give the product `first` one more slot, going back a move wherever the chain breaks off."""
    moves = chains.moves
    distance = chains.distances.product
    depth = 0
    moves[0, PRODUCT] = first
    while depth >= 0:
        product = moves[depth, PRODUCT]
        customer, slot = _next_move(source, ledger, lists, chains, product)
        moves[depth, CUSTOMER] = customer
        moves[depth, SLOT] = slot
        if customer < 0:
            distance[product] = NO_CHAIN
            depth = depth - 1
        elif distance[product] > 1:
            depth += 1
            moves[depth, PRODUCT] = _stand_in(ledger, chains, lists.products[customer, slot], distance[product] - 1)
        else:
            is_made = _make_moves(source, ledger, lists, moves[: depth + 1])
            chains.asked[product] += not is_made
            return is_made
    return False


@kernel
def _follow_all(source: ScoreModel, ledger: Ledger, lists: Lists, chains: Chains, short: Array) -> int:
    """Follow chains until none is left, or until a new search would have been cheaper. Returns how many."""
    made = 0
    for quota_group in short:
        while ledger.surplus[quota_group] < 0 and (made == 0 or chains.distances.steps[0] > 0):
            first = as_int(_member(ledger, chains, quota_group))
            if first < 0:
                break
            made += _follow(source, ledger, lists, chains, first)
    return made


def follow_chains(source: ScoreModel, ledger: Ledger, lists: Lists, advance: Advance) -> None:
    """Give the short counters all that chains can. Every search but the last gains at least one slot, so this ends."""
    supply = make_supply(source, ledger)
    moves = np.empty((source.n + 1, 4), np.int64)
    made = 1
    while made and len(short := np.flatnonzero(ledger.surplus < 0)):
        distances = measure_distances(source, ledger, lists.products)
        short = short[np.argsort(distances.quota_group[short], kind="stable")]
        made = _follow_all(source, ledger, lists, Chains(supply, distances, np.zeros(source.n, np.int64), moves), short)
        advance(made)
