"""How well lists recover interactions that the model never saw."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.source import rows_of


def accuracy(lists: Array, n: int, held_start: Array, held_product: Array) -> dict[str, float]:
    """Mean recall and NDCG over the customers with a held-out product.

    >>> accuracy(np.array([[0, 1], [0, 1]]), 3, np.array([0, 2, 2]), np.array([0, 2]))["recall_at_k"]
    0.5
    """
    m, k = lists.shape
    wanted = np.diff(held_start)
    hits = np.isin(np.arange(m)[:, None] * (n + 1) + lists, rows_of(held_start) * (n + 1) + held_product)[wanted > 0]
    wanted = wanted[wanted > 0]
    discount = 1 / np.log2(np.arange(2, k + 2))
    ideal = np.cumsum(discount)[np.minimum(wanted, k) - 1]
    return {
        "recall_at_k": float(np.mean(hits.sum(axis=1) / wanted)),
        "ndcg_at_k": float(np.mean(hits @ discount / ideal)),
    }
