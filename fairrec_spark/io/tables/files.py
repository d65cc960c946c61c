"""The Parquet files of a local table, written and searched with Arrow."""

from __future__ import annotations

import secrets
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fairrec_spark.io.storage import sync
from fairrec_spark.io.tables.table import Matching

BATCH_ROWS = 65_536
GROUP_BYTES = 8 << 20  # of a row group, which is the least that a task or a look-up reads


class Target(NamedTuple):
    """What a task needs to write its file."""

    folder: str
    schema: pa.Schema
    constants: dict[str, Any]  # the columns of the stamp that are not partition columns


def write_file(target: Target, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Write one Parquet file and sync it to disk, if there is a row. Yield its path and number of rows."""
    path = f"{secrets.token_hex(1)}/part-{uuid.uuid4()}.parquet"
    rows = 0
    writer = None
    for table in _row_groups(batches):
        for name, value in target.constants.items():
            table = table.append_column(name, pa.repeat(value, len(table)))
        if writer is None:
            Path(target.folder, path).parent.mkdir(exist_ok=True)
            varied = {
                field.name
                for field in target.schema
                if field.type in (pa.binary(), pa.float64(), pa.list_(pa.float32()))
            }
            writer = pq.ParquetWriter(
                Path(target.folder, path),
                target.schema,
                use_dictionary=[name for name in target.schema.names if name not in varied],
                compression={name: "none" if name in varied else "snappy" for name in target.schema.names},
                write_statistics=["turn", "position"],
                store_schema=False,
            )
        writer.write_table(table.select(target.schema.names).cast(target.schema), len(table))
        rows += len(table)
    if writer:
        writer.close()
        file = Path(target.folder, path)
        sync(file, file.parent, file.parent.parent)
        yield pa.RecordBatch.from_pydict({"path": [path], "rows": [rows]})


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        step = max(1, len(batch) * GROUP_BYTES // max(batch.nbytes, 1))
        for first in range(0, len(batch), step):
            waiting.append(batch.slice(first, step))
            if sum(each.nbytes for each in waiting) >= GROUP_BYTES / 2:
                yield pa.Table.from_batches(waiting)
                waiting = []
    if waiting:
        yield pa.Table.from_batches(waiting)


def _matches(ids: pa.ChunkedArray, matching: Matching) -> pa.ChunkedArray:
    if pa.types.is_string(ids.type):
        return pc.is_in(pc.utf8_lower(ids) if matching.ignores_case else ids, pa.array(matching.texts, ids.type))
    values = []
    for text in matching.texts:
        with suppress(pa.ArrowException):
            value = pa.scalar(text).cast(ids.type)
            values += [value.as_py()] if not pa.types.is_integer(ids.type) or str(value) == text else []
    return pc.is_in(ids, pa.array(values, ids.type))


def batches_of(
    file: pq.ParquetFile, columns: Sequence[str], matching: Matching | None, limit: int | None
) -> Iterator[pa.RecordBatch]:
    """Read those of the columns that the file has, from the row groups that hold a matching id."""
    with file:
        held = [name for name in columns if name in file.schema_arrow.names]
        if matching is None:
            yield from file.iter_batches(limit or BATCH_ROWS, columns=held)
            return
        for group in range(file.num_row_groups):
            chosen = _matches(file.read_row_group(group, [matching.column])[0], matching)
            if pc.any(chosen).as_py():
                yield from file.read_row_group(group, held).filter(chosen).to_batches()
