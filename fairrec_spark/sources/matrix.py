"""Scores that are given for every pair, as a row for each customer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from fairrec_spark.core.scores.model import ScoreModel, from_matrix
from fairrec_spark.inputs import SIDES, Inputs
from fairrec_spark.io.packing import features_of
from fairrec_spark.settings import ScoreSettings, ValueSettings
from fairrec_spark.sources.base import Offer, Packing, ProductSide, Scores


@dataclass(frozen=True)
class ScoreMatrix(Scores):
    inputs = ("score_matrix",)
    mostly_negative = 0.55

    @classmethod
    def of(cls, spark: SparkSession, inputs: Inputs, values: ValueSettings) -> Scores:
        matrix = inputs["score_matrix"]
        products = spark.range(matrix.width).toDF("product")
        return cls(matrix.fingerprint, matrix.frame, products, dict.fromkeys(SIDES, matrix.where))

    def product_side(self, offer: Offer, settings: ScoreSettings) -> ProductSide:
        return ProductSide(from_matrix(np.empty((0, len(offer.columns)))))

    @staticmethod
    def customer_side(batch: pa.RecordBatch, packing: Packing) -> ScoreModel:
        """A new product gets the customer's mean score."""
        scores = features_of(batch["features"], packing.prior)
        means = scores.mean(axis=1, keepdims=True)
        return from_matrix(np.where(packing.columns < 0, means, scores[:, packing.columns]))
