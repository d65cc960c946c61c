"""Find the half-life and the trend whose lists would have sold most: earlier windows choose, and the last one tells."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fairrec_spark.core.metrics.accuracy import hits_of
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.progress import tracking
from fairrec_spark.errors import InputError
from fairrec_spark.evidence.choice import DEFAULTS, choose, gain
from fairrec_spark.io.caches import Caches
from fairrec_spark.pipeline import backtest
from fairrec_spark.pipeline.job import Job
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.pipeline.steps import Keeping, Steps
from fairrec_spark.record import Contender, Setting, Trial, Tuned
from fairrec_spark.report.tuning import named, popularity_warning
from fairrec_spark.stages.evaluate import evaluate
from fairrec_spark.stages.prepare.market import Market
from fairrec_spark.stages.prepare.trend import lifts_of

HALF_LIVES = (1, 3)  # in windows
POWERS = (0, 0.25, 0.5, 0.75, 1)
EARLIER = 2  # windows that choose; each costs a training for every half-life


@dataclass
class Window:
    """What each kind of list would have sold in one window, for each customer with a purchase to find."""

    split: backtest.Split
    customers: pd.Index = field(default_factory=lambda: pd.Index([]))
    fair: dict[Setting, Array] = field(default_factory=dict)
    top_k: dict[Setting, Array] = field(default_factory=dict)
    popular: Array = field(default_factory=lambda: np.empty(0, int))
    passed: dict[Setting, bool] = field(default_factory=dict)  # by the audit, in the last window

    @property
    def since(self) -> datetime.date:
        assert self.split.since
        return self.split.since


def tune(job: Job) -> None:
    """Fill the record's `tuning`. Nothing is published or stored."""
    days = job.settings.holdout.holdout_days
    assert days
    job.settings = settings = job.settings.replace(half_life_days=None, trend=0.0, no_repeat_days=0)
    inputs = job.read()
    last, *earlier = (Window(backtest.by_days(inputs, settings, days, back)) for back in range(EARLIER + 1))
    too_few = InputError(
        f"{inputs['interactions'].where} has no purchases in its last {days:,} days that lists made before them could "
        "have held. Give a longer history, or change --holdout-days."
    )
    if not last.split.has_history:
        raise too_few
    earlier = [window for window in earlier[::-1] if window.split.has_history]
    tried = [DEFAULTS, *(Setting(half_life_days=days * each, trend=power) for each in HALF_LIVES for power in POWERS)]

    with tracking("Tuning", len(tried) * len(earlier) + len(HALF_LIVES) + 1) as advance:
        for window in earlier:
            try:
                _try(job, window, tried, advance, is_last=False)
            except InputError as error:  # such as too few products at the start of the history
                job.progress.warn(f"The window from {window.since} plays no part in the choice. {error}")
        earlier = [window for window in earlier if len(window.fair) == len(tried)]
        fair, top_k = (
            _by_customer(earlier, lambda window: window.fair),
            _by_customer(earlier, lambda window: window.top_k),
        )
        choice, best_top_k = choose(fair), choose(top_k).setting
        _try(job, last, {DEFAULTS, choice.setting, best_top_k}, advance, is_last=True)
    if not len(last.customers):
        raise too_few

    contenders = {
        "recently-popular": (None, last.popular),
        "top-k": (DEFAULTS, last.top_k[DEFAULTS]),
        "top-k-tuned": (best_top_k, last.top_k[best_top_k]),
        "fair": (DEFAULTS, last.fair[DEFAULTS]),
        "fair-tuned": (choice.setting, last.fair[choice.setting]),
    }
    job.record.tuning = Tuned(
        days=days,
        chosen=choice.setting,
        is_too_little=choice.is_too_little,
        earlier=[window.since for window in earlier],
        trials=[Trial(setting=each, purchases=fair[each].sum(), top_k_purchases=top_k[each].sum()) for each in fair],
        since=last.since,
        lists={
            name: Contender(setting=setting, purchases=bought.sum(), gain=gain(bought, last.top_k[DEFAULTS]))
            for name, (setting, bought) in contenders.items()
        },
        gain=gain(last.fair[choice.setting], last.fair[DEFAULTS]),
        guarantees_met=last.passed[choice.setting] if settings.allocation.method == "fairrec" else None,
    )
    job.progress.warn(popularity_warning(job.record.tuning))


def _try(job: Job, window: Window, tried: Collection[Setting], advance: Callable[[int], object], is_last: bool) -> None:
    """Make the lists of each setting, and count what they hold of the window's purchases."""
    split, settings = window.split, window.split.settings
    allocation = (settings if is_last else settings.replace(audit="floors")).allocation
    second = replace(job.steps, progress=Progress(is_silent=True), caches=Caches(), entries={})
    title = f"{'Judging' if is_last else 'Choosing'} on the {settings.holdout.holdout_days:,} days from {split.since}"
    with job.progress.step("tune", title), second.progress.step("tune", quiet_within=True):
        for setting, market in _markets(job, second, split, tried):
            if setting == DEFAULTS:  # Every model of a window has the same customers and products.
                start, products = backtest.findable_pairs(market, split)
                buyers = np.flatnonzero(np.diff(start))
                window.customers = pd.Index(market.customers.ids.take(buyers).to_pandas())
            if not len(buyers):
                return
            made = second.allocate(market, second.shortlist(market, allocation), allocation)
            window.fair[setting], window.top_k[setting] = (
                hits_of(lists, market.source.n, start, products)[buyers].sum(axis=1)
                for lists in (made.lists.products, made.lists.top)
            )
            job.progress.say(f"  {named(setting)}: {window.fair[setting].sum():,} bought")
            advance(1)
            if is_last:
                floors = market.floors(made.facts.alpha, allocation.k)
                window.passed[setting] = evaluate(market, made, floors).audit.passed
            if is_last and setting == DEFAULTS:
                lately = backtest.recent_buyers(market, split, settings.holdout.holdout_days or 0)
                popular = backtest.most_popular(market, lately, allocation.k)
                window.popular = hits_of(popular, market.source.n, start, products)[buyers].sum(axis=1)
                job.record.customers, job.record.products = market.source.m, market.source.n
                job.record.alpha, job.record.floor = made.facts.alpha, made.facts.floor


def _markets(
    job: Job, second: Steps, split: backtest.Split, tried: Collection[Setting]
) -> Iterator[tuple[Setting, Market]]:
    """Train once for each half-life, and yield the market of each of its powers. The defaults come first."""
    for half_life in sorted({each.half_life_days for each in tried}, key=lambda days: days or 0):
        training = split.settings.replace(half_life_days=half_life).training
        try:
            scores = second.train(split.inputs, training, Keeping(split.settings.night.date, None))
            market = backtest.market_of(second, scores, split, job.progress)
        finally:
            second.caches.release()
        own = sorted((each for each in tried if each.half_life_days == half_life), key=lambda each: each.trend)
        lifts = lifts_of(market.catalogue.ids, split.inputs["interactions"], training) if own[-1].trend else None
        for setting in own:
            yield setting, market if lifts is None else market.lifted(lifts, setting.trend)


def _by_customer(windows: Sequence[Window], kind: Callable[[Window], dict[Setting, Array]]) -> dict[Setting, Array]:
    """Add up each customer's purchases over the windows, since one customer's windows are not independent."""
    return {
        setting: pd.concat(pd.Series(kind(each)[setting], each.customers) for each in windows)
        .groupby(level=0)
        .sum()
        .to_numpy()
        for setting in (kind(windows[0]) if windows else ())
    }
