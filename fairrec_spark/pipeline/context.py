"""What the stages of one run share, and how the run's end is recorded."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from pyspark.sql import SparkSession

from fairrec_spark.errors import FairRecError, InputError, WorkingDataLost, first_line
from fairrec_spark.inputs import Opener
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import Rows
from fairrec_spark.pipeline.recorder import RunRecorder, identity_of
from fairrec_spark.pipeline.store import DeltaStore, MemoryStore, Store
from fairrec_spark.progress.display import showing_progress
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.published.liveness import staying_alive
from fairrec_spark.published.past import PublishedPast
from fairrec_spark.record import Entry
from fairrec_spark.report import redact
from fairrec_spark.settings import Settings
from fairrec_spark.stages.prepare.past import Past

log = logging.getLogger(__name__)

Result = TypeVar("Result")


@dataclass
class RunContext:
    spark: SparkSession
    settings: Settings
    openers: Mapping[str, Opener]  # by the name of the input
    output: Output | None  # With none, nothing is written.
    past: Past
    store: Store
    progress: Progress
    recorder: RunRecorder
    entries: dict[str, Entry]  # of the stages that are stored so far
    caches: Caches = field(default_factory=Caches)
    tasks: int = 1  # set once the inputs are read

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
    ) -> RunContext:
        """Begin a run. `resumed` is the id of a run that this one continues."""
        identity = identity_of(spark, settings, output.out if output else None, resumed, staged)
        settings = settings.replace(run_date=identity.run_date)  # so that midnight cannot change it
        store: Store = MemoryStore(spark)
        if output:
            is_whole = not (staged or settings.output.dry_run)
            store = DeltaStore(output, history.stamp_of(identity), bool(resumed), is_whole)
        entries: dict[str, Entry] = {}
        recorder = RunRecorder(identity, progress, entries, output, bool(resumed), redact.is_needed(settings))
        past = PublishedPast(spark=spark, settings=settings, written=output)
        return cls(spark, settings, openers, output, past, store, progress, recorder, entries)

    @property
    def budget(self) -> int:
        """The bytes that one array may take on the driver."""
        return self.settings.session.memory_budget << 20

    def using(self, settings: Settings) -> RunContext:
        return replace(self, settings=settings)

    def for_backtest(self, name: str, settings: Settings, past: Past | None = None) -> RunContext:
        """Make the context of a second model. It keeps its warnings, and its rows do not pass for the run's own."""
        return replace(
            self,
            settings=settings,
            past=past or Past(),
            store=self.store.apart(name),
            progress=Progress(is_silent=True),
            entries={},
        )

    def reuse(self, stage: str, key: str) -> Stored | None:
        """Find the rows that an earlier run has stored under this key."""
        stored = self.store.find(stage, key)
        if stored:
            self.progress.reuse(stage, stored.entry.run_id)
            self.entries[stage] = stored.entry
        return stored

    def put(self, stage: str, key: str, parts: Iterable[Rows]) -> Stored:
        """Hold a stage's rows. Each part is stored before the next is asked for."""
        stored = self.store.put(stage, key, parts, self.caches)
        if not stored.is_passing:
            self.entries[stage] = stored.entry
        return stored

    def execute(self, body: Callable[[RunContext], Result], status: str) -> Result:
        """Run `body`, and record `status` or the cause of its failure."""
        output = self.output
        recorder = self.recorder
        if output:
            with self.progress.step("open", f"Opening {output.out}"):
                output.check()
        with staying_alive(output, recorder.identity.run_id, recorder.save_heartbeat) if output else nullcontext():
            try:
                with showing_progress():
                    result = self._again_if_lost(body)
            except (Exception, KeyboardInterrupt) as error:
                of_an_executor = _raised_on_an_executor(error)
                self._record_failure(of_an_executor or error)
                if of_an_executor:
                    raise of_an_executor from error
                raise
            finally:
                self._release()
            recorder.save(recorder.mark(status))
        return result

    def _again_if_lost(self, body: Callable[[RunContext], Result]) -> Result:
        """Start once more after a failure, if `prune` or a lost executor has taken rows that this run needs."""
        try:
            return body(self)
        except Exception as error:
            is_lost = isinstance(_raised_on_an_executor(error) or error, WorkingDataLost)
            with suppress(Exception):  # The first error is the one to tell.
                is_lost = is_lost or self.store.has_lost_data()
            if not is_lost:
                raise
        log.warning("Some working data vanished, perhaps pruned. Making it again.")
        self.progress.reused.clear()
        self._release()
        self.store.start_again()
        return body(self)

    def _release(self) -> None:
        with suppress(Exception):  # Only a run that has failed already has anything left to store.
            self.store.finish()
        self.caches.release()

    def _record_failure(self, error: BaseException) -> None:
        cause = self.progress.wording(str(error)) if isinstance(error, FairRecError) else first_line(error)
        if self.recorder.hides_customers:
            cause = redact.without_values(cause, self.settings)
        try:
            self.recorder.save(self.recorder.mark("failed", cause))
        except Exception as second:
            log.warning("The failure could not be recorded: %s", first_line(second))


def _raised_on_an_executor(error: BaseException) -> FairRecError | None:
    """Make our own error again, as Spark hands on only the traceback of what a task raised."""
    kinds = {kind.__name__: kind for kind in (InputError, WorkingDataLost)}
    found = re.search(rf"fairrec_spark\.errors\.({'|'.join(kinds)}): (.*)", str(error))
    return kinds[found[1]](found[2]) if found else None
