"""Opening inputs whose cells have types: DataFrames, Delta and catalog tables, and Parquet files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StructType

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.inputs.cells.numbers import with_numbers
from fairrec_spark.inputs.cells.text import cells_of, typed_text
from fairrec_spark.inputs.columns import KNOWN, OWN, Wanted, match_columns, match_known
from fairrec_spark.inputs.files import refuse_unlike, refuse_wide
from fairrec_spark.inputs.formats import nested, parquet
from fairrec_spark.inputs.opened import PLACE, Input, Marks
from fairrec_spark.inputs.request import Request
from fairrec_spark.io.ids.columns import WHOLE_NUMBERS, id_text, with_columns, without_collations
from fairrec_spark.io.tables import snapshots
from fairrec_spark.io.tables.names import quoted


def from_catalog(spark: SparkSession, source: str, request: Request) -> Input:
    try:
        snapshot = snapshots.read_catalog_table(spark, source.removeprefix("table:"))
    except FairRecError:
        raise
    except Exception as error:
        raise InputError(
            f"{request.kind.name}: cannot open {source}: {first_line(error)} Check its name and your access."
        ) from error
    return from_snapshot(source, snapshot, request)


def from_snapshot(source: str, snapshot: snapshots.Snapshot, request: Request) -> Input:
    opened = replace(from_frame(source, snapshot.frame, request), files=snapshot.files, version=snapshot.version)
    if not snapshot.is_guarded:
        return opened
    advice = "so it was read unpinned. Do not write to it during a run."
    return replace(opened, warnings=[f"{source} has a row filter or column mask, which forbids time travel, {advice}"])


def from_frame(where: str, frame: DataFrame, request: Request, place: Column | None = None) -> Input:
    """Select the wanted columns by role. `place` gives the sequence of the rows, if they have one."""
    side = request.kind.factors_of
    run_id = request.files.factors_run
    if request.kind.is_matrix:
        raise InputError(f"{where} is a table, but --score-matrix takes a headerless CSV file. Give it as --scores.")
    if side and {"run_id", "key", "customer_id", "product_id"} <= set(frame.columns):
        frame = _one_model(f"{side}_id", where, frame, run_id)
    elif side and run_id:
        raise InputError(f"{where} is not the table `factors` of an output, so it has no runs. Drop --factors-run.")
    schema = StructType([each for each in frame.schema if each.name != parquet.LINE])
    nothing = F.lit(None).cast("string")
    frame = frame if place is None else frame.withColumn("__fairrec_place", place)
    frame, columns = nested.unnested(frame, schema, nested.find_paths(request.wanted, schema, where), where)
    folded = [each.casefold() for each in schema.names]
    named = [each for each in schema if folded.count(each.name.casefold()) == 1]
    if request.kind.keeps_cells:
        refuse_wide(where, len(named))
        cells = [(each.name, typed_text(F.col(quoted(each.name)), each.dataType)) for each in named]
        columns["cells"] = cells_of(cells)
    columns |= {"file": nothing, "fault": nothing} | ({} if place is None else {PLACE: F.col("__fairrec_place")})
    frame = frame.select(*(column.alias(role) for role, column in columns.items()))
    decimal = request.files.decimal
    marks = Marks(decimal, decimal)
    return Input(where, with_numbers(without_collations(frame), decimal), [each.name for each in named], marks)


def _one_model(id_column: str, where: str, factors: DataFrame, run_id: str | None) -> DataFrame:
    """Pick the customers' or the products' rows of one run from an output's table `factors`."""
    runs = [row.run_id for row in factors.select("run_id").distinct().collect()]
    runs = sorted(run for run in runs if run == run_id or not run.endswith("-holdout"))
    if run_id not in runs and (run_id or len(runs) != 1):
        lacking = f", but not of {run_id!r}" if run_id else ""
        latest = ", ".join(runs[-3:]) or "none"
        raise InputError(
            f"{where} holds the factors of {len(runs):,} runs{lacking}. Choose with --factors-run; a run's record "
            f"names its own under stored.factors. The latest: {latest}."
        )
    return factors.where((F.col("run_id") == (run_id or runs[0])) & F.col(id_column).isNotNull())


def needed_columns(request: Request, found: Sequence[str], where: str) -> list[str]:
    """List the top-level columns of a table that may be read, told from their names alone."""
    if request.kind.keeps_cells:
        return list(found)
    names = [name for column in request.wanted for name in column.names]
    if not any("." in name for name in names):
        return list(dict.fromkeys(found[index] for index in match_columns(request.wanted, found, where).values()))
    starts = [name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)]
    indices = [match_columns([Wanted("", (start,), False)], found, where).get("") for start in starts]
    indices += match_known(request.wanted, found, where).values()
    return list(dict.fromkeys(found[index] for index in indices if index is not None))


def from_parquet(source: str, tables: Iterable[tuple[str, DataFrame]], count: int, request: Request) -> Input:
    """Unite groups of files with different schemas. Ids of different kinds become text, which loses nothing."""
    opened = {
        file: from_frame(file, frame, request, _place(file, frame) if request.needs_places else None)
        for file, frame in tables
    }
    frames = {file: each.frame for file, each in opened.items()}
    known = sorted({role for frame in frames.values() for role in frame.columns if role.startswith(KNOWN)})
    refuse_unlike(source, {tuple(frame.drop(*known).columns): file for file, frame in frames.items()})
    for file, frame in frames.items():
        lacking = {role: F.lit(None).cast("string") for role in known if role not in frame.columns}
        frames[file] = with_columns(frame, lacking)
    for role in next(iter(frames.values())).columns:
        kinds = {file: dict(frame.dtypes)[role] for file, frame in frames.items()}
        are_numbers = all(isinstance(frame.schema[role].dataType, NumericType) for frame in frames.values())
        if len({*kinds.values()}) == 1 or {*kinds.values()} <= WHOLE_NUMBERS or (role.startswith(OWN) and are_numbers):
            continue
        if role != "features":
            frames = {file: frame.withColumn(role, _as_text(role, kinds[file])) for file, frame in frames.items()}
        elif not all(kind.startswith("array") for kind in kinds.values()):
            refuse_unlike(source, {(kind,): file for file, kind in kinds.items()})
    names = list(dict.fromkeys(column for each in opened.values() for column in each.columns))
    marks = next(iter(opened.values())).marks
    return Input(source, reduce(lambda a, b: a.unionByName(b), frames.values()), names, marks, count)


def _place(file: str, frame: DataFrame) -> Column:
    if parquet.LINE in frame.columns:
        return F.struct(F.lit(file).alias("path"), F.col(parquet.LINE).alias("line"))
    return F.struct(F.col("_metadata.file_path").alias("path"), F.col("_metadata.row_index").alias("line"))


def _as_text(role: str, kind: str) -> Column:
    if kind == "timestamp":  # with its zone, which would otherwise be the session's
        return F.concat(F.col(role).cast("string"), F.date_format(role, "XXX"))
    return id_text(F.col(role), kind)
