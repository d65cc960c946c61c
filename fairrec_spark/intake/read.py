"""Stage 1: from opened inputs to rows that can be trusted, with one spelling for each id."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.intake.columns import listing
from fairrec_spark.intake.kinds import KINDS
from fairrec_spark.intake.locate import Opener
from fairrec_spark.intake.screen.rows import screen
from fairrec_spark.intake.screen.screened import Inputs, Screened, Screening
from fairrec_spark.intake.unite.erased import erased_customers, without_erased, without_erased_bars
from fairrec_spark.intake.unite.ids import reconcile
from fairrec_spark.intake.unite.mailboxes import by_mailbox, with_refusals
from fairrec_spark.intake.unite.returns import with_returns_netted
from fairrec_spark.intake.unite.titles import by_title
from fairrec_spark.intake.unite.variants import by_product
from fairrec_spark.io.caches import Caches
from fairrec_spark.progress.log import Progress


def screen_inputs(
    spark: SparkSession, openers: Mapping[str, Opener], screening: Screening, progress: Progress, caches: Caches | None
) -> Inputs:
    """Check each input by itself."""
    inputs: list[Screened] = []
    for name, opener in openers.items():
        doing = "" if KINDS[name].is_derived else f"Reading the {name.replace('_', ' ')}"
        with progress.step("read", doing):
            screened = screen(name, opener(spark, caches), screening, caches)
        progress.warn(*screened.warnings)
        inputs += filter(None, (screened, screened.always_seen))
    return Inputs.of(*inputs)


def with_products(inputs: Inputs, progress: Progress, caches: Caches) -> Inputs:
    """Put products in place of variants, if the catalog has any."""
    catalog = inputs.roster("product")
    if not catalog or "family" not in catalog.frame.columns:
        return inputs
    with progress.step("read", "Gathering the variants of each product"):
        inputs, warnings = by_product(inputs, caches)
    progress.warn(*warnings)
    return inputs


def read_inputs(
    spark: SparkSession,
    openers: Mapping[str, Opener],
    screening: Screening,
    progress: Progress,
    caches: Caches,
    held: Mapping[str, str],
    erasures: DataFrame | None = None,
    mailed: DataFrame | None = None,
) -> Inputs:
    """Check the inputs, and make their ids agree with each other and with the types that the output has `held`.

    `erasures` are the hashes of erased ids. An export names the customers who are to be `mailed`, and reads no scores.
    """
    inputs = screen_inputs(spark, openers, screening, progress, caches)
    column = screening.columns.version_col
    if column and mailed is None and not any(each.has_versions for each in inputs.values()):
        names = listing([each.where for each in inputs.where(lambda kind: kind.has_versions)])
        raise InputError(f"--version-col is {column!r}, but none of {names} has such a column. Correct it, or drop it.")
    inputs = inputs.updated(*(rows for each in inputs.values() for rows in each.derived))
    inputs = with_products(inputs, progress, caches)
    with progress.step("read"):
        inputs = reconcile(inputs, held)
        erased = erased_customers(inputs, erasures, screening)
        inputs = without_erased(inputs, erased)
        inputs = by_title(inputs, screening.columns.catalog_where or "")
        inputs = by_mailbox(inputs, screening.columns.reads_addresses, mailed)
        inputs = with_refusals(inputs, caches)
        inputs = with_returns_netted(inputs, screening.values, caches)
        return without_erased_bars(inputs, erased)
