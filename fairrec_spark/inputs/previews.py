"""From what the user names to the first rows of each input. Only remote ones need Spark."""

from __future__ import annotations

import glob
import math
import os
import re
import uuid
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import files, known
from fairrec_spark.inputs.columns import is_among
from fairrec_spark.inputs.file_names import BESIDE_DATA, says_left
from fairrec_spark.inputs.formats import delimited, json_lines, parquet
from fairrec_spark.inputs.formats.encoding import decode
from fairrec_spark.inputs.parts import Format, Listing, Part, address_of, list_parts
from fairrec_spark.io.ids.spelling import NO_ID, normalize_ids, rounded
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables import snapshots
from fairrec_spark.io.transfer import download
from fairrec_spark.settings import FileSettings

BUDGET = 40 << 20  # bytes of text from all files together, which take a few seconds
LEAST = 64 << 10  # from any file that is opened
MOST_FILES = 500  # of one folder or pattern
REMOTE_ROWS = 100_000
JSON_RECORDS = 20_000  # that are read of any file that has them
ROW_BYTES = 64  # what a typed row counts against a budget of text
SLOW_ROW_BYTES = 3_000  # and a row that Python takes apart: of JSON, nested Parquet or a workbook
SMALL_BOOK = 2_000_000  # bytes; a larger workbook is not searched for merged cells
NO_INPUT = re.compile(r"(?i)\.(toml|html?|png|jpe?g|py|ipynb|log|sql|ya?ml)$")  # in a folder


@dataclass(frozen=True, eq=False)
class Preview:
    source: str  # as a run takes it
    rows: pd.DataFrame
    is_whole: bool
    arrays: frozenset[str] = frozenset()
    first_part: str | None = None  # one local file of it, if that is quick to open as a run would
    keys: tuple[str, ...] = ()  # the columns that its folders give
    _ids: dict[str, set[str]] = field(default_factory=dict, init=False)  # so that a copy starts without

    @property
    def columns(self) -> list[str]:
        return list(self.rows.columns)

    def ids(self, column: str) -> set[str]:
        """Collect the distinct ids of a column, each in the one form that all its spellings share."""
        if column not in self._ids:
            self._ids[column] = ids_of(self.rows[column])
        return self._ids[column]

    def rounded_id(self, column: str) -> str | None:
        """Find an id whose digits a spreadsheet has lost, for which a run would stop."""
        return next(iter(rounded(_distinct(self.rows[column]))), None)


def _distinct(cells: pd.Series) -> pa.Array:
    return pa.array(cells.unique(), pa.string())


def ids_of(cells: pd.Series) -> set[str]:
    return set(normalize_ids(_distinct(cells)).to_pylist()) - {"", *NO_ID}


class Head(NamedTuple):
    rows: pd.DataFrame  # of text, with "" for a blank; the columns are "1", "2", ... if there is no header
    is_whole: bool
    size: int  # bytes of the budget that it took
    arrays: frozenset[str] = frozenset()  # the columns that lie within an array
    keys: tuple[str, ...] = ()  # the columns that its folders give


class Found(NamedTuple):
    """A part whose first rows have been read."""

    part: Part
    head: Head
    root: str  # the folder or file that the user named

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.head.rows.columns)


def is_remote(source: str) -> bool:
    return source.startswith("table:") or has_scheme(source)


def preview(sources: Sequence[str], settings: FileSettings, spark: SparkSession | None = None) -> list[Preview]:
    """Read the first rows of every input. A folder, pattern or archive is one input, unless its files differ in kind.

    Only a source that `is_remote` needs the session.
    """
    opened = {source: _open(source, settings, spark) for source in dict.fromkeys(sources)}
    previews = [each for each in opened.values() if isinstance(each, Preview)]
    listings = {source: each for source, each in opened.items() if isinstance(each, Listing)}
    heads = _read_heads(list(listings.values()), settings)
    single = []
    for source, listing in listings.items():
        parts = listing.parts
        read = [Found(part, heads[part], listing.root) for part in parts if part in heads]
        found = [each for each in read if each.columns]
        if not found:
            raise InputError(f"{source} is empty. Check the export that writes it.")
        kinds = {(each.columns, says_left(each.part.source[len(source) :])) for each in found}
        has_sheets = len({part.name for part in parts}) < len(parts)
        if len(kinds) == 1 and (len(parts) > 1 or _may_grow(source)) and not has_sheets:
            previews.append(_joined(source, found, has_every_part=len(read) == len(parts)))
        else:
            single += found
    return previews + _series(single)


def last_rows(source: str, settings: FileSettings) -> pd.DataFrame:
    """Read the end of a local input of text, where a log has its newest rows. Of any other input, there are none."""
    if is_remote(source) or os.path.isdir(os.path.join(source, "_delta_log")):
        return pd.DataFrame()
    part = list_parts(source, None).parts[-1]
    is_plain = not (part.is_compressed or part.members)
    if part.format in (Format.WORKBOOK, Format.PARQUET) or not (is_plain or part.size <= BUDGET):
        return pd.DataFrame()
    with part.open() as file:
        top = file.read(LEAST)
        if is_plain:
            file.seek(max(part.size - LEAST, len(top)))
        end = b"".join(deque(iter(partial(file.read, LEAST), b""), maxlen=2))
    whole_lines = top[: top.rfind(b"\n")] + end[end.find(b"\n") :] if end else top
    return _text_head(whole_lines, part.source, True, settings).rows


def _open(source: str, settings: FileSettings, spark: SparkSession | None) -> Preview | Listing:
    """Preview a table, or files that only Spark can read. Of other files, list the parts, with one for each sheet."""
    if is_remote(source):
        assert spark
        if source.startswith("table:"):
            return _from_frame(source, snapshots.read_catalog_table(spark, source.removeprefix("table:")).frame)
        if "*" not in source and snapshots.is_delta(spark, address_of(source).path):
            return _from_frame(source, snapshots.read_pinned(spark, source).frame)
    elif os.path.isdir(os.path.join(source, "_delta_log")):
        return _from_delta(source)
    listing = list_parts(source, spark if is_remote(source) else None)
    parts = [part for part in listing.parts if part.source == source or not _is_no_input(part.file)]
    if not parts:
        raise InputError(f"There is no data file at {source}. Check the path.")
    if parts[0].spark:
        return _from_storage(parts[0].spark, source, parts, listing.root, settings)
    return replace(listing, parts=[sheet for part in parts for sheet in _by_sheet(part)])


def _is_no_input(file: str) -> bool:
    return bool(NO_INPUT.search(file) or BESIDE_DATA.search(file))


def _may_grow(source: str) -> bool:
    """Tell a folder or a pattern, which tomorrow may have more files. This folder gets the settings and the lists."""
    path = address_of(source).path
    return not os.path.isfile(path) and files.absolute(path) != os.getcwd()


def _by_sheet(part: Part) -> list[Part]:
    """Give a workbook as the sheet that is asked for, or else as all its visible ones."""
    if part.format is not Format.WORKBOOK:
        return [part]
    from fairrec_spark.inputs.formats import workbooks  # openpyxl is slow to import.

    with part.open() as file, workbooks.open_workbook(file, part.source) as book:
        titles = [part.sheet] if part.sheet else [sheet.title for sheet in book.sheets if sheet.is_visible]
    is_named = part.sheet or len(titles) > 1
    return [replace(part, source=f"{part.source}#{each}" if is_named else part.source, sheet=each) for each in titles]


def _joined(source: str, found: list[Found], has_every_part: bool = True) -> Preview:
    rows = pd.concat([each.head.rows for each in found], ignore_index=True)
    is_whole = has_every_part and all(each.head.is_whole for each in found)
    part, head, _ = found[0]
    is_quick = part.size <= SMALL_BOOK / 4 or not (part.members or part.sheet or part.file.endswith(".json"))
    can_be_tried = is_quick and not is_remote(part.source) and not head.keys  # which one file alone would not have
    return Preview(source, rows, is_whole, head.arrays, part.source if can_be_tried else None, head.keys)


def _series(single: list[Found]) -> list[Preview]:
    """Unite files with the same columns whose names differ only in their numbers, if one pattern names just those."""
    groups = defaultdict(list)
    for each in single:
        folder, name = os.path.split(each.part.source)
        pattern = os.path.join(glob.escape(folder), re.sub(r"\d+([-_.]\d+)*", "*", glob.escape(name)))
        table = re.match(r"(.*?)/[^/=]+=[^/]*/", each.part.source) if each.head.keys else None
        groups[table[1] if table else pattern, each.columns].append(each)
    previews = []
    for (pattern, _), group in groups.items():
        paths = {os.path.abspath(each.part.source) for each in group}
        part, head, root = group[0]
        folder = os.path.dirname(part.source)
        is_below_root = files.absolute(folder).startswith(f"{root}/")
        if is_below_root and not head.keys and set(files.local_files(folder)) == paths:
            previews.append(_joined(folder, group))
        elif (group[1:] or head.keys) and set(files.local_files(pattern)) == paths:
            previews.append(_joined(pattern, group))
        else:
            previews += [_joined(each.part.source, [each]) for each in group]
    return previews


def _from_delta(folder: str) -> Preview:
    from deltalake import DeltaTable

    most = BUDGET // ROW_BYTES
    try:
        table = DeltaTable(folder).to_pyarrow_dataset().head(most)
    except Exception as error:
        raise InputError(
            f"Only Spark can read {folder}: {error}. Give it as file:{os.path.abspath(folder)}."
        ) from error
    head = _table_head(table, len(table) if len(table) < most else None, BUDGET)
    return Preview(folder, head.rows, head.is_whole, head.arrays)


def _from_storage(spark: SparkSession, source: str, parts: list[Part], root: str, settings: FileSettings) -> Preview:
    """Preview Parquet files through Spark, or files of text by the sample of the first."""
    first = parts[0]
    keys = files.keys_of(first.name, root)
    if first.format is Format.PARQUET:
        found = [part.file for part in parts]
        _, frame = parquet.read_remote(spark, found, root, lambda columns, _: list(columns))[0]
        return replace(_from_frame(source, frame), keys=tuple(keys))
    head = _with_keys(_text_head(first.sample() + b"\n", source, False, settings), keys)
    return Preview(source, head.rows, False, head.arrays, keys=head.keys)


def _from_frame(source: str, frame: DataFrame) -> Preview:
    table = download(frame.limit(REMOTE_ROWS))
    head = _table_head(table, len(table) if len(table) < REMOTE_ROWS else None, BUDGET)
    return Preview(source, head.rows, head.is_whole, head.arrays)


def _read_heads(listings: list[Listing], settings: FileSettings) -> dict[Part, Head]:
    """Share the budget out. The small files go first, and leave to the large ones what they do not need."""
    roots: dict[Part, str] = {}
    for listing in listings:
        step = math.ceil(len(listing.parts) / MOST_FILES)
        roots |= dict.fromkeys(listing.parts[:: max(step, 1)], listing.root)
    heads = {}
    left = BUDGET
    for place, part in enumerate(sorted(roots, key=lambda part: part.size)):
        share = left // (len(roots) - place)
        share = max(share if part.size <= share else share // 2, LEAST)  # Only reading a file whole is worth it all.
        heads[part] = _with_keys(_read_head(part, share, settings), files.keys_of(part.name, roots[part]))
        left -= heads[part].size
    return heads


def _with_keys(head: Head, keys: dict[str, str]) -> Head:
    own = list(head.rows.columns)
    lacking = {key: value for key, value in keys.items() if own and not is_among(key, own)}
    return head._replace(rows=head.rows.assign(**lacking), keys=tuple(keys))


def _read_head(part: Part, budget: int, settings: FileSettings) -> Head:
    """Read about `budget` bytes' worth of rows."""
    if part.format is Format.WORKBOOK:
        return _sheet_head(part, budget)
    with part.open() as file:
        if part.format is Format.PARQUET:
            table, total = parquet.first_rows(file, budget // ROW_BYTES)
            return _table_head(table, total, budget)
        data = file.read(budget + 1)
        return _text_head(data[:budget], part.source, len(data) <= budget, settings)


def _sheet_head(part: Part, budget: int) -> Head:
    from fairrec_spark.inputs.formats import workbooks

    most = max(budget // SLOW_ROW_BYTES, files.SAMPLE_ROWS)
    with part.open() as file, workbooks.open_workbook(file, part.source) as book:
        rows = workbooks.first_rows(book, part.source, str(part.sheet), most, fills_merged=part.size <= SMALL_BOOK)
    if rows.empty:
        return Head(pd.DataFrame(), True, 0)
    return Head(delimited.with_header(rows), len(rows) < most, len(rows) * SLOW_ROW_BYTES)


def _text_head(data: bytes, name: str, is_whole: bool, settings: FileSettings) -> Head:
    top, encoding = decode(data[: files.SAMPLE_BYTES], name, settings)
    text = data.decode(encoding, "replace").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        return Head(pd.DataFrame(), True, 0)
    if re.match(json_lines.JSON_START, top):
        most = max(len(data) // SLOW_ROW_BYTES, JSON_RECORDS)
        records = list(islice(json_lines.first_records(text, name), most))
        return _records_head(records, is_whole and len(records) < most)
    whole_lines = text if is_whole else text[: text.rfind("\n") + 1] or text
    return Head(delimited.first_rows(whole_lines, name, settings), is_whole, len(data))


def _table_head(table: pa.Table, total: int | None, budget: int) -> Head:
    """`total` is the number of rows of which the table is the first ones, if that is known."""
    if any(pa.types.is_nested(kind) for kind in table.schema.types):
        records = table[: budget // SLOW_ROW_BYTES].to_pylist()
        return _records_head(records, len(records) == total)
    cells = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_fixed_size_binary(column.type) or str(column.type) == "extension<arrow.uuid>":
            cells[name] = pa.array(column.to_pandas().map(_bytes_as_text, na_action="ignore").fillna(""), pa.string())
            continue
        with suppress(pa.ArrowException):
            cells[name] = column.cast(pa.string()).fill_null("")
    return Head(pa.table(cells).to_pandas(), len(table) == total, len(table) * ROW_BYTES)


def _bytes_as_text(cell: bytes | uuid.UUID) -> str:
    if isinstance(cell, bytes) and len(cell) != 16:
        return cell.hex()
    return str(uuid.UUID(bytes=cell) if isinstance(cell, bytes) else cell)


def _records_head(records: Sequence[Any], is_whole: bool) -> Head:
    arrays: set[str] = set()
    rows = pd.DataFrame([row for record in records for row in _flat(record, "", arrays)], dtype=object).fillna("")
    within = {column for column in rows if any(f"{column}.".startswith(f"{path}.") for path in arrays)}
    return Head(rows, is_whole, len(records) * SLOW_ROW_BYTES, frozenset(map(str, within)))


def _flat(value: Any, path: str, arrays: set[str]) -> list[dict[str, str]]:
    """Name nested cells by their paths. An array of products gives a row for each; other arrays are passed over.

    >>> _flat({"user": 7, "tags": ["a"], "items": [{"sku": "mug"}, {"sku": "pot"}]}, "", set())
    [{'user': '7', 'items.sku': 'mug'}, {'user': '7', 'items.sku': 'pot'}]
    """
    if isinstance(value, list):
        if not known.holds_products(path, tuple(value[0]) if value and isinstance(value[0], dict) else ()):
            return [{}]
        arrays.add(path)
        return [row for element in value for row in _flat(element, path, arrays)] or [{}]
    if not isinstance(value, dict):
        return [{path: "" if value is None else str(value)}]
    rows: list[dict[str, str]] = [{}]
    for key, inner in value.items():
        own = _flat(inner, f"{path}.{key}" if path else key, arrays)
        rows = [row | more for row in rows for more in (own if len(rows) == 1 else own[:1])]
    return rows
