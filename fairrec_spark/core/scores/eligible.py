"""Counting the pairs that may be shown, without visiting every pair."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import eligible, in_reach
from fairrec_spark.core.scores.segments import visible_runs


class EligibleCounts(NamedTuple):
    products: Array  # by customer: how many they may see
    customers: Array  # by product: how many may see it


def count_eligible(source: ScoreModel) -> EligibleCounts:
    """Count the eligible pairs of each customer and product, under segments, exclusions and missing scores."""
    if len(source.visible):
        counts = _open_pairs_by_segment(source)
    else:
        counts = EligibleCounts(np.full(source.m, source.open_to_all.sum()), source.open_to_all * np.int64(source.m))
    _correct_for_listed_pairs(source, counts)
    return counts


def _open_pairs_by_segment(source: ScoreModel) -> EligibleCounts:
    segment = source.segment[:, 0]
    members = np.bincount(segment, minlength=len(source.visible))
    products = np.empty_like(members)
    customers = np.zeros(source.n)
    for rows, visible in visible_runs(source):
        is_open = visible & source.open_to_all
        products[rows] = is_open.sum(axis=1)
        customers += members[rows].astype(float) @ is_open
    return EligibleCounts(products[segment], customers.astype(np.int64))


@kernel
def _correct_for_listed_pairs(source: ScoreModel, counts: EligibleCounts) -> None:
    """Take out the exclusions, and add the scored pairs of products that need a score."""
    for customer in range(source.m):
        for entry in range(source.excluded_start[customer], source.excluded_start[customer + 1]):
            product = source.excluded_product[entry]
            if source.open_to_all[product] and in_reach(source, customer, product):
                counts.products[customer] -= 1
                counts.customers[product] -= 1
        for entry in range(source.pair_start[customer], source.pair_start[customer + 1]):
            product = source.pair_product[entry]
            if not source.open_to_all[product] and eligible(source, customer, product):
                counts.products[customer] += 1
                counts.customers[product] += 1
