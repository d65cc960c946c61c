"""The Spark jobs of a small night from three CSV files and of its export, by their event logs."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.processes import timed
from benchmarks.workload import small_shop_purchases

RULES = ["--time-col=time", "--catalog-where=stock > 0", "--audience-where=accepts_marketing = 'yes'"]


def write_shop(folder: Path) -> list[str]:
    """Write the files, and return the flags that name them."""
    orders = small_shop_purchases()
    random = np.random.default_rng(0)
    products = pd.DataFrame({"product_id": orders.product_id.unique()})
    products["stock"] = random.integers(20, size=len(products))
    customers = pd.DataFrame({"customer_id": orders.customer_id.unique()})
    customers["accepts_marketing"] = random.choice(["yes", "no"], len(customers), p=[0.8, 0.2])
    files = {"interactions": orders, "catalog": products, "audience": customers}
    for name, rows in files.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return [f"--{name}={folder / name}.csv" for name in files]


def _ends_in_als(job: dict[str, Any]) -> bool:
    stages = sorted(job["Stage Infos"], key=lambda stage: stage["Stage ID"])
    return bool(stages) and "ALS.scala" in stages[-1]["Stage Name"]


def jobs_of(*command: str) -> str:
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as events:
        conf = {"enabled": "true", "dir": Path(events).as_uri(), "compress": "false", "rolling.enabled": "false"}
        logging = [f"--spark-conf=spark.eventLog.{key}={value}" for key, value in conf.items()]
        seconds = timed("fairrec_spark", *command, *logging)[0]
        log = [json.loads(line) for path in Path(events).glob("local-*") for line in path.read_text().splitlines()]
    jobs = [event for event in log if event["Event"] == "SparkListenerJobStart"]
    of_als = sum(map(_ends_in_als, jobs))
    return f"{len(jobs) - of_als} jobs beside the {of_als} of ALS, in {seconds:.0f} s"


def count() -> None:
    for scheme, how in (("", "a local folder"), ("file:", "a URI, through Spark's Delta")):
        with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
            night = [*write_shop(Path(scratch)), *RULES, "--run-date=2026-04-01", f"--out={scheme}{scratch}/out"]
            print(f"  to {how}: {jobs_of('run', *night)}", flush=True)
            print(f"    its export: {jobs_of('export', *night, '--recheck', f'--export={scratch}/m.csv')}", flush=True)
