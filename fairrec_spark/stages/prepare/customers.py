"""Tonight's customers in turn order, each in a row that holds all that scoring them needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import allocate_array, release
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.because import Baskets
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.digests import CellHash, digest_of
from fairrec_spark.errors import WorkingDataLost
from fairrec_spark.inputs import PROFILE, Inputs
from fairrec_spark.io.packing import pack, unpack, unpack_runs
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import Batches, Rows, columns_of, cuts, sliced
from fairrec_spark.settings import HistorySettings
from fairrec_spark.sources.base import Packing, Scores
from fairrec_spark.stages.prepare.catalog import Catalog, ProductIndex, refuse_repeats
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.pairs import Buying, Repeating, baskets_in, pairs_by_customer, with_pairs
from fairrec_spark.stages.prepare.recipients import Recipients

CELLS = ("features", "scored", "scores", "excluded", "segment")
BOUGHT = "bought"  # a further cell, which scoring does not need
INDEX_BYTES = 4  # of a product in a cell
SCORE_BYTES = 8
ID_BYTES = 64  # at a guess
PLACE_BITS = 33  # Spark's increasing ids hold the partition above a row's place in it.


class PartitionStarts(NamedTuple):
    """The turn and the id of the first customer of each partition of the rows."""

    firsts: Array
    ids: pa.Array

    def of(self, rows: pa.RecordBatch) -> Array:
        """Work out some rows' turns. If Spark has sorted them again and cut them elsewhere, they are refused."""
        partitions, places = np.divmod(rows["position"].to_numpy(), 1 << PLACE_BITS)
        leading = rows["customer_id"].filter(places == 0)
        if partitions.max() >= len(self.ids) or leading != self.ids.take(partitions[places == 0]).cast(leading.type):
            raise WorkingDataLost
        return self.firsts[partitions] + places


@dataclass(frozen=True)
class Customers:
    """On the driver, where a customer's index is their turn, and as rows."""

    source: ScoreModel
    ids: pa.ChunkedArray
    stored: Stored  # customer_id, position and the CELLS
    turns: PartitionStarts
    fingerprint: str  # of the rows, which another run may make again
    baskets: Baskets | None  # None if nobody is known to have bought anything
    gram: Array | None = None  # under --popularity: what makes the last factor, which the rows lack


class CustomerOptions(NamedTuple):
    """What else the customers' rows depend on. The run date enters only where it has an effect."""

    seen: HistorySettings
    seen_since: float | None
    salt: str | None  # which shuffles the turns
    recipients: Recipients
    has_newcomers: bool
    profiles: pa.Array | None  # of the segments, unless everyone may see everything
    repeating: Repeating | None
    buying: Buying


class _Packer(NamedTuple):
    customer_side: Callable[[pa.RecordBatch, Packing], ScoreModel]
    packing: Packing
    profiles: pa.Array | None
    boosts: Array | None
    repeating: Repeating | None
    known_ids: pa.Array


def customer_rows(
    scores: Scores, products: ProductIndex, inputs: Inputs, options: CustomerOptions, *, tasks: int
) -> Rows:
    """Make the rows of the customers: customer_id, a position that rises with the turn, and the CELLS."""
    rows = scores.customers
    audience = inputs.master_list("customer")
    if audience:
        listed = ["customer"] if options.profiles is None else ["customer", PROFILE]
        rows = aligned(audience, scores).select(*listed).distinct().join(rows, "customer", "left")
    rows, prior = scores.with_cells(options.recipients.among(rows), options.has_newcomers)

    pairs = pairs_by_customer(scores, inputs, options.seen, options.seen_since, options.repeating, options.buying)
    if pairs is not None:
        rows = rows.join(pairs, "customer", "left")

    turn = [F.col("customer")]
    if options.salt:
        turn.insert(0, F.xxhash64(F.lit(options.salt), F.col("customer").cast("string")))
    rows = rows.repartitionByRange(tasks, *turn).sortWithinPartitions(*turn)
    rows = rows.withColumn("position", F.monotonically_increasing_id())
    packing = Packing(products.ids, products.columns, products.kind == score_model.FACTORS, prior)
    columns = columns_of(
        customer_id=scores.id_type("customer"), position="bigint", **dict.fromkeys((*CELLS, BOUGHT), "binary")
    )
    packer = _Packer(
        scores.customer_side, packing, options.profiles, products.boosts, options.repeating, products.known_ids
    )
    return Rows(rows, columns, _pack_cells, packer, tasks)


def _pack_cells(packer: _Packer, batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in sliced(batches, 5_000):
        source = packer.customer_side(batch, packer.packing)
        if packer.boosts is not None:
            source = score_model.boosted(source, packer.boosts)
        if packer.profiles is not None:
            segment = pc.index_in(batch[PROFILE], packer.profiles.cast(batch[PROFILE].type))
            source = source._replace(segment=segment.to_numpy().reshape(-1, 1))
        source = with_pairs(source, batch, packer.packing.product_ids, packer.repeating)
        baskets = baskets_in(batch, packer.known_ids)
        cells = [
            pack(source.customers32 if packer.packing.is_narrow else source.customers64),
            pack(source.pair_product, source.pair_start),
            pack(source.pair_score, source.pair_start),
            pack(source.excluded_product, source.excluded_start),
            pack(source.segment),
            pack(baskets.products, baskets.start),
        ]
        yield pa.record_batch(
            [batch["customer"], batch["position"], *cells], ["customer_id", "position", *CELLS, BOUGHT]
        )


def source_of(products: ScoreModel, rows: pa.RecordBatch | pa.Table) -> ScoreModel:
    """Build the scores of the customers in some rows."""
    features = unpack(rows["features"], np.float32 if products.kind == score_model.FACTORS else np.float64)
    side = {name: features[:, : getattr(products, name).shape[1]] for name in ("customers32", "customers64")}
    side["pair_start"], side["pair_product"] = unpack_runs(rows["scored"], np.int32)
    side["pair_score"] = unpack_runs(rows["scores"], np.float64)[1]
    side["excluded_start"], side["excluded_product"] = unpack_runs(rows["excluded"], np.int32)
    side["segment"] = unpack(rows["segment"], np.int32)
    return score_model.with_customers(products, side)


class _Sizes(NamedTuple):
    """Of groups of the stored customers, each within the partition of that `number`."""

    number: Array
    customers: Array
    scored_bytes: Array
    excluded_bytes: Array
    bought_bytes: Array


def load_customers(scores: Scores, catalog: Catalog, stored: Stored, budget: int) -> Customers:
    """Bring the stored customers to the driver in pieces of bounded size, and number their turns."""
    products = catalog.source
    sizes = _Sizes(*stored.sizes("position", PLACE_BITS, "scored", "excluded", BOUGHT))
    m = int(sizes.customers.sum())
    if not m:
        raise WorkingDataLost
    pairs = int(sizes.scored_bytes.sum()) // INDEX_BYTES
    exclusions = int(sizes.excluded_bytes.sum()) // INDEX_BYTES
    purchases = int(sizes.bought_bytes.sum()) // INDEX_BYTES
    feature_bytes = max(side.shape[1] * side.itemsize for side in (products.customers32, products.customers64))
    ragged_bytes = ((INDEX_BYTES + SCORE_BYTES) * pairs + INDEX_BYTES * (exclusions + purchases)) / m
    turns = np.array(cuts(stored.frame.sparkSession, m, ID_BYTES + feature_bytes + ragged_bytes))
    first_turn = score_model.starts_of(np.bincount(sizes.number, sizes.customers))  # by partition
    partitions = np.searchsorted(first_turn, turns, "right") - 1
    positions = (partitions << PLACE_BITS) + turns - first_turn[partitions]
    ids: list[pa.Array] = []
    hashes = {name: CellHash() for name in CELLS}
    baskets = Baskets(np.zeros(m + 1 if purchases else 0, np.int64), allocate_array((purchases,), np.int32, budget))

    def pieces() -> Iterator[ScoreModel]:
        for part in stored.pieces("position", positions, "customer_id", *CELLS, BOUGHT):
            part = part.sort_by("position")
            if purchases:
                _fill(baskets, sum(map(len, ids)), Baskets(*unpack_runs(part[BOUGHT], np.int32)))
            ids.append(part["customer_id"].combine_chunks())
            for name, hashed in hashes.items():
                hashed.add(*unpack_runs(part[name], np.uint8))
            yield source_of(products, part)

    source = score_model.assemble(products, m, pairs, exclusions, pieces(), budget)
    named = pa.chunked_array(ids)
    refuse_repeats(named, scores.origins["customer"])
    leading = PartitionStarts(first_turn, named.take(first_turn[:-1]).combine_chunks())
    return Customers(
        source, named, stored, leading, digest_of(stored.entry.key, hashes), baskets if purchases else None
    )


def _fill(baskets: Baskets, first: int, part: Baskets) -> None:
    """Put in the baskets of the customers from the `first` on."""
    at = baskets.start[first]
    baskets.start[first : first + len(part.start)] = at + part.start
    baskets.products[at : at + len(part.products)] = part.products
    release(baskets.products)
