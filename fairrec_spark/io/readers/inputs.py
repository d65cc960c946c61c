"""Opening an input, whatever it is: files, a Delta table, a catalog table or a DataFrame."""

from __future__ import annotations

import io
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NumericType, StringType

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.io.readers import condition, files, nested, parquet, parts, text
from fairrec_spark.io.readers.columns import NUMBERS, MissingColumn, Wanted, match_columns, wanted_columns
from fairrec_spark.io.readers.dialect import SAMPLE_BYTES, Dialect, Sniffed, decimal_mark, sniff, sniff_matrix
from fairrec_spark.io.readers.id_columns import WHOLE_NUMBERS, id_text, without_collations
from fairrec_spark.io.readers.packed import Unpacker, is_packed
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables import snapshots
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.settings import Settings

REMOTE_SAMPLES = 8  # files on remote storage that are sampled without looking for a shorter way; each costs a job

Layouts = Sequence[tuple[Sniffed | None, list[str]]]  # of each group of files; None where they are blank


@dataclass(frozen=True)
class Input:
    """Columns named by role, then `file` and `fault`. Each number also has its `<role>_text`."""

    where: str
    frame: DataFrame
    files: int | None = None  # None for a DataFrame or a view
    version: int | None = None
    warnings: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # of a catalog, whose `cells` hold them all
    is_text: bool = False  # and so slow to read again


# What can be told of an input without Spark is told first; the function then opens it.
Opener = Callable[[SparkSession], Input]


def prepare(name: str, source: str | DataFrame, settings: Settings, must_be_local: bool) -> Opener:
    """Check what can be checked now, and return how to open the input."""
    if not isinstance(source, str):
        return lambda _: _from_frame(name, f"the {name} DataFrame", source, settings)
    if source.startswith("table:"):
        return lambda spark: _from_table(spark, name, source, settings)
    unpacker = _unpacker(name, source, settings)
    opener = _from_path(name, unpacker.source.path, unpacker, settings, must_be_local)
    return lambda spark: _with_warnings(opener(spark), unpacker)


def _with_warnings(opened: Input, unpacker: Unpacker) -> Input:
    skipped = ", ".join(map(files.shown, unpacker.skipped[:10])) + ", ..." * (len(unpacker.skipped) > 10)
    warnings = [*opened.warnings, *unpacker.warnings[:3], *([f"Skipped as no data: {skipped}."] if skipped else [])]
    return replace(opened, warnings=warnings)


def _from_path(name: str, source: str, unpacker: Unpacker, settings: Settings, must_be_local: bool) -> Opener:
    path = os.path.abspath(os.path.expanduser(source))
    # A Databricks volume shows on the driver's disk too, but Spark may not read it as `file:`.
    if not has_scheme(source) and not (source.startswith("/Volumes/") and not must_be_local):
        if os.path.isdir(os.path.join(path, "_delta_log")):
            return lambda spark: _from_snapshot(name, source, snapshots.read_pinned(spark, f"file:{path}"), settings)
        if found := files.local_files(source):
            return _from_disk(name, source, [f"file:{file}" for file in found], unpacker, settings)
        if must_be_local:
            raise InputError(f"{name}: there is no file at {source}. Check the path.")
    return lambda spark: _from_storage(spark, name, source, unpacker, settings)


def _from_table(spark: SparkSession, name: str, source: str, settings: Settings) -> Input:
    try:
        snapshot = snapshots.read_catalog_table(spark, source.removeprefix("table:"))
    except FairRecError:
        raise
    except Exception as error:
        raise InputError(
            f"{name}: cannot open {source}: {first_line(error)} Check its name and your access."
        ) from error
    return _from_snapshot(name, source, snapshot, settings)


def _from_snapshot(name: str, source: str, snapshot: snapshots.Snapshot, settings: Settings) -> Input:
    opened = replace(
        _from_frame(name, source, snapshot.frame, settings), files=snapshot.files, version=snapshot.version
    )
    if not snapshot.is_guarded:
        return opened
    advice = "so it was read unpinned. Do not write to it during a run."
    return replace(opened, warnings=[f"{source} has a row filter or column mask, which forbids time travel, {advice}"])


def _unpacker(name: str, source: str, settings: Settings) -> Unpacker:
    chosen = parts.Source(source) if os.path.exists(source) else parts.split_source(source)
    path, _, sheet = source.rpartition("#")
    if chosen.path == source and not os.path.exists(source) and zipfile.is_zipfile(path):  # a workbook by content
        chosen = parts.Source(path, sheet=sheet)
    # With several workbooks, --sheet is for the rows to score; a side file chooses as FILE#SHEET.
    if not chosen.sheet and name == _main_workbook(settings):
        chosen = chosen._replace(sheet=settings.sheet)
    sql = settings.catalog_where if name == "catalog" else None
    return Unpacker(settings, chosen, lambda file, sample: _sniff_held(name, file, sample, settings), sql or "")


def _main_workbook(settings: Settings) -> str | None:
    books = [name for name, source in settings.sources.named.items() if re.search(r"(?i)\.xls[xm]$", source)]
    return [*books, *settings.sources.named, "interactions"][0]


def _data_files(found: list[str], unpacker: Unpacker) -> list[str]:
    """Leave out the manifests and notes that stand beside data files."""
    data = [file for file in found if not parts.BESIDE_DATA.search(file)] or found
    unpacker.skipped += sorted(set(found) - set(data))
    return data


def _check_audience(name: str, found: Sequence[str], root: str, unpacker: Unpacker) -> None:
    """Judge the names of an audience's files below `root`, the folder or file that the user named."""
    if name != "audience":
        return
    chosen = unpacker.source
    held = [re.sub(r"(?i)(?<=\.xls[xm])#[^/]*$", "", member) for member in unpacker.members]
    plain = [file for file in map(files.shown, found) if not any(each.startswith(f"{file}/") for each in held)]
    names = [file.partition(f"{root}/")[2] for file in dict.fromkeys([*plain, *held])]
    pattern = chosen.path.rpartition("/")[2] if re.search(r"[*?\[{]", chosen.path) else ""
    parts.refuse_people_who_left([*filter(None, names)], chosen.path, f"{pattern} {chosen.member or ''}")


def _from_disk(name: str, source: str, found: list[str], unpacker: Unpacker, settings: Settings) -> Opener:
    found, root = _data_files(found, unpacker), files.root_of(os.path.abspath(os.path.expanduser(source)))
    sniffed, binary = {}, []
    for file in found:
        if (sample := files.local_sample(path := files.shown(file))).startswith(parquet.MAGIC):
            binary.append(file)
        elif name != "score_matrix" and is_packed(sample, path, settings):
            unpacker.refuse_above(path, os.path.getsize(path))
            with open(path, "rb") as packed:
                unpacker.add(path, packed)
        elif sample:
            with _among_others(file, len(found)):
                sniffed[file] = _sniff(name, file, sample, settings) if not binary else None
    _check_audience(name, found, root, unpacker)
    if not binary:
        return _from_text(
            name, source, [(how, [file]) for file, how in sniffed.items()], unpacker, len(found), settings
        )
    parquet.refuse_local_delta_files(binary)
    if others := [*sniffed, *unpacker.members]:
        raise _mixed(source, others)
    schemas, choose = parquet.local_schemas(binary), partial(_needed, name, settings)
    return lambda spark: _united(
        name, source, parquet.read_by_schema(spark, schemas, root, choose), len(found), settings
    )


@contextmanager
def _among_others(file: str, count: int) -> Iterator[None]:
    """Add to a missing column's remedy that the file, as one of `count`, may not belong to the input at all."""
    try:
        yield
    except MissingColumn as error:
        if count == 1:
            raise
        raise MissingColumn(f"{error} It is one of {count:,} files; if it does not belong, {_picking(file)}") from None


def _picking(file: str) -> str:
    if archive := re.match(r"(?i)(.+?\.zip)/", files.shown(file)):
        return f"name the right ones as '{archive[1]}#NAME', where NAME may be a pattern."
    return "give a pattern that picks the right ones."


def _mixed(source: str, others: Iterable[str]) -> InputError:
    other = min(others)
    return InputError(f"{source} mixes Parquet with {files.shown(other)}. To read one kind, {_picking(other)}")


def _from_storage(spark: SparkSession, name: str, source: str, unpacker: Unpacker, settings: Settings) -> Input:
    if "*" not in source and snapshots.is_delta(spark, source):
        return _from_snapshot(name, source, snapshots.read_pinned(spark, source), settings)
    if not (found := files.remote_files(spark, source)):
        raise InputError(f"{name}: there is no file with any content at {source}. Check the path.")
    found = _data_files(found, unpacker)
    if (sample := files.remote_sample(spark, found[0])).startswith(parquet.MAGIC):
        _check_audience(name, found, files.root_of(source), unpacker)
        parquet.refuse_remote_delta_files(spark, found)
        frames = parquet.read_remote(spark, found, files.root_of(source), partial(_needed, name, settings))
        return _united(name, source, frames, len(found), settings)

    count, are_packed = len(found), is_packed(sample, found[0], settings)
    if packed := [file for file in found if are_packed or re.search(r"(?i)\.(zip|xls[xm])$", file)]:
        unpacker.refuse_above(source, files.remote_sizes(spark, packed))
        for file in packed:
            unpacker.add(files.shown(file), io.BytesIO(files.remote_bytes(spark, file)))
    _check_audience(name, found, files.root_of(source), unpacker)
    sniffed = (
        _sniff_remote(spark, name, source, sorted(set(found) - set(packed)), settings) if len(packed) < count else []
    )
    return _from_text(name, source, sniffed, unpacker, count, settings)(spark)


def _sniff_remote(spark: SparkSession, name: str, source: str, found: list[str], settings: Settings) -> Layouts:
    def sniff_first(group: list[str]) -> Sniffed | None:
        with _among_others(group[0], len(found)):
            return _sniff(name, group[0], files.remote_sample(spark, group[0]), settings)

    groups = [[file] for file in found] if len(found) <= REMOTE_SAMPLES else files.by_first_line(spark, found)
    with ThreadPoolExecutor(REMOTE_SAMPLES) as pool:
        some = list(pool.map(sniff_first, groups[:: -(-len(groups) // REMOTE_SAMPLES)]))
        alike = len({how and (how.dialect, decimal_mark(how, source, settings)) for how in some}) == 1
        if len(some) == len(groups):
            return list(zip(some, groups, strict=True))
        if alike and some[0] and not some[0].dialect.skipped:  # With no header, first lines differ and mean nothing.
            return [(some[0], found)]
        return list(zip(pool.map(sniff_first, groups), groups, strict=True))


def _sniff(name: str, file: str, sample: bytes, settings: Settings) -> Sniffed | None:
    if name == "score_matrix":
        return sniff_matrix(sample, files.shown(file), settings)
    found = sniff(sample, files.shown(file), wanted_columns(name, settings), settings, keeps_all=name == "catalog")
    return found and found._replace(has_rows=found.has_rows or len(sample) >= SAMPLE_BYTES)


def _sniff_held(name: str, file: str, data: bytes, settings: Settings) -> Sniffed | None:
    if re.search(r"#[^/]*$", file) and data.startswith('\ufeff"'.encode()):  # A sheet, which we wrote as CSV ourselves.
        settings = settings.replace(delimiter=",")
    return _sniff(name, file, data[: data.find(b"\n", SAMPLE_BYTES) + 1 or len(data)], settings)


def _from_text(name: str, source: str, sniffed: Layouts, unpacker: Unpacker, count: int, settings: Settings) -> Opener:
    held = unpacker.members
    if binary := [file for file, data in held.items() if data.startswith(parquet.MAGIC)]:
        if others := [*(group[0] for _, group in sniffed), *held.keys() - set(binary)]:
            raise _mixed(source, others)
        return lambda spark: _united(name, source, _held_tables(spark, source, unpacker), len(held), settings)
    count = sum(len(group) for _, group in sniffed) + len(held) if held else count
    sniffed = list(sniffed)
    for file, data in held.items():
        with _among_others(file, count):
            sniffed.append((_sniff_held(name, file, data, settings), [file]))
    groups: dict[tuple[Dialect, str, bool], list[str]] = defaultdict(list)
    for how, group in sniffed:
        if how:
            groups[how.dialect, decimal_mark(how, files.shown(group[0]), settings), group[0] in held] += group
    if not groups or not (name == "exclude" or any(how and (how.has_rows or group[1:]) for how, group in sniffed)):
        raise InputError(f"{name}: {source} has no rows. Nothing was published; check the export that writes it.")
    if name == "score_matrix" and (count > 1 or held):
        raise InputError(
            f"{source} is {count} files, or packed. Give the score matrix as one CSV file, as its rows are numbered."
        )
    _refuse_unlike(source, {tuple(role for role, _ in how.columns): group[0] for (how, *_), group in groups.items()})
    warnings = [
        f"{files.shown(group[0])} is not UTF-8 and was read as Windows-1252. If wrong, give --encoding."
        for (dialect, *_), group in groups.items()
        if dialect.guessed_encoding
    ]
    warnings += [how.warning for how, _ in sniffed if how and how.warning][:3]
    names = list(dict.fromkeys(column for dialect, *_ in groups for column in dialect.names if column))

    def read(spark: SparkSession, dialect: Dialect, decimal: str, is_held: bool, group: list[str]) -> DataFrame:
        if name == "score_matrix":
            return text.read_matrix(spark, group, dialect, decimal)
        # The second byte of a character may be that of such a delimiter, so Spark cannot split the bytes.
        is_whole = not is_held and dialect.is_multibyte and str(dialect.delimiter)[0] in "|\\^~@"
        if is_whole:
            unpacker.refuse_above(source, files.remote_sizes(spark, group))
            for file in group:
                unpacker.add(file, io.BytesIO(files.remote_bytes(spark, file)))
        chosen = {file: held[file] for file in group} if is_held or is_whole else group
        rows = (
            text.read_delimited(spark, chosen, dialect)
            if dialect.delimiter
            else text.read_json_lines(spark, chosen, dialect, source)
        )
        return text.computed_once(_with_numbers(rows, decimal))

    def open_input(spark: SparkSession) -> Input:
        frame = reduce(lambda a, b: a.unionByName(b), [read(spark, *how, group) for how, group in groups.items()])
        if name == "catalog" and settings.catalog_where:
            frame = condition.meeting_as_text(frame, settings.catalog_where, names, next(iter(groups))[1], source)
        return Input(source, frame, count, warnings=warnings, columns=names, is_text=True)

    return open_input


def _held_tables(spark: SparkSession, source: str, unpacker: Unpacker) -> list[tuple[str, DataFrame]]:
    frames = {file: parquet.from_bytes(spark, file, data, unpacker.count) for file, data in unpacker.members.items()}
    if not (found := [(file, frame) for file, frame in frames.items() if frame is not None]):
        raise InputError(f"{source} has no rows. Nothing was published; check the export that writes it.")
    return found


def _refuse_unlike(source: str, file_by_roles: dict[tuple[str, ...], str]) -> None:
    if len(file_by_roles) > 1:
        examples = " and ".join(map(files.shown, list(file_by_roles.values())[:3]))
        raise InputError(f"The files of {source} differ in their columns, such as {examples}. Make them agree.")


def _needed(name: str, settings: Settings, found: Sequence[str], where: str) -> list[str]:
    """List the top-level columns of a table that may be read, told from their names alone."""
    if name == "catalog":
        return list(found)
    wanted = wanted_columns(name, settings)
    if not any("." in each for column in wanted for each in column.names) and name != "score_matrix":
        return list(dict.fromkeys(found[index] for index in match_columns(wanted, found, where).values()))
    starts = [
        each.rsplit(".", cut)[0] for column in wanted for each in column.names for cut in range(each.count(".") + 1)
    ]
    indices = [match_columns([Wanted("", (start,), False)], found, where).get("") for start in starts]
    return list(dict.fromkeys(found[index] for index in indices if index is not None))


def _united(name: str, source: str, tables: Iterable[tuple[str, DataFrame]], count: int, settings: Settings) -> Input:
    """Unite tables with different schemas. Ids of different kinds become text, which loses nothing."""
    opened = {file: _from_frame(name, file, frame, settings) for file, frame in tables}
    frames = {file: each.frame for file, each in opened.items()}
    _refuse_unlike(source, {tuple(frame.columns): file for file, frame in frames.items()})
    for role in next(iter(frames.values())).columns:
        kinds = {file: dict(frame.dtypes)[role] for file, frame in frames.items()}
        if len(set(kinds.values())) == 1 or set(kinds.values()) <= WHOLE_NUMBERS:
            continue
        if role != "features":
            frames = {file: frame.withColumn(role, _as_text(role, kinds[file])) for file, frame in frames.items()}
        elif not all(kind.startswith("array") for kind in kinds.values()):
            _refuse_unlike(source, {(kind,): file for file, kind in kinds.items()})
    names = list(dict.fromkeys(column for each in opened.values() for column in each.columns))
    return Input(source, reduce(lambda a, b: a.unionByName(b), frames.values()), count, columns=names)


def _as_text(role: str, kind: str) -> Column:
    if kind == "timestamp":  # with its zone, which would otherwise be the session's
        return F.concat(F.col(role).cast("string"), F.date_format(role, "XXX"))
    return id_text(F.col(role), kind)


def _one_model(id_column: str, where: str, factors: DataFrame, run_id: str | None) -> DataFrame:
    """Pick the customers' or the products' rows of one run from an output's table `factors`."""
    runs = [row.run_id for row in factors.select("run_id").distinct().collect()]
    runs = sorted(run for run in runs if run == run_id or not run.endswith("-holdout"))
    if run_id not in runs and (run_id or len(runs) != 1):
        lacking, latest = f", but not of {run_id!r}" if run_id else "", ", ".join(runs[-3:]) or "none"
        raise InputError(
            f"{where} holds the factors of {len(runs):,} runs{lacking}. Choose with --factors-run; a run's record "
            f"names its own under stored.factors. The latest: {latest}."
        )
    return factors.where((F.col("run_id") == (run_id or runs[0])) & F.col(id_column).isNotNull())


def _from_frame(name: str, where: str, frame: DataFrame, settings: Settings) -> Input:
    if name == "score_matrix":
        raise InputError(f"{where} is a table, but --score-matrix takes a headerless CSV file. Give it as --scores.")
    if name.endswith("_factors") and {"run_id", "key", "customer_id", "product_id"} <= set(frame.columns):
        frame = _one_model(name.removesuffix("factors") + "id", where, frame, settings.factors_run)
    elif name.endswith("_factors") and settings.factors_run:
        raise InputError(f"{where} is not the table `factors` of an output, so it has no runs. Drop --factors-run.")
    schema, nothing = frame.schema, F.lit(None).cast("string")
    frame, columns = nested.unnested(
        frame, schema, nested.find_paths(wanted_columns(name, settings), schema, where), where
    )
    folded = [each.casefold() for each in schema.names]
    kept = [each for each in schema if name == "catalog" and folded.count(each.name.casefold()) == 1]
    if kept:
        columns["cells"] = text.cells_of(
            [(each.name, text.typed_text(F.col(quoted(each.name)), each.dataType)) for each in kept]
        )
    roles = [column.alias(role) for role, column in (columns | {"file": nothing, "fault": nothing}).items()]
    if name == "catalog" and settings.catalog_where:
        frame = condition.meeting(frame, roles, settings.catalog_where, schema.names, where)
    else:
        frame = frame.select(*roles)
    return Input(
        where, _with_numbers(without_collations(frame), settings.decimal), columns=[each.name for each in kept]
    )


def _with_numbers(frame: DataFrame, decimal: str) -> DataFrame:
    changes = {}
    for column in frame.schema:
        if column.name in NUMBERS:
            cell = F.col(column.name)
            is_plain = isinstance(column.dataType, NumericType | BooleanType)
            changes[column.name] = cell.cast("double") if is_plain else text.number(cell.cast(StringType()), decimal)
            changes[f"{column.name}_text"] = cell.cast("string")
    return frame.withColumns(changes) if changes else frame
