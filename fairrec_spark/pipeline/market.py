"""From screened inputs to tonight's products and customers, each step made on first use."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.core.scoring import negative_share
from fairrec_spark.errors import InputError
from fairrec_spark.pipeline.journal import Journal
from fairrec_spark.pipeline.shelf import FACTORS, Entry, Shelf, key_of
from fairrec_spark.settings import SOURCES, Settings
from fairrec_spark.stages import als, rules
from fairrec_spark.stages.catalogue import Catalogue, load_catalogue, refuse_repeats
from fairrec_spark.stages.customers import Customers, load_customers, make_blocks
from fairrec_spark.stages.scores import Scores, from_inputs, from_model, training_pairs
from fairrec_spark.stages.screen import Screened
from fairrec_spark.stages.spread import Job, count_tasks, spread
from fairrec_spark.stages.transfer import PARCEL_SCHEMA, Parcel

MOSTLY_NEGATIVE = {"factors": 2 / 3, "matrix": 0.55, "pairs": 0.5, "location": 0.5}  # ALS alone gives about 0.4


class Market:
    def __init__(
        self, spark: SparkSession, settings: Settings, inputs: Mapping[str, Screened], shelf: Shelf, journal: Journal
    ) -> None:
        self.spark, self.settings, self.inputs, self.shelf, self.journal = spark, settings, inputs, shelf, journal
        self.trains = not inputs.keys() & {"scores", "score_matrix", "customer_factors", "customer_locations"}
        self.budget = settings.memory_budget << 20

    def stage(self, part: str, key: str, make: Callable[[], Entry]) -> Entry:
        """The stored result with this key, or a new one."""
        if entry := self.shelf.find(part, key):
            self.journal.reuse(part, entry.run_id)
        return entry or make()

    def id_type(self, side: str) -> str:
        return self.inputs["interactions"].id_type(side) if self.trains else self.scores.id_type(side)

    @cached_property
    def model(self) -> Entry:
        interactions, settings = self.inputs["interactions"], self.settings
        options = {
            key: value for key, value in settings.group("training").items() if key not in ("holdout", "checkpoint_dir")
        }
        key = key_of(interactions.fingerprint, options, settings.seed, settings.combine)

        def make() -> Entry:
            with self.journal.step("train", f"Training ALS on {interactions.rows:,} rows"):
                pairs = training_pairs(interactions.frame, settings)
                return self.shelf.put(FACTORS, key, als.train(self.spark, pairs, interactions.rows, settings))

        return self.stage(FACTORS, key, make)

    @cached_property
    def scores(self) -> Scores:
        return (
            from_model(self.shelf.frame(self.model))
            if self.trains
            else from_inputs(self.spark, self.inputs, self.settings)
        )

    @cached_property
    def unmatched(self) -> dict[str, dict[str, Any]]:
        """For each side file, the rows whose ids the scores do not know."""
        scores, found = self.scores, {}
        known = {"customer": scores.customers.select("customer"), "product": scores.products.select("product")}
        for name, side in (("catalog", "product"), ("audience", "customer")):
            if name in self.inputs:
                found[name] = rules.match(name, self.inputs[name], scores, known)
                known[side] = known[side].union(rules.aligned(self.inputs[name], scores).select(side)).distinct()
        for name in ("exclude",) if self.trains else ("exclude", "interactions"):
            if name in self.inputs:
                found[name] = rules.match(name, self.inputs[name], scores, known)
        return found

    @cached_property
    def catalogue(self) -> Catalogue:
        scores = self.scores
        with self.journal.step("prepare", "Collecting the products"):
            _ = self.unmatched
            catalogue = load_catalogue(scores, self.inputs.get("catalog"), self.settings)
        if self.settings.floor_by == "producer" and (alone := catalogue.producers.null_count):
            self.journal.warn(f"{alone:,} products have no producer, so each counts as a producer of its own.")
        return catalogue

    def check_k(self, k: int) -> None:
        if k > (n := len(self.catalogue.ids)):
            raise InputError(f"k is {k}, but the catalogue has only {n:,} products. Use a k of at most {n:,}.")

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """Estimates of the number of customers, and of the bytes of their blocks."""
        mains = ("audience", "scores", "score_matrix", "customer_factors", "customer_locations", "interactions")
        customers = next(self.inputs[name].customers for name in mains if name in self.inputs)
        width = max(self.settings.rank, *(screened.width for screened in self.inputs.values()))
        return customers, 8 * width * customers + 12 * sum(each.rows for each in self.inputs.values())

    @cached_property
    def tasks(self) -> int:
        customers, size = self._sizes
        return self.settings.partitions or count_tasks(self.spark, customers, size + 40 * self.settings.k * customers)

    def parcels(self, entry: Entry, size: int) -> Iterator[Parcel]:
        """An entry's blocks, which are streamed if their `size` in bytes is past the memory budget."""
        return self.shelf.parcels(entry, size=size if size <= self.budget else None)

    def blocks_barring(self, barred: Sequence[Screened]) -> Entry:
        scores, catalogue, settings = self.scores, self.catalogue, self.settings
        options = {key: value for key, value in settings.group("scores").items() if key not in SOURCES}
        key = key_of(
            self.model if self.trains else None,
            {name: screened.fingerprint for name, screened in self.inputs.items()},
            [screened.fingerprint for screened in barred],
            [options, settings.combine, settings.partitions],
            settings.order == "id" or [settings.seed, settings.run_date],
        )

        def make() -> Entry:
            with self.journal.step("prepare", "Putting the customers in turn order"):
                audience = rules.aligned(self.inputs["audience"], scores) if "audience" in self.inputs else None
                has_newcomers = bool(self.unmatched.get("audience", {}).get("rows"))
                pairs = [rules.aligned(screened, scores) for screened in barred]
                blocks = make_blocks(scores, catalogue, audience, has_newcomers, pairs, self.tasks, settings)
                return self.shelf.put("customers", key, blocks)

        return self.stage("customers", key, make)

    @cached_property
    def blocks(self) -> Entry:
        names = ("exclude", "recent") if self.settings.include_seen else ("exclude", "recent", "interactions")
        return self.blocks_barring([self.inputs[name] for name in names if name in self.inputs])

    def load(self, blocks: Entry) -> Customers:
        with self.journal.step("prepare", "Loading the customers"):
            notes = self.shelf.notes(blocks)
            return load_customers(self.catalogue.source, notes, self.parcels(blocks, self._sizes[1]), self.budget)

    @cached_property
    def customers(self) -> Customers:
        customers = self.load(self.blocks)
        refuse_repeats(customers.ids, self.scores.origins[0])
        if self.settings.transform == "none" and not self.trains:  # noqa: SIM102
            if (share := negative_share(customers.source)) > MOSTLY_NEGATIVE[self.scores.kind]:
                self.journal.warn(
                    f"About {share:.0%} of the scores are negative, and utility and envy count those as 0. "
                    "For logits use --transform sigmoid; for log-probabilities, --transform exp."
                )
        return customers

    def on_executors(self, job: Job, shared: Any, schema: str = PARCEL_SCHEMA, **others: Entry) -> DataFrame:
        """Run a job over every block of customers, beside the same block of other entries."""
        parts = {part: self.shelf.frame(entry) for part, entry in {"customers": self.blocks, **others}.items()}
        return spread(self.spark, job, shared, parts, list(self.customers.rows), self.tasks, schema)
