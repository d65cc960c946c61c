"""A made-up marketplace with a long tail, seasons, changing tastes and new products, for `fairrec demo`."""

from __future__ import annotations

import datetime
import itertools

import numpy as np
import pandas as pd

from fairrec_spark.core.native.compiled import Array

CUSTOMERS, PRODUCTS, PRODUCERS, EVENTS = 3_000, 600, 60, 45_000
NEW_PRODUCTS, DAYS, NEW_TASTE_DAYS, WEEK = 30, 180, 60, 7
KINDS = ("mug", "lamp", "scarf", "notebook", "candle", "poster", "teapot", "blanket", "planter", "backpack")
FINISHES = ("Amber", "Slate", "Linen", "Copper", "Indigo", "Moss", "Coral", "Ivory", "Walnut", "Plum", "Sand", "Teal")
SEASON = 40  # days; a product sells best around a day of its own
OPENS = 0.3  # the chance that a mail is opened
ANSWERS = 0.04  # the chance that a listed product of a kind that the customer likes is bought; a tenth of it for others


def _ids(prefix: str, numbers: Array) -> Array:
    return np.char.add(prefix, np.char.zfill(numbers.astype(str), 4))


class Marketplace:
    """Each customer favours two kinds of product, and has lately changed one. A few products take most of the sales."""

    def __init__(self, today: datetime.date) -> None:
        self.today = today
        self.random = np.random.default_rng(0)
        product = np.arange(PRODUCTS)
        self.kind = product % len(KINDS)
        finish = product // len(KINDS) % len(FINISHES)
        self.appeal = self.random.permutation(1 / (product + 5.0)) * (product < PRODUCTS - NEW_PRODUCTS)
        self.peak = self.random.uniform(-DAYS, SEASON, PRODUCTS)
        buyer = self.random.integers(CUSTOMERS, size=EVENTS)
        age = DAYS * self.random.random(EVENTS)
        taste = self.random.integers(2, size=EVENTS) * np.where(age < NEW_TASTE_DAYS, 2, 1)
        self.tastes = self.random.integers(len(KINDS), size=(CUSTOMERS, 3))  # lasting, former, present
        self.history = self._rows(buyer, self._chosen(self.tastes[buyer, taste], -age), -age)
        self.history["event"] = self.random.choice(["view", "cart", "purchase"], EVENTS, p=[0.5, 0.15, 0.35])
        names = pd.Series(np.take(FINISHES, finish)) + " " + np.take(KINDS, self.kind)
        self.catalog = pd.DataFrame(
            {
                "product_id": _ids("P", product),
                "name": names + " " + (product // 120 + 1).astype(str),
                "category": np.take(KINDS, self.kind),
                "producer_id": _ids("Shop ", self.random.integers(PRODUCERS, size=PRODUCTS)),
                "price": 12.5 + 4 * self.kind + product % 7,
            }
        )

    def _chosen(self, wishes: Array, days: Array) -> Array:
        chosen = np.empty(len(wishes), int)
        weeks = days // WEEK
        for kind, week in itertools.product(range(len(KINDS)), np.unique(weeks)):
            in_season = 0.03 + np.exp(-(((WEEK * week - self.peak) / SEASON) ** 2))
            odds = self.appeal * in_season * np.where(self.kind == kind, 40, 1)
            theirs = (wishes == kind) & (weeks == week)
            chosen[theirs] = self.random.choice(PRODUCTS, theirs.sum(), p=odds / odds.sum())
        return chosen

    def _rows(self, buyers: Array, products: Array, days: Array) -> pd.DataFrame:
        times = np.datetime64(self.today, "ms") + (days * 86_400).astype("timedelta64[s]")
        return pd.DataFrame({"customer_id": _ids("C", buyers), "product_id": _ids("P", products), "time": times})

    def pass_a_week(self, lists: pd.DataFrame) -> pd.DataFrame:
        """Add a week's purchases to the history, and move on to its end. Returns the mail tool's log of that week."""
        bought = self.week_after(lists).assign(event="purchase")
        self.history = pd.concat([self.history, bought], ignore_index=True)
        mailed = lists.customer_id.drop_duplicates().sort_values()
        morning = pd.Timestamp(self.today) + pd.Timedelta(hours=9)
        opened = pd.DataFrame({"customer_id": mailed[self.random.random(len(mailed)) < OPENS], "event": "opened"})
        clicked = bought.merge(lists)[["customer_id", "product_id"]].assign(event="clicked")
        self.today += datetime.timedelta(days=WEEK)
        return pd.concat([mailed.to_frame().assign(event="delivered"), opened, clicked]).assign(time=morning)

    def week_after(self, lists: pd.DataFrame) -> pd.DataFrame:
        """Make the purchases of the seven days from noon today: the usual ones, and some of what the lists showed."""
        usual = self.random.integers(CUSTOMERS, size=EVENTS * WEEK // DAYS)
        chosen = self._chosen(self.tastes[usual, 2 * self.random.integers(2, size=len(usual))], np.ones(len(usual)))
        pairs = lists[["customer_id", "product_id"]].drop_duplicates().sort_values(["customer_id", "product_id"])
        customers, products = (pairs[name].str[1:5].astype(int).to_numpy() for name in pairs)
        is_liked = (self.tastes[customers][:, ::2] == self.kind[products, None]).any(axis=1)
        answers = self.random.random(len(pairs)) < np.where(is_liked, ANSWERS, ANSWERS / 10)
        buyers = np.append(usual, customers[answers])
        bought = np.append(chosen, products[answers])
        return self._rows(buyers, bought, 0.5 + (WEEK - 0.5) * self.random.random(len(buyers)))

    def orders_export(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Write rows as a shop's export of its orders would."""
        rows = rows.sort_values("time", ignore_index=True)
        product = rows.product_id.str[1:].astype(int)
        return pd.DataFrame(
            {
                "Order ID": rows.index + 1_001,
                "Order Date": rows.time,
                "Customer Email": rows.customer_id.str.lower() + "@example.com",
                "SKU": rows.product_id,
                "Quantity": 1,
                "Line Total": 12.5 + 4 * (product % len(KINDS)) + product % 7,
            }
        )

    def products_export(self) -> pd.DataFrame:
        export = self.catalog.set_axis(["SKU", "Product Name", "Category", "Seller", "Price"], axis=1)
        return export.assign(Stock=np.where(export.index % 97 == 96, 0, 500))
