"""Paths and patterns, on this machine and on the session's storage.

Storage is reached through Spark's own readers. They alone serve every session with its own credentials: a client of
Spark Connect has no Hadoop, and Arrow knows neither Spark's settings nor Databricks' volumes.
"""

from __future__ import annotations

import glob
import lzma
import os
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn
from urllib.parse import unquote

from pyspark.sql import DataFrameReader, SparkSession, Window
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.columns import MissingColumn
from fairrec_spark.io.storage import file_sizes, literal
from fairrec_spark.limits import MAX_COLUMNS, MAX_JSON_RECORD

LONGEST_SAMPLE = MAX_JSON_RECORD + 1  # a sample goes on to the end of its last line, up to this many bytes
_DATA_NAME = re.compile(r"(?i)_.*\.(parquet|csv|tsv|txt|dat|jsonl?|ndjson|xlsx|zip)(\.gz|\.bz2)?")
SAMPLE_BYTES = 1 << 18
SAMPLE_ROWS = 2_000
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"  # of a folder named KEY=VALUE
# What Python's readers of zip, gzip, XML and JSON raise on damaged bytes.
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, SyntaxError, ValueError)


def shown(file: str) -> str:
    return file.removeprefix("file:")


def absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _hidden(name: str) -> bool:
    """Tell whether a name is of a marker, checksum or unfinished file, as Spark does, or of an Excel lock file."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def refuse_unreadable(error: OSError) -> NoReturn:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check the permissions.")


def _walk(top: str) -> Iterator[str]:
    seen = set()
    for folder, folders, names in os.walk(top, onerror=refuse_unreadable, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen:  # A link leads back.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not _hidden(name))
        yield from (os.path.join(folder, name) for name in names)


def local_files(source: str) -> list[str]:
    """List the data files of a file, folder or pattern on this machine."""
    source = os.path.expanduser(source)
    found: set[str] = set()
    fixed = os.path.dirname(re.split(r"[*?\[]", source)[0])
    for match in [source] if os.path.exists(source) else glob.glob(source, recursive=True):
        folder = match if os.path.isdir(match) else os.path.dirname(match)
        if match == source or not any(map(_hidden, Path(folder[len(fixed) :]).parts)):
            found.update(_walk(match) if os.path.isdir(match) else [match])
    for file in sorted(found):
        name = os.path.basename(file)
        if _hidden(name) and (file == source or _DATA_NAME.fullmatch(name)):
            raise InputError(f"Spark skips files whose name starts with a dot or an underscore. Rename or move {file}.")
    return sorted({os.path.abspath(file) for file in found if not _hidden(os.path.basename(file))})


def _fixed_folder(pattern: str) -> str:
    return re.split(r"[*?\[{]", pattern)[0].rpartition("/")[0]


def root_of(source: str) -> str:
    """Give the part of a path or pattern that has no wildcard, without its scheme and host.

    >>> root_of("s3://shop/orders/2026-*/*.csv")
    '/orders'
    """
    is_pattern = re.search(r"[*?\[{]", source) and not os.path.exists(source)
    return re.sub(r"^[^/]+:(//[^/]*)?", "", _fixed_folder(source) if is_pattern else source).rstrip("/")


def keys_of(file: str, root: str) -> dict[str, str]:
    """Read the columns that a file gets from folders named KEY=VALUE below `root`. They are text, so 007 stays 007.

    >>> keys_of("/a=1/orders/sku=007/at=10%3A30/part.csv", "/a=1/orders")
    {'sku': '007', 'at': '10:30'}
    """
    folders = file.partition(f"{root}/")[2].split("/")[:-1] if root else []
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder[1:])
    return {unquote(key): "" if value == NO_VALUE else unquote(value) for key, value in pairs}


def remote_files(spark: SparkSession, source: str) -> dict[str, int]:
    """Map the non-empty files of a path or pattern on the session's storage to their sizes."""
    if "**" not in source:
        return file_sizes(spark, source)
    # Hadoop takes ** for *, which would lose the files at every other depth.
    root = _fixed_folder(source)
    tokens = {
        "**/": "(.*/)?",
        "**": ".*",
        "*": "[^/]*",
        "?": "[^/]",
        "{": "(",
        "}": ")",
        "[": "[",
        "]": "]",
        "[!": "[^",
    }
    tokens |= {"-": "-"} | ({",": "|"} if "{" in source else {})
    rest = re.sub(r"\*\*/?|\[!|.", lambda token: tokens.get(token[0], re.escape(token[0])), source[len(root) + 1 :])
    pattern = re.compile(f"{re.escape(root_of(source))}/{rest}(/.*)?$")
    return {file: size for file, size in file_sizes(spark, root).items() if pattern.search(file)}


def reader_of(spark: SparkSession, files: Sequence[str]) -> tuple[DataFrameReader, list[str]]:
    """Make a reader, and the paths with which it opens exactly these files."""
    reader = spark.read.option("ignoreMissingFiles", "false").option("ignoreCorruptFiles", "false")
    if not any(":" in file.partition("/")[2].partition("/")[2] for file in files):
        return reader, [literal(file) for file in files]
    # Hadoop takes a colon for the end of a scheme, both when it expands a pattern and when it names a checksum file.
    plain = {"fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem", "fs.file.impl.disable.cache": "true"}
    return reader.options(**plain, __globPaths__="false"), list(files)


def remote_sample(spark: SparkSession, file: str) -> bytes:
    reader, paths = reader_of(spark, [file])
    line = F.substring(F.col("value").cast("binary"), 1, LONGEST_SAMPLE).alias("line")
    lines = reader.option("lineSep", "\n").text(paths).coalesce(1).limit(SAMPLE_ROWS).select(line)
    lines = lines.withColumn("number", F.monotonically_increasing_id())
    in_order = Window.partitionBy(F.lit(0)).orderBy("number")  # With no partition, Connect warns of these few rows.
    before = F.sum(F.length("line") + 1).over(in_order) - F.length("line")
    return b"\n".join(
        row.line for row in lines.withColumn("before", before).where(f"before <= {SAMPLE_BYTES}").collect()
    )


def remote_bytes(spark: SparkSession, file: str) -> bytes:
    reader, paths = reader_of(spark, [file])
    return bytes(reader.format("binaryFile").load(paths).select("content").collect()[0][0])


def by_first_line(spark: SparkSession, files: Sequence[str]) -> list[list[str]]:
    """Group text files by their first line, in one job."""
    reader, paths = reader_of(spark, files)
    lines = reader.option("lineSep", "\n").option("recursiveFileLookup", "true").text(paths)
    lines = lines.where("_metadata.file_block_start = 0").select(
        "_metadata.file_path", F.xxhash64("value").alias("line"), F.monotonically_increasing_id().alias("number")
    )
    first = {unquote(path): line for path, line in lines.groupBy("file_path").agg(F.min_by("line", "number")).collect()}
    first = {re.sub("^file:/+", "file:/", path): line for path, line in first.items()}
    groups = defaultdict(list)
    for file in files:
        groups[first.get(file, file)].append(file)
    return list(groups.values())


def refuse_unlike(source: str, file_by_roles: dict[tuple[str, ...], str]) -> None:
    if len(file_by_roles) > 1:
        examples = " and ".join(map(shown, list(file_by_roles.values())[:3]))
        raise InputError(f"The files of {source} differ in their columns, such as {examples}. Make them agree.")


def refuse_wide(where: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{where} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Export only the columns that are "
            "needed. If each is a product, write one row for each pair, or give the scores as --score-matrix."
        )


@contextmanager
def among_others(file: str, count: int) -> Iterator[None]:
    """Add to a missing column's remedy that the file, as one of `count`, may not belong to the input at all."""
    try:
        yield
    except MissingColumn as error:
        if count == 1:
            raise
        raise MissingColumn(f"{error} It is one of {count:,} files; if it does not belong, {picking(file)}") from None


def picking(file: str) -> str:
    """Say how to read only some of the files of the input that holds this one."""
    archive = re.match(r"(?i)(.+?\.zip)/", shown(file))
    if archive:
        return f"name the right ones as '{archive[1]}#NAME', where NAME may be a pattern."
    return "give a pattern that picks the right ones."
