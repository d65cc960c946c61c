"""Scores that are given pair by pair. A missing pair scores 0, or is barred."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.scores.model import ScoreModel, from_pairs
from fairrec_spark.inputs import SIDES, Inputs
from fairrec_spark.settings import ScoreSettings, ValueSettings
from fairrec_spark.sources.base import Offer, Packing, ProductSide, Scores, in_catalog
from fairrec_spark.sources.values import combined, exact_mean

PRIOR_PAIRS = 200  # the most often scored products, whose mean scores a new customer gets


@dataclass(frozen=True)
class ScoredPairs(Scores):
    inputs = ("scores",)

    pairs: DataFrame  # customer, product, value

    @classmethod
    def of(cls, spark: SparkSession, inputs: Inputs, values: ValueSettings) -> Scores:
        given = inputs["scores"]
        rule = values.rule_or("mean")
        customers, products = (given.frame.select(side).distinct() for side in SIDES)
        origins = dict.fromkeys(SIDES, given.where)
        return cls((given.fingerprint, rule), customers, products, origins, combined(given.frame, rule))

    def product_side(self, offer: Offer, settings: ScoreSettings) -> ProductSide:
        is_open_to_all = (offer.columns < 0) | (settings.missing_pairs == "zero")
        nobody = np.empty(0, np.int64)
        return ProductSide(from_pairs(0, is_open_to_all, nobody, nobody, nobody))

    def with_cells(self, customers: DataFrame, has_newcomers: bool) -> tuple[DataFrame, None]:
        scored = F.collect_list(F.struct("product", "value"))
        rows = customers.join(self.pairs.groupBy("customer").agg(scored.alias("scored")), "customer", "left")
        if not has_newcomers:
            return rows, None
        means = self.pairs.groupBy("product").agg(F.count("*").alias("pairs"), exact_mean("value").alias("value"))
        prior = means.orderBy(F.desc("pairs"), "product").limit(PRIOR_PAIRS).agg(scored.alias("prior"))
        return rows.crossJoin(prior).withColumn("scored", F.coalesce("scored", "prior")).drop("prior"), None

    @staticmethod
    def customer_side(batch: pa.RecordBatch, packing: Packing) -> ScoreModel:
        scored = batch["scored"].flatten()
        rows, products, is_known = in_catalog(batch["scored"], scored.field("product"), packing.product_ids)
        values = scored.field("value").to_numpy()[is_known]
        return from_pairs(len(batch), np.ones(len(packing.product_ids), bool), rows, products, values)
