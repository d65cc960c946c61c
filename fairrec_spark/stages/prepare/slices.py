"""A campaign's slice of the customers, and its share of the stock."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.io.ids.columns import id_text, with_normalized_id, with_replaced
from fairrec_spark.io.transfer import stream
from fairrec_spark.settings import SliceSettings
from fairrec_spark.settings.allocation import BUCKETS


def bucket_of(text: Column, salt: str) -> Column:
    """Hash the text of an id. This must never change, or customers would move between running campaigns."""
    digest = F.sha2(F.concat(F.lit(f"{salt}:"), text), 256)
    return F.conv(F.substring(digest, 1, 8), 16, 10).cast("bigint") % BUCKETS


def respelt_since(customers: DataFrame, arms: DataFrame) -> pa.Table:
    """Find each `customer` whom `arms` has in another `spelling`. Of several, that of the first `run_id` counts."""
    changed = customers.join(arms, F.col("customer") == F.col("spelling"), "anti")
    twins = with_normalized_id(changed, "customer").join(with_normalized_id(arms, "spelling"), "fixed")
    return stream(twins.groupBy("customer").agg(F.min_by("spelling", "run_id").alias("spelling"))).sort_by("customer")


def in_buckets(rows: DataFrame, buckets: range, salt: str, respelt: pa.Table | None) -> DataFrame:
    """Keep the rows whose `customer` is in these buckets. One who was `respelt` is hashed by their first spelling."""
    hashed = rows.withColumn("spelling", id_text(F.col("customer"), dict(rows.dtypes)["customer"]))
    if respelt:
        hashed = with_replaced(hashed, "spelling", respelt)
    bucket = bucket_of(F.col("spelling"), salt)
    return hashed.where(bucket.between(buckets.start, buckets.stop - 1)).drop("spelling")


def in_slice(rows: DataFrame, slicing: SliceSettings, respelt: pa.Table | None = None) -> DataFrame:
    """Keep the rows whose `customer` is in the slice, and not in its control group."""
    return in_buckets(rows, slicing.mailed_buckets, slicing.slice_salt, respelt) if slicing.splits else rows


def shared_out(
    ids: pa.Array, minimums: Array | None, caps: Array | None, slicing: SliceSettings
) -> tuple[Array | None, Array | None]:
    """Give the slice its part of each product's minimum and cap. The parts of all slices add up to the whole.

    >>> ids, caps = pa.array(["mug", "lamp"]), np.array([100.0, 5.0])
    >>> [shared_out(ids, None, caps, SliceSettings(slice=each))[1].tolist() for each in ("0-80", "80-100")]
    [[80.0, 4.0], [20.0, 1.0]]
    """
    if not slicing.slice:
        return minimums, caps
    # Each product rounds at a point of its own, or one slice would get every odd unit.
    texts = ids.cast(pa.string()).to_numpy(zero_copy_only=False)
    offset = (pd.util.hash_array(texts) % BUCKETS).astype(float)

    def part(whole: Array) -> Array:
        low, high = ((whole * end + offset) // BUCKETS for end in (slicing.buckets.start, slicing.buckets.stop))
        return high - low

    least = np.zeros(len(ids)) if minimums is None else np.nan_to_num(minimums)
    if caps is not None and (least > caps).any():  # These are refused, and the message should have the user's numbers.
        return minimums, caps
    return None if minimums is None else part(minimums), None if caps is None else part(least) + part(caps - least)
