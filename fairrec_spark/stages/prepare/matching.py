"""Matching the side files' ids against those of the scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.io.transfer import stream, upload
from fairrec_spark.record import Examples
from fairrec_spark.stages.read.screen import SIDES, Screened
from fairrec_spark.stages.train.scores import ROSTER_OF, Scores, as_type


def aligned(side_file: Screened, scores: Scores) -> DataFrame:
    frame = side_file.frame
    for side in filter(frame.columns.__contains__, SIDES):
        frame = as_type(frame, side, scores.id_type(side))
    return frame


def _known(scores: Scores, inputs: Mapping[str, Screened], with_rosters: bool) -> dict[str, DataFrame]:
    """The ids of the scores, and perhaps those that the audience and the catalog add."""
    known = {"customer": scores.customers.select("customer"), "product": scores.products.select("product")}
    for side, name in ROSTER_OF.items():
        if with_rosters and name in inputs:
            known[side] = known[side].union(aligned(inputs[name], scores).select(side)).distinct()
    return known


class Matched(NamedTuple):
    inputs: Mapping[str, Screened]
    unmatched: dict[str, Examples]  # for each side file, the rows whose ids the scores do not know
    warning: str | None


def match_side_files(scores: Scores, inputs: Mapping[str, Screened], is_tidy: bool) -> Matched:
    """Count the rows that match nothing, and refuse a file of nothing else."""
    unmatched, warning = {}, None
    side_files = *sorted(ROSTER_OF.values(), reverse=True), "exclude", *(() if scores.model else ("interactions",))
    for name in filter(inputs.__contains__, side_files):
        known = _known(scores, inputs, with_rosters=name not in ROSTER_OF.values())
        found, misfit = _unmatched(inputs[name], scores, known)
        if name == "exclude" and found.rows and is_tidy:
            exclude, warning = _with_near_misses(inputs[name], known)
            inputs, found = {**inputs, name: exclude}, _unmatched(exclude, scores, known)[0] if warning else found
        _refuse_unmatched(name, inputs[name], found, misfit, known)
        unmatched[name] = found
    return Matched(inputs, unmatched, warning)


def _with_near_misses(exclude: Screened, known: dict[str, DataFrame]) -> tuple[Screened, str | None]:
    """Let an unknown id also bar the known ones that differ from it only in letter case, with a warning.

    One that differs only in leading zeros may or may not be the same id, so that stops the run.
    """
    notes = []
    for side in SIDES:
        text = F.col(side).cast("string")
        loose = F.regexp_replace(F.lower(text), r"^0+(?=\d+$)", "").alias("loose")
        ours = known[side].select(text.alias("known"), loose)
        unknown = (
            exclude.frame.select(text.alias("given"), loose)
            .distinct()
            .join(ours, F.col("given") == F.col("known"), "anti")
        )
        near = unknown.join(ours, "loose").select("given", "known")
        if not len(found := stream(near).sort_by([("given", "ascending"), ("known", "ascending")])):
            continue
        if len(zeros := found.filter(pc.not_equal(pc.utf8_lower(found["given"]), pc.utf8_lower(found["known"])))):
            given, theirs = zeros.to_pylist()[0].values()
            raise InputError(
                f"exclude: {exclude.where} has {len(zeros):,} unknown {side} ids that "
                "differ from known ones only in leading "
                f"zeros, such as {given!r} and {theirs!r}. Write them alike or, if "
                "they are other ids, give --ids exact."
            )
        twins = F.broadcast(upload(near.sparkSession, found, "given string, known string"))
        rows = exclude.frame.join(twins, text == F.col("given"), "left").withColumn(side, F.coalesce("known", text))
        exclude = replace(
            exclude,
            frame=rows.select(*SIDES),
            rows=rows.count(),
            fingerprint=f"{exclude.fingerprint} {side} in any case",
        )
        notes.append(
            f"{len(found):,} {side} ids, such as {found['given'][0].as_py()!r} for {found['known'][0].as_py()!r}"
        )
    warning = f"{exclude.where} has known ids in another letter case, which were excluded too: {'; '.join(notes)}."
    return exclude, warning if notes else None


def _unmatched(side_file: Screened, scores: Scores, known: dict[str, DataFrame]) -> tuple[Examples, str | None]:
    """Count the rows whose ids are not among the `known` ones, and find an id that does not even fit their type."""
    frame = aligned(side_file, scores)
    sides = [side for side in SIDES if side in frame.columns]
    for side in sides:
        frame = frame.join(known[side].select(side, F.lit(True).alias(f"{side}_known")), side, "left")
    unknown = F.coalesce(*(F.when(F.col(f"{side}_known").isNull(), F.col(f"{side}_text")) for side in sides))
    untyped = F.min(F.when(F.col(sides[0]).isNull(), F.col(f"{sides[0]}_text")))
    count, first, last, misfit = frame.agg(F.count(unknown), F.min(unknown), F.max(unknown), untyped).collect()[0]
    return Examples(rows=count, examples=list(dict.fromkeys([first, last])) if count else []), misfit


def _refuse_unmatched(
    name: str, side_file: Screened, found: Examples, misfit: str | None, known: dict[str, DataFrame]
) -> None:
    sides = [side for side in SIDES if side in side_file.frame.columns]
    if found.rows and found.rows == side_file.rows:
        theirs = " and ".join(f"{side} {known[side].select(side).take(1)[0][0]!r}" for side in sides)
        raise InputError(
            f"{name}: no row of {side_file.where} matches the scores. It has ids such as "
            f"{found.examples[0]!r}, while the scores "
            f"have {theirs}. Check its columns and how its ids are written."
        )
    if misfit is not None and len(sides) == 1:
        raise InputError(
            f"{name}: {side_file.where} has the id {misfit!r}, but the scores' {sides[0]} ids are "
            f"{known[sides[0]].dtypes[0][1]}. Write ids of that type, or make the scores' ids text."
        )
