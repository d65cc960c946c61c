"""Find the settings whose lists would have sold most: earlier windows choose, in steps, and the last one tells."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.progress import tracking
from fairrec_spark.errors import InputError
from fairrec_spark.io.caches import Caches
from fairrec_spark.pipeline import backtest, describe
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.stages import allocate, evaluate, read, shortlist
from fairrec_spark.record import AllocationFacts, BacktestFacts, Contender, Setting, Trial, Tuned
from fairrec_spark.report.tuning import named, popularity_warning
from fairrec_spark.settings.training import suited_rank
from fairrec_spark.stages.allocate import StoredLists
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stats.choice import choose, gain

HALF_LIVES = (1, 3)  # in windows
POWERS = (0, 0.25, 0.5, 0.75, 1)
POPULARITIES = (0.25, 0.5, 0.75, 1)
USUAL_POPULARITY = 0.5  # at which other ranks are tried too, if none was chosen
EARLIER = 2  # windows that choose; each costs a training for every half-life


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
    models: dict[tuple[int | None, int | None], Dataset] = field(default_factory=dict)  # by half-life and rank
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
    start = Setting(half_life_days=None, trend=0, popularity=0, rank=context.settings.training.rank)
    settings = context.settings.replace(**start.model_dump(), spares=0)
    inputs = read(context)
    last, *earlier = (Backtest(backtest.by_days(inputs, settings, days, back)) for back in range(EARLIER + 1))
    too_few = InputError(
        f"{backtest.history_of(inputs).where} has no purchases in its last {days:,} days that lists made "
        "before them could have held. Give a longer history, or change --holdout-days."
    )
    if not last.split.has_history:
        raise too_few
    earlier = [window for window in earlier[::-1] if window.split.has_history]

    most_trials = 1 + len(HALF_LIVES) * len(POWERS) + len(POPULARITIES) + 4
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
    """Try the half-lives with the trends, then popularities, then ranks. Returns the windows that played their part."""
    days = context.settings.scoring.holdout_days or 0
    fading = [_with(start, half_life_days=days * each, trend=power) for each in HALF_LIVES for power in POWERS]
    windows = _try_on(context, windows, [start, *fading], advance)
    if not windows:
        return []
    best = choose(_by_customer(windows, lambda window: window.fair), start).setting
    windows = _try_on(context, windows, [_with(best, popularity=weight) for weight in POPULARITIES], advance)
    best = choose(_by_customer(windows, lambda window: window.fair), start).setting
    products = max((dataset.catalog.known for each in windows for dataset in each.models.values()), default=0)
    for window in windows:
        window.models.clear()
    weights = (0, best.popularity or USUAL_POPULARITY)
    ranks = _other_ranks(context.settings.training.rank, products)
    return _try_on(
        context, windows, [_with(best, rank=rank, popularity=each) for rank in ranks for each in weights], advance
    )


def _with(setting: Setting, **changes: object) -> Setting:
    return setting.model_copy(update=changes)


def _other_ranks(rank: int, products: int) -> list[int]:
    """Choose at most two: one a long step away, and the one that suits so many products.

    >>> _other_ranks(32, 167), _other_ranks(32, 4_000), _other_ranks(4, 167)
    ([8, 4], [8], [8])
    """
    far = rank // 4 if rank >= 16 else 2 * rank
    return sorted({far, suited_rank(products)} - {rank}, reverse=True)


def _try_on(context: RunContext, windows: list[Backtest], tried: list[Setting], advance: Advance) -> list[Backtest]:
    """Count what some settings would have sold in the earlier windows. Their lists need no proof."""
    for window in windows:
        try:
            with _second_model(context, window, "Choosing") as second:
                for _ in _counted(context, second, window, tried, proved=None):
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
                for name, buyers in (("most-popular", dataset.catalog.buyers), ("recently-popular", lately)):
                    window.popular[name] = window.sold(backtest.most_popular(dataset, buyers, settings.allocation.k))
                context.recorder.add(describe.size(dataset), AllocationFacts(alpha=stats.alpha, floor=stats.floor))
    return passed


@contextmanager
def _second_model(context: RunContext, window: Backtest, doing: str) -> Iterator[RunContext]:
    """Lend the context for a window's models. They say nothing, and their time counts as tuning."""
    second = replace(context.for_backtest("tuning", window.split.settings), caches=Caches())
    title = f"{doing} on the {context.settings.scoring.holdout_days:,} days from {window.since}"
    with context.progress.step("tune", title), second.progress.step("tune", quiet_within=True):
        yield second


def _model(context: RunContext, second: RunContext, window: Backtest, setting: Setting) -> Dataset:
    """Train once for each half-life and rank. Every model of a window has the same customers and products."""
    shape = setting.half_life_days, setting.rank
    if shape not in window.models:
        settings = window.split.settings.replace(half_life_days=setting.half_life_days, rank=setting.rank)
        try:
            window.models[shape] = backtest.begin(second.using(settings), window.split, context.progress)
        finally:
            second.caches.release()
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
    """Add up each customer's purchases over the windows, since one customer's windows are not independent."""
    return {
        setting: pd.concat(pd.Series(kind(each)[setting].first, each.customers) for each in windows)
        .groupby(level=0)
        .sum()
        .to_numpy()
        for setting in (kind(windows[0]) if windows else ())
    }
