"""A made-up marketplace with a long tail, for `fairrec demo`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

CUSTOMERS, PRODUCTS, PRODUCERS, PURCHASES = 3_000, 600, 60, 45_000
KINDS = ("mug", "lamp", "scarf", "notebook", "candle", "poster", "teapot", "blanket", "planter", "backpack")
FINISHES = ("Amber", "Slate", "Linen", "Copper", "Indigo", "Moss", "Coral", "Ivory", "Walnut", "Plum", "Sand", "Teal")


def write_marketplace(folder: Path) -> dict[str, str]:
    """Write interactions and a catalogue, and return the settings that name them."""
    random = np.random.default_rng(0)
    product = np.arange(PRODUCTS)
    kind, finish = product % len(KINDS), product // len(KINDS) % len(FINISHES)
    appeal = random.permutation(1 / (product + 5.0))
    # Each customer favours two kinds of product; within a kind, a few products take most of the sales.
    buyer = random.integers(CUSTOMERS, size=PURCHASES)
    wish = random.integers(len(KINDS), size=(CUSTOMERS, 2))[buyer, random.integers(2, size=PURCHASES)]
    bought = np.empty(PURCHASES, int)
    for each in range(len(KINDS)):
        odds = appeal * np.where(kind == each, 40, 1)
        bought[wish == each] = random.choice(PRODUCTS, (wish == each).sum(), p=odds / odds.sum())

    def ids(prefix: str, numbers: np.ndarray) -> np.ndarray:
        return np.char.add(prefix, np.char.zfill(numbers.astype(str), 4))

    names = pd.Series(np.take(FINISHES, finish)) + " " + np.take(KINDS, kind) + " " + (product // 120 + 1).astype(str)
    tables = {
        "interactions": {
            "customer_id": ids("C", buyer),
            "product_id": ids("P", bought),
            "value": random.geometric(0.6, PURCHASES),
        },
        "catalog": {
            "product_id": ids("P", product),
            "name": names,
            "producer_id": ids("Shop ", random.integers(PRODUCERS, size=PRODUCTS)),
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        pd.DataFrame(columns).to_parquet(folder / f"{name}.parquet", index=False)
    return {name: str(folder / f"{name}.parquet") for name in tables}
