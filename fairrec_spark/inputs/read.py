"""Stage 1: from opened inputs to rows that can be trusted, with one spelling for each id."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.columns import listing
from fairrec_spark.inputs.locate import Opener
from fairrec_spark.inputs.specs import KINDS
from fairrec_spark.inputs.unite.erased import erased_customers, without_erased, without_erased_bars
from fairrec_spark.inputs.unite.ids import reconcile
from fairrec_spark.inputs.unite.mailboxes import by_mailbox, with_refusals
from fairrec_spark.inputs.unite.returns import with_returns_netted
from fairrec_spark.inputs.unite.titles import by_title
from fairrec_spark.inputs.unite.variants import by_product
from fairrec_spark.inputs.validate.rows import validate
from fairrec_spark.inputs.validate.validated import Inputs, Validated, ValidationRules
from fairrec_spark.io.caches import Caches
from fairrec_spark.progress.log import Progress

SIDE_BY_SIDE = 4  # inputs


def validate_inputs(
    spark: SparkSession,
    openers: Mapping[str, Opener],
    validation: ValidationRules,
    progress: Progress,
    caches: Caches | None,
) -> Inputs:
    """Check each input by itself. They are read side by side, since one task parses each file of text."""

    def read(name: str) -> Validated:
        return validate(name, openers[name](spark, caches), validation, caches)

    names = [name.replace("_", " ") for name in openers if not KINDS[name].is_derived]
    inputs: list[Validated] = []
    with progress.step("read", f"Reading the {', '.join(names)}"), ThreadPoolExecutor(SIDE_BY_SIDE) as pool:
        for validated in pool.map(read, openers):
            progress.warn(*validated.warnings)
            inputs += filter(None, (validated, validated.always_seen))
    return Inputs.of(*inputs)


def with_products(inputs: Inputs, progress: Progress, caches: Caches) -> Inputs:
    """Put products in place of variants, if the catalog has any."""
    catalog = inputs.master_list("product")
    if not catalog or "family" not in catalog.frame.columns:
        return inputs
    with progress.step("read", "Gathering the variants of each product"):
        inputs, warnings = by_product(inputs, caches)
    progress.warn(*warnings)
    return inputs


def read_inputs(
    spark: SparkSession,
    openers: Mapping[str, Opener],
    validation: ValidationRules,
    progress: Progress,
    caches: Caches,
    held: Mapping[str, str],
    erasures: DataFrame | None = None,
    mailed: DataFrame | None = None,
) -> Inputs:
    """Check the inputs, and make their ids agree with each other and with the types that the output has `held`.

    `erasures` are the hashes of erased ids. An export names the customers who are to be `mailed`, and reads no scores.
    """
    inputs = validate_inputs(spark, openers, validation, progress, caches)
    column = validation.columns.version_col
    if column and mailed is None and not any(each.has_versions for each in inputs.values()):
        names = listing([each.where for each in inputs.where(lambda kind: kind.has_versions)])
        raise InputError(f"--version-col is {column!r}, but none of {names} has such a column. Correct it, or drop it.")
    inputs = inputs.updated(*(rows for each in inputs.values() for rows in each.derived))
    inputs = with_products(inputs, progress, caches)
    with progress.step("read"):
        inputs = reconcile(inputs, held)
        erased = erased_customers(inputs, erasures, validation)
        inputs = without_erased(inputs, erased)
        inputs = by_title(inputs, validation.columns.catalog_where or "")
        inputs = by_mailbox(inputs, validation.columns.reads_addresses, mailed)
        inputs = with_refusals(inputs, caches)
        inputs = with_returns_netted(inputs, validation.values, caches)
        return without_erased_bars(inputs, erased)
