"""From candidate lists to lists, by FairRec or a baseline."""

from __future__ import annotations

from typing import NamedTuple, get_args

import numpy as np

from fairrec_spark.core.allocation.baselines import poorest_lists, random_lists
from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import TOP, Lists, rank, top_of, top_up
from fairrec_spark.core.allocation.round_robin import floor_phase
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.source import Source
from fairrec_spark.limits import Method

METHODS: tuple[str, ...] = get_args(Method)


class Assigned(NamedTuple):
    lists: Lists
    rescored: int  # scores that the floor phase computed again
    last_turn: Array | None  # by product: the turn on which it sold out. None for a baseline.


def assign(source: Source, plan: Plan, candidates: Array, floors: Floors, k: int, method: str, seed: int) -> Assigned:
    """The method's lists as the paper defines them. FairRec uses up the candidates."""
    top, rescored, last_turn = top_of(candidates, k), 0, None
    if method == "fairrec":
        turns, rescored = floor_phase(source, plan, candidates, floors, k)
        lists, last_turn = top_up(turns.lists, top, source.n), turns.last_turn[floors.counter]
    elif method == "top-k":
        lists = Lists(top.copy(), np.full(top.shape, TOP, np.int8), top)
    elif method == "poorest-k":
        lists = poorest_lists(source, top)
    else:
        lists = random_lists(source, top, kept=(k + 1) // 2 if method == "mixed-k" else 0, seed=seed)
    rank(source, lists)
    return Assigned(lists, rescored, last_turn)
