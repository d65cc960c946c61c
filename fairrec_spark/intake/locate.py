"""Finding out what an input is (files, a Delta table, a catalog table or a DataFrame), and opening it."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.intake import files, parts
from fairrec_spark.intake.formats import parquet
from fairrec_spark.intake.formats.packed import Unpacker, address_of, is_packed
from fairrec_spark.intake.formats.tables import from_catalog, from_frame, from_parquet, from_snapshot, needed_columns
from fairrec_spark.intake.formats.text import Layouts, from_text, sniff, sniff_held, sniff_remote
from fairrec_spark.intake.kinds import KINDS, Kind
from fairrec_spark.intake.opened import Input, Reader
from fairrec_spark.intake.request import Request, request_for
from fairrec_spark.intake.shape.joining import with_orders
from fairrec_spark.intake.shape.shaping import shaped
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.storage import has_scheme, names_in
from fairrec_spark.io.tables import snapshots
from fairrec_spark.settings import Settings
from fairrec_spark.words import first_few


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
    path = address_of(source).path
    request = request._replace(root=files.root_of(path if has_scheme(path) else files.absolute(path)))
    unpacker = unpacker_for(source, request)
    read = _from_path(path, unpacker, request, must_be_local)

    def by_order(column: str) -> Opener:
        return open_input(name, source, settings.replace(order_col=column), must_be_local)

    return Opener(lambda spark: _with_warnings(read(spark), unpacker), request, by_order=by_order)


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


def unpacker_for(source: str, request: Request) -> Unpacker:
    chosen = address_of(source)
    return Unpacker(request.files, chosen._replace(sheet=chosen.sheet or request.sheet), partial(sniff_held, request))


def _with_warnings(opened: Input, unpacker: Unpacker) -> Input:
    skipped = first_few([files.shown(file) for file in unpacker.skipped], 10)
    warnings = [*opened.warnings, *unpacker.warnings[:3], *([f"Skipped as no data: {skipped}."] if skipped else [])]
    return replace(opened, warnings=warnings)


def _from_path(source: str, unpacker: Unpacker, request: Request, must_be_local: bool) -> Reader:
    path = files.absolute(source)
    # A Databricks volume shows on the driver's disk too, but Spark may not read it as `file:`.
    if not has_scheme(source) and not (source.startswith("/Volumes/") and not must_be_local):
        if os.path.isdir(os.path.join(path, "_delta_log")):
            return lambda spark: from_snapshot(source, snapshots.read_pinned(spark, f"file:{path}"), request)
        parts.refuse_unfinished_folder(source)
        found = files.local_files(source)
        if found:
            return _from_disk(source, [f"file:{file}" for file in found], unpacker, request)
        if must_be_local:
            raise InputError(f"{request.kind.name}: there is no file at {source}. Check the path.")
    return lambda spark: _from_storage(spark, source, unpacker, request)


def _from_disk(source: str, found: list[str], unpacker: Unpacker, request: Request) -> Reader:
    found = _data_files(found, unpacker)
    root = request.root
    sniffed = {}
    binary = []
    for file in found:
        path = files.shown(file)
        sample = files.local_sample(path)
        if sample.startswith(parquet.MAGIC):
            binary.append(file)
        elif not request.kind.is_matrix and is_packed(sample, path, request.files):
            unpacker.refuse_above(path, os.path.getsize(path))
            with open(path, "rb") as packed:
                unpacker.add(path, packed)
        elif sample:
            with files.among_others(file, len(found)):
                sniffed[file] = sniff(sample, path, request) if not binary else None
    _check_people(request.kind, found, root, unpacker)
    if not binary:
        return _from_unpacked(source, [(how, [file]) for file, how in sniffed.items()], unpacker, len(found), request)
    parquet.refuse_local_delta_files(binary)
    others = [*sniffed, *unpacker.members]
    if others:
        raise _mixed(source, others)
    schemas = parquet.local_schemas(binary)
    choose = partial(needed_columns, request)
    return lambda spark: from_parquet(source, parquet.read_by_schema(spark, schemas, root, choose), len(found), request)


def _from_storage(spark: SparkSession, source: str, unpacker: Unpacker, request: Request) -> Input:
    if "*" not in source and snapshots.is_delta(spark, source):
        return from_snapshot(source, snapshots.read_pinned(spark, source), request)
    if not re.search(r"[*?\[{]", source):
        parts.refuse_unfinished(source, names_in(spark, source) or ())
    found = files.remote_files(spark, source)
    if not found:
        raise InputError(f"{request.kind.name}: there is no file with any content at {source}. Check the path.")
    found = _data_files(found, unpacker)
    request = request._replace(root=files.root_of(source))
    root = request.root
    sample = files.remote_sample(spark, found[0])
    if sample.startswith(parquet.MAGIC):
        _check_people(request.kind, found, root, unpacker)
        parquet.refuse_remote_delta_files(spark, found)
        frames = parquet.read_remote(spark, found, root, partial(needed_columns, request))
        return from_parquet(source, frames, len(found), request)

    are_packed = is_packed(sample, found[0], request.files)
    packed = [file for file in found if are_packed or re.search(r"(?i)\.(zip|xls[xm])$", file)]
    if packed:
        unpacker.refuse_above(source, files.remote_sizes(spark, packed))
        for file in packed:
            unpacker.add(files.shown(file), io.BytesIO(files.remote_bytes(spark, file)))
    _check_people(request.kind, found, root, unpacker)
    plain = sorted(set(found) - set(packed))
    layouts = sniff_remote(spark, source, plain, request) if plain else []
    return _from_unpacked(source, layouts, unpacker, len(found), request)(spark)


def _from_unpacked(source: str, layouts: Layouts, unpacker: Unpacker, count: int, request: Request) -> Reader:
    """Open text files with what the unpacker holds, which may turn out to be Parquet."""
    held = unpacker.members
    binary = {file for file, data in held.items() if data.startswith(parquet.MAGIC)}
    if not binary:
        return from_text(source, layouts, unpacker, count, request)
    others = [*(group[0] for _, group in layouts), *held.keys() - binary]
    if others:
        raise _mixed(source, others)

    def open_parquet(spark: SparkSession) -> Input:
        frames = {
            file: parquet.from_bytes(spark, file, data, unpacker.count, request.root) for file, data in held.items()
        }
        tables = [(file, frame) for file, frame in frames.items() if frame is not None]
        if not tables:
            raise InputError(f"{source} has no rows. Nothing was published; check the export that writes it.")
        return from_parquet(source, tables, len(held), request)

    return open_parquet


def _data_files(found: list[str], unpacker: Unpacker) -> list[str]:
    """Leave out the manifests and notes that stand beside data files."""
    data = [file for file in found if not parts.BESIDE_DATA.search(file)] or found
    unpacker.skipped += sorted(set(found) - set(data))
    return data


def _check_people(kind: Kind, found: Sequence[str], root: str, unpacker: Unpacker) -> None:
    """Judge the names of the files of people below `root`, the folder or file that the user named."""
    if kind.roster_of != "customer" and kind.bars != "customers":
        return
    chosen = unpacker.source
    held = [re.sub(r"(?i)(?<=\.xls[xm])#[^/]*$", "", member) for member in unpacker.members]
    plain = [file for file in map(files.shown, found) if not any(each.startswith(f"{file}/") for each in held)]
    names = [*filter(None, (file.partition(f"{root}/")[2] for file in dict.fromkeys([*plain, *held])))]
    if kind.bars:
        return parts.refuse_subscribers(names, chosen.path)
    pattern = chosen.path.rpartition("/")[2] if re.search(r"[*?\[{]", chosen.path) else ""
    parts.refuse_people_who_left(names, chosen.path, f"{pattern} {chosen.member or ''}")


def _mixed(source: str, others: Iterable[str]) -> InputError:
    other = min(others)
    return InputError(f"{source} mixes Parquet with {files.shown(other)}. To read one kind, {files.picking(other)}")
