"""What lists sell after `tune` has seen only the data before them, and how long it takes."""

from __future__ import annotations

import datetime
import os
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import real_rules, sales
from benchmarks.processes import timed
from benchmarks.sales import on_sale
from benchmarks.workload import small_shop_purchases
from fairrec_spark import FairRec, FairRecWarning
from fairrec_spark.io.session.start import session
from fairrec_spark.settings import SessionSettings
from fairrec_spark.stats.choice import gain

PAIR = ["customer_id", "product_id"]


def _flags(settings: dict[str, Any]) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items() if value is not None]


def _inputs(rows: pd.DataFrame, date: pd.Timestamp, days: int, folder: Path) -> dict[str, Any]:
    """Write the rows before the date, and its catalogue."""
    sold = on_sale(rows, date, pd.Timedelta(days=days))
    sold[["product_id"]].drop_duplicates().to_parquet(folder / "catalog.parquet", index=False)
    rows[rows.time < date].filter([*PAIR, "value", "time"]).to_parquet(folder / "purchases.parquet", index=False)
    return {
        "interactions": folder / "purchases.parquet",
        "time_col": "time",
        "run_date": date.date() - datetime.timedelta(1),
    }


def _best_sellers(earlier: pd.DataFrame, later: pd.DataFrame, k: int = 10) -> pd.Series:
    """Count what each customer bought of the k products with the most buyers that they did not have."""
    pairs = earlier[PAIR].drop_duplicates()
    most = k + pairs.groupby("customer_id").size().max()
    best = pairs.product_id.value_counts().index[:most].to_frame(index=False, name="product_id")
    offers = pairs[["customer_id"]].drop_duplicates().merge(best, how="cross")
    new = offers[~pd.MultiIndex.from_frame(offers).isin(pd.MultiIndex.from_frame(pairs))]
    return new.groupby("customer_id").head(k).merge(later).groupby("customer_id").size()


def _shop(rows: pd.DataFrame, dates: list[pd.Timestamp], days: int) -> None:
    """Tune without the catalogue, which tells of the future. Then make the night's lists, and count what they hold."""
    hits: dict[str, list[pd.Series]] = defaultdict(list)
    faults = 0
    warnings.simplefilter("ignore", FairRecWarning)
    with session(SessionSettings()) as spark:
        for date in dates:
            with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
                inputs = _inputs(rows, date, days, Path(scratch))
                tuned = FairRec(**inputs, holdout_days=days).tune(spark=spark)
                trials = [(*each["setting"].values(), each["purchases"]) for each in tuned.record["tuning"]["trials"]]
                print(
                    f"    trials: {trials}\n    its last window: {tuned.table.set_index('lists').purchases.to_dict()}"
                )
                later = rows[rows.time.between(date, date + pd.Timedelta(days=days), "left")][PAIR].drop_duplicates()
                night: dict[str, Any] = inputs | {
                    "catalog": Path(scratch, "catalog.parquet"),
                    "out": Path(scratch, "out"),
                }
                plain = {"method": "top-k"}
                its_own = tuned.record["tuning"]["lists"]["top-k-tuned"]["setting"]
                kinds = {"top-k": plain, "fair": {}, "tuned": tuned.settings, "top-k tuned": plain | its_own}
                for name, own in kinds.items():
                    run = FairRec(**night, **own).publish(spark=spark)
                    lists: pd.DataFrame = run.recommendations.toPandas()
                    hits[name].append(lists.merge(later).groupby("customer_id").size())
                    faults += "method" not in own and not run.record["audit"]["passed"]
            hits["best sellers"].append(_best_sellers(rows[rows.time < date], later))
            print(
                f"  {date:%Y-%m-%d}, {tuned.settings}: { {name: int(each[-1].sum()) for name, each in hits.items()} }",
                flush=True,
            )
    bought = pd.DataFrame({name: pd.concat(each).groupby(level=0).sum() for name, each in hits.items()}).fillna(0)
    for rival in ("fair", "top-k", "best sellers"):
        found, total = gain(bought.tuned.to_numpy(), bought[rival].to_numpy()), bought[rival].sum()
        print(
            f"  tuned {bought.tuned.sum():,.0f} against {rival} {total:,.0f}: {bought.tuned.sum() / total:.0%}, "
            f"{found.estimate:+.0f} ({found.low:+.0f} to {found.high:+.0f}); failed audits: {faults}"
        )


def retail() -> None:
    if (rows := sales.purchases()) is not None:
        _shop(rows, sales.DATES, 30)


def wines() -> None:
    if not (file := Path(os.environ.get("FAIRREC_REFERENCE", ""), "data/wines/ratings.csv.gz")).is_file():
        return print("  skipped: FAIRREC_REFERENCE does not name the wines")
    rows = pd.read_csv(file).rename(columns={"UserID": "customer_id", "WineID": "product_id"})
    _shop(rows.assign(time=pd.to_datetime(rows.Date).astype("datetime64[us]")), [pd.Timestamp("2021-01-01")], 180)


def supermarket_purchases() -> pd.DataFrame | None:
    rows = real_rules.supermarket_rows()
    if rows is None:
        return None
    return rows.assign(customer_id=rows.household_id, time=rows.transaction_timestamp.astype("datetime64[us]"))


def supermarket() -> None:
    if (rows := supermarket_purchases()) is not None:
        _shop(rows, [pd.Timestamp("2017-10-01")], 30)


def small_shop() -> None:
    _shop(small_shop_purchases(), [pd.Timestamp("2026-01-01")], 90)


def against_a_run() -> None:
    """Time whole processes on the retail data."""
    if (rows := sales.purchases()) is None:
        return
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        flags = _flags(_inputs(rows, sales.DATES[-1], 30, Path(scratch)))
        run = timed("fairrec_spark", "run", *flags, "--out", f"{scratch}/out")[0]
        tune = timed("fairrec_spark", "tune", *flags, "--holdout-days", 30, "--report", f"{scratch}/tune.html")[0]
    print(f"  tune: {tune:.0f} s against {run:.0f} s for a run, {tune / run:.1f}x")
