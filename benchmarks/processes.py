"""Whole processes, from factor files to Delta tables."""

from __future__ import annotations

import json
import mmap
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.arrays import REPEATS
from benchmarks.spark_top_k import save_as_model
from benchmarks.workload import K, factors, purchases
from fairrec_spark.core.native.compiled import Array

FILES = 4


def _write_factors(folder: Path, m: int, n: int) -> None:
    for name, rows in zip(("customers", "products"), factors(m, n), strict=True):
        (folder / name).mkdir()
        for i, ids in enumerate(np.array_split(np.arange(len(rows), dtype=np.int32), FILES)):
            starts = np.arange(len(ids) + 1, dtype=np.int32) * rows.shape[1]
            features = pa.ListArray.from_arrays(starts, rows[ids].ravel())
            pq.write_table(pa.table({"id": ids, "features": features}), folder / name / f"{i}.parquet")


@contextmanager
def factor_files(m: int, n: int) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        _write_factors(Path(scratch), m, n)
        yield Path(scratch)


def timed(*arguments: Any) -> tuple[float, float, str]:
    """Seconds, the Python process's peak resident GB (from /proc, so on Linux), and its standard output."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start, peak = time.perf_counter(), 0.0
        process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stdout=out, stderr=err)
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status")
            if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
                peak = int(found[1]) * 1024 / 1e9
            time.sleep(0.05)
        seconds = time.perf_counter() - start
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise RuntimeError(err.read()[-3_000:])
        return seconds, peak, out.read()


def fairrec(*arguments: Any, root: str = "") -> dict[str, Any]:
    """The run record, with `seconds` and `peak_gb`. Every run has a new output, under `root`, so nothing is reused."""
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as out:
        seconds, peak, printed = timed("fairrec_spark", *arguments, "--out", f"{root}{out}", "--json")
    record = json.loads(printed)
    print(f"    stages: {record['timings']}", flush=True)
    return dict(record, seconds=seconds, peak_gb=peak)


def from_factors(folder: Path, alpha: float, k: int = K, root: str = "") -> dict[str, Any]:
    sources = ["--customer-factors", folder / "customers", "--product-factors", folder / "products"]
    record = fairrec("run", *sources, "--k", k, "--alpha", alpha, root=root)
    print(
        f"  fairrec run, {record['customers']:,} x {record['products']:,}, alpha {alpha}: "
        f"{record['seconds']:.0f} s, peak {record['peak_gb']:.2f} GB, rescoring {record['rescored_share']:.1%}, "
        f"the driver's own {record['driver_seconds']:.0f} s",
        flush=True,
    )
    return record


def against_spark(m: int, n: int, alphas: tuple[float, ...]) -> None:
    with factor_files(m, n) as folder:
        save_as_model(folder)
        baseline = timed("benchmarks.spark_top_k", folder, K)[0]
        print(f"  recommendForAllUsers({K}) and its write, {m:,} x {n:,}: {baseline:.0f} s", flush=True)
        for alpha in alphas:
            print(f"    {baseline / from_factors(folder, alpha)['seconds']:.1f}x faster", flush=True)


def from_a_raw_file() -> None:
    if not (plays := Path(os.environ.get("FAIRREC_REFERENCE", ""), "data/lastfm/user_artists.dat")).is_file():
        return print("  skipped: FAIRREC_REFERENCE does not name the Last.fm data")
    columns = ["--customer-col", "userID", "--product-col", "artistID", "--value-col", "weight"]

    def script(session: str) -> float:
        with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
            return timed("benchmarks.spark_als", plays.resolve(), f"{scratch}/top-k", K, session)[0]

    runs = [
        (fairrec("run", "--interactions", plays, *columns, "--k", K)["seconds"], script("same"), script("general"))
        for _ in range(REPEATS)
    ]
    print(f"    seconds: {np.round(runs, 1).tolist()}")
    ours, *baselines = np.median(runs, axis=0)
    for session, baseline in zip(("same", "general"), baselines, strict=True):
        print(f"  Last.fm: {ours:.1f} s against {baseline:.1f} s with the {session} session, {ours / baseline:.2f}x")


def lookups(m: int, n: int) -> None:
    with factor_files(m, n) as folder:
        sources, out = (
            ["--customer-factors", folder / "customers", "--product-factors", folder / "products"],
            folder / "out",
        )
        timed("fairrec_spark", "run", *sources, "--k", K, "--out", out)
        baseline = timed("benchmarks.spark_one_row", out / "recommendations")[0]
        for command in (["explain", "--customer", m // 2], ["report", "--report", folder / "report.html"], ["status"]):
            seconds = timed("fairrec_spark", *command, "--out", out)[0]
            print(f"  {command[0]}: {seconds:.1f} s against {baseline:.1f} s, {seconds / baseline:.2f}x", flush=True)


def scaling(m: int, n: int) -> None:
    seconds = []
    for size in ((m, n), (10 * m, n), (m, 10 * n)):
        with factor_files(*size) as folder:
            seconds.append(from_factors(folder, 1)["seconds"])
    print(f"  ten times the customers: {seconds[1] / seconds[0]:.1f}x; the products: {seconds[2] / seconds[0]:.1f}x")


def resident_below(pid: int) -> int:
    """Add up the resident bytes of all the processes that descend from one."""
    parents = {}
    pages = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # It has just ended.
            fields = path.read_text().rpartition(")")[2].split()
            parents[int(path.parent.name)] = int(fields[1])
            pages[int(path.parent.name)] = int(fields[21])

    def below(parent: int) -> int:
        return sum(pages[child] + below(child) for child in parents if parents[child] == parent)

    return below(pid) * mmap.PAGESIZE


def large_audiences(*sizes: int) -> None:
    """Also watch the memory of all the run's processes together, and the disk that it fills."""
    seconds = []
    for m in sizes:
        with factor_files(m, 2_000) as folder, ThreadPoolExecutor(1) as pool:
            before = shutil.disk_usage(folder).used
            running = pool.submit(from_factors, folder, 0.5, k=10)
            peaks = np.zeros(2)
            while wait([running], 1).not_done:
                peaks = np.maximum(peaks, [resident_below(os.getpid()), shutil.disk_usage(folder).used - before])
        record = running.result()
        seconds.append(record["seconds"])
        memory, disk = peaks / 1e9
        print(f"    {record['status']}, {record['audit']}")
        print(f"    {seconds[-1] / seconds[0]:.2f}x; {memory:.1f} GB in all, {disk:.0f} GB of disk", flush=True)


def packing() -> None:
    """Writing and reading 200,000 candidate lists as arrays of numbers, and as one binary cell each."""
    from fairrec_spark.io.packing import pack
    from fairrec_spark.io.session.start import session
    from fairrec_spark.io.transfer import download
    from fairrec_spark.settings import SessionSettings

    def rows(is_packed: bool, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            lists = np.random.default_rng(batch[0][0].as_py()).integers(20_000, size=(len(batch), 180), dtype=np.int32)
            plain = pa.ListArray.from_arrays(np.arange(len(batch) + 1, dtype=np.int32) * 180, lists.ravel())
            yield pa.record_batch([pack(lists.astype(np.uint16)) if is_packed else plain], ["cell"])

    with session(SessionSettings()) as spark, tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        for number, kind in enumerate(["binary", "array<int>"] * 2):  # The first two warm up.
            start, frame = time.perf_counter(), spark.range(200_000)
            frame = frame.mapInArrow(partial(rows, kind == "binary"), f"cell {kind}")
            frame.write.format("delta").save(f"{scratch}/{number}")
            download(spark.read.format("delta").load(f"{scratch}/{number}"))
            if number > 1:
                print(f"  {kind}: {time.perf_counter() - start:.1f} s", flush=True)


def training(name: str, pairs: tuple[Array, Array]) -> None:
    """A night that trains, and the next under `--retrain-days`, which has a hundredth more rows."""
    table = pa.table(pairs, ["customer_id", "product_id"])

    def night(folder: str, date: str, rows: int) -> float:
        pq.write_table(table[:rows], path := Path(folder, "purchases.parquet"))
        run = ["run", "--interactions", path, "--k", K, "--retrain-days", 7, "--out", f"{folder}/out"]
        seconds, _, printed = timed("fairrec_spark", *run, "--run-date", date, "--json")
        print(f"    {seconds:.0f} s, stages: {json.loads(printed)['timings']}", flush=True)
        return seconds

    runs = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
            runs.append(
                [night(scratch, "2026-03-01", len(table) * 99 // 100), night(scratch, "2026-03-02", len(table))]
            )
    trains, keeps = np.median(runs, axis=0)
    print(
        f"  {len(table):,} {name} purchases: {keeps:.0f} s against {trains:.0f} s with training, {keeps / trains:.2f}x"
    )


def als_blocks(m: int, n: int) -> None:
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch:
        pq.write_table(
            pa.table(purchases(m, n), ["customer_id", "product_id"]), path := Path(scratch, "purchases.parquet")
        )
        for blocks in (2, 10):
            print(
                f"  {blocks} blocks: "
                f"{fairrec('train', '--interactions', path, '--als-blocks', blocks)['timings']['train']:.0f} s"
            )


def demo() -> None:
    print(f"  fairrec demo: {fairrec('demo')['seconds']:.0f} s")
