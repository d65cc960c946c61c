"""The floor phase of `paper`, made fast: each customer has a cursor in their candidates.

Under limits or caps the top-up is a round-robin too, with what is left of each cap as its copies.
"""

from __future__ import annotations

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import exposure_of
from fairrec_spark.core.allocation.positions import plan_positions
from fairrec_spark.core.candidates.bands import Bands, Ranking, make_bands, make_ranking
from fairrec_spark.core.candidates.counters import Counters, is_live, make_counters, search_band, sell_out
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.intrinsics import prefetch
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import cores
from fairrec_spark.core.scores.scoring import fits, holds, precedes, score
from fairrec_spark.core.scores.source import NO_CAP, PAIRS, Source

STRIDE = 65_536  # the most customers walked between releases of file-backed candidates
LOOKS_PER_BAND = 32
LEAST_PER_THREAD = 128
STRETCH = 8  # a stride may be this many times as long, if that gives a second thread work
NEARLY_GONE = 4  # a band with fewer live products than one in this many
AHEAD = 6  # customers whose data is on its way from memory


class Turns(NamedTuple):
    """The state of a phase."""

    lists: Array  # m x k picks in the order taken, padded with n
    cursor: Array  # by customer: the first candidate not yet passed, or -1 before the first turn
    last_turn: Array  # by product: the turn on which it ran out, or infinity
    live: Array  # one number: how many products have a copy left


class Phase(NamedTuple):
    cost: Array  # 2 x rounds: what a pick takes from its counter, for the `early` customers and for the others
    early: int
    ends_early: bool  # at the first customer who holds every live product, as in the paper


class Scratch(NamedTuple):
    """One thread's working space."""

    score: Array
    product: Array
    seen_by: Array  # by band
    waiting: Array  # at most one bound for each band
    rescored: Array  # a count, padded so that no two threads share a cache line


@inline
def _mark_bounds(bands: Bands, row: Array, seen_by: Array, customer: int) -> None:
    """Complement the last candidate of each band: passing it means that the band must be searched."""
    for place in range(len(row) - 1, -1, -1):
        if row[place] < len(bands.band) and seen_by[bands.band[row[place]]] != customer:
            seen_by[bands.band[row[place]]] = customer
            row[place] = ~row[place]


@inline
def _merge(source: Source, customer: int, row: Array, cursor: int, found: Ranking, count: int) -> int:
    """Merge found products into row[cursor:], growing into the `count` spent places before the cursor.

    Returns how many scores that took.
    """
    write, low, probes = cursor - count, cursor, 0
    for i in range(count):
        high, step = len(row), 1
        while low < high:  # Gallop, then bisect: most land near the front.
            probe = min(low + step - 1, (low + high) >> 1)
            listed = ~row[probe] if row[probe] < 0 else row[probe]
            probes += 1
            if listed < source.n and precedes(
                score(source, customer, listed), listed, found.score[i], found.product[i]
            ):
                low, step = probe + 1, 4 * step
            else:
                high = probe
        while cursor < low:
            row[write] = row[cursor]
            write, cursor = write + 1, cursor + 1
        row[write] = ~found.product[i] if i == count - 1 else found.product[i]
        write += 1
    return probes


@inline
def _is_free(source: Source, counters: Counters, held: Array, product: int) -> bool:
    return is_live(counters, product) and not holds(held, product) and fits(source.limits, held, product, -1)


@inline
def _best_live(
    source: Source,
    bands: Bands,
    counters: Counters,
    customer: int,
    row: Array,
    held: Array,
    cursors: Array,
    scratch: Scratch,
) -> int:
    """The customer's best live product, or -1. Their cursor comes to rest on it.

    It stays there once the product is taken, so that a band is searched only if it is still live a turn later.
    """
    found, cursor = Ranking(scratch.score, scratch.product), as_int(cursors[customer])
    pick, waiting, hidden, hidden_score, hidden_at = -1, 0, -1, -np.inf, 0
    while cursor < len(row) and row[cursor] != source.n:
        is_bound = row[cursor] < 0
        product = as_int(~row[cursor] if is_bound else row[cursor])
        if _is_free(source, counters, held, product):
            pick = product
            break
        cursor += 1
        band = as_int(bands.band[product])
        if is_bound and counters.packed[band]:
            bound, room = score(source, customer, product), min(len(found.score), cursor)
            count, scored = search_band(
                source, bands, counters, customer, held, band, bound, product, -np.inf, found, room
            )
            scratch.rescored[0] += scored + 1
            is_nearly_gone = counters.packed[band] * NEARLY_GONE < bands.start[band + 1] - bands.start[band]
            if count and is_nearly_gone and source.kind != PAIRS:
                # This band will probably be gone by the next turn, so keep its bound and spare the merge.
                if precedes(found.score[0], found.product[0], hidden_score, hidden):
                    hidden, hidden_score, hidden_at = found.product[0], found.score[0], waiting
                scratch.waiting[waiting] = product
                waiting += 1
            else:
                scratch.rescored[0] += _merge(source, customer, row, cursor, found, count)
                cursor -= count
    if waiting:
        # The waiting bounds go back right behind the pick, out of order. No merge is misled by that: their bands
        # stay nearly gone and never merge, and all that another band may bring comes after every one of them.
        if pick < 0 or precedes(hidden_score, hidden, score(source, customer, pick), pick):
            pick, entry, waiting, cursor = hidden, ~hidden, waiting - 1, cursor - 1
            scratch.waiting[hidden_at] = scratch.waiting[waiting]
        else:
            entry = row[cursor]
        for i in range(waiting):
            row[cursor - i] = ~scratch.waiting[i]
        cursor -= waiting
        row[cursor] = entry
    cursors[customer] = cursor
    return pick


@inline
def _use_copy(bands: Bands, counters: Counters, turns: Turns, pick: int, cost: int, turn: int) -> None:
    counter, is_capped = counters.counter[pick], False
    counters.copies[counter] -= cost
    if len(counters.room):
        counters.room[pick] -= 1
        is_capped = counters.room[pick] == 0
    if counters.copies[counter] <= 0 or is_capped:
        gone = counters.member[counters.member_start[counter] : counters.member_start[counter + 1]]
        while counters.copies[counter] > 0 and len(gone) > 1:  # Only the pick itself is gone.
            gone = gone[:1] if gone[0] == pick else gone[1:]
        turns.live[0] -= sell_out(bands, counters, gone, turns.last_turn, turn)


@kernel
def _take_turns(
    source: Source,
    bands: Bands,
    counters: Counters,
    turns: Turns,
    phase: Phase,
    candidates: Array,
    scratch: Scratch,
    round_number: int,
    first: int,
    last: int,
    only_look: bool,
) -> bool:
    """Give customers first..last one turn each. Returns whether the phase goes on.

    With `only_look`, each cursor moves to the customer's best live product and nothing is taken. Products only
    ever sell out, so that work stays valid, and threads can do it for different customers at once.
    """
    for customer in range(first, last):
        coming = min(customer + AHEAD, last - 1)
        for offset in (0, 16):  # two cache lines of each
            prefetch(candidates[coming], turns.cursor[coming] + offset)
            prefetch(source.customers32[coming], offset)
        prefetch(turns.lists[coming], round_number)
        row, held = candidates[customer], turns.lists[customer]
        if held[round_number] < source.n:
            continue
        if turns.cursor[customer] < 0:
            _mark_bounds(bands, row, scratch.seen_by, customer)
            turns.cursor[customer] = 0
        pick = _best_live(source, bands, counters, customer, row, held, turns.cursor, scratch)
        if only_look:
            continue
        if pick >= 0:
            held[round_number] = pick
            cost = phase.cost[int(customer >= phase.early), round_number]
            _use_copy(bands, counters, turns, pick, cost, round_number * source.m + customer)
            if turns.live[0] == 0:
                return False
        elif phase.ends_early:
            held_live = 0
            for slot in range(round_number):
                held_live += held[slot] < source.n and is_live(counters, held[slot])
            if held_live == turns.live[0]:
                return False
    return True


def floor_phase(source: Source, plan: Plan, candidates: Array, floors: Floors, k: int) -> tuple[Turns, int]:
    """Hand out the copies, round after round, using up the candidates. Also counts the scores computed again."""
    phase = Phase(np.ones((2, k), np.int64), 0, not source.limits.exist)
    if floors.weights is not None:
        positions, early = plan_positions(floors, source.m)
        phase = Phase(floors.units(k)[positions], early, False)
    bands = make_bands(source, plan.band)
    counters = make_counters(source, bands, floors.counter, floors.copies * floors.unit, source.limits.cap)
    refill = plan.depth if source.kind == PAIRS else 1  # Among pairs, finding several costs no more than one.
    lists = np.full((source.m, k), source.n, np.int32)
    return _go_round(source, bands, counters, phase, candidates, lists, int(floors.copies.sum()), refill)


def limited_top_up(source: Source, plan: Plan, candidates: Array, picks: Array) -> int:
    """Fill the free slots in turns, within limits and caps. Uses up the candidates, and counts the scores."""
    (m, k), n, bands = picks.shape, source.n, make_bands(source, plan.band)
    left = source.limits.cap - exposure_of(picks, n) if len(source.limits.cap) else np.full(n, NO_CAP)
    counters = make_counters(source, bands, np.arange(n, dtype=np.int32), left)
    phase = Phase(np.ones((2, k), np.int64), 0, False)
    return _go_round(source, bands, counters, phase, candidates, picks, m * k, 2 * plan.depth)[1]


def _go_round(
    source: Source,
    bands: Bands,
    counters: Counters,
    phase: Phase,
    candidates: Array,
    lists: Array,
    picks: int,
    refill: int,
) -> tuple[Turns, int]:
    """About so many `picks` will be made. A search of a band brings up to `refill` products."""
    turns = Turns(
        lists=lists,
        cursor=np.full(source.m, -1, np.int32),
        last_turn=np.where(counters.live, np.inf, -1.0),
        live=np.array([counters.packed.sum()], np.int64),
    )
    # Looking ahead pays while a stride is a small part of a band's life, so that most picks stay live.
    ideal = picks // (LOOKS_PER_BAND * len(bands.widest))
    stride = min(max(ideal, min(2 * LEAST_PER_THREAD, STRETCH * ideal)), STRIDE)
    threads = max(1, min(cores(), min(stride, source.m) // LEAST_PER_THREAD))
    stride = stride if threads > 1 else STRIDE
    by_band = np.full(len(bands.widest) + 16, -1, np.int64)
    scratches = [
        Scratch(*make_ranking(refill), by_band.copy(), by_band.copy(), np.zeros(16, np.int64)) for _ in range(threads)
    ]
    take = partial(_take_turns, source, bands, counters, turns, phase, candidates)
    # A customer who is skipped once can never pick again, so k rounds are enough.
    strides = itertools.product(range(phase.cost.shape[1] if turns.live[0] else 0), range(0, source.m, stride))
    with ThreadPoolExecutor(threads) as pool:
        for round_number, first in strides:
            last = min(first + stride, source.m)
            edges = [first + (last - first) * thread // threads for thread in range(threads + 1)]
            looks = [
                pool.submit(take, scratches[t], round_number, edges[t], edges[t + 1], True) for t in range(1, threads)
            ]
            if looks:
                take(scratches[0], round_number, edges[0], edges[1], True)
            for look in looks:
                look.result()
            goes_on = take(scratches[0], round_number, first, last, False)
            release(candidates, source.customers32)
            if not goes_on:
                break
    return turns, sum(int(scratch.rescored[0]) for scratch in scratches)
