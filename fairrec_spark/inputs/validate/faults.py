"""Why a row of an input cannot be used, and when that stops the run."""

from __future__ import annotations

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.formats.json_lines import OUTSIZE
from fairrec_spark.inputs.known_columns import NO_MAILBOX
from fairrec_spark.inputs.opened import LEFT_OUT, MALFORMED, MEETS, NO_ORDER, UNCLOSED_QUOTE, WRONG_ENCODING
from fairrec_spark.inputs.shape.known_rules import is_no_mailbox
from fairrec_spark.inputs.specs import KINDS, InputSpec
from fairrec_spark.inputs.validate import events
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.io.ids.spelling import NO_ID
from fairrec_spark.limits import MAX_FACTOR, MAX_ID_LENGTH
from fairrec_spark.record import InputSummary

UNREADABLE_VALUE, RETURN = "unreadable value", "return (negative value)"
UNREADABLE_TIME, FUTURE = "unreadable time", "after the run date"
UNWEIGHTED, IGNORED = "event type with no weight", "event type of weight 0"
LONG_ID, BAD_SCORE, BAD_FEATURES = "overlong id", "NaN or infinite score", "unusable number"
BAD_PLACE, BAD_MINIMUM = "bad coordinate or rating", "bad minimum exposure"
BAD_CAP, UNREADABLE_REVENUE = "bad cap", "unreadable revenue"
BAD_BOOST = "bad boost"
MAX_BOOST = 1e6
UNMET = tuple(kind.unmet for kind in KINDS.values() if kind.condition)
NO_CUSTOMER, NO_PRODUCT = "no customer id", "no product id"
UNREADABLE = (MALFORMED, UNREADABLE_TIME, UNREADABLE_VALUE, UNREADABLE_REVENUE)
UNUSABLE = (NO_CUSTOMER, NO_PRODUCT, NO_ORDER, *UNREADABLE)  # by a fault of the row, and not by a rule or a date
ROUNDED_TEXT, ROUNDED_FLOAT = "id in scientific notation", "id too large for its float"
FATAL = {
    ROUNDED_TEXT: (
        "ids that a spreadsheet has rounded to scientific notation, so their digits are lost. Export the file again "
        "from its source and do not save it from a spreadsheet, or import that column there as text"
    ),
    ROUNDED_FLOAT: "ids stored as floats that are too large to keep every digit. Export them again as text or integers",
    BAD_CAP: "caps that are not whole numbers. Correct them, or leave them blank for no cap",
    BAD_BOOST: f"boosts that are not above 0 and up to {MAX_BOOST:,.0f}. Correct them, or leave them blank for 1",
    OUTSIZE: f"a {OUTSIZE}. Take it out, or export fewer fields",
    UNCLOSED_QUOTE: "a quote that is never closed and swallows the rows after it. Close it, or double it",
    WRONG_ENCODING: "ids with bytes that its encoding does not have. Save it as UTF-8, or give --encoding",
    LONG_ID: f"ids above the limit of {MAX_ID_LENGTH:,} characters. Check the column and the delimiter",
    BAD_SCORE: "NaN or infinite scores. Give each pair a finite score, or drop it",
    BAD_FEATURES: f"numbers that are missing, text, NaN, infinite or above {MAX_FACTOR:g}. Correct them",
    BAD_PLACE: "a coordinate or rating that is missing or out of range. Use decimal degrees and finite ratings",
    BAD_MINIMUM: "minimum exposures that are not whole numbers from 0. Correct them, or leave them blank",
}
UNEVEN = (
    "They are of uneven length, with more cells than the first row, or are broken JSON. "
    "Check --delimiter and the quotes, and write one pair on each row"
)
ANOTHER_PATH = (
    "If they hold their products at another path, read both, as in "
    '--product-col "=coalesce(properties.products.product_id, array(properties.product_id))".'
)
LATER_LINES = "If the blanks are on the later lines of orders, give --order-col."
EVENT_OPTIONS = "--event-col and --event-weights, as in view=1,purchase=10"


def _finite(column: str) -> Column:
    return F.coalesce(F.abs(column) < float("inf"), F.lit(False))


def reason_of(kind: InputSpec, frame: DataFrame, where: str, validation: ValidationRules) -> Column:
    """Return why each row cannot be used, or null. The first reason that applies counts."""
    kinds = dict(frame.dtypes)
    has_weights = "event" in kinds and (validation.values.event_weights or validation.trains)
    reason = F.when(F.col("fault").isNotNull(), F.col("fault"))
    # What the user chose to leave out comes first, so that its other faults raise no alarm.
    if MEETS in kinds:
        reason = reason.when(~F.col(MEETS), kind.unmet)
    if LEFT_OUT in kinds:
        reason = reason.when(F.col(LEFT_OUT).isNotNull(), F.col(LEFT_OUT))
    if has_weights:
        is_named = events.is_seen_event(validation.seen) & F.lit(bool(validation.seen.seen_events))
        reason = reason.when((events.weight(validation.values) == 0) & ~is_named, IGNORED)
    for role in filter(kinds.__contains__, ("customer", "product", "parent")):
        if re.match("array|map|struct|void", kinds[role]):
            raise InputError(f"The {role} ids of {where} are {kinds[role]}. Use one plain value, such as text.")
        if kinds[role] == "string":
            reason = reason.when((F.octet_length(role) > MAX_ID_LENGTH) & (F.length(role) > MAX_ID_LENGTH), LONG_ID)
        if "family" in kinds:  # A variant needs no id of its own.
            reason = reason.when(F.col("family").isNull(), NO_PRODUCT)
        else:
            reason = reason.when(validation.ids.is_blank(role, kinds[role]), f"no {role} id")
        if not kind.is_derived:
            rounded = ROUNDED_TEXT if kinds[role] == "string" else ROUNDED_FLOAT
            reason = reason.when(validation.ids.is_rounded(F.col(role), kinds[role]), rounded)
    names_people = kind.is_history or kind.master_of == "customer"
    if names_people and kinds["customer"] == "string" and validation.columns.reads_addresses:
        reason = reason.when(is_no_mailbox(F.col("customer")), NO_MAILBOX)
    has_time = F.col("time").isNotNull() if "time" in kinds else F.lit(True)
    if "time" in kinds:
        reason = reason.when(F.col("time") >= validation.night.midnight(1), FUTURE)
    if has_weights:
        reason = reason.when(has_time & events.weight(validation.values).isNull(), UNWEIGHTED)
    if "value" in kinds and kind.is_history and validation.counts_purchases:
        reason = reason.when(_finite("value") & (F.col("value") < 0), RETURN)
    reason = reason.when(~has_time, UNREADABLE_TIME)
    if "value" in kinds:
        if not kind.is_history:
            reason = reason.when(F.col("value_text").rlike(r"(?i)^[+-]?(nan|inf|infinity)$"), BAD_SCORE)
            reason = reason.when(F.abs("value") == float("inf"), BAD_SCORE)
        reason = reason.when(~_finite("value"), UNREADABLE_VALUE)
    if "revenue" in kinds:  # A blank is 0, as on the later lines of an order whose total stands on the first.
        reason = reason.when(~F.trim("revenue_text").isin("", *NO_ID) & ~_finite("revenue"), UNREADABLE_REVENUE)
    if "revenue" in kinds and validation.counts_purchases:
        reason = reason.when(F.col("revenue") < 0, RETURN)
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
    for role, least, fault in (("min_exposure", 0, BAD_MINIMUM), ("max_exposure", -1e15, BAD_CAP)):
        if role in kinds:
            whole = F.coalesce(F.col(role).between(least, 1e15) & (F.col(role) % 1 == 0), F.lit(False))
            reason = reason.when(~F.trim(f"{role}_text").isin("", *NO_ID) & ~whole, fault)
    if "boost" in kinds:
        is_usable = F.coalesce((F.col("boost") > 0) & (F.col("boost") <= MAX_BOOST), F.lit(False))
        reason = reason.when(~F.trim("boost_text").isin("", *NO_ID) & ~is_usable, BAD_BOOST)
    return reason


def refuse_faults(kind: InputSpec, summary: InputSummary, rows: DataFrame, validation: ValidationRules) -> None:
    """Raise if the rows that were set aside forbid a run. `rows` are all those of the input, each with its `reason`."""
    where = summary.source
    rejected = summary.rejected
    total = summary.rows
    for reason in filter(rejected.__contains__, FATAL):
        found = rejected[reason]
        raise InputError(f"{where} has {FATAL[reason]}. Rows affected: {found.rows:,}, such as {found.examples[0]}")
    if NO_PRODUCT in rejected and validation.seen.seen_events and "event" in rows.columns:
        _refuse_events_without_products(where, rows.where(events.is_seen_event(validation.seen)))
    if UNWEIGHTED in rejected:
        types = events.counted(rows.where(F.col("reason") == UNWEIGHTED), "event")
        raise InputError(
            f"{where} has event types with no weight: {types}. Give each one in --event-weights, as in "
            "view=1,purchase=10; a weight of 0 ignores a type." + (f" {LATER_LINES}" if "'' (" in types else "")
        )
    unreadable = {each: rejected[each] for each in UNREADABLE if each in rejected}
    count = sum(found.rows for found in unreadable.values())
    # A rule that is lost could show what must not be shown, so side files must be read whole.
    allowed = validation.files.max_unreadable * total if kind.is_bulk else 0
    if count <= allowed:
        return
    cause = max(unreadable, key=lambda each: unreadable[each].rows)
    if cause == UNREADABLE_VALUE and kind.is_history:
        _refuse_events_as_values(where, rows.where(F.col("reason") == cause), unreadable[cause].rows, total)
    hint = {
        MALFORMED: UNEVEN,
        UNREADABLE_TIME: (
            f"Their times are blank, or have a form or a zone that is not known. {LATER_LINES} Otherwise write zones "
            "as offsets, give --time-format"
        ),
        UNREADABLE_VALUE: "Correct them, check --decimal and the columns",
        UNREADABLE_REVENUE: "Correct them, check --decimal and --revenue-col",
    }[cause]
    raise InputError(
        f"{count:,} of {total:,} rows of {where} are unreadable, such as {unreadable[cause].examples[0]}. "
        f"{hint}{', or raise --max-unreadable' if kind.is_bulk else ''}."
    )


def types_without_products(rows: DataFrame) -> list[tuple[str, int]]:
    """Find the event types of which no row names a product, with their numbers of rows."""
    reason = F.coalesce("reason", F.lit(""))
    types = rows.where(~reason.isin(NO_CUSTOMER, MALFORMED, *UNMET)).groupBy("event")
    counts = types.agg(F.count("*").alias("rows"), F.min(reason == NO_PRODUCT).alias("lacks"))
    return [(row.event, row.rows) for row in counts.where("lacks").orderBy(F.desc("rows"), "event").take(3)]


def _refuse_events_without_products(where: str, seen: DataFrame) -> None:
    for event, count in types_without_products(seen):
        raise InputError(
            f"None of the {count:,} rows of type {event!r} in {where} has a product in the column or path of "
            f"--product-col, so what was bought would be offered again. {ANOTHER_PATH}"
        )


def _refuse_events_as_values(where: str, rows: DataFrame, count: int, total: int) -> None:
    """Name the true cause if the values are mostly blanks or words, which no decimal mark would mend."""
    text = F.coalesce(F.trim("value_text"), F.lit(""))
    is_empty = text.isin("", "NaN")
    is_word = ~is_empty & ~text.rlike(r"\d")
    blanks, words = rows.agg(F.count(F.when(is_empty, 1)), F.count(F.when(is_word, 1))).collect()[0]
    if 2 * blanks > count:
        raise InputError(
            f"The values of {blanks:,} of {total:,} rows of {where} are blank. If those are events such as clicks, "
            f"give {EVENT_OPTIONS}; a blank then counts 1. Otherwise fill them in."
        )
    if 2 * words > count:
        raise InputError(
            f"The values of {where} are words: {events.counted(rows.where(is_word), 'value_text')}. "
            f"For event types, give {EVENT_OPTIONS}, in place of --value-col."
        )
