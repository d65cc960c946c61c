"""One spelling and one type for each id, across all the inputs of a run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from fairrec_spark.digests import digest_of
from fairrec_spark.inputs.opened import SIDES
from fairrec_spark.inputs.specs import MASTER_LISTS
from fairrec_spark.inputs.validate.validated import Inputs, Validated
from fairrec_spark.io.ids.columns import EXACT_BELOW, WHOLE_NUMBERS, id_text, is_float, with_replaced
from fairrec_spark.io.ids.spelling import POINT_ZERO, published_forms
from fairrec_spark.io.transfer import stream
from fairrec_spark.record import Examples

EXAMPLES = 2


def retyped(each: Validated, side: str, kind: str) -> Validated:
    own = each.id_type(side)
    column = _without_point(side, own) if own == "string" and _is_whole(kind) else F.col(side)
    column = id_text(column, own) if kind == "string" else column.cast(kind)
    return each.changed(each.frame.withColumn(side, column), f"{side} {kind}")


def _is_whole(kind: str) -> bool:
    return kind in WHOLE_NUMBERS or (kind.startswith("decimal") and not is_float(kind))


def _without_point(side: str, kind: str) -> Column:
    return F.regexp_replace(id_text(F.col(side), kind), POINT_ZERO, "$1")


def _all_fit(each: Validated, side: str, kind: str) -> bool:
    """Tell whether every id keeps its spelling in that type, as 007 would not."""
    texts = each.frame.select(_without_point(side, each.id_type(side)).alias("id"))
    return texts.where(f"NOT (string(try_cast(id AS {kind})) <=> id)").isEmpty()


def _published_type(side: str, inputs: Inputs, held: str | None) -> str:
    """Choose the type of one side's ids. It is the one that the output already `held`, if they fit it.

    In a new output it is the scores' own, but bytes become text, and whole numbers stored as floats become integers if
    the audience or catalogue has such.
    """
    if not inputs.where(lambda kind: side in kind.gives_ids):  # as for the export of given scores
        return held or "string"
    main = inputs.main(side)
    own = inputs.id_type(side)
    if main.kind.is_matrix:
        return own
    if own == "binary":
        return own if held == own else "string"
    if held == "string" and _is_whole(own):
        return held
    if held and held != own and _is_whole(held) and (own == "string" or _is_whole(own)):
        published = filter(None, (main, inputs.master_list(side)))
        return held if all(_all_fit(each, side, held) for each in published) else own
    if held in EXACT_BELOW and own in WHOLE_NUMBERS:
        return held if main.largest[side] <= EXACT_BELOW[held] else own
    if not is_float(own) or (held and is_float(held)):
        return own
    if held == "string" or side in main.odd_sides:
        return "string" if held == "string" else own
    if held in ("int", "bigint"):
        return held if main.largest[side] < 2**31 else "bigint"
    master_list = inputs.master_list(side)
    return "bigint" if master_list and not is_float(master_list.id_type(side)) else own


def _respelt(each: Validated, side: str, changes: pa.Table) -> Validated:
    """Replace each `id` of the changes by its `form`, and count them in the summary."""
    examples = [f"{row['id']!r} is {row['form']!r}" for row in changes[:EXAMPLES].to_pylist()]
    before = each.summary.respelt or Examples(rows=0)
    respelt = Examples(rows=before.rows + len(changes), examples=before.examples + examples)
    return each.changed(
        with_replaced(each.frame, side, changes),
        digest_of(changes),
        summary=each.summary.model_copy(update={"respelt": respelt}),
        not_offered=None if each.not_offered is None else with_replaced(each.not_offered, side, changes),
    )


def _distinct_ids(inputs: Inputs, sides: list[str]) -> pa.Table:
    """Collect the distinct (input, side, id), in one pass over each input."""
    frames = []
    for name, each in inputs.items():
        texts = [side for side in each.sides if side in sides and each.id_type(side) == "string"]
        if texts:
            ids = (F.struct(F.lit(side).alias("side"), F.col(side).alias("id")) for side in texts)
            frames.append(each.frame.select(F.inline(F.array(*ids))).distinct().withColumn("input", F.lit(name)))
    rows = sum(each.rows for each in inputs.values())
    return stream(reduce(lambda a, b: a.union(b), frames).dropna(), rows).sort_by("id")


def reconcile(inputs: Inputs, held: Mapping[str, str]) -> Inputs:
    """Merge the spellings and types of each id across the inputs. `held` are the output's types of id."""
    if not inputs.ids.merges_spellings:
        return inputs
    voices = {}
    for side in SIDES:
        published = _published_type(side, inputs, held.get(f"{side}_id"))
        given = [each for each in inputs.values() if side in each.sides]
        for each in given:
            own = each.id_type(side)
            becomes_text = published == "string" and (is_float(own) or _is_whole(own) or own == "binary")
            is_main = side in each.kind.gives_ids and each is inputs.main(side)
            if own != published and (is_main or becomes_text):
                inputs = inputs.updated(retyped(each, side, published))
        if any(side in each.odd_sides and each.id_type(side) == "string" for each in inputs.values()):
            # A float has no spelling, what we derived has no say, and nobody has if the ids become numbers.
            spelling = (each for each in given if not each.kind.is_derived and not is_float(each.id_type(side)))
            voices[side] = [each.kind.name for each in spelling] if published == "string" else []
    return respell(inputs, voices) if voices else inputs


def respell(inputs: Inputs, voices: Mapping[str, list[str]]) -> Inputs:
    """Respell the sides in `voices`, which names for each the inputs whose spelling may be published."""
    found = _distinct_ids(inputs, list(voices))
    for side in voices:
        rows = found.filter(pc.field("side") == side)
        ids = rows["id"].combine_chunks()
        names = rows["input"]
        has_say = pc.is_in(names, pa.array(voices[side], names.type)).to_numpy()
        is_listed = has_say & pc.equal(names, MASTER_LISTS[side].name).to_numpy()
        forms = published_forms(ids, has_say, is_listed)
        changes = pa.table({"id": ids, "form": forms, "input": names}).filter(pc.not_equal(ids, forms))
        for name in changes["input"].unique().to_pylist():
            theirs = changes.filter(pc.field("input") == name).select(["id", "form"])
            inputs = inputs.updated(_respelt(inputs[name], side, theirs))
    return inputs
