"""Clearing customers whose pinned products keep the bound from doing so.

A pinned product is worth more than any other, and most stand on few lists. The bound lets a rival hold them all in
slots that are worth little otherwise, though hardly any list holds even two. So those lists are looked up and compared,
and for all others the bound counts a customer's rare pairs as one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.audit.bound import (
    Offers,
    Standing,
    Walk,
    add_offer,
    clear_groups,
    make_offers,
    offers_from_turns,
)
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.workers import cores, in_threads
from fairrec_spark.core.scores.model import ScoreModel, offsets
from fairrec_spark.core.scores.scoring import larger, utility

RARE = 4  # times the mean exposure: a product on more lists than that is not looked up


class PinnedHolders(NamedTuple):
    """The lists that hold each rare product."""

    is_rare: Array  # by product
    start: Array  # by product: offsets into `customer`
    customer: Array


class Space(NamedTuple):
    """One thread's working space."""

    offers: Offers
    met_by: Array  # by list: the last customer one of whose rare pairs it was found to hold


def _holders(lists: Array, n: int) -> PinnedHolders:
    held = lists.ravel()
    is_rare = np.bincount(held, minlength=n + 1) <= RARE * -(-len(held) // n)
    is_rare[n] = False
    slots = np.flatnonzero(is_rare[held])
    products = held[slots].astype(np.min_scalar_type(n))  # 16 bits sort by radix
    customers = slots[np.argsort(products, kind="stable")] // lists.shape[1]
    return PinnedHolders(is_rare, offsets(products, n + 1), customers.astype(np.int32))


@inline
def _as_one(source: ScoreModel, holders: PinnedHolders, epoch: Array, customer: int, offers: Offers, count: int) -> int:
    """Replace the offers of the rare pairs by one with their highest worth and latest epoch. Returns the new count."""
    most = 0.0
    latest = 0
    for product in source.pair_product[source.pair_start[customer] : source.pair_start[customer + 1]]:
        if holders.is_rare[product]:
            value = utility(source, customer, product)
            most = larger(most, value)
            latest = max(latest, epoch[product])
            kept = as_int(0)
            is_taken_out = False
            for i in range(count):
                is_its_offer = (
                    offers.utility[i] == value and offers.epoch[i] == epoch[product] and not offers.is_many[i]
                )
                if is_its_offer and not is_taken_out:
                    is_taken_out = True
                else:
                    kept = add_offer(offers, kept, offers.utility[i], offers.epoch[i], offers.is_many[i])
            count = kept
    return add_offer(offers, count, most, latest, False)


@inline
def _envies_a_holder_of_two(
    source: ScoreModel, lists: Array, holders: PinnedHolders, customer: int, own: float, met_by: Array
) -> bool:
    for product in source.pair_product[source.pair_start[customer] : source.pair_start[customer + 1]]:
        for rival in holders.customer[holders.start[product] : holders.start[product + 1]]:
            if met_by[rival] == customer and rival != customer:
                total = 0.0
                most = 0.0
                for held in lists[rival]:
                    value = utility(source, customer, held)
                    total += value
                    most = larger(most, value)
                if total - most > own:
                    return True
            met_by[rival] = customer
    return False


@kernel
def _clear(
    source: ScoreModel, walk: Walk, holders: PinnedHolders, standing: Standing, customers: Array, space: Space
) -> None:
    """Replace each of the `customers` who has no violation by -1."""
    (lists, sold_out, groups) = walk
    (offers, met_by) = space
    for row in range(len(customers)):
        customer = customers[row]
        own = standing.own[customer]
        count = offers_from_turns(source, lists, sold_out, groups.epoch[0], customer, offers)
        count = _as_one(source, holders, groups.epoch[0], customer, offers, count)
        left, _ = clear_groups(offers, count, groups, own, standing.left[customer])
        if not left and not _envies_a_holder_of_two(source, lists.products, holders, customer, own, met_by):
            customers[row] = -1


def without_violation(source: ScoreModel, walk: Walk, standing: Standing, customers: Array) -> Array:
    """Find those of some customers, with lists that no repair has changed, who envy none of the present lists.

    Their standing stays as it is, since a trade could bring two of their pairs together.
    """
    holders = _holders(walk.lists.products, source.n)
    k = walk.lists.products.shape[1]
    doubtful = customers.astype(np.int64)

    def clear(part: Array) -> None:
        space = Space(make_offers(3 * k + 2, k), np.full(source.m, -1, np.int32))
        _clear(source, walk, holders, standing, part, space)

    in_threads(clear, np.array_split(doubtful, cores()))
    return customers[doubtful < 0]
