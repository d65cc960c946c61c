"""The Spark jobs, scans and Delta commits of one run from a text file, by its event log."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.processes import timed
from benchmarks.workload import purchases


def count() -> None:
    for scheme, how in (("", "a local folder"), ("file:", "a URI, through Spark's Delta")):
        with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
            (events := Path(scratch, "events")).mkdir()
            rows = pd.DataFrame(dict(zip(("customer_id", "product_id"), purchases(10_000, 1_000), strict=True)))
            rows.to_csv(source := Path(scratch, "purchases.csv"), index=False)
            conf = {"enabled": "true", "dir": events.as_uri(), "compress": "false", "rolling.enabled": "false"}
            flags = [f"--spark-conf=spark.eventLog.{key}={value}" for key, value in conf.items()]
            seconds = timed(
                "fairrec_spark", "run", "--interactions", source, "--out", f"{scheme}{scratch}/out", *flags
            )[0]
            log = [json.loads(line) for path in events.glob("local-*") for line in path.read_text().splitlines()]
            jobs = sum(event["Event"] == "SparkListenerJobStart" for event in log)
            reads = [event["Task Metrics"]["Input Metrics"] for event in log if "Task Metrics" in event]
            scans = sum(read["Bytes Read"] == source.stat().st_size for read in reads)
            commits = len(list(Path(scratch, "out").glob("*/_delta_log/*.json")))
            print(
                f"  {len(rows):,} rows to {how}: {seconds:.0f} s, {jobs} jobs, {scans} scans, {commits} commits",
                flush=True,
            )
