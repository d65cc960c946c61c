"""Opening an input, whatever it is: files, a Delta table, a catalog table or a DataFrame."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial, reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.io import tables
from fairrec_spark.io.readers import files, parquet, text
from fairrec_spark.io.readers.columns import NUMBERS, match_columns, wanted_columns
from fairrec_spark.io.readers.dialect import SAMPLE_BYTES, Dialect, Sniffed, decimal_mark, sniff, sniff_matrix
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.settings import Settings

REMOTE_SAMPLES = 8  # files on remote storage that are sampled without looking for a shorter way; each costs a job
WHOLE_NUMBERS = {"tinyint", "smallint", "int", "bigint"}


@dataclass(frozen=True)
class Input:
    """Columns named by role, then `file` and `fault`. Each number also has its `<role>_text`."""

    where: str
    frame: DataFrame
    files: int | None = None  # None for a DataFrame or a view
    version: int | None = None
    warnings: list[str] = field(default_factory=list)


# What can be told of an input without Spark is told first; the function then opens it.
Opener = Callable[[SparkSession], Input]


def prepare(name: str, source: str | DataFrame, settings: Settings, must_be_local: bool) -> Opener:
    """Check what can be checked now, and return how to open the input."""
    if not isinstance(source, str):
        return lambda _: Input(where := f"the {name} DataFrame", _by_role(name, where, source, settings))
    if source.startswith("table:"):
        return lambda spark: _from_table(spark, name, source, settings)
    path = os.path.abspath(os.path.expanduser(source))
    # A Databricks volume shows on the driver's disk too, but Spark may not read it as `file:`.
    if not has_scheme(source) and not (source.startswith("/Volumes/") and not must_be_local):
        if os.path.isdir(os.path.join(path, "_delta_log")):
            return lambda spark: _from_snapshot(name, source, tables.read_pinned(spark, f"file:{path}"), settings)
        if found := files.local_files(source):
            return _from_disk(name, source, [f"file:{file}" for file in found], settings)
        if must_be_local:
            raise InputError(f"{name}: there is no file at {source}. Check the path.")
    return lambda spark: _from_storage(spark, name, source, settings)


def _from_table(spark: SparkSession, name: str, source: str, settings: Settings) -> Input:
    try:
        snapshot = tables.read_catalog_table(spark, source.removeprefix("table:"))
    except FairRecError:
        raise
    except Exception as error:
        raise InputError(f"{name}: cannot open {source}: {first_line(error)}") from error
    return _from_snapshot(name, source, snapshot, settings)


def _from_snapshot(name: str, source: str, snapshot: tables.Snapshot, settings: Settings) -> Input:
    opened = Input(source, _by_role(name, source, snapshot.frame, settings), snapshot.files, snapshot.version)
    if not snapshot.is_guarded:
        return opened
    advice = "so it was read unpinned. Do not write to it during a run."
    return replace(opened, warnings=[f"{source} has a row filter or column mask, which forbids time travel, {advice}"])


def _from_disk(name: str, source: str, found: list[str], settings: Settings) -> Opener:
    sniffed, binary = {}, []
    for file in found:
        if (sample := files.local_sample(files.shown(file))).startswith(parquet.MAGIC):
            binary.append(file)
        elif sample:
            sniffed[file] = _sniff(name, file, sample, settings) if not binary else None
    if not binary:
        return _from_text(name, source, [(how, [file]) for file, how in sniffed.items()], len(found), settings)
    parquet.refuse_local_delta_files(binary)
    if sniffed:
        raise InputError(f"{source} mixes Parquet with {files.shown(min(sniffed))}. Use a pattern that picks one kind.")
    schemas, root = parquet.local_schemas(binary), files.root_of(os.path.abspath(os.path.expanduser(source)))
    choose = partial(_needed, name, settings)
    return lambda spark: _united(
        name, source, parquet.read_by_schema(spark, schemas, root, choose), len(found), settings
    )


def _from_storage(spark: SparkSession, name: str, source: str, settings: Settings) -> Input:
    if "*" not in source and tables.is_delta(spark, source):
        return _from_snapshot(name, source, tables.read_pinned(spark, source), settings)
    if not (found := files.remote_files(spark, source)):
        raise InputError(f"{name}: there is no file with any content at {source}. Check the path.")
    if files.remote_sample(spark, found[0]).startswith(parquet.MAGIC):
        parquet.refuse_remote_delta_files(spark, found)
        frames = parquet.read_remote(spark, found, files.root_of(source), partial(_needed, name, settings))
        return _united(name, source, frames, len(found), settings)

    def sniff_first(group: list[str]) -> Sniffed | None:
        return _sniff(name, group[0], files.remote_sample(spark, group[0]), settings)

    groups = [[file] for file in found] if len(found) <= REMOTE_SAMPLES else files.by_first_line(spark, found)
    with ThreadPoolExecutor(REMOTE_SAMPLES) as pool:
        some = list(pool.map(sniff_first, groups[:: -(-len(groups) // REMOTE_SAMPLES)]))
        alike = len({how and (how.dialect, decimal_mark(how, source, settings)) for how in some}) == 1
        if len(some) == len(groups):
            sniffed = list(zip(some, groups, strict=True))
        elif alike and some[0] and not some[0].dialect.skipped:  # With no header, first lines differ and mean nothing.
            sniffed = [(some[0], found)]
        else:
            sniffed = list(zip(pool.map(sniff_first, groups), groups, strict=True))
    return _from_text(name, source, sniffed, len(found), settings)(spark)


def _sniff(name: str, file: str, sample: bytes, settings: Settings) -> Sniffed | None:
    if name == "score_matrix":
        return sniff_matrix(sample, files.shown(file), settings)
    found = sniff(sample, files.shown(file), wanted_columns(name, settings), settings)
    return found and found._replace(has_rows=found.has_rows or len(sample) >= SAMPLE_BYTES)


def _from_text(
    name: str, source: str, sniffed: Sequence[tuple[Sniffed | None, list[str]]], count: int, settings: Settings
) -> Opener:
    """`sniffed` has the layout of each group of files, or None where they are blank."""
    groups: dict[tuple[Dialect, str], list[str]] = defaultdict(list)
    for how, group in sniffed:
        if how:
            groups[how.dialect, decimal_mark(how, files.shown(group[0]), settings)] += group
    if not groups or not (name == "exclude" or any(how and (how.has_rows or group[1:]) for how, group in sniffed)):
        raise InputError(f"{name}: {source} has no rows. Nothing was published; check the export that writes it.")
    if name == "score_matrix" and count > 1:
        raise InputError(f"{source} is {count} files. A score matrix is one file, as its rows are numbered.")
    _refuse_unlike(source, {tuple(role for role, _ in how.columns): group[0] for (how, _), group in groups.items()})
    warnings = [
        f"{files.shown(group[0])} is not UTF-8 and was read as Windows-1252. If wrong, give --encoding."
        for (dialect, _), group in groups.items()
        if dialect.guessed_encoding
    ]

    def read(spark: SparkSession, dialect: Dialect, decimal: str, group: list[str]) -> DataFrame:
        if name == "score_matrix":
            return text.read_matrix(spark, group[0], dialect, decimal)
        reader = text.read_delimited if dialect.delimiter else text.read_json_lines
        return text.computed_once(_with_numbers(reader(spark, group, dialect), decimal))

    def open_input(spark: SparkSession) -> Input:
        frames = [read(spark, *how, group) for how, group in groups.items()]
        return Input(source, reduce(lambda a, b: a.unionByName(b), frames), count, warnings=warnings)

    return open_input


def _refuse_unlike(source: str, file_by_roles: dict[tuple[str, ...], str]) -> None:
    if len(file_by_roles) > 1:
        examples = " and ".join(map(files.shown, list(file_by_roles.values())[:3]))
        raise InputError(f"The files of {source} differ in their columns, such as {examples}. Make them agree.")


def _columns(name: str, settings: Settings, found: Sequence[str], where: str) -> dict[str, str]:
    """The column of each role in a table."""
    if name == "score_matrix":
        raise InputError(f"{where} is a table, but score_matrix takes a headerless CSV file. Use scores for a table.")
    return {role: found[index] for role, index in match_columns(wanted_columns(name, settings), found, where).items()}


def _needed(name: str, settings: Settings, found: Sequence[str], where: str) -> list[str]:
    return list(dict.fromkeys(_columns(name, settings, found, where).values()))


def _united(name: str, source: str, parts: Iterable[tuple[str, DataFrame]], count: int, settings: Settings) -> Input:
    """Tables with different schemas as one. Ids of different kinds become text, which loses nothing."""
    frames = {file: _by_role(name, file, frame, settings) for file, frame in parts}
    _refuse_unlike(source, {tuple(frame.columns): file for file, frame in frames.items()})
    for role in next(iter(frames.values())).columns:
        kinds = {file: dict(frame.dtypes)[role] for file, frame in frames.items()}
        if len(set(kinds.values())) == 1 or set(kinds.values()) <= WHOLE_NUMBERS:
            continue
        if role != "features":
            frames = {file: frame.withColumn(role, _as_text(role, kinds[file])) for file, frame in frames.items()}
        elif not all(kind.startswith("array") for kind in kinds.values()):
            _refuse_unlike(source, {(kind,): file for file, kind in kinds.items()})
    return Input(source, reduce(lambda a, b: a.unionByName(b), frames.values()), count)


def _as_text(role: str, kind: str) -> Column:
    """A whole number is written without a point, as it is in the files that hold it as an integer."""
    if kind == "timestamp":  # with its zone, which would otherwise be the session's
        return F.date_format(role, "yyyy-MM-dd HH:mm:ss.SSSSSSXXX")
    if kind not in ("float", "double"):
        return F.col(role).cast("string")
    whole = F.when(F.col(role) % 1 == 0, F.expr(f"try_cast({role} AS decimal(38, 0))").cast("string"))
    return F.when(~F.isnan(role), F.coalesce(whole, F.col(role).cast("string")))


def _one_model(id_column: str, where: str, factors: DataFrame, run_id: str | None) -> DataFrame:
    """One side of one run's rows of our own table `factors`."""
    runs = [row.run_id for row in factors.select("run_id").distinct().collect()]
    runs = sorted(run for run in runs if run == run_id or not run.endswith("-holdout"))
    if run_id not in runs and (run_id or len(runs) != 1):
        lacking, latest = f", but not of {run_id!r}" if run_id else "", ", ".join(runs[-3:]) or "none"
        raise InputError(
            f"{where} holds the factors of {len(runs):,} runs{lacking}. Choose with --factors-run; a run's record "
            f"names its own under stored.factors. The latest: {latest}."
        )
    return factors.where((F.col("run_id") == (run_id or runs[0])) & F.col(id_column).isNotNull())


def _by_role(name: str, where: str, frame: DataFrame, settings: Settings) -> DataFrame:
    if name.endswith("_factors") and {"run_id", "key", "customer_id", "product_id"} <= set(frame.columns):
        frame = _one_model(name.removesuffix("factors") + "id", where, frame, settings.factors_run)
    elif name.endswith("_factors") and settings.factors_run:
        raise InputError(f"{where} is not the table `factors` of an output, so it has no runs. Drop --factors-run.")
    columns, nothing = _columns(name, settings, frame.columns, where), F.lit(None).cast("string")
    chosen = [F.col(tables.quoted(column)).alias(role) for role, column in columns.items()]
    return _with_numbers(frame.select(*chosen, nothing.alias("file"), nothing.alias("fault")), settings.decimal)


def _with_numbers(frame: DataFrame, decimal: str) -> DataFrame:
    changes = {}
    for column in frame.schema:
        if column.name in NUMBERS:
            cell = F.col(column.name)
            is_plain = column.dataType.typeName() in (
                "byte",
                "short",
                "integer",
                "long",
                "float",
                "double",
                "decimal",
                "boolean",
            )
            changes[column.name] = cell.cast("double") if is_plain else text.number(cell.cast(StringType()), decimal)
            changes[f"{column.name}_text"] = cell.cast("string")
    return frame.withColumns(changes) if changes else frame
