"""Each stage with its timing, its line of progress and its reuse around it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from fairrec_spark.core.allocation.budget import highest_floor
from fairrec_spark.core.allocation.floors import zero_floor_warning
from fairrec_spark.core.allocation.limits import binding
from fairrec_spark.core.allocation.lists import Lists, top_of
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan, plain_plan
from fairrec_spark.core.allocation.spares import spares_of, spares_within_rules
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.certify import Checks, certify, shows_envy
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import copy_array
from fairrec_spark.core.scores.scoring import scores_of
from fairrec_spark.core.scores.source import NO_LIMITS
from fairrec_spark.errors import InputError
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.session.kinds import runs_here
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import spark_workers
from fairrec_spark.pipeline.store import DeltaStore, Store, key_of
from fairrec_spark.progress.display import following_tasks
from fairrec_spark.progress.log import Progress
from fairrec_spark.record import Entry
from fairrec_spark.settings import AllocationSettings, ResourceSettings, TrendSettings
from fairrec_spark.stages.allocate import Making, StoredLists, list_rows, load_allocation
from fairrec_spark.stages.evaluate import Evaluation, evaluate
from fairrec_spark.stages.namesakes import repeated_names
from fairrec_spark.stages.prepare.market import Market
from fairrec_spark.stages.shortlist import Candidates, candidate_rows, load_candidates, load_favourites
from fairrec_spark.stages.workshop import Parts
from fairrec_spark.words import count

TIMED_AS = {"factors": "train", "customers": "prepare", "candidates": "candidates", "lists": "store"}


@dataclass
class Steps:
    """The `Workshop` of a run. A step gives its stage what it reads, and the hash of just that is its reuse key."""

    spark: SparkSession
    store: Store
    progress: Progress
    resources: ResourceSettings
    tasks: int = 1  # set once the inputs are read
    caches: Caches = field(default_factory=Caches)
    entries: dict[str, Entry] = field(default_factory=dict)  # by stage

    @property
    def budget(self) -> int:
        return self.resources.memory_budget << 20

    def apart(self, name: str) -> Steps:
        """Make the steps of a second model. They keep their warnings, and their rows do not pass for the run's own."""
        return replace(self, store=self.store.apart(name), progress=Progress(is_silent=True), entries={})

    def stored(self, stage: str, make: Callable[..., Parts], *given: object) -> Stored:
        key = key_of(stage, *given)
        with self.progress.step(TIMED_AS[stage]):
            stored = self.store.find(stage, key)
            if stored:
                self.progress.reuse(stage, stored.entry.run_id)
            else:
                with closing(make(*given)) as parts:
                    stored = self.store.put(stage, key, parts, self.caches)
        if not stored.is_passing:
            self.entries[stage] = stored.entry
        return stored

    def keep_lists(self, lists: Stored) -> None:
        """Store lists that may never be published, so that `explain` can show them."""
        if lists.is_passing and isinstance(self.store, DeltaStore):
            with self.progress.step("store"):
                self.entries["lists"] = self.store.write("lists", lists.entry.key, [lists.rows]).entry

    def follow_sales(self, market: Market, settings: TrendSettings) -> Market:
        if settings.trend:
            with self.progress.step("prepare", "Finding what is selling now"):
                market = market.lifted(settings.trend)
        if settings.popularity:
            with self.progress.step("prepare", "Counting what sells to everyone"):
                market = market.with_popularity(settings.popularity)
        return market

    def shortlist(self, market: Market, settings: AllocationSettings) -> Candidates:
        """Score every pair. The settings reach the key through the plan, so that equal plans share their scoring."""
        source = market.source
        floors = market.checked_floors(settings)
        with self.progress.step("pilot", "Predicting the order in which products sell out"):
            is_fair = settings.method == "fairrec"
            plan = make_plan(source, floors, settings.k) if is_fair else plain_plan(source, settings.k)
        plan = plan._replace(k=min(settings.k + settings.spares, source.n))

        def make(*given: Any) -> Parts:
            self.progress.say(f"Scoring {source.m:,} customers x {source.n:,} products")
            with following_tasks(self.spark, "Scoring"):
                yield candidate_rows(*given, id_type=market.scores.id_type("product"), tasks=self.tasks)

        products = market.catalogue.source._replace(limits=NO_LIMITS)
        return Candidates(
            plan, self.stored("candidates", make, market.customers, products, market.catalogue.ids, plan, settings.k)
        )

    def settle(self, market: Market, candidates: Candidates) -> Market:
        """Give any own pairs their final scores."""
        if not market.source.has_own:
            return market
        with self.progress.step("load"):
            return market.with_own_scores(load_favourites(market, candidates))

    def within_rules(self, market: Market, candidates: Candidates, settings: AllocationSettings) -> Lists | None:
        """Make the lists that FairRec's limits and caps would give with no floor, if any of them binds."""
        source = market.source
        k = settings.k
        if settings.method != "fairrec" or not binding(source, k).exist:
            return None
        with self.progress.step("allocate", "Finding what the limits and caps alone would cost"):
            recipe = Recipe(k, "top-k", budget=market.budget)
            return assign(
                source, candidates.plan, load_candidates(market, candidates), market.floors(0, k), recipe
            ).lists

    def load(self, market: Market, candidates: Candidates) -> Array:
        with self.progress.step("load", "Streaming the candidates to the driver"):
            loaded = load_candidates(market, candidates)
        if not runs_here(self.spark):  # There the executors would take the round-robin's cores.
            self.store.write_meanwhile()
        return loaded

    def allocate(self, market: Market, candidates: Candidates, settings: AllocationSettings) -> StoredLists:
        """Make the certified lists, at alpha's floor or at the highest within the budget of utility."""
        made = []

        def make(market: Market, candidates: Candidates, settings: AllocationSettings) -> Parts:
            alpha = market.alpha(settings)
            choose = self.certified if settings.min_utility is None else self._within_budget
            loaded = self.load(market, candidates)
            best = top_of(loaded, candidates.plan.k if settings.spares else 0)  # Allocating uses up the candidates.
            lists, making = choose(market, candidates.plan, loaded, alpha, settings)
            del loaded
            spares = self._spares(market, candidates, best, lists)
            making = replace(making, has_spares=bool((spares < market.source.n).any()))
            made.append((lists, making))
            self.progress.say("Storing the lists")
            yield from list_rows(self.spark, market, lists, making, spares)

        stored = self.stored("lists", make, market, candidates, settings)
        self.store.write_meanwhile()
        with self.progress.step("load"):
            allocation = StoredLists(*made[0], stored) if made else load_allocation(market, stored, settings.k)
        if settings.method == "fairrec":
            self.progress.warn(_why_no_floor(market, settings, allocation.making.alpha))
        return allocation

    def _spares(self, market: Market, candidates: Candidates, best: Array, lists: Lists) -> Array:
        """Find each customer's spares. `best` is their top k, and as many more as there are to be spares."""
        wanted = max(best.shape[1] - lists.products.shape[1], 0)
        source = market.source
        if wanted:
            source = source._replace(limits=binding(source, lists.products.shape[1]))
        if not (wanted and source.limits.exist):
            return spares_of(best, lists.products, wanted, source.n)
        with self.progress.step("allocate", "Finding spares within the limits and caps"):
            fresh = partial(load_candidates, market, candidates)
            return spares_within_rules(source, candidates.plan, fresh, lists.products, wanted)

    def certified(
        self, market: Market, plan: Plan, candidates: Array, alpha: float, settings: AllocationSettings
    ) -> tuple[Lists, Making]:
        """Run the round-robin, which uses up the candidates, and then check, repair and check again."""
        source = market.source
        floors = market.floors(alpha, settings.k)
        lowest = market.split(settings.k).lowest(alpha)
        highest = market.split(settings.k).highest(alpha)
        floors_text = f"{lowest:,} to {highest:,}" if highest > lowest else f"{lowest:,}"
        with self.progress.step("allocate", f"Allocating with a floor of {floors_text}"):
            assigned = assign(source, plan, candidates, floors, _recipe(market, settings))
        with self.progress.step(
            "audit", "Checking the floors" + (" and the envy" if settings.audit != "floors" else "")
        ):
            workers = spark_workers(self.spark, market.tasks)
            workers = workers._replace(apply=self.progress.on_executors()(workers.apply))
            found = certify(source, assigned, floors, Checks(settings.audit, settings.repair, workers, settings.seed))
        return assigned.lists, Making(lowest, alpha, assigned.rescored / (source.m * source.n), *found)

    def _within_budget(
        self, market: Market, plan: Plan, candidates: Array, most: float, settings: AllocationSettings
    ) -> tuple[Lists, Making]:
        """Search on unrepaired lists, then confirm on the finished ones."""
        source = market.source
        k = settings.k
        target = settings.min_utility or 0.0
        split = market.split(k)

        def utility_of(lists: Lists) -> float:
            total = tally_here(source, lists.products, lists.top)
            if not total.valued:
                raise InputError("No score is above 0, so there is no utility to budget. Use alpha, or a transform.")
            return total.utility

        def utility_at(floor: int) -> float:
            fresh = copy_array(candidates, market.budget)
            floors = market.floors(split.alpha_for(floor), k)
            utility = utility_of(assign(source, plan, fresh, floors, _recipe(market, settings)).lists)
            self.progress.say(f"  floor {floor:,} gives a mean utility of {utility:.4f}")
            return utility

        with self.progress.step("budget", f"Searching for the highest floor with a mean utility of {target}"):
            found = highest_floor(utility_at, split.highest(most), target)
            for floor in () if found is None else range(found, -1, -1):
                fresh = copy_array(candidates, market.budget)
                lists, making = self.certified(market, plan, fresh, split.alpha_for(floor), settings)
                if utility_of(lists) >= target:
                    return lists, making
        raise InputError(
            "With no common floor, the products' own minimums, limits and caps "
            f"alone take mean utility below {target}. "
            "Relax them, or lower --min-utility."
        )

    def evaluate(self, market: Market, allocation: StoredLists) -> Evaluation:
        with self.progress.step("evaluate", "Computing the metrics"):
            evaluation = evaluate(
                market, allocation, market.floors(allocation.making.alpha, allocation.lists.products.shape[1])
            )
        if evaluation.metrics.mean_utility is None and isinstance(self.store, DeltaStore):
            _refuse_lists_without_scores(market, allocation.lists)
        self.progress.warn(repeated_names(market.catalogue.names, allocation.lists.products))
        return evaluation


def _recipe(market: Market, settings: AllocationSettings) -> Recipe:
    return Recipe(settings.k, settings.method, settings.seed, market.budget, shows_envy if settings.repair else None)


def _refuse_lists_without_scores(market: Market, lists: Lists) -> None:
    """Stop if everyone's best score is 0, since the lists then follow the ids. Negative scores still rank."""
    best = scores_of(market.source, lists.top[:, :1])
    best = best[np.isfinite(best)]
    if len(best) and not best.any():
        raise InputError(
            "Every customer's best product has the score 0, so the lists would follow the ids and nobody's taste. "
            "Check the values, and that the scores cover products that these customers may see. For scores below 0, "
            "which rank behind the pairs that have none, give --transform exp or --missing-pairs ineligible."
        )


def _why_no_floor(market: Market, settings: AllocationSettings, alpha: float) -> str | None:
    """Say which choice leaves products without a floor, if any does."""
    split = market.split(settings.k)
    counters = market.catalogue.counters
    if settings.min_utility is not None and not split.highest(alpha):
        return (
            f"The floor is 0: no higher one fits the slots and keeps utility at {settings.min_utility}. "
            f"Lower --min-utility, or give more --floor-nights than {market.floor_nights:,}."
        )
    if split.shares is None:
        return zero_floor_warning(alpha, market.source.m, settings.k, market.source.n, counters, market.floor_nights)
    without = np.count_nonzero((split.shares > 0) & market.has_floor & (split.floors(alpha) == 0))
    if not (alpha and without):
        return None
    return (
        f"The floor is 0 for {without:,} of {count(counters, market.rules.floor_by)}, as too few customers may see "
        f"them. Raise --alpha or --k, or give more --floor-nights than {market.floor_nights:,}."
    )
