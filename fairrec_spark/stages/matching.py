"""Matching the side files' ids against those of the scores."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.record import Examples
from fairrec_spark.stages.read import Screened
from fairrec_spark.stages.scores import Scores, as_type

SIDES = ("customer", "product")


def aligned(side_file: Screened, scores: Scores) -> DataFrame:
    frame = side_file.frame
    for side in filter(frame.columns.__contains__, SIDES):
        frame = as_type(frame, side, scores.id_type(side))
    return frame


def unmatched_rows(scores: Scores, inputs: Mapping[str, Screened]) -> dict[str, Examples]:
    """For each side file, the rows whose ids the scores do not know."""
    found, known = {}, {"customer": scores.customers.select("customer"), "product": scores.products.select("product")}
    for name, side in (("catalog", "product"), ("audience", "customer")):
        if name in inputs:
            found[name] = _match(name, inputs[name], scores, known)
            known[side] = known[side].union(aligned(inputs[name], scores).select(side)).distinct()
    for name in ("exclude",) if scores.model else ("exclude", "interactions"):
        if name in inputs:
            found[name] = _match(name, inputs[name], scores, known)
    return found


def _match(name: str, side_file: Screened, scores: Scores, known: dict[str, DataFrame]) -> Examples:
    """Count the rows whose ids are not among the `known` ones, and refuse a file of nothing else."""
    frame = aligned(side_file, scores)
    sides = [side for side in SIDES if side in frame.columns]
    for side in sides:
        frame = frame.join(known[side].select(side, F.lit(True).alias(f"{side}_known")), side, "left")
    unknown = F.coalesce(*(F.when(F.col(f"{side}_known").isNull(), F.col(f"{side}_text")) for side in sides))
    untyped = F.min(F.when(F.col(sides[0]).isNull(), F.col(f"{sides[0]}_text")))
    count, first, last, misfit = frame.agg(F.count(unknown), F.min(unknown), F.max(unknown), untyped).collect()[0]
    if count and count == side_file.rows:
        theirs = " and ".join(f"{side} {known[side].select(side).take(1)[0][0]!r}" for side in sides)
        raise InputError(
            f"{name}: no row of {side_file.where} matches the scores. It has ids such as {first!r}, while the scores "
            f"have {theirs}. Check its columns and how its ids are written."
        )
    if misfit is not None and len(sides) == 1:
        raise InputError(
            f"{name}: {side_file.where} has the id {misfit!r}, but the scores' {sides[0]} ids are "
            f"{scores.id_type(sides[0])}. Write ids of that type, or make the scores' ids text."
        )
    return Examples(rows=count, examples=list(dict.fromkeys([first, last])) if count else [])
