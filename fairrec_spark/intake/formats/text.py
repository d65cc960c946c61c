"""Opening text files, which may each be written in their own way."""

from __future__ import annotations

import io
import re
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.intake import files
from fairrec_spark.intake.cells.numbers import with_numbers
from fairrec_spark.intake.cells.text import computed_once
from fairrec_spark.intake.columns import KNOWN, OWN
from fairrec_spark.intake.files import SAMPLE_BYTES
from fairrec_spark.intake.formats import delimited, json_lines, matrix
from fairrec_spark.intake.formats.dialect import Dialect, Sniffed, decimal_mark
from fairrec_spark.intake.formats.encoding import DEFAULT, decode, newline_of
from fairrec_spark.intake.formats.head import Head
from fairrec_spark.intake.formats.json_lines import JSON_START
from fairrec_spark.intake.formats.packed import Unpacker
from fairrec_spark.intake.formats.partitions import keys_of
from fairrec_spark.intake.opened import Input, Marks, Reader
from fairrec_spark.intake.request import Request
from fairrec_spark.settings import FileSettings

REMOTE_SAMPLES = 8  # files on remote storage that are sampled without looking for a shorter way; each costs a job

Layouts = Sequence[tuple[Sniffed | None, list[str]]]  # of each group of files; None where they are blank


class Alike(NamedTuple):
    """What files share that are read together."""

    dialect: Dialect
    decimal: str
    is_held: bool  # by the driver

    @property
    def is_split_here(self) -> bool:
        """Whether the driver must split the rows. A character's second byte may be that of a delimiter such as |."""
        if self.dialect.escapes == "all":  # which Spark's parser does not know
            return True
        return self.is_held or (self.dialect.is_multibyte and str(self.dialect.delimiter)[0] in "|\\^~@")


def sniff_held(request: Request, file: str, data: bytes) -> Sniffed | None:
    if re.search(r"#[^/]*$", file) and data.startswith('\ufeff"'.encode()):  # A sheet, which we wrote as CSV ourselves.
        request = request._replace(files=request.files.model_copy(update={"delimiter": ","}))
    return sniff(data[: data.find(b"\n", SAMPLE_BYTES) + 1 or len(data)], files.shown(file), request)


def sniff_remote(spark: SparkSession, source: str, found: list[str], request: Request) -> Layouts:
    def sniff_first(group: list[str]) -> Sniffed | None:
        with files.among_others(group[0], len(found)):
            return sniff(files.remote_sample(spark, group[0]), files.shown(group[0]), request)

    groups = [[file] for file in found] if len(found) <= REMOTE_SAMPLES else files.by_first_line(spark, found)
    with ThreadPoolExecutor(REMOTE_SAMPLES) as pool:
        some = list(pool.map(sniff_first, groups[:: -(-len(groups) // REMOTE_SAMPLES)]))
        alike = len({how and (how.dialect, decimal_mark(how, source, request.files)) for how in some}) == 1
        if len(some) == len(groups):
            return list(zip(some, groups, strict=True))
        if alike and some[0] and not some[0].dialect.skipped:  # With no header, first lines differ and mean nothing.
            return [(some[0], found)]
        return list(zip(pool.map(sniff_first, groups), groups, strict=True))


def from_text(source: str, layouts: Layouts, unpacker: Unpacker, count: int, request: Request) -> Reader:
    """Open `count` files: those in `layouts`, and the archives and workbooks whose members the unpacker holds."""
    held = unpacker.members
    layouts = list(layouts)
    count = sum(len(group) for _, group in layouts) + len(held) if held else count
    for file, data in held.items():
        with files.among_others(file, count):
            layouts.append((sniff_held(request, file, data), [file]))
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
        frames = [_read(spark, source, alike, group, unpacker) for alike, group in groups.items()]
        opened = Input(
            source,
            _united(source, frames),
            columns=list(dict.fromkeys(column for how, _ in sniffed for column in how.names if column)),
            marks=Marks(request.files.decimal, next(iter(groups)).decimal, has_semicolons),
            files=count,
            warnings=_encoding_notes(sniffed, request),
            is_text=True,
            is_in_order=not any(alike.is_split_here for alike in groups),
        )
        orders = max((how.orders for how, _ in sniffed if how.orders), key=lambda each: each.loses_rows, default=None)
        if not orders or not request.kind.is_history or request.needs_places or request.has_orders:
            return opened
        if orders.loses_rows:
            return replace(opened, order_column=orders.column)
        return replace(opened, hint=orders.advice(source))

    return open_input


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


def _read(spark: SparkSession, source: str, alike: Alike, group: list[str], unpacker: Unpacker) -> DataFrame:
    if alike.dialect.is_matrix:
        return matrix.frame(spark, group, alike.dialect, alike.decimal)
    if alike.is_split_here and not alike.is_held:
        unpacker.refuse_above(source, files.remote_sizes(spark, group))
        for file in group:
            unpacker.add(file, io.BytesIO(files.remote_bytes(spark, file)))
    chosen = {file: unpacker.members[file] for file in group} if alike.is_split_here else group
    if alike.dialect.delimiter:
        rows = delimited.frame(spark, chosen, alike.dialect)
    else:
        rows = json_lines.frame(spark, chosen, alike.dialect, source)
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


def sniff(sample: bytes, where: str, request: Request) -> Sniffed | None:
    """Find the dialect of a file, or None if it is blank."""
    text, encoding = decode(sample, where, request.files)
    if not text.strip():
        return None
    keys = list(keys_of(where, request.root))
    if request.kind.is_matrix:
        found = matrix.layout(text, request.files)
    elif re.match(JSON_START, text):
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


def preview(data: bytes, name: str, is_whole: bool, settings: FileSettings) -> Head:
    """Read the rows in the first bytes of a file of text, as `sniff` would tell its format."""
    top, encoding = decode(data[:SAMPLE_BYTES], name, settings)
    text = data.decode(encoding, "replace").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        return Head(pd.DataFrame(), True, 0)
    if re.match(JSON_START, top):
        return json_lines.preview(text, name, len(data), is_whole)
    whole_lines = text if is_whole else text[: text.rfind("\n") + 1] or text
    return Head(delimited.preview(whole_lines, name, settings), is_whole, len(data))
