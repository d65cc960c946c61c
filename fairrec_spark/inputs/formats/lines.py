"""What the formats of text share: having Spark read files of one dialect, as lines or as cells."""

from __future__ import annotations

import csv
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.text import trimmed
from fairrec_spark.inputs.files import NO_VALUE, reader_of
from fairrec_spark.inputs.formats.dialect import Dialect
from fairrec_spark.inputs.opened import PLACE, WRONG_ENCODING
from fairrec_spark.io.transfer import Batches, upload

UNICODE = {"utf-8": "UTF-8", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE"}
NO_CHARACTER = "\0"

Held = Mapping[str, bytes]  # files that the driver holds, by name
Files = Sequence[str] | Held


def origin_of(dialect: Dialect) -> list[str]:
    """Name the columns that say where a row is from."""
    return ["file", *([PLACE] if dialect.has_places else []), *map(key_column, range(len(dialect.keys)))]


def key_column(place: int) -> str:
    return f"folder_key{place}"


def _keys(dialect: Dialect, path: Column, is_uri: bool) -> dict[str, Column]:
    return {key_column(place): _key_value(key, path, is_uri) for place, key in enumerate(dialect.keys)}


def _key_value(key: str, path: Column, is_uri: bool) -> Column:
    """Take the value of a folder named KEY=VALUE from the path of each row's file. A URI escapes it once more."""
    name = "".join(f"(?:{re.escape(sign)}|%(?:25)?{ord(sign):02X})" if not sign.isalnum() else sign for sign in key)
    value = F.regexp_extract(path, f"(?:^|.*/){name}=([^/]*)/", 1)
    plain = _unescaped(_unescaped(value) if is_uri else value)
    return F.when(value == NO_VALUE, "").when(value.contains("%"), plain).otherwise(value)


def _unescaped(text: Column) -> Column:
    with_signs_kept = F.regexp_replace(F.regexp_replace(text, "%(?![0-9A-Fa-f]{2})", "%25"), r"\+", "%2B")
    return F.url_decode(with_signs_kept)


def spark_cells(spark: SparkSession, files: Sequence[str], dialect: Dialect, schema: str, **options: str) -> DataFrame:
    """Read files as cells of text. One task parses each file whole, since a quoted cell may hold a line break."""
    reader, paths = reader_of(spark, files)
    reader = reader.schema(schema).options(
        recursiveFileLookup="true",  # which turns off the search for partition columns
        encoding=UNICODE.get(dialect.encoding, "ISO-8859-1"),
        multiLine="true",
        lineSep=dialect.newline,
        escape="\\" if dialect.escapes else '"',
        ignoreLeadingWhiteSpace="true",
        **options,
    )
    rows = reader.csv(paths).withColumn("file", F.col("_metadata.file_name"))
    rows = rows.withColumns(_keys(dialect, F.col("_metadata.file_path"), is_uri=True)) if dialect.keys else rows
    if dialect.has_places:
        line = F.monotonically_increasing_id().alias("line")
        rows = rows.withColumn(PLACE, F.struct(F.col("_metadata.file_path").alias("path"), line))
    if dialect.tasks:  # By their cells, since a round robin would first sort them.
        rows = rows.repartition(dialect.tasks, *rows.columns[: rows.columns.index("file")])
    return rows if dialect.encoding in UNICODE else rows.mapInArrow(partial(_decoded, dialect.encoding), rows.schema)


def _decoded(encoding: str, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Decode cells that were read as Latin-1, the only code page of Spark 4, a column at a time."""
    for batch in filter(len, batches):
        columns = []
        width = batch.schema.names.index("file")
        for column in batch.columns[:width]:
            text = NO_CHARACTER.join(column.fill_null("").to_pylist()).encode("latin-1").decode(encoding, "replace")
            columns.append(pa.array(text.split(NO_CHARACTER), column.type))
        yield pa.record_batch([*columns, *batch.columns[width:]], batch.schema.names)


def uploaded(
    spark: SparkSession, files: Held, dialect: Dialect, split: Callable[[str], Iterator[Any]], kind: str
) -> DataFrame:
    """Split files that the driver holds, and upload each piece as a row of `line` and its origin."""
    tables = []
    arrow_type = pa.string() if kind == "string" else pa.list_(pa.string())
    for name, data in files.items():
        items = split(data.decode(dialect.encoding, "replace").lstrip("\ufeff"))
        try:
            while chunk := list(islice(items, 50_000)):
                tables.append(pa.table({"line": pa.array(chunk, arrow_type), "path": [name] * len(chunk)}))
        except csv.Error as error:
            raise InputError(f"Cannot read {name}: {error}. Look for an unclosed quote.") from None
    table = pa.concat_tables(tables)
    rows = upload(
        spark, table.append_column("number", [np.arange(len(table))]), f"line {kind}, path string, number long"
    )
    place = F.struct("path", F.col("number").alias("line"))
    origin = {"file": F.substring_index("path", "/", -1), PLACE: place, **_keys(dialect, F.col("path"), is_uri=False)}
    return rows.withColumns(origin).select("line", *origin_of(dialect))


def with_roles(rows: DataFrame, chosen: dict[str, Column], fault: Column) -> DataFrame:
    cells = (cell.alias(role) for role, cell in chosen.items() if not role.startswith("folder_key"))
    return flag_wrong_encoding(rows.select(*cells, fault.alias("fault")))


def flag_wrong_encoding(rows: DataFrame) -> DataFrame:
    """Set the fault of rows whose ids have the character that stands for bytes outside the encoding."""
    ids = [F.col(role).contains("\ufffd") for role in ("customer", "product", "producer") if role in rows.columns]
    return rows.withColumn(
        "fault", F.coalesce("fault", F.when(reduce(operator.or_, ids, F.lit(False)), WRONG_ENCODING))
    )


def lines_of(spark: SparkSession, files: Files, dialect: Dialect) -> DataFrame:
    if isinstance(files, Mapping):
        rows = uploaded(spark, files, dialect, lambda text: iter(text.split(dialect.newline)), "string")
    else:
        rows = spark_cells(spark, files, dialect, "line string", sep="\x01", quote=NO_CHARACTER)
    return rows.select(trimmed(F.col("line")).alias("line"), *origin_of(dialect)).where(F.col("line") != "")
