"""Opening text files, which may each be written in their own way."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.inputs import files
from fairrec_spark.inputs.cells.numbers import with_numbers
from fairrec_spark.inputs.cells.text import computed_once
from fairrec_spark.inputs.cells.times import are_iso
from fairrec_spark.inputs.columns import KNOWN, OWN
from fairrec_spark.inputs.files import SAMPLE_BYTES, SAMPLE_ROWS
from fairrec_spark.inputs.formats import delimited, json_lines
from fairrec_spark.inputs.formats.dialect import Dialect, Sniffed, decimal_mark, delimiters
from fairrec_spark.inputs.formats.encoding import DEFAULT, decode, newline_of
from fairrec_spark.inputs.formats.json_lines import JSON_START
from fairrec_spark.inputs.formats.lines import Files, Held, lines_of
from fairrec_spark.inputs.opened import Input, Marks, Reader
from fairrec_spark.inputs.request import Request
from fairrec_spark.io.session.kinds import cores_of
from fairrec_spark.settings import FileSettings

TASK_BYTES = 64 << 20  # of text, for a task that checks it

Layouts = Sequence[tuple[Sniffed | None, list[str]]]  # of each group of files; None where they are blank


class Alike(NamedTuple):
    """What files share that are read together."""

    dialect: Dialect
    decimal: str
    is_held: bool  # by the driver


def from_text(source: str, layouts: Layouts, held: Held, sizes: Mapping[str, int], request: Request) -> Reader:
    """Open the files in `layouts`. Spark reads them, except those whose content the driver has `held`."""
    count = sum(len(group) for _, group in layouts)
    sniffed = [(how, group) for how, group in layouts if how]
    if not sniffed or not (request.kind.may_be_empty or any(how.has_rows or group[1:] for how, group in sniffed)):
        raise InputError(
            f"{request.kind.name}: {source} has no rows. Nothing was published; check the export that writes it."
        )
    if request.kind.is_matrix and (count > 1 or held):
        raise InputError(
            f"{source} is {count} files, or packed. Give the score matrix as one CSV file, as its rows are numbered."
        )
    groups: dict[Alike, list[str]] = defaultdict(list)
    for how, group in sniffed:
        groups[Alike(how.dialect, decimal_mark(how, files.shown(group[0]), request.files), group[0] in held)] += group
    files.refuse_unlike(source, {_shared_roles(alike.dialect, request): group[0] for alike, group in groups.items()})

    has_semicolons = any(alike.dialect.delimiter == ";" for alike in groups)

    def open_input(spark: SparkSession) -> Input:
        frames = []
        for alike, group in groups.items():
            stays = alike.is_held or request.keeps_row_order
            tasks = 0 if stays else checking_tasks([sizes[file] for file in group], cores_of(spark))
            frames.append(_read(spark, source, alike, group, held, tasks))
        opened = Input(
            source,
            _united(source, frames),
            columns=list(dict.fromkeys(column for how, _ in sniffed for column in how.names if column)),
            marks=Marks(request.files.decimal, next(iter(groups)).decimal, has_semicolons),
            files=count,
            warnings=_encoding_notes(sniffed, request),
            is_text=True,
            begins_with_iso_times=all(are_iso(how.times) for how, _ in sniffed),
            is_in_order=request.keeps_row_order and not any(alike.is_held for alike in groups),
        )
        orders = max((how.orders for how, _ in sniffed if how.orders), key=lambda each: each.loses_rows, default=None)
        if not orders or not request.kind.is_history or request.needs_places or request.has_orders:
            return opened
        if orders.loses_rows:
            return replace(opened, order_column=orders.column)
        return replace(opened, hint=orders.advice(source))

    return open_input


def checking_tasks(sizes: Sequence[int], cores: int) -> int:
    """Choose whole waves of tasks, or 0 if the files keep the cores busy as they are.

    Parsing is a fifth of the work on a row, so the rest is worth a shuffle where one file leaves cores idle.

    >>> [checking_tasks(sizes, cores=4) for sizes in ([30 << 20], [400 << 20], [400 << 20] * 4)]
    [0, 8, 0]
    """
    share = sum(sizes) / cores
    is_uneven = max(sizes) > max(1.5 * share, TASK_BYTES)
    return cores * math.ceil(share / TASK_BYTES) if is_uneven else 0


def _shared_roles(dialect: Dialect, request: Request) -> tuple[str, ...]:
    """List the roles that all files must have. In a catalog or in JSON, a column that SQL names may be absent."""
    is_lenient = request.kind.keeps_cells or not dialect.delimiter
    return tuple(role for role, _ in dialect.columns if not role.startswith(OWN if is_lenient else KNOWN))


def _encoding_notes(sniffed: Sequence[tuple[Sniffed, list[str]]], request: Request) -> list[str]:
    """Bytes do not tell which code page they are in, so only the shop can confirm the default."""
    by_default = [group[0] for how, group in sniffed if how.dialect.encoding == DEFAULT]
    if not by_default or request.files.encoding or request.kind.is_matrix:
        return []
    return [
        f"{files.shown(by_default[0])} is not UTF-8 and was read as Windows-1252. Give --encoding {DEFAULT} to "
        "confirm that, or name its code page."
    ]


def _read(spark: SparkSession, source: str, alike: Alike, group: list[str], held: Held, tasks: int) -> DataFrame:
    if alike.dialect.is_matrix:
        return _matrix_frame(spark, group, alike.dialect, alike.decimal)
    chosen: Files = {file: held[file] for file in group} if alike.is_held else group
    dialect = alike.dialect._replace(tasks=tasks)
    if dialect.delimiter:
        rows = delimited.frame(spark, chosen, dialect)
    else:
        rows = json_lines.frame(spark, chosen, dialect, source)
    return computed_once(with_numbers(rows, alike.decimal))


def _united(source: str, frames: list[DataFrame]) -> DataFrame:
    try:
        rows = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
        _ = rows.schema  # Spark Connect checks only now.
    except Exception as error:
        raise InputError(
            f"The files of {source} nest their columns differently: {first_line(error)} Make them agree."
        ) from error
    return rows


def layout(sample: bytes, where: str, request: Request) -> Sniffed | None:
    """Find the dialect of a file, or None if it is blank."""
    text, encoding = decode(sample, where, request.files)
    if not text.strip():
        return None
    keys = list(files.keys_of(where, request.root))
    if request.kind.is_matrix:
        found = _matrix_layout(text, request.files)
    elif re.match(JSON_START, text):
        last_line = sample.decode(encoding, "ignore").rpartition(newline_of(text))[2]
        json_lines.refuse_outsize(last_line, where)  # The text lacks it, if the sample ends within it.
        found = json_lines.layout(text, where, request.wanted, request.kind.keeps_cells, keys)
    else:
        found = delimited.layout(text, where, request.wanted, request.files, keys)
        width = found.dialect.width
        if not request.kind.keeps_cells and all(index < width for _, index in found.dialect.columns):
            found = found._replace(dialect=found.dialect._replace(keys=()))
    dialect = found.dialect._replace(
        encoding=encoding,
        newline=newline_of(text),
        names=found.names if request.kind.keeps_cells else (),
        has_places=request.needs_places,
    )
    return found._replace(dialect=dialect, has_rows=found.has_rows or len(sample) >= SAMPLE_BYTES)


def _matrix_layout(text: str, settings: FileSettings) -> Sniffed:
    """Find the dialect of a score matrix: rows of numbers, with no header and no ids."""
    line = text.strip().splitlines()[0]
    options = [delimiter for delimiter in (*delimiters(settings)[::-1], " ") if delimiter in line]
    delimiter = options[0] if options else ","
    numbers = [cell.strip(' "') for row in text.splitlines() for cell in row.split(delimiter)][: 10 * SAMPLE_ROWS]
    return Sniffed(Dialect("", delimiter, 0, (), ()), numbers, True)


def _matrix_frame(spark: SparkSession, paths: Sequence[str], dialect: Dialect, decimal: str) -> DataFrame:
    """Read each row as its number from 0 and its scores. One task reads the file, so its rows keep their order."""
    line = F.regexp_replace(F.translate("line", '"', ""), f"\\Q{dialect.delimiter}\\E$", "")
    pattern = " +" if dialect.delimiter == " " else f"\\Q{dialect.delimiter}\\E"
    rows = lines_of(spark, paths, dialect).where(F.translate(line, f"{dialect.delimiter} ", "") != "")
    if decimal == "comma":
        line = F.translate(line, ",.", ".")
    elif dialect.delimiter != "," and decimal == "point":
        line = F.translate(line, ",", "")
    return rows.select(
        F.monotonically_increasing_id().alias("customer"),
        F.split(line, pattern).alias("features"),
        "file",
        F.lit(None).cast("string").alias("fault"),
    )
