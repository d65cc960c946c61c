"""Reading and checking clean rows, with and without the checks of the ids' spellings."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from benchmarks.arrays import timed
from benchmarks.workload import PURCHASES, purchases
from fairrec_spark.io.readers.inputs import prepare
from fairrec_spark.io.session.start import session
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.pipeline.steps import Steps
from fairrec_spark.pipeline.store import MemoryStore
from fairrec_spark.settings import Settings
from fairrec_spark.stages.ids import reconcile

FILES = 4


def write_rows(folder: Path, rows: int) -> None:
    customers, products = (pa.array(ids).cast(pa.string()) for ids in purchases(rows // PURCHASES, 20_000))
    ids = pc.binary_join_element_wise("C", customers, ""), pc.binary_join_element_wise("SKU", products, "-")
    table = pa.table([*ids, np.ones(rows, np.int32)], ["customer_id", "product_id", "value"])
    for kind, write in (("csv", pyarrow.csv.write_csv), ("parquet", pyarrow.parquet.write_table)):
        (folder / kind).mkdir()
        for part in range(FILES):
            write(table.slice(part * rows // FILES, rows // FILES), folder / kind / f"{part}.{kind}")


def against_exact_ids(rows: int) -> None:
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch, session(Settings()) as spark:
        write_rows(Path(scratch), rows)

        def seconds(source: str, ids: str) -> float:
            settings, steps = Settings.model_validate({"ids": ids}), Steps(spark, MemoryStore(spark), Progress())
            opener = prepare("interactions", f"{scratch}/{source}", settings, must_be_local=True)
            taken = timed(lambda: reconcile(steps.read({"interactions": opener}, settings), {}))[0]
            steps.caches.release()
            return taken

        for kind in ("parquet", "csv"):
            seconds(f"{kind}/0.{kind}", "tidy")  # to warm the JVM
            exact, tidy = seconds(kind, "exact"), seconds(kind, "tidy")
            print(f"  {rows:,} rows of {kind}: {tidy:.1f} s against {exact:.1f} s, {tidy / exact:.2f}x", flush=True)
