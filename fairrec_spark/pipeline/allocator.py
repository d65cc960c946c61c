"""The stages from candidates to audited lists, each made on first use."""

from __future__ import annotations

import json
import logging
import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from fairrec_spark.core import allocation
from fairrec_spark.core.audit import Audit, choose_customers, conclude
from fairrec_spark.core.budget import highest_floor
from fairrec_spark.core.candidates import Plan
from fairrec_spark.core.compiled import Array
from fairrec_spark.core.envy import Envy, measure_envy
from fairrec_spark.core.floors import Floors, alpha_for, floor_for, zero_floor_warning
from fairrec_spark.core.lists import Lists
from fairrec_spark.core.metrics import Metrics, Tally, summarise, summarise_top_k, tally_here
from fairrec_spark.core.pilot import make_plan, plain_plan
from fairrec_spark.core.storage import allocate_array, copy_array, release
from fairrec_spark.errors import InputError
from fairrec_spark.pipeline.market import Market
from fairrec_spark.pipeline.shelf import Entry, key_of
from fairrec_spark.settings import Settings
from fairrec_spark.stages import lists as jobs
from fairrec_spark.stages.customers import whole
from fairrec_spark.stages.spread import spark_workers
from fairrec_spark.stages.transfer import HEAD, Parcel, pack, unpack

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Allocated:
    lists: Lists
    envy: Envy | None
    facts: dict[str, Any]  # floor, alpha, rescored, repair


@dataclass(frozen=True)
class Evaluation:
    floors: Floors
    total: Tally
    audit: Audit
    metrics: Metrics
    top_k_metrics: Metrics


class Allocator:
    def __init__(self, market: Market, settings: Settings) -> None:
        self.market, self.settings, self.shelf, self.journal = market, settings, market.shelf, market.journal
        self._plan: Plan | None = None
        self._allocated: Allocated | None = None

    @cached_property
    def slots(self) -> int:
        self.market.check_k(self.settings.k)
        return self.market.customers.source.m * self.settings.k

    @cached_property
    def floor(self) -> int:
        """The floor that alpha gives, or the highest that a budget of utility may choose."""
        catalogue, slots = self.market.catalogue, self.slots
        if self.settings.min_utility is None:
            return floor_for(self.settings.alpha, slots, catalogue.counters)
        own = np.zeros(1) if catalogue.minimums is None else catalogue.minimums
        fits = highest_floor(lambda floor: -np.maximum(own, floor).sum(), slots // catalogue.counters, -slots)
        return fits or 0

    @cached_property
    def candidates(self) -> Entry:
        market, k, is_fairrec = self.market, self.settings.k, self.settings.method == "fairrec"
        floors = market.catalogue.floors(self.floor, self.slots)
        key = key_of(market.blocks, k, is_fairrec and [self.floor, self.settings.floor_by])

        def make() -> Entry:
            source = market.customers.source
            with self.journal.step("pilot", "Predicting the order in which products sell out"):
                plan = self._plan = make_plan(source, floors, k) if is_fairrec else plain_plan(source, k)
            with self.journal.step("candidates", f"Scoring {source.m:,} customers x {source.n:,} products"):
                frame = market.on_executors(jobs.candidates_job, (market.catalogue.source, plan))
                head = Parcel(HEAD, json.dumps({"depth": plan.depth, "k": plan.k}), pack({"band": plan.band}))
                return self.shelf.put("candidates", key, frame, [head])

        return market.stage("candidates", key, make)

    def _head(self, entry: Entry) -> Parcel:
        return list(whole(self.shelf.parcels(entry, head=True), [HEAD]))[0]  # noqa: RUF015  `whole` checks at the end

    def _load_into(self, entry: Entry, arrays: dict[str, Array]) -> None:
        rows, size = self.market.customers.rows, sum(array.nbytes for array in arrays.values())
        for parcel in whole(self.market.parcels(entry, size), rows):
            for name, block in unpack(parcel.payload).items():
                arrays[name][rows[parcel.block]] = block
                release(arrays[name])

    def load_candidates(self) -> tuple[Plan, Array]:
        entry = self.candidates
        if self._plan is None:
            head = self._head(entry)
            self._plan = Plan(unpack(head.payload)["band"], **json.loads(head.note))
        with self.journal.step("load", "Streaming the candidates to the driver"):
            candidates = allocate_array(
                (self.market.customers.source.m, self._plan.width), np.int32, self.market.budget
            )
            self._load_into(entry, {"candidates": candidates})
        return self._plan, candidates

    def _allocate(self, floor: int, plan: Plan, candidates: Array) -> Allocated:
        market, settings = self.market, self.settings
        source, floors = market.customers.source, market.catalogue.floors(floor, self.slots)
        with self.journal.step("allocate", f"Allocating with a floor of {floor:,}"):
            lists, rescored = allocation.assign(
                source, plan, candidates, floors, settings.k, settings.method, settings.seed
            )
        checked = choose_customers(source.m, settings.audit, settings.seed)
        workers = spark_workers(market.spark, market.tasks)
        with self.journal.step("audit", f"Checking the floors, and the envy of {len(checked):,} customers"):
            if settings.method == "fairrec" and settings.repair:
                done = allocation.repair(source, lists, floors, checked, workers, settings.seed)
                envy, repair = done.envy, {name: value for name, value in done._asdict().items() if name != "envy"}
            else:
                envy, repair = measure_envy(source, lists, checked, workers) if len(checked) else None, None
        alpha = settings.alpha if settings.min_utility is None else alpha_for(floor, self.slots, len(floors.copies))
        facts = {"floor": floor, "alpha": alpha, "rescored_share": rescored / (source.m * source.n), "repair": repair}
        return Allocated(lists, envy, facts)

    def _allocate_within_budget(self, target: float, plan: Plan, candidates: Array) -> Allocated:
        """Search on the unrepaired lists of all customers, then confirm on the finished ones."""
        market, source = self.market, self.market.customers.source

        def fresh() -> Array:
            return copy_array(candidates, market.budget)

        def utility_of(lists: Lists) -> float:
            total = tally_here(source, lists.products, lists.top)
            if not total.valued:
                raise InputError("No score is above 0, so there is no utility to budget. Use alpha, or a transform.")
            return total.utility

        def utility_at(floor: int) -> float:
            floors = market.catalogue.floors(floor, self.slots)
            utility = utility_of(allocation.assign(source, plan, fresh(), floors, self.settings.k, "fairrec", 0)[0])
            log.info("  floor %s gives a mean utility of %.4f", f"{floor:,}", utility)
            return utility

        with self.journal.step("budget", f"Searching for the highest floor with a mean utility of {target}"):
            found = highest_floor(utility_at, self.floor, target)
            for floor in range(-1 if found is None else found, -1, -1):
                allocated = self._allocate(floor, plan, fresh())
                if utility_of(allocated.lists) >= target:
                    return allocated
        raise InputError(
            f"The products' own minimums alone take mean utility below {target}. Lower them or the budget."
        )

    @cached_property
    def lists(self) -> Entry:
        key = key_of(self.candidates, self.settings.replace(publish_anyway=False).group("allocation"))

        def make() -> Entry:
            if (target := self.settings.min_utility) is None:
                done = self._allocated = self._allocate(self.floor, *self.load_candidates())
            else:
                done = self._allocated = self._allocate_within_budget(target, *self.load_candidates())
            with self.journal.step("store", "Storing the lists"):
                parcels = [Parcel(HEAD, json.dumps(done.facts), pack(done.envy._asdict() if done.envy else {}))]
                for block, rows in self.market.customers.rows.items():
                    parcels.append(Parcel(block, "", pack({name: a[rows] for name, a in done.lists._asdict().items()})))
                return self.shelf.put("lists", key, None, parcels)

        return self.market.stage("lists", key, make)

    @cached_property
    def allocated(self) -> Allocated:
        entry, source, settings = self.lists, self.market.customers.source, self.settings
        if self._allocated is None:
            head, shape = self._head(entry), (source.m, settings.k)
            lists = Lists(np.empty(shape, np.int32), np.empty(shape, np.int8), np.empty(shape, np.int32))
            self._load_into(entry, lists._asdict())
            envy = unpack(head.payload)
            self._allocated = Allocated(lists, Envy(**envy) if envy else None, json.loads(head.note))
        facts, counters = self._allocated.facts, self.market.catalogue.counters
        if settings.method == "fairrec" and facts["floor"] == 0:
            if settings.min_utility is not None:
                self.journal.warn(
                    f"The floor is 0: no higher one fits the slots and keeps utility at {settings.min_utility}."
                )
            elif advice := zero_floor_warning(settings.alpha, source.m, settings.k, source.n, counters):
                self.journal.warn(advice)
        return self._allocated

    @cached_property
    def evaluation(self) -> Evaluation:
        """Counted by the executors from the stored lists, which are what gets published."""
        market, done = self.market, self.allocated
        with self.journal.step("evaluate", "Computing the metrics"):
            rows = market.on_executors(jobs.tally_job, market.catalogue.source, lists=self.lists).collect()
            first, *rest = (pickle.loads(row.payload) for row in rows)
            total, floors = sum(rest, first), market.catalogue.floors(done.facts["floor"], self.slots)
            envious = (done.facts["repair"] or {}).get("envious")
            audit = conclude(market.customers.source, done.lists, floors, total, done.envy, envious)
        return Evaluation(floors, total, audit, summarise(total, floors, done.envy), summarise_top_k(total, floors))

    def recommendations(self) -> DataFrame:
        market = self.market
        schema = jobs.rows_schema(market.id_type("customer"), market.id_type("product"))
        return market.on_executors(
            jobs.rows_job, (market.catalogue.source, market.catalogue.ids), schema, lists=self.lists
        )
