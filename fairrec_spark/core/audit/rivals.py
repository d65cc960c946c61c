"""The lists that a search goes through, sorted like words in a dictionary so that neighbours start alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.audit.groups import Groups
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import offsets

MOST_SORTED = 6  # products of a list by which the lists are sorted


class Rivals(NamedTuple):
    """Some lists, group after group, each in the order in which its products sold out."""

    customer: Array
    products: Array
    start: Array  # by group


def by_selling_out(products: Array, place: Array) -> Array:
    """Put each list in the order in which its products sold out.

    >>> by_selling_out(np.array([[0, 1, 2]]), place=np.array([2, 0, 1])).tolist()
    [[1, 2, 0]]
    """
    product_at = np.argsort(place).astype(np.int32)
    return product_at[np.sort(place[products], axis=1)]


def make_rivals(products: Array, customers: Array, group: Array, groups: Groups) -> Rivals:
    """Sort the lists of some customers by their group, and then by their first products."""
    in_order = by_selling_out(products[customers], groups.place)
    key = np.zeros(len(customers), np.int64)
    bits = len(groups.place).bit_length()
    for column in in_order.T[: min(MOST_SORTED, 63 // bits)]:
        key = key << bits | groups.place[column]
    order = np.lexsort((key, group[customers]))
    return Rivals(customers[order], in_order[order], offsets(group[customers], len(groups.slots)))
