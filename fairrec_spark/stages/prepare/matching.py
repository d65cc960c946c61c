"""Matching the side files' ids against those of the scores."""

from __future__ import annotations

from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import SIDES, Inputs, Validated, with_near_misses
from fairrec_spark.record import Examples
from fairrec_spark.sources.base import Scores
from fairrec_spark.sources.values import as_type


def aligned(side_file: Validated, scores: Scores) -> DataFrame:
    frame = side_file.frame
    for side in side_file.sides:
        frame = as_type(frame, side, scores.id_type(side))
    return frame


def _known(scores: Scores, inputs: Inputs, with_master_lists: bool) -> dict[str, DataFrame]:
    """Collect the ids of the scores, and perhaps those that the audience and the catalog add."""
    known = {"customer": scores.customers.select("customer"), "product": scores.products.select("product")}
    for side in SIDES if with_master_lists else ():
        master_list = inputs.master_list(side)
        if master_list:
            known[side] = known[side].union(aligned(master_list, scores).select(side)).distinct()
    return known


class Matched(NamedTuple):
    inputs: Inputs
    unmatched: dict[str, Examples]  # for each side file, the rows whose ids the scores do not know
    warnings: list[str | None]


def match_side_files(scores: Scores, inputs: Inputs, is_backtest: bool) -> Matched:
    """Count the rows that match nothing, and apply near misses. Tonight's run refuses a file of nothing else."""
    unmatched = {}
    warnings = []
    side_files = inputs.where(lambda kind: (kind.master_of or kind.bars or kind.prefers) and not kind.is_derived)
    history = [inputs.history] if inputs.history and not scores.is_trained else []
    for each in [*side_files, *history]:
        if is_backtest and each.kind.master_of == "product":  # Its count would only be reported.
            continue
        known = _known(scores, inputs, with_master_lists=not each.kind.master_of)
        found, misfit = _unmatched(each, scores, known)
        # A person's number may be known both with and without its plus, though every row matches.
        if each.kind.bars == "customers" or (each.kind.bars and found.rows):
            each, warning = with_near_misses(each, known)
            found = _unmatched(each, scores, known)[0] if warning else found
            inputs = inputs.updated(each)
            warnings.append(warning)
        if each.kind.prefers and found.rows and found.rows == each.rows:  # Tonight's few may all be new.
            warnings.append(f"No pair of {each.where} is known to the scores, so none is preferred. Check its ids.")
        elif not is_backtest:
            _refuse_unmatched(each, found, misfit, known)
        unmatched[each.kind.name] = found
    return Matched(inputs, unmatched, warnings)


def _unmatched(side_file: Validated, scores: Scores, known: dict[str, DataFrame]) -> tuple[Examples, str | None]:
    """Count the rows whose ids are not among the `known` ones, and find an id that does not even fit their type."""
    frame = aligned(side_file, scores)
    sides = side_file.sides
    for side in sides:
        frame = frame.join(known[side].select(side, F.lit(True).alias(f"{side}_known")), side, "left")
    unknown = F.coalesce(*(F.when(F.col(f"{side}_known").isNull(), F.col(f"{side}_text")) for side in sides))
    untyped = F.min(F.when(F.col(sides[0]).isNull(), F.col(f"{sides[0]}_text")))
    count, first, last, misfit = frame.agg(F.count(unknown), F.min(unknown), F.max(unknown), untyped).collect()[0]
    return Examples(rows=count, examples=list(dict.fromkeys([first, last])) if count else []), misfit


def _refuse_unmatched(side_file: Validated, found: Examples, misfit: str | None, known: dict[str, DataFrame]) -> None:
    name = side_file.kind.name
    sides = side_file.sides
    if found.rows and found.rows == side_file.rows:
        theirs = " and ".join(f"{side} {known[side].select(side).take(1)[0][0]!r}" for side in sides)
        raise InputError(
            f"{name}: no row of {side_file.where} matches the scores. It has ids such as "
            f"{found.examples[0]!r}, while the scores "
            f"have {theirs}. Check its columns and how its ids are written."
        )
    if misfit is not None and side_file.kind.master_of:
        raise InputError(
            f"{name}: {side_file.where} has the id {misfit!r}, but the scores' {sides[0]} ids are "
            f"{known[sides[0]].dtypes[0][1]}. Write ids of that type, or make the scores' ids text."
        )
