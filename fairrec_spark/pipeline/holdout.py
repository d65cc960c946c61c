"""Held-out accuracy: a second model, trained without some pairs, has to find them again."""

from __future__ import annotations

import datetime
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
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
from fairrec_spark.pipeline.job import Job
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.pipeline.steps import Inputs, Keeping, Steps
from fairrec_spark.record import Accuracy, Hits
from fairrec_spark.settings import Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages.prepare.market import Market
from fairrec_spark.stages.prepare.nights import Nights
from fairrec_spark.stages.read import events
from fairrec_spark.stages.read.screen import Screened
from fairrec_spark.stages.train.scores import ROSTER_OF, Scores

PRECISION = 1_000_000


class Split(NamedTuple):
    """What the second model may learn from, and what it has to find."""

    inputs: Inputs
    settings: Settings
    held: DataFrame
    since: datetime.date | None = None


def _only(rows: Screened, condition: Column, label: str) -> Screened:
    part = replace(rows, frame=rows.frame.where(condition), fingerprint=f"{rows.fingerprint} {label}")
    if "time" not in rows.frame.columns:
        return part
    return replace(part, latest=events.readable(part.frame).agg(F.max("time")).collect()[0][0])


def _before(rows: Screened, time: float) -> Screened:
    return _only(rows, F.col("time").isNull() | (F.col("time") < time), f"before {time}")


def _by_share(inputs: Inputs, settings: Settings) -> Split:
    rows, share, seed = inputs["interactions"], settings.holdout.holdout, settings.training.seed
    draw = F.xxhash64(F.lit(seed), F.col("customer").cast("string"), F.col("product").cast("string"))
    is_held = F.pmod(draw, F.lit(PRECISION)) < round(share * PRECISION)
    kept = _only(rows, ~is_held, f"kept {share} {seed}")
    return Split({**inputs, "interactions": kept}, settings.replace(include_seen=False), rows.frame.where(is_held))


def _by_days(inputs: Inputs, settings: Settings, days: int) -> Split:
    """Hold out the last days that the data has. The catalogue stays tonight's: what was first sold in them is new."""
    rows = inputs["interactions"]
    last_day = datetime.datetime.fromtimestamp(rows.latest, settings.night.zone).date()
    settings = settings.replace(run_date=days_from(last_day, -days))
    cut = settings.night.midnight(1)
    inputs = {"catalog": _ids_of(rows, "product", settings), **inputs, "interactions": _before(rows, cut)}
    return Split(inputs, settings, rows.frame.where(F.col("time") >= cut), days_from(last_day, 1 - days))


def _ids_of(rows: Screened, side: str, settings: Settings) -> Screened:
    """Make an audience or a catalog of all the ids that tonight's model knows."""
    return replace(rows, frame=events.weighted(rows.frame, settings.values).select(side).distinct())


def _second_scores(job: Job, second: Steps, split: Split) -> Scores:
    """Train the second model. Its product factors are as many days behind its rows as tonight's are."""
    rows, training, night = split.inputs["interactions"], split.settings.training, split.settings.night
    keeping = Keeping(night.date, None)
    if age := job.steps.model and job.steps.model.age_days:
        older = _before(rows, night.midnight(1 - age)) if "time" in rows.frame.columns else None
        if older is None or older.latest is None:
            cause = "no row is that old" if older else "the rows have no times (--time-col)"
            job.progress.warn(f"Accuracy is that of a fresh model. Tonight's is {age:,} days old, but {cause}.")
        else:
            first = replace(second, store=job.steps.store.apart("older-holdout"), entries={})
            first.train({"interactions": older}, training, Keeping(days_from(night.date, -age), None))
            keeping = keeping._replace(models=[first.model] if first.model else [])
    return second.train(split.inputs, training, keeping)


def _second_market(job: Job, second: Steps, split: Split, tonight: Inputs) -> Market:
    """Prepare the customers and products that the second model knows or, if the rules need more, all of tonight's."""
    scores, settings = _second_scores(job, second, split), split.settings
    nights = Nights(0) if settings.rules.floor_nights > 1 else None
    with suppress(InputError):
        market = second.prepare(scores, split.inputs, settings, nights, must_match=False)
        market.checked_floors(settings.allocation)
        return market
    job.progress.warn(
        "The holdout's model knows too few customers or products for the rules, so its lists are for all of "
        "tonight's, and those that it does not know count as newcomers."
    )
    rosters = {name: _ids_of(tonight["interactions"], side, settings) for side, name in ROSTER_OF.items()}
    return second.prepare(scores, {**rosters, **split.inputs}, settings, nights, must_match=False)


def measure_accuracy(job: Job, inputs: Inputs, alpha: float) -> Accuracy:
    """Measure recall and NDCG of the run's method, top-k and most-popular. The published lists use all the data."""
    settings = job.settings.replace(audit="floors", alpha=alpha, min_utility=None)
    share, days, allocation = settings.holdout.holdout, settings.holdout.holdout_days, settings.allocation
    # Exclusions and past lists say what may be sent tonight, not how good the model is.
    inputs = {name: each for name, each in inputs.items() if name not in ("exclude", "recent")}
    what = f"the last {days:,} days" if days else f"{share:.0%} of the pairs"
    too_few = InputError(
        f"{inputs['interactions'].where} has too few pairs to hold out {what}. "
        f"Lower or drop --holdout{'-days' if days else ''}."
    )

    with job.progress.step("holdout", f"Measuring accuracy on {what}"):
        split = _by_days(inputs, settings, days) if days else _by_share(inputs, settings)
        if events.readable(split.inputs["interactions"].frame).isEmpty():
            raise too_few
        second = replace(
            job.steps, store=job.steps.store.apart("holdout"), progress=Progress(is_silent=True), entries={}
        )
        market = _second_market(job, second, split, inputs)
        lists = second.allocate(market, second.shortlist(market, allocation), allocation).lists
        start, products = _findable_pairs(market, split.held.where(events.is_seen_event(settings.seen)))
        if not len(products):
            raise too_few
        popular = _most_popular(market, allocation.k)
    compared = {allocation.method: lists.products} | {job.record.name_of_plain: lists.top, "most-popular": popular}
    hits = {method: hits_of(each, market.source.n, start, products) for method, each in compared.items()}
    return Accuracy(
        holdout=share,
        days=days,
        since=split.since,
        model_age_days=second.model.age_days if second.model else 0,
        customers=int(np.count_nonzero(np.diff(start))),
        pairs=len(products),
        methods={method: dict(accuracy(each, np.diff(start))) for method, each in hits.items()},
        slots=_by_slot(market, lists, hits[allocation.method]),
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
    """Keep the held-out pairs that a list could hold. Returns the offset of each customer's pairs, and the products."""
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
    popular = popular._replace(segment=source.segment, visible=source.visible)
    return top_of(list_candidates(popular, plain_plan(popular, k), budget=market.budget), k)
