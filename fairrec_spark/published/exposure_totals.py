"""What each product and producer got over some published nights. This needs no Spark."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairrec_spark.core.allocation.floors import TOLERANCE
from fairrec_spark.errors import InputError
from fairrec_spark.io.ids.spelling import normalize_ids
from fairrec_spark.io.tables.names import between, equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.record import Record
from fairrec_spark.stats.seller_totals import SellerTotals
from fairrec_spark.words import printed

ROWS_AT_ONCE = 2_000_000
COUNTS = ("floor", "exposure", "top_k_exposure", "attention")
SALES = ("list_purchases", "revenue")
PAIR = ["product_id", "producer_id"]


def _summed(rows: pa.Table, keys: Sequence[str], **rules: str) -> pa.Table:
    """Group rows, and keep the names of the columns. "last" is by the order of the rows."""
    grouped = rows.group_by(keys, use_threads=False).aggregate(list(rules.items()))
    return grouped.select([*keys, *map("_".join, rules.items())]).rename_columns([*keys, *rules])


def _in_parts(runs: Sequence[Record]) -> Iterator[Sequence[Record]]:
    step = max(1, ROWS_AT_ONCE // max(run.products for run in runs))
    return (runs[first : first + step] for first in range(0, len(runs), step))


def _exposure(output: Output, runs: Sequence[Record], sold: pa.Table | None) -> pa.Table:
    """Read the rows of some nights, the oldest first, each with what it sold and the place of its `night` in `runs`."""
    run_ids = [run.run_id for run in runs]
    where = (
        *equals(campaign=runs[0].campaign),
        *between(runs[0].run_date, runs[-1].run_date),
        ("run_id", "in", run_ids),
    )
    rows = output.table("exposure", where, [*PAIR, "name", *COUNTS])
    cells = {name: rows[name] for name in rows.column_names}
    slots = rows["exposure"].cast(pa.float64())
    cells["attention"] = pc.coalesce(cells.get("attention", slots), slots)  # Format 1 had none.
    cells["night"] = pc.index_in(rows["run_id"], pa.array(run_ids))
    rows = pa.table(cells)
    if sold is not None:
        keys = ["run_id", "product_id"]
        typed = sold.cast(
            pa.schema([rows.field(name) if name in keys else sold.field(name) for name in sold.column_names])
        )
        rows = rows.join(typed, keys)
    return rows.take(pc.sort_indices(rows["night"]))


def _of_producer(rows: pa.Table, producer: str) -> pa.Table:
    """Keep the rows of the id as it was typed or, if there are none, of another of its spellings."""
    ids = rows["producer_id"].unique().drop_null()
    texts = pa.array(map(printed, ids.to_pylist()), pa.string())
    is_it = pc.equal(texts, producer)
    if not pc.any(is_it).as_py():
        is_it = pc.equal(normalize_ids(texts), normalize_ids(pa.array([producer]))[0])
    return rows.filter(pc.is_in(rows["producer_id"], ids.filter(is_it)))


@dataclass
class _Totals:
    """The sums so far. Their size does not grow with the nights, but for a row for each."""

    sums: dict[str, str]  # the columns that add up
    products: pa.Table | None = None  # a row for each product under each producer that it had
    producers: pa.Table | None = None
    nights: pd.DataFrame | None = None

    def add(self, rows: pa.Table, runs: Sequence[Record]) -> None:
        shares_floor = np.array([run.options.floor_by == "producer" for run in runs])
        by_product = _summed(
            rows.append_column("nights", pa.repeat(1, len(rows))),
            PAIR,
            name="last",
            night="max",
            nights="sum",
            **self.sums,
        )
        dates = pa.array([run.run_date for run in runs], pa.date32())
        by_product = by_product.append_column("last_date", dates.take(by_product["night"])).drop_columns(["night"])
        self.products = _merged(
            self.products, by_product, PAIR, name="last", last_date="max", nights="sum", **self.sums
        )

        # Where a producer's products share a floor, each of their rows repeats it.
        is_shared = pc.and_(pa.array(shares_floor).take(rows["night"]), rows["producer_id"].is_valid())
        rows = rows.append_column("shared", pc.if_else(is_shared, rows["floor"], 0))
        is_short = pc.and_(pc.invert(is_shared), pc.less(pc.add(rows["attention"], TOLERANCE), rows["floor"]))
        rows = rows.append_column("missed", is_short.cast(pa.int64()))
        rows = rows.set_column(rows.column_names.index("floor"), "floor", pc.if_else(is_shared, 0, rows["floor"]))
        nightly = _summed(rows, ["producer_id", "night"], shared="max", missed="sum", **self.sums)
        frame = nightly.drop_columns(["producer_id"]).to_pandas()
        frame["missed"] += frame.attention + TOLERANCE < frame.shared
        frame["floor"] += frame.shared
        by_producer = pa.Table.from_pandas(frame.assign(nights=1)).append_column("producer_id", nightly["producer_id"])
        by_producer = _summed(by_producer, ["producer_id"], nights="sum", **self.sums)
        self.producers = _merged(self.producers, by_producer, ["producer_id"], nights="sum", **self.sums)
        by_night = frame.groupby("night")[["missed", *self.sums]].sum()
        by_night.index = pd.Index([runs[night].run_date for night in by_night.index], name="run_date")
        self.nights = by_night if self.nights is None else pd.concat([self.nights, by_night])


def _merged(so_far: pa.Table | None, more: pa.Table, keys: Sequence[str], **rules: str) -> pa.Table:
    more = more.select([*keys, *rules])
    return (
        more
        if so_far is None
        else _summed(pa.concat_tables([so_far, more], promote_options="permissive"), keys, **rules)
    )


def draw_up(output: Output, runs: Sequence[Record], producer: str | None, sold: pa.Table | None) -> SellerTotals:
    """Add up the nights of the `runs`, perhaps for one producer. `sold` has run_id, product_id and some of `SALES`."""
    sales = [name for name in SALES if sold is not None and name in sold.column_names]
    totals = _Totals(dict.fromkeys((*COUNTS, *sales), "sum"))
    for part in _in_parts(runs):
        rows = _exposure(output, part, sold)
        for name in sales:
            rows = rows.set_column(rows.column_names.index(name), name, rows[name].fill_null(0))
        rows = _of_producer(rows, producer) if producer else rows
        if len(rows):
            totals.add(rows, part)
    if totals.products is None or totals.producers is None or totals.nights is None:
        raise InputError(
            f"Campaign {runs[0].campaign!r} offered no product of the producer {producer!r} from {runs[0].run_date} to "
            f"{runs[-1].run_date}. Check --producer; --by producer lists them all."
        )
    latest_last = totals.products.sort_by("last_date")
    # The last of a column skips its nulls, so a product whose producer was lost keeps the one that it had.
    products = _summed(latest_last, ["product_id"], name="last", producer_id="last", nights="sum", **totals.sums)
    counts = _summed(totals.products, ["producer_id"], product_id="count").rename_columns(["producer_id", "products"])
    producers = counts.join(totals.producers, "producer_id", join_type="inner")
    return SellerTotals(
        campaign=runs[0].campaign,
        producer=producer,
        products=_rounded(products.sort_by("product_id")),
        producers=_rounded(
            producers.select(["producer_id", "products", "nights", *totals.sums]).sort_by("producer_id")
        ),
        nights=totals.nights.round(6).reset_index(),
        counts_attention=any(run.options.position_weights for run in runs),
        shares_floors=any(run.options.floor_by == "producer" for run in runs),
    )


def _rounded(rows: pa.Table) -> pa.Table:
    """Take out the noise of adding fractions."""
    for name in {"attention", "revenue"} & set(rows.column_names):
        rows = rows.set_column(rows.column_names.index(name), name, pc.round(rows[name], 6))
    return rows
