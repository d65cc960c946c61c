"""Factors from tonight's interactions and product factors that stay as they are: ALS's own half step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.half_step import gram_of, half_step
from fairrec_spark.core.scores.source import offsets
from fairrec_spark.errors import InputError
from fairrec_spark.io.transfer import Batches, map_with
from fairrec_spark.settings import Settings
from fairrec_spark.stages.catalogue import features_of
from fairrec_spark.stages.events import DAY


class Fixed(NamedTuple):
    """The side that stays, and how ALS was set."""

    ids: pa.Array
    factors: Array
    gram: Array | None  # None for explicit feedback
    regularization: float
    nonnegative: bool
    half_life: float | None  # in seconds


def confidence(settings: Settings) -> Column:
    return 1 + settings.confidence * F.log1p("value")


def fixed_side(table: pa.Table, settings: Settings) -> Fixed:
    """From the columns id and features."""
    ids, features = (column.combine_chunks() for column in table.sort_by(table.column_names[0]).columns)
    factors = features_of(features).astype(np.float64)
    gram = gram_of(factors) if settings.feedback == "implicit" else None
    half_life = settings.half_life_days and settings.half_life_days * DAY
    return Fixed(ids, factors, gram, settings.regularization, settings.nonnegative, half_life)


def solved(pairs: DataFrame, side: str, fixed: Fixed, settings: Settings, tasks: int) -> DataFrame:
    """`<side>_id` and `features`, for each id of that side among the distinct pairs."""
    other, is_implicit = "product" if side == "customer" else "customer", settings.feedback == "implicit"
    value = F.when(F.col("value") > 0, confidence(settings)) if is_implicit else F.col("value")
    time = F.col("time") if fixed.half_life else F.lit(0.0)
    entry = F.struct(F.col(other).alias("id"), value.alias("value"), time.alias("time"))
    rows = pairs.groupBy(side).agg(F.collect_list(entry).alias("entries"))
    return map_with(rows, _solve, fixed, f"{side}_id {dict(pairs.dtypes)[side]}, features array<float>", tasks)


def _solve(fixed: Fixed, batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        side = next(name for name in batch.schema.names if name in ("customer", "product"))
        entries, rows = batch["entries"].flatten(), pc.list_parent_indices(batch["entries"]).to_numpy()
        index = pc.index_in(entries.field("id"), fixed.ids.cast(entries.field("id").type)).fill_null(-1).to_numpy()
        values, times = (entries.field(name).to_numpy(zero_copy_only=False) for name in ("value", "time"))
        order = np.lexsort((index, rows))  # so that the sums do not depend on the order of the rows
        order = order[(index[order] >= 0) & ~np.isnan(values[order])]
        rows, index, values, times = rows[order], index[order], values[order], times[order]
        if fixed.half_life:  # From each one's own latest interaction, so that nobody's factors fade to nothing.
            np.maximum.at(latest := np.full(len(batch), -np.inf), rows, times)
            values = values * 0.5 ** ((latest[rows] - times) / fixed.half_life)
        runs = offsets(rows, len(batch)), index, values
        factors = half_step(fixed.factors, fixed.gram, *runs, fixed.regularization, fixed.nonnegative)
        if not np.isfinite(factors).all():
            raise InputError("ALS cannot solve these interactions. Raise --regularization or lower --rank.")
        starts = np.arange(len(batch) + 1, dtype=np.int32) * factors.shape[1]
        yield pa.record_batch(
            [batch[side], pa.ListArray.from_arrays(starts, factors.ravel())], [f"{side}_id", "features"]
        )
