"""The executors score every pair, and keep a short list of candidates for each customer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from fairrec_spark.core.candidates.listing import BLOCK, Lister, Plan, room_for_candidates
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import release
from fairrec_spark.core.scores.model import ScoreModel, starts_of
from fairrec_spark.core.scores.popularity import with_sizes
from fairrec_spark.inputs import Inputs
from fairrec_spark.io.packing import index_type, pack, unpack
from fairrec_spark.io.session.kinds import cores_of
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import Batches, Rows, columns_of, sliced
from fairrec_spark.stages.prepare.customers import CELLS, Customers, PartitionStarts, source_of
from fairrec_spark.stages.prepare.dataset import Dataset

TASK_BYTES = 64 << 20
MOST_TASK_BYTES = 256 << 20  # whatever is asked for, since a task's blocks may travel as one batch of Arrow
LEAST_CUSTOMERS = 500  # of a task that is not large by its bytes


class Candidates(NamedTuple):
    plan: Plan
    stored: Stored


class _Listing(NamedTuple):
    products: ScoreModel
    ids: pa.Array
    plan: Plan
    k: int
    turns: PartitionStarts
    gram: Array | None
    has_pinned: bool  # If anyone has pinned products, each packed list ends with the best product that is none.


def candidate_rows(
    customers: Customers, products: ScoreModel, ids: pa.Array, plan: Plan, k: int, *, id_type: str, tasks: int
) -> Rows:
    """Make the rows of the table `candidates`. `ids` are those of the products, and have the type `id_type`."""
    customer = dict(customers.stored.frame.dtypes)["customer_id"]
    columns = columns_of(customer_id=customer, turn="bigint", products=f"array<{id_type}>", packed="binary")
    shared = _Listing(products, ids, plan, k, customers.turns, customers.gram, customers.source.has_pinned)
    return customers.stored.mapped(("customer_id", "position", *CELLS), _list_candidates, shared, columns, tasks)


def _list_candidates(shared: _Listing, batches: Batches) -> Iterator[pa.RecordBatch]:
    products, ids, plan, k, turns, gram, has_pinned = shared
    lister = Lister(products, plan)
    for block in sliced(batches, BLOCK):
        source = source_of(products, block)
        source = source if gram is None else with_sizes(source, gram)
        candidates = np.column_stack(lister.with_favourites(source)) if has_pinned else lister(source)
        top = candidates[:, :k]
        packed = pack(candidates.astype(index_type(products.n)))
        start = starts_of((top < products.n).sum(axis=1)).astype(np.int32)
        named = pa.ListArray.from_arrays(start, ids.take(top[top < products.n]))
        cells = {"customer_id": block["customer_id"], "turn": turns.of(block), "products": named, "packed": packed}
        yield pa.RecordBatch.from_pydict(cells)


def load_candidates(dataset: Dataset, candidates: Candidates) -> Array:
    """All of them on the driver, by turn, in a file if they outgrow the memory budget."""
    m = dataset.source.m
    n = dataset.source.n
    width = candidates.plan.width
    loaded = room_for_candidates(dataset.source, candidates.plan, dataset.budget)
    for rows, part in candidates.stored.by_turn(m, width * np.dtype(index_type(n)).itemsize, "packed"):
        loaded[rows] = unpack(part["packed"], index_type(n))[:, :width]
        release(loaded)
    return loaded


def load_favourites(dataset: Dataset, candidates: Candidates) -> Array:
    """Load each customer's best product that is no pinned product."""
    kind = index_type(dataset.source.n)
    favourites = np.empty(dataset.source.m, np.int32)
    for rows, part in candidates.stored.by_turn(
        len(favourites), candidates.plan.width * np.dtype(kind).itemsize, "packed"
    ):
        favourites[rows] = unpack(part["packed"], kind)[:, -1]
    return favourites


def count_tasks(spark: SparkSession, inputs: Inputs, rank: int, k: int, asked: int | None) -> int:
    """Choose whole waves of the cores: enough to keep tasks modest, but no task for a handful of customers."""
    customers = (inputs.master_list("customer") or inputs.main("customer")).customers
    width = max(rank, *(each.width for each in inputs.values()))
    customer_bytes = 8 * width + 40 * k  # their features and their candidates
    size = customer_bytes * customers + 12 * sum(each.rows for each in inputs.values())
    if asked:
        return max(asked, math.ceil(size / MOST_TASK_BYTES))
    cores = cores_of(spark)
    waves = math.ceil(size / (cores * TASK_BYTES))
    worth_having = max(customers // LEAST_CUSTOMERS, size // TASK_BYTES)
    return max(1, min(cores * waves, worth_having))
