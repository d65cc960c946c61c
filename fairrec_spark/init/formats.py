"""The first rows of one file, of any format that a run reads, as a table of text."""

from __future__ import annotations

import csv
import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import IO, Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fairrec_spark.errors import InputError
from fairrec_spark.io.readers import dialect, known, parquet
from fairrec_spark.io.readers.packed import ZIP
from fairrec_spark.settings import FileSettings

ROW_BYTES = 64  # what a typed row counts against a budget of text
SLOW_ROW_BYTES = 3_000  # and a row that Python takes apart: of JSON, nested Parquet or a workbook
SMALL_BOOK = 2_000_000  # bytes; a larger workbook is not searched for merged cells
DATA = r"[+-]?\d[\d.,]*|.*@.*|\d+[-/.]\d+[-/.]\d+.*"  # a cell that is no column's name


class Head(NamedTuple):
    rows: pd.DataFrame  # of text, with "" for a blank; the columns are "1", "2", ... if there is no header
    is_whole: bool
    size: int  # bytes of the budget that it took
    arrays: frozenset[str] = frozenset()  # the columns that lie within an array


def read_head(file: IO[bytes], name: str, budget: int, sheet: str | None = None) -> Head:
    """Read about `budget` bytes' worth of rows."""
    start = file.read(len(ZIP))
    file.seek(0)
    if start.startswith(parquet.MAGIC):
        held = pq.ParquetFile(file)
        batches = held.iter_batches(max(budget // ROW_BYTES, 1))
        return from_table(pa.Table.from_batches(islice(batches, 1), held.schema_arrow), held.metadata.num_rows, budget)
    if start == ZIP:
        return _from_workbook(file, name, budget, sheet)
    data = file.read(budget + 1)
    return from_text(data[:budget], name, is_whole=len(data) <= budget)


def from_table(table: pa.Table, total: int | None, budget: int) -> Head:
    """`total` is the number of rows of which the table is the first ones, if that is known."""
    if any(pa.types.is_nested(kind) for kind in table.schema.types):
        records = table[: budget // SLOW_ROW_BYTES].to_pylist()
        return _from_records(records, len(records) == total)
    cells = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        with suppress(pa.ArrowException):  # Bytes are no id, time or number.
            cells[name] = column.cast(pa.string()).fill_null("")
    return Head(pa.table(cells).to_pandas(), len(table) == total, len(table) * ROW_BYTES)


def from_text(data: bytes, name: str, is_whole: bool) -> Head:
    top, encoding, _ = dialect.decode(data[: dialect.SAMPLE_BYTES], name, FileSettings())
    text = data.decode(encoding, "replace").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(dialect.JSON_START, top):
        most = max(len(data) // SLOW_ROW_BYTES, 20_000)
        records = list(islice(_json_records(text), most))
        return _from_records(records, is_whole and len(records) < most)
    if not text.strip():
        return Head(pd.DataFrame(), True, 0)
    text, delimiter = _delimited(text if is_whole else text[: text.rfind("\n") + 1] or text)
    quoting: Any = csv.QUOTE_MINIMAL if dialect.is_quoted(top, delimiter) else csv.QUOTE_NONE
    first = islice(dialect.split_rows(text[: dialect.SAMPLE_BYTES], delimiter, quoting == csv.QUOTE_MINIMAL), 300)
    layout: dict[str, Any] = {"sep": delimiter, "quoting": quoting, "names": range(max(map(len, first)))}
    layout |= {"dtype": str, "na_filter": False, "on_bad_lines": "skip", "skipinitialspace": True, "index_col": False}
    try:
        rows = pd.read_csv(io.StringIO(text), **layout)
    except pd.errors.ParserError:  # The sample ends within quotes.
        rows = pd.read_csv(io.StringIO(f'{text}"'), **layout)[:-1]
    return Head(_with_header(rows), is_whole, len(data))


def _delimited(text: str) -> tuple[str, str]:
    """Find the delimiter that gives most of the first rows the most cells. Longer ones are replaced by a character."""

    def width(delimiter: str) -> int:
        rows = islice(dialect.split_rows(text[: dialect.SAMPLE_BYTES], delimiter), 100)
        return Counter(len(row) for row in rows if row).most_common(1)[0][0]

    delimiter = max((*dialect.DELIMITERS, dialect.COLONS), key=width)
    if delimiter == dialect.COLONS:
        return text.replace(delimiter, "\x1f"), "\x1f"
    is_spaced = width(delimiter) == 1 and re.match(r" *\d\S* +\S", text)
    return text, " " if is_spaced else delimiter


def _with_header(rows: pd.DataFrame) -> pd.DataFrame:
    """Take the header from the row with the most known names, else from the first full row, unless that is data."""
    top = [[cell.strip() for cell in row] for row in rows[: dialect.HEADER_SEARCH].to_numpy().tolist()]
    fullest = max(sum(map(bool, row)) for row in top)
    first = next(i for i, row in enumerate(top) if sum(map(bool, row)) > fullest / 2)

    def names_in(row: list[str]) -> int:
        is_data = any(re.fullmatch(DATA, cell) for cell in row)
        return 0 if is_data else sum(bool(known.named(role, row)) for role in ("customer", "product", "id", "time"))

    best = max(range(min(first + 5, len(top))), key=lambda i: (names_in(top[i]), i == first))
    if not names_in(top[best]) and any(re.fullmatch(DATA, cell) for cell in top[best]):
        return rows.set_axis([str(position + 1) for position in rows.columns], axis=1)
    table = rows[best + 1 :].set_axis(top[best], axis=1)
    return table.loc[:, ~table.columns.duplicated(keep=False) & (table.columns != "")].reset_index(drop=True)


def _json_records(text: str) -> Iterator[Any]:
    """Yield the objects of JSON Lines or of an array, up to where the text is cut."""
    decoder, place = json.JSONDecoder(), 0
    while (place := text.find("{", place)) >= 0:
        try:
            record, place = decoder.raw_decode(text, place)
        except (ValueError, RecursionError):
            return
        yield record


def _from_records(records: Sequence[Any], is_whole: bool) -> Head:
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


def _from_workbook(file: IO[bytes], name: str, budget: int, title: str | None) -> Head:
    from fairrec_spark.io.readers import sheets, xlsx  # openpyxl is slow to import.

    with zipfile.ZipFile(file) as archive:
        book, most = xlsx.Workbook(archive, "."), max(budget // SLOW_ROW_BYTES, dialect.SAMPLE_ROWS)
        if not (chosen := [each for each in book.sheets if each.title.casefold() == (title or each.title).casefold()]):
            raise InputError(f"{name} has no sheet {title!r}. Check what follows the #.")
        is_small = sum(entry.compress_size for entry in archive.infolist()) <= SMALL_BOOK
        merged = book.merged_down(chosen[0]) if is_small else {}
        cells = _texts(islice(sheets.filled(book.rows(chosen[0]), merged), most))
    if not cells:
        return Head(pd.DataFrame(), True, 0)
    rows = pd.DataFrame(cells)
    rows = rows.reindex(columns=range(max(rows.columns) + 1)).fillna("")
    return Head(_with_header(rows), len(cells) < most, len(cells) * SLOW_ROW_BYTES)


def _texts(rows: Iterable[tuple[int, Any]]) -> list[dict[int, str]]:
    return [{column: cell.text for column, cell in row.items()} for _, row in rows]
