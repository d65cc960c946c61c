"""The settings that describe the orders."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from fairrec_spark.errors import InputError
from fairrec_spark.init import columns, conditions, warehouse
from fairrec_spark.init.choices import Choices
from fairrec_spark.inputs import (
    Preview,
    date_order,
    find_orders,
    ids_of,
    known,
    known_columns,
    last_rows,
    listing,
    split_baskets,
    zones,
)
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.settings import FileSettings

FIRST_LINES = 5_000  # in which the shape of the orders is looked for
MOST_BLANK = 0.04  # of the times or values; a run stops at 5%
MOST_TYPES = 100
USUAL_BARS = ("dislike", "refund", "return")  # types of event that tomorrow's file may have


def unfolded(sample: Preview) -> Preview:
    """Add a column for an expression where the products lie at two paths, or several to a cell."""
    rows = sample.rows
    named = known.named("product", sample.columns)
    inner = next((each for each in named if each in sample.arrays), None)
    outer = next((each for each in named if each not in sample.arrays), None)
    if inner and outer and not ((rows[inner] != "") & (rows[outer] != "")).any():
        paths = [
            ".".join(part if part.isidentifier() else quoted(part) for part in each.split("."))
            for each in (inner, outer)
        ]
        both = rows.assign(**{"=coalesce({}, array({}))".format(*paths): rows[inner] + rows[outer]})
        return replace(sample, rows=both)
    if named and (baskets := split_baskets(rows[named[0]][:FIRST_LINES], named[0])):
        cells = baskets.parts_of(rows[named[0]])
        return replace(
            sample, rows=rows.assign(**{f"={baskets.sql}": cells}).explode(f"={baskets.sql}", True).fillna("")
        )
    return sample


def product_candidates(sample: Preview) -> list[str]:
    """List the columns that may name the product. An expression that unfolds baskets beats all others."""
    unfolding = [each for each in sample.columns if each.startswith("=") and not each.startswith(warehouse.JOINING)]
    return unfolding or columns.products(sample)


def describe(sample: Preview, customer: str, product: str, choices: Choices) -> Preview:
    """Choose all but the ids. Returns the rows that a run would use."""
    if "orders" not in choices.values:
        sample = _order(sample, customer, product, choices)
    has_events, barring = _events(sample, product, choices)
    _value(sample, product, has_events, choices)
    _time(sample, choices)
    _revenue(sample, choices)
    used = _conditions(sample, customer, product, barring, choices)
    column = choices.values.get("time_col")
    newest = columns.as_times(used.rows[column]).max() if column else pd.NaT
    if column and pd.notna(newest):
        choices.newest_order = _newest_order(used, column, newest, choices)
    return used


def _revenue(sample: Preview, choices: Choices) -> None:
    """Prefer a line's own total, then quantity times price, and then the order's total, which counts once."""

    def numbers(role: str) -> list[str]:
        return [each for each in known.named(role, sample.columns) if columns.are_numbers(sample.rows[each])]

    totals = numbers("revenue")
    candidates = [each for each in totals if re.fullmatch(known.KNOWN["columns"]["revenue"][0], known.folded(each))]
    quantity = choices.values.get("value_col")
    for price in numbers("unit_price")[:1]:
        has_quantity = quantity in numbers("quantity")
        is_plain = not (sample.arrays or "." in price)  # A path into nested rows is no name in SQL.
        if is_plain or not has_quantity:
            candidates.append(f"={quoted(str(quantity))} * {quoted(price)}" if has_quantity else price)
    candidates = list(dict.fromkeys([*candidates, *totals, *numbers("whole_total")]))
    if candidates and "time_col" in choices.values:
        choices.set("revenue_col", candidates[0], "what each line brought in, for `fairrec measure`")
    elif candidates:
        choices.offer("revenue_col", "for `fairrec measure`, which also needs time_col", *candidates)


def _newest_order(sample: Preview, column: str, of_the_sample: pd.Timestamp, choices: Choices) -> datetime.date | None:
    """Find the date of the newest order, which in a large input may lie in its last rows. None if they are not read."""
    if sample.is_whole:
        return of_the_sample.date()
    files = FileSettings(**{key: value for key, value in choices.values.items() if key in FileSettings.model_fields})
    for source in filter(None, (choices.values.get("orders"), sample.source)):
        with suppress(InputError, KeyError, EOFError):  # The end may be cut off, or begin within a cell.
            return pd.Series([of_the_sample, columns.as_times(last_rows(source, files)[column]).max()]).max().date()
    return None


def _order(sample: Preview, customer: str, product: str, choices: Choices) -> Preview:
    """Set --order-col if later lines are blank, and fill them as a run would."""
    rows = sample.rows
    named = known.named("order", sample.columns)
    plain = rows[[*named[:1], *(each for each in sample.columns if each not in named[:1])]][:FIRST_LINES]
    names = ["order" if each in named[:1] else each for each in plain.columns]
    found = (
        None
        if sample.arrays
        else find_orders(
            names, plain.to_numpy().tolist(), [names.index(each) for each in (customer, product) if each in names]
        )
    )
    if not found:
        if named:
            choices.offer("order_col", "not needed, as the later lines of an order are not blank", named[0])
        return sample
    column = plain.columns[names.index(found.column)]
    choices.set("order_col", column, f"{found.blank!r} stands on an order's first line only")
    order = ((rows[column] != "") & (rows[column] != rows[column].shift())).cumsum()
    own = [product, *known.named("quantity", sample.columns)]
    first = rows.drop(columns=own).groupby(order).transform("first")
    return replace(
        sample, rows=rows.assign(**{each: rows[each].where(rows[each] != "", first[each]) for each in first})
    )


def _events(sample: Preview, product: str, choices: Choices) -> tuple[bool, list[str]]:
    """Weigh the types of event. Returns whether there are any, and the condition for dislikes and returns."""
    named = known.named("event", sample.columns)
    if not named:
        return False, []
    column = named[0]
    rows = sample.rows
    kinds = conditions.words_of(rows[column])
    has_product = (rows[product] != "").groupby(kinds).any()
    if not 1 < len(has_product) <= MOST_TYPES:
        choices.offer("event_col", f"it has {len(has_product):,} type(s) of event, so every row counts alike", column)
        if len(has_product) > 1:
            choices.notes.append(f"{column!r} has too many types to weigh, so a dislike would count as a purchase.")
        return False, []
    as_written = rows[column].groupby(kinds).first()  # whose capitals part the words of AddToCart
    events = {str(kind): known.event_of(as_written[kind]) for kind in has_product.index[has_product]}
    unknown = [kind for kind, event in events.items() if not event]
    weights = dict.fromkeys(map(str, has_product.index), 0)
    weights |= {kind: event.weight for kind, event in events.items() if event}
    if not any(weights.values()):
        weights |= {kind: 1 for kind, event in events.items() if not (event and event.bars_product)}
    if not any(event and event.weight for event in events.values()):
        choices.ask(
            f"No type in {column!r} of {sample.source} is known as a purchase or a view: {listing(list(events))}. Give "
            "a weight above 0 to those to learn from.",
            {"event_weights": weights},
        )
        unknown = []
    choices.set("event_col", column, "by its name")
    choices.set("event_weights", weights, "a purchase counts 10, a cart 3 and a view 1; 0 ignores a type")
    bought = [kind for kind, event in events.items() if event and event.is_purchase]
    if bought:
        choices.set("seen_events", bought, "what was bought stays off a list, and what was only viewed does not")
    if unknown:
        choices.notes.append(f"The events {', '.join(map(repr, unknown))} are not known. Check their event_weights.")
    if not sample.is_whole:
        choices.notes.append("Later rows may have other types of event. A run names any that lack a weight.")
    barring = {*USUAL_BARS, *(kind for kind, event in events.items() if event and event.bars_product)}
    return True, [known_columns.is_one_of(quoted(column), sorted(barring))]


def _value(sample: Preview, product: str, has_events: bool, choices: Choices) -> None:
    rows = sample.rows[sample.rows[product] != ""]

    def usable(role: str) -> list[str]:
        named = (each for each in known.named(role, sample.columns) if columns.are_numbers(rows[each]))
        return [each for each in named if has_events or columns.filled(rows[each]) > 1 - MOST_BLANK]

    quantities = usable("quantity")
    if quantities and product.startswith("="):
        choices.notes.append(f"{quantities[0]!r} is not used, so each product of a row counts 1.")
    elif quantities:
        choices.set("value_col", quantities[0], "by its name, and it holds numbers", quantities)
    elif ratings := usable("rating"):
        choices.set("value_col", ratings[0], "ratings, which count as how strong the interest is", ratings)
        choices.offer("feedback", "fits the ratings themselves, and not who chose what", "explicit")
    elif small := [
        each for each in sample.columns if each.isdecimal() and columns.looks_like(rows[each], r"\d(\.\d)?")
    ]:
        choices.offer("value_col", "may be a quantity or a rating; without it, each row counts 1", *small)
        choices.notes.append(f"Column {small[0]} may be a quantity or a rating. It is not used.")


def _time(sample: Preview, choices: Choices) -> None:
    found = columns.times(sample)
    if not found:
        choices.notes.append("No column of times was found. A run needs none, but `tune` and `measure` do.")
        return
    cells = sample.rows[found[0]]
    distinct = cells.drop_duplicates()[:: max(cells.nunique() // 20_000, 1)].str.strip()
    doubt = None
    if columns.filled(cells) < 1 - MOST_BLANK:
        doubt = f"It is blank in {1 - columns.filled(cells):.0%} of the rows."
    elif ambiguous := {*distinct.str.extract(r" ([A-Z]{3})\b", expand=False)} & zones.AMBIGUOUS.keys():
        doubt = f"Its zone {min(ambiguous)} is ambiguous, so set time_zone too."
        choices.offer("time_zone", f"what {min(ambiguous)} means", *zones.AMBIGUOUS[min(ambiguous)])
    elif len(unordered := distinct[distinct.str.match(date_order.UNORDERED_DATE)]):
        try:
            date_order.find_order(unordered, sample.source, datetime.date.today().year)
        except InputError:
            doubt = f"The order of day, month and year in {unordered.iloc[0]!r} is not clear, so set time_format too."
            choices.offer("time_format", "the order of day, month and year", *date_order.ORDERS)
    if doubt:
        choices.offer("time_col", doubt, *found)
        choices.notes.append(f"time_col may be {found[0]!r}, and is off for now. {doubt}")
    else:
        choices.set("time_col", found[0], f"it holds times, such as {distinct[distinct != ''].iloc[0]!r}", found[:3])


def _conditions(sample: Preview, customer: str, product: str, barring: list[str], choices: Choices) -> Preview:
    """Leave out the rows that teach nothing, and keep what was returned or disliked from being offered again."""
    roles = [choices.values.get(f"{role}_col", "") for role in ("customer", "value", "time", "event")]
    rules = conditions.rules_of("interactions", sample, roles)
    is_guest = sample.rows[customer].isin(["0", "0.0"])
    guests = []
    if is_guest.sum() > max(10, 5 * len(sample.rows) / max(len(sample.ids(customer)), 1)):
        sql = f"coalesce(string({quoted(customer)}), '') NOT IN ('0', '0.0')"
        guests.append((sql, is_guest, "guests, whose id is 0"))
    kept = conditions.write_condition(rules, choices, guests)
    kept &= ~conditions.matches(sample.rows[customer], known.CELLS["no_mailbox"])
    kept &= ~conditions.matches(sample.rows[product], known.CELLS["fee"])

    value = choices.values.get("value_col")
    if value in sample.columns:
        kept &= ~sample.rows[value].str.startswith("-")  # A run nets these.
        if not (kept & ~conditions.matches(sample.rows[value], known.CELLS["no_stock"])).any():
            choices.ask(
                f"{value!r} of {sample.source} is never above 0, so nothing would be learnt. Correct value_col."
            )
    if barring:
        choices.set("seen_where", " OR ".join(barring), "what was returned or disliked is never offered again")
    return replace(sample, rows=sample.rows[kept] if kept.any() else sample.rows)


def refusing(sample: Preview, customer: str, choices: Choices) -> set[str]:
    """Find the customers whose latest order refuses marketing. With no audience, a run gives them no list."""
    column = known_columns.consent_of_orders(sample.columns)
    if not column:
        return set()
    rows = sample.rows[sample.rows[column].str.strip() != ""]
    time = choices.values.get("time_col")
    answers = pd.DataFrame({"who": rows[customer], "when": columns.as_times(rows[time]) if time else 0})
    answers["refuses"] = ~conditions.matches(rows[column], known.gate_of("consent").kept)
    latest = answers.sort_values(["when", "refuses"], na_position="first").drop_duplicates("who", keep="last")
    return ids_of(latest.who[latest.refuses])
