"""How well lists recover interactions that the model never saw."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array


class HeldOutPairs(NamedTuple):
    """Some held-out pairs, each with what it brought in."""

    codes: Array  # rising: customer * (n + 1) + product
    revenue: Array
    m: int
    n: int

    @classmethod
    def of(cls, customers: Array, products: Array, revenue: Array, m: int, n: int) -> HeldOutPairs:
        codes = customers.astype(np.int64) * (n + 1) + products
        order = np.argsort(codes)
        return cls(codes[order], revenue[order], m, n)

    @property
    def counts(self) -> Array:
        """How many each customer has."""
        return np.bincount(self.codes // (self.n + 1), minlength=self.m)

    def _slots(self, lists: Array) -> Array:
        return np.arange(len(lists))[:, None] * (self.n + 1) + lists

    def hits(self, lists: Array) -> Array:
        """Tell which slots hold one."""
        return np.isin(self._slots(lists), self.codes)

    def revenue_of(self, lists: Array) -> float:
        return round(float(self.revenue[np.isin(self.codes, self._slots(lists))].sum()), 6)


def accuracy(hits: Array, wanted: Array) -> dict[str, float]:
    """Mean recall and NDCG over the customers with a held-out product; `wanted` says how many each has.

    >>> accuracy(np.array([[True, False], [False, False]]), np.array([2, 0]))["recall_at_k"]
    0.5
    """
    k = hits.shape[1]
    hits = hits[wanted > 0]
    wanted = wanted[wanted > 0]
    discount = 1 / np.log2(np.arange(2, k + 2))
    ideal = np.cumsum(discount)[np.minimum(wanted, k) - 1]
    return {
        "recall_at_k": float(np.mean(hits.sum(axis=1) / wanted)),
        "ndcg_at_k": float(np.mean(hits @ discount / ideal)),
        "hits": int(hits.sum()),
    }
