"""Spares are products that a list could really take."""

import numpy as np
import pytest

from fairrec_spark.core.allocation.floors import make_floors
from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import plain_plan
from fairrec_spark.core.allocation.spares import refill, spares_within_rules
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.scores.model import from_matrix
from tests import plain
from tests.problems import random_case


def lists_and_spares(m, k, limits, n, count):
    """All customers prefer the products in order of index."""
    source = from_matrix(np.tile(np.arange(n, 0, -1), (m, 1)))._replace(limits=limits)
    plan = plain_plan(source, k)
    floors = make_floors(0, m * k, np.arange(n))
    lists = assign(source, plan, list_candidates(source, plan), floors, Recipe(k)).lists.products
    return lists, spares_within_rules(source, plan, lambda: list_candidates(source, plan), lists, count)


def test_spares_refill_every_list_when_the_favourites_are_at_their_caps():
    limits = make_limits(8, {}, np.array([1, 1, 1, 3, 6, 100, 100, 100.0]))
    lists, spares = lists_and_spares(6, 2, limits, 8, count=2)
    offered = np.hstack([np.where(lists == 4, 8, lists), spares])
    assert (lists == 4).sum() == 6
    assert (refill(offered, np.full(6, 2), limits, 8)[0] < 8).all()


def test_a_last_copy_is_one_customers_spare_while_the_others_have_a_choice():
    _, spares = lists_and_spares(3, 1, make_limits(3, {}, np.array([3, 1, 3.0])), 3, count=1)
    assert sorted(spares.ravel()) == [1, 2, 2]


def test_lists_that_fill_every_category_get_a_spare_of_each():
    limits = make_limits(6, {"category": (np.array([0, 0, 0, 0, 1, 1]), 1)}, None)
    lists, spares = lists_and_spares(1, 2, limits, 6, count=2)
    assert (lists.tolist(), spares.tolist()) == ([[0, 4]], [[1, 5]])


@pytest.mark.parametrize("groupings", [0, 1, 2])
def test_spares_are_products_that_the_list_could_take(groupings):
    for case in (random_case(seed, groupings) for seed in range(60)):
        n = case.source.n
        lists = case.assign().lists.products
        candidates = list_candidates(case.source, case.plan)
        spares = spares_within_rules(case.source, case.plan, candidates.copy, lists, 3)
        has_room = plain.exposure(lists, n) < case.caps
        for customer, own in enumerate(spares):
            usable = set(np.flatnonzero(case.allowed[customer] & has_room)) - set(lists[customer])
            own = own[own < n]
            assert len(set(own)) == len(own) and set(own) <= usable
            assert groupings or len(own) == min(3, len(usable))
