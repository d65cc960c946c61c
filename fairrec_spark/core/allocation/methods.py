"""From candidate lists to lists, by FairRec or a baseline."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import NamedTuple, get_args

import numpy as np

from fairrec_spark.core.allocation.baselines import draw, take_poorest
from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.limits import binding, crowded_products
from fairrec_spark.core.allocation.lists import BASELINE, FLOOR, TOP, Lists, rank, top_of, top_up
from fairrec_spark.core.allocation.positions import arrange, place
from fairrec_spark.core.allocation.round_robin import Walked, floor_phase, floor_phase_in_two, limited_top_up, wishes_of
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import DEFAULT_BUDGET, copy_array
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.limits import Method

log = logging.getLogger(__name__)

METHODS: tuple[str, ...] = get_args(Method)


class Recipe(NamedTuple):
    """Which lists to make."""

    k: int
    method: str = "fairrec"
    seed: int = 0  # of the random baselines
    budget: int = DEFAULT_BUDGET  # bytes of one array in memory
    shows_envy: Callable[[ScoreModel, Lists], bool] | None = None  # given where the lists are going to be repaired


class Assigned(NamedTuple):
    """The lists before any repair, and what the proof needs to know of how they came about."""

    lists: Lists
    rescored: int  # scores that the floor phase computed again
    last_turn: Array | None  # by product: the turn on which it sold out. None for a baseline.
    last_top_up: Array | None = None  # likewise, the turn of the top-up on which it reached its cap
    crowded: Array | None = None  # by product: whether it is of a group whose floors nearly fill its limit


def assign(source: ScoreModel, plan: Plan, candidates: Array, floors: Floors, recipe: Recipe) -> Assigned:
    """Make the method's lists as the paper defines them, within the rules. FairRec uses up the candidates."""
    k, method, seed, budget, _ = recipe
    source = source._replace(limits=binding(source, k))
    if method == "fairrec":
        return _fairrec(source, plan, candidates, floors, recipe)

    top = top_of(candidates, k)
    n = source.n
    lists = Lists(np.full(top.shape, n, np.int32), np.full(top.shape, BASELINE, np.int8), top)
    kept = {"top-k": k, "mixed-k": (k + 1) // 2}.get(method, 0)
    if kept:
        best = top[:, :kept]
        if source.limits.exist:
            best = limited_top_up(source, plan, copy_array(candidates, budget), lists.products[:, :kept].copy()).lists
        lists.products[:, :kept] = best
        lists.reasons[:, :kept] = TOP
    if method == "poorest-k":
        take_poorest(source, lists.products)
    elif kept < k:
        draw(source, lists.products, kept, seed)
    put_in_order(source, lists, floors._replace(copies=np.zeros_like(floors.copies)))
    return Assigned(lists, 0, None)


def _fairrec(source: ScoreModel, plan: Plan, candidates: Array, floors: Floors, recipe: Recipe) -> Assigned:
    k = recipe.k
    top = top_of(candidates, k)
    limits = source.limits
    crowded = crowded_products(source, floors)
    wishes = wishes_of(source, plan, candidates, floors, k, recipe.budget)

    def fresh() -> Array:
        return copy_array(candidates, recipe.budget)

    def completed(walked: Walked, spare: Array) -> Assigned:
        picks, last_turn, rescored = walked
        is_pick = picks < source.n
        last_top_up = None
        if not len(limits.cap) and len(limits.most) <= 1:
            top_up(picks, wishes.products if len(limits.most) else top, source.n, limits)
        if limits.exist:
            # Who chose first among the floors chooses last among the caps, or the two head starts would add up to envy.
            _, last_top_up, more = limited_top_up(source, plan, spare, picks, is_reversed=True)
            rescored += more
        lists = Lists(picks, np.where(is_pick, np.int8(FLOOR), np.int8(TOP)), top)
        if floors.weights is not None:
            place(lists, is_pick.sum(axis=1), floors, source.n)
        put_in_order(source, lists, floors)
        return Assigned(lists, rescored, last_turn, last_top_up, crowded)

    walked = floor_phase(source, plan, fresh() if limits.exist else candidates, floors, wishes)
    if crowded is None or recipe.shows_envy is None:
        return completed(walked, candidates)
    assigned = completed(walked, fresh())
    if not recipe.shows_envy(source, assigned.lists):
        return assigned
    log.info("  One group's floors nearly fill its limit and cause envy, so they are handed out first")
    return completed(floor_phase_in_two(source, plan, (fresh(), fresh()), floors, k, crowded), candidates)


def put_in_order(source: ScoreModel, lists: Lists, floors: Floors, changed: Array | None = None) -> None:
    """Order the lists by score or, with position weights, as near to that as the floors allow."""
    if floors.weights is None:
        rank(source, lists, changed)
    else:
        arrange(source, lists, floors)
