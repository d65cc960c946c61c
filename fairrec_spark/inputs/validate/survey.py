"""The one pass over an input: totals for each reason for which rows are set aside."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs.ids import IdPolicy
from fairrec_spark.inputs.opened import SIDES
from fairrec_spark.inputs.validate import events
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.io.ids.columns import WHOLE_NUMBERS, is_float

PART_BITS = 22


def _sum_in_parts(numbers: Column) -> Column:
    """Sum 64-bit numbers in three parts, which cannot overflow. Spark is slower over one decimal."""
    parts = [F.shiftright(numbers, PART_BITS * place) for place in range(3)]
    return F.array(*(F.sum(part.bitwiseAND(2**PART_BITS - 1)) for part in parts[:-1]), F.sum(parts[-1]))


def _whole(parts: list[int]) -> int:
    """Put together the parts of `_sum_in_parts`.

    >>> _whole([2**22 - 1, 2**22 - 1, -1])
    -1
    """
    return sum(part << PART_BITS * place for place, part in enumerate(parts))


class Totals(NamedTuple):
    """Of the rows that have one reason."""

    reason: str | None  # None for the usable rows
    only_seen: bool
    rows: int
    hash: int
    ids: int  # about how many distinct ones the first role has
    narrowest: int  # of `features`
    widest: int
    latest: float
    has_seen: bool  # whether any is of a type that counts as seen
    marked: dict[str, int]  # how many rows are true in each of the columns that were asked for
    is_odd: dict[str, bool]  # by side: whether an id may have another spelling. Without one, `unite` has no work.
    largest: dict[str, float]  # by side


def _is_odd(side: str, kinds: dict[str, str], ids: IdPolicy) -> Column:
    if kinds[side] == "string":
        is_odd = ids.may_be_odd(F.col(side))
    elif is_float(kinds[side]):
        is_odd = F.col(side) % 1 != 0
    else:
        is_odd = F.lit(False)
    return is_odd | ids.may_be_odd(F.col("family")) if side == "product" and "family" in kinds else is_odd


def _size(side: str, kind: str) -> Column:
    return F.abs(F.col(side).cast("double")) if is_float(kind) or kind in WHOLE_NUMBERS else F.lit(0)


def survey(frame: DataFrame, roles: list[str], validation: ValidationRules, marks: Sequence[str] = ()) -> list[Totals]:
    """Total the rows of a frame that has the `roles`, `reason` and `only_seen`, and true or false in the `marks`."""
    kinds = dict(frame.dtypes)
    sides = [side for side in SIDES if side in kinds]
    width = F.size("features") if "features" in kinds else F.lit(0)
    groups = frame.groupBy("reason", events.ONLY_SEEN).agg(
        F.count("*").alias("rows"),
        _sum_in_parts(F.xxhash64(*roles, *map(F.isnull, roles))).alias("hash"),
        F.approx_count_distinct(roles[0], 0.2).alias("ids"),
        F.min(width).alias("narrowest"),
        F.max(width).alias("widest"),
        F.max("time" if "time" in kinds else F.lit(0.0)).alias("latest"),
        F.max(events.is_seen_event(validation.seen) if "event" in kinds else F.lit(True)).alias("has_seen"),
        *(F.count_if(mark).alias(f"marked_{mark}") for mark in marks),
        *(F.max(_is_odd(side, kinds, validation.ids)).alias(f"odd_{side}") for side in sides),
        *(F.max(_size(side, kinds[side])).alias(f"largest_{side}") for side in sides),
    )
    return [
        Totals(
            reason=row.reason,
            only_seen=row.only_seen,
            rows=row.rows,
            hash=_whole(row.hash),
            ids=row.ids,
            narrowest=row.narrowest,
            widest=row.widest,
            latest=row.latest,
            has_seen=row.has_seen,
            marked={mark: row[f"marked_{mark}"] for mark in marks},
            is_odd={side: bool(row[f"odd_{side}"]) for side in sides},
            largest={side: row[f"largest_{side}"] or 0 for side in sides},
        )
        for row in groups.collect()
    ]


def fingerprint_of(totals: Iterable[Totals], rows: DataFrame) -> str:
    return f"{sorted((str(each.reason), each.rows, each.hash) for each in totals)} {rows.dtypes}"


def count_of(mark: str, totals: Iterable[Totals]) -> int:
    return sum(each.marked.get(mark, 0) for each in totals)


def odd_sides_of(totals: Sequence[Totals]) -> frozenset[str]:
    return frozenset(side for each in totals for side, is_odd in each.is_odd.items() if is_odd)
