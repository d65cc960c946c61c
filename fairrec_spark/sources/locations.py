"""Scores that are a product's mean rating over its distance from the customer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.scores.model import ScoreModel, from_locations
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs, Validated, events
from fairrec_spark.io.packing import features_of
from fairrec_spark.settings import ScoreSettings, ValueSettings
from fairrec_spark.sources.base import Offer, Packing, ProductSide, Scores, with_prior
from fairrec_spark.sources.values import as_type, combined, exact_mean

PLACE_AND_RATING = ("latitude", "longitude", "rating")


@dataclass(frozen=True)
class Locations(Scores):
    inputs = ("customer_locations", "product_locations")

    @classmethod
    def of(cls, spark: SparkSession, inputs: Inputs, values: ValueSettings) -> Scores:
        homes, places = (inputs[name] for name in cls.inputs)
        rated = places.frame if "rating" in places.frame.columns else _with_ratings(places, inputs.history, values)
        return cls(
            fingerprint=homes.fingerprint,
            customers=homes.frame.select("customer", F.array("latitude", "longitude").alias("features")),
            products=rated.select("product", F.array(*PLACE_AND_RATING).alias("features")),
            origins={"customer": homes.where, "product": places.where},
        )

    def product_side(self, offer: Offer, settings: ScoreSettings) -> ProductSide:
        known = features_of(offer.known["features"])
        if np.isnan(known[:, PLACE_AND_RATING.index("rating")]).all():
            raise InputError("No product with a location has a rating. Check that the ratings use the locations' ids.")
        return ProductSide(from_locations(np.empty((0, 2)), with_prior(known, offer.columns), settings.min_distance))

    @staticmethod
    def customer_side(batch: pa.RecordBatch, packing: Packing) -> ScoreModel:
        products = np.zeros((len(packing.product_ids), len(PLACE_AND_RATING)))
        return from_locations(features_of(batch["features"], packing.prior), products, 1)


def _with_ratings(places: Validated, history: Validated | None, values: ValueSettings) -> DataFrame:
    if history is None or "value" not in history.frame.columns:
        raise InputError(f"{places.where} has no rating column. Add one, or give --interactions and --value-col.")
    pairs = combined(events.weighted(history.frame, values), values.rule_or("mean"))
    means = pairs.groupBy("product").agg(exact_mean("value").alias("rating"))
    means = as_type(means, "product", places.id_type("product")).select("product", "rating")
    return places.frame.join(means, "product", "left")
