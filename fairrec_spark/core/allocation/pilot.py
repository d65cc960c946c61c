"""Choosing the bands, by predicting the order in which products sell out."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.limits import binding
from fairrec_spark.core.allocation.round_robin import floor_phase, wishes_of
from fairrec_spark.core.candidates.listing import Plan, list_candidates
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import DEFAULT_BUDGET
from fairrec_spark.core.scores.model import IDENTITY, NO_LIMITS, PAIRS, ScoreModel, take
from fairrec_spark.core.scores.pinned import by_model
from fairrec_spark.core.scores.scoring import scores_of

BANDS, MOST_BANDS = 40, 160
SHARP_FLOOR = 80  # below this the prediction blurs, and more bands make up for it
LEAST_BAND = 256  # products, for any bands beyond the usual number
DEPTH = 4
PILOT_SHARE = 0.05
MAX_PILOT_COPIES = 16  # more copies of each product no longer sharpen the prediction
MIN_PILOT_FLOOR = 4  # below this, a pilot with one copy of each product costs more than it saves


def cut(order: Array, bands: int) -> Array:
    """Cut `order` into bands of equal size. Returns the band of each product."""
    band = np.empty(len(order), np.int32)
    band[order] = np.arange(len(order)) * min(bands, len(order)) // len(order)
    return band


def _spread(m: int, count: int) -> Array:
    return np.arange(count) * m // count


def _by_appeal(source: ScoreModel) -> Array:
    """Order the products by the typical size of their positive scores over a few customers."""
    appeal = np.zeros(source.n)
    everything = np.arange(source.n)[None, :]
    source = by_model(source)
    for customer in _spread(source.m, min(source.m, 64)):
        scores = np.maximum(scores_of(source._replace(transform=IDENTITY), everything, np.array([customer]))[0], 0)
        appeal += (scores / (scores.max() or 1)) ** 2
    return np.argsort(-appeal, kind="stable")


def plain_plan(source: ScoreModel, k: int) -> Plan:
    """Plan for the top k alone, with bands that each get an even share of the best products."""
    bands = 1 if source.kind == PAIRS else min(BANDS, source.n)
    return Plan((np.arange(source.n) % bands).astype(np.int32), DEPTH, k)


def make_plan(source: ScoreModel, floors: Floors, k: int, bands: int | None = None) -> Plan:
    """Plan bands in the order in which a small sample of the customers would empty them."""
    floor = float(floors.copies.mean())
    bands = bands or max(BANDS, min(int(BANDS * SHARP_FLOOR / max(floor, 1)), MOST_BANDS, source.n // LEAST_BAND))
    if source.kind == PAIRS:  # A search reads only the customer's pinned products, so bands would save nothing.
        return Plan(np.zeros(source.n, np.int32), 2 * DEPTH, k)
    if floor < MIN_PILOT_FLOOR or source.n <= bands * DEPTH:
        return Plan(cut(_by_appeal(source), bands), DEPTH, k)
    share = min(max(round(PILOT_SHARE * floor), 1), MAX_PILOT_COPIES) / floor
    sample = take(source, _spread(source.m, max(1, round(share * source.m))))
    sample = sample._replace(limits=sample.limits._replace(cap=NO_LIMITS.cap))
    sample = sample._replace(limits=binding(sample, k))
    scaled = Floors(floors.quota_group, np.round(floors.copies * share).astype(np.int64))
    plan = make_plan(sample, scaled, k, bands)  # The pilot may have a pilot of its own.
    candidates = list_candidates(sample, plan)
    wishes = wishes_of(sample, plan, candidates, scaled, k, DEFAULT_BUDGET)
    last_turn = floor_phase(sample, plan, candidates, scaled, wishes).last_turn
    return Plan(cut(np.lexsort((plan.band, last_turn)), bands), DEPTH, k)
