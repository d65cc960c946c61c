"""The tables of a campaign's weeks and places, for the summary and the page alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fairrec_spark.report import text
from fairrec_spark.report.statement_text import OPENED_BY_APPS
from fairrec_spark.stats.measured import Measured, SlotSales, Week
from fairrec_spark.words import count, money

Table = tuple[list[str], list[list[Any]]]  # its header and its rows
COLUMNS = {  # Sales come first, since a phone shows only the first few.
    "list_purchases": "Bought from lists",
    "list_revenue": "Their revenue",
    "customers_mailed": "Customers mailed",
    "sellers_shown": "Sellers shown",
    "products_shown": "Products shown",
    "floors": "Minimums met",
    "opened": "Opened",
    "clicked": "Clicked",
}
SLOTS = {"top": "As a best match", "floor": "To meet a minimum"}


def _cell(week: Week, name: str) -> text.Figure:
    if name == "floors":
        return text.Figure(f"{week.floors_met:,} of {week.floors:,}" if week.floors else "-")
    form = ",.2f" if name == "list_revenue" else ",.0f"
    change = f" ({week.change[name]:+{form}})" if week.change.get(name) else ""
    return text.Figure(f"{getattr(week, name):{form}}{change}")


def week_table(found: Measured) -> Table:
    """Make a row for each week, the latest first."""
    names = [name for name in COLUMNS if getattr(found.weeks[0], name) is not None]
    rows = [
        [f"{week.week}{' (open)' if week.is_open else ''}", *(_cell(week, name) for name in names)]
        for week in found.weeks[::-1]
    ]
    return ["Week of", *(COLUMNS[name] for name in names)], rows


def week_notes(found: Measured) -> list[str]:
    notes = ["In brackets is the change from the week before."] if any(week.change for week in found.weeks) else []
    if any(week.is_open for week in found.weeks):
        notes.append(f"A week is open until the orders cover the {count(found.days, 'day')} after its last mail.")
    if found.weeks[0].opened is not None:
        notes.append(f"Opened and clicked count mails. {OPENED_BY_APPS}")
    return notes


def slot_table(title: str, slots: Sequence[SlotSales]) -> Table:
    has_revenue = slots[0].list_revenue is not None
    rows = [
        [
            SLOTS.get(each.name, each.name),
            each.sent,
            each.list_purchases,
            text.Figure(f"{1_000 * each.list_purchases / each.sent:,.1f}"),
            *([text.Figure(money(each.list_revenue or 0))] if has_revenue else []),
        ]
        for each in slots
        if each.sent
    ]
    return [title, "Sent", "Bought", "Per 1,000", *(["Revenue"] if has_revenue else [])], rows
