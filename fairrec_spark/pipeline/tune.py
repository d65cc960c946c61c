"""Find the settings whose lists would have sold most: earlier windows choose, in steps, and the last one tells."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.progress import tracking
from fairrec_spark.errors import InputError
from fairrec_spark.pipeline import backtest, describe
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.stages import allocate, evaluate, read, shortlist
from fairrec_spark.pipeline.train import choose_settings
from fairrec_spark.record import AllocationFacts, BacktestFacts, Contender, Setting, Trial, Tuned
from fairrec_spark.report.tuning import named, popularity_warning
from fairrec_spark.settings import AUTOMATIC
from fairrec_spark.stages.allocate import StoredLists
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stats import auto
from fairrec_spark.stats.choice import choose, gain

TRENDS = (0, 0.25, 0.75, 1)
POPULARITIES = (0, 0.4, 0.7, 1)
EARLIER = 2  # windows that choose


Advance = Callable[[int], object]


class Sold(NamedTuple):
    first: Array  # purchases, by customer
    repeats: int | None  # under --buy-again


@dataclass
class Backtest:
    """What each kind of list would have sold in one window, for each customer with a first purchase to find."""

    split: backtest.Split
    findable: backtest.Findable | None = None
    customers: pd.Index = field(default_factory=lambda: pd.Index([]))
    models: dict[tuple[float | None, int | None], Dataset] = field(default_factory=dict)  # by half-life and rank
    fair: dict[Setting, Sold] = field(default_factory=dict)
    top_k: dict[Setting, Sold] = field(default_factory=dict)
    popular: dict[str, Sold] = field(default_factory=dict)  # only in the last window

    @property
    def since(self) -> datetime.date:
        assert self.split.since
        return self.split.since

    def find_buyers(self, dataset: Dataset) -> None:
        self.findable = backtest.findable_pairs(dataset, self.split)
        self.customers = pd.Index(dataset.customers.ids.filter(self.findable.first.counts > 0).to_pandas())

    def prefers(self, tried: Setting, best: Setting) -> bool:
        return any(sold[tried].first.sum() > sold[best].first.sum() for sold in (self.fair, self.top_k))

    def sold(self, lists: Array) -> Sold:
        assert self.findable
        first, repeats = self.findable
        return Sold(
            first.hits(lists)[first.counts > 0].sum(axis=1), int(repeats.hits(lists).sum()) if repeats else None
        )


def tune(context: RunContext) -> None:
    """Fill the record's `tuning`. Nothing is published or stored."""
    days = context.settings.scoring.holdout_days
    assert days
    inputs = read(context)
    context.caches.keep(backtest.history_of(inputs).frame)
    choose_settings(context, inputs)
    settings = context.settings.replace(spares=0)
    start = Setting(**{name: settings.value(name) for name in AUTOMATIC})
    last = Backtest(backtest.by_days(inputs, settings, days))
    earlier = [Backtest(backtest.by_days(inputs, settings, days, back)) for back in range(EARLIER, 0, -1)]
    too_few = InputError(
        f"{backtest.history_of(inputs).where} has no purchases in its last {days:,} days that lists made "
        "before them could have held. Give a longer history, or change --holdout-days."
    )
    if not last.split.has_history:
        raise too_few
    earlier = [window for window in earlier if window.split.has_history]

    most_trials = 3 + len(TRENDS) + len(POPULARITIES)
    with tracking("Tuning", most_trials * len(earlier) + 3) as advance:
        earlier = _search(context, earlier, start, advance)
        fair = _by_customer(earlier, lambda window: window.fair)
        top_k = _by_customer(earlier, lambda window: window.top_k)
        choice = choose(fair, start)
        best_top_k = choose(top_k, start).setting
        passed = _judge_on(context, last, [start, choice.setting, best_top_k], choice.setting, advance)
    if not len(last.customers):
        raise too_few

    contenders = {
        **{name: (None, sold) for name, sold in last.popular.items()},
        "top-k": (start, last.top_k[start]),
        "top-k-tuned": (best_top_k, last.top_k[best_top_k]),
        "fair": (start, last.fair[start]),
        "fair-tuned": (choice.setting, last.fair[choice.setting]),
    }
    plain = last.top_k[start].first
    tuned = Tuned(
        days=days,
        start=start,
        chosen=choice.setting,
        is_too_little=choice.is_too_little,
        earlier=[window.since for window in earlier],
        trials=[Trial(setting=each, purchases=fair[each].sum(), top_k_purchases=top_k[each].sum()) for each in fair],
        since=last.since,
        lists={
            name: Contender(
                setting=setting, purchases=sold.first.sum(), gain=gain(sold.first, plain), repeats=sold.repeats
            )
            for name, (setting, sold) in contenders.items()
        },
        gain=gain(last.fair[choice.setting].first, last.fair[start].first),
        guarantees_met=passed if settings.allocation.method == "fairrec" else None,
    )
    context.recorder.add(BacktestFacts(tuning=tuned))
    context.progress.warn(popularity_warning(tuned))


def _search(context: RunContext, windows: list[Backtest], start: Setting, advance: Advance) -> list[Backtest]:
    """Try trends, a half-life, popularities and a rank in turn. Returns the windows that played their part."""
    trends = [_with(start, trend=power) for power in TRENDS if start.half_life_days]
    windows = _try_on(context, windows, [start, *trends], advance)
    if not windows:
        return []

    def best() -> Setting:
        return choose(_by_customer(windows, lambda window: window.fair), start).setting

    sold = _by_customer(windows, lambda window: window.fair)
    top_trend = max(sold, key=lambda setting: sold[setting].sum()).trend
    days = context.settings.scoring.holdout_days or 0
    windows = _try_model(context, windows, _other_half_life(best(), top_trend, days), best(), advance)
    windows = _try_on(context, windows, [_with(best(), popularity=weight) for weight in POPULARITIES], advance)
    for window in windows:
        window.models.clear()
    rank = context.settings.training.rank
    return _try_model(context, windows, _with(best(), rank=rank // 4 if rank >= 16 else 2 * rank), best(), advance)


def _try_model(
    context: RunContext, windows: list[Backtest], tried: Setting, best: Setting, advance: Advance
) -> list[Backtest]:
    """Try a setting that takes a training. The older windows follow only if it beats the best in the latest one."""
    latest = _try_on(context, windows[-1:], [tried], advance)
    if latest and not latest[0].prefers(tried, best):
        advance(len(windows) - 1)
        return windows
    return _try_on(context, windows[:-1], [tried], advance) + latest


def _with(setting: Setting, **changes: object) -> Setting:
    return setting.model_copy(update=changes)


def _other_half_life(setting: Setting, top_trend: float, window_days: int) -> Setting:
    """Choose the one that is worth a training. The trend that sold most tells whether the recent past matters.

    >>> now = Setting(half_life_days=40, trend=0.5)
    >>> [_other_half_life(now, top_trend, 30).half_life_days for top_trend in (0, 0.25, 0.75)]
    [None, 120, 20]
    """
    if not setting.half_life_days:
        return _with(setting, half_life_days=window_days, trend=auto.TREND)
    if not top_trend:
        return _with(setting, half_life_days=None, trend=0)
    return _with(setting, half_life_days=max(round(setting.half_life_days * (3 if top_trend < auto.TREND else 0.5)), 1))


def _try_on(context: RunContext, windows: list[Backtest], tried: list[Setting], advance: Advance) -> list[Backtest]:
    """Count what some settings would have sold in the earlier windows. Their lists need no proof."""
    for window in windows:
        try:
            with _second_model(context, window, "Choosing") as second:
                new = [setting for setting in tried if setting not in window.fair]
                for _ in _counted(context, second, window, new, proved=None):
                    advance(1)
        except InputError as error:  # such as too few products at the start of the history
            context.progress.warn(f"The window from {window.since} plays no part in the choice. {error}")
    return [window for window in windows if window.fair.keys() >= set(tried)]


def _judge_on(context: RunContext, window: Backtest, tried: list[Setting], chosen: Setting, advance: Advance) -> bool:
    """Count what the contenders would have sold in the last window. Returns whether the chosen lists pass the audit."""
    settings = window.split.settings
    passed = False
    with _second_model(context, window, "Judging") as second:
        for setting, dataset, allocation in _counted(context, second, window, tried, proved=chosen):
            advance(1)
            stats = allocation.stats
            if setting == chosen:
                passed = evaluate(second, dataset, allocation).audit.passed
            if not window.popular:
                lately = backtest.recent_buyers(dataset, window.split, settings.scoring.holdout_days or 0)
                for name, buyers in (("most-popular", dataset.sales.buyers), ("recently-popular", lately)):
                    window.popular[name] = window.sold(backtest.most_popular(dataset, buyers, settings.allocation.k))
                context.recorder.add(describe.size(dataset), AllocationFacts(alpha=stats.alpha, floor=stats.floor))
    return passed


@contextmanager
def _second_model(context: RunContext, window: Backtest, doing: str) -> Iterator[RunContext]:
    """Lend the context for a window's models. They say nothing, and their time counts as tuning."""
    second = context.for_backtest("tuning", window.split.settings)
    title = f"{doing} on the {context.settings.scoring.holdout_days:,} days from {window.since}"
    with context.progress.step("tune", title), second.progress.step("tune", quiet_within=True):
        yield second


def _model(context: RunContext, second: RunContext, window: Backtest, setting: Setting) -> Dataset:
    """Train once for each half-life and rank. Every model of a window has the same customers and products."""
    shape = setting.half_life_days, setting.rank
    if shape not in window.models:
        settings = window.split.settings.replace(half_life_days=setting.half_life_days, rank=setting.rank)
        window.models[shape] = backtest.begin(second.using(settings), window.split, context.progress)
    if not window.findable:
        window.find_buyers(window.models[shape])
    return window.models[shape]


def _counted(
    context: RunContext, second: RunContext, window: Backtest, tried: list[Setting], proved: Setting | None
) -> Iterator[tuple[Setting, Dataset, StoredLists]]:
    """Make the lists of each setting, note in the window what they sold, and yield them. Without a buyer, make none.

    Only the setting to be `proved` gets a run's audit.
    """
    split = window.split
    for setting in dict.fromkeys(tried):
        begun = _model(context, second, window, setting)
        if not len(window.customers):
            return
        audit = split.settings.allocation.audit if setting == proved else "floors"
        settings = split.settings.replace(**setting.model_dump(), audit=audit)
        dataset, candidates = shortlist(second.using(settings), begun)
        allocation = allocate(second.using(settings), dataset, candidates)
        window.fair[setting] = window.sold(allocation.lists.products)
        window.top_k[setting] = window.sold(allocation.lists.top)
        context.progress.say(f"  {named(setting)}: {window.fair[setting].first.sum():,} bought from fair lists")
        yield setting, dataset, allocation


def _by_customer(windows: Sequence[Backtest], kind: Callable[[Backtest], dict[Setting, Sold]]) -> dict[Setting, Array]:
    """Add up each customer's purchases under the settings that every window tried. A customer's are not independent."""
    return {
        setting: pd.concat(pd.Series(kind(each)[setting].first, each.customers) for each in windows)
        .groupby(level=0)
        .sum()
        .to_numpy()
        for setting in (kind(windows[0]) if windows else ())
        if all(setting in kind(each) for each in windows)
    }
