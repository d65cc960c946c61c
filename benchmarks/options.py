"""What the guards, the spares and preferred pairs cost a whole run, and how a statement grows with its nights."""

from __future__ import annotations

import datetime
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.arrays import REPEATS
from benchmarks.processes import factor_files, timed
from benchmarks.workload import K
from fairrec_spark.io.session.start import session
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import Stamp
from fairrec_spark.io.transfer import Rows
from fairrec_spark.published import history
from fairrec_spark.settings import SessionSettings

FIRST = datetime.date(2026, 1, 1)


def factor_flags(folder: Path) -> list[Any]:
    return ["--customer-factors", folder / "customers", "--product-factors", folder / "products"]


def second_nights(m: int, n: int) -> None:
    """Time the night after a published one, with each option. They take turns, and each starts from a copy."""
    with factor_files(m, n) as folder:
        # Three pairs for each customer, with the long tail that carts have.
        random = np.random.default_rng(0)
        products = (n * random.random(3 * m) ** 3).astype(np.int32)
        pairs = {"customer_id": np.repeat(np.arange(m, dtype=np.int32), 3), "product_id": products}
        pq.write_table(pa.table(pairs | {"score": random.random(3 * m)}), folder / "preferred.parquet")
        run = ["fairrec_spark", "run", *factor_flags(folder), "--k", K, "--json"]
        timed(*run, "--out", folder / "first", "--run-date", FIRST)
        options: dict[str, list[Any]] = {
            "plain": [],
            "--spares 0": ["--spares", 0],
            "--preferred": ["--preferred", folder / "preferred.parquet"],
        }
        seconds: dict[str, list[float]] = {name: [] for name in options}
        for name in list(options) * REPEATS:
            out = shutil.copytree(folder / "first", folder / "second")
            took, _, printed = timed(*run, "--out", out, "--run-date", "2026-01-02", *options[name])
            shutil.rmtree(out)
            seconds[name].append(took)
            record = json.loads(printed)
            print(
                f"    {name}: {took:.1f} s, {record['audit']['pairs_compared']:,} pairs, {record['timings']}",
                flush=True,
            )
    medians = {name: np.median(each) for name, each in seconds.items()}
    for name, median in medians.items():
        print(f"  {name}: {median:.1f} s, {median / medians['plain']:.2f}x")


def statements(n: int) -> None:
    """Publish one real night, repeat its exposure and its record for a year, and time a month and the year."""
    with factor_files(n // 5, n) as folder, tempfile.TemporaryDirectory(prefix="fairrec-bench-") as out:
        ids = np.arange(n, dtype=np.int32)
        names = pa.array(ids).cast(pa.string())
        pq.write_table(
            pa.table({"product_id": ids, "name": names, "producer_id": ids % 997}), folder / "catalog.parquet"
        )
        run = ["run", *factor_flags(folder), "--catalog", folder / "catalog.parquet", "--out", out, "--run-date", FIRST]
        record = json.loads(timed("fairrec_spark", *run, "--json")[2])
        with session(SessionSettings()) as spark:
            output = open_output(spark, out)
            columns = output.columns("exposure")[len(Stamp._fields) - 1 :]
            exposure = output.table("exposure", (), [name for name, _ in columns]).drop_columns(["run_id"])
            for date in (FIRST + datetime.timedelta(days) for days in range(1, 365)):
                stamp = Stamp("default", date, f"{date:%Y%m%d}T020000-copy")
                output.write("exposure", Rows(exposure, columns), stamp)
                history.save_json(output, record | {"run_date": str(date), "run_id": stamp.run_id}, is_new=True)
        statement = ["fairrec_spark", "statement", "--out", out, "--export", folder / "statement.csv", "--last-date"]
        (month, _, _), (year, peak, _) = (timed(*statement, last) for last in ("2026-01-31", "2026-12-31"))
    print(f"  {n:,} products: a year {year:.1f} s and {peak:.1f} GB, a month {month:.1f} s, {year / month:.1f}x")
