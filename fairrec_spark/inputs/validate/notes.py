"""Notes about an input that can be used, where what to do is the shop's choice."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import known
from fairrec_spark.inputs.cells.baskets import split_baskets
from fairrec_spark.inputs.known_columns import REASONS
from fairrec_spark.inputs.opened import MALFORMED, NO_ORDER, NO_VARIANT
from fairrec_spark.inputs.shape.versions import COPY, OF_ANOTHER, OLD_SNAPSHOT, OLDER
from fairrec_spark.inputs.specs import InputSpec
from fairrec_spark.inputs.validate import events, faults
from fairrec_spark.inputs.validate.derived import IS_RELAY
from fairrec_spark.inputs.validate.survey import Totals, count_of
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.io.transfer import download
from fairrec_spark.record import InputSummary
from fairrec_spark.settings import flag
from fairrec_spark.words import Note, percent, printed

LARGE_LOSS = 0.1  # of the rows that the user did not choose to leave out
SAMPLE = 5_000  # rows, in which an id with a twentieth of all shows within a tenth of its share
# An id is implausible with this share of the rows, and this many times the rows of the average other id.
TOO_COMMON, TIMES_USUAL = {"customer": 0.05, "product": 0.2}, 20

# Guests, returns and the rows after a backfill's date are part of healthy orders. They are counted, and that is all.
OF_HEALTHY_ORDERS = (faults.NO_CUSTOMER, faults.FUTURE, faults.RETURN)
CHOSEN = (*faults.UNMET, *REASONS, faults.IGNORED, NO_VARIANT, OLDER, OLD_SNAPSHOT, OF_ANOTHER, COPY)
CAUSES = {
    faults.NO_PRODUCT: "If these are fees or events with no product, --interactions-where can leave them out. "
    + "Otherwise check --product-col.",
    faults.UNREADABLE_TIME: "Their times are blank or in an unknown form. Correct them, or give --time-format. "
    + faults.LATER_LINES,
    faults.UNREADABLE_VALUE: "Their values are blank or no numbers. Correct them, or check --decimal and --value-col.",
    faults.UNREADABLE_REVENUE: "Correct their revenue, or check --decimal and --revenue-col.",
    NO_ORDER: "Check that --orders covers the same days, and that --order-col and --orders-id-col hold the same ids.",
    MALFORMED: f"{faults.UNEVEN}.",
}


def notes_of(
    kind: InputSpec,
    summary: InputSummary,
    judged: DataFrame,
    rows: DataFrame,
    totals: Sequence[Totals],
    validation: ValidationRules,
) -> list[Note | str]:
    """Gather the warnings. `judged` are all the rows, each with its `reason`, and `rows` the usable ones."""
    where = summary.source
    found: list[Note | str] = [*losses(kind, summary, judged)]
    if kind.is_history:
        found += odd_ids(where, events.readable(rows), summary.used, validation.columns.product_col or "product_id")
    if kind.keeps_cells and "family" not in rows.columns:
        found += variants(where, judged, summary.columns or [])
    if count_of(IS_RELAY, (each for each in totals if not each.reason)):
        relayed = judged.where(F.isnull("reason") & F.col(IS_RELAY)).select("customer").distinct().count()
        found.append(
            f"{relayed:,} customers of {where} have a marketplace's relay address. It reaches them, but the "
            f"marketplace may forbid advertising to it. To leave them out, use {flag(str(kind.condition))}."
        )
    return found


def losses(kind: InputSpec, summary: InputSummary, rows: DataFrame) -> list[str]:
    """Warn of each main reason if many rows were lost. `rows` are all those of the input, each with its `reason`."""
    usual = (*CHOSEN, *(OF_HEALTHY_ORDERS if kind.is_history or kind.is_log else ()))
    lost = {reason: found.rows for reason, found in summary.rejected.items() if reason not in usual}
    found = []
    total = summary.used + sum(lost.values())
    large = 0 if kind.bars else LARGE_LOSS * total  # Each of those rows is a promise.
    for reason, count in lost.items() if sum(lost.values()) >= large else ():
        if count >= min(large, max(lost.values())):
            is_plain = kind.is_history or reason not in (faults.NO_CUSTOMER, faults.NO_PRODUCT)
            cause = CAUSES[reason] if is_plain else "Unless those rows are meant to have none, check the id column."
            share = f"{percent(round(count / summary.rows, 2))} of the rows of {summary.source}"
            found.append(f"{share} ({count:,} of {summary.rows:,}) were set aside: {reason}. {cause}")
    if faults.NO_PRODUCT in lost and "event" in rows.columns:
        found += [
            f"None of the {count:,} rows of type {event!r} in {summary.source} has a product. If that type has none, "
            f"give it the weight 0. {faults.ANOTHER_PATH}"
            for event, count in faults.types_without_products(rows)
        ]
    return found


def odd_ids(where: str, rows: DataFrame, count: int, product_column: str) -> list[Note]:
    """Note an id that stands for many people or things, and stop at cells that hold several products."""
    sample = download(rows.select("customer", "product").sample(min(1.0, SAMPLE / count), 0)).to_pandas()
    found = []
    for side, least in TOO_COMMON.items():
        counts = sample[side].value_counts()
        if len(counts) < 2 or counts.iloc[0] < 0.8 * least * len(sample):
            continue
        commonest = counts.index.tolist()[0]
        is_it = F.col(side) == commonest
        own, others = rows.agg(F.count_if(is_it), F.approx_count_distinct(F.when(~is_it, F.col(side)))).collect()[0]
        if own >= least * count and own * others >= TIMES_USUAL * (count - own) and others >= TIMES_USUAL:
            what = "guests or a till" if side == "customer" else "shipping, a fee or an unknown product"
            text = (
                f"The {side} id {printed(commonest)!r} holds {percent(round(own / count, 2))} of the usable rows of "
                f"{where} ({own:,} of {count:,}). If it stands for {what}, leave it out with --interactions-where."
            )
            found.append(Note(text, (printed(commonest),) if side == "customer" else ()))
    is_text = pd.api.types.is_string_dtype(sample["product"])
    baskets = is_text and not product_column.startswith("=") and split_baskets(sample["product"], product_column)
    if baskets:
        raise InputError(
            f"Cells of {where} seem to hold several products, such as {baskets.example[:60]!r}. Split them with "
            f'--product-col "={baskets.sql}", or keep each as one with --product-col "={quoted(product_column)}".'
        )
    return found


def variants(where: str, rows: DataFrame, columns: Sequence[str]) -> list[str]:
    """Warn of a catalog whose rows look like the sizes or colours of fewer products."""
    for name in known.named("parent", columns):
        parent = F.col("cells")[name]
        parents = rows.where(parent != "0").agg(F.count_distinct("product"), F.count_distinct(parent))
        children, products = parents.collect()[0]
        if children > products:
            return [
                f"In {where}, {children:,} rows share {products:,} values of {name!r}. Each row is a product, so "
                f"a list may hold several sizes of one. If they are variants, give --parent-col {name!r}."
            ]
    return []
