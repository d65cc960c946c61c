"""The settings that are the shop's own choices, each with its reason and its count."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import pandas as pd

from fairrec_spark.core.allocation.floors import floor_for
from fairrec_spark.init import columns, conditions
from fairrec_spark.init.choices import Choices
from fairrec_spark.inputs import Preview, known
from fairrec_spark.record import IDLE_DAYS, STILL_SOLD
from fairrec_spark.report.verdict import MANY_IDLE
from fairrec_spark.stats.differences import smallest_effect
from fairrec_spark.words import count, percent

K, ALPHA, CONTROL = 10, 0.5, 0.1
NO_REPEAT_DAYS = 14  # which covers a weekly mail that is a few days late
MOST_BARRED = 0.25  # of the catalogue, for a customer who gets a mail every night
MONTH = pd.Timedelta(days=30)


@dataclass
class Shop:
    """What the samples show. It stays empty where the ids of the orders are not settled."""

    is_exact: bool = False  # whether the samples are the whole files
    orders: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["customer", "product", "time"]))
    people: set[str] = field(default_factory=set)
    refusing: int = 0  # of those
    offered: pd.Series = field(default_factory=lambda: pd.Series(dtype=str))  # the product of each id on offer
    catalog: Preview | None = None
    audience: Preview | None = None


def purchases_of(sample: Preview, customer: str, product: str, choices: Choices) -> pd.DataFrame:
    rows = sample.rows
    if "seen_events" in choices.values:
        rows = rows[conditions.words_of(rows[choices.values["event_col"]]).isin(choices.values["seen_events"])]
    column = choices.values.get("time_col")
    times = columns.as_times(rows[column]) if column else pd.NaT
    return pd.DataFrame(
        {"customer": columns.as_ids(rows[customer]), "product": columns.as_ids(rows[product]), "time": times}
    )


def describe(shop: Shop, choices: Choices) -> None:
    products = shop.offered.nunique()
    k = min(K, max(products // 3, 1)) if products and shop.is_exact else K
    choices.begin("The campaign")
    choices.set("k", k, "products on each list" + (", a third of so small a range" if k < K else ""))
    choices.set("alpha", ALPHA, "each product gets at least half of an even share of the slots")
    _count_the_floor(shop, products, k, choices)
    _no_repeats(products, k, choices)
    if shop.orders.time.notna().any():
        _idle_products(shop, choices)
    _sellers(shop, choices)
    _control(shop, choices)
    choices.set("out", "lists", "a folder for the tables")
    choices.set("report", "report.html", "a page for managers")
    _export(shop, choices)


def _count_the_floor(shop: Shop, products: int, k: int, choices: Choices) -> None:
    customers = len(shop.people)
    if customers <= shop.refusing or not products:
        return
    slots = (customers - shop.refusing) * k
    floor = floor_for(ALPHA, slots, products)
    about = "" if shop.is_exact else "By the first rows alone, "
    less = f", less {shop.refusing:,} whose latest order refuses marketing," if shop.refusing else ""
    outcome = f"{about}{count(customers, 'customer')} and {count(products, 'product')}{less} give a floor of {floor:,}"
    if floor:
        choices.counts.append(f"{outcome}: every product goes on at least {count(floor, 'list')} each night.")
    else:
        nights = math.ceil(products / (ALPHA * slots))
        choices.counts.append(f"{outcome} in one night. A run spreads it, to one list in about {nights} nights.")


def _no_repeats(products: int, k: int, choices: Choices) -> None:
    days = min(NO_REPEAT_DAYS, int(MOST_BARRED * products / k))
    if days:
        barred = f"a mail each night bars at most {days * k:,} of {count(products, 'product')}"
        choices.set("no_repeat_days", days, f"nobody is sent a product twice in {count(days, 'day')}; {barred}")
    elif products:
        choices.offer("no_repeat_days", f"{count(products, 'product')} are too few to bar what the last mail held", 1)


def _idle_products(shop: Shop, choices: Choices) -> None:
    """Keep the floor from what no longer sells, if that is a large part of what is on offer."""
    orders = shop.orders
    last_sold = orders.time.groupby(orders["product"].map(shop.offered)).max()
    idle = ((orders.time.max() - last_sold).dt.days >= IDLE_DAYS).sum()
    products = shop.offered.nunique()
    found = f"{idle:,} of {count(products, 'product')} did not sell in the last {IDLE_DAYS} days of the"
    why = f"keeps the floor for what is new or still sold: {found} {'' if shop.is_exact else 'sampled '}orders"
    knows_purchases = "event_col" not in choices.values or "seen_events" in choices.values
    if idle and idle >= MANY_IDLE * products and knows_purchases:
        choices.set("floor_where", STILL_SOLD, why)
    else:
        choices.offer("floor_where", why, STILL_SOLD)


def _sellers(shop: Shop, choices: Choices) -> None:
    column = choices.values.get("producer_col")
    if shop.catalog and column:
        sellers = count(len(shop.catalog.ids(column)), "seller")
        choices.offer("floor_by", f"gives each of the {sellers} one floor, which their best matches fill", "producer")


def _control(shop: Shop, choices: Choices) -> None:
    why = f"keeps {percent(CONTROL)} of the customers without mail, so that `fairrec measure` can tell what it brings"
    orders = shop.orders.dropna(subset="time")
    if len(orders) and shop.people:
        is_recent = orders.time > orders.time.max() - MONTH
        people = sorted(shop.people)
        now, past = (
            orders.customer[each].value_counts().reindex(people, fill_value=0) for each in (is_recent, ~is_recent)
        )
        effect = smallest_effect(now.to_numpy(float), past.to_numpy(float), CONTROL)
        about = "" if shop.is_exact else "by the sampled orders, "
        why += f"; {about}a month would show a change in purchases of about {effect:.0%} or more" if effect else ""
    choices.offer("control", why, CONTROL)


def _export(shop: Shop, choices: Choices) -> None:
    """Name the columns from which a mail tool can make a mail."""

    def first(sample: Preview | None, *roles: str) -> list[str]:
        if not sample:
            return []
        found = (
            [each for each in known.named(role, sample.columns) if columns.filled(sample.rows[each])] for role in roles
        )
        return list(dict.fromkeys(each[0] for each in found if each and not each[0].startswith("=")))

    choices.begin("The export")
    choices.offer("export", "makes every run export too, to this file", "lists.csv")
    of_products = first(shop.catalog, "name", "price", "link", "image")
    if of_products:
        choices.set(
            "export_cols", of_products, 'what a mail shows of a product; add "because" for "because you bought"'
        )
    own = choices.values.get("audience_id_col")
    of_people = [each for each in first(shop.audience, "address", "first_name") if each != own]
    if of_people:
        choices.set("export_audience_cols", of_people, "where a mail goes, and whom it greets")
