"""Tonight's scores: as they were given, from a new model, or solved against the product factors of one that is kept."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame

from fairrec_spark.intake import Inputs, Screened, reading_of_history
from fairrec_spark.io.stored import Stored
from fairrec_spark.pipeline.steps import Steps
from fairrec_spark.pipeline.store import key_of
from fairrec_spark.progress.display import following_als
from fairrec_spark.record import Model
from fairrec_spark.settings import Settings, TrainingSettings
from fairrec_spark.sources import given_scores
from fairrec_spark.sources.base import Scores
from fairrec_spark.sources.factors import TrainedFactors
from fairrec_spark.sources.values import buyers_in, training_pairs
from fairrec_spark.stages.prepare.past import Past
from fairrec_spark.stages.train.als import check_values, checkpoints, train
from fairrec_spark.stages.train.refresh import known_share, refresh
from fairrec_spark.stages.workshop import Parts

LEAST_KNOWN = 0.8  # of tonight's pairs, whose products a model must know in order to be kept


class _Kept(NamedTuple):
    model: Model
    factors: Stored


def score(inputs: Inputs, settings: Settings, steps: Steps, past: Past) -> Scores:
    inputs = inputs.read_by("scores")
    if not settings.sources.trains:
        return given_scores(steps.spark, inputs, settings.values)
    assert inputs.history
    check_values(inputs.history, settings.training)
    trainer = _Trainer(steps, inputs.history, settings.training)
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
    steps: Steps
    history: Screened
    settings: TrainingSettings

    @cached_property
    def pairs(self) -> DataFrame:
        return training_pairs(self.history.frame, self.settings, self.steps.tasks)

    @cached_property
    def cached_pairs(self) -> DataFrame:
        return self.steps.caches.keep(self.pairs)

    @cached_property
    def buyers(self) -> pa.Table:
        return buyers_in(self.pairs)

    def find_kept(self, models: Sequence[Model], today: datetime.date) -> _Kept | None:
        """Take the first model that is not pruned, if it knows enough. A rerun of the night that trained keeps none."""
        for model in models:
            if model.trained_for == today:
                return None
            factors = self.steps.store.reopen("factors", model.entry)
            if factors:
                return _Kept(model, factors) if self._knows_enough(model, factors) else None
        return None

    def _knows_enough(self, model: Model, factors: Stored) -> bool:
        with self.steps.progress.step("train"):
            self.buyers = buyers_in(self.cached_pairs)
            known = known_share(factors, self.buyers)
        if known < LEAST_KNOWN:
            self.steps.progress.warn(
                f"The model of {model.trained_for} knows the products of only {int(100 * known)}% of tonight's "
                "purchases, so it is trained again before --retrain-days is up. Product ids may have changed."
            )
        return known >= LEAST_KNOWN

    def factors(self, kept: _Kept | None) -> Stored:
        """Store tonight's factors. Rows that are just those of the kept model get its own again."""
        if kept and kept.model.entry.key != key_of("factors", self.history, self.settings):
            solve = partial(self._solve, date=kept.model.trained_for)
            return self.steps.stored("factors", solve, self.history, self.settings, kept.factors)
        return self.steps.stored("factors", self._train, self.history, self.settings)

    def _train(self, history: Screened, settings: TrainingSettings) -> Parts:
        steps = self.steps
        steps.progress.say(f"Training ALS on {history.summary.used:,} rows")
        with (
            checkpoints(steps.spark, steps.resources.checkpoint_dir, settings.iterations),
            following_als(steps.spark, settings.iterations),
        ):
            yield train(self.cached_pairs, history, settings, steps.tasks)

    def _solve(self, history: Screened, settings: TrainingSettings, kept: Stored, date: datetime.date) -> Parts:
        steps = self.steps
        steps.progress.say(f"Solving {history.summary.used:,} rows against the product factors of {date}")
        yield from refresh(kept, self.cached_pairs, self.buyers["product"], settings, steps.tasks, steps.caches)
