"""Making a night's lists. A run, a sweep, the holdout and `tune` all come through here."""

from __future__ import annotations

from dataclasses import dataclass, field

from fairrec_spark.intake import Inputs
from fairrec_spark.pipeline.models import score
from fairrec_spark.pipeline.steps import Steps
from fairrec_spark.settings import Settings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.allocate import StoredLists
from fairrec_spark.stages.prepare.market import Market
from fairrec_spark.stages.prepare.past import Past
from fairrec_spark.stages.prepare.reads import Preparing
from fairrec_spark.stages.prepare.stage import prepare
from fairrec_spark.stages.shortlist import Candidates


@dataclass
class Night:
    """The result of each stage, as far as `make_lists` went."""

    scores: Scores
    prepared: Market | None = None  # before any trend
    market: Market = field(init=False)
    candidates: Candidates = field(init=False)
    allocation: StoredLists = field(init=False)


def make_lists(
    inputs: Inputs, settings: Settings, steps: Steps, past: Past, until: str = "allocate", begun: Night | None = None
) -> Night:
    """Run the stages in order, up to the one named. The scores and the market of `begun` are not made again."""
    night = Night(begun.scores, begun.prepared) if begun else Night(score(inputs, settings, steps, past))
    if until == "train":
        return night
    if night.prepared is None:
        market = prepare(night.scores, inputs, Preparing.of(settings), past, steps)
        with steps.progress.step("prepare"):
            night.prepared = market.with_floor_nights(settings.allocation, past)
    night.market = night.prepared
    if until == "prepare":
        return night
    night.market = steps.follow_sales(night.prepared, settings.trend)
    night.candidates = steps.shortlist(night.market, settings.allocation)  # executors -> Delta
    night.market = steps.settle(night.market, night.candidates)
    if until == "candidates":
        return night
    night.allocation = steps.allocate(night.market, night.candidates, settings.allocation)  # check, repair, check
    return night
