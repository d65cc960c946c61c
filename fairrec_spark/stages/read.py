"""One pass over an input: set bad rows aside by reason, refuse what cannot be used, and fingerprint the rest."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.readers.id_columns import WHOLE_NUMBERS, is_float, may_be_odd
from fairrec_spark.io.readers.inputs import Input
from fairrec_spark.io.readers.times import with_time
from fairrec_spark.limits import MAX_FIELD_LENGTH, MAX_RANK
from fairrec_spark.record import Examples, InputSummary
from fairrec_spark.settings import Settings
from fairrec_spark.stages import events
from fairrec_spark.stages.faults import NOT_OFFERED, reason_of, refuse_faults

NO_ROLES = ("file", "fault", "cells", "offered")
PART_BITS = 22


@dataclass(frozen=True)
class Screened:
    """The usable rows of an input, and what became of the others."""

    where: str
    frame: DataFrame
    rows: int
    customers: int  # an estimate, for sizing tasks
    width: int  # of `features`
    fingerprint: str  # of the usable rows, whatever their order
    summary: InputSummary
    warnings: list[str]
    latest: float = 0  # of `time`
    odd_sides: frozenset[str] = frozenset()  # whose ids may have other spellings or, as floats, are not all whole
    largest: dict[str, float] = field(default_factory=dict)  # by side: the size of its largest id, if they are numbers
    not_offered: DataFrame | None = None  # of a catalog: the rows that do not meet its condition

    def id_type(self, role: str) -> str:
        return dict(self.frame.dtypes)[role]


def _as_features(frame: DataFrame, where: str) -> DataFrame:
    kind = dict(frame.dtypes)["features"]
    if kind == "vector":
        from pyspark.ml.functions import vector_to_array

        return frame.withColumn("features", vector_to_array(F.col("features")))
    if kind == "string":
        frame = frame.withColumn("features", F.split(F.btrim("features", F.lit("[]() ")), r"\s*[,;]\s*|\s+"))
    elif not kind.startswith("array"):
        raise InputError(f"The features of {where} are {kind}. Use an array of numbers, or an ML vector.")
    return (
        frame if kind == "array<float>" else frame.withColumn("features", F.expr("try_cast(features AS array<double>)"))
    )


@contextmanager
def _reading(where: str) -> Iterator[None]:
    """Spark opens the files only when a job needs them."""
    try:
        yield
    except Exception as error:
        if "Length of parsed input" in str(error):
            limit = f"the limit of {MAX_FIELD_LENGTH:,} characters"
            raise InputError(f"{where} has a field above {limit}. Look for an unclosed quote.") from error
        if re.search(
            "FAILED_READ_FILE|EOFException|ZipException|not a Parquet file|MALFORMED_|TextParsing", str(error)
        ):
            raise InputError(f"Cannot read {where}: {first_line(error)} Check that its files are whole.") from error
        raise


def _parsed(frame: DataFrame, where: str, settings: Settings) -> DataFrame:
    if "features" in frame.columns:
        frame = _as_features(frame, where)
    if "time" in frame.columns:
        frame = with_time(frame, where, settings.time_format, settings.time_zone)
    return events.with_events(frame) if "event" in frame.columns else frame


def _example(columns: list[str], roles: list[str]) -> Column:
    """How a row that is set aside is shown."""
    texts = {role: f"{role}_text" if f"{role}_text" in columns else role for role in roles}
    shown = [F.substring(F.col(text).cast("string"), 1, 60).alias(role) for role, text in texts.items()]
    return F.to_json(F.struct("file", *shown))


def _rejected(frame: DataFrame, counts: dict[str, int]) -> dict[str, Examples]:
    ends = frame.where(F.col("reason").isNotNull()).groupBy("reason").agg(F.min("example"), F.max("example"))
    return {
        reason: Examples(rows=counts[reason], examples=list(dict.fromkeys(examples)))
        for reason, *examples in sorted(ends.collect() if counts else ())
    }


def _signs(side: str, kind: str, settings: Settings) -> tuple[Column, Column]:
    """What `ids.reconcile` has to know, so that clean inputs need no further pass."""
    column, is_odd, size = F.col(side), F.lit(False), F.lit(0)
    if settings.ids == "tidy" and kind == "string":
        is_odd = may_be_odd(column)
    elif is_float(kind) or kind in WHOLE_NUMBERS:
        is_odd, size = column % 1 != 0, F.abs(column.cast("double"))
    return F.max(is_odd).alias(f"odd_{side}"), F.max(size).alias(f"largest_{side}")


def _sum_in_parts(numbers: Column) -> Column:
    """The sums of 64-bit numbers' parts, which cannot overflow. Spark is slower over a decimal."""
    parts = [F.shiftright(numbers, PART_BITS * place) for place in range(3)]
    return F.array(*(F.sum(part.bitwiseAND(2**PART_BITS - 1)) for part in parts[:-1]), F.sum(parts[-1]))


def _whole(parts: list[int]) -> int:
    """
    >>> _whole([2**22 - 1, 2**22 - 1, -1])
    -1
    """
    return sum(part << PART_BITS * place for place, part in enumerate(parts))


def screen(name: str, opened: Input, settings: Settings, caches: Caches | None = None) -> Screened:
    where = opened.where
    with _reading(where):
        frame = _parsed(opened.frame, where, settings)
        columns = frame.columns
        roles = [column for column in columns if column not in NO_ROLES and not column.endswith("_text")]
        whole = frame.withColumn("reason", reason_of(name, frame, where, settings))
        kept = [*roles, *{"cells"} & {*columns}]
        frame = whole.select(
            *kept, "reason", F.when(F.col("reason").isNotNull(), _example(columns, roles)).alias("example")
        )
        if caches and opened.is_text:
            frame = caches.keep(frame)
        ids = {side: kind for side, kind in frame.dtypes if side in ("customer", "product")}
        width = F.size("features") if "features" in columns else F.lit(0)
        groups = frame.groupBy("reason").agg(
            F.count("*").alias("rows"),
            _sum_in_parts(F.xxhash64(*roles, *map(F.isnull, roles))).alias("hash"),
            F.approx_count_distinct(roles[0], 0.2).alias("ids"),
            F.min(width).alias("min"),
            F.max(width).alias("max"),
            F.max("time" if "time" in columns else F.lit(0.0)).alias("latest"),
            F.max(events.is_seen_event(settings) if "event" in columns else F.lit(True)).alias("has_seen"),
            *(sign for side, kind in ids.items() for sign in _signs(side, kind, settings)),
        )
        by_reason = {group.reason: group for group in groups.collect()}

    total, good = sum(group.rows for group in by_reason.values()), by_reason.pop(None, None)
    rejected = _rejected(frame, {reason: group.rows for reason, group in by_reason.items()})
    refuse_faults(name, where, whole, rejected, total, settings)
    if good is None and NOT_OFFERED in rejected:
        raise InputError(
            f"--catalog-where {settings.catalog_where!r} keeps none of the {total:,} rows of {where}. Check it."
        )
    if good is None and name not in ("exclude", "recent"):
        reasons = "".join(f" {found.rows:,} were set aside: {reason}." for reason, found in rejected.items())
        raise InputError(f"{name}: {where} has no usable rows.{reasons} Nothing was published.")
    usable = (frame.where(F.col("reason").isNull()) if rejected else frame).select(*kept)
    summary = InputSummary(
        source=where,
        version=opened.version,
        files=opened.files,
        rows=total,
        used=good.rows if good else 0,
        rejected=rejected,
        columns=opened.columns or None,
    )
    if good is None:
        warning = f"{where} has no rows, so it excludes nothing."
        return Screened(where, usable, 0, 0, 0, "", summary, [*opened.warnings, warning])
    if "features" in columns:
        _refuse_ragged(name, where, good)
    warnings = list(opened.warnings)
    if not good.has_seen:
        types = events.counted(usable, "event")
        warnings.append(f"No row of {where} is one of --seen-events, so nothing counts as seen. It has {types}.")
    fingerprint = f"{good.rows}:{_whole(good.hash)}:{usable.select(*roles).dtypes}"
    teaches = NOT_OFFERED in rejected and settings.text_cols
    return Screened(
        where=where,
        frame=usable,
        rows=good.rows,
        customers=good.ids,
        width=good["max"],
        fingerprint=fingerprint + (f" beside {_whole(by_reason[NOT_OFFERED].hash)}" if teaches else ""),
        summary=summary,
        warnings=warnings,
        latest=good.latest,
        odd_sides=frozenset(side for side in ids if good[f"odd_{side}"]),
        largest={side: good[f"largest_{side}"] for side in ids},
        not_offered=frame.where(F.col("reason") == NOT_OFFERED).select(*roles) if teaches else None,
    )


def _refuse_ragged(name: str, where: str, good: Any) -> None:
    if good["min"] != good["max"]:
        raise InputError(f"The rows of {where} hold from {good['min']:,} to {good['max']:,} numbers. Make them equal.")
    if name.endswith("_factors") and good["max"] > MAX_RANK:
        raise InputError(f"{where} has rank {good['max']:,}, above the limit of {MAX_RANK:,}. Use shorter vectors.")
