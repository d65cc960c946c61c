"""Held-out accuracy: a second model, trained without some pairs, has to find them again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fairrec_spark.core.allocation.lists import FLOOR, REPAIR, TOP, Lists
from fairrec_spark.core.metrics.accuracy import accuracy
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import copy_array
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs
from fairrec_spark.pipeline import backtest
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.stages import certified_lists, shortlist, to_driver, within_rules
from fairrec_spark.pipeline.train import score
from fairrec_spark.record import WITHIN_RULES, Accuracy, BacktestFacts, Hits, Interval, Measures
from fairrec_spark.settings import AllocationSettings, Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.sources.base import Scores
from fairrec_spark.sources.factors import TrainedFactors
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.past import Past
from fairrec_spark.stages.shortlist import Candidates
from fairrec_spark.stats.choice import gain

LATELY = 30  # days, where the holdout has none of its own


def _past_of(context: RunContext, split: backtest.Split, age: int) -> Past:
    """Give the second model product factors that are as many days behind its rows as tonight's are."""
    if not age:
        return Past()
    cause = "the rows have no times (--time-col)"
    if split.settings.columns.time_col:
        cause = "no row is that old"
        older, then = backtest.as_of(split.inputs, split.settings, days_from(split.settings.night.date, -age))
        if backtest.history_of(older).latest is not None:
            scores = score(context.for_backtest("older-holdout", then), older)
            assert isinstance(scores, TrainedFactors)
            return Past([scores.model])
    context.progress.warn(f"Accuracy is that of a fresh model. Tonight's is {age:,} days old, but {cause}.")
    return Past()


def _age_of(scores: Scores) -> int:
    return scores.model.age_days if isinstance(scores, TrainedFactors) else 0


@dataclass(frozen=True)
class HeldOut:
    """A second model with its candidates, and the purchases that its lists should hold."""

    split: backtest.Split
    second: RunContext
    dataset: Dataset
    candidates: Candidates
    loaded: Array  # the candidates, on the driver
    findable: backtest.Findable

    @classmethod
    def begin(cls, context: RunContext, inputs: Inputs, tonights: Scores, widest: Settings) -> HeldOut:
        """Train and score. The candidates serve lists up to the k and the alpha of `widest`."""
        days = widest.scoring.holdout_days
        what = f"the last {days:,} days" if days else f"{widest.scoring.holdout:.0%} of the pairs"
        too_few = InputError(
            f"{backtest.history_of(inputs).where} has too few pairs to hold out {what}. "
            f"Lower or drop --holdout{'-days' if days else ''}."
        )
        context.progress.say(f"Measuring accuracy on {what}")
        split = backtest.by_days(inputs, widest, days) if days else backtest.by_share(inputs, widest)
        if not split.has_history:
            raise too_few
        second = context.for_backtest("holdout", split.settings, _past_of(context, split, _age_of(tonights)))
        dataset, candidates = shortlist(second, backtest.begin(second, split, context.progress))
        findable = backtest.findable_pairs(dataset, split)
        if not len(findable.first.codes):
            raise too_few
        return cls(split, second, dataset, candidates, to_driver(second, dataset, candidates), findable)

    def lists(self, settings: AllocationSettings) -> Lists:
        """Make the lists of some settings. They meet their floors, and need no proof."""
        dataset = self.dataset
        unproved = settings.model_copy(update={"audit": "floors"})
        fresh = copy_array(self.loaded, dataset.budget)
        return certified_lists(self.second, dataset, self.candidates.plan, fresh, settings.alpha, unproved)[0]

    def _gain(self, lists: Lists) -> Interval:
        ours, top_k = (self.findable.first.hits(each).sum(axis=1) for each in (lists.products, lists.top))
        return gain(ours, top_k)

    def _sold(self, lists: Array) -> Measures:
        first, repeats = self.findable
        sold: Measures = {"hits": int(first.hits(lists).sum())}
        if repeats:
            sold["repeat_hits"] = int(repeats.hits(lists).sum())
        if "revenue" in self.split.held.columns:
            sold["revenue"] = first.revenue_of(lists)
        return sold

    def sales(self, settings: AllocationSettings) -> Measures:
        """Count what one point of a sweep and its plain top-k hold. The interval is that of their difference."""
        lists = self.lists(settings)
        top_k = self._sold(lists.top)
        found = self._gain(lists)
        base = top_k["hits"] or 0
        interval = {"hits_low": base + found.low, "hits_high": base + found.high}
        return self._sold(lists.products) | interval | {f"top_k_{name}": value for name, value in top_k.items()}

    def accuracy(self, settings: AllocationSettings, name_of_plain: str) -> BacktestFacts:
        """Measure recall and NDCG of the settings' lists, of top-k and of what is popular."""
        dataset = self.dataset
        holdout = self.split.settings.scoring
        first = self.findable.first
        lists = self.lists(settings)
        compared = {settings.method: lists.products} | {name_of_plain: lists.top}
        without_floors = within_rules(self.second, dataset, self.candidates, settings)
        if without_floors:
            compared[WITHIN_RULES] = without_floors.products
        compared["most-popular"] = backtest.most_popular(dataset, dataset.sales.buyers, settings.k)
        if self.split.settings.columns.time_col:
            lately = backtest.recent_buyers(dataset, self.split, holdout.holdout_days or LATELY)
            compared["recently-popular"] = backtest.most_popular(dataset, lately, settings.k)
        found = Accuracy(
            holdout=holdout.holdout,
            days=holdout.holdout_days,
            since=self.split.since,
            model_age_days=_age_of(dataset.scores),
            customers=int(np.count_nonzero(first.counts)),
            pairs=len(first.codes),
            methods={
                name: accuracy(first.hits(each), first.counts) | self._sold(each) for name, each in compared.items()
            },
            slots=_by_slot(dataset, lists, first.hits(compared[settings.method])),
            gain=self._gain(lists),
        )
        return BacktestFacts(accuracy=found)


def measure_accuracy(context: RunContext, inputs: Inputs, tonights: Scores, alpha: float) -> BacktestFacts:
    """Measure lists like the run's on held-out pairs. The published lists use all the data."""
    settings = context.settings.replace(alpha=alpha, min_utility=None, spares=0)
    with context.progress.step("holdout"):
        held_out = HeldOut.begin(context, inputs, tonights, settings)
        return held_out.accuracy(settings.allocation, context.recorder.record.name_of_plain)


def _by_slot(dataset: Dataset, lists: Lists, hits: Array) -> dict[str, Hits]:
    is_filled = lists.products < dataset.source.n
    kinds = {
        "floor": is_filled & np.isin(lists.reasons, (FLOOR, REPAIR)),
        "top_up": is_filled & (lists.reasons == TOP),
        "new_products": np.append(dataset.catalog.is_new, False)[lists.products],
    }
    return {kind: Hits(slots=int(slots.sum()), bought=int(hits[slots].sum())) for kind, slots in kinds.items()}
