"""One sheet of a workbook as CSV, and the faults that only its cells can show."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import pandas as pd
from openpyxl.utils.cell import get_column_letter

from fairrec_spark.errors import InputError
from fairrec_spark.intake.cells.date_order import UNORDERED_DATE
from fairrec_spark.intake.columns import OWN
from fairrec_spark.intake.files import SAMPLE_BYTES, SAMPLE_ROWS
from fairrec_spark.intake.formats.dialect import Sniffed
from fairrec_spark.intake.formats.head import SLOW_ROW_BYTES, SMALL_BOOK, Head, with_header
from fairrec_spark.intake.formats.xlsx import Cell, Row, Sheet, Workbook

# (a name for messages, the first bytes of a CSV file) -> where its columns are. Raises InputError if it lacks some.
Sniffer = Callable[[str, bytes], Sniffed | None]
MOSTLY_EARLY = 0.8  # the share of date cells up to the 12th that looks swapped; by chance it is 0.4
SAVE = "Open the workbook in a spreadsheet program, let it calculate, and save it."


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
        return _as_csv(heading, filled(signs.noting(rows), book.merged_down(sheet)), most=most)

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
    return sniff(f"{name}#{sheet.title}", _as_csv(book.rows(sheet), most=SAMPLE_BYTES // 4))


def _choose(book: Workbook, name: str, title: str | None, sniff: Sniffer) -> Sheet:
    if not book.sheets:
        raise InputError(f"{name} has no sheet of cells. Export it again, or as CSV.")
    if title:
        chosen = [sheet for sheet in book.sheets if sheet.title.casefold() == title.casefold()]
        if not chosen:
            raise InputError(f"{name} has no sheet {title!r}. {_how_to_choose(name, book.sheets)}")
        return chosen[0]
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


def _how_to_choose(name: str, sheets: list[Sheet]) -> str:
    example = re.sub(r"(?i)(?<=\.zip)/", "#", f"{name}#{sheets[0].title}", count=1)
    return f"Choose one of {', '.join(repr(sheet.title) for sheet in sheets)} by giving the input as in {example!r}."


def filled(rows: Iterable[tuple[int, Row]], merged: dict[tuple[int, int], int]) -> Iterator[tuple[int, Row]]:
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


def preview(archive: zipfile.ZipFile, name: str, title: str | None, budget: int) -> Head:
    book = Workbook(archive, ".")
    chosen = [each for each in book.sheets if not title or each.title.casefold() == title.casefold()]
    if not chosen:
        raise InputError(f"{name} has no sheet {title!r}. Check what follows the #.")
    is_small = sum(entry.compress_size for entry in archive.infolist()) <= SMALL_BOOK
    merged = book.merged_down(chosen[0]) if is_small else {}
    most = max(budget // SLOW_ROW_BYTES, SAMPLE_ROWS)
    first = islice(filled(book.rows(chosen[0]), merged), most)
    cells = [{column: cell.text for column, cell in row.items()} for _, row in first]
    if not cells:
        return Head(pd.DataFrame(), True, 0)
    rows = pd.DataFrame(cells)
    rows = rows.reindex(columns=range(max(rows.columns) + 1)).fillna("")
    return Head(with_header(rows), len(cells) < most, len(cells) * SLOW_ROW_BYTES)
