"""Tonight's products on the driver, in id order, with the product side of their scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.rules import RuleColumns, assemble_rules
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import MATRIX, PAIRS, ScoreModel, boosted, product_side, transformed
from fairrec_spark.core.scores.words import factors_from_words
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    FLOOR_TRAITS,
    NOTHING,
    PROFILE,
    TRAITS,
    VARIANTS,
    Inputs,
    Validated,
    export_columns,
    known,
    without_offered,
)
from fairrec_spark.io.packing import features_of
from fairrec_spark.io.transfer import download
from fairrec_spark.limits import MAX_KEPT_CELL
from fairrec_spark.settings import Settings
from fairrec_spark.sources.base import Offer, Predictor, Scores
from fairrec_spark.sources.values import as_type
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.slices import shared_out

RARE = 2  # buyers


class ProductIndex(NamedTuple):
    """All that the customers' cells need to know of the products."""

    ids: pa.Array
    columns: Array
    known_ids: pa.Array
    kind: int  # as in `ScoreModel`
    boosts: Array | None  # where the scores themselves are in the cells


@dataclass(frozen=True)
class Catalog:
    ids: pa.Array
    names: pa.Array
    producers: pa.Array  # null where unknown
    producer_type: str
    by_producer: bool  # whether producers have the floors
    minimums: Array | None
    quota_group: Array
    limited: dict[str, pa.Array]  # the producers and the categories, where a list may hold only so many of one
    cells: pa.Array  # the catalog's own columns, as JSON
    source: ScoreModel  # with no customers
    columns: Array  # each product's place among those that the scores know, or -1 for a new one
    known_ids: pa.Array  # of all the products that the scores know, on offer or not
    known_factors: Array | None  # None unless the scores are factors
    left_out: pa.Table  # product_id, producer_id, name and reason, as text
    factors_from: pa.Array  # history, given, words or prior; null unless the scores are factors
    boosts: Array | None  # which are in the scores already
    variants: pa.Table | None  # variant_id and product_id, as text

    @property
    def index(self) -> ProductIndex:
        are_cells = self.source.kind in (MATRIX, PAIRS)
        return ProductIndex(
            self.ids, self.columns, self.known_ids, self.source.kind, self.boosts if are_cells else None
        )

    @property
    def known(self) -> int:
        return len(self.known_ids)

    @property
    def is_new(self) -> Array:
        return self.columns < 0

    @property
    def quota_groups(self) -> int:
        return int(self.quota_group.max()) + 1

    @cached_property
    def quota_group_ids(self) -> pa.Array:
        """A name for each counter that stays the same from night to night."""
        quota_group_ids = quota_group_names(self.ids, self.producers if self.by_producer else pa.nulls(len(self.ids)))
        return quota_group_ids.take(np.unique(self.quota_group, return_index=True)[1])


def quota_group_names(products: pa.Array, producers: pa.Array) -> pa.Array:
    """Name who has each floor: the producer or, where that is null, the product."""
    kinds = {"producer": producers, "product": products}
    return pc.coalesce(*(pc.binary_join_element_wise(kind, ids.cast(pa.string()), " ") for kind, ids in kinds.items()))


def refuse_repeats(ids: pa.Array | pa.ChunkedArray, where: str, remedy: str = "Keep one of them.") -> None:
    """Refuse an id that occurs twice. Equal ids must stand side by side."""
    repeated = ids[1:].filter(pc.equal(ids[1:], ids[:-1]))
    if len(repeated):
        raise InputError(f"{where} has more than one row for the id {repeated[0].as_py()!r}. {remedy}")


def _by_id(table: pa.Table) -> dict[str, pa.Array]:
    return {
        name: column.combine_chunks()
        for name, column in zip(table.column_names, table.sort_by("product").columns, strict=True)
    }


def _words(rows: DataFrame) -> DataFrame:
    texts = [role for role in rows.columns if role.startswith("words")]
    words = F.concat_ws(" ", *(F.col(role).cast("string") for role in texts))
    return rows.withColumn("words", words).drop(*texts) if texts else rows


def _listed(catalog_rows: Validated, scores: Scores, kept_whole: Sequence[str]) -> tuple[dict[str, pa.Array], str]:
    """Download the catalog's columns by role. Also returns the type of its producers."""
    rows = _words(aligned(catalog_rows, scores).select(*catalog_rows.frame.columns)).drop(
        TRAITS, FLOOR_TRAITS, PROFILE, VARIANTS
    )
    kinds = dict(rows.dtypes)
    producer_type = kinds.get("producer", "string")
    for role in {"name", "producer", "category"} & kinds.keys():
        if role != "producer" or producer_type == "string":
            rows = rows.withColumn(role, F.when(F.col(role).cast("string") != "", F.col(role).cast("string")))
    if "cells" in kinds:
        asked = list(export_columns(catalog_rows.summary.columns or [], kept_whole, catalog_rows.where).values())
        short = F.transform_values(
            "cells", lambda key, cell: F.when((F.length(cell) <= MAX_KEPT_CELL) | key.isin(asked), cell)
        )
        rows = rows.groupBy(*rows.drop("cells").columns).agg(F.min(F.to_json(short)).alias("cells"))
    listed = _by_id(download(rows if "cells" in kinds else rows.distinct()))
    versions = [*known.named("version", catalog_rows.summary.columns or []), "COLUMN"]
    remedy = (
        f"Keep one of them. If they are versions of one row, give --version-col {versions[0]}. If they are variants, "
        "give each its own id, and name the column that they share with --parent-col."
    )
    refuse_repeats(listed["product"], catalog_rows.where, remedy)
    for role in {"producer", "category"} & kinds.keys():
        listed[role] = catalog_rows.ids.labels(listed[role])
    return listed, producer_type


def _numbers(column: pa.Array) -> Array:
    """Convert a column, with NaN for its blanks."""
    return column.to_numpy(zero_copy_only=False)


def _codes(labels: pa.Array) -> Array:
    return labels.dictionary_encode().indices.fill_null(-1).to_numpy()


def _predictor(words: pa.Array, catalog_rows: Validated, scores: Scores, known: dict[str, pa.Array]) -> Predictor:
    """Predict new products' factors from their words. Products that are not on offer have words to learn from too."""

    def predict(factors: Array, is_new: Array) -> tuple[Array, Array]:
        texts = words
        if catalog_rows.not_offered is not None:
            rows = _words(as_type(catalog_rows.not_offered, "product", scores.id_type("product")))
            others = _by_id(download(rows.groupBy("product").agg(F.min("words").alias("words"))))
            places = pc.index_in(others["product"], value_set=known["product"])
            texts = pa.concat_arrays([words, others["words"].filter(places.is_valid()).cast(words.type)])
            factors = np.vstack([factors, features_of(known["features"])[places.drop_null().to_numpy()]])
            is_new = np.append(is_new, np.zeros(len(texts) - len(words), bool))
        factors, is_predicted = factors_from_words(texts, factors, is_new)
        return factors[: len(words)], is_predicted[: len(words)]

    return predict


def load_catalog(scores: Scores, inputs: Inputs, settings: Settings) -> Catalog:
    """Bring the products to the driver: those of the catalog or, without one, all that the scores know."""
    known = _by_id(scores.product_table())
    refuse_repeats(known["product"], scores.origins["product"])
    catalog_rows = inputs.master_list("product")
    listed, producer_type = (
        _listed(catalog_rows, scores, settings.export.export_cols or ()) if catalog_rows else (known, "string")
    )
    ids = listed["product"]
    blanks = pa.nulls(len(ids), pa.string())
    columns = pc.index_in(ids, value_set=known["product"]).fill_null(-1).to_numpy()

    minimums = _numbers(listed["min_exposure"]) if "min_exposure" in listed else None
    caps = np.maximum(_numbers(listed["max_exposure"]), 0) if "max_exposure" in listed else None  # It may be oversold.
    minimums, caps = shared_out(ids, minimums, caps, settings.slicing)
    by_producer = settings.rules.floor_by == "producer"
    labels = {"producer": blanks} | listed
    most = {"producer": settings.rules.max_per_producer, "category": settings.rules.max_per_category}
    rules = assemble_rules(RuleColumns(ids, minimums, caps, lambda kind: _codes(labels[kind])), most, by_producer)

    predict = _predictor(listed["words"], catalog_rows, scores, known) if catalog_rows and "words" in listed else None
    side = scores.product_side(Offer(known, columns, predict), settings.scoring)
    source = product_side(transformed(side.source, settings.scoring.transform))
    boosts = np.nan_to_num(_numbers(listed["boost"]), nan=1.0) if "boost" in listed else None
    source = source if boosts is None else boosted(source, boosts)
    return Catalog(
        ids=ids,
        names=listed.get("name", blanks),
        producers=labels["producer"],
        producer_type=producer_type,
        by_producer=by_producer,
        minimums=rules.minimums,
        quota_group=rules.quota_group,
        limited={kind: listed[kind] for kind in rules.limited},
        cells=listed.get("cells", blanks),
        source=source._replace(limits=rules.limits),
        columns=columns,
        known_ids=known["product"],
        known_factors=None if side.factors_from is None else features_of(known["features"]),
        left_out=without_offered(catalog_rows.left_out, ids) if catalog_rows else NOTHING,
        factors_from=blanks if side.factors_from is None else side.factors_from,
        boosts=boosts,
        variants=catalog_rows.variants if catalog_rows else None,
    )
