"""Finding out what an input is (files, a Delta table, a catalog table or a DataFrame), and opening it."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import file_names, files
from fairrec_spark.inputs.formats import json_lines, parquet, text
from fairrec_spark.inputs.formats.dialect import Sniffed, decimal_mark
from fairrec_spark.inputs.formats.tables import from_catalog, from_frame, from_parquet, from_snapshot, needed_columns
from fairrec_spark.inputs.opened import Input, Reader
from fairrec_spark.inputs.parts import Allowance, Format, Listing, Part, address_of, list_parts
from fairrec_spark.inputs.request import Request, request_for
from fairrec_spark.inputs.shape.joining import with_orders
from fairrec_spark.inputs.shape.shaping import shaped
from fairrec_spark.inputs.specs import KINDS, InputSpec
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.storage import has_scheme, names_in
from fairrec_spark.io.tables import snapshots
from fairrec_spark.limits import MAX_UNPACKED
from fairrec_spark.settings import Settings
from fairrec_spark.words import first_few

REMOTE_SAMPLES = 8  # files on remote storage that are sampled without looking for a shorter way; each costs a job


class Opener(NamedTuple):
    """An input that was checked as far as that needs no session."""

    read: Reader
    request: Request
    orders: Opener | None = None
    by_order: Callable[[str], Opener] | None = None  # opens it again, with this as --order-col

    def __call__(self, spark: SparkSession, caches: Caches | None = None) -> Input:
        opened = self.read(spark)
        if opened.order_column and self.by_order:
            return self.by_order(opened.order_column)(spark, caches)
        if self.orders:
            opened = with_orders(opened, self.request, self.orders.read(spark), self.orders.request, caches)
        return shaped(opened, self.request, caches)


def open_inputs(sources: Mapping[str, str | DataFrame], settings: Settings, must_be_local: bool) -> dict[str, Opener]:
    """Open several inputs. One that only lends columns becomes part of the one that takes them."""
    openers = {name: open_input(name, source, settings, must_be_local) for name, source in sources.items()}
    for name in sources:
        borrower = KINDS[name].lends_to
        if borrower:
            openers[borrower] = openers[borrower]._replace(orders=openers.pop(name))
    return openers


def open_input(name: str, source: str | DataFrame, settings: Settings, must_be_local: bool = False) -> Opener:
    """Check what can be checked now, and return how to open the input."""
    request = request_for(name, settings)
    if not isinstance(source, str):
        return Opener(lambda _: from_frame(f"the {name} DataFrame", source, request), request)
    if source.startswith("table:"):
        return Opener(lambda spark: from_catalog(spark, source, request), request)

    def by_order(column: str) -> Opener:
        return open_input(name, source, settings.replace(order_col=column), must_be_local)

    return Opener(_from_path(source, request, must_be_local), request, by_order=by_order)


def reading_of_history(settings: Settings) -> list[object]:
    """Gather all that decides which rows the interactions give, apart from the files and the run date.

    It is what the readers are given, so a new option is in it as soon as it has an effect.
    """
    request = request_for("interactions", settings)._replace(
        seen=None, products_kept="", keeps_titles=False, reads_consent=False
    )
    reading: list[object] = [request, address_of(str(settings.sources.interactions)).sheet]
    if settings.sources.orders:
        reading += [request_for("orders", settings).roles, address_of(settings.sources.orders).sheet]
    if settings.columns.parent_col:  # Purchases count for the parents.
        reading += [each for each in request_for("catalog", settings).roles if each.role in ("product", "parent")]
    return reading


def _from_path(source: str, request: Request, must_be_local: bool) -> Reader:
    path = address_of(source).path
    # A Databricks volume shows on the driver's disk too, but Spark may not read it as `file:`.
    if not has_scheme(path) and (must_be_local or not path.startswith("/Volumes/")):
        folder = files.absolute(path)
        if os.path.isdir(os.path.join(folder, "_delta_log")):
            return lambda spark: from_snapshot(path, snapshots.read_pinned(spark, f"file:{folder}"), request)
        file_names.refuse_unfinished_folder(path)
        listing = list_parts(source)
        if listing.parts:
            return _from_parts(listing, request)
        if must_be_local:
            raise InputError(f"{request.kind.name}: there is no file at {path}. Check the path.")
    return lambda spark: _from_storage(spark, source, request)


def _from_storage(spark: SparkSession, source: str, request: Request) -> Input:
    path = address_of(source).path
    if "*" not in path and snapshots.is_delta(spark, path):
        return from_snapshot(path, snapshots.read_pinned(spark, path), request)
    if not re.search(r"[*?\[{]", path):
        file_names.refuse_unfinished(path, names_in(spark, path) or ())
    listing = list_parts(source, spark)
    if not listing.parts:
        raise InputError(f"{request.kind.name}: there is no file with any content at {path}. Check the path.")
    return _from_parts(listing, request)(spark)


def _from_parts(listing: Listing, request: Request) -> Reader:
    _check_people(request.kind, listing)
    request = request._replace(root=listing.root)
    source = listing.address.path
    warnings = []
    if any(part.format is Format.PARQUET for part in listing.parts):
        read = _from_parquet(source, listing.parts, request)
    else:
        texts = TextFiles(listing.parts, request)
        sizes = {part.file: part.size for part in listing.parts}
        read = text.from_text(source, texts.layouts, texts.held, sizes, request)
        warnings += texts.warnings[:3]
    if listing.skipped:
        warnings.append(f"Skipped as no data: {first_few(listing.skipped, 10)}.")

    def read_with_warnings(spark: SparkSession) -> Input:
        opened = read(spark)
        return replace(opened, warnings=[*opened.warnings, *warnings])

    return read_with_warnings


def _check_people(kind: InputSpec, listing: Listing) -> None:
    """Judge the names of the files of people, below the folder or file that the user named."""
    if kind.master_of != "customer" and kind.bars != "customers":
        return
    path, member, _ = listing.address
    below_root = (part.name.partition(f"{listing.root}/")[2] for part in listing.parts)
    names = [name for name in below_root if name]
    if kind.bars:
        return file_names.refuse_subscribers(names, path)
    pattern = path.rpartition("/")[2] if re.search(r"[*?\[{]", path) else ""
    file_names.refuse_people_who_left(names, path, f"{pattern} {member or ''}")


def _from_parquet(source: str, parts: Sequence[Part], request: Request) -> Reader:
    """Open Parquet files, or else Parquet members of archives."""
    tables = [part for part in parts if part.format is Format.PARQUET]
    found = [part.file for part in tables if not part.members]
    taken = {part for part in tables if not (found and part.members)}
    others = [part.name for part in parts if part not in taken and part.format is not Format.EMPTY]
    if others:
        raise InputError(f"{source} mixes Parquet with {min(others)}. To read one kind, {files.picking(min(others))}")
    if not found:
        return _from_zipped_parquet(source, tables, request)
    choose = partial(needed_columns, request)
    root = request.root
    count = len(parts)
    if storage := tables[0].spark:
        parquet.refuse_remote_delta_files(storage, found)
        return lambda spark: from_parquet(source, parquet.read_remote(spark, found, root, choose), count, request)
    parquet.refuse_local_delta_files(found)
    schemas = parquet.local_schemas(found)
    return lambda spark: from_parquet(source, parquet.read_by_schema(spark, schemas, root, choose), count, request)


def _from_zipped_parquet(source: str, parts: Sequence[Part], request: Request) -> Reader:
    allowance = Allowance()
    held = {part.name: allowance.read(part) for part in parts}

    def read(spark: SparkSession) -> Input:
        take = replace(allowance).take  # on a copy, since the input may be read twice
        frames = {name: parquet.from_bytes(spark, name, data, take, request.root) for name, data in held.items()}
        tables = [(name, frame) for name, frame in frames.items() if frame is not None]
        if not tables:
            raise InputError(f"{source} has no rows. Nothing was published; check the export that writes it.")
        return from_parquet(source, tables, len(held), request)

    return read


class TextFiles:
    """Finds how each part is written. What Spark cannot read is held on the driver, as CSV or JSON Lines."""

    def __init__(self, parts: Sequence[Part], request: Request) -> None:
        self.layouts: list[tuple[Sniffed | None, list[str]]] = []
        self.held: dict[str, bytes] = {}
        self.warnings: list[str] = []
        self._request = request
        self._count = len(parts)
        self._allowance = Allowance()
        self._refuse_too_much([part for part in parts if part.members])
        if parts[0].spark and self._is_document(parts[0].name, parts[0].sample()):
            self._refuse_too_much(parts)
            parts = [part.fetched() for part in parts]
        self._add_stored([part for part in parts if part.spark])
        for part in parts:
            if part.format is Format.WORKBOOK:
                self._add_workbook(part)
            elif not part.spark:
                self._add_text(part)

    def _add_text(self, part: Part) -> None:
        data = self._allowance.read(part) if part.members else None
        sample = part.sample()
        if self._is_document(part.name, sample):
            data = json_lines.from_document(data or self._allowance.read(part), part.name, self._request.files)
        if data is None:
            self._add_alike([part], self._layout(part.name, sample, self._request))
        else:
            self._hold(part.name, data, self._request)

    def _add_workbook(self, part: Part) -> None:
        from fairrec_spark.inputs.formats import workbooks  # openpyxl is slow to import.

        settings = self._request.files
        as_csv = self._request._replace(files=settings.model_copy(update={"delimiter": ","}))
        layout = partial(text.layout, request=as_csv)
        file = io.BytesIO(replace(self._allowance).read(part))  # It counts by what it unpacks to.
        with workbooks.open_workbook(file, part.name, "," if settings.decimal == "comma" else ".") as book:
            self._allowance.take(part.name, book.size)
            sheet = workbooks.read_sheet(book, part.name, part.sheet or self._request.sheet, layout, MAX_UNPACKED)
        self._hold(f"{part.name}#{sheet.title}", sheet.data, as_csv)
        self.warnings += sheet.warnings

    def _add_stored(self, parts: Sequence[Part]) -> None:
        """Add files on the session's storage. Of many, those with the same first line share one sample."""
        groups = [[part] for part in parts]
        if len(parts) > REMOTE_SAMPLES and parts[0].spark:
            by_file = {part.file: part for part in parts}
            groups = [[by_file[file] for file in same] for same in files.by_first_line(parts[0].spark, list(by_file))]

        def layout_of(group: list[Part]) -> Sniffed | None:
            return self._layout(group[0].name, group[0].sample(), self._request)

        with ThreadPoolExecutor(REMOTE_SAMPLES) as pool:
            if len(groups) > REMOTE_SAMPLES:
                some = list(pool.map(layout_of, groups[:: math.ceil(len(groups) / REMOTE_SAMPLES)]))
                if self._agree_without_header(some, parts[0].name):  # Then first lines differ, and mean nothing.
                    return self._add_alike(parts, some[0])
            for group, layout in zip(groups, pool.map(layout_of, groups), strict=True):
                self._add_alike(group, layout)

    def _agree_without_header(self, layouts: Sequence[Sniffed | None], where: str) -> bool:
        ways = {each and (each.dialect, decimal_mark(each, where, self._request.files)) for each in layouts}
        return len(ways) == 1 and layouts[0] is not None and not layouts[0].dialect.skipped

    def _add_alike(self, parts: Sequence[Part], layout: Sniffed | None) -> None:
        if layout and layout.dialect.needs_driver:
            self._refuse_too_much(parts)
            self.held |= {part.file: self._allowance.read(part) for part in parts}
        self.layouts.append((layout, [part.file for part in parts]))

    def _hold(self, name: str, data: bytes, request: Request) -> None:
        sample = data[: data.find(b"\n", files.SAMPLE_BYTES) + 1 or len(data)]
        self.layouts.append((self._layout(name, sample, request), [name]))
        self.held[name] = data

    def _layout(self, name: str, sample: bytes, request: Request) -> Sniffed | None:
        with files.among_others(name, self._count):
            return text.layout(sample, name, request)

    def _is_document(self, name: str, sample: bytes) -> bool:
        return not self._request.kind.is_matrix and json_lines.starts_document(sample, name, self._request.files)

    def _refuse_too_much(self, parts: Sequence[Part]) -> None:
        """Stop before any is read, if the driver could not hold all these parts."""
        if parts:
            self._allowance.check(files.shown(parts[0].file), sum(part.size for part in parts))
