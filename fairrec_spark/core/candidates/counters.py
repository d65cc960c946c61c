"""Which products have a copy left, and the exact search of one band for a customer's best of them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from fairrec_spark.core.candidates.bands import Bands, Ranking, error_terms, offer
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.native.intrinsics import PANEL, above, estimate_panel
from fairrec_spark.core.scores.scoring import eligible, find, fits, holds, precedes, score
from fairrec_spark.core.scores.source import NO_LIMITS, PAIRS, Source, offsets, starts_of

trailing_zeros: Any = numbers.trailing_zeros  # Callers leave out its first parameter.

STALE = 16  # a band is packed again once one in this many of its packed products has sold out
MIXED = -2  # the twin of a panel whose products differ


class Counters(NamedTuple):
    """The counters, and each band's live products in index order, packed into panels to be scored together."""

    counter: Array  # by product
    copies: Array  # by counter
    room: Array  # by product: what is left of its cap; empty with no caps
    live: Array  # by product: whether it has a copy left
    member_start: Array  # by counter: where its products start in `member`
    member: Array
    first_panel: Array  # by band
    packed: Array  # by band: how many products its panels hold
    stale: Array  # by band: how many of those have sold out
    place: Array  # PANEL for each panel
    factors: Array  # panels x rank x PANEL
    twin: Array  # by panel
    link: Array  # for scored pairs, by place: the next that is open to all and may be live. Entry n + b heads band b.


def _links(source: Source, bands: Bands) -> Array:
    if source.kind != PAIRS:
        return np.empty(0, np.int32)
    places = np.flatnonzero(source.open_to_all[bands.product])
    band = bands.band[bands.product[places]]
    link = np.full(source.n + len(bands.widest), -1, np.int32)
    link[np.where(np.diff(band, prepend=-1) != 0, source.n + band, np.roll(places, 1))] = places
    return link


def make_counters(source: Source, bands: Bands, counter: Array, copies: Array, caps: Array = NO_LIMITS.cap) -> Counters:
    sizes = np.diff(bands.start)
    first_panel = starts_of(-(-sizes // PANEL))
    place = np.zeros(first_panel[-1] * PANEL, np.int32)
    place[np.arange(source.n) + np.repeat(first_panel[:-1] * PANEL - bands.start[:-1], sizes)] = np.arange(source.n)
    factors = np.zeros((first_panel[-1], bands.factors.shape[1], PANEL), np.float32)
    members = offsets(counter, len(copies)), np.argsort(counter, kind="stable")
    panels = first_panel, sizes, np.zeros_like(sizes), place, factors, np.empty(len(factors), np.int32)
    live = (copies > 0)[counter] & (caps > 0 if len(caps) else True)
    counters = Counters(counter, copies.copy(), caps.copy(), live, *members, *panels, _links(source, bands))
    _pack_all(bands, counters)
    return counters


@inline
def is_live(counters: Counters, product: int) -> bool:
    return counters.live[np.uint32(product)]


@routine
def _pack(bands: Bands, counters: Counters, band: int) -> None:
    first = write = counters.first_panel[band] * PANEL
    for read in range(first, first + counters.packed[band]):
        place, panel, lane = counters.place[read], write // PANEL, write % PANEL
        if is_live(counters, bands.product[place]):
            counters.place[write] = place
            for axis in range(bands.factors.shape[1]):
                counters.factors[panel, axis, lane] = bands.factors[place, axis]
            counters.twin[panel] = (
                bands.twin[place] if lane == 0 or counters.twin[panel] == bands.twin[place] else MIXED
            )
            write += 1
    counters.packed[band], counters.stale[band] = write - first, 0


@kernel
def _pack_all(bands: Bands, counters: Counters) -> None:
    for band in range(len(counters.packed)):
        _pack(bands, counters, band)


@routine
def sell_out(bands: Bands, counters: Counters, products: Array, last_turn: Array, turn: int) -> int:
    """Note that these products have run out, while no thread searches. Returns how many were still live."""
    count = 0
    for product in products:
        if counters.live[product]:
            counters.live[product], last_turn[product], count = False, turn, count + 1
            counters.stale[bands.band[product]] += 1
    for product in products:
        band = as_int(bands.band[product])
        if counters.stale[band] * STALE > counters.packed[band]:
            _pack(bands, counters, band)
    return count


@inline
def may_take(source: Source, customer: int, held: Array, product: int) -> bool:
    return not holds(held, product) and fits(source.limits, held, product, -1) and eligible(source, customer, product)


@inline
def _next_open(counters: Counters, bands: Bands, previous: int) -> int:
    """The live place after `previous`, or -1, unlinking sold-out products on the way."""
    place = counters.link[previous]
    while place >= 0 and not is_live(counters, bands.product[place]):
        place = counters.link[place]
        counters.link[previous] = place
    return place


@routine
def search_band(
    source: Source,
    bands: Bands,
    counters: Counters,
    customer: int,
    held: Array,
    band: int,
    after_score: float,
    after: int,
    least: float,
    found: Ranking,
    limit: int,
) -> tuple[int, int]:
    """Put in `found` the best `limit` live products that may join `held`, follow `after` and score above `least`.

    Returns how many were found and how many were scored.
    """
    size = scored = 0
    if source.kind == PAIRS:
        for entry in range(source.pair_start[customer], source.pair_start[customer + 1]):
            product, value = source.pair_product[entry], source.pair_score[entry]
            if bands.band[product] == band and is_live(counters, product) and value > least:
                scored += 1
                if precedes(after_score, after, value, product) and may_take(source, customer, held, product):
                    size = offer(found, size, limit, value, product)
        if after_score < source.constant or source.constant <= least:
            return size, scored
        # Missing pairs all tie, so the first few in index order are the best.
        missing, place = 0, _next_open(counters, bands, source.n + band)
        while place >= 0 and missing < limit:
            product = bands.product[place]
            is_missing = find(source.pair_start, source.pair_product, customer, product) < 0
            if is_missing and precedes(after_score, after, source.constant, product):  # noqa: SIM102
                if may_take(source, customer, held, product):
                    size = offer(found, size, limit, source.constant, product)
                    missing += 1
            place = _next_open(counters, bands, place)
        return size, scored + missing

    row, (slope, offset) = source.customers32[customer], error_terms(source, customer)
    margin = slope * bands.widest[band] + offset if len(row) else np.inf
    beaten = -1  # Places rise with the index, so a tie with the last product kept is a loss, and so are its twins.
    for first in range(0, counters.packed[band], PANEL):
        panel, lanes = counters.first_panel[band] + first // PANEL, min(PANEL, counters.packed[band] - first)
        if counters.twin[panel] == beaten:
            continue
        scored += lanes
        estimates = estimate_panel(row, counters.factors[panel])
        hopeful = above(estimates, least - margin) & ((1 << lanes) - 1)
        while hopeful:
            place = counters.place[panel * PANEL + trailing_zeros(hopeful)]
            hopeful &= hopeful - 1
            product = bands.product[place]
            if (beaten < 0 or bands.twin[place] != beaten) and is_live(counters, product):
                value = score(source, customer, product)
                if value <= least:
                    beaten = bands.twin[place]
                elif precedes(after_score, after, value, product) and may_take(source, customer, held, product):
                    size = offer(found, size, limit, value, product)
                    if size == limit:
                        least = found.score[size - 1]
                        hopeful &= above(estimates, least - margin)
    return size, scored
