"""Published lists as CSV or JSON lines for an email tool."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.native.progress import tracking
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import export_columns, without_alias
from fairrec_spark.io.ids.columns import WHOLE_NUMBERS, id_text
from fairrec_spark.io.packing import unpack_runs
from fairrec_spark.io.tables.output import Output
from fairrec_spark.limits import MAX_KEPT_CELL
from fairrec_spark.published.export_files import export_files
from fairrec_spark.published.mail_table import OWN_COLUMNS, column_name, write_mail_table
from fairrec_spark.record import Record
from fairrec_spark.settings import ExportSettings
from fairrec_spark.settings.output import OF_THE_SLOT
from fairrec_spark.words import FORMULA

ROWS_PER_PART = 500_000
PIECE = "text binary, ends binary, guarded long, joined long"
STAMP = ("campaign", "run_date", "run_id")
PLAIN_NUMBER = r"\A[+-]\d+(\.\d+)?\z"


LINE_BREAKS = r"\s*\R\s*"
SLOT = ("rank", "product_id", "score", "reason")


class Details(NamedTuple):
    """What an export may add to the lists."""

    products: DataFrame  # rows of the table `exposure`
    columns: list[str] | None  # those in their `catalog_row`; None if the run had no catalog
    names: DataFrame  # `because_text`, the id of any product, and its `because_name`
    people: DataFrame | None = None  # customer_id, and `detail0` and so on for --export-audience-cols


class Written(NamedTuple):
    files: list[str]
    guarded: int  # cells that gained an apostrophe
    joined: int  # cells that lost their line breaks


class Cell(NamedTuple):
    text: Column
    is_guarded: Column
    is_joined: Column


def _with_asked(rows: DataFrame, details: Details, record: Record, settings: ExportSettings) -> DataFrame:
    """Add the columns of --export-cols, as `d0`, `d1` and so on."""
    exposure = details.products
    kept = details.columns
    asked = settings.export_cols or []
    if kept is None and not set(asked) <= set(OF_THE_SLOT):
        raise InputError(f"Run {record.run_id} had no catalog, so there are no columns to add. Drop --export-cols.")
    kept = kept or []
    found = export_columns(kept, asked, f"The catalog of {record.run_date}").values()
    row = F.from_json("catalog_row", "map<string,string>") if kept else F.create_map()
    for name in set(found) & set(kept):
        if not exposure.where(F.map_contains_key(row, name) & row[name].isNull()).isEmpty():
            raise InputError(
                f"The column {name!r} had cells of over {MAX_KEPT_CELL:,} characters, which a night keeps only if its "
                "own --export-cols names them. Run that night again with it."
            )
    names = {f"d{place}": name for place, name in enumerate(found)}
    own = {"source": "source", "list_source": "source", "because": "because"}
    of_slot = {column: F.col(own[name]) for column, name in names.items() if name in own and name not in kept}
    if "because" in asked:
        text = id_text(F.col("because"), dict(rows.dtypes)["because"])
        rows = rows.join(F.broadcast(details.names), text == F.col("because_text"), "left")
    cells = (
        (row[name] if name in kept else F.col(name).cast("string")).alias(column)
        for column, name in names.items()
        if column not in of_slot
    )
    rows = rows.join(exposure.select("product_id", *cells), "product_id", "left")
    return rows.select("*", *(cell.alias(column) for column, cell in of_slot.items()))


def _named(prefix: str, asked: Sequence[str] | None) -> dict[str, str]:
    return {f"{prefix}{place}": without_alias(name)[1] for place, name in enumerate(asked or ())}


def _of_products(settings: ExportSettings) -> dict[str, str]:
    """Name the columns of --export-cols. A reason brings its name."""
    asked = settings.export_cols or ()
    return _named("d", asked) | ({"because_name": "because_name"} if "because" in asked else {})


def _headers(settings: ExportSettings) -> tuple[dict[str, str], dict[str, str]]:
    """Name the columns of a customer and those of a slot."""
    of_customer = {name: name for name in STAMP} | {"customer_id": settings.export_id_col}
    of_customer |= _named("detail", settings.export_audience_cols)
    of_slot = {name: name for name in SLOT}
    taken = [*of_slot, *(() if settings.is_json else of_customer.values())]
    asked = _of_products(settings)
    return of_customer, of_slot | {
        column: f"product_{name}" if name in taken else name for column, name in asked.items()
    }


def _laid_out(rows: DataFrame, record: Record, settings: ExportSettings) -> tuple[DataFrame, list[str], dict[str, str]]:
    """Lay the rows out. Also returns the columns that order them, and the header of each column to write."""
    header, of_slot = _headers(settings)
    if settings.export_layout == "long":
        return rows, ["customer_id", "rank"], header | of_slot
    asked = _of_products(settings)
    slots = []
    for rank in range(1, record.k + 1):
        for column, suffix in {"product_id": "", **{column: f"_{name}" for column, name in asked.items()}}.items():
            slots.append(F.max(F.when(F.col("rank") == rank, F.col(column))).alias(f"{column}_{rank}"))
            header[f"{column}_{rank}"] = f"product_{rank}{suffix}"
    if settings.export_layout == "contacts":
        header = dict(sorted(header.items(), key=lambda column: column[0] in STAMP))
    return rows.groupBy(*STAMP, "customer_id").agg(*slots), ["customer_id"], header


def _as_text(name: str, kind: str, is_exact: bool) -> Column:
    return F.col(name).cast("string") if is_exact and kind != "binary" else id_text(F.col(name), kind)


def _cells(rows: DataFrame, names: Iterable[str], is_exact: bool, settings: ExportSettings) -> Iterator[Cell]:
    """Write each cell. A leading apostrophe stops a spreadsheet from running it."""
    kinds = dict(rows.dtypes)
    for name in names:
        if name in ("rank", "score"):
            yield Cell(F.col(name), F.lit(False), F.lit(False))
            continue
        cell = _as_text(name, kinds[name], is_exact)
        has_breaks = F.lit(False)
        if settings.export_layout == "contacts":
            has_breaks = cell.rlike(r"\R")
            cell = F.regexp_replace(cell, LINE_BREAKS, " ")
        is_formula = F.lit(False) if settings.export_raw else cell.rlike(FORMULA) & ~cell.rlike(PLAIN_NUMBER)
        cell = F.when(is_formula, F.concat(F.lit("'"), cell)).otherwise(cell)
        yield Cell(F.coalesce(cell, F.lit(settings.export_blank).cast("string")).alias(name), is_formula, has_breaks)


def _how_many(tests: Iterable[Column]) -> Column:
    return F.size(F.filter(F.array(*tests), lambda is_so: is_so))


def _refuse_duplicate_names(*headers: dict[str, str]) -> None:
    for names in (list(header.values()) for header in headers):
        twice = [name for name in names if names.count(name) > 1]
        if twice:
            raise InputError(
                f"The export would have two columns named {twice[0]!r}. Change --export-id-col, or rename one in "
                "--export-cols or --export-audience-cols, as in =name AS title."
            )


def _with_people(rows: DataFrame, details: Details) -> DataFrame:
    return rows if details.people is None else rows.join(details.people, "customer_id", "left")


def _in_order(rows: DataFrame, order: list[str], record: Record, settings: ExportSettings) -> DataFrame:
    tasks = record.recommendations * (1 + len(settings.export_cols or ())) // ROWS_PER_PART + 1
    return rows.repartitionByRange(tasks, "customer_id").sortWithinPartitions(*order)


def _as_csv(rows: DataFrame, details: Details, record: Record, settings: ExportSettings) -> tuple[DataFrame, bytes]:
    """Make the pieces of the text, and its first line."""
    rows, order, header = _laid_out(rows, record, settings)
    _refuse_duplicate_names(header)
    rows = _with_people(rows, details)
    cells, formulas, breaks = zip(*_cells(rows, header, record.options.ids == "exact", settings), strict=True)
    marks = (
        F.col("customer_id").alias("_customer"),
        _how_many(formulas).alias("_guarded"),
        _how_many(breaks).alias("_joined"),
    )
    ordered = _in_order(rows, order, record, settings).select(*cells, *marks)
    names = [f"'{name}" if re.match(FORMULA, name) and not settings.export_raw else name for name in header.values()]
    if settings.export_layout == "contacts":
        names = [" ".join(name.splitlines()) for name in names]
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(names)
    return ordered.mapInArrow(_encode, PIECE), line.getvalue().encode()


def _fields(frame: DataFrame, header: dict[str, str], record: Record, settings: ExportSettings) -> Iterator[Column]:
    kinds = dict(frame.dtypes)
    for column, name in header.items():
        if column == "score" or kinds[column] in (*WHOLE_NUMBERS, "boolean"):
            yield F.col(column).alias(name)
        else:
            text = _as_text(column, kinds[column], record.options.ids == "exact")
            yield F.coalesce(text, F.lit(settings.export_blank).cast("string")).alias(name)


def _by_customer(rows: DataFrame, details: Details, record: Record, settings: ExportSettings) -> DataFrame:
    """Make a row for each customer, who has an array of `products`."""
    of_customer, of_slot = _headers(settings)
    if "source" not in of_slot.values():
        of_slot["source"] = "source"
    _refuse_duplicate_names(of_customer | {"products": "products"}, of_slot)
    slot = F.struct(*_fields(rows, of_slot, record, settings))
    products = F.sort_array(F.collect_list(slot))  # by rank, their first field
    return _with_people(rows.groupBy(*STAMP, "customer_id").agg(products.alias("products")), details)


def _json(*fields: Column | str) -> Column:
    return F.to_json(F.struct(*fields), {"ignoreNullFields": "false"})


def _as_json(rows: DataFrame, details: Details, record: Record, settings: ExportSettings) -> tuple[DataFrame, bytes]:
    """Do as `_as_csv`, with a line for each customer."""
    people = _by_customer(rows, details, record, settings)
    line = _json(*_fields(people, _headers(settings)[0], record, settings), "products")
    for code in (0x85, 0x2028, 0x2029):  # JSON allows these line breaks, but readers of lines do not.
        line = F.replace(line, F.lit(chr(code)), F.lit(f"\\u{code:04x}"))
    lines = _in_order(people, ["customer_id"], record, settings).select(F.concat(line, F.lit("\n")).alias("line"))
    return lines.mapInArrow(_encode_lines, PIECE), b""


def _as_table(rows: DataFrame, details: Details, record: Record, settings: ExportSettings) -> DataFrame:
    """Make the rows of the mail tool's table: the id and the audience's columns as text, and the `payload`."""
    people = _by_customer(rows, details, record, settings)
    header = {column: column_name(name) for column, name in _headers(settings)[0].items() if column not in STAMP}
    _refuse_duplicate_names(
        {column: name.casefold() for column, name in header.items()} | {name: name for name, _ in OWN_COLUMNS}
    )
    cells = zip(_fields(people, header, record, settings), header.values(), strict=True)
    return people.select(*(cell.cast("string").alias(name) for cell, name in cells), _json("products").alias("payload"))


def _encode_lines(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        start, text = unpack_runs(batch["line"], np.uint8)
        yield pa.RecordBatch.from_pydict(
            {"text": [text.tobytes()], "ends": [start[1:].tobytes()], "guarded": [0], "joined": [0]}
        )


def _piece(table: pa.Table, starts: Any) -> pa.RecordBatch:
    """The text of some whole customers, whose first rows are at `starts`, and where each one's text ends."""
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False)
    pyarrow.csv.write_csv(table.drop_columns(["_customer", "_guarded", "_joined"]), sink, options)
    text = np.frombuffer(sink.getvalue(), np.uint8)
    breaks = np.flatnonzero(text == ord("\n"))
    row_ends = breaks[np.searchsorted(np.flatnonzero(text == ord('"')), breaks) % 2 == 0] + 1
    ends = row_ends[np.append(starts[1:], len(table)) - 1].astype(np.int64)
    counts = {name: [pc.sum(table[f"_{name}"]).as_py()] for name in ("guarded", "joined")}
    return pa.RecordBatch.from_pydict({"text": [text.tobytes()], "ends": [ends.tobytes()], **counts})


def _encode(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rest = None  # the last customer so far, who may have more rows in the next batch
    for batch in batches:
        table = pa.concat_tables([each for each in (rest, pa.Table.from_batches([batch])) if each is not None])
        ids = table["_customer"]
        starts = np.append(0, np.flatnonzero(pc.not_equal(ids[1:], ids[:-1]).to_numpy()) + 1)
        if len(starts) > 1:
            yield _piece(table[: starts[-1]], starts[:-1])
        rest = table[starts[-1] :]
    if rest:
        yield _piece(rest, np.zeros(1, np.int64))


def _write(spark: SparkSession, pieces: Iterable[Any], header: bytes, path: str, most: float | None) -> Written:
    """Write the pieces into files of at most `most` bytes. No file appears before all are written."""
    guarded = 0
    joined = 0
    room = 0.0
    file: IO[bytes]
    with export_files(spark, path, is_split=bool(most)) as files:
        for piece in pieces:
            ends = np.frombuffer(piece.ends, np.int64)
            done = 0
            guarded += piece.guarded
            joined += piece.joined
            while done < ends[-1]:
                fitting = ends[(ends > done) & (ends <= done + room)]
                if not fitting.size:
                    room = (most or np.inf) - len(header)
                    need = ends[ends > done][0] - done
                    if need > room:
                        raise InputError(
                            f"The header and one customer take {len(header) + need:,} bytes. Raise --export-max-mb."
                        )
                    file = files.open_next()
                    file.write(header)
                    continue
                room -= file.write(piece.text[done : fitting[-1]])
                done = fitting[-1]
        if not files.paths:
            raise InputError(f"This run's lists are no longer the published ones, so {path} was not written.")
    return Written(files.paths, guarded, joined)


def export(output: Output, rows: DataFrame, details: Details, record: Record, settings: ExportSettings) -> Written:
    """Write in order of customer and rank. The executors make the text, and the driver only appends it."""
    if settings.export_cols:
        rows = _with_asked(rows, details, record, settings)
    if settings.is_table:
        table = _as_table(rows, details, record, settings)
        return Written([write_mail_table(output, record, table, str(settings.export))], 0, 0)
    pieces, header = (_as_json if settings.is_json else _as_csv)(rows, details, record, settings)
    most = settings.export_max_mb and settings.export_max_mb * 1e6
    return _write(rows.sparkSession, _counted(pieces.toLocalIterator(), record), header, str(settings.export), most)


def _counted(pieces: Iterable[Any], record: Record) -> Iterator[Any]:
    with tracking("Exporting", record.customers) as advance:
        for piece in pieces:
            yield piece
            advance(len(np.frombuffer(piece.ends, np.int64)))
