"""A run's record: the one place where the stages' facts are put together, and saved."""

from __future__ import annotations

import platform
import secrets
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field

import numba
import numpy as np
from pyspark.sql import SparkSession

from fairrec_spark import __version__
from fairrec_spark.io.tables.output import FORMATS, Output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.record import Entry, Facts, Identity, ModelFacts, Record, State
from fairrec_spark.settings import RECORDED, Settings


def identity_of(
    spark: SparkSession, settings: Settings, out: str | None, resumed: str | None, staged: bool
) -> Identity:
    """Name a run. `resumed` is the id of a run that this one continues."""
    started = history.now()
    recorded = settings.flat(*RECORDED)
    del recorded["min_utility" if settings.allocation.min_utility is None else "alpha"]
    return Identity(
        run_id=resumed or f"{started:%Y%m%dT%H%M%S}-{secrets.token_hex(4)}",
        campaign=settings.night.campaign,
        run_date=settings.night.date,
        started_at=started.isoformat(),
        out=out,
        method=settings.allocation.method,
        k=settings.allocation.k,
        settings=recorded,
        versions={
            "fairrec": __version__,
            "spark": spark.version,
            "python": platform.python_version(),
            "format": max(FORMATS.values()),
            "numpy": np.__version__,
            "numba": numba.__version__,
        },
        staged=staged,
        dry_run=settings.output.dry_run,
    )


@dataclass
class RunRecorder:
    identity: Identity
    progress: Progress
    entries: Mapping[str, Entry]  # of the stages that are stored so far
    output: Output | None  # With none, nothing is saved.
    is_saved: bool  # whether the table `runs` has a row of this run
    hides_customers: bool  # whether the run leaves people out, who must then not be named
    _facts: list[Facts] = field(default_factory=list)
    _state: State = field(default_factory=lambda: State(status="running"))
    _saved: Record | None = None
    _saving: threading.RLock = field(default_factory=threading.RLock)

    def add(self, *facts: Facts) -> None:
        self._facts += facts

    def choose(self, chosen: dict[str, float]) -> None:
        """Record the settings that the run has chosen for itself."""
        self.identity = self.identity.model_copy(update={"settings": self.identity.settings | chosen})
        self.add(ModelFacts(auto=chosen))

    @property
    def record(self) -> Record:
        return Record.of(self.identity, *self._facts, self._state)

    def mark(self, status: str, error: str | None = None) -> Record:
        """Note where the run stands, and return the record as it is then."""
        state = {
            "status": status,
            "warnings": [note.redacted if self.hides_customers else note.text for note in self.progress.notes],
            "timings": self.progress.seconds(),
            "driver_seconds": self.progress.driver_seconds(),
            "reused": list(self.progress.reused),
            "stored": dict(self.entries),
        }
        state["alive_at" if status in history.UNFINISHED else "finished_at"] = history.now().isoformat()
        if error:
            state["error"] = error
        self._state = State.model_validate(state)
        return self.record

    def save(self, record: Record) -> None:
        if self.output:
            with self._saving:
                history.save(self.output, record, is_new=not self.is_saved)
                self.is_saved = True
                self._saved = record

    def save_heartbeat(self) -> None:
        with self._saving:
            if self._saved and self._saved.status in history.UNFINISHED:
                self.save(self._saved.model_copy(update={"alive_at": history.now().isoformat()}))
