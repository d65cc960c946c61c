"""Pinned products, which rank ahead of all that the model scores: a team's picks, and repeats that are due.

    score(u, p) = best(u) * (1 + own(u, p) / the highest own score of u)

best(u) is u's highest model score among the products that they may see, or 1 if that is not positive. The order of
preference does not depend on it, so LIFT stands in for it until the candidates are listed. `settled` then puts it in.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array, kernel
from fairrec_spark.core.scores.model import IDENTITY, LIFT, LIFTED, ScoreModel, excluding, offsets, owned, rows_of
from fairrec_spark.core.scores.scoring import find, scores_of

ORIGINS = ("model", "preferred", "again")
MODEL, PREFERRED, AGAIN = range(3)
GRID = 2.0**40  # Shares are whole steps of it, so that no rounding can tie two of them once best(u) is known.


class Pairs(NamedTuple):
    customers: Array
    products: Array
    scores: Array

    def of(self, rows: Array) -> Pairs:
        return Pairs(*(column[rows] for column in self))

    def codes(self, n: int) -> Array:
        return self.customers.astype(np.int64) * n + self.products

    def places(self) -> Array:
        """Number each customer's pairs from 0, by falling score and then by product."""
        order = np.lexsort((self.products, -self.scores, self.customers))
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order)) - np.searchsorted(self.customers[order], self.customers[order])
        return places


NO_PAIRS = Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def _by_customer(rule: np.ufunc, pairs: Pairs, m: int, start: float) -> Array:
    found = np.full(m, start)
    rule.at(found, pairs.customers, pairs.scores)
    return found


def _distinct(pairs: Pairs, n: int) -> Pairs:
    """Keep the highest score of a pair that stands twice."""
    highest_first = pairs.of(np.argsort(-pairs.scores, kind="stable"))
    return highest_first.of(np.unique(highest_first.codes(n), return_index=True)[1])


def _shares(pairs: Pairs, m: int) -> Pairs:
    """Divide by each customer's highest score. If their lowest is not above 0, all are first raised so that it is."""
    low = _by_customer(np.minimum, pairs, m, np.inf)[pairs.customers]
    high = _by_customer(np.maximum, pairs, m, -np.inf)[pairs.customers]
    spread = np.where(high > low, high - low, 1)
    raised_by = np.where(low > 0, 0, spread - low)
    return pairs._replace(scores=(pairs.scores + raised_by) / (high + raised_by))


def _on_the_grid(shares: Pairs) -> Array:
    """Round shares. Those that are too small for the grid keep their order, and stay above 0."""
    order = np.lexsort((shares.scores, shares.customers))
    customers = shares.customers[order]
    rises = np.cumsum(np.diff(shares.scores[order], prepend=0) != 0)
    least = np.empty(len(order))
    least[order] = 1 + rises - rises[np.searchsorted(customers, customers)]
    return np.maximum(np.rint(shares.scores * GRID), least) / GRID


def preferring(source: ScoreModel, preferred: Pairs, again: Pairs = NO_PAIRS) -> ScoreModel:
    """Give the source pinned products. A customer's repeats stand below all their preferred pairs."""
    m = source.m
    n = source.n
    preferred = _shares(_distinct(preferred, n), m)
    again = _shares(again.of(~np.isin(again.codes(n), preferred.codes(n))), m)
    ceiling = np.minimum(_by_customer(np.minimum, preferred, m, np.inf) / 2, 1)
    again = again._replace(scores=again.scores * ceiling[again.customers])
    both = Pairs(*map(np.append, preferred, again))
    sign = np.repeat([1, -1], [len(preferred.scores), len(again.scores)])
    order = np.argsort(both.codes(n))
    return source._replace(
        pair_start=offsets(both.customers, m),
        pair_product=owned(both.products[order], np.int32),
        pair_score=(sign * LIFT * (1 + _on_the_grid(both)))[order],
    )


def by_model(source: ScoreModel) -> ScoreModel:
    """Score every pair as the model does."""
    if not source.has_pinned:
        return source
    no_rows = np.zeros(source.m + 1, np.int64)
    return source._replace(pair_start=no_rows, pair_product=np.empty(0, np.int32), pair_score=np.empty(0))


def without_pinned(source: ScoreModel) -> ScoreModel:
    """Exclude the pinned products, which leaves what the model alone has to rank."""
    customers = np.append(rows_of(source.excluded_start), rows_of(source.pair_start))
    return excluding(by_model(source), customers, np.append(source.excluded_product, source.pair_product))


def settled(source: ScoreModel, favourites: Array) -> ScoreModel:
    """Put in best(u). `favourites` has each customer's best product that is no pinned product, or n."""
    model = by_model(source)
    customers = rows_of(source.pair_start)
    best = scores_of(model, favourites[:, None])[:, 0]
    np.maximum.at(best, customers, scores_of(model, source.pair_product[:, None], customers)[:, 0])
    best = np.where(best > 0, best, 1)
    if source.transform != IDENTITY:  # The order goes by raw scores, so these stay lifted until they are valued.
        best = np.maximum(best * LIFT, 2 * LIFTED)
    return source._replace(pair_score=source.pair_score / LIFT * best[customers])


@kernel
def _find_origins(source: ScoreModel, customers: Array, products: Array, origins: Array) -> None:
    for row in range(len(customers)):
        for slot in range(products.shape[1]):
            own = find(source.pair_start, source.pair_product, customers[row], products[row, slot])
            if own >= 0:
                origins[row, slot] = PREFERRED if source.pair_score[own] > 0 else AGAIN


def origins_of(source: ScoreModel, products: Array, customers: Array | None = None) -> Array:
    """Tell where the score of each slot comes from, as an index into ORIGINS."""
    origins = np.full(products.shape, MODEL, np.int8)
    if source.has_pinned:
        rows = np.arange(source.m) if customers is None else customers
        _find_origins(source, owned(rows, np.int64), owned(products, np.int32), origins)
    return origins
