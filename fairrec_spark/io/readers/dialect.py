"""How a text file is written, told from its first bytes. Spark does the reading."""

from __future__ import annotations

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.io.readers.columns import NUMBERS, Wanted, find_column, match_columns
from fairrec_spark.limits import MAX_FIELD_LENGTH
from fairrec_spark.settings import Settings

SAMPLE_BYTES = 1 << 18
SAMPLE_ROWS = 2_000
HEADER_SEARCH = 30  # rows in which a header may stand
DELIMITERS = (",", "\t", ";", "|")
MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}

# Numbers that read only one way, and those that read two ways. Spark uses the same patterns.
_EXPONENT = r"([eE][+-]?\d+)?"
WITH_POINT = rf"^[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{{0,2}}(,\d{{3}})+(\.\d*)?){_EXPONENT}$"
WITH_COMMA = rf"^[+-]?(\d+,?\d*|,\d+|[1-9]\d{{0,2}}(\.\d{{3}})+(,\d*)?){_EXPONENT}$"
THOUSANDS_OR_DECIMALS = r"^[+-]?[1-9]\d{0,2},\d{3}$"


class Dialect(NamedTuple):
    """Files with equal dialects are read together."""

    encoding: str
    delimiter: str | None  # None for JSON Lines
    width: int
    columns: tuple[tuple[str, int | str], ...]  # role, and its position or JSON key
    skipped: tuple[tuple[str, ...], ...]  # the header and the rows above it
    quoted: bool = True
    guessed_encoding: bool = False
    newline: str = "\n"  # Left to guess, Spark would join the rows of a file that mixes line ends.


class Sniffed(NamedTuple):
    dialect: Dialect
    numbers: list[str]  # the sample's numeric cells
    has_rows: bool


def decode(sample: bytes, where: str, settings: Settings) -> tuple[str, str, bool]:
    """The sample's text, its encoding, and whether that is a guess."""

    def read(encoding: str) -> str:
        return codecs.getincrementaldecoder(encoding)().decode(sample).lstrip("\ufeff")

    if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{where} is a workbook or a zip archive. Save or unpack it as CSV.")
    if sample.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        raise InputError(f"{where} is UTF-32. Save it as UTF-8.")
    encoding = next((name for mark, name in MARKS.items() if sample.startswith(mark)), None)
    if not encoding and sample.count(0) > len(sample) / 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    guessed = False
    if not encoding:
        try:
            # Text that is valid UTF-8 beyond ASCII is never a code page, whatever the setting says of other files.
            encoding = settings.encoding if read("utf-8").isascii() and settings.encoding else "utf-8"
        except UnicodeError as error:
            if not settings.encoding and not sample.decode("utf-8", "ignore").isascii():
                raise InputError(
                    f"{where} is only partly UTF-8 ({error}). Save it as UTF-8, or give --encoding."
                ) from None
            encoding, guessed = settings.encoding or "cp1252", not settings.encoding
    try:
        encoding = codecs.lookup(encoding).name.removesuffix("-sig")
        is_unicode = encoding in MARKS.values()
        if not is_unicode and len(bytes(range(128, 256)).decode(encoding, "replace")) != 128:
            raise LookupError
        text = read(encoding)
    except LookupError:
        raise InputError(
            f"encoding is {encoding!r}; use utf-8, utf-16-le, utf-16-be or a one-byte code page."
        ) from None
    except UnicodeError as error:
        raise InputError(f"{where} is not {encoding} text ({error}). Save it as UTF-8, or give --encoding.") from None
    if "\0" in text:
        raise InputError(f"{where} is not a text file. Use CSV, JSON Lines, Parquet or Delta.")
    if len(sample) >= SAMPLE_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text
    return text, encoding, guessed


def _rows(
    text: str, delimiter: str, quoted: bool = True, strict: bool = False, limit: int = SAMPLE_ROWS
) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_FIELD_LENGTH))
    lines = io.StringIO(text, newline="")
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=strict,
    )
    return [[cell.strip() for cell in row] for row in islice(reader, limit) if "".join(row).strip()]


def _is_quoted(text: str, delimiter: str) -> bool:
    """Tab-separated files often hold bare quotes as plain text."""
    try:
        if delimiter == "\t" and "\t" in text and '"' in text:
            _rows(text, delimiter, strict=True)
    except csv.Error as error:
        return "end of data" in str(error)
    return True


def _newline(text: str) -> str:
    return "\r" if text.count("\r") > text.count("\r\n") + text.count("\n") else "\n"


def delimiters(settings: Settings) -> tuple[str, ...]:
    given = "\t" if settings.delimiter in ("tab", "\\t") else settings.delimiter
    return (given,) if given else DELIMITERS


def sniff(sample: bytes, where: str, wanted: Sequence[Wanted], settings: Settings) -> Sniffed | None:
    """The dialect of a file, or None if it is blank."""
    text, encoding, guessed = decode(sample, where, settings)
    if not text.strip():
        return None
    if text.lstrip()[0] == "{" or re.match(r"\s*\[\s*\{", text):
        found = _sniff_json(text, where, wanted)
    else:
        found = _sniff_delimited(text, where, wanted, settings)
    return found._replace(
        dialect=found.dialect._replace(encoding=encoding, guessed_encoding=guessed, newline=_newline(text))
    )


def _sniff_json(text: str, where: str, wanted: Sequence[Wanted]) -> Sniffed:
    records = []
    for line in text.split("\n")[:SAMPLE_ROWS]:
        try:
            records.append(json.loads(line))
        except (ValueError, RecursionError):
            continue  # Spark counts it as unreadable.
    keys = list({key: None for record in records if isinstance(record, dict) for key in record})
    if not keys:
        raise InputError(f"{where} is not JSON Lines. Write one complete object on each line, with no array around.")
    columns = tuple((role, keys[index]) for role, index in match_columns(wanted, keys, where).items())
    return Sniffed(Dialect("", None, 0, columns, ()), [], True)


def _sniff_delimited(text: str, where: str, wanted: Sequence[Wanted], settings: Settings) -> Sniffed:
    quoted = {delimiter: _is_quoted(text, delimiter) for delimiter in delimiters(settings)}
    tables = {
        delimiter: _rows(text, delimiter, quoted[delimiter], limit=10 * HEADER_SEARCH) or [[""]] for delimiter in quoted
    }
    widths = {delimiter: Counter(map(len, rows)).most_common(1)[0][0] for delimiter, rows in tables.items()}
    required = [column for column in wanted if column.required]

    def named(row: list[str]) -> int:
        return sum(
            find_column(column, row, where) is not None for column in required if not column.names[-1].isdecimal()
        )

    # The header is the first row, under any delimiter, that names the most columns.
    hits, _, _, delimiter, header = max(
        (
            (
                named(row),
                len(row) if named(row) else widths[delimiter] * (len(row) >= widths[delimiter]),
                -i,
                delimiter,
                i,
            )
            for delimiter, rows in tables.items()
            for i, row in enumerate(rows[:HEADER_SEARCH])
        ),
        key=lambda choice: choice[:3],
    )
    by_position = not hits and all(column.position is not None for column in required)
    rows = _rows(text, delimiter, quoted[delimiter]) or [[""]]
    if by_position and len(rivals := [d for d in tables if widths[d] == widths[delimiter] > 1]) > 1:
        raise InputError(f"{where} splits equally well at {' and '.join(map(repr, rivals))}. Give --delimiter.")
    columns = match_columns(wanted, rows[header], where, named=not by_position)
    first = header + 1 if settings.header or not by_position else 0
    numbers = [row[i] for role, i in columns.items() if role in NUMBERS for row in rows[first:] if i < len(row)]
    skipped = tuple(map(tuple, rows[:first]))
    dialect = Dialect("", delimiter, len(rows[header]), tuple(columns.items()), skipped, quoted[delimiter])
    return Sniffed(dialect, numbers, len(rows) > first)


def sniff_matrix(sample: bytes, where: str, settings: Settings) -> Sniffed | None:
    """The dialect of a headerless matrix of numbers."""
    text, encoding, _guessed = decode(sample, where, settings)
    if not text.strip():
        return None
    line = text.strip().splitlines()[0]
    options = [delimiter for delimiter in (*delimiters(settings)[::-1], " ") if delimiter in line]
    delimiter = options[0] if options else ","
    numbers = [cell.strip(' "') for row in text.splitlines() for cell in row.split(delimiter)][: 10 * SAMPLE_ROWS]
    return Sniffed(Dialect(encoding, delimiter, 0, (), (), newline=_newline(text)), numbers, True)


def decimal_mark(found: Sniffed, where: str, settings: Settings) -> str:
    """ "point" or "comma", or "auto" if the sample has whole numbers only."""
    if settings.decimal != "auto":
        return settings.decimal
    marked = [re.sub(r"[\s\u00a0\u202f']", "", cell) for cell in found.numbers if "," in cell or "." in cell]
    point = {cell for cell in marked if re.match(WITH_POINT, cell)}
    comma = {cell for cell in marked if re.match(WITH_COMMA, cell)}
    if point - comma and comma - point:
        raise InputError(
            f"{where} has both {min(point - comma)} and {min(comma - point)}. Use one decimal mark, "
            "or give --decimal point or --decimal comma to count the others as unreadable."
        )
    if point != comma:
        return "point" if point - comma else "comma"
    if doubtful := [cell for cell in point if "," in cell or found.dialect.delimiter == ";"]:
        raise InputError(f"{min(doubtful)} in {where} may have decimals or thousands. Give --decimal point or comma.")
    return "point" if point else "auto"
