"""The exact search of one band for a customer's best products among those with a copy left."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from fairrec_spark.core.candidates.bands import Ranking, error_terms, offer
from fairrec_spark.core.candidates.counters import Counters, is_live
from fairrec_spark.core.native.compiled import Array, as_int, inline, routine
from fairrec_spark.core.native.intrinsics import PANEL, above, estimate_panel
from fairrec_spark.core.scores.model import PAIRS, ScoreModel
from fairrec_spark.core.scores.scoring import charge_of, eligible, find, holds, in_reach, precedes, score

trailing_zeros: Any = numbers.trailing_zeros  # Callers leave out its first parameter.


class BandQuery(NamedTuple):
    """What a search looks for: the customer's best `limit` products of a band, other than those `held`."""

    customer: int
    held: Array
    band: int
    after_score: float  # Only products that follow this score and product count; infinity lets all count.
    after: int
    least: float  # Only products above this value count.
    limit: int


@inline
def _qualifies(source: ScoreModel, wanted: BandQuery, product: int, raw: float) -> bool:
    follows = precedes(wanted.after_score, wanted.after, raw, product)
    return follows and not holds(wanted.held, product) and eligible(source, wanted.customer, product)


@inline
def _next_open(counters: Counters, previous: int) -> int:
    """Find the live place after `previous`, or -1, and unlink the sold-out products on the way."""
    place = counters.link[previous]
    while place >= 0 and not is_live(counters, counters.bands.product[place]):
        place = counters.link[place]
        counters.link[previous] = place
    return place


@inline
def _search_given(
    source: ScoreModel, counters: Counters, wanted: BandQuery, charges: Array | None, found: Ranking
) -> tuple[int, int]:
    """Search the customer's scored pairs or, beside factors, their pinned products."""
    customer = wanted.customer
    size = as_int(0)
    scored = 0
    for entry in range(source.pair_start[customer], source.pair_start[customer + 1]):
        product = source.pair_product[entry]
        raw = source.pair_score[entry] if source.kind == PAIRS else abs(source.pair_score[entry])
        if counters.bands.band[product] == wanted.band and is_live(counters, product) and raw > wanted.least:
            value = raw - charge_of(source.limits, charges, product)
            scored = scored + 1
            if value > wanted.least and _qualifies(source, wanted, product, raw):
                size = offer(found, size, wanted.limit, value, product)
    return size, scored


@inline
def _search_pairs(
    source: ScoreModel, counters: Counters, wanted: BandQuery, charges: Array | None, found: Ranking
) -> tuple[int, int]:
    customer = wanted.customer
    size, scored = _search_given(source, counters, wanted, charges, found)
    if wanted.after_score < source.constant or source.constant <= wanted.least:
        return size, scored
    # Missing pairs all tie, so none can beat the first few in index order that have no charge.
    uncharged = 0
    place = _next_open(counters, source.n + wanted.band)
    while place >= 0 and uncharged < wanted.limit:
        product = counters.bands.product[place]
        value = source.constant - charge_of(source.limits, charges, product)
        is_missing = value > wanted.least and find(source.pair_start, source.pair_product, customer, product) < 0
        if is_missing and _qualifies(source, wanted, product, source.constant):
            size = offer(found, size, wanted.limit, value, product)
            uncharged += value == source.constant
        place = _next_open(counters, place)
    return size, scored + uncharged


@inline
def _to_beat(source: ScoreModel, customer: int, found: Ranking, size: int) -> float:
    """Return what a later product must exceed. A pinned product was found out of turn, so a tie with it may win."""
    last = found.score[size - 1]
    if (
        len(source.pair_product)
        and find(source.pair_start, source.pair_product, customer, found.product[size - 1]) >= 0
    ):
        return np.nextafter(last, -np.inf)
    return last


@routine
def search_band(
    source: ScoreModel, counters: Counters, wanted: BandQuery, charges: Array | None, found: Ranking
) -> tuple[int, int]:
    """Put the wanted products in `found`, by score less charge. Returns how many were found and how many scored.

    `charges` has a charge of 0 or more for each grouping and group. An infinite one bars the group.
    """
    if source.kind == PAIRS:
        return _search_pairs(source, counters, wanted, charges, found)
    bands = counters.bands
    customer = wanted.customer
    band = wanted.band
    least = wanted.least
    row = source.customers32[customer]
    (slope, offset) = error_terms(source, customer)
    margin = slope * bands.widest[band] + offset if len(row) else np.inf
    size = as_int(0)
    scored = 0
    has_pinned = len(source.pair_product) > 0
    if has_pinned:
        size, scored = _search_given(source, counters, wanted, charges, found)
        if size == wanted.limit:
            least = _to_beat(source, customer, found, size)
    beaten = -1  # Places rise with the index, so a tie with the last product kept is a loss, and so are its twins.
    for first in range(0, counters.packed[band], PANEL):
        panel = counters.first_panel[band] + first // PANEL
        lanes = min(PANEL, counters.packed[band] - first)
        if counters.twin[panel] == beaten:
            continue
        scored += lanes
        estimates = estimate_panel(row, counters.factors[panel])
        hopeful = above(estimates, least - margin) & ((1 << lanes) - 1)
        while hopeful:
            lane = trailing_zeros(hopeful)
            hopeful &= hopeful - 1
            place = counters.place[panel * PANEL + lane]
            product = bands.product[place]
            if not in_reach(source, customer, product):  # This spares most of the exact scores under segments.
                continue
            if has_pinned and find(source.pair_start, source.pair_product, customer, product) >= 0:
                continue
            charge = charge_of(source.limits, charges, product)
            if charge > 0 and not estimates[lane] + margin - charge > least:
                continue
            if (beaten < 0 or bands.twin[place] != beaten) and is_live(counters, product):
                raw = score(source, customer, product)
                if raw <= least:
                    beaten = bands.twin[place]
                elif raw - charge > least and _qualifies(source, wanted, product, raw):
                    size = offer(found, size, wanted.limit, raw - charge, product)
                    if size == wanted.limit:
                        least = _to_beat(source, customer, found, size)
                        hopeful &= above(estimates, least - margin)
    return size, scored
