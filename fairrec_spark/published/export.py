"""Published lists as one CSV file for an email tool."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.csv
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.io.storage import replacing

ROWS_PER_PART = 500_000


def _as_text(name: str) -> Column:
    """A leading apostrophe stops a spreadsheet from running a cell. A plain negative number is no formula."""
    cell = F.col(name).cast("string")
    is_formula = cell.rlike(r"^\s*[=+\-@]|^[\t\r]") & ~cell.rlike(r"\A-\d+(\.\d+)?\z")
    return F.when(is_formula, F.concat(F.lit("'"), cell)).otherwise(cell).alias(name)


def _encode(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        sink = pa.BufferOutputStream()
        pyarrow.csv.write_csv(batch, sink, pyarrow.csv.WriteOptions(include_header=False))
        yield pa.RecordBatch.from_pydict(
            {"text": pa.array([bytes(sink.getvalue())], pa.binary()), "rows": [len(batch)]}
        )


def export(rows: DataFrame, path: str, layout: str, k: int, expected_rows: int) -> None:
    """Write in order of customer and rank. The executors make the text, and the driver only appends it."""
    order = ["customer_id", "rank"]
    if layout == "wide":
        slots = [
            F.max(F.when(F.col("rank") == rank, F.col("product_id"))).alias(f"product_{rank}")
            for rank in range(1, k + 1)
        ]
        rows = rows.groupBy("campaign", "run_date", "run_id", "customer_id").agg(*slots)
        order = ["customer_id"]
    cells = [F.col(name) if name in ("rank", "score") else _as_text(name) for name in rows.columns]
    ordered = rows.repartitionByRange(expected_rows // ROWS_PER_PART + 1, *order).sortWithinPartitions(*order)
    with replacing(rows.sparkSession, path) as file:
        file.write(",".join(rows.columns).encode() + b"\n")
        written = 0
        for part in ordered.select(*cells).mapInArrow(_encode, "text binary, rows long").toLocalIterator():
            file.write(part.text)
            written += part.rows
        if not written:
            raise InputError(f"This run's lists are not the published ones, so {path} was not written. Drop --run-id.")
