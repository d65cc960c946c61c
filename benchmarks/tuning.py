"""What lists sell by default and after `tune` has seen only the data before them, and how long that takes."""

from __future__ import annotations

import datetime
import os
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import SparkSession

from benchmarks import real_rules, sales
from benchmarks.processes import timed
from benchmarks.sales import on_sale
from benchmarks.workload import small_shop_purchases
from fairrec_spark import FairRec, FairRecWarning
from fairrec_spark.io.session.start import session
from fairrec_spark.settings import SessionSettings
from fairrec_spark.stats.choice import gain

PAIR = ["customer_id", "product_id"]
FIXED = {"rank": 32, "half_life_days": None, "trend": 0, "popularity": 0}  # plain ALS, with none of the rules
Shop = tuple[pd.DataFrame | None, list[str], int]  # the purchases, some dates, and the days after each that count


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


def untuned() -> None:
    """Count what the defaults sell beside plain ALS, on dates that played no part in making their rules."""
    shops: dict[str, Shop] = {
        "small": (small_shop_purchases(), ["2025-11-12"], 90),
        "retail": (sales.purchases(), ["2011-05-04", "2011-08-03", "2011-10-19"], 30),
        "wines": (wine_ratings(), ["2020-10-07"], 180),
        "supermarket": (supermarket_purchases(), ["2017-08-16"], 30),
    }
    warnings.simplefilter("ignore", FairRecWarning)
    with session(SessionSettings()) as spark:
        for name, (rows, dates, days) in shops.items():
            if rows is not None:
                held = pd.DataFrame(_held(spark, rows, pd.Timestamp(date), days) for date in dates).sum()
                print(f"  {name}: {held.to_dict()}, {held['fair'] / held['fair, plain ALS']:.2f}x", flush=True)


def _held(spark: SparkSession, rows: pd.DataFrame, date: pd.Timestamp, days: int) -> dict[str, int]:
    later = rows[rows.time.between(date, date + pd.Timedelta(days=days), "left")][PAIR].drop_duplicates()
    held = {"best sellers": int(_best_sellers(rows[rows.time < date], later).sum())}
    top_k = {"method": "top-k"}
    kinds: dict[str, Any] = {"top-k, plain ALS": top_k | FIXED, "fair, plain ALS": FIXED, "top-k": top_k, "fair": {}}
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        folder = Path(scratch)
        night = _inputs(rows, date, days, folder)
        night.update(catalog=folder / "catalog.parquet", out=folder / "out")
        for name, own in kinds.items():
            run = FairRec(**night, **own).publish(spark=spark)
            lists: pd.DataFrame = run.recommendations.toPandas()
            held[name] = len(lists.merge(later))
    print(f"    {date:%Y-%m-%d}, {run.record['auto']}: {held}", flush=True)
    return held


def retail() -> None:
    if (rows := sales.purchases()) is not None:
        _shop(rows, sales.DATES, 30)


def wine_ratings() -> pd.DataFrame | None:
    if not (file := Path(os.environ.get("FAIRREC_REFERENCE", ""), "data/wines/ratings.csv.gz")).is_file():
        print("  skipped: FAIRREC_REFERENCE does not name the wines")
        return None
    rows = pd.read_csv(file).rename(columns={"UserID": "customer_id", "WineID": "product_id"})
    return rows.assign(time=pd.to_datetime(rows.Date).astype("datetime64[us]"))


def wines() -> None:
    if (rows := wine_ratings()) is not None:
        _shop(rows, [pd.Timestamp("2021-01-01")], 180)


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
