"""Tonight's products on the driver, in id order, with the product side of their scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.floors import Floors, make_floors
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores import source as sources
from fairrec_spark.core.scores.source import Source
from fairrec_spark.core.scores.words import factors_from_words
from fairrec_spark.errors import InputError
from fairrec_spark.io.transfer import download
from fairrec_spark.settings import Settings
from fairrec_spark.stages import events
from fairrec_spark.stages.matching import aligned
from fairrec_spark.stages.read import Screened
from fairrec_spark.stages.scores import Scores

RARE = 2  # buyers
THIN = 0


@dataclass(frozen=True)
class Catalogue:
    ids: pa.Array
    names: pa.Array
    producers: pa.Array  # null where unknown
    producer_type: str
    minimums: Array | None
    counter: Array
    source: Source  # with no customers
    columns: Array  # each product's place among those that the scores know, or -1 for a new one
    buyers: Array | None  # None without interactions
    factors_from: pa.Array  # history, given, words or prior; null unless the scores are factors

    @property
    def is_new(self) -> Array:
        return self.columns < 0

    @property
    def counters(self) -> int:
        return int(self.counter.max()) + 1

    def floors(self, floor: int, slots: int) -> Floors:
        return make_floors(floor, slots, self.counter, self.minimums)


def features_of(column: pa.Array, prior: Array | None = None) -> Array:
    """Equal-length lists as a matrix, with the prior in place of a null row."""
    values = column.flatten().to_numpy(zero_copy_only=False)
    if not column.null_count:
        return values.reshape(len(column), -1)
    assert prior is not None
    matrix = np.tile(prior.astype(values.dtype), (len(column), 1))
    matrix[column.is_valid().to_numpy(zero_copy_only=False)] = values.reshape(-1, len(prior))
    return matrix


def refuse_repeats(ids: pa.Array | pa.ChunkedArray, where: str) -> None:
    """For ids in an order that puts equal ones side by side."""
    if len(repeated := ids[1:].filter(pc.equal(ids[1:], ids[:-1]))):
        raise InputError(f"{where} has more than one row for the id {repeated[0].as_py()!r}. Keep one of them.")


def _by_id(table: pa.Table) -> dict[str, pa.Array]:
    return {
        name: column.combine_chunks()
        for name, column in zip(table.column_names, table.sort_by("product").columns, strict=True)
    }


def _listed(catalog: Screened, scores: Scores) -> tuple[dict[str, pa.Array], str]:
    """The catalog's columns by role, and the type of its producers."""
    rows = aligned(catalog, scores).select(*catalog.frame.columns)
    kinds = dict(rows.dtypes)
    producer_type = kinds.get("producer", "string")
    for role in {"name", "producer"} & kinds.keys():
        if role == "name" or producer_type == "string":
            rows = rows.withColumn(role, F.when(F.col(role).cast("string") != "", F.col(role).cast("string")))
    if texts := [role for role in kinds if role.startswith("words")]:
        rows = rows.withColumn("words", F.concat_ws(" ", *(F.col(role).cast("string") for role in texts))).drop(*texts)
    listed = _by_id(download(rows.distinct()))
    refuse_repeats(listed["product"], catalog.where)
    return listed, producer_type


def _buyers(ids: pa.Array, scores: Scores, interactions: Screened, settings: Settings) -> Array:
    rows = events.weighted(aligned(interactions, scores), settings)
    counts = download(rows.groupBy("product").agg(F.count_distinct("customer").alias("buyers")))
    return counts["buyers"].take(pc.index_in(ids, value_set=counts["product"])).fill_null(0).to_numpy()


def load_catalogue(scores: Scores, inputs: Mapping[str, Screened], settings: Settings) -> Catalogue:
    known = _by_id(download(scores.products))
    refuse_repeats(known["product"], scores.origins[1])
    listed, producer_type = _listed(inputs["catalog"], scores) if "catalog" in inputs else (known, "string")
    ids, n = listed["product"], len(listed["product"])
    columns = pc.index_in(ids, value_set=known["product"]).fill_null(-1).to_numpy()
    buyers = _buyers(ids, scores, inputs["interactions"], settings) if "interactions" in inputs else None
    producers = listed.get("producer", pa.nulls(n, pa.string()))
    minimums = listed["min_exposure"].fill_null(0).to_numpy().astype(np.int64) if "min_exposure" in listed else None
    counter = np.arange(n)
    if settings.floor_by == "producer":
        if minimums is not None and minimums.any():
            raise InputError(
                "A product's own minimum needs its own counter. Use floor_by product, or drop the minimums."
            )
        # A product with no producer is its own producer.
        shared, minimums = producers.dictionary_encode().indices.fill_null(-1).to_numpy(), None
        counter = np.unique(np.where(shared < 0, n + counter, shared), return_inverse=True)[1]
    features, origins = _features(scores, known, columns), pa.nulls(n, pa.string())
    if scores.kind == "factors":
        origin = np.where(columns < 0, "prior", "history" if scores.model else "given")
        if "words" in listed:
            lacks_history = (columns < 0) | (buyers <= THIN if scores.model and buyers is not None else False)
            features, predicted = factors_from_words(listed["words"], features, lacks_history)
            origin[predicted] = "words"
        origins = pa.array(origin)
    source = sources.transformed(_product_side(scores, features, columns, settings), settings.transform)
    return Catalogue(
        ids=ids,
        names=listed.get("name", pa.nulls(n, pa.string())),
        producers=producers,
        producer_type=producer_type,
        minimums=minimums,
        counter=counter,
        source=sources.product_side(source),
        columns=columns,
        buyers=buyers,
        factors_from=origins,
    )


def _features(scores: Scores, known: dict[str, pa.Array], columns: Array) -> Array:
    """A row for each product, with the prior for a new one. Pairs and matrices have no features."""
    if scores.kind in ("pairs", "matrix"):
        return np.empty((len(columns), 0))
    features = features_of(known["features"])
    if scores.kind == "location" and np.isnan(features[:, 2]).all():
        raise InputError("No product with a location has a rating. Check that the ratings use the locations' ids.")
    if scores.kind == "factors" and not np.isfinite(features).all():
        raise InputError("ALS gave factors that are not finite. Rescale the values, or raise --regularization.")
    prior = np.nanmean(features, axis=0, dtype=np.float64).astype(features.dtype)
    return np.where((columns < 0)[:, None] | np.isnan(features[columns]), prior, features[columns])


def _product_side(scores: Scores, features: Array, columns: Array, settings: Settings) -> Source:
    nobody = np.empty(0, np.int64)
    if scores.kind == "pairs":
        return sources.from_pairs(0, (columns < 0) | (settings.missing_pairs == "zero"), nobody, nobody, nobody)
    if scores.kind == "matrix":
        return sources.from_matrix(np.empty((0, len(columns))))
    if scores.kind == "location":
        return sources.from_locations(np.empty((0, 2)), features, settings.min_distance)
    is_narrow = dict(scores.customers.dtypes)["features"] == "array<float>"
    return sources.from_factors(np.empty((0, features.shape[1]), np.float32 if is_narrow else np.float64), features)
