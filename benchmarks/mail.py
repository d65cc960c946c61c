"""From lists to a mail and back: the reasons, the record of an export, and the page of a year."""

from __future__ import annotations

import datetime
import json
import os
import shutil
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from benchmarks import sales
from benchmarks.arrays import REPEATS
from benchmarks.options import FIRST, factor_flags
from benchmarks.processes import factor_files, resident_below, timed
from benchmarks.workload import K, purchases
from fairrec_spark import FairRec, FairRecWarning
from fairrec_spark.io.session.start import session
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import Output, Stamp
from fairrec_spark.io.transfer import Rows
from fairrec_spark.published import history
from fairrec_spark.settings import SessionSettings

BOUGHT = 20  # products of each customer
SMALL_CATALOG = 200
ORDER_LINES, FROM_LISTS = 5_000, 500  # on each day of the year


def _in_turns(commands: dict[str, list[Any]], before_each: Path | None = None) -> None:
    """Time some commands in turns, and print their medians against the first. `before_each` is a folder to remove."""
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for name in list(commands) * REPEATS:
        if before_each:
            shutil.rmtree(before_each, ignore_errors=True)
        seconds[name].append(round(timed(*commands[name])[0], 1))
    base = np.median(next(iter(seconds.values())))
    for name, each in seconds.items():
        print(f"  {name}: {np.median(each):.1f} s, {np.median(each) / base:.2f}x; {each}", flush=True)


def reasons_and_record(m: int, n: int) -> None:
    """Time a run with and without reasons, and then its export with and without the record."""
    with factor_files(m, n) as folder:
        customers, products = purchases(m, n, BOUGHT)
        rows = pd.DataFrame({"customer_id": customers, "product_id": products}, dtype=np.int32)
        rows.to_parquet(folder / "orders.parquet", row_group_size=len(rows) // 4)
        night = ["--out", folder / "out", "--run-date", FIRST]
        run = ["run", *factor_flags(folder), "--interactions", folder / "orders.parquet", "--k", K, *night]
        runs = {"a run with no reasons": ["benchmarks.without_reasons", *run], "with them": ["fairrec_spark", *run]}
        _in_turns(runs, before_each=folder / "out")
        export = ["fairrec_spark", "export", *night, "--export", folder / "mail.csv"]
        _in_turns({"an export with no record": [*export, "--dry-run"], "with it": export})


def related_share(orders: pd.DataFrame, lists: pd.DataFrame) -> float:
    """Find the share of the reasons that have three buyers in common with their product, at twice chance."""
    pairs = orders[["customer_id", "product_id"]].drop_duplicates()
    customers, people = pd.factorize(pairs.customer_id)
    products, ids = pd.factorize(pairs.product_id)
    bought = scipy.sparse.csr_matrix((np.ones(len(pairs)), (customers, products)))
    shared = (bought.T @ bought).toarray()
    explained = lists.dropna(subset="because")
    slot, reason = ids.get_indexer(explained.product_id), ids.get_indexer(explained.because)
    by_chance = shared[slot, slot] * shared[reason, reason] / len(people)
    return float(np.mean(shared[slot, reason] >= np.maximum(3, 2 * by_chance)))


def quality_of_reasons() -> None:
    """Check the reasons of the retail shop, and of a small one with only its best sellers."""
    if (rows := sales.purchases()) is None:
        return
    rows = rows[rows.time < sales.DATES[1]].filter(list(sales.COLUMNS.values()))
    best_sellers = rows.product_id.value_counts().index[:SMALL_CATALOG]
    warnings.simplefilter("ignore", FairRecWarning)
    with session(SessionSettings()) as spark, tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        for name, orders in (("retail", rows), ("small", rows[rows.product_id.isin(best_sellers)])):
            orders.to_parquet(path := Path(scratch, f"{name}.parquet"), index=False)
            fairrec = FairRec(time_col="time", run_date=sales.DATES[1].date(), out=Path(scratch, name))
            run = fairrec.publish(interactions=path, spark=spark)
            lists: pd.DataFrame = run.recommendations.toPandas()
            print(
                f"  {name}, rank {run.record['auto']['rank']}: {lists.because.notna().mean():.1%} of the slots have a "
                f"reason, and {related_share(orders, lists):.1%} of those are related",
                flush=True,
            )


def _repeat_for_a_year(output: Output, record: dict[str, Any], m: int) -> pd.DataFrame:
    """Hand the first night's lists on to other customers each night, and make up the orders that follow."""
    random = np.random.default_rng(0)
    columns = {name: output.columns(name)[len(Stamp._fields) - 1 :] for name in ("recommendations", "exposure")}
    lists, exposure = (
        output.table(name, (), [column for column, _ in own]).select([column for column, _ in own])
        for name, own in columns.items()
    )
    orders = []
    for date in (FIRST + datetime.timedelta(days) for days in range(365)):
        customers = (lists["customer_id"].to_numpy() + (date - FIRST).days * 997) % m
        if date != FIRST:
            stamp = Stamp("default", date, f"{date:%Y%m%d}T020000-copy")
            own = lists.set_column(0, "customer_id", pc.cast(pa.array(customers), lists["customer_id"].type))
            output.write("recommendations", Rows(own, columns["recommendations"]), stamp)
            output.write("exposure", Rows(exposure, columns["exposure"]), stamp)
            history.save_json(output, record | {"run_date": str(date), "run_id": stamp.run_id}, is_new=True)
        slots = random.integers(len(lists), size=ORDER_LINES)
        buyers = np.where(np.arange(ORDER_LINES) < FROM_LISTS, customers[slots], random.integers(m, size=ORDER_LINES))
        times = pd.Timestamp(date) + pd.to_timedelta(random.integers(86_400, size=ORDER_LINES), "s")
        lines = {
            "customer_id": buyers,
            "product_id": lists["product_id"].to_numpy()[slots],
            "time": times.as_unit("us"),
        }
        orders.append(pd.DataFrame(lines | {"total": random.lognormal(3, 1, ORDER_LINES).round(2)}))
    return pd.concat(orders)


def page_of_a_year(m: int, n: int) -> None:
    """Time `measure` over 365 nights, and watch the memory of all its processes together."""
    with factor_files(m, n) as folder, ThreadPoolExecutor(1) as pool:
        ids = np.arange(n, dtype=np.int32)
        pd.DataFrame({"product_id": ids, "producer_id": ids % 199}).to_parquet(folder / "catalog.parquet")
        out = str(folder / "out")
        run = ["run", *factor_flags(folder), "--catalog", folder / "catalog.parquet", "--run-date", FIRST]
        record = json.loads(timed("fairrec_spark", *run, "--out", out, "--json")[2])
        with session(SessionSettings()) as spark:
            _repeat_for_a_year(open_output(spark, out), record, m).to_parquet(folder / "orders.parquet", index=False)
        measure = ["measure", "--out", out, "--interactions", folder / "orders.parquet", "--time-col", "time"]
        measure += ["--revenue-col", "total", "--report", folder / "monday.html", "--json"]
        idle = resident_below(os.getpid())
        running = pool.submit(timed, "fairrec_spark", *measure)
        peak = 0
        while wait([running], 0.5).not_done:
            peak = max(peak, resident_below(os.getpid()) - idle)
        seconds, _, printed = running.result()
    print(f"  {len(json.loads(printed)['weeks'])} weeks: {seconds:.0f} s, and {peak / 1e9:.1f} GB in all")
