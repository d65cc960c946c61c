"""One pass over an input: set bad rows aside by reason, refuse what cannot be used, and fingerprint the rest."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.times import is_spelt_otherwise, with_time
from fairrec_spark.inputs.ids import IdPolicy
from fairrec_spark.inputs.known_columns import REASONS
from fairrec_spark.inputs.opened import (
    FAMILY,
    FLOOR_TRAITS,
    IS_RETURNED,
    IS_SEEN,
    LEFT_OUT,
    MEETS,
    NO_ORDER,
    PART,
    PROFILE,
    REFUSES,
    TITLE,
    TOPIC,
    TRAITS,
    Input,
    reading,
)
from fairrec_spark.inputs.specs import KINDS, InputSpec
from fairrec_spark.inputs.validate import derived, events, notes, repeats
from fairrec_spark.inputs.validate.faults import (
    NO_CUSTOMER,
    NO_PRODUCT,
    UNREADABLE,
    reason_of,
    refuse_faults,
)
from fairrec_spark.inputs.validate.left_out import NOTHING, set_aside
from fairrec_spark.inputs.validate.survey import Totals, count_of, fingerprint_of, odd_sides_of, survey
from fairrec_spark.inputs.validate.validated import Validated, ValidationRules
from fairrec_spark.io.caches import Caches
from fairrec_spark.limits import MAX_RANK
from fairrec_spark.record import Examples, InputSummary
from fairrec_spark.settings import flag

CARRIED = ("cells", TRAITS, FLOOR_TRAITS, *FAMILY)  # kept beside the roles, but no part of the fingerprint
JUDGED_BY = (TITLE, REFUSES, TOPIC, PART, "address")  # kept until the input is screened
NO_ROLES = ("file", "fault", MEETS, IS_SEEN, LEFT_OUT, IS_RETURNED, *CARRIED, *JUDGED_BY)
IS_NOT_ISO = "is_not_iso"
NOT_SHOWN = (PROFILE, "words", "detail", "order", "line", "link")  # how the roles begin that an example leaves out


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


def _parsed(frame: DataFrame, where: str, validation: ValidationRules, assumes_iso: bool) -> DataFrame:
    if "features" in frame.columns:
        frame = _as_features(frame, where)
    if "time" in frame.columns:
        frame = with_time(frame, where, validation.files.time_format, validation.night.time_zone, assumes_iso)
    return events.with_events(frame) if "event" in frame.columns else frame


def _example(columns: list[str], roles: list[str]) -> Column:
    """Write a row that is set aside as JSON, with the original text of its cells."""
    texts = {role: f"{role}_text" if f"{role}_text" in columns else role for role in roles}
    shown = [F.substring(F.col(text).cast("string"), 1, 60).alias(role) for role, text in texts.items()]
    return F.to_json(F.struct("file", *shown))


def _rejected(frame: DataFrame, counts: dict[str, int]) -> dict[str, Examples]:
    ends = frame.where(F.col("reason").isNotNull()).groupBy("reason").agg(F.min("example"), F.max("example"))
    return {
        reason: Examples(rows=counts[reason], examples=list(dict.fromkeys(examples)))
        for reason, *examples in sorted(ends.collect() if counts else ())
    }


def _only_seen(kind: InputSpec, frame: DataFrame, ids: IdPolicy) -> Column:
    """Tell the rows that are unreadable but for their ids. They teach nothing, but the customer has the product."""
    if not kind.is_history:
        return F.lit(False)
    return F.coalesce(F.col("reason").isin(*UNREADABLE, NO_ORDER) & derived.has_ids(frame, ids), F.lit(False))


def validate(name: str, opened: Input, validation: ValidationRules, caches: Caches | None = None) -> Validated:
    """Check an input, and keep its usable rows."""
    kind = KINDS[name]
    assumes_iso = opened.begins_with_iso_times and not validation.files.time_format
    with reading(opened):
        whole = _parsed(opened.frame, opened.where, validation, assumes_iso)
        columns = whole.columns
        roles = [column for column in columns if column not in NO_ROLES and not column.endswith("_text")]
        kept = [*roles, *(column for column in CARRIED if column in columns)]
        whole = whole.withColumn("reason", reason_of(kind, whole, opened.where, validation))
        example = _example(columns, [role for role in roles if not role.startswith(NOT_SHOWN)])
        marks = derived.marks_of(kind, whole, validation)
        if assumes_iso:
            marks[IS_NOT_ISO] = F.isnull("time") & is_spelt_otherwise()
        judged = whole.select(
            *(column for column in (*kept, *JUDGED_BY) if column in columns),
            *(mark.alias(name) for name, mark in marks.items()),
            "reason",
            _only_seen(kind, whole, validation.ids).alias(events.ONLY_SEEN),
            F.when(F.col("reason").isNotNull(), example).alias("example"),
        )
        if caches and (opened.is_text or opened.is_filled):
            judged = caches.keep(judged)
        totals = survey(judged, roles, validation, list(marks))
    if count_of(IS_NOT_ISO, totals):
        return validate(name, replace(opened, begins_with_iso_times=False), validation, caches)
    summary = _summary(kind, opened, judged, totals)
    refuse_faults(kind, summary, whole, validation)
    rows = judged.where(F.col("reason").isNull() | F.col(events.ONLY_SEEN)) if summary.rejected else judged
    if not summary.used:
        _refuse_empty(kind, summary, validation)
        is_empty = (
            []
            if kind.is_derived
            else [f"{opened.where} has no rows, so it {'prefers' if kind.prefers else 'excludes'} nothing."]
        )
        return Validated(kind, validation.ids, rows.select(*kept), summary, warnings=[*opened.warnings, *is_empty])

    usable = [each for each in totals if not each.reason or each.only_seen]
    good = next(each for each in usable if not each.reason)
    _refuse_ragged(kind, opened.where, good)
    if not any(each.has_seen for each in usable):
        raise InputError(
            f"No row of {opened.where} is one of --seen-events, so what was bought would be offered again. Name some "
            f"of the types that it has: {events.counted(rows, 'event')}."
        )
    if len(usable) > 1:
        summary.still_seen = sum(each.rows for each in usable) - summary.used
        kept.append(events.ONLY_SEEN)
    if kind.may_name_addresses and "address" in columns:
        kept.append("address")
    rows = rows.select(*kept)
    repeats.refuse_repeats(kind, opened, judged, totals, validation)
    always_seen = derived.always_seen(judged, totals, opened.where, validation)
    if always_seen:
        summary.always_seen = always_seen.rows
    # Products that are not on offer still teach their words, and their variants still count for their parents.
    teaches = kind.keeps_cells and (validation.columns.text_cols or "family" in columns)
    left_out = (kind.unmet, *REASONS)
    lacks_products = kind.master_of == "product" and any(each.reason in left_out for each in totals)
    unmet = [each for each in totals if teaches and each.reason in left_out]
    return Validated(
        kind=kind,
        ids=validation.ids,
        frame=rows,
        summary=summary,
        fingerprint=fingerprint_of([*usable, *unmet], rows),
        rows=sum(each.rows for each in usable),
        warnings=[*opened.warnings, *notes.notes_of(kind, summary, judged, rows, totals, validation)],
        has_versions=opened.has_versions or bool(opened.orders and opened.orders.has_versions),
        orders=opened.orders.summary if opened.orders else None,
        customers=good.ids,
        width=good.widest,
        latest=good.latest,
        odd_sides=odd_sides_of([*usable, *unmet]),
        largest={side: max(each.largest[side] for each in usable) for side in good.largest},
        marks=opened.marks,
        not_offered=judged.where(F.col("reason").isin(*left_out)).select(*kept) if unmet else None,
        left_out=set_aside(kind, judged, opened.columns) if lacks_products else NOTHING,
        is_revenue_shared=opened.is_revenue_shared,
        always_seen=always_seen,
        derived=derived.others(kind, judged, totals, opened.where, validation),
        has_addresses=bool(count_of(derived.IS_ADDRESS, usable)),
    )


def _summary(kind: InputSpec, opened: Input, judged: DataFrame, totals: list[Totals]) -> InputSummary:
    counts: Counter[Any] = Counter()
    for each in totals:
        counts[each.reason] += each.rows
    rows = counts.total() + sum(each.rows for each in opened.dropped.values())
    used = counts.pop(None, 0)
    summary = InputSummary(
        source=opened.where,
        version=opened.version,
        files=opened.files,
        rows=rows,
        used=used,
        rejected={**_rejected(judged, counts), **opened.dropped},
        columns=opened.columns if kind.master_of else None,
    )
    if opened.hint:
        summary.hint = opened.hint
    return summary


def _refuse_empty(kind: InputSpec, summary: InputSummary, validation: ValidationRules) -> None:
    if NO_ORDER in summary.rejected and kind.unmet not in summary.rejected:
        raise InputError(
            f"No line of {summary.source} has its order in --orders. Check --order-col and --orders-id-col."
        )
    if kind.condition and kind.unmet in summary.rejected:
        condition = getattr(validation.columns, kind.condition)
        raise InputError(
            f"{flag(kind.condition)} {condition!r} keeps none of the {summary.rows:,} rows of {summary.source}. "
            "Check it."
        )
    if summary.rows or not kind.may_be_empty:
        reasons = "".join(f" {found.rows:,} were set aside: {reason}." for reason, found in summary.rejected.items())
        lacks_ids = summary.rejected.keys() & {NO_CUSTOMER, NO_PRODUCT}
        remedy = "Name the column that holds the ids, or export it again." if lacks_ids else "Nothing was published."
        if kind.condition and summary.rejected.keys() & REASONS:
            remedy = f"If its columns mean something else, say which rows to keep with {flag(kind.condition)}."
        raise InputError(f"{kind.name}: {summary.source} has no usable rows.{reasons} {remedy}")


def _refuse_ragged(kind: InputSpec, where: str, good: Totals) -> None:
    if good.narrowest != good.widest:
        raise InputError(
            f"The rows of {where} hold from {good.narrowest:,} to {good.widest:,} numbers. Make them equal."
        )
    if kind.factors_of and good.widest > MAX_RANK:
        raise InputError(f"{where} has rank {good.widest:,}, above the limit of {MAX_RANK:,}. Use shorter vectors.")
