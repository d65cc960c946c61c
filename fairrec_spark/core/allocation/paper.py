"""FairRec as the paper states it, on a dense matrix. Runs use `round_robin`, which is tested to give these lists."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np


def fairrec(scores: Any, k: int, copies: Any, allowed: Any = None, quota_group: Any = None) -> Any:
    """Make m x k lists, best first and padded with n. Product p takes its copies from `copies[counter[p]]`.

    >>> fairrec(np.array([[3, 2, 1], [3, 2, 1], [3, 1, 2]]), k=1, copies=1).tolist()
    [[0], [1], [2]]
    """
    m, n = scores.shape
    allowed = np.ones((m, n), bool) if allowed is None else allowed
    quota_group = np.arange(n) if quota_group is None else quota_group
    copies = np.broadcast_to(copies, quota_group.max() + 1).copy()
    wishes = [[p for p in np.argsort(-scores[u], kind="stable") if allowed[u, p]] for u in range(m)]
    lists: list[list[int]] = [[] for _ in range(m)]

    # The floor phase: round after round, each customer takes their best product that has a copy left.
    for _round, customer in itertools.product(range(k), range(m)):
        free = {p for p in np.flatnonzero(copies[quota_group] > 0) if p not in lists[customer]}
        if not free:
            break
        pick = next((p for p in wishes[customer] if p in free), None)
        if pick is not None:  # A customer who may see none of them is skipped.
            lists[customer].append(pick)
            copies[quota_group[pick]] -= 1

    # The top-up phase: each customer fills their list with their best other products.
    result = np.full((m, k), n)
    for customer, picks in enumerate(lists):
        held = picks + [p for p in wishes[customer] if p not in picks][: k - len(picks)]
        result[customer, : len(held)] = [p for p in wishes[customer] if p in held]
    return result
