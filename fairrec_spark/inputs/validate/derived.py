"""What an input says beside its usable rows: the pairs never to offer, returns, titles, consent and addresses."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import known
from fairrec_spark.inputs.ids import IdPolicy
from fairrec_spark.inputs.known_columns import DELETED, FEE, REASONS, REPLACED, SECOND_LINE, TEST
from fairrec_spark.inputs.opened import IS_RETURNED, IS_SEEN, LEFT_OUT, REFUSES, SIDES, TITLE
from fairrec_spark.inputs.shape.known_rules import matches
from fairrec_spark.inputs.specs import KINDS, InputSpec
from fairrec_spark.inputs.validate import events
from fairrec_spark.inputs.validate.survey import Totals, count_of, fingerprint_of, odd_sides_of, survey
from fairrec_spark.inputs.validate.validated import Validated, ValidationRules
from fairrec_spark.record import InputSummary

IS_UNDONE, IS_ADDRESS, IS_RELAY = "is_undone", "is_address", "is_relay"


def has_ids(rows: DataFrame, ids: IdPolicy) -> Column:
    kinds = dict(rows.dtypes)
    return ~ids.is_blank("customer", kinds["customer"]) & ~ids.is_blank("product", kinds["product"])


def marks_of(kind: InputSpec, rows: DataFrame, validation: ValidationRules) -> dict[str, Column]:
    """Mark the rows that matter beyond their `reason`. The pass over the input counts them."""
    marks = _of_lines(rows, validation) if kind.is_history else {}
    if dict(rows.dtypes).get("customer") == "string":
        marks[IS_ADDRESS] = F.col("customer").contains("@")
    if kind.condition and validation.columns.reads_addresses and ("address" in rows.columns or IS_ADDRESS in marks):
        address = F.col("address" if "address" in rows.columns else "customer")
        marks[IS_RELAY] = address.contains("@") & matches(address, known.CELLS["relay"])
    return marks


def _of_lines(rows: DataFrame, validation: ValidationRules) -> dict[str, Column]:
    """Mark what is never offered again and what undoes a purchase, whatever else became of the row."""
    has_happened = has_ids(rows, validation.ids)
    if "time" in rows.columns:
        has_happened &= F.col("time").isNull() | (F.col("time") < validation.night.midnight(1))
    is_real = has_happened
    if LEFT_OUT in rows.columns:
        is_real &= ~F.coalesce(F.col(LEFT_OUT), F.lit("")).isin(DELETED, REPLACED, TEST, FEE, SECOND_LINE)

    is_barring = events.is_barring(rows, validation.values)
    is_undone = is_barring
    if validation.counts_purchases and "value" in rows.columns:
        is_undone |= F.coalesce(F.col("value") < 0, F.lit(False))
    is_seen = is_undone if validation.bars_returns else is_barring
    if IS_RETURNED in rows.columns:
        is_seen |= F.col(IS_RETURNED) & F.col("reason").isNotNull()
    is_seen &= is_real
    if IS_SEEN in rows.columns:
        is_seen |= F.col(IS_SEEN) & has_happened
    return {IS_SEEN: is_seen} | ({IS_UNDONE: is_undone & is_real} if validation.counts_purchases else {})


def _surveyed(name: str, rows: DataFrame, where: str, validation: ValidationRules) -> Validated:
    usable = rows.withColumns({"reason": F.lit(None).cast("string"), events.ONLY_SEEN: F.lit(False)})
    totals = survey(usable, rows.columns, validation)
    count = totals[0].rows
    summary = InputSummary(source=where, rows=count, used=count, rejected={})
    fingerprint = fingerprint_of(totals, rows)
    return Validated(KINDS[name], validation.ids, rows, summary, fingerprint, count, odd_sides=odd_sides_of(totals))


def _pairs(judged: DataFrame, mark: str, *roles: str) -> DataFrame:
    return judged.where(F.col(mark)).select(*SIDES, *filter(judged.columns.__contains__, roles))


def always_seen(
    judged: DataFrame, totals: Sequence[Totals], where: str, validation: ValidationRules
) -> Validated | None:
    """Keep the pairs that meet --seen-where, and those that were returned or disliked."""
    if not count_of(IS_SEEN, totals):
        return None
    return _surveyed("seen", _pairs(judged, IS_SEEN, "time"), where, validation)


def others(
    kind: InputSpec, judged: DataFrame, totals: Sequence[Totals], where: str, validation: ValidationRules
) -> list[Validated]:
    """Make the inputs that `unite` uses up."""
    found = []
    if count_of(IS_UNDONE, totals):
        found.append(_surveyed("returns", _pairs(judged, IS_UNDONE, "time", "value"), where, validation))

    def unsurveyed(name: str, rows: DataFrame) -> Validated:
        summary = InputSummary(source=where, rows=0, used=0, rejected={})
        return Validated(KINDS[name], validation.ids, rows, summary, odd_sides=odd_sides_of(totals) & {*rows.columns})

    if TITLE in judged.columns:
        named = judged.where((F.col(TITLE) != "") & ~validation.ids.is_blank("product", dict(judged.dtypes)["product"]))
        found.append(unsurveyed("titles", named.select("product", TITLE)))
    if kind.is_history and REFUSES in judged.columns:
        answers = judged.where(
            F.col(REFUSES).isNotNull() & ~validation.ids.is_blank("customer", dict(judged.dtypes)["customer"])
        )
        found.append(
            unsurveyed("answers", answers.select("customer", *filter(judged.columns.__contains__, ["time"]), REFUSES))
        )
    if kind.master_of and "address" in judged.columns:
        is_person = F.isnull("reason") | F.col("reason").isin(kind.unmet, *REASONS)
        is_person &= ~validation.ids.is_blank("customer", dict(judged.dtypes)["customer"])
        people = judged.where(is_person & F.col("address").isNotNull() & ~F.col("reason").eqNullSafe(REPLACED))
        is_kept = F.isnull("reason").alias("is_kept")
        found.append(unsurveyed("addresses", people.select("customer", "address", REFUSES, is_kept)))
    return found
