"""The score and the metrics written plainly on a dense matrix: what the fast paths must equal."""

import numpy as np

from fairrec_spark.core.allocation.paper import fairrec


def dense_scores(customers, products):
    """The canonical score: float64, four running sums over every fourth term."""
    terms = customers.astype(float)[:, None, :] * products.astype(float)[None, :, :]
    rank = terms.shape[2]
    sums = np.zeros((4, *terms.shape[:2]))
    for i in range(rank):
        sums[i % 4 if i < rank - rank % 4 else 0] += terms[:, :, i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


def exposure(lists, n):
    return np.bincount(np.ravel(lists), minlength=n + 1)[:n]


def metrics(scores, lists, floor, allowed=None):
    m, n = scores.shape
    k = lists.shape[1]
    worth = np.column_stack([np.maximum(scores, 0) * (True if allowed is None else allowed), np.zeros(m)])
    best = np.sort(worth, axis=1)[:, -k:].sum(axis=1)
    valued = best > 0
    seen = worth[valued][:, lists] / best[valued, None, None]  # customer x list x slot
    own = seen.sum(axis=2)[np.arange(valued.sum()), np.flatnonzero(valued)]
    shown, top = exposure(lists, n), exposure(fairrec(scores, k, 0, allowed), n)
    share = shown[shown > 0] / shown.sum()
    return {
        "satisfied_producers": np.mean(shown >= floor),
        "exposure_entropy": -(share * np.log(share)).sum() / np.log(n),
        "exposure_loss": sum(max(t - e, 0) / t for t, e in zip(top, shown, strict=True) if t) / n,
        "mean_envy": (np.maximum(seen.sum(axis=2) - own[:, None], 0).sum(axis=1) / (m - 1)).mean(),
        "mean_utility": own.mean(),
        "utility_std": own.std(),
        "min_utility": own.min(),
        "gini": np.abs(shown[:, None] - shown).sum() / (2 * n * shown.sum()),
        "coverage": np.mean(shown > 0),
        "products_below_floor": (shown < floor).sum(),
        "ef1_violations": (seen.sum(axis=2) - seen.max(axis=2) - own[:, None] > 1e-9).sum(),
        "customers_without_utility": m - valued.sum(),
        "short_lists": (lists == n).any(axis=1).sum(),
    }
