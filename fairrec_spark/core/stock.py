"""Which products have a copy left, and the exact search of one band for a customer's best of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.bands import Bands, Ranking, error_terms, offer
from fairrec_spark.core.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.intrinsics import PANEL, above, estimate_panel, lowest_bit
from fairrec_spark.core.scoring import eligible, find, precedes, score
from fairrec_spark.core.source import PAIRS, Source, offsets

STALE = 16  # a band is packed again once one in this many of its packed products has sold out
MIXED = -2  # the twin of a panel whose products differ


class Stock(NamedTuple):
    """The counters, and each band's live products in index order, packed into panels to be scored together."""

    counter: Array  # by product
    copies: Array  # by counter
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


def make_stock(source: Source, bands: Bands, counter: Array, copies: Array) -> Stock:
    places = np.flatnonzero(source.open_to_all[bands.product])
    band = bands.band[bands.product[places]]
    link = np.full(source.n + len(bands.widest), -1, np.int32)
    link[np.where(np.diff(band, prepend=-1) != 0, source.n + band, np.roll(places, 1))] = places

    sizes = np.diff(bands.start)
    first_panel = np.concatenate([[0], np.cumsum(-(-sizes // PANEL))]).astype(np.int64)
    place = np.zeros(first_panel[-1] * PANEL, np.int32)
    place[np.arange(source.n) + np.repeat(first_panel[:-1] * PANEL - bands.start[:-1], sizes)] = np.arange(source.n)
    factors = np.zeros((first_panel[-1], bands.factors.shape[1], PANEL), np.float32)
    members = offsets(counter, len(copies)), np.argsort(counter, kind="stable")
    panels = first_panel, sizes, np.zeros_like(sizes), place, factors, np.empty(len(factors), np.int32)
    stock = Stock(counter, copies.copy(), (copies > 0)[counter], *members, *panels, link)
    _pack_all(bands, stock)
    return stock


@inline
def is_live(stock: Stock, product: int) -> bool:
    return stock.live[np.uint32(product)]


@routine
def _pack(bands: Bands, stock: Stock, band: int) -> None:
    first = write = stock.first_panel[band] * PANEL
    for read in range(first, first + stock.packed[band]):
        place, panel, lane = stock.place[read], write // PANEL, write % PANEL
        if is_live(stock, bands.product[place]):
            stock.place[write] = place
            for axis in range(bands.factors.shape[1]):
                stock.factors[panel, axis, lane] = bands.factors[place, axis]
            stock.twin[panel] = bands.twin[place] if lane == 0 or stock.twin[panel] == bands.twin[place] else MIXED
            write += 1
    stock.packed[band], stock.stale[band] = write - first, 0


@kernel
def _pack_all(bands: Bands, stock: Stock) -> None:
    for band in range(len(stock.packed)):
        _pack(bands, stock, band)


@routine
def sell_out(bands: Bands, stock: Stock, counter: int) -> int:
    """Note that a counter has run out, while no thread searches. Returns how many products drew on it."""
    members = stock.member[stock.member_start[counter] : stock.member_start[counter + 1]]
    for product in members:
        stock.live[product] = False
        stock.stale[bands.band[product]] += 1
    for product in members:
        band = as_int(bands.band[product])
        if stock.stale[band] * STALE > stock.packed[band]:
            _pack(bands, stock, band)
    return len(members)


@inline
def _next_open(stock: Stock, bands: Bands, previous: int) -> int:
    """The live place after `previous`, or -1, unlinking sold-out products on the way."""
    place = stock.link[previous]
    while place >= 0 and not is_live(stock, bands.product[place]):
        place = stock.link[place]
        stock.link[previous] = place
    return place


@routine
def search_band(
    source: Source,
    bands: Bands,
    stock: Stock,
    customer: int,
    band: int,
    after_score: float,
    after: int,
    least: float,
    found: Ranking,
    limit: int,
) -> tuple[int, int]:
    """Put in `found` the best `limit` live, eligible products that follow `after` and score above `least`.

    Returns how many were found and how many were scored.
    """
    size = scored = 0
    if source.kind == PAIRS:
        for entry in range(source.pair_start[customer], source.pair_start[customer + 1]):
            product, value = source.pair_product[entry], source.pair_score[entry]
            if bands.band[product] == band and is_live(stock, product) and value > least:
                scored += 1
                if precedes(after_score, after, value, product) and eligible(source, customer, product):
                    size = offer(found, size, limit, value, product)
        if after_score < source.constant or source.constant <= least:
            return size, scored
        # Missing pairs all tie, so the first few in index order are the best.
        missing, place = 0, _next_open(stock, bands, source.n + band)
        while place >= 0 and missing < limit:
            product = bands.product[place]
            is_missing = find(source.pair_start, source.pair_product, customer, product) < 0
            if is_missing and precedes(after_score, after, source.constant, product):  # noqa: SIM102
                if eligible(source, customer, product):
                    size = offer(found, size, limit, source.constant, product)
                    missing += 1
            place = _next_open(stock, bands, place)
        return size, scored + missing

    row, (slope, offset) = source.customers32[customer], error_terms(source, customer)
    margin = slope * bands.widest[band] + offset if len(row) else np.inf
    beaten = -1  # Places rise with the index, so a tie with the last product kept is a loss, and so are its twins.
    for first in range(0, stock.packed[band], PANEL):
        panel, lanes = stock.first_panel[band] + first // PANEL, min(PANEL, stock.packed[band] - first)
        if stock.twin[panel] == beaten:
            continue
        scored += lanes
        estimates = estimate_panel(row, stock.factors[panel])
        hopeful = above(estimates, least - margin) & ((1 << lanes) - 1)
        while hopeful:
            place = stock.place[panel * PANEL + lowest_bit(hopeful)]
            hopeful &= hopeful - 1
            product = bands.product[place]
            if (beaten < 0 or bands.twin[place] != beaten) and is_live(stock, product):
                value = score(source, customer, product)
                if value <= least:
                    beaten = bands.twin[place]
                elif precedes(after_score, after, value, product) and eligible(source, customer, product):
                    size = offer(found, size, limit, value, product)
                    if size == limit:
                        least = found.score[size - 1]
                        hopeful &= above(estimates, least - margin)
    return size, scored
