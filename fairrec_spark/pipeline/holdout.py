"""Held-out accuracy: a second model, trained without some pairs, has to find them again."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import FLOOR, REPAIR, TOP, Lists, top_of
from fairrec_spark.core.allocation.pilot import plain_plan
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.metrics.accuracy import accuracy, hits_of
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores import source as sources
from fairrec_spark.core.scores.scoring import scores_of
from fairrec_spark.errors import InputError
from fairrec_spark.io.transfer import stream
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.pipeline.steps import Inputs, Steps
from fairrec_spark.record import Accuracy, Hits
from fairrec_spark.settings import Settings
from fairrec_spark.stages import events
from fairrec_spark.stages.nights import Nights
from fairrec_spark.stages.prepare import Market

PRECISION = 1_000_000


class Split(NamedTuple):
    """What the second model may learn from, and what it has to find."""

    inputs: Inputs
    settings: Settings
    held: DataFrame
    since: datetime.date | None = None


def _by_share(inputs: Inputs, settings: Settings) -> Split:
    rows, share = inputs["interactions"], settings.holdout
    draw = F.xxhash64(F.lit(settings.seed), F.col("customer").cast("string"), F.col("product").cast("string"))
    is_held = F.pmod(draw, F.lit(PRECISION)) < round(share * PRECISION)
    kept = replace(rows, frame=rows.frame.where(~is_held), fingerprint=f"{rows.fingerprint} kept {share}")
    return Split({**inputs, "interactions": kept}, settings.replace(include_seen=False), rows.frame.where(is_held))


def _by_days(inputs: Inputs, settings: Settings, days: int) -> Split:
    """The last days that the data has. The catalogue stays tonight's, so what was first sold in them is new."""
    rows = inputs["interactions"]
    first_day = int(rows.latest // events.DAY) + 1 - days
    is_held, since = F.col("time") >= first_day * events.DAY, events.EPOCH + datetime.timedelta(days=first_day)
    kept = replace(rows, frame=rows.frame.where(~is_held), fingerprint=f"{rows.fingerprint} before {since}")
    kept = replace(kept, latest=kept.frame.agg(F.max("time")).collect()[0][0])
    everything = replace(rows, frame=events.weighted(rows.frame, settings).select("product").distinct())
    settings = settings.replace(run_date=since - datetime.timedelta(days=1))
    return Split({"catalog": everything, **inputs, "interactions": kept}, settings, rows.frame.where(is_held), since)


def measure_accuracy(steps: Steps, inputs: Inputs, settings: Settings, alpha: float) -> Accuracy:
    """Recall and NDCG of the run's method, top-k and most-popular. The published lists use all the data."""
    settings, days = settings.replace(audit="floors", alpha=alpha, min_utility=None), settings.holdout_days
    # Exclusions and past lists say what may be sent tonight, not how good the model is.
    inputs = {name: each for name, each in inputs.items() if name not in ("exclude", "recent")}
    split = _by_days(inputs, settings, days) if days else _by_share(inputs, settings)
    inputs, settings, kept = split.inputs, split.settings, split.inputs["interactions"]
    what = f"the last {days:,} days" if days else f"{settings.holdout:.0%} of the pairs"
    too_few = InputError(
        f"{kept.where} has too few pairs to hold out {what}. Lower or drop --holdout{'-days' if days else ''}."
    )

    with steps.progress.step("holdout", f"Measuring accuracy on {what}"):
        if kept.frame.isEmpty():
            raise too_few
        second = Steps(steps.spark, steps.store.apart("holdout"), Progress(), steps.caches)
        market = second.prepare(
            second.train(inputs, settings), inputs, settings, Nights(0) if settings.floor_nights > 1 else None
        )
        lists = second.allocate(market, second.shortlist(market, settings), settings).lists
        start, products = _findable_pairs(market, split.held.where(events.is_seen_event(settings)))
        if not len(products):
            raise too_few
        popular = _most_popular(market, settings.k)
    compared = {market.name_of_plain(settings.method): lists.top, "most-popular": popular}
    compared = {settings.method: lists.products} | compared
    hits = {method: hits_of(each, market.source.n, start, products) for method, each in compared.items()}
    return Accuracy(
        holdout=settings.holdout,
        days=days,
        since=split.since,
        customers=int(np.count_nonzero(np.diff(start))),
        pairs=len(products),
        methods={method: dict(accuracy(each, np.diff(start))) for method, each in hits.items()},
        slots=_by_slot(market, lists, hits[settings.method]),
    )


def _by_slot(market: Market, lists: Lists, hits: Array) -> dict[str, Hits]:
    is_filled = lists.products < market.source.n
    kinds = {
        "floor": is_filled & np.isin(lists.reasons, (FLOOR, REPAIR)),
        "top_up": is_filled & (lists.reasons == TOP),
        "new_products": np.append(market.catalogue.is_new, False)[lists.products],
    }
    return {kind: Hits(slots=int(slots.sum()), bought=int(hits[slots].sum())) for kind, slots in kinds.items()}


def _findable_pairs(market: Market, rows: DataFrame) -> tuple[Array, Array]:
    """The pairs that a list could hold: where each customer's start, and the products."""
    pairs = stream(rows.select("customer", "product").distinct())
    customers = pc.index_in(pairs["customer"], market.customers.ids).fill_null(-1).to_numpy()
    products = pc.index_in(pairs["product"], market.catalogue.ids).fill_null(-1).to_numpy()
    known = np.flatnonzero((customers >= 0) & (products >= 0))
    known = known[np.isfinite(scores_of(market.source, products[known, None], customers[known])[:, 0])]
    marked = sources.excluding(market.source, customers[known], products[known])
    return marked.excluded_start, marked.excluded_product


def _most_popular(market: Market, k: int) -> Array:
    source, buyers = market.source, market.catalogue.buyers
    assert buyers is not None
    popular = sources.from_factors(np.ones((source.m, 1)), buyers.astype(np.float64)[:, None])
    popular = popular._replace(excluded_start=source.excluded_start, excluded_product=source.excluded_product)
    return top_of(list_candidates(popular, plain_plan(popular, k), budget=market.budget), k)
