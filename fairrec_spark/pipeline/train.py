"""Tonight's scores: as they were given, from a new model, or solved against the product factors of one that is kept."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame

from fairrec_spark.inputs import Inputs, Validated, reading_of_history
from fairrec_spark.io.stored import Stored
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

LEAST_KNOWN = 0.8  # of tonight's pairs, whose products a model must know in order to be kept


class _Kept(NamedTuple):
    model: Model
    factors: Stored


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
    return TrainedFactors.stored_as(stored, model, lambda: trainer.buyers)


@dataclass
class _Trainer:
    context: RunContext
    history: Validated
    settings: TrainingSettings

    @cached_property
    def pairs(self) -> DataFrame:
        return training_pairs(self.history.frame, self.settings, self.context.tasks)

    @cached_property
    def cached_pairs(self) -> DataFrame:
        return self.context.caches.keep(self.pairs)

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
            self.buyers = buyers_in(self.cached_pairs)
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
            rows = train(self.cached_pairs, self.history, self.settings, context.tasks)
            return context.put("factors", key, [rows])

    def _solved(self, key: str, kept: _Kept) -> Stored:
        context = self.context
        context.progress.say(
            f"Solving {self.history.summary.used:,} rows against the product factors of {kept.model.trained_for}"
        )
        products = self.buyers["product"]
        parts = refresh(kept.factors, self.cached_pairs, products, self.settings, context.tasks, context.caches)
        return context.put("factors", key, parts)
