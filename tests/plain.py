"""The score and the metrics written plainly on a dense matrix: what the fast paths must equal."""

import itertools
import math
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from fairrec_spark.core.allocation.gain import SPARE_WISHES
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


class Rules(NamedTuple):
    """Who may see what, the limits as (group by product, most) pairs, and the caps."""

    allowed: np.ndarray
    groupings: list
    caps: np.ndarray

    def full_groups(self, held, product):
        """The product's groups in which `held` leaves no room, each as the products that fill it."""
        members = [([p for p in held if group[p] == group[product] >= 0], most) for group, most in self.groupings]
        return [products for products, most in members if len(products) >= most]

    def free(self, lists, customer):
        room = exposure(np.array([p for held in lists for p in held], int), len(self.caps)) < self.caps
        held, options = lists[customer], np.flatnonzero(room & self.allowed[customer])
        return [p for p in options if p not in held and not self.full_groups(held, p)]


def top_up(scores, rules, k, lists, order):
    """Fill the lists in turns, each customer with their best free product."""
    for _, customer in itertools.product(range(k), order):
        if len(lists[customer]) < k and (free := rules.free(lists, customer)):
            lists[customer].append(max(free, key=scores[customer].__getitem__))
    return lists


def gain(scores, rules, held, wishes, slots, product):
    """A product's score for one customer, less what it would push out of a top-up of so many slots."""
    completion, next_in_line = [], None
    for next_in_line in wishes:
        if next_in_line not in held and not rules.full_groups(held + completion, next_in_line):
            if len(completion) >= slots:
                break
            completion.append(next_in_line)
    full = [] if product in completion else rules.full_groups(held + completion, product)
    return scores[product] - sum(scores[members[-1]] - scores[next_in_line] for members in full)


def round_robin(scores, rules, k, copies, quota_group, cost=None, planned=None):
    """Both phases under rules: each customer's products in the order taken, and how many are floor picks.

    Under position weights, `cost` is m x rounds: what each pick takes from its counter. About `planned` are made.
    """
    m, copies, planned = len(scores), copies.copy(), copies.sum() if planned is None else planned
    lists, length = [[] for _ in range(m)], min(k, k - planned // m + SPARE_WISHES)
    wishes = top_up(scores, rules, length, [[] for _ in range(m)], range(m)[::-1])
    for pick, customer in itertools.product(range(k if cost is None else cost.shape[1]), range(m)):
        held, slots = lists[customer], k - max(len(range(customer, planned, m)), pick + 1)
        if free := [p for p in rules.free(lists, customer) if copies[quota_group[p]] > 0]:
            held.append(max(free, key=partial(gain, scores[customer], rules, held, wishes[customer], slots)))
            copies[quota_group[held[-1]]] -= 1 if cost is None else cost[customer, pick]
        elif cost is None:  # As in the paper, the phase ends at a customer who holds all that is left.
            shown = exposure(np.array([p for each in lists for p in each], int), len(quota_group))
            if set(np.flatnonzero((copies[quota_group] > 0) & (shown < rules.caps))) <= set(held):
                break
    picks = [len(held) for held in lists]
    return top_up(scores, rules, k, lists, range(m)[::-1]), picks


def attention(lists, n, weights):
    return np.bincount(np.ravel(lists), np.tile(weights, len(lists)), n + 1)[:n]


def best_flow(allowed, k, copies, quota_group, groupings, caps):
    """The most slots that any lists fill, and the most of the floors that such lists meet: a min-cost flow.

    With two groupings it is no longer a flow, so it is solved in whole numbers.
    """
    (m, n), pairs, counters = allowed.shape, np.argwhere(allowed), len(copies)
    customer, product = pairs.T
    rows = [(customer == u, k) for u in range(m)] + [(product == p, caps[p]) for p in range(n)]
    for group, most in groupings:
        rows += [((customer == u) & (group[product] == g), most) for u in range(m) for g in set(group) - {-1}]
    matrix = np.hstack([np.array([row for row, _ in rows]), np.zeros((len(rows), counters))])
    met = np.hstack([-1.0 * (quota_group[product] == np.arange(counters)[:, None]), np.eye(counters)])
    limits = LinearConstraint(np.vstack([matrix, met]), ub=[most for _, most in rows] + [0] * counters)
    cost, most = -np.append(np.full(len(pairs), m * k + 1), np.ones(counters)), np.append(np.ones(len(pairs)), copies)
    found = milp(cost, constraints=limits, bounds=Bounds(0, most), integrality=1, options={"mip_rel_gap": 0}).x.round()
    return found[: len(pairs)].sum(), found[len(pairs) :].sum()


def violations(scores, lists, allowed):
    worth = np.column_stack([np.maximum(scores, 0) * allowed, np.zeros(len(scores))])
    seen, best = worth[:, lists], np.sort(worth, axis=1)[:, -lists.shape[1] :].sum(axis=1, keepdims=True)
    return (seen.sum(axis=2) - seen.max(axis=2) - seen.sum(axis=2).diagonal()[:, None] > 1e-9 * best).sum()


def plain_floors(segments, eligible, k, alpha, quota_group):
    shares = dict.fromkeys(range(quota_group.max() + 1), Fraction(0))
    for segment, row in enumerate(eligible):
        slots, reached = list(segments).count(segment) * min(k, int(row.sum())), set(quota_group[row])
        for each in reached:
            shares[each] += Fraction(slots, len(reached))
    return [math.floor(Fraction(str(alpha)) * share) for share in shares.values()]


def with_pinned(scores, allowed, customers, products, own):
    """The scores with some pairs ahead of the rest: best(u) * (1 + own(u, p) / the highest own score of u)."""
    best = np.where(allowed, scores, -np.inf).max(axis=1)
    result = scores.copy()
    for u, p, value in zip(customers, products, own, strict=True):
        result[u, p] = (best[u] if best[u] > 0 else 1) * (1 + value / own[customers == u].max())
    return result


def with_popularity(scores, selling, weight):
    size = np.sqrt((scores**2).mean(axis=1, keepdims=True))
    return (1 - weight) * scores + weight * size * selling / np.sqrt((selling**2).mean())
