"""A statement as text, as CSV, and in the words of its page."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fairrec_spark.report import text
from fairrec_spark.stats.seller_totals import SellerTotals
from fairrec_spark.words import FORMULA, count, label_of, money, printed

SHOWN = 10
OPENED_BY_APPS = "Some mail apps open mail by themselves, so opens are counted too high."
NO_EFFECT = "These customers might have bought without the message, so this is no measure of its effect."


def period(found: SellerTotals) -> str:
    first, last = found.dates
    return f"on {first}" if first == last else f"from {first} to {last}"


def promise(found: SellerTotals) -> str:
    """Say what the floors were, and whether they were met."""
    totals = found.totals
    if not totals["floor"]:
        return "No minimum was promised on these nights."
    unit = ", where a high place on a list counts for more than a low one" if found.counts_attention else ""
    missed = totals["missed"]
    were = "was" if missed == 1 else "were"
    outcome = f"That is {count(totals['floors'], 'single minimum')}, of which {missed:,} {were} missed"
    promised = f"The minimums that were promised for each mail add up to {totals['floor']:,}{unit}."
    return f"{promised} {outcome if missed else 'Each was met'}."


def sales(found: SellerTotals) -> str | None:
    if found.days is None:
        return None
    totals = found.totals
    revenue = f", for {money(totals['revenue'])}" if "revenue" in totals else ""
    partly = (
        " Some of those days are still to come or were not at hand, so there may be more."
        if found.is_incomplete
        else ""
    )
    if not totals["list_purchases"]:
        return f"Nothing was bought in the {count(found.days, 'day')} after it was on the buyer's list.{partly}"
    return (
        f"In {count(totals['list_purchases'], 'case')}, a customer bought a product in the {count(found.days, 'day')} "
        f"after it was on their list{revenue}. {NO_EFFECT}{partly}"
    )


def opens(found: SellerTotals) -> str | None:
    totals = found.totals
    if "opened" not in totals:
        return None
    return (
        f"{totals['delivered']:,} recommendations were in mails that were delivered, and {totals['opened']:,} in "
        f"mails that were opened. {totals['clicked']:,} were clicked. {OPENED_BY_APPS}"
    )


def beside_others(found: SellerTotals) -> str | None:
    if not found.median:
        return None
    exposure, products = (f"{found.median[name]:,.1f}".removesuffix(".0") for name in ("exposure", "products"))
    return (
        f"The seller in the middle, whom half of all sellers exceed, was recommended {exposure} times. The usual "
        f"number of products on offer is {products}, and you had {len(found.products):,}."
    )


def summary(found: SellerTotals) -> str:
    totals = found.totals
    whose = f" of producer {found.producer!r}" if found.producer else ""
    by_top_k = f", where plain top-k would have given {totals['top_k_exposure']:,}" if found.producer else ""
    products = count(len(found.products), "product") + whose
    lines = [
        f"Campaign {found.campaign!r} {period(found)}: {count(len(found.nights), 'night')}."
        + text.left_out(found.nights_left_out),
        text.paragraph(
            f"{products} got {count(totals['exposure'], 'recommendation')}{by_top_k}. "
            + " ".join(filter(None, (promise(found), sales(found), opens(found), beside_others(found))))
        ),
    ]
    shown = found.rows.sort_by([("exposure", "descending")])[:SHOWN].to_pylist()
    names = [name for name in found.rows.column_names if _says_something(found, name)]
    lines += (
        ["", *text.table(names, [[_cell(name, row[name]) for name in names] for row in shown]), ""] if shown else []
    )
    gaps = found.products.filter(found.products["gap"].is_valid())
    for title, rows, column in (
        ("Sent less than planned", gaps[:SHOWN].to_pylist(), "gap"),
        ("Left out", found.left_out[:SHOWN], "reason"),
    ):
        named = [(label_of(row["product_id"], row["name"]), row[column]) for row in rows]
        lines += [*text.table([title, "Why"], named), ""] if named else []
    if len(found.rows) > SHOWN:
        lines.append(
            f"These are the {SHOWN} most shown of {len(found.rows):,}. --export FILE.csv and --json have them all."
        )
    alone = found.products["producer_id"].null_count
    if found.by == "producer" and alone:
        lines.append(f"No row has the {count(alone, 'product')} with no producer.")
    if found.by == "product" and found.shares_floors:
        lines.append("A product's floor is the one that its producer's products share. --by producer counts it once.")
    return "\n".join([*lines, *(text.wrapped("WARNING", each) for each in found.warnings)]).rstrip()


def _says_something(found: SellerTotals, column: str) -> bool:
    if column == "planned":
        return bool(found.totals["planned"] != found.totals["exposure"])
    return column != "gap" and (column != "attention" or found.counts_attention)


def _cell(column: str, value: Any) -> Any:
    if value is not None and column.endswith("_id"):
        return printed(value)
    return text.Figure(money(value)) if column == "revenue" else value


def as_csv(found: SellerTotals, is_raw: bool) -> bytes:
    """Write the rows. Unless they are to be raw, an apostrophe keeps a spreadsheet from running a cell."""

    def guarded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
        if is_raw or not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
            return cells
        is_number = pc.match_substring_regex(cells, r"^[+-]\d+(\.\d+)?$")
        is_formula = pc.and_(pc.match_substring_regex(cells, FORMULA), pc.invert(is_number))
        return pc.if_else(is_formula, pc.replace_substring_regex(cells, "^", "'", max_replacements=1), cells)

    sink = pa.BufferOutputStream()
    cells = dict(zip(found.rows.column_names, map(guarded, found.rows.columns), strict=True))
    if "revenue" in cells:
        cells["revenue"] = cells["revenue"].cast(pa.decimal128(38, 2))
    rows = pa.table(cells)
    pyarrow.csv.write_csv(rows, sink, pyarrow.csv.WriteOptions(include_header=False))
    return f"{','.join(rows.column_names)}\n".encode() + sink.getvalue().to_pybytes()
