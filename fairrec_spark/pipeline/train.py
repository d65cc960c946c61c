"""Tonight's scores: as they were given, from a new model, or solved against the product factors of one that is kept."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import Inputs, Validated, reading_of_history
from fairrec_spark.io.stored import Stored
from fairrec_spark.limits import DAY
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.store import key_of
from fairrec_spark.progress.display import following_als
from fairrec_spark.record import Model
from fairrec_spark.settings import TrainingSettings
from fairrec_spark.sources import given_scores
from fairrec_spark.sources.base import Scores
from fairrec_spark.sources.factors import TrainedFactors
from fairrec_spark.sources.values import buyers_in, training_pairs
from fairrec_spark.stages.train.als import check_values, checkpoints, train
from fairrec_spark.stages.train.refresh import known_share, refresh
from fairrec_spark.stats import auto

LEAST_KNOWN = 0.8  # of tonight's pairs, whose products a model must know in order to be kept


class _Kept(NamedTuple):
    model: Model
    factors: Stored


def choose_settings(context: RunContext, inputs: Inputs) -> None:
    """Fill in the context's settings that were left to the run, and record them."""
    settings = context.settings
    history = inputs.history
    if not (history and settings.automatic):
        return
    suited = {"trend": auto.TREND, "popularity": auto.POPULARITY}
    if {"rank", "half_life_days"} & set(settings.automatic):
        with context.progress.step("train"):
            products, median_age = _size_and_age(_pairs(context, history), history.latest)
        kept = context.past.chosen_settings()
        suited["rank"] = auto.steadied(auto.suited_rank(products), kept.get("rank"))
        suited["half_life_days"] = auto.steadied(auto.suited_half_life(median_age), kept.get("half_life_days"))
    chosen = {name: suited[name] for name in settings.automatic}
    fades = {"half_life_days": float(chosen["half_life_days"])} if "half_life_days" in chosen else {}
    context.settings = settings.replace(**chosen | fades)  # A key must not tell a chosen 30 from a given one.
    context.recorder.choose(chosen)


def _pairs(context: RunContext, history: Validated) -> DataFrame:
    return context.caches.keep(training_pairs(history.frame, context.settings.training, context.tasks))


def _size_and_age(pairs: DataFrame, latest: float) -> tuple[int, float]:
    """Count the products, and find the pairs' median age in days at the time of the newest."""
    age = F.floor((latest - F.col("time")) / DAY) if "time" in pairs.columns else F.lit(0)
    products, median_age = pairs.agg(F.size(F.collect_set("product")), F.median(age)).collect()[0]
    return products, median_age or 0


def score(context: RunContext, inputs: Inputs) -> Scores:
    settings = context.settings
    past = context.past
    inputs = inputs.read_by("scores")
    if not settings.sources.trains:
        return given_scores(context.spark, inputs, settings.values)
    assert inputs.history
    check_values(inputs.history, settings.training)
    trainer = _Trainer(context, inputs.history, settings.training)
    today = settings.night.date
    shape = key_of("factors", settings.training, inputs.id_types, reading_of_history(settings))
    rows = key_of("factors", inputs.history)
    shared = [model for model in past.shared_models() if model.rows == rows]  # Another shop may use the same output.
    kept = trainer.find_kept([model for model in (*shared, *past.models()) if model.settings == shape], today)
    stored = trainer.factors(kept)
    trained_for = kept.model.trained_for if kept else today
    model = Model(
        entry=kept.model.entry if kept else stored.entry,
        trained_for=trained_for,
        age_days=(today - trained_for).days,
        settings=shape,
        rows=rows,
    )
    return TrainedFactors.stored_as(stored, model, trainer.pairs)


@dataclass
class _Trainer:
    context: RunContext
    history: Validated
    settings: TrainingSettings

    @cached_property
    def pairs(self) -> DataFrame:
        return _pairs(self.context, self.history)

    @cached_property
    def buyers(self) -> pa.Table:
        return buyers_in(self.pairs)

    def find_kept(self, models: Sequence[Model], today: datetime.date) -> _Kept | None:
        """Take the first model that is not pruned, if it knows enough. A rerun of the night that trained keeps none."""
        for model in models:
            if model.trained_for == today:
                return None
            factors = self.context.store.reopen("factors", model.entry)
            if factors:
                return _Kept(model, factors) if self._knows_enough(model, factors) else None
        return None

    def _knows_enough(self, model: Model, factors: Stored) -> bool:
        with self.context.progress.step("train"):
            known = known_share(factors, self.buyers)
        if known < LEAST_KNOWN:
            self.context.progress.warn(
                f"The model of {model.trained_for} knows the products of only {int(100 * known)}% of tonight's "
                "purchases, so it is trained again before --retrain-days is up. Product ids may have changed."
            )
        return known >= LEAST_KNOWN

    def factors(self, kept: _Kept | None) -> Stored:
        """Store tonight's factors. Rows that are just those of the kept model get its own again."""
        key = key_of("factors", self.history, self.settings)
        with self.context.progress.step("train"):
            if kept and kept.model.entry.key != key:
                key = key_of("factors", self.history, self.settings, kept.factors)
                return self.context.reuse("factors", key) or self._solved(key, kept)
            return self.context.reuse("factors", key) or self._trained(key)

    def _trained(self, key: str) -> Stored:
        context = self.context
        iterations = self.settings.iterations
        context.progress.say(f"Training ALS on {self.history.summary.used:,} rows")
        with (
            checkpoints(context.spark, context.settings.session.checkpoint_dir, iterations),
            following_als(context.spark, iterations),
        ):
            rows = train(self.pairs, self.history, self.settings, context.tasks, context.caches)
            return context.put("factors", key, [rows])

    def _solved(self, key: str, kept: _Kept) -> Stored:
        context = self.context
        context.progress.say(
            f"Solving {self.history.summary.used:,} rows against the product factors of {kept.model.trained_for}"
        )
        products = self.buyers["product"]
        parts = refresh(kept.factors, self.pairs, products, self.settings, context.tasks, context.caches)
        return context.put("factors", key, parts)
