"""Solve tonight's factors against product factors that stay as they are. This is ALS's own half step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.half_step import FixedSide, gram_of, half_step
from fairrec_spark.core.scores.model import offsets
from fairrec_spark.errors import InputError
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.packing import features_of
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import Batches, Rows, binary_row, download, map_with, stream, upload
from fairrec_spark.limits import DAY
from fairrec_spark.settings import TrainingSettings
from fairrec_spark.sources.factors import products_of, side_of


class Fixed(NamedTuple):
    """The factors that a solve holds fixed, in the order of their ids, and the settings of ALS that it needs."""

    ids: pa.Array
    factors: Array
    gram: Array | None  # None for explicit feedback
    regularization: float
    nonnegative: bool
    half_life: float | None  # in seconds


def confidence(settings: TrainingSettings) -> Column:
    return 1 + settings.confidence * F.log1p("value")


def factor_rows(customers: DataFrame, products: DataFrame) -> Rows:
    """Stack both sides as the rows of the table `factors`, each with the other side's id null."""
    both = customers.unionByName(products, allowMissingColumns=True).select("customer_id", "product_id", "features")
    return Rows(both, both.dtypes)


def known_share(kept: Stored, buyers: pa.Table) -> float:
    """Work out the share of tonight's pairs whose product the `kept` model knows."""
    is_known = pc.is_in(buyers["product"], products_of(kept)["product"])
    counts = buyers["buyers"].to_numpy()
    return float(counts[is_known.to_numpy()].sum() / counts.sum())


def refresh(
    kept: Stored, pairs: DataFrame, tonight: pa.ChunkedArray, settings: TrainingSettings, tasks: int, caches: Caches
) -> Iterator[Rows]:
    """Yield tonight's factors, once: the products of the `kept` model keep theirs, and the rest are solved.

    `tonight` are the products of the pairs.
    Customers are solved from the kept products, new products from their buyers, and then buyers of nothing but new
    products from those. Only the first solve stays in the plan, since Spark Connect has no room for the others.
    """
    spark = pairs.sparkSession
    known = side_of(kept, "product")
    model = products_of(kept)
    fixed = fixed_side(model, settings)
    customers = solved(pairs, "customer", fixed, settings, tasks)
    products = model.filter(pc.is_in(model["product"], tonight)).rename_columns(["product_id", "features"])
    if len(products) < len(tonight):
        customers = caches.keep(customers)
        new_pairs = pairs.join(F.broadcast(known), "product", "anti")
        buyers = stream(customers.join(new_pairs.select(F.col("customer").alias("customer_id")), "customer_id", "semi"))
        # Implicit feedback also learns from those who did not buy.
        of_buyers = fixed_side(buyers, settings, None if fixed.gram is None else _gram_of_all(customers))
        new = download(solved(new_pairs, "product", of_buyers, settings, tasks))
        new = _with_prior(new, fixed.factors.mean(axis=0, dtype=np.float64))
        products = pa.concat_tables([products, new.cast(products.schema)])
        unsolved = of_buyers.ids.filter(~of_buyers.factors.any(axis=1))
        if len(unsolved):
            ids = F.broadcast(upload(spark, pa.table({"customer": unsolved}), pairs.select("customer").schema))
            theirs = pairs.join(ids, "customer", "semi")
            again = solved(theirs, "customer", fixed_side(products, settings), settings, tasks)
            others = customers.join(ids.toDF("customer_id"), "customer_id", "anti")
            customers = others.union(upload(spark, stream(again), customers.schema))
    yield factor_rows(customers, upload(spark, products, known.toDF("product_id", "features").schema))


def _with_prior(products: pa.Table, prior: Array) -> pa.Table:
    """Give the prior to each product whose factors are all zero, because its buyers told nothing."""
    factors = features_of(products["features"].combine_chunks()).copy()
    factors[~factors.any(axis=1)] = prior
    return pa.table({"product_id": products["product_id"], "features": _as_lists(factors)})


def _gram_of_all(customers: DataFrame) -> Array:
    """Add up the gram matrix of the customers' factors on the executors."""
    parts = customers.select("features").mapInArrow(_gram, "payload binary").collect()
    total = reduce(np.add, (np.frombuffer(part.payload) for part in parts))
    return total.reshape(math.isqrt(len(total)), -1)


def _gram(batches: Batches) -> Iterator[pa.RecordBatch]:
    total = sum(gram_of(features_of(batch["features"])) for batch in batches if len(batch))
    if isinstance(total, np.ndarray):
        yield binary_row(total.tobytes())


def _as_lists(factors: Array) -> pa.Array:
    return pa.ListArray.from_arrays(np.arange(len(factors) + 1, dtype=np.int32) * factors.shape[1], factors.ravel())


def fixed_side(table: pa.Table, settings: TrainingSettings, gram: Array | None = None) -> Fixed:
    """Hold a table of ids and features fixed. Give `gram` if the table is only a part of its side."""
    ids, features = (column.combine_chunks() for column in table.sort_by(table.column_names[0]).columns)
    factors = features_of(features)
    if gram is None and settings.feedback == "implicit":
        gram = gram_of(factors)
    half_life = settings.half_life_days and settings.half_life_days * DAY
    return Fixed(ids, factors, gram, settings.regularization, settings.nonnegative, half_life)


def solved(pairs: DataFrame, side: str, fixed: Fixed, settings: TrainingSettings, tasks: int) -> DataFrame:
    """Solve one side of the pairs. For "customer", the result is `customer_id` and `features`."""
    other = "product" if side == "customer" else "customer"
    is_implicit = settings.feedback == "implicit"
    value = F.when(F.col("value") > 0, confidence(settings)) if is_implicit else F.col("value")
    time = F.col("time") if fixed.half_life else F.lit(0.0)
    rows = pairs.select(side, F.col(other).alias("other"), value.alias("value"), time.alias("time"))
    # Much quicker than collecting a list for each. Spark skips the shuffle where the pairs are so partitioned already.
    rows = rows.repartition(tasks, side).sortWithinPartitions(side)
    return map_with(rows, _solve, fixed, f"{side}_id {dict(pairs.dtypes)[side]}, features array<float>", tasks)


def _whole_runs(batches: Batches) -> Iterator[pa.Table]:
    """Cut sorted rows anew, so that all those with one value in their first column are in one table.

    >>> [run["id"].to_pylist() for run in _whole_runs(pa.table({"id": [1, 2, 2, 2, 2, 3, 4]}).to_batches(2))]
    [[1], [2, 2, 2, 2], [3], [4]]
    """
    waiting: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        last = batch[0][-1]
        start = pc.index(batch[0], last).as_py()  # of the run that may go on
        if start or (waiting and waiting[-1][0][-1] != last):
            yield pa.Table.from_batches([*waiting, batch[:start]])
            waiting = []
        waiting.append(batch[start:])
    if waiting:
        yield pa.Table.from_batches(waiting)


def _solve(fixed: Fixed, batches: Batches) -> Iterator[pa.RecordBatch]:
    fixed = fixed._replace(factors=fixed.factors.astype(np.float64))
    places = pd.Index(fixed.ids.to_pandas())  # It keeps its hash table, which Arrow would build for every batch.
    for table in _whole_runs(batches):
        side = next(name for name in table.column_names if name in ("customer", "product"))
        encoded = table[side].combine_chunks().dictionary_encode()
        ids = encoded.dictionary
        rows = encoded.indices.to_numpy()
        index = places.get_indexer(table["other"].to_pandas())
        values, times = (table[name].to_numpy() for name in ("value", "time"))
        order = np.lexsort((index, rows))  # so that the sums do not depend on the order of the rows
        order = order[(index[order] >= 0) & ~np.isnan(values[order])]
        rows = rows[order]
        index = index[order]
        values = values[order]
        times = times[order]
        if fixed.half_life:  # From each one's own latest interaction, so that nobody's factors fade to nothing.
            latest = np.full(len(ids), -np.inf)
            np.maximum.at(latest, rows, times)
            values = values * 0.5 ** ((latest[rows] - times) / fixed.half_life)
        runs = offsets(rows, len(ids)), index, values
        factors = half_step(FixedSide(fixed.factors, fixed.gram, fixed.regularization, fixed.nonnegative), *runs)
        if not np.isfinite(factors).all():
            raise InputError("ALS cannot solve these interactions. Raise --regularization or lower --rank.")
        yield pa.record_batch([ids, _as_lists(factors)], [f"{side}_id", "features"])
