"""A shop's whole night from three CSV files, against the plain script."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.processes import fairrec, timed
from fairrec_spark.stages.train.als import ROWS_PER_BLOCK

SETTINGS = {
    "customer-col": "CustomerID",
    "product-col": "StockCode",
    "value-col": "Quantity",
    "time-col": "InvoiceDate",
    "name-col": "Description",
    "catalog-where": "stock > 0",
    "audience-where": "accepts_marketing = 'yes'",
    "run-date": "2011-12-10",
}


def write_shop(folder: Path, copies: int) -> int:
    """Write the retail shop's purchases with its customers so many times, and return their number."""
    days = sorted(Path(os.environ["FAIRREC_REFERENCE"], "data/online-retail").glob("*.csv.gz"))
    orders = pd.concat(pd.read_csv(day, dtype=str) for day in days).dropna(subset="CustomerID")
    orders = orders[orders.Quantity.astype(int) > 0]
    random = np.random.default_rng(0)
    products = orders.drop_duplicates("StockCode")[["StockCode", "Description"]]
    products.assign(stock=random.integers(0, 20, len(products))).to_csv(folder / "products.csv", index=False)
    for copy in range(copies):
        own = orders.assign(CustomerID=orders.CustomerID.astype(float).astype(int) + 100_000 * copy)
        own["InvoiceNo"] = own.InvoiceNo.astype(int) + 1_000_000 * copy
        customers = own[["CustomerID"]].drop_duplicates()
        customers["accepts_marketing"] = np.where(random.random(len(customers)) < 0.8, "yes", "no")
        own.to_csv(folder / "orders.csv", mode="a", header=not copy, index=False)
        customers.to_csv(folder / "customers.csv", mode="a", header=not copy, index=False)
    return copies * len(orders)


def flags_of(folder: Path) -> list[str]:
    files = {"interactions": "orders.csv", "catalog": "products.csv", "audience": "customers.csv"}
    values = SETTINGS | {name: str(folder / file) for name, file in files.items()}
    return [f"--{name}={value}" for name, value in values.items()]


def against_the_script(copies: int, repeats: int) -> None:
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        folder = Path(scratch)
        rows = write_shop(folder, copies)
        blocks = max(2, rows // ROWS_PER_BLOCK)
        seconds = []
        for repeat in range(repeats):
            script = timed("benchmarks.shop_script", folder, folder / f"top-k-{repeat}", blocks)[0]
            seconds.append((fairrec("run", *flags_of(folder))["seconds"], script))
    ours, script = np.median(seconds, axis=0)
    print(f"    seconds: {np.round(seconds, 1).tolist()}")
    print(f"  {rows:,} rows: {ours:.0f} s against {script:.0f} s, {ours / script:.2f}x")
