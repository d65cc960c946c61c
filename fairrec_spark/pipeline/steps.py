"""Each stage with its timing, its line of progress and its reuse around it."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from pyspark.sql import SparkSession

from fairrec_spark.core.allocation.budget import highest_floor
from fairrec_spark.core.allocation.floors import alpha_for, zero_floor_warning
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.allocation.methods import assign
from fairrec_spark.core.allocation.pilot import make_plan, plain_plan
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.certify import certify
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import copy_array
from fairrec_spark.errors import InputError
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.readers.inputs import Opener
from fairrec_spark.io.transfer import Rows, spark_workers
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.pipeline.store import Store, key_of
from fairrec_spark.record import Entry, Model
from fairrec_spark.settings import SOURCES, Settings
from fairrec_spark.stages.allocate import Allocation, Facts, list_rows, load_allocation
from fairrec_spark.stages.candidates import Candidates, candidate_rows, load_candidates
from fairrec_spark.stages.catalogue import load_catalogue
from fairrec_spark.stages.customers import customer_rows, load_customers
from fairrec_spark.stages.evaluate import Evaluation, evaluate
from fairrec_spark.stages.matching import match_side_files
from fairrec_spark.stages.nights import Nights
from fairrec_spark.stages.prepare import Market, count_tasks, warnings_of
from fairrec_spark.stages.read import Screened, screen
from fairrec_spark.stages.refresh import refresh
from fairrec_spark.stages.scores import Scores, from_inputs, from_model, id_types
from fairrec_spark.stages.stored import Stored
from fairrec_spark.stages.train import check_values, train

log = logging.getLogger(__name__)

Inputs = Mapping[str, Screened]
MODEL_COLUMNS = ("customer_col", "product_col", "value_col", "time_col", "event_col", "ids")


def _digest(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _training_settings(settings: Settings) -> list[object]:
    """All that the factors depend on, besides the rows."""
    options = settings.group("training") | settings.given("half_life_days", "event_weights")
    del options["holdout"], options["holdout_days"], options["checkpoint_dir"], options["retrain_days"]
    return [options, settings.seed, settings.combine]


@dataclass
class Steps:
    spark: SparkSession
    store: Store
    progress: Progress
    caches: Caches = field(default_factory=Caches)
    model: Model | None = None
    entries: dict[str, Entry] = field(default_factory=dict)  # by stage

    def _stored(
        self, stage: str, ingredients: Sequence[object], make: Callable[[], Iterable[Rows]], doing: str
    ) -> Stored:
        """The stored result that came from these ingredients, or a new one."""
        key = key_of(stage, *ingredients)
        with self.progress.step({"factors": "train", "customers": "prepare", "lists": "store"}.get(stage, stage)):
            if stored := self.store.find(stage, key):
                self.progress.reuse(stage, stored.entry.run_id)
            else:
                if doing:
                    log.info("%s", doing)
                stored = self.store.put(stage, key, make())
        self.entries[stage] = stored.entry
        return stored

    def read(self, openers: Mapping[str, Opener], settings: Settings) -> Inputs:
        inputs = {}
        for name, opener in openers.items():
            with self.progress.step("read", f"Reading the {name.replace('_', ' ')}"):
                inputs[name] = screen(name, opener(self.spark), settings, self.caches)
            self.progress.warn(*inputs[name].warnings)
        return inputs

    def train(self, inputs: Inputs, settings: Settings, recent: Sequence[Model] = ()) -> Scores:
        """ALS's scores, or those that were given. The product factors of one of the `recent` models may be kept."""
        if not settings.trains:
            return from_inputs(self.spark, inputs, settings)
        rows, tasks = inputs["interactions"], count_tasks(self.spark, inputs, settings)
        self.progress.warn(check_values(rows, settings))
        ingredients, date = [rows.fingerprint, *_training_settings(settings)], settings.run_date
        shape = key_of("factors", _training_settings(settings), id_types(inputs), settings.given(*MODEL_COLUMNS))
        assert date
        model, kept = self._newest_kept([model for model in recent if model.settings == shape])
        if model and kept and model.entry.key != key_of("factors", *ingredients):
            make = partial(refresh, from_model(kept), rows, settings, tasks, self.caches)
            doing = f"Solving {rows.rows:,} rows against the product factors of {model.trained_for}"
            stored = self._stored("factors", [rows.fingerprint, model.entry], make, doing)
        else:
            make = partial(train, self.spark, rows, settings, tasks, self.caches)
            stored = self._stored("factors", ingredients, make, f"Training ALS on {rows.rows:,} rows")
        model = model or Model(entry=stored.entry, trained_for=date, age_days=0, settings=shape)
        self.model = model.model_copy(update={"age_days": (date - model.trained_for).days})
        return from_model(stored)

    def _newest_kept(self, models: Sequence[Model]) -> tuple[Model, Stored] | tuple[None, None]:
        """The first of them whose factors were not pruned."""
        for model in models:
            if kept := self.store.reopen("factors", model.entry):
                return model, kept
        return None, None

    def prepare(self, scores: Scores, inputs: Inputs, settings: Settings, nights: Nights | None) -> Market:
        with self.progress.step("prepare", "Collecting the products"):
            inputs, unmatched, warning = match_side_files(scores, inputs, settings.ids == "tidy")
            self.progress.warn(warning)
            catalogue = load_catalogue(scores, inputs, settings)
        tasks, budget = count_tasks(self.spark, inputs, settings), settings.memory_budget << 20
        has_newcomers = "audience" in unmatched and unmatched["audience"].rows > 0
        ingredients = [
            scores.model,
            {name: screened.fingerprint for name, screened in inputs.items()},
            {name: value for name, value in settings.group("scores").items() if name not in SOURCES},
            [settings.include_seen, settings.combine, settings.partitions],
            settings.order == "id" or [settings.seed, settings.run_date],
            [settings.ids, settings.event_weights],
            [settings.seen_events, settings.seen_days and [settings.seen_days, settings.run_date]],
        ]
        stored = self._stored(
            "customers",
            ingredients,
            lambda: [customer_rows(scores, catalogue, inputs, has_newcomers, tasks, settings)],
            "Putting the customers in turn order",
        )
        with self.progress.step("prepare", "Loading the customers"):
            market = Market(
                scores, catalogue, load_customers(scores, catalogue, stored, budget), unmatched, tasks, budget, nights
            )
            self.progress.warn(*warnings_of(market, settings))
        return market

    def shortlist(self, market: Market, settings: Settings) -> Candidates:
        source, k = market.source, settings.k
        market.check_rules(floors := market.floors(market.floor(settings), settings), settings)
        with self.progress.step("pilot", "Predicting the order in which products sell out"):
            plan = make_plan(source, floors, k) if settings.method == "fairrec" else plain_plan(source, k)
        ingredients = [market.customers.entry, plan.k, plan.depth, _digest(plan.band)]
        doing = f"Scoring {source.m:,} customers x {source.n:,} products"
        return Candidates(plan, self._stored("candidates", ingredients, lambda: [candidate_rows(market, plan)], doing))

    def load(self, market: Market, candidates: Candidates) -> Array:
        with self.progress.step("load", "Streaming the candidates to the driver"):
            return load_candidates(market, candidates)

    def allocate(self, market: Market, candidates: Candidates, settings: Settings) -> Allocation:
        """The certified lists, at alpha's floor or at the highest within the budget of utility."""
        made: list[tuple[Lists, Facts]] = []

        def make() -> Iterable[Rows]:
            choose = self.certified if settings.min_utility is None else self._within_budget
            made.append(
                choose(market, candidates.plan, self.load(market, candidates), market.floor(settings), settings)
            )
            log.info("Storing the lists")
            return list_rows(self.spark, market, *made[0], weights_for(settings.position_weights, settings.k))

        copies = market.floors(market.floor(settings), settings).copies  # which other nights may have changed
        options = settings.replace(publish_anyway=False).group("allocation")
        stored = self._stored("lists", [candidates.stored.entry, options, _digest(copies)], make, "")
        with self.progress.step("load"):
            allocation = Allocation(*made[0], stored) if made else load_allocation(market, stored, settings.k)
        if settings.method == "fairrec" and allocation.facts.floor == 0:
            source, budget = market.source, settings.min_utility
            if budget is not None:
                self.progress.warn(f"The floor is 0: no higher one fits the slots and keeps utility at {budget}.")
            else:
                self.progress.warn(
                    zero_floor_warning(
                        settings.alpha, source.m, settings.k, source.n, market.catalogue.counters, settings.floor_nights
                    )
                )
        return allocation

    def certified(
        self, market: Market, plan: Plan, candidates: Array, floor: int, settings: Settings
    ) -> tuple[Lists, Facts]:
        """The round-robin, which uses up the candidates, and then: check, repair, check."""
        source, floors, k = market.source, market.floors(floor, settings), settings.k
        with self.progress.step("allocate", f"Allocating with a floor of {floor:,}"):
            assigned = assign(source, plan, candidates, floors, k, settings.method, settings.seed, market.budget)
        with self.progress.step("audit", "Checking the floors" + " and the envy" * (settings.audit != "floors")):
            workers = spark_workers(self.spark, market.tasks)
            found = certify(source, assigned, floors, settings.audit, settings.repair, workers, settings.seed)
        slots = source.m * k * settings.floor_nights
        alpha = settings.alpha if settings.min_utility is None else alpha_for(floor, slots, len(floors.copies))
        return assigned.lists, Facts(floor, alpha, assigned.rescored / (source.m * source.n), *found)

    def _within_budget(
        self, market: Market, plan: Plan, candidates: Array, most: int, settings: Settings
    ) -> tuple[Lists, Facts]:
        """Search on unrepaired lists, then confirm on the finished ones."""
        source, k, target = market.source, settings.k, settings.min_utility or 0.0

        def utility_of(lists: Lists) -> float:
            if not (total := tally_here(source, lists.products, lists.top)).valued:
                raise InputError("No score is above 0, so there is no utility to budget. Use alpha, or a transform.")
            return total.utility

        def utility_at(floor: int) -> float:
            fresh = copy_array(candidates, market.budget)
            utility = utility_of(
                assign(source, plan, fresh, market.floors(floor, settings), k, "fairrec", 0, market.budget).lists
            )
            log.info("  floor %s gives a mean utility of %.4f", f"{floor:,}", utility)
            return utility

        with self.progress.step("budget", f"Searching for the highest floor with a mean utility of {target}"):
            found = highest_floor(utility_at, most, target)
            for floor in () if found is None else range(found, -1, -1):
                lists, facts = self.certified(market, plan, copy_array(candidates, market.budget), floor, settings)
                if utility_of(lists) >= target:
                    return lists, facts
        raise InputError(
            "With no common floor, the products' own minimums, limits and caps "
            f"alone take mean utility below {target}. "
            "Relax them, or lower --min-utility."
        )

    def evaluate(self, market: Market, allocation: Allocation, settings: Settings) -> Evaluation:
        with self.progress.step("evaluate", "Computing the metrics"):
            evaluation = evaluate(market, allocation, market.floors(allocation.facts.floor, settings))
        if evaluation.metrics.mean_utility is None:
            self.progress.warn("No score is above 0, so the lists may not reflect anyone's taste. Check the values.")
        return evaluation
