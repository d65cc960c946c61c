"""Ids that stand in several rows of an audience or a catalog, where that leaves in doubt whether they take part."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import known, known_columns
from fairrec_spark.inputs.opened import PART, PROFILE, TOPIC, Input
from fairrec_spark.inputs.specs import InputSpec
from fairrec_spark.inputs.validate.survey import Totals, odd_sides_of
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.settings import flag

RUNNING_NUMBERS = r"[0-9a-f]{8}-[0-9a-f-]{27}|\d+"  # all that differs between the names of the parts of one export


def refuse_repeats(
    kind: InputSpec, opened: Input, judged: DataFrame, totals: Sequence[Totals], validation: ValidationRules
) -> None:
    """Stop at an id that is both kept and left out, that has two addresses, or that stands in two parts."""
    side = kind.master_of
    left_out = (kind.unmet, *known_columns.REASONS)
    has_left_out = any(each.reason in left_out for each in totals)
    has_parts = PART in judged.columns and (opened.files or 0) > 1
    if not side or "family" in judged.columns or not (has_left_out or has_parts or "address" in judged.columns):
        return

    is_kept = F.isnull("reason")
    rows = judged.where(is_kept | F.col("reason").isin(*left_out))
    rows = rows.where(F.col(TOPIC).isNotNull() & ~validation.ids.is_blank(side, dict(rows.dtypes)[side]))
    nothing = F.lit(None).cast("string")
    rows = rows.select(
        side,
        TOPIC,
        "reason",
        F.when(is_kept, F.col("address") if "address" in rows.columns else nothing).alias("address"),
        F.when(is_kept, F.col(PART) if has_parts else nothing).alias(PART),
        (F.col(PROFILE) if PROFILE in rows.columns else nothing).alias(PROFILE),
    )
    if side in odd_sides_of(totals):
        rows = validation.ids.with_keys(rows, [side])
    exports = F.struct(F.regexp_replace(PART, RUNNING_NUMBERS, "#"), PROFILE)
    parts = F.struct(PART, PROFILE)
    ids = rows.groupBy(side, TOPIC).agg(
        F.when(F.max(is_kept), F.min("reason")).alias("torn"),
        (F.min("address") != F.max("address")).alias("has_moved"),
        (F.size(F.collect_set(F.when(is_kept, parts))) > F.size(F.collect_set(F.when(is_kept, exports)))).alias(
            "twice"
        ),
        F.min(PART).alias("first"),
        F.max(PART).alias("last"),
    )
    doubtful = ids.where(F.col("torn").isNotNull() | F.col("has_moved") | F.col("twice"))
    for found in doubtful.orderBy(side).take(1):
        start = f"In {opened.where}, the {side} {str(found[side])!r}"
        if found.torn:
            raise InputError(f"{start} {_torn(kind, opened, found.torn)}")
        if found.has_moved:
            raise InputError(
                f"{start} has several addresses, so it is not known whose consent counts. {_versions(opened)} If the "
                "mail does not go by that column, give --address-col none."
            )
        names = " and ".join(path.rpartition("/")[2] for path in (found.first, found.last))
        raise InputError(
            f"{start} stands in two parts of one export, {names}. One may be left over from an earlier export, with "
            f"people who have gone since. Remove it, or name the right files by a pattern. {_versions(opened)}"
        )


def _torn(kind: InputSpec, opened: Input, reason: str) -> str:
    option = flag(str(kind.condition))
    about = [name for role in known_columns.ABOUT[kind.name] for name in known.named(role, opened.columns)]
    choice = f" If only one {about[0]!r} counts, name that in {option}." if about else ""
    return (
        f"has rows on both sides: one is kept, and one is set aside ({reason}). {_versions(opened)}{choice} If one row "
        f"is enough, write {option} as bool_or(CONDITION) OVER (PARTITION BY ID_COLUMN); if all must agree, with "
        "bool_and."
    )


def _versions(opened: Input) -> str:
    columns = [*known_columns.version_columns(opened.columns, True), *known.named("time", opened.columns), "COLUMN"]
    return (
        f"If the rows are versions of one, give --version-col {columns[0]}, the column that says which is the latest."
    )
