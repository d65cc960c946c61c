"""What the holdout and `tune` share: a second model that has not seen some rows, and the purchases to find in them."""

from __future__ import annotations

import datetime
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import top_of
from fairrec_spark.core.allocation.pilot import plain_plan
from fairrec_spark.core.candidates.listing import list_candidates
from fairrec_spark.core.metrics.accuracy import HeldOutPairs
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.scoring import scores_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import MASTER_LISTS, SIDES, Inputs, Validated, events
from fairrec_spark.io.transfer import stream
from fairrec_spark.limits import DAY
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.prepare import prepare
from fairrec_spark.pipeline.train import score
from fairrec_spark.progress.log import Progress
from fairrec_spark.settings import Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.sources.values import buyers_in
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.selling import by_product

PRECISION = 1_000_000


class Split(NamedTuple):
    """What the second model may learn from, and what it has to find."""

    inputs: Inputs
    settings: Settings
    held: DataFrame
    whole: Validated  # the rows of both
    since: datetime.date | None = None

    @property
    def has_history(self) -> bool:
        return not events.readable(history_of(self.inputs).frame).isEmpty()


def _only(rows: Validated, condition: Column, how: str) -> Validated:
    part = rows.changed(rows.frame.where(condition), how)
    if "time" not in rows.frame.columns:
        return part
    return replace(part, latest=events.readable(part.frame).agg(F.max("time")).collect()[0][0])


def _cut(inputs: Inputs, is_known: Column, how: str) -> Inputs:
    """See the inputs as a backtest does. Each kind says whether it is kept, cut to the known rows, or dropped."""
    kept = inputs.where(lambda kind: kind.in_backtest == "kept")
    cut = [_only(each, is_known, how) for each in inputs.where(lambda kind: kind.in_backtest == "cut")]
    return Inputs.of(*kept, *cut)


def as_of(inputs: Inputs, settings: Settings, date: datetime.date) -> tuple[Inputs, Settings]:
    """See the inputs and the settings as a run for an earlier date would have."""
    settings = settings.replace(run_date=date)
    end = settings.night.midnight(1)
    return _cut(inputs, F.col("time").isNull() | (F.col("time") < end), f"before {end}"), settings


def history_of(inputs: Inputs) -> Validated:
    assert inputs.history
    return inputs.history


def by_share(inputs: Inputs, settings: Settings) -> Split:
    """Hold out a share of the pairs, chosen by a hash."""
    rows = history_of(inputs)
    share = settings.scoring.holdout
    seed = settings.training.seed
    draw = F.xxhash64(F.lit(seed), F.col("customer").cast("string"), F.col("product").cast("string"))
    is_held = F.pmod(draw, F.lit(PRECISION)) < round(share * PRECISION)
    known = _cut(inputs, ~is_held, f"kept {share} {seed}")
    return Split(known, settings.replace(include_seen=False), rows.frame.where(is_held), rows)


def by_days(inputs: Inputs, settings: Settings, days: int, back: int = 0) -> Split:
    """Hold out the last days that the data has or, going `back` so many such windows, those of an earlier one.

    Without a catalog, the products are all that were known by the window's end: what was first sold in it is new.
    """
    last_day = datetime.datetime.fromtimestamp(history_of(inputs).latest, settings.night.zone).date()
    window_end = days_from(last_day, -days * back)
    whole = history_of(as_of(inputs, settings, window_end)[0] if back else inputs)
    known, then = as_of(inputs, settings, days_from(window_end, -days))
    if not known.master_list("product"):
        known = known.updated(_master_list_of(whole, "product", settings))
    held = whole.frame.where(F.col("time") >= then.night.midnight(1))
    return Split(known, then, held, whole, since=days_from(then.night.date, 1))


def _master_list_of(rows: Validated, side: str, settings: Settings) -> Validated:
    """Make an audience or a catalog of all the ids that tonight's model knows."""
    return replace(
        rows, kind=MASTER_LISTS[side], frame=events.weighted(rows.frame, settings.values).select(side).distinct()
    )


def begin(second: RunContext, split: Split, progress: Progress) -> Dataset:
    """Train the second model, and prepare the customers and products that it knows.

    If the rules need more than those, all of tonight's take part.
    """
    settings = second.settings
    scores = score(second, split.inputs)
    with suppress(InputError):
        dataset = prepare(second, scores, split.inputs)
        dataset.checked_floors(settings.allocation)
        return dataset
    progress.warn(
        "The holdout's model knows too few customers or products for the rules, so its lists are for all of "
        "tonight's, and those that it does not know count as newcomers."
    )
    master_lists = (
        _master_list_of(split.whole, side, settings) for side in SIDES if not split.inputs.master_list(side)
    )
    return prepare(second, scores, split.inputs.updated(*master_lists))


class Findable(NamedTuple):
    """The held-out pairs that a list could hold."""

    first: HeldOutPairs
    repeats: HeldOutPairs | None  # Under --buy-again, those that were bought before are counted apart.


def findable_pairs(dataset: Dataset, split: Split) -> Findable:
    settings = split.settings
    is_purchase = events.is_purchase(settings.history, settings.values)
    revenue = F.nanvl("revenue", F.lit(0.0)) if "revenue" in split.held.columns else F.lit(0.0)
    bought = split.held.where(is_purchase).groupBy(*SIDES).agg(F.coalesce(F.sum(revenue), F.lit(0.0)).alias("revenue"))
    earlier = (
        events.sales(history_of(split.inputs).frame, settings.history, settings.values)
        if settings.history.buy_again
        else None
    )
    if earlier is not None:
        bought = bought.join(
            earlier.select(*SIDES).distinct().withColumn("is_repeat", F.lit(True)), list(SIDES), "left"
        )
    pairs = stream(bought)
    customers = pc.index_in(pairs["customer"], dataset.customers.ids).fill_null(-1).to_numpy()
    products = pc.index_in(pairs["product"], dataset.catalog.ids).fill_null(-1).to_numpy()
    known = np.flatnonzero((customers >= 0) & (products >= 0))
    known = known[np.isfinite(scores_of(dataset.source, products[known, None], customers[known])[:, 0])]

    def wanted(rows: Array) -> HeldOutPairs:
        return HeldOutPairs.of(
            customers[rows], products[rows], pairs["revenue"].to_numpy()[rows], dataset.source.m, dataset.source.n
        )

    if earlier is None:
        return Findable(wanted(known), None)
    is_repeat = pairs["is_repeat"].is_valid().to_numpy()[known]
    return Findable(wanted(known[~is_repeat]), wanted(known[is_repeat]))


def recent_buyers(dataset: Dataset, split: Split, days: float) -> Array:
    """Count each product's buyers in the last days that the second model has seen. Earlier buyers break ties."""
    rows = history_of(split.inputs)
    ever = dataset.sales.buyers
    assert ever is not None
    is_recent = (F.col("time") >= rows.latest - days * DAY) & events.is_seen_event(split.settings.history)
    lately = replace(rows, frame=rows.frame.where(is_recent))
    pairs = events.weighted(aligned(lately, dataset.scores), split.settings.values).select(*SIDES).distinct()
    return by_product(dataset.catalog.ids, buyers_in(pairs), "buyers", 0) + ever / (ever.max() + 1)


def most_popular(dataset: Dataset, buyers: Array | None, k: int) -> Array:
    """Give each customer the k products with the most buyers, of those that they may see."""
    assert buyers is not None
    source = dataset.source
    popular = score_model.from_factors(np.ones((source.m, 1)), buyers.astype(np.float64)[:, None])
    popular = popular._replace(excluded_start=source.excluded_start, excluded_product=source.excluded_product)
    popular = popular._replace(segment=source.segment, visible=source.visible)
    return top_of(list_candidates(popular, plain_plan(popular, k), budget=dataset.budget), k)
