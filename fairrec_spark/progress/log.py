"""Progress, timings and warnings of one run."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from fairrec_spark.words import Note

log = logging.getLogger(__name__)

# The steps that the driver does alone, but for what they hand to `on_executors`.
ON_THE_DRIVER = ("start", "open", "pilot", "load", "budget", "allocate", "audit", "store", "sweep")


class Progress:
    """`wording` rewrites each warning for its reader. One that `is_silent` keeps its warnings to itself."""

    def __init__(self, wording: Callable[[str], str] = str, is_silent: bool = False) -> None:
        self.wording = wording
        self._is_silent = is_silent
        self.timings: dict[str, float] = {}
        self.notes: list[Note] = []
        self.known: Sequence[str] = ()  # the warnings of the run that an export follows
        self.reused: list[str] = []
        self._on_executors = 0.0
        self._started = time.perf_counter()
        self._is_quiet = False

    def say(self, doing: str) -> None:
        if doing and not self._is_quiet:
            log.info("%s", doing)

    @contextmanager
    def step(self, name: str, doing: str = "", quiet_within: bool = False) -> Iterator[None]:
        """Time a step. Steps within it count for themselves alone."""
        self.say(doing)
        was_quiet = self._is_quiet
        self._is_quiet = self._is_quiet or quiet_within
        start = time.perf_counter()
        counted = sum(self.timings.values())
        try:
            yield
        finally:
            self._is_quiet = was_quiet
            inner = sum(self.timings.values()) - counted
            self.timings[name] = self.timings.get(name, 0) + time.perf_counter() - start - inner

    @contextmanager
    def on_executors(self) -> Iterator[None]:
        """Time work that a step of the driver's hands to the executors."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self._on_executors += time.perf_counter() - start

    def driver_seconds(self) -> float:
        """Count the seconds that more executors would not shorten."""
        return round(sum(self.timings.get(name, 0) for name in ON_THE_DRIVER) - self._on_executors, 2)

    @property
    def warnings(self) -> list[str]:
        return [note.text for note in self.notes]

    def warn(self, *notes: Note | str | None) -> None:
        for each in filter(None, notes):
            note = each if isinstance(each, Note) else Note(each)
            note = note._replace(text=self.wording(note.text))
            if note.text not in (*self.warnings, *self.known):
                self.notes.append(note)
                log.log(logging.DEBUG if self._is_silent else logging.WARNING, "%s", note.text)

    def reuse(self, stage: str, run_id: str) -> None:
        self.reused.append(stage)
        log.info("Reusing the %s of run %s", stage, run_id)

    def seconds(self) -> dict[str, float]:
        total = {"total": time.perf_counter() - self._started}
        return {name: round(seconds, 2) for name, seconds in (self.timings | total).items()}
