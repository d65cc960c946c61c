"""What each product and producer got in some mails. This needs no Spark."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairrec_spark.core.allocation.floors import TOLERANCE
from fairrec_spark.errors import InputError
from fairrec_spark.io.ids.spelling import normalize_ids
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import history, sent
from fairrec_spark.published.sent import Mail
from fairrec_spark.record import Record
from fairrec_spark.stats.seller_totals import SellerTotals
from fairrec_spark.words import printed

ROWS_AT_ONCE = 2_000_000
COUNTS = ("floor", "exposure", "top_k_exposure", "attention", "planned")
KEYS = ["run_id", "product_id"]
FEWEST_SELLERS = 3  # With fewer, the median would tell one seller what another got.
PAIR = ["product_id", "producer_id"]


def _summed(rows: pa.Table, keys: Sequence[str], **rules: str) -> pa.Table:
    """Group rows, and keep the names of the columns. "last" is by the order of the rows."""
    grouped = rows.group_by(keys, use_threads=False).aggregate(list(rules.items()))
    return grouped.select([*keys, *map("_".join, rules.items())]).rename_columns([*keys, *rules])


def _in_parts(mails: Sequence[Mail]) -> Iterator[Sequence[Mail]]:
    step = max(1, ROWS_AT_ONCE // max(mail.run.products for mail in mails))
    return (mails[first : first + step] for first in range(0, len(mails), step))


def _exposure(output: Output, mails: Sequence[Mail], counts: Sequence[pa.Table]) -> pa.Table:
    """Read the rows of some mails, the oldest first, each with its `counts` and the place of its `night` in `mails`."""
    parts = []
    for part in sent.by_table(mails):
        rows = output.table(part[0].exposure_table, sent.of_mails(part, "run_id"), [*PAIR, "name", *COUNTS, "gap"])
        slots = rows["exposure"].cast(pa.float64())
        cells = {"planned": rows["exposure"], "gap": pa.nulls(len(rows), pa.string()), "attention": slots}
        cells |= {name: rows[name] for name in rows.column_names}
        cells["attention"] = pc.coalesce(cells["attention"], slots)  # Format 1 had none.
        parts.append(pa.table(dict(sorted(cells.items()))))
    rows = pa.concat_tables(parts, promote_options="permissive")
    run_ids = pa.array([mail.run.run_id for mail in mails])
    rows = rows.append_column("night", pc.index_in(rows["run_id"], run_ids))
    for table in counts:
        fields = [
            rows.field(name) if name in KEYS else table.field(name).with_nullable(True) for name in table.column_names
        ]
        rows = rows.join(table.filter(pc.is_in(table["run_id"], run_ids)).cast(pa.schema(fields)), KEYS)
        for name in table.drop_columns(KEYS).column_names:
            rows = rows.set_column(rows.column_names.index(name), name, rows[name].fill_null(0))
    return rows.take(pc.sort_indices(rows["night"]))


def _of_producer(rows: pa.Table, producer: str) -> pa.Table:
    """Keep the rows of the id as it was typed or, if there are none, of another of its spellings."""
    ids = rows["producer_id"].unique().drop_null()
    texts = pa.array(map(printed, ids.to_pylist()), pa.string())
    is_it = pc.equal(texts, producer)
    if not len(ids):
        return rows[:0]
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
    gaps: pa.Table | None = None  # for each product and reason: the nights, and the latest of them

    def add(self, rows: pa.Table, runs: Sequence[Record]) -> None:
        shares_floor = np.array([run.options.floor_by == "producer" for run in runs])
        by_product = _summed(
            rows.append_column("nights", pa.array(np.ones(len(rows), np.int64))),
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

        short = rows.filter(rows["gap"].is_valid())
        short = pa.table(
            {"product_id": short["product_id"], "gap": short["gap"], "last_date": dates.take(short["night"])}
        )
        short = short.append_column("nights", pa.array(np.ones(len(short), np.int64)))
        self.gaps = _merged(
            self.gaps,
            _summed(short, ["product_id", "gap"], last_date="max", nights="sum"),
            ["product_id", "gap"],
            last_date="max",
            nights="sum",
        )

        # Where a producer's products share a floor, each of their rows repeats it.
        is_shared = pc.and_(pa.array(shares_floor).take(rows["night"]), rows["producer_id"].is_valid())
        rows = rows.append_column("shared", pc.if_else(is_shared, rows["floor"], 0))
        is_short = pc.and_(pc.invert(is_shared), pc.less(pc.add(rows["attention"], TOLERANCE), rows["floor"]))
        rows = rows.append_column("missed", is_short.cast(pa.int64()))
        rows = rows.set_column(rows.column_names.index("floor"), "floor", pc.if_else(is_shared, 0, rows["floor"]))
        rows = rows.append_column("floors", pc.greater(rows["floor"], 0).cast(pa.int64()))
        nightly = _summed(rows, ["producer_id", "night"], shared="max", missed="sum", floors="sum", **self.sums)
        frame = nightly.drop_columns(["producer_id"]).to_pandas()
        frame["missed"] += frame.attention + TOLERANCE < frame.shared
        frame["floor"] += frame.shared
        frame["floors"] += frame.shared > 0
        by_producer = pa.Table.from_pandas(frame.assign(nights=1)).append_column("producer_id", nightly["producer_id"])
        by_producer = _summed(by_producer, ["producer_id"], nights="sum", **self.sums)
        self.producers = _merged(self.producers, by_producer, ["producer_id"], nights="sum", **self.sums)
        by_night = frame.groupby("night")[["floors", "missed", *self.sums]].sum()
        by_night.index = pd.Index([runs[night].run_date for night in by_night.index], name="run_date")
        self.nights = by_night if self.nights is None else pd.concat([self.nights, by_night])


def _merged(so_far: pa.Table | None, more: pa.Table, keys: Sequence[str], **rules: str) -> pa.Table:
    more = more.select([*keys, *rules])
    return (
        more
        if so_far is None
        else _summed(pa.concat_tables([so_far, more], promote_options="permissive"), keys, **rules)
    )


def _added_up(output: Output, mails: Sequence[Mail], counts: Sequence[pa.Table], producer: str | None) -> _Totals:
    more = [name for table in counts for name in table.drop_columns(KEYS).column_names]
    totals = _Totals(dict.fromkeys((*COUNTS[:-1], *more, COUNTS[-1]), "sum"))
    for part in _in_parts(mails):
        rows = _exposure(output, part, counts)
        totals.add(_of_producer(rows, producer) if producer else rows, [mail.run for mail in part])
    return totals


def draw_up(output: Output, mails: Sequence[Mail], *counts: pa.Table, producer: str | None = None) -> SellerTotals:
    """Add up some mails, perhaps for one producer. Each of the `counts` has run_id, product_id and columns to add."""
    totals = _added_up(output, mails, counts, producer)
    assert not (totals.products is None or totals.producers is None or totals.nights is None or totals.gaps is None)
    latest_last = totals.products.sort_by("last_date")
    # The last of a column skips its nulls, so a product whose producer was lost keeps the one that it had.
    products = _summed(latest_last, ["product_id"], name="last", producer_id="last", nights="sum", **totals.sums)
    products = _rounded(products.sort_by("product_id"))
    sizes = _summed(totals.products, ["producer_id"], product_id="count").rename_columns(["producer_id", "products"])
    producers = sizes.join(totals.producers, "producer_id", join_type="inner")
    producers = producers.select(["producer_id", "products", "nights", *totals.sums]).sort_by("producer_id")
    gaps = _dated(totals.gaps, "gap")
    return SellerTotals(
        campaign=mails[0].run.campaign,
        dates=(mails[0].date, mails[-1].date),
        producer=producer,
        products=products.append_column(
            "gap", pa.array(products["product_id"].to_pandas().map(gaps), pa.string(), from_pandas=True)
        ),
        producers=_rounded(producers),
        nights=totals.nights.round(6).reset_index(),
        counts_attention=any(mail.run.options.position_weights for mail in mails),
        shares_floors=any(mail.run.options.floor_by == "producer" for mail in mails),
    )


def _dated(rows: pa.Table, column: str) -> pd.Series:
    """Write each product's reasons, such as "sold out on 12 March". `rows` have `nights` and the `last_date`."""
    frame = rows.to_pandas(date_as_object=False).sort_values(["last_date", column], ascending=False)
    if frame.empty:
        return pd.Series(dtype=object)
    when = frame.last_date.dt.strftime("%d %B").str.lstrip("0")
    before = (" and " + (frame.nights - 1).astype(str) + " earlier").where(frame.nights > 1, "")
    return (frame[column] + " on " + when + before).groupby(frame.product_id).agg("; ".join)


def draw_up_for(producer: str, output: Output, mails: Sequence[Mail], *counts: pa.Table) -> SellerTotals:
    """Do as `draw_up` for one producer, beside the median producer, and with their products that were left out."""
    found = draw_up(output, mails, *counts, producer=producer)
    left_out = _left_out(output, mails, producer)
    if not (len(found.products) or left_out):
        raise InputError(
            f"Campaign {found.campaign!r} offered no product of the producer {producer!r} from {found.dates[0]} to "
            f"{found.dates[1]}. Check --producer; --by producer lists them all."
        )
    everyone = draw_up(output, mails).producers.to_pandas()
    median = everyone[["exposure", "products"]].median().to_dict() if len(everyone) >= FEWEST_SELLERS else None
    return replace(found, median=median, left_out=left_out)


def _left_out(output: Output, mails: Sequence[Mail], producer: str) -> list[dict[str, Any]]:
    if not history.has_table(output, "left_out"):
        return []
    dates = {mail.run.run_id: mail.date for mail in mails}
    columns = ["product_id", "producer_id", "name", "reason"]
    parts = (output.table("left_out", sent.of_mails(part, "run_id"), columns) for part in _in_parts(mails))
    rows = pa.concat_tables(_of_producer(part, producer) for part in parts)
    rows = rows.append_column("last_date", pa.array(rows["run_id"].to_pandas().map(dates), pa.date32())).sort_by(
        "last_date"
    )
    by_reason = _summed(rows, ["product_id", "reason"], last_date="max", run_id="count")
    reasons = _dated(by_reason.rename_columns(["product_id", "reason", "last_date", "nights"]), "reason")
    names = _summed(rows, ["product_id"], name="last").sort_by("product_id").to_pylist()
    return [row | {"reason": reasons[row["product_id"]]} for row in names]


def _rounded(rows: pa.Table) -> pa.Table:
    """Take out the noise of adding fractions."""
    for name in {"attention", "revenue"} & set(rows.column_names):
        rows = rows.set_column(rows.column_names.index(name), name, pc.round(rows[name], 2 if name == "revenue" else 6))
    return rows
