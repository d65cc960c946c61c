"""Exclusions and suppressions are promises, so an id that misses by a hair is applied or stops the run."""

from __future__ import annotations

import math
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fairrec_spark.digests import digest_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs.validate.validated import Validated
from fairrec_spark.io.ids.columns import with_replaced
from fairrec_spark.io.ids.spelling import GUID
from fairrec_spark.io.transfer import stream

PHONE = r"^'?[+(]*\d[\d ()./-]{5,}\d$"


def _alike(text: Column, side: str) -> Column:
    """Write an id without what may differ between systems: its case, a GUID's dashes, a telephone number's signs."""
    bare = F.when(text.rlike(GUID), F.translate(text, "{}-", ""))
    if side == "customer":
        bare = bare.when(text.rlike(PHONE), F.regexp_replace(text, r"\D", ""))
    return F.lower(bare.otherwise(F.regexp_replace(text, r"^[+](?=\d+$)", "")))


def near_misses(given: DataFrame, known: DataFrame, side: str, most_rows: float = math.inf) -> pa.Table:
    """Pair the `given` ids with the `known` ones that they nearly equal. `is_sure` is false if zeros differ.

    A given id that is known itself has no other twin than the same number with or without its plus.
    """
    text = F.col(side).cast("string")
    alike = _alike(text, side)
    loose = F.regexp_replace(alike, r"^0+(?=\d+$)", "").alias("loose")
    ours = known.select(text.alias("known"), alike.alias("known_alike"), loose)
    theirs = given.select(text.alias("given"), alike.alias("given_alike"), loose).distinct()
    is_known = F.max(F.col("given") == F.col("known")).over(Window.partitionBy("given"))
    is_sure = F.col("given_alike") == F.col("known_alike")
    differs_by_plus = is_sure & (F.col("given").startswith("+") != F.col("known").startswith("+"))
    pairs = theirs.join(ours, "loose").withColumn("is_known", is_known)
    near = pairs.where(~F.col("is_known") | differs_by_plus)
    found = stream(near.select("given", "known", is_sure.alias("is_sure"), "is_known"), most_rows)
    return found.sort_by([("given", "ascending"), ("known", "ascending")])


def with_near_misses(barred: Validated, known: Mapping[str, DataFrame]) -> tuple[Validated, str | None]:
    """Let an id also bar the `known` ones that differ from it only in letter case or signs. Returns a warning too.

    One that differs only in leading zeros may or may not be the same id, so that stops the run.
    """
    notes = []
    sides = [side for side in barred.sides if side in known] if barred.ids.merges_spellings and barred.rows else []
    for side in sides:
        found = near_misses(barred.frame, known[side], side, barred.rows)
        if not len(found):
            continue
        zeros = found.filter(pc.invert(found["is_sure"]))
        if len(zeros):
            raise InputError(
                f"{barred.kind.name}: {barred.where} has {len(zeros):,} unknown {side} ids that differ from "
                "known ones only in leading zeros, "
                f"such as {zeros['given'][0].as_py()!r} and {zeros['known'][0].as_py()!r}. Write them "
                "alike or, if they are other ids, give --ids exact."
            )
        themselves = found.filter(found["is_known"])["given"].unique()
        kept = pa.table({"given": themselves, "known": themselves})
        twins = pa.concat_tables([found.select(["given", "known"]).cast(kept.schema), kept])
        as_text = barred.frame.withColumn(side, F.col(side).cast("string"))
        rows = with_replaced(as_text, side, twins)
        barred = barred.changed(rows, digest_of(twins), rows=rows.count())
        given, twin = twins[:1].to_pylist()[0].values()
        example = f", such as {given!r} for {twin!r}" if side == "product" else ""  # The record keeps warnings.
        notes.append(f"{len(found):,} {side} ids{example}")
    done = {"suppress": "suppressed", "customers": "taken"}.get(barred.kind.name, "excluded")
    warning = (
        f"{barred.where} has known ids in another letter case or with other signs, which were {done} too: "
        f"{'; '.join(notes)}."
    )
    return barred, warning if notes else None
