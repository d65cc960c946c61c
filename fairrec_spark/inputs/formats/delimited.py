"""CSV and its kin. Every cell stays text."""

from __future__ import annotations

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import known
from fairrec_spark.inputs.cells.numbers import WITH_POINT
from fairrec_spark.inputs.cells.text import TRIMMED, computed_once
from fairrec_spark.inputs.columns import (
    KNOWN,
    NUMBERS,
    OWN,
    MissingColumn,
    Wanted,
    is_among,
    is_named_in,
    listing,
    match_columns,
    match_known,
)
from fairrec_spark.inputs.files import SAMPLE_BYTES, SAMPLE_ROWS, refuse_wide
from fairrec_spark.inputs.formats.dialect import COLONS, SPACES, Dialect, Sniffed, delimiters
from fairrec_spark.inputs.formats.lines import (
    NO_CHARACTER,
    Files,
    key_column,
    lines_of,
    origin_of,
    spark_cells,
    uploaded,
    with_roles,
)
from fairrec_spark.inputs.formats.orders import find_orders
from fairrec_spark.inputs.opened import MALFORMED, UNCLOSED_QUOTE
from fairrec_spark.io.ids.spelling import NO_ID
from fairrec_spark.limits import MAX_FIELD_LENGTH
from fairrec_spark.settings import FileSettings

DATA = r"[+-]?\d[\d.,]*|.*@.*|\d+[-/.]\d+[-/.]\d+.*"  # a cell that is no column's name
HEADER_SEARCH = 30  # rows in which a header may stand
UNEVEN = 0.2  # the share of headerless rows whose length may differ from the usual one
HEADER_WORD = r"(?i)(customer|user|buyer|client|product|item|movie|sku|e-?mail|rating|quantity|value)([ _-]?id)?|id"


def _with_one_character(text: str, delimiter: str) -> tuple[str, str]:
    """Rewrite the text so that one character parts its cells, and return that too."""
    if delimiter == COLONS:
        return text.replace(COLONS, "\x1f"), "\x1f"
    if delimiter == SPACES:
        return re.sub(r"(?m)^ +| +(?=\r?$)", "", text.replace("\t", " ")), " "
    return text, delimiter


def _with_doubled_quotes(text: str, delimiter: str, escapes: str) -> str:
    r"""Rewrite text that escapes with backslashes, as Spark, Redshift and MySQL do. `escapes` is as in `Dialect`.

    >>> print(_with_doubled_quotes(r'1,"5\" oak",C:\a', ",", "quotes"))
    1,"5"" oak",C:\a
    >>> print(_with_doubled_quotes(r"1,5\, oak,\N", ",", "all"))
    1,"5, oak",
    """
    if escapes == "quotes":
        return re.sub(r'(?s)"((?:[^"\\]|\\.)*)"', lambda cell: _quoted(re.sub(r'\\(["\\])', r"\1", cell[1])), text)
    if escapes == "all":
        return re.sub(rf"(?s)(?:[^{re.escape(delimiter)}\\\r\n]|\\.)+", _unescaped, text)
    return text


def _unescaped(cell: re.Match[str]) -> str:
    if cell[0] == r"\N":
        return ""
    return _quoted(re.sub(r"(?s)\\(.)", r"\1", cell[0])) if "\\" in cell[0] or '"' in cell[0] else cell[0]


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def split_rows(
    text: str, delimiter: str, quoted: bool = True, strict: bool = False, escapes: str = ""
) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_FIELD_LENGTH))
    text, delimiter = _with_one_character(text, delimiter)
    text = _with_doubled_quotes(text, delimiter, escapes)
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=strict
    )


def _rows(
    text: str, delimiter: str, quoted: bool = True, strict: bool = False, limit: int = SAMPLE_ROWS, escapes: str = ""
) -> list[list[str]]:
    rows = islice(split_rows(text, delimiter, quoted, strict, escapes), limit)
    return [[cell.strip() for cell in row] for row in rows if "".join(row).strip()]


def _escapes(text: str, delimiter: str) -> str:
    """Tell what backslashes escape, as `Dialect.escapes`: nothing, unless the rows then split better."""

    def faults(escapes: str) -> float:
        lengths: Counter[int] = Counter()
        try:
            lengths.update(map(len, filter(None, split_rows(text, delimiter, strict=True, escapes=escapes))))
        except csv.Error as error:
            if not ("end of data" in str(error) and len(text) >= SAMPLE_BYTES / 4):  # as where a sample is cut
                return math.inf
        return lengths.total() - max(lengths.values(), default=0)

    signs = {"quotes": '\\"', "all": f"\\{delimiter}"}
    possible = [escapes for escapes, sign in signs.items() if sign in text]
    return min(["", *possible], key=faults) if possible else ""


def is_quoted(text: str, delimiter: str) -> bool:
    """Tell whether quotes enclose cells. In tab-separated files they are often plain text, as in `5" nail`."""
    try:
        if delimiter == "\t" and "\t" in text and '"' in text:
            _rows(text, delimiter, strict=True)
    except csv.Error as error:
        return "end of data" in str(error)
    return True


def _usual_delimiters(text: str, settings: FileSettings) -> tuple[str, ...]:
    lines = _first_lines(text)
    options = delimiters(settings)
    if options == (" ",) and re.search(r"\S  +\S", text):
        return (SPACES,)
    if not settings.delimiter and all(line.count(COLONS) > 1 for line in lines) and re.match(r"\w+::", lines[0]):
        return (COLONS, *options)
    return options


def _last_resort(text: str, settings: FileSettings) -> str | None:
    """Offer `::` or spaces, which come last because many cells hold them."""
    first = _first_lines(text)[0]
    if settings.delimiter:
        return None
    if COLONS in first:
        return COLONS
    return SPACES if " " in first and not re.search("[,;|]", first) else None


def _first_lines(text: str) -> list[str]:
    return [line for line in text.splitlines()[: 10 * HEADER_SEARCH] if line.strip()] or [""]


class _Top(NamedTuple):
    """How the first rows of a file split."""

    delimiter: str
    quoted: bool
    header: int  # its place among the rows that are not blank
    names: int  # how many of the wanted columns it names
    width: int  # of most rows
    rivals: list[str]  # the delimiters that give that width


def _find_top(text: str, options: Sequence[str], count_names: Callable[[list[str]], int]) -> _Top:
    """Find the first row, under any of the delimiters, that names the most columns; else the first full one."""
    quoted = {each: is_quoted(text, each) for each in options}
    tables = {each: _rows(text, each, quoted[each], limit=10 * HEADER_SEARCH) or [[""]] for each in options}
    widths = {each: Counter(map(len, rows)).most_common(1)[0][0] for each, rows in tables.items()}

    def standing(candidate: tuple[str, int]) -> tuple[int, int, int]:
        delimiter, place = candidate
        row = tables[delimiter][place]
        names = count_names(row)
        full_width = widths[delimiter] if len(row) >= widths[delimiter] else 0
        return names, len(row) if names else full_width, -place

    candidates = [(each, place) for each, rows in tables.items() for place in range(len(rows[:HEADER_SEARCH]))]
    delimiter, header = max(candidates, key=standing)
    rivals = [each for each in options if widths[each] == widths[delimiter] > 1]
    names = count_names(tables[delimiter][header])
    return _Top(delimiter, quoted[delimiter], header, names, widths[delimiter], rivals)


def layout(
    text: str, where: str, wanted: Sequence[Wanted], settings: FileSettings, keys: Sequence[str] = ()
) -> Sniffed:
    """Tell how the file is written, and where the wanted columns are. `keys` are those of its folders."""
    try:
        return _layout_under(_usual_delimiters(text, settings), text, where, wanted, settings, keys)
    except InputError:
        last = _last_resort(text, settings)
        if last:
            with suppress(MissingColumn):
                return _layout_under([last], text, where, wanted, settings, keys)
        raise


def _layout_under(
    options: Sequence[str], text: str, where: str, wanted: Sequence[Wanted], settings: FileSettings, keys: Sequence[str]
) -> Sniffed:
    required = [column for column in wanted if column.required and not is_named_in(column, keys, where)]
    by_name = [each for each in required if not (each.names[-1].isdecimal() or (each.sql and each.is_by_position))]
    top = _find_top(text, options, lambda row: sum(is_named_in(column, row, where) for column in by_name))
    by_position = not top.names and bool(required) and all(column.is_by_position for column in required)
    if by_position and len(top.rivals) > 1:
        raise InputError(f"{where} splits equally well at {' and '.join(map(repr, top.rivals))}. Give --delimiter.")
    escapes = _escapes(text, top.delimiter)
    quoted = top.quoted or bool(escapes)
    rows = _rows(text, top.delimiter, quoted, escapes=escapes) or [[""]]
    header = rows[top.header]
    refuse_wide(where, len(header))
    keys = tuple(key for key in keys if by_position or not is_among(key, header))
    found = [*_positions(header), *keys] if by_position else [*header, *keys]
    columns = (
        match_columns(wanted, found, where, top=len(header))
        if keys
        else match_columns(wanted, header, where, named=not by_position)
    )
    first = top.header + 1 if settings.header or not by_position else 0
    if not first and "header" not in settings.model_fields_set:
        _refuse_header(rows, columns, where)
    if first and by_position:
        columns |= match_known(wanted, header, where)
    body = rows[first:]
    if by_position:
        _refuse_uneven(body, where)
    names = header if first else _positions(header)

    def cells_of_roles(roles: Iterable[str]) -> list[str]:
        return [row[columns[role]] for role in roles for row in body if columns[role] < len(row)]

    skipped = tuple(map(tuple, rows[:first]))
    by_option = [index for role, index in columns.items() if not role.startswith(KNOWN)]
    as_known = [index for role, index in columns.items() if role.startswith(KNOWN)]
    return Sniffed(
        dialect=Dialect(
            "", top.delimiter, len(header), tuple(columns.items()), skipped, quoted, keys=keys, escapes=escapes
        ),
        numbers=cells_of_roles(role for role in columns if role in NUMBERS),
        has_rows=bool(body),
        names=(*names, *keys),
        others=tuple(cells_of_roles(role for role in columns if role.startswith(OWN) and not role.startswith(KNOWN))),
        times=tuple(cells_of_roles({"time"} & columns.keys())),
        orders=find_orders(names, body, by_option, as_known) if first else None,
    )


def _positions(row: Sequence[str]) -> list[str]:
    return [str(position + 1) for position in range(len(row))]


def _known_names(row: Sequence[str]) -> int:
    """Count the roles that a row names, to find the header of a file whose columns nobody has named yet."""
    if any(re.fullmatch(DATA, cell) for cell in row):
        return 0
    return sum(bool(known.named(role, row)) for role in ("customer", "product", "id", "time"))


def with_header(rows: pd.DataFrame) -> pd.DataFrame:
    """Take the header from the row with the most known names, else from the first full row, unless that is data."""
    top = [[cell.strip() for cell in row] for row in rows[:HEADER_SEARCH].to_numpy().tolist()]
    filled = [sum(map(bool, row)) for row in top]
    first_full = next(place for place, count in enumerate(filled) if 2 * count > max(filled) or not max(filled))
    best = max(range(len(top)), key=lambda place: (_known_names(top[place]), place == first_full))
    if any(re.fullmatch(DATA, cell) for cell in top[best]):
        return rows.set_axis([str(position + 1) for position in rows.columns], axis=1)
    table = rows[best + 1 :].set_axis(top[best], axis=1)
    is_named_once = ~table.columns.duplicated(keep=False) & (table.columns != "")
    return table.loc[:, is_named_once].reset_index(drop=True)


def first_rows(text: str, where: str, settings: FileSettings) -> pd.DataFrame:
    """Read whole lines as a table. It splits them as `layout` does, with the known names in place of wanted ones."""
    start = text[:SAMPLE_BYTES]
    top = _find_top(start, _usual_delimiters(start, settings), _known_names)
    last = _last_resort(start, settings)
    if top.width == 1 and last:
        other = _find_top(start, [last], _known_names)
        top = other if other.width > 1 and (other.names > top.names or re.match(r" *\d", start)) else top
    width = max(map(len, islice(split_rows(start, top.delimiter, top.quoted), 10 * HEADER_SEARCH)))
    refuse_wide(where, width)
    text, separator = _with_one_character(text, top.delimiter)
    text = _with_doubled_quotes(text, separator, _escapes(start, top.delimiter))
    read = partial(
        pd.read_csv,
        sep=separator,
        quoting=csv.QUOTE_MINIMAL if top.quoted else csv.QUOTE_NONE,
        names=range(width),
        dtype=str,
        na_filter=False,
        on_bad_lines="skip",
        skipinitialspace=True,
        index_col=False,
    )
    try:
        rows = read(io.StringIO(text))
    except pd.errors.ParserError:  # The text ends within quotes.
        rows = read(io.StringIO(f'{text}"'))[:-1]
    return with_header(rows)


def _refuse_header(rows: list[list[str]], columns: dict[str, int], where: str) -> None:
    """Stop if a file that is read by position starts with a header, such as `userId,movieId` above numbers."""
    first = rows[0]
    rest = rows[1:]
    if not rest or any(re.fullmatch(WITH_POINT, cell) or "@" in cell for cell in first):
        return
    for i in columns.values():
        cells = [row[i] for row in rest if i < len(row) and row[i]]
        if i < len(first) and first[i] not in (*cells, "", *NO_ID):
            is_unlike = not re.search(r"\d", first[i]) and sum(
                bool(re.search(r"[\d@]", cell)) for cell in cells
            ) > 0.95 * len(cells)
            if re.fullmatch(HEADER_WORD, first[i]) or (is_unlike and len(cells) >= 3):
                raise InputError(
                    f"The first row of {where} looks like a header: {listing(first)}. "
                    "Give --header to skip it, or name "
                    "the columns in place of their positions. If it is data, give --no-header."
                )


def _refuse_uneven(rows: list[list[str]], where: str) -> None:
    """Stop if the rows of a headerless file have many lengths. A few long ones are set aside, as below a header."""
    lengths = Counter(map(len, rows))
    if len(lengths) > 2 and lengths.most_common(1)[0][1] < (1 - UNEVEN) * len(rows):
        raise InputError(
            f"The rows of {where} are of uneven length: they have {min(lengths)} to {max(lengths)} cells. If a line "
            "holds a customer and all their products, write one line for each pair. Otherwise check --delimiter."
        )


def _split_cells(spark: SparkSession, files: Files, dialect: Dialect, width: int) -> DataFrame:
    """Split each row into `line`, an array of `width` trimmed cells, and add its origin.

    The cells are named in one piece of SQL, since a call to Spark for each would take minutes for a wide file.
    """
    cells = [f"get(line, {index})" for index in range(width)]
    if isinstance(files, Mapping):
        split = partial(split_rows, delimiter=str(dialect.delimiter), quoted=dialect.quoted, escapes=dialect.escapes)
        rows = uploaded(spark, files, dialect, split, "array<string>")
    elif dialect.delimiter == SPACES:
        words = F.regexp_extract_all("line", F.lit(r'"[^"]*"|[^ \t]+'), 0)
        rows = computed_once(lines_of(spark, files, dialect).withColumn("line", words))
        cells = [f"""btrim({cell}, '"')""" for cell in cells]
    else:
        cells = [f"c{index}" for index in range(width)]
        schema = ", ".join(f"{cell} string" for cell in cells)
        quote = '"' if dialect.quoted else NO_CHARACTER
        options = {"sep": str(dialect.delimiter), "quote": quote, "maxCharsPerColumn": str(MAX_FIELD_LENGTH)}
        rows = spark_cells(spark, files, dialect, schema, **options)
        # A byte-order mark hides the opening quote from the parser.
        cells[0] = """if(startswith(c0, '\ufeff"'), btrim(c0, '\ufeff"'), c0)"""
    line = ", ".join(f"btrim(coalesce({cell}, ''), '{TRIMMED}')" for cell in cells)
    return rows.select(F.expr(f"array({line})").alias("line"), *origin_of(dialect))


def _named_cells(dialect: Dialect) -> Column:
    """Map each column's name to the row's cell, unless that is blank. Of equal names the first counts."""
    first = {name: index for index, name in reversed(list(enumerate(dialect.names)))}
    names = [name if first[name] == index else "" for index, name in enumerate(dialect.names)]
    keys = F.array(*map(key_column, range(len(dialect.keys)))).cast("array<string>")
    cells = F.concat(F.slice("line", 1, dialect.width), keys)
    listed = F.split(F.lit(NO_CHARACTER.join(names)), NO_CHARACTER)
    entries = F.arrays_zip(listed.alias("name"), cells.alias("cell"))
    return F.map_from_entries(F.filter(entries, lambda entry: (entry["name"] != "") & (entry["cell"] != "")))


def frame(spark: SparkSession, files: Files, dialect: Dialect) -> DataFrame:
    """Read the dialect's columns by role, then `file` and `fault`."""
    delimiter = str(dialect.delimiter)
    width = dialect.width + 2  # with room to notice cells beyond the header's
    rows = computed_once(_split_cells(spark, files, dialect, width))

    whole = F.concat_ws(NO_CHARACTER, "line")
    padded = [[*row, *[""] * width][:width] for row in [*dialect.skipped, ()]]
    rows = rows.where(~whole.isin([NO_CHARACTER.join(row) for row in padded]))

    def swallows_rows(cell: Column) -> Column:
        breaks = F.size(F.split(cell, "\n")) - 1
        marks = F.length(cell) - F.length(F.translate(cell, delimiter, ""))
        return (breaks >= 2) & (marks >= breaks * (dialect.width - 1))

    def cell(index: int) -> Column:
        return F.get("line", index) if index < dialect.width else F.col(key_column(index - dialect.width))

    chosen = {role: cell(index) for role, index in dialect.columns}
    if dialect.names:
        chosen["cells"] = _named_cells(dialect)
    swallowed = swallows_rows(F.regexp_extract(whole, r"\n[^\x00]*", 0))
    fault = F.when(F.when(whole.contains("\n"), swallowed).otherwise(False), UNCLOSED_QUOTE)
    fault = fault.when(F.concat(F.get("line", width - 2), F.get("line", width - 1)) != "", MALFORMED)
    return with_roles(rows, chosen | {name: F.col(name) for name in origin_of(dialect)}, fault)
