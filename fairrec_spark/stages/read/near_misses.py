"""Exclusions and suppressions are promises, so an id that misses by a hair is applied or stops the run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.io.transfer import stream, upload
from fairrec_spark.stages.read.screen import Screened


def with_near_misses(name: str, barred: Screened, known: Mapping[str, DataFrame]) -> tuple[Screened, str | None]:
    """Let an unknown id also bar the `known` ones that differ from it only in letter case. Returns a warning too.

    One that differs only in leading zeros may or may not be the same id, so that stops the run.
    """
    notes = []
    for side in filter(barred.frame.columns.__contains__, known):
        text = F.col(side).cast("string")
        loose = F.regexp_replace(F.lower(text), r"^0+(?=\d+$)", "").alias("loose")
        ours, theirs = known[side].select(text.alias("known"), loose), barred.frame.select(text.alias("given"), loose)
        unknown = theirs.distinct().join(ours, F.col("given") == F.col("known"), "anti")
        near = unknown.join(ours, "loose").select("given", "known")
        if not len(found := stream(near).sort_by([("given", "ascending"), ("known", "ascending")])):
            continue
        if len(zeros := found.filter(pc.not_equal(pc.utf8_lower(found["given"]), pc.utf8_lower(found["known"])))):
            given, twin = zeros.to_pylist()[0].values()
            raise InputError(
                f"{name}: {barred.where} has {len(zeros):,} unknown {side} ids that differ from known ones only in "
                f"leading zeros, such as {given!r} and {twin!r}. Write them alike or, if they are other ids, give "
                "--ids exact."
            )
        twins = F.broadcast(upload(near.sparkSession, found, "given string, known string"))
        rows = barred.frame.join(twins, text == F.col("given"), "left").withColumn(side, F.coalesce("known", text))
        rows, fingerprint = rows.select(*barred.frame.columns), f"{barred.fingerprint} {side} in any case"
        barred = replace(barred, frame=rows, rows=rows.count(), fingerprint=fingerprint)
        given, twin = found[:1].to_pylist()[0].values()
        notes.append(f"{len(found):,} {side} ids, such as {given!r} for {twin!r}")
    done = "excluded" if name == "exclude" else "suppressed"
    warning = f"{barred.where} has known ids in another letter case, which were {done} too: {'; '.join(notes)}."
    return barred, warning if notes else None
