"""Which runs are alive, so that `forget` and `prune` spare their files and do not wait for the dead.

On a local disk a run holds a lock, which the system frees the moment that its process dies. Other storage has no
locks, so there a run writes the time into its record every few minutes.
"""

from __future__ import annotations

import datetime
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout

from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import history
from fairrec_spark.record import Record

HEARTBEAT_SECONDS = 5 * 60
DEAD_AFTER_MINUTES = 20


@contextmanager
def staying_alive(output: Output, run_id: str, save_heartbeat: Callable[[], None]) -> Iterator[None]:
    """Show that the run is alive for as long as the block lasts."""
    path = output.lock_file(run_id)
    if path:
        try:
            with FileLock(path):
                yield
        finally:
            path.unlink(missing_ok=True)
        return

    has_ended = threading.Event()

    def beat() -> None:
        while not has_ended.wait(HEARTBEAT_SECONDS):
            with suppress(Exception):  # The next one may get through.
                save_heartbeat()

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()


def live_runs(output: Output) -> dict[str, float]:
    """Find the runs that are alive, with the seconds since each began."""
    rows = output.fetch("runs", (), ["run_id", "status"])
    unfinished = [row["run_id"] for row in rows if row["status"] in history.UNFINISHED]
    runs = history.records(output, (("run_id", "in", unfinished),)) if unfinished else []
    return {run.run_id: _seconds_since(run.started_at) for run in runs if _is_alive(output, run)}


def _is_alive(output: Output, run: Record) -> bool:
    path = output.lock_file(run.run_id)
    if path is None:
        return _seconds_since(run.alive_at or run.started_at) < 60 * DEAD_AFTER_MINUTES
    if not path.exists():
        return False
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True


def _seconds_since(moment: str) -> float:
    return (history.now() - datetime.datetime.fromisoformat(moment)).total_seconds()
