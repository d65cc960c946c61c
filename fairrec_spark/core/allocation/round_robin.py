"""The floor phase of `paper`, made fast: each customer has a cursor in their candidates."""

from __future__ import annotations

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.candidates.bands import Bands, Ranking, make_bands, make_ranking
from fairrec_spark.core.candidates.counters import Counters, is_live, make_counters, search_band, sell_out
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel
from fairrec_spark.core.native.intrinsics import prefetch
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import cores
from fairrec_spark.core.scores.scoring import holds, precedes, score
from fairrec_spark.core.scores.source import PAIRS, Source

STRIDE = 65_536  # the most customers walked between releases of file-backed candidates
LOOKS_PER_BAND = 32
LEAST_PER_THREAD = 128
STRETCH = 8  # a stride may be this many times as long, if that gives a second thread work
NEARLY_GONE = 4  # a band with fewer live products than one in this many
AHEAD = 6  # customers whose data is on its way from memory


class Turns(NamedTuple):
    """The state of the floor phase."""

    lists: Array  # m x k picks in the order taken, padded with n
    cursor: Array  # by customer: the first candidate not yet passed, or -1 before the first turn
    last_turn: Array  # by counter: the turn on which it ran out, or infinity
    live: Array  # one number: how many products have a copy left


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
def _is_free(counters: Counters, held: Array, product: int) -> bool:
    return is_live(counters, product) and not holds(held, product)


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
        if _is_free(counters, held, product):
            pick = product
            break
        cursor += 1
        band = as_int(bands.band[product])
        if is_bound and counters.packed[band]:
            bound, room = score(source, customer, product), min(len(found.score), cursor)
            count, scored = search_band(source, bands, counters, customer, band, bound, product, -np.inf, found, room)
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


@kernel
def _take_turns(
    source: Source,
    bands: Bands,
    counters: Counters,
    turns: Turns,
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
        if turns.cursor[customer] < 0:
            _mark_bounds(bands, row, scratch.seen_by, customer)
            turns.cursor[customer] = 0
        pick = _best_live(source, bands, counters, customer, row, held, turns.cursor, scratch)
        if only_look:
            continue
        if pick >= 0:
            held[round_number] = pick
            counter = counters.counter[pick]
            counters.copies[counter] -= 1
            if counters.copies[counter] == 0:
                turns.last_turn[counter] = round_number * source.m + customer
                turns.live[0] -= sell_out(bands, counters, as_int(counter))
                if turns.live[0] == 0:
                    return False
        else:
            held_live = 0
            for slot in range(round_number):
                held_live += held[slot] < source.n and is_live(counters, held[slot])
            if held_live == turns.live[0]:
                return False
    return True


def floor_phase(source: Source, plan: Plan, candidates: Array, floors: Floors, k: int) -> tuple[Turns, int]:
    """Hand out the copies, round after round, using up the candidates. Also counts the scores computed again."""
    bands = make_bands(source, plan.band)
    counters = make_counters(source, bands, floors.counter, floors.copies)
    turns = Turns(
        lists=np.full((source.m, k), source.n, np.int32),
        cursor=np.full(source.m, -1, np.int32),
        last_turn=np.where(floors.copies > 0, np.inf, -1.0),
        live=np.array([counters.packed.sum()], np.int64),
    )
    # Looking ahead pays while a stride is a small part of a band's life, so that most picks stay live.
    ideal = int(floors.copies.sum()) // (LOOKS_PER_BAND * len(bands.widest))
    stride = min(max(ideal, min(2 * LEAST_PER_THREAD, STRETCH * ideal)), STRIDE)
    threads = max(1, min(cores(), min(stride, source.m) // LEAST_PER_THREAD))
    stride = stride if threads > 1 else STRIDE
    refill = plan.depth if source.kind == PAIRS else 1  # Among pairs, finding several costs no more than one.
    by_band = np.full(len(bands.widest) + 16, -1, np.int64)
    scratches = [
        Scratch(*make_ranking(refill), by_band.copy(), by_band.copy(), np.zeros(16, np.int64)) for _ in range(threads)
    ]
    take = partial(_take_turns, source, bands, counters, turns, candidates)
    # A customer who is skipped once can never pick again, so k rounds are enough.
    strides = itertools.product(range(k if turns.live[0] else 0), range(0, source.m, stride))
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
