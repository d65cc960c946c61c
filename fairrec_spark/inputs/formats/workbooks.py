"""One sheet of an .xlsx workbook as text, and the faults that only its cells can show.

The cells are read from the XML, with openpyxl's knowledge of formats and dates. Its own readers fail on fonts, fills
and the names of Strict Open XML, none of which matter to the data. The streaming one shows no merged cells. The full
one takes over twice as long, holds every cell, and must run twice to find the formulas that lack a result.
"""

from __future__ import annotations

import csv
import datetime
import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import islice
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string, get_column_letter, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.date_order import UNORDERED_DATE
from fairrec_spark.inputs.columns import OWN
from fairrec_spark.inputs.files import DAMAGE, SAMPLE_BYTES
from fairrec_spark.inputs.formats.dialect import Sniffed

BOOK = "xl/workbook.xml"
MOST_DIGITS = 1e15  # that a spreadsheet keeps
EAST_ASIAN_DATES = (*range(27, 32), 36, *range(50, 55), 57, 58)  # built-in formats that openpyxl does not list
_MERGED = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")

# (the first bytes of a CSV file, a name for messages) -> where its columns are. Raises InputError if it lacks some.
Sniffer = Callable[[bytes, str], Sniffed | None]
MOSTLY_EARLY = 0.8  # the share of date cells up to the 12th that looks swapped; by chance it is 0.4
SAVE = "Open the workbook in a spreadsheet program, let it calculate, and save it."


class Cell(NamedTuple):
    text: str  # what the cell shows, as far as that matters to an id, a number or a time
    date: datetime.date | None = None  # if it is a real date, and not text that looks like one
    is_formula: bool = False
    lacks_value: bool = False  # a formula that no spreadsheet has calculated


class Sheet(NamedTuple):
    title: str
    part: str  # its file in the archive
    is_visible: bool


Row = dict[int, Cell]  # by column, from 0; empty cells are left out


class Workbook:
    """An open workbook. Numbers become text with `decimal_mark`."""

    def __init__(self, archive: zipfile.ZipFile, decimal_mark: str) -> None:
        self._archive = archive
        self._decimal_mark = decimal_mark
        self.size = sum(entry.file_size for entry in archive.infolist())  # in bytes, unpacked
        self._parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        self._links = {link.get("Id"): link for link in self._xml("xl/_rels/workbook.xml.rels")}
        book = self._xml(BOOK)
        self._epoch = MAC_EPOCH if _is_set(book, "workbookPr", "date1904") else WINDOWS_EPOCH
        # Programs that cannot calculate ask for this, and store 0 for each formula meanwhile.
        self.wants_calculation = _is_set(book, "calcPr", "fullCalcOnLoad")
        self._texts: list[str] = []  # those that cells share, as far as they have been needed
        self._more_texts = map(_rich_text, self._elements(self._linked("sharedStrings"), "si"))
        self.sheets = []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = self._links.get(next((value for key, value in sheet.items() if key.endswith("}id")), None))
            if link is not None and link.get("Type", "").endswith("/worksheet"):
                self.sheets.append(Sheet(sheet.attrib["name"], _part(link), sheet.get("state", "visible") == "visible"))

    def rows(self, sheet: Sheet) -> Iterator[tuple[int, Row]]:
        """Yield each row that is not empty, with its number from 1."""
        number = 0
        for element in self._elements(sheet.part, "row"):
            number = int(float(element.get("r", number + 1)))
            row = {}
            column = -1
            for each in element:
                place = each.get("r")
                column = _column(place.rstrip("0123456789")) if place else column + 1
                if len(each) and ((cell := self._cell(each)).text or cell.lacks_value):
                    row[column] = cell
            if row:
                yield number, row
        if self._texts:  # A part's checksum is tested only at its end.
            self._texts += self._more_texts

    def merged_down(self, sheet: Sheet) -> dict[tuple[int, int], int]:
        """Map the row and column of each cell that is merged downwards to the last row that it covers."""
        with self._open(sheet.part) as file:
            ranges = (range_boundaries(found.decode()) for found in _MERGED.findall(file.read()))
        return {(top, left - 1): bottom for left, top, _, bottom in ranges if bottom > top}

    def _cell(self, element: Element) -> Cell:
        kind = element.get("t", "n")
        space = element.tag[:-1]
        stored = element.findtext(f"{space}v")
        is_formula = element.find(f"{space}f") is not None
        if kind == "inlineStr" and (inline := element.find(f"{space}is")) is not None:
            return Cell(_rich_text(inline))
        if not stored:
            return Cell("", None, is_formula, lacks_value=is_formula and (stored is None or kind != "str"))
        if kind == "n":
            cell = self._number(stored, self._formats.get(element.get("s") or "0", "General"))
            return cell._replace(is_formula=True) if is_formula else cell
        if kind == "s":
            return Cell(self._shared_text(int(stored)))
        return Cell(str(stored in ("1", "true")) if kind == "b" else stored, None, is_formula)

    def _number(self, stored: str, number_format: str) -> Cell:
        value = float(stored)
        if _is_date(number_format):
            try:
                time = from_excel(value, self._epoch, timedelta=is_timedelta_format(number_format))
            except (OverflowError, ValueError):
                return Cell("#VALUE!")
            return Cell(time.isoformat(), time.date()) if isinstance(time, datetime.datetime) else Cell(str(time))
        if abs(value) >= MOST_DIGITS:
            return Cell(f"{value:.5E}".replace(".", self._decimal_mark))
        padding = 0 if number_format.strip("0") else len(number_format)
        return Cell(str(int(value)).zfill(padding) if value % 1 == 0 else repr(value).replace(".", self._decimal_mark))

    def _shared_text(self, number: int) -> str:
        if number >= len(self._texts):
            self._texts += islice(self._more_texts, number + 1 - len(self._texts))
        return self._texts[number]

    @cached_property
    def _formats(self) -> dict[str, str]:
        """Map each style's number to its number format."""
        part = self._linked("styles")
        if part.lower() not in self._parts:
            return {}
        styles = self._xml(part)
        codes = dict.fromkeys(EAST_ASIAN_DATES, "yyyy-mm-dd") | BUILTIN_FORMATS
        for each in styles.iterfind("{*}numFmts/{*}numFmt"):
            codes[int(each.attrib["numFmtId"])] = each.get("formatCode", "General")
        used = (int(style.get("numFmtId") or 0) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(number): codes.get(code, "General") for number, code in enumerate(used)}

    def _linked(self, kind: str) -> str:
        links = (link for link in self._links.values() if link.get("Type", "").endswith(f"/{kind}"))
        return next(map(_part, links), f"xl/{kind}.xml")

    def _open(self, part: str) -> IO[bytes]:
        return self._archive.open(self._parts.get(part.lower(), part))

    def _xml(self, part: str) -> Element:
        with self._open(part) as file:
            return ElementTree.parse(file).getroot()

    def _elements(self, part: str, name: str) -> Iterator[Element]:
        """Stream the elements of one name, in any namespace."""
        ending = "}" + name
        with self._open(part) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag.endswith(ending):
                    yield element
                    element.clear()


def _is_set(book: Element, name: str, attribute: str) -> bool:
    return any(each.get(attribute) in ("1", "true") for each in book.iterfind("{*}" + name))


def _part(link: Element) -> str:
    return posixpath.normpath(posixpath.join("/xl", link.attrib["Target"].replace("\\", "/"))).lstrip("/")


def _rich_text(element: Element) -> str:
    """Join the runs of a text, without its phonetic guide."""
    parts = (part for each in element for part in (each if each.tag.endswith("}r") else (each,)))
    text = "".join(part.text or "" for part in parts if part.tag.endswith("}t"))
    return text.replace("_x000D_", "\r").replace("_x005F_", "_")


@lru_cache(4_096)
def _column(letters: str) -> int:
    return int(column_index_from_string(letters)) - 1


@lru_cache(4_096)
def _is_date(number_format: str) -> bool:
    return bool(is_date_format(number_format))


@contextmanager
def open_workbook(file: IO[bytes], name: str, decimal_mark: str = ".") -> Iterator[Workbook]:
    """Open a workbook. Damage that is met while it is open stops with its name and a remedy."""
    try:
        with zipfile.ZipFile(file) as archive:
            yield Workbook(archive, decimal_mark)
    except InputError:
        raise
    except (*DAMAGE, LookupError, ArithmeticError) as error:
        raise InputError(
            f"The workbook {name} is damaged: {error}. Export it again, or open it in a spreadsheet program and "
            "save it as .xlsx or CSV."
        ) from error


class SheetText(NamedTuple):
    title: str
    data: bytes
    warnings: list[str]


def read_sheet(book: Workbook, name: str, title: str | None, sniff: Sniffer, most: int) -> SheetText:
    """Write the sheet `title`, or else the only one with the needed columns, as at most `most` bytes of CSV."""
    sheet = _choose(book, name, title, sniff)
    where = f"{name}#{sheet.title}"
    found = _sniffed(book, name, sheet, sniff)
    if not found:
        return SheetText(sheet.title, b"", [])
    needed = {column for _, column in found.dialect.columns}
    dated = {column for role, column in found.dialect.columns if role in ("time", "version") or role.startswith(OWN)}
    signs = _Signs({column: _Dates() for column in dated})

    def as_csv(left_out: Collection[int]) -> bytes:
        rows = _without(book.rows(sheet), left_out)
        titled = (row for row in rows if "".join(cell.text for cell in row[1].values()).strip())
        heading = list(islice(titled, len(found.dialect.skipped)))
        return _as_csv(heading, _filled(signs.noting(rows), book.merged_down(sheet)), most=most)

    data = as_csv(left_out=())
    if len(data) > most:
        raise InputError(f"{where} holds over {most // 10**6:,} MB of text. Save it as CSV.")
    for column, dates in signs.dates.items():
        dates.refuse_swapped(f"Column {get_column_letter(column + 1)} of {where}")
    uncalculated = signs.uncalculated_cells(book.wants_calculation)
    for column in sorted(needed & uncalculated.keys()):
        raise InputError(f"{where} has formulas with no stored result, such as in cell {uncalculated[column]}. {SAVE}")
    if not (uncalculated and found.dialect.names):
        return SheetText(sheet.title, data, [])
    # A catalog keeps all its columns for later exports, which must not mail the 0 that stands in for a result.
    note = (
        f"Columns of {where} that were left out, since their formulas have no stored result: {len(uncalculated):,}, "
        f"such as that of cell {uncalculated[min(uncalculated)]}. {SAVE}"
    )
    return SheetText(sheet.title, as_csv(left_out=uncalculated), [note])


def _without(rows: Iterable[tuple[int, Row]], columns: Collection[int]) -> Iterator[tuple[int, Row]]:
    blanks = dict.fromkeys(columns, Cell(""))
    return ((number, row | blanks) for number, row in rows)


def _sniffed(book: Workbook, name: str, sheet: Sheet, sniff: Sniffer) -> Sniffed | None:
    return sniff(_as_csv(book.rows(sheet), most=SAMPLE_BYTES // 4), f"{name}#{sheet.title}")


def _choose(book: Workbook, name: str, title: str | None, sniff: Sniffer) -> Sheet:
    if not book.sheets:
        raise InputError(f"{name} has no sheet of cells. Export it again, or as CSV.")
    if title:
        return _titled(book, name, title)
    if len(book.sheets) == 1:
        return book.sheets[0]
    fitting = []
    faults = []
    for sheet in book.sheets:
        try:
            fitting += [sheet] if _sniffed(book, name, sheet, sniff) else []
        except InputError as error:
            faults.append(str(error))
    visible = [sheet for sheet in fitting if sheet.is_visible]
    if len(visible) == 1:
        return visible[0]
    if fitting:
        count = f"{len(visible)} sheets" if visible else "only hidden sheets"
        raise InputError(f"{name} has {count} with the columns that are needed. {_how_to_choose(name, fitting)}")
    raise InputError(f"No sheet of {name} has the columns that are needed. {' '.join(faults[:5]) or 'All are empty.'}")


def _titled(book: Workbook, name: str, title: str) -> Sheet:
    for sheet in book.sheets:
        if sheet.title.casefold() == title.casefold():
            return sheet
    raise InputError(f"{name} has no sheet {title!r}. {_how_to_choose(name, book.sheets)}")


def _how_to_choose(name: str, sheets: list[Sheet]) -> str:
    example = re.sub(r"(?i)(?<=\.zip)/", "#", f"{name}#{sheets[0].title}", count=1)
    return f"Choose one of {', '.join(repr(sheet.title) for sheet in sheets)} by giving the input as in {example!r}."


def _filled(rows: Iterable[tuple[int, Row]], merged: dict[tuple[int, int], int]) -> Iterator[tuple[int, Row]]:
    """Repeat each merged cell in the later rows that it covers."""
    covering: dict[int, tuple[int, Cell]] = {}  # by column: the last row, and the cell
    for number, row in rows:
        row = row | {column: cell for column, (last, cell) in covering.items() if number <= last}
        covering |= {column: (merged[number, column], row[column]) for column in row if (number, column) in merged}
        yield number, row


def _as_csv(*parts: Iterable[tuple[int, Row]], most: int) -> bytes:
    """Write rows until they pass `most` characters. All get one length, lest a note make its row seem too long."""
    lines = []
    size = 0
    width = 0
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="")
    for _, row in (row for part in parts for row in part):
        cells = [""] * (max(row) + 1)
        for column, cell in row.items():
            cells[column] = cell.text
        text.seek(0)
        text.truncate()
        writer.writerow(cells)
        lines.append((text.getvalue(), len(cells)))
        size = size + text.tell() + 1 - len(cells)
        width = max(width, len(cells))
        if size + len(lines) * width > most:  # the length with padding
            break
    return "".join(f"{line}{',' * (width - length)}\n" for line, length in lines).encode("utf-8-sig")


@dataclass
class _Dates:
    """The dates in one column."""

    real: set[datetime.date] = field(default_factory=set)
    late_texts: set[str] = field(default_factory=set)  # those that are text, and whose day is above 12

    def add(self, cell: Cell) -> None:
        if cell.date:
            self.real.add(cell.date)
        elif (date := re.match(UNORDERED_DATE, cell.text.strip())) and max(int(date[1]), int(date[2])) > 12:
            self.late_texts.add(date[0])

    def refuse_swapped(self, where: str) -> None:
        """Stop at the work of a spreadsheet that expected the month first and got the day first, or the reverse.

        It takes 02/01/2026 for a real date, with day and month swapped, and leaves 13/01/2026 as text.
        """
        early = [date for date in self.real if date.day <= 12]
        swappable = [date for date in early if date.day != date.month]
        if swappable and self.late_texts and len(early) >= MOSTLY_EARLY * len(self.real):
            raise InputError(
                f"{where} mixes date cells whose day is at most 12, such as {min(swappable)}, with dates as text, such "
                f"as {min(self.late_texts)!r}. A spreadsheet leaves that behind when it swaps day and month. Give the "
                "original export, or import it again with the column's order of day and month. If the date cells are "
                "right, turn the text into date cells too."
            )


@dataclass
class _Signs:
    """What the checks need to know of the rows below the header."""

    dates: dict[int, _Dates]  # of the columns that may be read as times
    uncalculated: dict[int, int] = field(default_factory=dict)  # by column: the first row whose formula has no value
    formulas: dict[int, dict[bool, int]] = field(default_factory=lambda: defaultdict(dict))  # first row, by being 0

    def noting(self, rows: Iterable[tuple[int, Row]]) -> Iterator[tuple[int, Row]]:
        """Pass the rows on, and note their signs."""
        for number, row in rows:
            for column, cell in row.items():
                if cell.lacks_value:
                    self.uncalculated.setdefault(column, number)
                elif cell.is_formula:
                    self.formulas[column].setdefault(cell.text == "0", number)
                if column in self.dates:
                    self.dates[column].add(cell)
            yield number, row

    def uncalculated_cells(self, wants_calculation: bool) -> dict[int, str]:
        """Name a cell of each column that has formulas with no result, or with nothing but the stand-in 0."""
        zeros = {column: rows[True] for column, rows in self.formulas.items() if False not in rows}
        rows = (zeros if wants_calculation else {}) | self.uncalculated
        return {column: f"{get_column_letter(column + 1)}{row}" for column, row in rows.items()}


def first_rows(book: Workbook, name: str, title: str, most: int, fills_merged: bool) -> pd.DataFrame:
    """Read up to `most` rows of a sheet as text. Finding its merged cells takes a pass over the whole of it."""
    sheet = _titled(book, name, title)
    merged = book.merged_down(sheet) if fills_merged else {}
    first = islice(_filled(book.rows(sheet), merged), most)
    rows = pd.DataFrame([{column: cell.text for column, cell in row.items()} for _, row in first])
    return rows.reindex(columns=range(max(rows.columns, default=-1) + 1)).fillna("")
