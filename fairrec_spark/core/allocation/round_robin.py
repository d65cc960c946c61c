"""The floor phase of `paper`, made fast. Under limits, customers choose by `gain`, and else by `cursor`.

Under limits or caps the top-up is a round-robin too, with what is left of each cap as its copies.
"""

from __future__ import annotations

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.cursor import Turn, WalkSpace, best_by_score, make_walk_space, mark_bounds
from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.gain import SPARE_WISHES, Gains, Wishes, best_by_gain, make_gains
from fairrec_spark.core.allocation.lists import exposure_of
from fairrec_spark.core.allocation.positions import plan_positions, planned_picks
from fairrec_spark.core.candidates.bands import make_bands
from fairrec_spark.core.candidates.counters import Counters, is_live, make_counters, sell_out
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.intrinsics import prefetch
from fairrec_spark.core.native.mapped import copy_array, release
from fairrec_spark.core.native.progress import tracking
from fairrec_spark.core.native.workers import cores
from fairrec_spark.core.scores.model import NO_CAP, PAIRS, ScoreModel

STRIDE = 65_536  # the most customers walked between releases of file-backed candidates
LOOKS_PER_BAND = 32
LEAST_PER_THREAD = 128
STRETCH = 8  # a stride may be this many times as long, if that gives a second thread work
TOP_UP_REFILL = 2  # More products from one search mostly share a group, which the first of them fills.
AHEAD = 6  # customers whose data is on its way from memory


class Phase(NamedTuple):
    """How the turns of a phase go."""

    cost: Array  # 2 x rounds: what a pick takes from its counter, for the `early` customers and for the others
    picks: int  # about so many will be made
    refill: int  # the most products that a search of a band brings
    early: int = 0
    ends_early: bool = False  # at the first customer who holds every live product, as in the paper
    is_reversed: bool = False  # whether the turns go down the customers
    first: int = 0  # who then has the first turn of each round


class Turns(NamedTuple):
    """The state of a phase."""

    phase: Phase
    candidates: Array
    lists: Array  # m x k picks in the order taken, padded with n
    cursor: Array  # by customer: -1 before the first turn, then a place in their candidates
    last_turn: Array  # by product: the turn on which it ran out, or infinity
    live: Array  # one number: how many products have a copy left


class Stride(NamedTuple):
    """Some consecutive turns of one round."""

    round_number: int
    first: int
    last: int
    only_look: bool


class Walked(NamedTuple):
    """What a phase gave."""

    lists: Array
    last_turn: Array
    rescored: int  # scores that were computed again


@inline
def _use_copy(counters: Counters, turns: Turns, pick: int, cost: int, turn: int) -> None:
    quota_group = counters.quota_group[pick]
    is_capped = False
    counters.copies[quota_group] -= cost
    if len(counters.room):
        counters.room[pick] -= 1
        is_capped = counters.room[pick] == 0
    if counters.copies[quota_group] <= 0 or is_capped:
        gone = counters.member[counters.member_start[quota_group] : counters.member_start[quota_group + 1]]
        while counters.copies[quota_group] > 0 and len(gone) > 1:  # Only the pick itself is gone.
            gone = gone[:1] if gone[0] == pick else gone[1:]
        turns.live[0] -= sell_out(counters, gone, turns.last_turn, turn)


@inline
def _whose_turn(phase: Phase, place: int, m: int) -> int:
    if phase.is_reversed:
        return phase.first - place + m * (place > phase.first)
    return place


@kernel
def _take_turns(
    source: ScoreModel, counters: Counters, turns: Turns, stride: Stride, space: WalkSpace, gains: Gains | None
) -> bool:
    """Give the stride's customers one turn each. Returns whether the phase goes on.

    With `only_look`, each finds their pick and takes nothing. Products only ever sell out, so that work stays
    valid, and threads can do it for different customers at once.
    """
    phase = turns.phase
    round_number = stride.round_number
    for place in range(stride.first, stride.last):
        customer = _whose_turn(phase, place, source.m)
        coming = _whose_turn(phase, min(place + AHEAD, stride.last - 1), source.m)
        for offset in (0, 16):  # two cache lines of each
            prefetch(turns.candidates[coming], turns.cursor[coming] + offset)
            prefetch(source.customers32[coming], offset)
        prefetch(turns.lists[coming], round_number)
        turn = Turn(customer, turns.candidates[customer], turns.lists[customer])
        slot = round_number
        while slot < len(turn.held) and turn.held[slot] < source.n:  # A top-up starts behind the floor picks.
            slot += 1
        if slot == len(turn.held):
            continue
        if turns.cursor[customer] < 0:
            mark_bounds(counters.bands, turn.candidates, space.seen_by, customer)
            turns.cursor[customer] = 0
        if gains is None:
            pick = best_by_score(source, counters, turn, turns.cursor, space)
        else:
            pick = best_by_gain(source, counters, turn, turns.cursor, space, gains)
        if stride.only_look:
            continue
        if pick >= 0:
            turn.held[slot] = pick
            cost = phase.cost[int(customer >= phase.early), round_number]
            _use_copy(counters, turns, as_int(pick), cost, round_number * source.m + place)
            if turns.live[0] == 0:
                return False
        elif phase.ends_early:
            held_live = 0
            for product in turn.held[:round_number]:
                held_live += product < source.n and is_live(counters, product)
            if held_live == turns.live[0]:
                return False
    return True


def floor_phase(source: ScoreModel, plan: Plan, candidates: Array, floors: Floors, wishes: Wishes) -> Walked:
    """Hand out the copies, round after round. This uses up the candidates."""
    # Among pairs, several cost no more.
    m = source.m
    k = wishes.k
    refill = plan.depth if source.kind == PAIRS else 1
    phase = Phase(np.ones((2, k), np.int64), int(floors.copies.sum()), refill, ends_early=True)
    if floors.weights is not None:
        positions, early = plan_positions(floors, m)
        phase = phase._replace(cost=floors.units(k)[positions], early=early, ends_early=False)
    bands = make_bands(source, plan.band)
    counters = make_counters(source, bands, floors.quota_group, floors.copies * floors.unit, source.limits.cap)
    gains = make_gains(source, wishes) if len(source.limits.most) else None
    turns = _start(counters, phase, candidates, np.full((m, k), source.n, np.int32))
    return _go_round("Handing out the floors", source, counters, turns, gains)


def floor_phase_in_two(
    source: ScoreModel, plan: Plan, candidates: tuple[Array, Array], floors: Floors, k: int, crowded: Array
) -> Walked:
    """Hand out the copies of the `crowded` products, and then the others' in the opposite order of turns.

    Within a part, whoever would have had the next turn is best off, and each after them a little worse. So the second
    part goes backwards and ends with that customer. Each part uses up a copy of the candidates.
    """
    bands = make_bands(source, plan.band)
    is_first = np.bincount(floors.quota_group, crowded, len(floors.copies)) > 0
    refill = plan.depth if source.kind == PAIRS else 1
    picks = np.full((source.m, k), source.n, np.int32)
    first_turn = (int(floors.copies.sum()) - 1) % source.m
    parts = []
    for is_second, fresh in enumerate(candidates):
        copies = floors.copies * (is_first != is_second)
        counters = make_counters(source, bands, floors.quota_group, copies, source.limits.cap)
        phase = Phase(
            np.ones((2, k), np.int64), int(copies.sum()), refill, is_reversed=bool(is_second), first=first_turn
        )
        parts.append(_go_round("Handing out the floors", source, counters, _start(counters, phase, fresh, picks), None))
    first, second = parts
    last_turn = np.where(is_first[floors.quota_group], first.last_turn, k * source.m + second.last_turn)
    return Walked(picks, last_turn, first.rescored + second.rescored)


def limited_top_up(
    source: ScoreModel, plan: Plan, candidates: Array, picks: Array, is_reversed: bool = False
) -> Walked:
    """Fill the free slots of `picks` in turns, within limits and caps. This uses up the candidates."""
    n = source.n
    bands = make_bands(source, plan.band)
    free = np.count_nonzero(picks == source.n, axis=1)
    left = source.limits.cap - exposure_of(picks, n) if len(source.limits.cap) else np.full(n, NO_CAP)
    counters = make_counters(source, bands, np.arange(n, dtype=np.int32), left)
    refill = 2 * plan.depth if source.kind == PAIRS else TOP_UP_REFILL
    phase = Phase(
        np.ones((2, free.max()), np.int64), int(free.sum()), refill, is_reversed=is_reversed, first=source.m - 1
    )
    return _go_round("Filling the lists", source, counters, _start(counters, phase, candidates, picks), None)


def wishes_of(source: ScoreModel, plan: Plan, candidates: Array, floors: Floors, k: int, budget: int) -> Wishes:
    """Begin the lists that the customers would get with no floor, as far as choosing by gain needs them."""
    planned = planned_picks(floors, source.m)
    length = min(k, k - planned // source.m + SPARE_WISHES) if len(source.limits.most) else 0
    products = np.full((source.m, length), source.n, np.int32)
    if length:
        limited_top_up(source, plan, copy_array(candidates, budget), products, is_reversed=True)
    return Wishes(products, k, planned)


def _start(counters: Counters, phase: Phase, candidates: Array, lists: Array) -> Turns:
    cursor = np.full(len(lists), -1, np.int32)
    last_turn = np.where(counters.live, np.inf, -1.0)
    return Turns(phase, candidates, lists, cursor, last_turn, live=np.array([counters.packed.sum()], np.int64))


def _go_round(label: str, source: ScoreModel, counters: Counters, turns: Turns, gains: Gains | None) -> Walked:
    # Looking ahead pays while a stride is a small part of a band's life, so that most picks stay live.
    m = source.m
    phase = turns.phase
    ideal = phase.picks // (LOOKS_PER_BAND * len(counters.packed))
    length = min(max(ideal, min(2 * LEAST_PER_THREAD, STRETCH * ideal)), STRIDE)
    threads = max(1, min(cores(), min(length, m) // LEAST_PER_THREAD))
    length = length if threads > 1 else STRIDE
    spaces = [make_walk_space(counters.bands, source.limits, phase.refill) for _ in range(threads)]
    own_gains = [gains and gains.for_another_thread() for _ in range(threads)]

    def take(thread: int, stride: Stride) -> bool:
        return _take_turns(source, counters, turns, stride, spaces[thread], own_gains[thread])

    # A customer who is skipped once can never pick again, so k rounds are enough.
    strides = itertools.product(range(phase.cost.shape[1] if turns.live[0] else 0), range(0, m, length))
    with ThreadPoolExecutor(threads) as pool, tracking(label, phase.picks) as advance:
        for round_number, first in strides:
            last = min(first + length, m)
            if threads > 1:
                edges = [first + (last - first) * thread // threads for thread in range(threads + 1)]
                mine, *others = (Stride(round_number, *edge, only_look=True) for edge in itertools.pairwise(edges))
                looks = [pool.submit(take, thread, stride) for thread, stride in enumerate(others, 1)]
                take(0, mine)
                for look in looks:
                    look.result()
            goes_on = take(0, Stride(round_number, first, last, only_look=False))
            release(turns.candidates, source.customers32)
            advance(max(0, min(last - first, phase.picks - round_number * m - first)))
            if not goes_on:
                break
    return Walked(turns.lists, turns.last_turn, sum(int(space.rescored[0]) for space in spaces))
