"""The parts that serve one run, and what happens when it fails."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import TypeVar

from pyspark.sql import SparkSession

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.intake import Inputs, Opener, Screening, open_input, read_inputs
from fairrec_spark.io.stored import VANISHED
from fairrec_spark.io.tables.output import KEPT, OPTIONAL, Output
from fairrec_spark.pipeline import describe, discretion
from fairrec_spark.pipeline.journal import Journal, identity_of
from fairrec_spark.pipeline.publishing import Publisher
from fairrec_spark.pipeline.steps import Steps
from fairrec_spark.pipeline.store import DeltaStore, MemoryStore, Store
from fairrec_spark.progress.display import showing_progress
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.published.liveness import staying_alive
from fairrec_spark.published.past import PublishedPast
from fairrec_spark.settings import Settings, idle_warnings
from fairrec_spark.stages.sizing import count_tasks

log = logging.getLogger(__name__)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Job:
    settings: Settings
    openers: Mapping[str, Opener]
    steps: Steps
    past: PublishedPast
    journal: Journal
    publisher: Publisher

    @classmethod
    def start(
        cls,
        spark: SparkSession,
        settings: Settings,
        openers: Mapping[str, Opener],
        output: Output | None,
        progress: Progress,
        resumed: str | None = None,
        staged: bool = False,
    ) -> Job:
        """With no `output`, nothing is written. `resumed` is the id of a run that this one continues."""
        identity = identity_of(spark, settings, output.out if output else None, resumed, staged)
        settings = settings.replace(run_date=identity.run_date)  # so that midnight cannot change it
        store: Store = MemoryStore(spark)
        if output:
            is_whole = not (staged or settings.output.dry_run)
            store = DeltaStore(output, history.stamp_of(identity), bool(resumed), is_whole)
        steps = Steps(spark, store, progress, settings.resources)
        journal = Journal(identity, progress, steps.entries, output, bool(resumed), discretion.is_needed(settings))
        past = PublishedPast(spark=spark, settings=settings, written=output)
        return cls(settings, openers, steps, past, journal, Publisher(journal, store, settings))

    @property
    def progress(self) -> Progress:
        return self.steps.progress

    def execute(self, body: Callable[[Job], Result], status: str) -> Result:
        """Run `body`, and record `status` or the cause of its failure."""
        output = self.journal.output
        if output:
            with self.progress.step("open", f"Opening {output.out}"):
                output.check()
        run_id = self.journal.identity.run_id
        with staying_alive(output, run_id, self.journal.save_heartbeat) if output else nullcontext():
            return self._recorded(body, status)

    def _recorded(self, body: Callable[[Job], Result], status: str) -> Result:
        try:
            with showing_progress():
                result = self._twice_if_pruned(body)
        except (Exception, KeyboardInterrupt) as error:
            on_executor = re.search(r"fairrec_spark\.errors\.InputError: (.*)", str(error))
            if not on_executor:
                self._record_failure(error)
                raise
            ours = InputError(on_executor[1])
            self._record_failure(ours)
            raise ours from error
        finally:
            self._release()
        self.journal.save(self.journal.mark(status))
        return result

    def _release(self) -> None:
        with suppress(Exception):  # Only a run that has failed already has anything left to store.
            self.steps.store.finish()
        self.steps.caches.release()

    def _record_failure(self, error: BaseException) -> None:
        cause = self.progress.wording(str(error)) if isinstance(error, FairRecError) else first_line(error)
        if self.journal.is_discreet:
            cause = discretion.without_values(cause, self.settings)
        try:
            self.journal.save(self.journal.mark("failed", cause))
        except Exception as second:
            log.warning("The failure could not be recorded: %s", first_line(second))

    def _twice_if_pruned(self, body: Callable[[Job], Result]) -> Result:
        store = self.steps.store
        is_pruned = False
        try:
            return body(self)
        except Exception as error:
            with suppress(Exception):
                is_pruned = VANISHED in str(error) or store.has_lost_data()
            if not is_pruned:
                raise
        log.warning("Some working data vanished, perhaps pruned. Making it again.")
        self.progress.reused.clear()
        self._release()
        store.start_again()
        return body(self)

    def read(self) -> Inputs:
        """Record the start, and read the inputs, with the campaign's recent lists among them."""
        settings = self.settings
        steps = self.steps
        output = self.journal.output
        self.progress.warn(*idle_warnings(settings))
        openers = dict(self.openers)
        with self.progress.step("read"):
            held = output.id_types() if output else {}
            erasures = history.erasures(self.past.output) if self.past.output else None
            recent = self.past.recent_lists()
            self.progress.warn(*self.past.silent_campaigns())
            self.journal.save(self.journal.mark("running"))
        if recent is not None:
            openers["recent"] = open_input("recent", recent, settings)
        inputs = read_inputs(steps.spark, openers, Screening.of(settings), self.progress, steps.caches, held, erasures)
        self.journal.add(describe.inputs(inputs, settings))
        if output:
            asked = (table for table, option in OPTIONAL.items() if settings.value(option))
            output.check_ids(inputs.id_types, (*KEPT, *asked))
        partitions = settings.resources.partitions
        steps.tasks = count_tasks(steps.spark, inputs, settings.training.rank, settings.allocation.k, partitions)
        return inputs
