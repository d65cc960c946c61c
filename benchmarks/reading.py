"""Reading and checking clean rows, against the last commit that neither checked spellings nor kept the rows."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from benchmarks.arrays import REPEATS, timed
from benchmarks.workload import PURCHASES, purchases
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.session.start import session
from fairrec_spark.settings import Settings

BEFORE = "567039f"
FILES = 4


def write_rows(folder: Path, rows: int) -> None:
    customers, products = (pa.array(ids).cast(pa.string()) for ids in purchases(rows // PURCHASES, 20_000))
    ids = pc.binary_join_element_wise("C", customers, ""), pc.binary_join_element_wise("SKU", products, "-")
    table = pa.table([*ids, np.ones(rows, np.int32)], ["customer_id", "product_id", "value"])
    for kind, write in (("csv", pyarrow.csv.write_csv), ("parquet", pyarrow.parquet.write_table)):
        (folder / kind).mkdir()
        for part in range(FILES):
            write(table.slice(part * rows // FILES, rows // FILES), folder / kind / f"{part}.{kind}")


def install_earlier(folder: Path) -> None:
    """That commit's package, as `earlier`, so that both can take turns on one JVM."""
    archive = subprocess.check_output(["git", "archive", f"{BEFORE}:fairrec_spark"], cwd=Path(__file__).parents[1])
    (folder / "earlier").mkdir()
    subprocess.run(["tar", "x", "-C", folder / "earlier"], input=archive, check=True)
    for module in folder.rglob("*.py"):
        module.write_text(module.read_text().replace("fairrec_spark", "earlier"))
    sys.path.append(str(folder))


def against_earlier(rows: int) -> None:
    with tempfile.TemporaryDirectory(prefix="fairrec-bench-") as scratch, session(Settings()) as spark:
        install_earlier(Path(scratch))
        write_rows(Path(scratch), rows)

        def seconds(package: str, kind: str) -> float:
            settings, caches = import_module(f"{package}.settings").Settings(), Caches()
            opener = import_module(f"{package}.io.readers.inputs").prepare(
                "interactions", f"{scratch}/{kind}", settings, True
            )
            screen, more = import_module(f"{package}.stages.read").screen, [] if package == "earlier" else [caches]
            taken = timed(lambda: screen("interactions", opener(spark), settings, *more))[0]
            caches.release()
            return taken

        for kind in ("parquet", "csv"):
            runs = [(seconds("earlier", kind), seconds("fairrec_spark", kind)) for _ in range(REPEATS)]
            before, now = np.median(runs, axis=0)
            print(f"  {rows:,} rows of {kind}: {now:.1f} s against {before:.1f} s, {now / before:.2f}x", flush=True)
