"""One pass over an input: set bad rows aside by reason, refuse what cannot be used, and fingerprint the rest."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.readers.inputs import Input
from fairrec_spark.io.readers.text import MALFORMED, UNCLOSED_QUOTE, WRONG_ENCODING
from fairrec_spark.limits import MAX_FACTOR, MAX_FIELD_LENGTH, MAX_ID_LENGTH, MAX_RANK
from fairrec_spark.record import InputSummary
from fairrec_spark.settings import Settings

UNREADABLE_VALUE, RETURN = "unreadable value", "return (negative value)"
LONG_ID, BAD_SCORE, BAD_FEATURES = "overlong id", "NaN or infinite score", "unusable number"
BAD_PLACE, BAD_MINIMUM = "bad coordinate or rating", "bad minimum exposure"
FATAL = {
    UNCLOSED_QUOTE: "a quote that is never closed and swallows the rows after it. Close it, or double it",
    WRONG_ENCODING: "ids with bytes that its encoding does not have. Save it as UTF-8, or give --encoding",
    LONG_ID: f"ids above the limit of {MAX_ID_LENGTH:,} characters. Check the column and the delimiter",
    BAD_SCORE: "NaN or infinite scores. Give each pair a finite score, or drop it",
    BAD_FEATURES: f"numbers that are missing, text, NaN, infinite or above {MAX_FACTOR:g}. Correct them",
    BAD_PLACE: "a coordinate or rating that is missing or out of range. Use decimal degrees and finite ratings",
    BAD_MINIMUM: "minimum exposures that are not whole numbers from 0. Correct them, or leave them blank",
}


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

    def id_type(self, role: str) -> str:
        return dict(self.frame.dtypes)[role]


def _finite(column: str) -> Column:
    return F.coalesce(F.abs(column) < float("inf"), F.lit(False))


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


def _reason(name: str, frame: DataFrame, where: str, negative_is_return: bool) -> Column:
    """Why a row cannot be used, or null."""
    kinds = dict(frame.dtypes)
    reason = F.when(F.col("fault").isNotNull(), F.col("fault"))
    for role in filter(kinds.__contains__, ("customer", "product")):
        if re.match("array|map|struct|void", kinds[role]):
            raise InputError(f"The {role} ids of {where} are {kinds[role]}. Use one plain value, such as text.")
        blank = F.col(role).isNull()
        if kinds[role] in ("float", "double"):
            blank |= F.isnan(role)
        if kinds[role] == "string":
            blank |= F.trim(role) == ""
            reason = reason.when(F.length(role) > MAX_ID_LENGTH, LONG_ID)
        reason = reason.when(blank, f"no {role} id")
    if "value" in kinds:
        if name == "scores":
            reason = reason.when(F.col("value_text").rlike(r"(?i)^[+-]?(nan|inf|infinity)$"), BAD_SCORE)
            reason = reason.when(F.abs("value") == float("inf"), BAD_SCORE)
        reason = reason.when(~_finite("value"), UNREADABLE_VALUE)
        if negative_is_return:
            reason = reason.when(F.col("value") < 0, RETURN)
    if "features" in kinds:
        # array_contains gives null for an array that holds a null.
        holed = F.coalesce(F.array_contains("features", F.lit(float("nan")).cast("float")), F.lit(True))
        extreme = F.greatest(F.array_max("features"), -F.array_min("features")) > MAX_FACTOR
        reason = reason.when(holed | extreme | (F.size("features") == 0), BAD_FEATURES)
    if "latitude" in kinds:
        placed = F.coalesce((F.abs("latitude") <= 90) & (F.abs("longitude") <= 360), F.lit(False))
        reason = reason.when(~placed, BAD_PLACE)
    if "rating" in kinds:
        reason = reason.when((F.col("rating_text") != "") & ~_finite("rating"), BAD_PLACE)
    if "min_exposure" in kinds:
        whole = F.coalesce(F.col("min_exposure").between(0, 1e15) & (F.col("min_exposure") % 1 == 0), F.lit(False))
        reason = reason.when((F.col("min_exposure_text") != "") & ~whole, BAD_MINIMUM)
    return reason


def screen(name: str, opened: Input, settings: Settings) -> Screened:
    frame, where = opened.frame, opened.where
    has_features = "features" in frame.columns
    if has_features:
        frame = _as_features(frame, where)
    columns = frame.columns
    roles = [column for column in columns if column not in ("file", "fault") and not column.endswith("_text")]
    counts_purchases = settings.feedback == "implicit" and not settings.customer_locations
    frame = frame.withColumn("reason", _reason(name, frame, where, name == "interactions" and counts_purchases))

    shown = [
        F.substring(F.col(f"{r}_text" if f"{r}_text" in columns else r).cast("string"), 1, 60).alias(r) for r in roles
    ]
    try:
        groups = (
            frame.groupBy("reason")
            .agg(
                F.count("*").alias("rows"),
                F.sum(F.xxhash64(*roles, *map(F.isnull, roles)).cast("decimal(20,0)")).alias("hash"),
                F.approx_count_distinct(roles[0], 0.2).alias("ids"),
                *(f(F.size("features") if has_features else F.lit(0)).alias(f.__name__) for f in (F.min, F.max)),
            )
            .collect()
        )
    except Exception as error:
        if "Length of parsed input" in str(error):
            remedy = "Look for an unclosed quote."
            raise InputError(
                f"{where} has a field above the limit of {MAX_FIELD_LENGTH:,} characters. {remedy}"
            ) from error
        if re.search(
            "FAILED_READ_FILE|EOFException|ZipException|not a Parquet file|MALFORMED_|TextParsing", str(error)
        ):
            raise InputError(f"Cannot read {where}: {first_line(error)} Check that its files are whole.") from error
        raise

    good = next((group for group in groups if group.reason is None), None)
    rejected: dict[str, Any] = {group.reason: {"rows": group.rows} for group in sorted(groups, key=str) if group.reason}
    if rejected:
        example = F.to_json(F.struct("file", *shown))
        ends = frame.where(F.col("reason").isNotNull()).groupBy("reason").agg(F.min(example), F.max(example))
        for reason, *examples in ends.collect():
            rejected[reason]["examples"] = list(dict.fromkeys(examples))
    total = sum(group.rows for group in groups)
    _refuse_faults(name, where, rejected, total, settings)
    if good is None and name != "exclude":
        reasons = "".join(f" {found['rows']:,} were set aside: {reason}." for reason, found in rejected.items())
        raise InputError(f"{name}: {where} has no usable rows.{reasons} Nothing was published.")
    usable = (frame.where(F.col("reason").isNull()) if rejected else frame).select(*roles)
    if good and has_features:
        _refuse_ragged(name, where, good)
    rows, fingerprint = (good.rows, f"{good.rows}:{good.hash}:{usable.dtypes}") if good else (0, "")
    summary = InputSummary(
        source=where, version=opened.version, files=opened.files, rows=total, used=rows, rejected=rejected
    )
    warnings = opened.warnings if rows else [*opened.warnings, f"{where} has no rows, so it excludes nothing."]
    return Screened(
        where, usable, rows, good.ids if good else 0, good["max"] if good else 0, fingerprint, summary, warnings
    )


def _refuse_faults(name: str, where: str, rejected: dict[str, Any], total: int, settings: Settings) -> None:
    for reason in FATAL.keys() & rejected.keys():
        found = rejected[reason]
        raise InputError(
            f"{where} has {FATAL[reason]}. Rows affected: {found['rows']:,}, such as {found['examples'][0]}"
        )
    unreadable = [rejected[reason] for reason in (MALFORMED, UNREADABLE_VALUE) if reason in rejected]
    count = sum(found["rows"] for found in unreadable)
    # A rule that is lost could show what must not be shown, so side files must be read whole.
    is_bulk = name in ("interactions", "scores")
    if count > is_bulk * settings.max_unreadable * total:
        remedy = (
            "Correct them, check --decimal and the columns, or raise --max-unreadable" if is_bulk else "Correct them"
        )
        raise InputError(
            f"{count:,} of {total:,} rows of {where} are unreadable, such as {unreadable[0]['examples'][0]}. {remedy}."
        )


def _refuse_ragged(name: str, where: str, good: Any) -> None:
    if good["min"] != good["max"]:
        raise InputError(f"The rows of {where} hold from {good['min']:,} to {good['max']:,} numbers. Make them equal.")
    if name.endswith("_factors") and good["max"] > MAX_RANK:
        raise InputError(f"{where} has rank {good['max']:,}, above the limit of {MAX_RANK:,}. Use shorter vectors.")
