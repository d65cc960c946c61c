"""A made-up marketplace with a long tail, changing tastes and new products, for `fairrec demo`."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

CUSTOMERS, PRODUCTS, PRODUCERS, EVENTS = 3_000, 600, 60, 45_000
NEW_PRODUCTS, DAYS, NEW_TASTE_DAYS = 30, 180, 60
KINDS = ("mug", "lamp", "scarf", "notebook", "candle", "poster", "teapot", "blanket", "planter", "backpack")
FINISHES = ("Amber", "Slate", "Linen", "Copper", "Indigo", "Moss", "Coral", "Ivory", "Walnut", "Plum", "Sand", "Teal")
OPTIONS = {
    "time_col": "time",
    "half_life_days": 45,
    "event_col": "event",
    "event_weights": "view=1,cart=3,purchase=10",
    "seen_events": "purchase",
    "text_cols": "name",
}


def write_marketplace(folder: Path, today: datetime.date) -> dict[str, Any]:
    """Write interactions and a catalogue, and return the settings that use them."""
    random = np.random.default_rng(0)
    product = np.arange(PRODUCTS)
    kind, finish = product % len(KINDS), product // len(KINDS) % len(FINISHES)
    appeal = random.permutation(1 / (product + 5.0)) * (product < PRODUCTS - NEW_PRODUCTS)
    # Each customer favours two kinds of product, and has lately changed one. A few products take most of the sales.
    buyer, age = random.integers(CUSTOMERS, size=EVENTS), DAYS * random.random(EVENTS)
    taste = random.integers(2, size=EVENTS) * np.where(age < NEW_TASTE_DAYS, 2, 1)
    wish, chosen = random.integers(len(KINDS), size=(CUSTOMERS, 3))[buyer, taste], np.empty(EVENTS, int)
    for each in range(len(KINDS)):
        odds = appeal * np.where(kind == each, 40, 1)
        chosen[wish == each] = random.choice(PRODUCTS, (wish == each).sum(), p=odds / odds.sum())

    def ids(prefix: str, numbers: np.ndarray) -> np.ndarray:
        return np.char.add(prefix, np.char.zfill(numbers.astype(str), 4))

    names = pd.Series(np.take(FINISHES, finish)) + " " + np.take(KINDS, kind) + " " + (product // 120 + 1).astype(str)
    tables = {
        "interactions": {
            "customer_id": ids("C", buyer),
            "product_id": ids("P", chosen),
            "time": np.datetime64(today, "ms") - (age * 86_400).astype("timedelta64[s]"),
            "event": random.choice(["view", "cart", "purchase"], EVENTS, p=[0.5, 0.15, 0.35]),
        },
        "catalog": {
            "product_id": ids("P", product),
            "name": names,
            "category": np.take(KINDS, kind),
            "producer_id": ids("Shop ", random.integers(PRODUCERS, size=PRODUCTS)),
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        pd.DataFrame(columns).to_parquet(folder / f"{name}.parquet", index=False)
    return OPTIONS | {name: str(folder / f"{name}.parquet") for name in tables}
