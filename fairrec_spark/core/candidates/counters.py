"""Which products have a copy left, band by band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairrec_spark.core.candidates.bands import Bands
from fairrec_spark.core.native.compiled import Array, as_int, inline, kernel, routine
from fairrec_spark.core.native.intrinsics import PANEL
from fairrec_spark.core.scores.model import NO_LIMITS, PAIRS, ScoreModel, offsets, starts_of

STALE = 16  # a band is packed again once one in this many of its packed products has sold out
MIXED = -2  # the twin of a panel whose products differ


class Counters(NamedTuple):
    """The counters, and each band's live products in index order, packed into panels to be scored together."""

    bands: Bands
    quota_group: Array  # by product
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


def _links(source: ScoreModel, bands: Bands) -> Array:
    if source.kind != PAIRS:
        return np.empty(0, np.int32)
    places = np.flatnonzero(source.open_to_all[bands.product])
    band = bands.band[bands.product[places]]
    link = np.full(source.n + len(bands.widest), -1, np.int32)
    link[np.where(np.diff(band, prepend=-1) != 0, source.n + band, np.roll(places, 1))] = places
    return link


def make_counters(
    source: ScoreModel, bands: Bands, quota_group: Array, copies: Array, caps: Array = NO_LIMITS.cap
) -> Counters:
    sizes = np.diff(bands.start)
    first_panel = starts_of(-(-sizes // PANEL))
    place = np.zeros(first_panel[-1] * PANEL, np.int32)
    place[np.arange(source.n) + np.repeat(first_panel[:-1] * PANEL - bands.start[:-1], sizes)] = np.arange(source.n)
    factors = np.zeros((first_panel[-1], bands.factors.shape[1], PANEL), np.float32)
    members = offsets(quota_group, len(copies)), np.argsort(quota_group, kind="stable")
    panels = first_panel, sizes, np.zeros_like(sizes), place, factors, np.empty(len(factors), np.int32)
    live = (copies > 0)[quota_group] & (caps > 0 if len(caps) else True)
    counters = Counters(bands, quota_group, copies.copy(), caps.copy(), live, *members, *panels, _links(source, bands))
    _pack_all(counters)
    return counters


@inline
def is_live(counters: Counters, product: int) -> bool:
    return counters.live[np.uint32(product)]


@routine
def _pack(counters: Counters, band: int) -> None:
    bands = counters.bands
    first = write = counters.first_panel[band] * PANEL
    for read in range(first, first + counters.packed[band]):
        place = counters.place[read]
        panel = write // PANEL
        lane = write % PANEL
        if is_live(counters, bands.product[place]):
            counters.place[write] = place
            for axis in range(bands.factors.shape[1]):
                counters.factors[panel, axis, lane] = bands.factors[place, axis]
            counters.twin[panel] = (
                bands.twin[place] if lane == 0 or counters.twin[panel] == bands.twin[place] else MIXED
            )
            write += 1
    counters.packed[band] = write - first
    counters.stale[band] = 0


@kernel
def _pack_all(counters: Counters) -> None:
    for band in range(len(counters.packed)):
        _pack(counters, band)


@routine
def sell_out(counters: Counters, products: Array, last_turn: Array, turn: int) -> int:
    """Note that these products have run out, while no thread searches. Returns how many were still live."""
    bands = counters.bands
    count = 0
    for product in products:
        if counters.live[product]:
            counters.live[product] = False
            last_turn[product] = turn
            count = count + 1
            counters.stale[bands.band[product]] += 1
    for product in products:
        band = as_int(bands.band[product])
        if counters.stale[band] * STALE > counters.packed[band]:
            _pack(counters, band)
    return count
