"""The score and the metrics written plainly on a dense matrix: what the fast paths must equal."""

import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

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


def round_robin(
    scores, allowed, k, copies, counter, groupings=(), caps=None, cost=lambda customer, pick: 1, rounds=None
):
    """Both phases under rules: each customer's products in the order taken, and how many are floor picks."""
    m, n = scores.shape
    copies, room, lists = copies.copy(), np.full(n, np.inf) if caps is None else caps.copy(), [[] for _ in range(m)]

    def take(customer, on_offer):
        held = lists[customer]
        for p in np.argsort(-scores[customer], kind="stable"):
            fits = all(group[p] < 0 or (group[held] == group[p]).sum() < most for group, most in groupings)
            if on_offer[p] and room[p] > 0 and allowed[customer, p] and p not in held and fits:
                held.append(p)
                room[p] -= 1
                return p
        return None

    for pick, customer in itertools.product(range(k if rounds is None else rounds), range(m)):
        if (p := take(customer, copies[counter] > 0)) is not None:
            copies[counter[p]] -= cost(customer, pick)
    picks = [len(held) for held in lists]
    for pick, customer in itertools.product(range(k), range(m)):
        if len(lists[customer]) == pick:
            take(customer, np.ones(n, bool))
    return lists, picks


def attention(lists, n, weights):
    return np.bincount(np.ravel(lists), np.tile(weights, len(lists)), n + 1)[:n]


def best_flow(allowed, k, copies, counter, groupings, caps):
    """The most slots that any lists fill, and the most of the floors that such lists meet: a min-cost flow.

    With two groupings it is no longer a flow, so it is solved in whole numbers.
    """
    (m, n), pairs, counters = allowed.shape, np.argwhere(allowed), len(copies)
    customer, product = pairs.T
    rows = [(customer == u, k) for u in range(m)] + [(product == p, caps[p]) for p in range(n)]
    for group, most in groupings:
        rows += [((customer == u) & (group[product] == g), most) for u in range(m) for g in set(group) - {-1}]
    matrix = np.hstack([np.array([row for row, _ in rows]), np.zeros((len(rows), counters))])
    met = np.hstack([-1.0 * (counter[product] == np.arange(counters)[:, None]), np.eye(counters)])
    limits = LinearConstraint(np.vstack([matrix, met]), ub=[most for _, most in rows] + [0] * counters)
    cost, most = -np.append(np.full(len(pairs), m * k + 1), np.ones(counters)), np.append(np.ones(len(pairs)), copies)
    found = milp(cost, constraints=limits, bounds=Bounds(0, most), integrality=1, options={"mip_rel_gap": 0}).x.round()
    return found[: len(pairs)].sum(), found[len(pairs) :].sum()


def violations(scores, lists, allowed):
    worth = np.column_stack([np.maximum(scores, 0) * allowed, np.zeros(len(scores))])
    seen, best = worth[:, lists], np.sort(worth, axis=1)[:, -lists.shape[1] :].sum(axis=1, keepdims=True)
    return (seen.sum(axis=2) - seen.max(axis=2) - seen.sum(axis=2).diagonal()[:, None] > 1e-9 * best).sum()
