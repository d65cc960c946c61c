"""One run from inputs to published lists, with its gate and its record."""

from __future__ import annotations

import copy
import logging
import platform
import re
import secrets
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property

import numba
import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark import __version__
from fairrec_spark.errors import FairRecError, GuaranteeError, InputError, first_line
from fairrec_spark.io import inputs
from fairrec_spark.io.delta import FORMAT, Output, equals, stamped
from fairrec_spark.pipeline import history
from fairrec_spark.pipeline.allocator import Allocator
from fairrec_spark.pipeline.history import STAGES, Record, now
from fairrec_spark.pipeline.holdout import measure_accuracy
from fairrec_spark.pipeline.journal import Journal
from fairrec_spark.pipeline.market import Market
from fairrec_spark.pipeline.results import Results
from fairrec_spark.pipeline.shelf import DeltaShelf, MemoryShelf
from fairrec_spark.report import verdict
from fairrec_spark.settings import RESULT_GROUPS, Settings
from fairrec_spark.stages.screen import screen

log = logging.getLogger(__name__)


class Run:
    """With no `output`, nothing is written."""

    def __init__(
        self,
        spark: SparkSession,
        settings: Settings,
        openers: Mapping[str, inputs.Opener],
        output: Output | None,
        journal: Journal,
        resumed: Record | None = None,
    ) -> None:
        started = now()
        self.spark, self.openers, self.output, self.journal = spark, openers, output, journal
        self.date = settings.run_date or started.date()
        self.settings = settings.replace(run_date=self.date)
        self.run_id = resumed["run_id"] if resumed else f"{started:%Y%m%dT%H%M%S}-{secrets.token_hex(4)}"
        self.is_resumed = self._is_saved = resumed is not None
        recorded = settings.group(*RESULT_GROUPS)
        del recorded["min_utility" if settings.min_utility is None else "alpha"]
        self.record: Record = {
            "run_id": self.run_id,
            "campaign": settings.campaign,
            "run_date": self.date.isoformat(),
            "status": "running",
            "started_at": started.isoformat(),
            "out": output.out if output else None,
            "method": settings.method,
            "k": settings.k,
            "settings": recorded,
            "versions": {
                "fairrec": __version__,
                "format": FORMAT,
                "spark": spark.version,
                "python": platform.python_version(),
                "numpy": np.__version__,
                "numba": numba.__version__,
            },
        }

    def stamp(self, frame: DataFrame) -> DataFrame:
        return stamped(frame, self.settings.campaign, self.date, self.run_id)

    def save(self, status: str) -> None:
        self._store(self._update(status))

    def _update(self, status: str) -> Record:
        journal = self.journal
        self.record |= {
            "status": status,
            "warnings": journal.warnings,
            "reused": journal.reused,
            "timings": journal.seconds(),
        }
        if status not in ("running", "publishing"):
            self.record["finished_at"] = now().isoformat()
        return copy.deepcopy(self.record)

    def _store(self, record: Record) -> None:
        if self.output:
            history.save(self.output, record, is_new=not self._is_saved)
            self._is_saved = True

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the start, read the inputs, and record any failure with its cause."""
        if self.output:
            with self.journal.step("open", f"Opening {self.output.out}"):
                self.output.check()
        try:
            # A new JVM is slow both to write Delta and to parse files, so let it learn the two at once.
            with ThreadPoolExecutor(1) as pool:
                saving = pool.submit(self._store, self._update("running"))
                _ = self.market
                saving.result()
            yield
        except (Exception, KeyboardInterrupt) as error:
            ours = re.search(r"fairrec_spark\.errors\.InputError: (.*)", str(error))  # raised on an executor
            known = InputError(ours[1]) if ours else error
            self.record["error"] = str(known) if isinstance(known, FairRecError) else first_line(error)
            try:
                self.save("failed")
            except Exception as second:
                log.warning("The failure could not be recorded: %s", first_line(second))
            if ours:
                raise known from error
            raise

    @cached_property
    def market(self) -> Market:
        settings, screened = self.settings, {}
        for name, opener in self.openers.items():
            with self.journal.step("read", f"Reading the {name.replace('_', ' ')}"):
                opened = opener(self.spark)
                screened[name] = screen(name, opened, settings)
            for warning in opened.warnings:
                self.journal.warn(warning)
            if not screened[name].rows:
                self.journal.warn(f"{opened.where} has no rows, so it excludes nothing.")
        self.record["inputs"] = {name: each.summary for name, each in screened.items()}
        if settings.no_repeat_days and (recent := self._recent_pairs()) is not None:
            plain = Settings()
            screened["recent"] = screen("exclude", inputs.prepare("exclude", recent, plain, False)(self.spark), plain)
            self.record["recently_published"] = screened["recent"].rows
        shelf = DeltaShelf(self.output, self.run_id, self.stamp) if self.output else MemoryShelf(self.spark)
        market = Market(self.spark, settings, screened, shelf, self.journal)
        if market.trains and "value" not in screened["interactions"].frame.columns:
            if settings.feedback == "explicit":
                raise InputError(
                    f"{screened['interactions'].where} has no ratings for explicit feedback. Give --value-col."
                )
            self.journal.warn(
                "The interactions have no column named value, so each row counts 1. --value-col names one."
            )
        self._check_ids(market)
        return market

    def _recent_pairs(self) -> DataFrame | None:
        if not self.settings.out:
            raise InputError("no_repeat_days needs `out`, where the earlier lists were published.")
        return history.recent_pairs(self.output or Output(self.spark, self.settings.out), self.settings)

    def _check_ids(self, market: Market) -> None:
        if self.output:
            self.output.check_ids({f"{side}_id": market.id_type(side) for side in ("customer", "product")})

    @cached_property
    def allocator(self) -> Allocator:
        return Allocator(self.market, self.settings)

    @cached_property
    def tables(self) -> dict[str, DataFrame]:
        """Evaluate, and fill in the record."""
        results = Results(self.allocator)
        self.record |= results.record()
        for name, unmatched in self.market.unmatched.items():
            self.record["inputs"][name]["unmatched"] = unmatched
        self.record["work"] = {"customers": self.market.blocks, "lists": self.allocator.lists}
        if self.record["metrics"]["mean_utility"] is None:
            self.journal.warn("No score is above 0, so the lists may not reflect anyone's taste. Check the values.")
        if self.settings.holdout:
            with self.journal.step("holdout", f"Measuring accuracy on {self.settings.holdout:.0%} held-out pairs"):
                self.record["accuracy"] = measure_accuracy(self.market, self.record["alpha"])
        return results.frames(self.record)

    def write(self, name: str, frame: DataFrame) -> None:
        """Add this run's rows to a table that is keyed by run."""
        assert self.output
        if "producer_id" in frame.columns and self.output.exists(name):
            # A table that began without producers holds them as text.
            held, own = (dict(each.dtypes)["producer_id"] for each in (self.output.read(name), frame))
            if held != "string" and self.record["producers"]:
                self.output.check_ids({"producer_id": own}, (name,))
            frame = frame.withColumn("producer_id", F.col("producer_id").cast(held))
        self.output.write(name, self.stamp(frame), history.of_run(self.record) if self.is_resumed else None)

    def _gate(self) -> None:
        settings, audit = self.settings, self.record["audit"]
        if not self.record["recommendations"]:
            raise InputError(
                "No customer may see any product, so nothing was published. Check exclusions, or use --include-seen."
            )
        if audit["passed"] or (audit["lists_valid"] and not (settings.method == "fairrec" and settings.repair)):
            return
        failures = " ".join(check.text for check in verdict.checks(self.record) if check.state == "failed")
        if not (settings.publish_anyway and audit["lists_valid"]):
            remedy = "Lower alpha or relax the rules; --publish-anyway overrides."
            raise GuaranteeError(f"The audit failed, so nothing was published. {failures} {remedy}", self.record)
        self.journal.warn(f"The audit failed, and was overridden. {failures}")

    def execute(self, stage: str) -> Record:
        """Run up to a stage of STAGES, or "publish", reusing what is finished."""
        with self.recording():
            if stage == "train":
                _ = self.market.scores
            elif stage == "candidates":
                _ = self.allocator.candidates
            elif stage == "allocate":
                self.record |= self.allocator.allocated.facts
            else:
                self._finish(publishes=stage == "publish")
        self.save(STAGES.get(stage, "published"))
        return self.record

    def _finish(self, publishes: bool) -> None:
        """Write the tables that are keyed by run, whatever the gate says, and then perhaps the lists."""
        tables, output = self.tables, self.output
        if not output:
            return self._gate()
        with self.journal.step("publish", "Writing the exposure and the metrics"), ThreadPoolExecutor() as pool:
            # All these come first, so that published lists always have them, whenever the process dies.
            commits = [pool.submit(self.write, name, frame) for name, frame in tables.items()]
            try:
                self._gate()
                if publishes:
                    commits.append(pool.submit(self._store, self._update("publishing")))
                    lists = self.stamp(self.allocator.recommendations())
                    output.create("recommendations", lists)
            finally:
                for commit in commits:
                    commit.result()
        if publishes:
            with self.journal.step("publish", f"Publishing {self.record['recommendations']:,} recommendations"):
                output.write("recommendations", lists, equals(campaign=self.settings.campaign, run_date=self.date))
