"""The driver's finished lists as rows, one for each customer, and back."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import TypeAdapter
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS, Lists
from fairrec_spark.core.audit.findings import EnvyFindings
from fairrec_spark.core.certify import Repair
from fairrec_spark.core.metrics.tally import utility_of_top
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.native.workers import Workers
from fairrec_spark.core.scores.pinned import ORIGINS, origins_of
from fairrec_spark.core.scores.scoring import scores_of
from fairrec_spark.errors import WorkingDataLost
from fairrec_spark.io.packing import index_type, pack, unpack
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import Batches, Rows, columns_of, cuts
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.reasons import as_ids

SPARE_CELLS = ("spares", "spare_scores", "spare_origins")


@dataclass(frozen=True)
class AllocationStats:
    """How the lists came about."""

    floor: int
    alpha: float
    rescored_share: float
    envy: EnvyFindings | None
    repair: Repair | None
    has_spares: bool = False  # whether anyone has one


class StoredLists(NamedTuple):
    lists: Lists
    stats: AllocationStats
    stored: Stored


def list_rows(
    spark: SparkSession, dataset: Dataset, lists: Lists, stats: AllocationStats, spares: Array, workers: Workers
) -> Iterator[Rows]:
    """Parts of bounded size. The last customer's row carries the facts, and so shows that all are there."""
    source = dataset.source
    ids = dataset.customers.ids
    m, k = lists.products.shape
    weights = dataset.weights(k)
    cells = dict.fromkeys(("products", "top", "reasons", "scores", "origins", "best", *SPARE_CELLS), "binary")
    reasons = dict.fromkeys(("because", "spare_because"), f"array<{dataset.scores.id_type('product')}>")
    kinds = columns_of(
        customer_id=dataset.scores.id_type("customer"), turn="bigint", **cells, **reasons, facts="string"
    )
    row_bytes = (10 + 2 * np.dtype(index_type(source.n)).itemsize) * (k + spares.shape[1]) + 48 + ids.nbytes / m
    row_bytes += (
        (k + spares.shape[1]) * dataset.catalog.known_ids.nbytes / dataset.catalog.known if dataset.reasons else 0
    )
    for first, last in pairwise(cuts(spark, m, row_bytes)):
        turns = np.arange(first, last)
        rows = slice(first, last)
        note = pa.array([TypeAdapter(AllocationStats).dump_json(stats).decode()])
        columns = {
            "customer_id": ids[rows].combine_chunks(),
            "turn": turns,
            "products": pack(lists.products[rows].astype(index_type(source.n))),
            "top": pack(lists.top[rows].astype(index_type(source.n))),
            "reasons": pack(lists.reasons[rows]),
            "scores": pack(scores_of(source, lists.products[rows], turns)),
            "origins": pack(origins_of(source, lists.products[rows], turns)),
            "best": pack(utility_of_top(source, lists.top[rows], weights, turns)),
            "spares": pack(spares[rows].astype(index_type(source.n))),
            "spare_scores": pack(scores_of(source, spares[rows], turns)),
            "spare_origins": pack(origins_of(source, spares[rows], turns)),
            **dict(zip(reasons, _because(dataset, rows, lists.products, spares, workers), strict=True)),
            "facts": note.take(pa.array(np.zeros_like(turns), mask=turns < m - 1)),
        }
        release(source.customers32)
        yield Rows(pa.table(columns), kinds)


def _because(dataset: Dataset, rows: slice, lists: Array, spares: Array, workers: Workers) -> list[pa.Array]:
    """Find the reasons of some customers' lists and of their spares. A run that has none gives empty cells."""
    slots = np.hstack([lists[rows], spares[rows]])
    baskets = dataset.customers.baskets
    found = slots[:, :0]
    if dataset.reasons and baskets:
        found = dataset.reasons.find(slots, baskets.of(rows.start, rows.stop), workers)
    return [as_ids(part, dataset.catalog.known_ids) for part in np.hsplit(found, [lists.shape[1]])]


def load_allocation(dataset: Dataset, stored: Stored, k: int) -> StoredLists:
    m = dataset.source.m
    n = dataset.source.n
    note = None
    lists = Lists(np.empty((m, k), np.int32), np.empty((m, k), np.int8), np.empty((m, k), np.int32))
    for rows, part in stored.by_turn(m, 9 * k + 24, *Lists._fields, "facts"):
        for name, array in lists._asdict().items():
            array[rows] = unpack(part[name], np.int8 if name == "reasons" else index_type(n))
        note = note or next(iter(part["facts"].drop_null().to_pylist()), None)
    if note is None:
        raise WorkingDataLost
    return StoredLists(lists, TypeAdapter(AllocationStats).validate_json(note), stored)


def recommendation_rows(dataset: Dataset, allocation: StoredLists) -> Rows:
    """Turn the stored lists into a row for each slot, as they are published."""
    customer = dataset.scores.id_type("customer")
    product = dataset.scores.id_type("product")
    columns = columns_of(
        customer_id=customer,
        rank="int",
        product_id=product,
        score="double",
        reason="string",
        source="string",
        because=product,
    )
    cells = "customer_id", "products", "reasons", "scores", "origins", "because"
    stored = allocation.stored
    if stored.table is None and not stored.is_passing:
        stored = replace(stored, frame=_whole_or_failing(stored.frame.select(*cells), dataset.source.m))
    return stored.mapped(cells, _rows, dataset.catalog.ids, columns, dataset.tasks)


def _whole_or_failing(lists: DataFrame, m: int) -> DataFrame:
    """Lists that were pruned a moment ago must fail the write, which would otherwise erase the night."""
    lost = lists.groupBy().count().where(F.col("count") != m)
    return lists.union(
        lost.select(*(F.raise_error(str(WorkingDataLost())).cast(kind).alias(name) for name, kind in lists.dtypes))
    )


def spare_rows(dataset: Dataset, allocation: StoredLists) -> Rows:
    """Turn the stored spares into a row for each, ranked from 1."""
    customer = dataset.scores.id_type("customer")
    product = dataset.scores.id_type("product")
    columns = columns_of(
        customer_id=customer, rank="int", product_id=product, score="double", source="string", because=product
    )
    cells = "customer_id", *SPARE_CELLS, "spare_because"
    return allocation.stored.mapped(cells, _spare_rows, dataset.catalog.ids, columns, dataset.tasks)


def _spare_rows(ids: pa.Array, batches: Batches) -> Iterator[pa.RecordBatch]:
    names = ["customer_id", "products", "scores", "origins", "because"]
    return _rows(ids, (pa.record_batch(batch.columns, names) for batch in batches))


def _rows(ids: pa.Array, batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        products = unpack(batch["products"], index_type(len(ids)))
        listed = products < len(ids)
        rows, slots = np.nonzero(listed)
        columns = {
            "customer_id": batch["customer_id"].take(rows),
            "rank": pa.array(slots + 1, pa.int32()),
            "product_id": ids.take(products[listed]),
            "score": pa.array(unpack(batch["scores"], np.float64)[listed]),
        }
        if "reasons" in batch.schema.names:
            columns["reason"] = pa.array(REASONS).take(unpack(batch["reasons"], np.int8)[listed])
        columns["source"] = pa.array(ORIGINS).take(unpack(batch["origins"], np.int8)[listed])
        because = batch["because"].flatten()
        columns["because"] = (
            because.filter(listed.ravel()).cast(ids.type) if len(because) else pa.nulls(len(rows), ids.type)
        )
        yield pa.RecordBatch.from_pydict(columns)
