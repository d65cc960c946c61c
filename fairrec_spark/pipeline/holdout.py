"""Held-out accuracy: a second model, trained without some pairs, has to find them again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import top_of
from fairrec_spark.core.allocation.pilot import plain_plan
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.metrics.accuracy import accuracy
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores import source as sources
from fairrec_spark.errors import InputError
from fairrec_spark.io.transfer import download, stream
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.pipeline.steps import Inputs, Steps
from fairrec_spark.record import Accuracy
from fairrec_spark.settings import Settings
from fairrec_spark.stages.prepare import Market

PRECISION = 1_000_000


def measure_accuracy(steps: Steps, inputs: Inputs, settings: Settings, alpha: float) -> Accuracy:
    """Recall and NDCG of the run's method, top-k and most-popular. The published lists use all the data."""
    settings = settings.replace(include_seen=False, audit="floors", alpha=alpha, min_utility=None)
    rows, share = inputs["interactions"], settings.holdout
    draw = F.xxhash64(F.lit(settings.seed), F.col("customer").cast("string"), F.col("product").cast("string"))
    is_held = F.pmod(draw, F.lit(PRECISION)) < round(share * PRECISION)
    kept = replace(rows, frame=rows.frame.where(~is_held), fingerprint=f"{rows.fingerprint} kept {share}")
    too_few = InputError(f"{rows.where} has too few pairs to hold out {share} of them. Drop --holdout.")

    with steps.progress.step("holdout", f"Measuring accuracy on {share:.0%} held-out pairs"):
        if kept.frame.isEmpty():
            raise too_few
        # Exclusions and past lists say what may be sent tonight, not how good the model is.
        inputs = {name: each for name, each in inputs.items() if name not in ("exclude", "recent")} | {
            "interactions": kept
        }
        second = Steps(steps.spark, steps.store.apart("holdout"), Progress())
        market = second.prepare(second.train(inputs, settings), inputs, settings)
        lists = second.allocate(market, second.shortlist(market, settings), settings).lists
        start, products = _known_pairs(market, rows.frame.where(is_held))
        if not len(products):
            raise too_few
        popular = _most_popular(market, kept.frame, settings.k)
    compared = {settings.method: lists.products, "top-k": lists.top, "most-popular": popular}
    return Accuracy(
        holdout=share,
        customers=int(np.count_nonzero(np.diff(start))),
        pairs=len(products),
        methods={method: dict(accuracy(each, market.source.n, start, products)) for method, each in compared.items()},
    )


def _known_pairs(market: Market, rows: DataFrame) -> tuple[Array, Array]:
    """The pairs whose customer and product are in the market: where each customer's start, and the products."""
    pairs = stream(rows.select("customer", "product").distinct())
    customers = pc.index_in(pairs["customer"], market.customers.ids).fill_null(-1).to_numpy()
    products = pc.index_in(pairs["product"], market.catalogue.ids).fill_null(-1).to_numpy()
    known = (customers >= 0) & (products >= 0)
    marked = sources.excluding(market.source, customers[known], products[known])
    return marked.excluded_start, marked.excluded_product


def _most_popular(market: Market, rows: DataFrame, k: int) -> Array:
    buyers, source = download(rows.groupBy("product").agg(F.count_distinct("customer").alias("buyers"))), market.source
    popularity = buyers["buyers"].take(pc.index_in(market.catalogue.ids, value_set=buyers["product"])).fill_null(0)
    popular = sources.from_factors(np.ones((source.m, 1)), popularity.to_numpy().astype(np.float64)[:, None])
    popular = popular._replace(excluded_start=source.excluded_start, excluded_product=source.excluded_product)
    return top_of(list_candidates(popular, plain_plan(popular, k), budget=market.budget), k)
