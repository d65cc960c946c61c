"""Floors over several nights: tonight's place among them, and the count over the window that ends tonight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairrec_spark.core.allocation.floors import TOLERANCE
from fairrec_spark.core.allocation.window import Window
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.record import Record, WindowNight, WindowSummary
from fairrec_spark.stages.prepare.catalog import Catalog, quota_group_names

SHIFT = 1  # by which a counter's parts can miss their sum when products come and go, and so move it to other nights


class Nights(NamedTuple):
    """What the published nights around tonight tell."""

    number: int
    before: tuple[Record, ...] = ()  # oldest first
    promised: float = np.inf
    sums: pa.Table | None = None

    def as_seen_by(self, catalog: Catalog) -> object:
        """Gather what tonight's floors take from these nights."""
        sums = [self.by_quota_group(catalog, column, np.inf) for column in ("others", "lacking")]
        return self.number, self.promised, sums

    def by_quota_group(self, catalog: Catalog, column: str, missing: float) -> Array:
        if self.sums is None:
            return np.full(catalog.quota_groups, missing)
        rows = pc.index_in(
            catalog.quota_group_ids, quota_group_names(self.sums["product_id"], self.sums["producer_id"])
        )
        return self.sums[column].cast(pa.float64()).take(rows).fill_null(missing).to_numpy()


def window_of(nights: Nights, catalog: Catalog, length: int, floor: int | Array) -> Window:
    order = np.argsort(pd.util.hash_array(catalog.quota_group_ids.to_numpy(zero_copy_only=False)), kind="stable")
    others = nights.by_quota_group(catalog, "others", np.inf)
    window = Window(length, nights.number, np.argsort(order), others, nights.promised)
    if isinstance(floor, int):
        return window
    # Floors by reach differ, so each counter's own nightly parts tell what those nights promised it.
    parts = others + nights.by_quota_group(catalog, "lacking", 0) + window.share(floor)
    return window._replace(promised=parts + SHIFT)


def count_window(
    nights: Nights,
    catalog: Catalog,
    length: int,
    tonight: WindowNight,
    attention: Array,
    asked: int | Array,
    lowest: int,
    is_promised: Array | None,
) -> WindowSummary:
    """Count who reached the floor over `length` nights.

    `attention` is what each counter got tonight. The floor that is `asked` differs by counter where reach does.
    Under a condition, only the counters whose floor `is_promised` tonight count, and one that had none on an earlier
    night is a newcomer.
    """
    floor = min(lowest, *(night.floor for night in nights.before)) if nights.before else lowest
    by_reach = None if isinstance(asked, int) else asked
    owed: int | Array = floor
    is_steady = nights.by_quota_group(catalog, "present", 0) == len(nights.before)
    if by_reach is not None:
        tonights = window_of(nights, catalog, length, 0).share(by_reach)
        parts = nights.by_quota_group(catalog, "earlier_floors", 0) + tonights
        is_whole = len(nights.before) + 1 == length
        owed = np.minimum(by_reach, parts + SHIFT) if is_whole and is_promised is None else by_reach
        if is_whole and is_promised is not None:
            is_steady &= parts + SHIFT >= by_reach
    got = nights.by_quota_group(catalog, "earlier", 0) + attention
    counts = np.ones(len(got), bool) if is_promised is None else is_promised
    is_met = got >= owed - TOLERANCE * (1 + len(nights.before))
    return WindowSummary(
        nights=length,
        number=nights.number,
        floor=floor,
        reached=int((counts & is_met).sum()),
        below=int((counts & is_steady & ~is_met).sum()),
        newcomers=int((counts & ~is_steady & ~is_met).sum()),
        counted=[*map(_as_counted, nights.before), tonight],
    )


def _as_counted(night: Record) -> WindowNight:
    return WindowNight(
        run_date=night.run_date,
        floors=night.floor_total,
        coverage=night.metrics["coverage"],
        mean_utility=night.metrics["mean_utility"],
    )
