"""Keeping erased customers out of later runs, by the salted hashes of their ids."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.digests import digest_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs.ids import IdPolicy
from fairrec_spark.inputs.validate import events
from fairrec_spark.inputs.validate.validated import Inputs, Validated, ValidationRules
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.transfer import stream, upload
from fairrec_spark.record import Examples

ERASED = "erased customer"  # the reason for which their rows are set aside
NEVER = math.inf


def with_id_hashes(spellings: DataFrame, salts: DataFrame, ids: IdPolicy) -> DataFrame:
    """Add to each `spelling` its normal form as `key`, and make a row for the `hash` of either under each `salt`."""
    keyed = ids.with_keys(spellings.withColumn("key", F.col("spelling")), ["key"])
    forms = keyed.withColumn("form", F.explode(F.array_distinct(F.array("spelling", "key"))))
    return forms.crossJoin(F.broadcast(salts)).withColumn("hash", F.sha2(F.concat("salt", "form"), 256)).drop("form")


def erased_customers(inputs: Inputs, erasures: DataFrame | None, validation: ValidationRules) -> pd.DataFrame:
    """Find each `spelling` of an erased id, with the time after which its rows count again as `counts_after`.

    Only one who has ordered since is back. `erasures` has `salt`, `hash` and `erased_at`.
    """
    people = [each for each in inputs.values() if "customer" in each.sides]
    erased = _erased_among(people, erasures) if people and erasures is not None else pd.DataFrame()
    if not erased.empty:
        is_back = erased.key.isin(_ordered_since(inputs.history, erased, validation))
        erased["counts_after"] = erased.erased_at.where(is_back, NEVER)
    return erased


def without_erased(inputs: Inputs, erased: pd.DataFrame) -> Inputs:
    """Drop what erased customers did, and their place in the audience. What they refused still holds."""
    if erased.empty:
        return inputs
    addresses = inputs.get("addresses")
    if addresses:
        rows = _joined(addresses, addresses.frame, erased, "counts_after")
        rows = rows.withColumn("is_kept", F.col("is_kept") & ~F.col("counts_after").eqNullSafe(NEVER))
        inputs = inputs.updated(replace(addresses, frame=rows.select(*addresses.frame.columns)))
    others = inputs.where(lambda kind: not kind.bars and kind.name not in ("addresses", "answers"))
    return inputs.updated(*(_without(each, erased) for each in others if "customer" in each.sides))


def without_erased_bars(inputs: Inputs, erased: pd.DataFrame) -> Inputs:
    """Drop the suppressions and exclusions of those who get no list anyway, once their mailboxes have had them."""
    bars = [] if erased.empty else inputs.where(lambda kind: kind.bars)
    return inputs.updated(*(_without(each, erased) for each in bars))


def _spelling(each: Validated) -> Column:
    return id_text(F.col("customer"), each.id_type("customer")).alias("spelling")


def _erased_among(people: list[Validated], erasures: DataFrame) -> pd.DataFrame:
    """Find each `spelling` of an erased id, with its `key` and the seconds of its last erasure as `erased_at`."""
    spellings = reduce(lambda a, b: a.union(b), (each.frame.select(_spelling(each)) for each in people)).distinct()
    hashed = with_id_hashes(spellings, erasures.select("salt").distinct(), people[0].ids)
    last = F.max(F.col("erased_at").cast("double")).alias("erased_at")
    found = hashed.join(erasures, ["salt", "hash"]).groupBy("spelling", "key").agg(last)
    return stream(found).sort_by("spelling").to_pandas()


def _joined(each: Validated, rows: DataFrame, erased: pd.DataFrame, column: str) -> DataFrame:
    """Add one column of `erased` to some rows of an input, as null for other customers."""
    table = pa.table({"spelling": pa.array(erased.spelling, pa.string()), column: pa.array(erased[column])})
    found = F.broadcast(upload(rows.sparkSession, table, f"spelling string, {column} double"))
    return rows.withColumn("spelling", _spelling(each)).join(found, "spelling", "left")


def _ordered_since(history: Validated | None, erased: pd.DataFrame, validation: ValidationRules) -> pd.Series:
    """List the keys of those with a purchase that is dated after their erasure. A view or a return is none."""
    sales = None
    if history and "time" in history.frame.columns:
        sales = events.sales(history.frame, validation.seen, validation.values)
    if history is None or sales is None:
        return erased.key[:0]
    if "value" in sales.columns and validation.counts_purchases:
        sales = sales.where(F.col("value") > 0)
    later = _joined(history, sales, erased, "erased_at").where(F.col("time") > F.col("erased_at"))
    spellings = stream(later.select("spelling").distinct(), len(erased))["spelling"].to_pylist()
    return erased.key[erased.spelling.isin(spellings)]


def _without(each: Validated, erased: pd.DataFrame) -> Validated:
    """Drop an input's rows of those who are not back, and the dated rows from before an erasure."""
    rows = _joined(each, each.frame, erased, "counts_after")
    counts_after = F.col("counts_after")
    is_later = F.col("time") > counts_after if "time" in rows.columns and not each.kind.bars else counts_after < NEVER
    is_kept = counts_after.isNull() | F.coalesce(is_later, F.lit(False))
    is_used = ~F.col(events.ONLY_SEEN) if events.ONLY_SEEN in rows.columns else F.lit(True)
    dropped, unused = rows.where(~is_kept).agg(F.count("*"), F.count_if(is_used)).collect()[0]
    if not dropped:
        return each
    summary = each.summary
    if not (each.kind.bars or each.kind.is_derived):  # A row that bars has done its work, and the guards count those.
        rejected = summary.rejected | {ERASED: Examples(rows=unused)}
        summary = summary.model_copy(update={"used": summary.used - unused, "rejected": rejected})
        if not (summary.used or each.kind.may_be_empty):
            raise InputError(f"{each.kind.name}: every usable row of {each.where} is of an erased customer. Check it.")
    how = digest_of(list(erased.spelling), list(map(str, erased.counts_after)))
    kept = rows.where(is_kept).select(*each.frame.columns)
    return each.changed(kept, how, rows=each.rows - dropped, summary=summary)
