"""Reading exactly the given Parquet files, whatever their folders and schemas."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_schema
from pyspark.sql.types import BinaryType, LongType, StringType, StructField, StructType

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.inputs.files import keys_of, reader_of, shown
from fairrec_spark.io.storage import list_files, literal
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.io.transfer import upload

MAGIC = b"PAR1"
LINE = "__fairrec_line"  # the number of each row, in a file that the driver held
_REWRITE = "Write it again, with the needed columns as text, numbers or times."

# (the columns of a file, its name) -> those that are needed
Chooser = Callable[[Sequence[str], str], list[str]]


def _inside_delta(file: str, root: str) -> InputError:
    return InputError(
        f"{shown(file)} belongs to the Delta table {shown(root)}. As plain Parquet it would bring back deleted rows. "
        f"Give the table's root, {shown(root)}, or a view of the rows that you want."
    )


def refuse_local_delta_files(files: Sequence[str]) -> None:
    for folder, file in {parent: each for each in files for parent in Path(shown(each)).parents}.items():
        if (folder / "_delta_log").is_dir():
            raise _inside_delta(file, str(folder))


def refuse_remote_delta_files(spark: SparkSession, files: Sequence[str]) -> None:
    common = files[0].rpartition("/")[0]
    while not all(file.startswith(f"{common}/") for file in files):
        common = common.rpartition("/")[0]
    above = [literal(common[: slash.start()]) for slash in re.finditer(r"(?<![:/])/", f"{common}/")]
    depth = max(file.count("/") for file in files) - common.count("/")
    for folder in [*above, *(literal(common) + "/*" * level for level in range(1, depth))]:
        commits = []
        with suppress(Exception):  # The folders above an input need not be readable.
            commits = list_files(spark, f"{folder}/_delta_log/*.json")
        for root in {commit.rpartition("/_delta_log/")[0] for commit in commits}:
            inside = next((file for file in files if file.startswith(f"{root}/")), None)
            if inside:
                raise _inside_delta(inside, root)


def _schema(footer: str | pa.BufferReader, file: str) -> pa.Schema:
    try:
        held = pq.read_metadata(footer).schema
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {shown(file)} as Parquet: {error} Check that it is whole.") from None
    instants = {column.path for column in held if column.physical_type == "INT96"}  # Spark's own, in UTC
    return pa.schema(
        field.with_type(pa.timestamp("us", "UTC")) if field.name in instants else field
        for field in held.to_arrow_schema()
    )


def local_schemas(files: Sequence[str]) -> dict[str, pa.Schema]:
    return {file: _schema(shown(file), file) for file in files}


def _remote_schemas(spark: SparkSession, files: Sequence[str]) -> dict[str, pa.Schema]:
    """Fetch each file's footer, since Spark gives only one schema for all. The executors read the files whole."""
    reader, paths = reader_of(spark, files)
    size = " + ".join(f"CAST(conv(hex(substring(content, {i - 8}, 1)), 16, 10) AS long) * {256**i}" for i in range(4))
    footer = F.expr(f"substring(content, -CAST(least({size} + 8, length(content)) AS int))")
    rows = reader.format("binaryFile").option("recursiveFileLookup", "true").load(paths).select("path", footer)
    return {path: _schema(pa.BufferReader(MAGIC + bytes(end)), path) for path, end in rows.toLocalIterator()}


def _partitioning(file: str, root: str) -> tuple[str, tuple[str, ...]]:
    """Find the folder above a file's key=value folders, and their keys. Folders above `root` do not count.

    >>> _partitioning("/a=1/orders/day=3/part.parquet", "/a=1/orders")
    ('/a=1/orders', ('day',))
    """
    parts = file.split("/")[:-1]
    keyed = [i for i in range(len(parts) - file.rpartition(root)[2].count("/") + 1, len(parts)) if "=" in parts[i]]
    return "/".join(parts[: keyed[0]]) if keyed else "", tuple(parts[i].partition("=")[0] for i in keyed)


def _open(spark: SparkSession, files: list[str], base: str, schema: StructType | None = None) -> DataFrame:
    reader, paths = reader_of(spark, files)
    reader = reader.option("basePath", base) if base else reader.option("recursiveFileLookup", "true")
    frame = (reader if schema is None else reader.schema(schema)).parquet(*paths)
    keys = keys_of(files[0], base)
    found = frame.schema  # Spark Connect opens the files only now.
    if not any(field.name in keys and field.dataType != StringType() for field in found):
        return frame
    as_text = [StructField(field.name, StringType()) if field.name in keys else field for field in found]
    return reader.schema(StructType(as_text)).parquet(*paths)  # Spark would take 007 for the number 7.


def _open_alike(spark: SparkSession, files: list[str], base: str, fields: Sequence[pa.Field]) -> DataFrame:
    """Open files that agree in the needed `fields`. Their other columns may have types that Spark refuses."""
    try:
        with suppress(Exception):
            return _with_local_times(_open(spark, files, base), fields)
        return _with_local_times(_open(spark, files, base, _readable(fields)), fields)
    except Exception as error:
        raise InputError(f"Cannot read {shown(files[0])} as Parquet: {first_line(error)} {_REWRITE}") from error


def _with_local_times(frame: DataFrame, fields: Sequence[pa.Field]) -> DataFrame:
    """Turn nanoseconds that have no zone, as pandas writes them, back into times. As numbers they would mean UTC."""
    for field in fields:
        if field.type == pa.timestamp("ns") and dict(frame.dtypes).get(field.name) == "bigint":
            since = f"INTERVAL '0.000001' SECOND * ({quoted(field.name)} div 1000)"
            frame = frame.withColumn(field.name, F.expr(f"TIMESTAMP_NTZ'1970-01-01 00:00:00' + {since}"))
    return frame


def _readable(fields: Sequence[pa.Field]) -> StructType:
    """Make a schema of the fields that Spark has a type for. It reads times in nanoseconds only as numbers."""
    schema = StructType()
    for field in fields:
        with suppress(TypeError):
            if pa.types.is_timestamp(field.type) and field.type.unit == "ns":
                schema.add(field.name, LongType())
            elif pa.types.is_fixed_size_binary(field.type) or str(field.type) == "extension<arrow.uuid>":
                schema.add(field.name, BinaryType())
            elif not pa.types.is_time(field.type):
                schema.add(field.name, from_arrow_type(field.type, prefer_timestamp_ntz=True))
    return schema


def from_bytes(
    spark: SparkSession, name: str, data: bytes, count: Callable[[str, int], None], root: str
) -> DataFrame | None:
    """Upload a file that the driver holds, or give None if it has no rows. `count` is told its size first."""
    fields = list(_schema(pa.BufferReader(data), name))
    schema = _readable(fields)
    file = pq.ParquetFile(pa.BufferReader(data))
    count(name, sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
    try:
        table = file.read(schema.names).select(schema.names).cast(to_arrow_schema(schema))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {name} as Parquet: {error} {_REWRITE}") from None
    for key, value in keys_of(name, root).items():
        if key not in schema.names:
            table = table.append_column(key, pa.repeat(value, len(table)))
            schema = schema.add(key, StringType())
    table = table.append_column(LINE, [np.arange(len(table))])
    schema = schema.add(LINE, LongType())
    return _with_local_times(upload(spark, table, schema), fields) if len(table) else None


def read_by_schema(
    spark: SparkSession, schemas: dict[str, pa.Schema], root: str, choose: Chooser
) -> Iterator[tuple[str, DataFrame]]:
    """Yield a frame for each group of files that agree in the needed columns, with the name of one of them."""
    groups = defaultdict(list)
    # A day without rows may be written without columns too.
    for file, schema in ({file: schema for file, schema in schemas.items() if schema.names} or schemas).items():
        base, keys = _partitioning(file, root)
        needed = choose([*schema.names, *(key for key in keys if key not in schema.names)], shown(file))
        fields = tuple(schema.field(name).with_nullable(True) for name in needed if name in schema.names)
        groups[fields, (base, keys) if len(fields) < len(needed) else ("", ())].append(file)
    for (fields, (base, _)), files in groups.items():
        yield shown(files[0]), _open_alike(spark, files, base, fields)


def read_remote(spark: SparkSession, files: list[str], root: str, choose: Chooser) -> list[tuple[str, DataFrame]]:
    """Do as `read_by_schema`, but without fetching footers where Spark finds the files alike."""
    layouts = {_partitioning(file, root) for file in files}
    if len(layouts) == 1:
        with suppress(Exception):
            frame = _open(spark, files, layouts.pop()[0])
            columns = [F.col(quoted(name)) for name in choose(frame.columns, root)]
            filled = frame.groupBy("_metadata.file_path").agg(F.least(F.lit(1), *map(F.count, columns)).alias("filled"))
            reader, paths = reader_of(spark, files)
            merged = reader.options(mergeSchema="true", recursiveFileLookup="true").parquet(*paths)
            if len(files) == 1 or (set(merged.columns) <= set(frame.columns) and filled.where("filled = 0").isEmpty()):
                return [(files[0], frame)]
    return list(read_by_schema(spark, _remote_schemas(spark, files), root, choose))


def first_rows(file: IO[bytes], most: int) -> tuple[pa.Table, int]:
    """Read up to `most` rows. Also returns how many the file has."""
    held = pq.ParquetFile(file)
    batches = islice(held.iter_batches(max(most, 1)), 1)
    return pa.Table.from_batches(batches, held.schema_arrow), held.metadata.num_rows
