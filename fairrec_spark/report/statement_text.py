"""A statement as text, as CSV, and in the words of its page."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fairrec_spark.report import text
from fairrec_spark.stats.seller_totals import SellerTotals
from fairrec_spark.words import FORMULA, count, printed

SHOWN = 10
NO_EFFECT = "These customers might have bought without the message, so this is no measure of its effect."


def period(found: SellerTotals) -> str:
    first, last = found.nights.run_date.iloc[[0, -1]]
    return f"on {first}" if first == last else f"from {first} to {last}"


def promise(found: SellerTotals) -> str:
    """Say what the floors were, and whether they were met."""
    totals = found.totals
    if not totals["floor"]:
        return "No minimum was promised on these nights."
    unit = " in attention, which counts a place on a list by its position" if found.counts_attention else ""
    missed = totals["missed"]
    outcome = f"{count(missed, 'floor')} of a single night {'was' if missed == 1 else 'were'} missed"
    promised = f"The nightly minimums, or floors, add up to {totals['floor']:,}{unit}."
    return f"{promised} {outcome if missed else 'Each was met'}."


def sales(found: SellerTotals) -> str | None:
    if found.days is None:
        return None
    totals = found.totals
    revenue = f", for {totals['revenue']:,.2f}" if "revenue" in totals else ""
    partly = " The orders or lists of some days were not at hand, so there may be more." if found.is_incomplete else ""
    return (
        f"In {count(totals['list_purchases'], 'case')}, a customer bought a product in the {count(found.days, 'day')} "
        f"after it was on their list{revenue}. {NO_EFFECT}{partly}"
    )


def summary(found: SellerTotals) -> str:
    totals = found.totals
    whose = f" of producer {found.producer!r}" if found.producer else ""
    lines = [
        f"Campaign {found.campaign!r} {period(found)}: {count(len(found.nights), 'published night')}",
        text.paragraph(
            f"{count(len(found.products), 'product')}{whose} got {count(totals['exposure'], 'recommendation')}, where "
            f"plain top-k would have given {totals['top_k_exposure']:,}. {promise(found)} {sales(found) or ''}"
        ),
    ]
    shown = found.rows.sort_by([("exposure", "descending")])[:SHOWN].to_pylist()
    rows = [
        [printed(cell) if name.endswith("_id") and cell is not None else cell for name, cell in row.items()]
        for row in shown
    ]
    lines += ["", *text.table(found.rows.column_names, rows), ""]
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


def as_csv(found: SellerTotals, is_raw: bool) -> bytes:
    """Write the rows. Unless they are to be raw, an apostrophe keeps a spreadsheet from running a cell."""

    def guarded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
        if is_raw or not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
            return cells
        is_number = pc.match_substring_regex(cells, r"^[+-]\d+(\.\d+)?$")
        is_formula = pc.and_(pc.match_substring_regex(cells, FORMULA), pc.invert(is_number))
        return pc.if_else(is_formula, pc.replace_substring_regex(cells, "^", "'", max_replacements=1), cells)

    sink = pa.BufferOutputStream()
    rows = pa.table(list(map(guarded, found.rows.columns)), found.rows.column_names)
    pyarrow.csv.write_csv(rows, sink, pyarrow.csv.WriteOptions(include_header=False))
    return f"{','.join(rows.column_names)}\n".encode() + sink.getvalue().to_pybytes()
