"""Scores that are a dot product of factors: given ones, or those that ALS has trained."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.scores.model import ScoreModel, from_factors
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import SIDES, Inputs
from fairrec_spark.io.packing import features_of
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import download
from fairrec_spark.record import Model
from fairrec_spark.settings import ScoreSettings, ValueSettings
from fairrec_spark.sources.base import Offer, Packing, ProductSide, Scores, with_prior


@dataclass(frozen=True)
class GivenFactors(Scores):
    inputs = ("customer_factors", "product_factors")
    mostly_negative = 2 / 3  # ALS alone gives about 0.4.
    origin: ClassVar[str] = "given"

    @classmethod
    def of(cls, spark: SparkSession, inputs: Inputs, values: ValueSettings) -> Scores:
        customers, products = (inputs[name] for name in cls.inputs)
        if customers.width != products.width:
            raise InputError(
                f"{customers.where} has rank {customers.width} but {products.where} has rank {products.width}. "
                "Use the factors of one model."
            )
        origins = {"customer": customers.where, "product": products.where}
        return GivenFactors(customers.fingerprint, customers.frame, products.frame, origins)

    def product_side(self, offer: Offer, settings: ScoreSettings) -> ProductSide:
        known = features_of(offer.known["features"])
        if not np.isfinite(known).all():
            raise InputError("ALS gave factors that are not finite. Rescale the values, or raise --regularization.")
        factors = with_prior(known, offer.columns)
        is_new = offer.columns < 0
        origins = np.where(is_new, "prior", self.origin)
        if offer.predict:
            factors, is_predicted = offer.predict(factors, is_new)
            origins[is_predicted] = "words"
        is_narrow = dict(self.customers.dtypes)["features"] == "array<float>"
        nobody = np.empty((0, factors.shape[1]), np.float32 if is_narrow else np.float64)
        return ProductSide(from_factors(nobody, factors), pa.array(origins))

    @staticmethod
    def customer_side(batch: pa.RecordBatch, packing: Packing) -> ScoreModel:
        products = np.empty((len(packing.product_ids), 0), np.float32 if packing.is_narrow else np.float64)
        return from_factors(features_of(batch["features"], packing.prior), products)


@dataclass(frozen=True)
class TrainedFactors(GivenFactors):
    mostly_negative = 1.0  # We know what they are.
    is_trained = True
    origin = "history"

    stored: Stored
    model: Model  # the training that the product factors come from
    pairs: DataFrame

    @classmethod
    def stored_as(cls, stored: Stored, model: Model, pairs: DataFrame) -> TrainedFactors:
        """Take the scores from rows of the table `factors`."""
        customers, products = (side_of(stored, side) for side in SIDES)
        return cls(stored.entry, customers, products, dict.fromkeys(SIDES, "the scores"), stored, model, pairs)

    def product_table(self) -> pa.Table:
        return products_of(self.stored)

    def training_pairs(self) -> DataFrame:
        return self.pairs


def side_of(factors: Stored, side: str) -> DataFrame:
    return factors.frame.select(F.col(f"{side}_id").alias(side), "features").where(F.col(side).isNotNull())


def products_of(factors: Stored) -> pa.Table:
    """Bring a stored model's `product` and `features` to the driver."""
    if factors.table is None:
        return download(side_of(factors, "product"))
    product = pc.field("product_id")
    return factors.table.to_table({"product": product, "features": pc.field("features")}, product.is_valid())
