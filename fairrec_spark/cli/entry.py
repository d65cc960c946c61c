"""The `fairrec` command: flags in, an exit status out."""

from __future__ import annotations

import atexit
import gc
import json
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from fairrec_spark.cli.parser import COMMANDS, make_parser
from fairrec_spark.errors import FairRecError, GuaranteeError, first_line
from fairrec_spark.extras import require_spark
from fairrec_spark.settings import make_settings, merge, read_config, refuse_open_questions

log = logging.getLogger(__name__)

WITHOUT_SPARK = (
    "status",
    "explain",
    "report",
    "export",
    "statement",
)  # These ask for it themselves, once they need it.
DESPITE_QUESTIONS = ("status", "explain", "report", "withdraw", "forget", "prune", "jars")

atexit.register(gc.freeze)  # Python would take most of a second to collect what Numba and pandas leave behind.


@contextmanager
def _log_lines() -> Iterator[None]:
    """Write our own log lines on standard error, each with the time since the start."""
    # A line replaces any bar, which is then drawn again.
    start = time.time()
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""

    class Lines(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            level = "" if record.levelno < logging.WARNING else f"{record.levelname}: "
            return f"{clear}[{record.created - start:5.0f} s] {level}{super().format(record)}"

    ours = logging.getLogger("fairrec_spark")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Lines())
    before = ours.level, ours.propagate
    ours.addHandler(handler)
    ours.setLevel(logging.INFO)
    ours.propagate = False
    try:
        yield
    finally:
        ours.removeHandler(handler)
        ours.setLevel(before[0])
        ours.propagate = before[1]


def _execute(command: str, flags: dict[str, Any]) -> int:
    if "spark_conf" in flags:
        flags["spark_conf"] = dict(flags["spark_conf"])
    arguments = [flags.pop(name) for name in ("part", "sources", "target") if name in flags]
    if "config" in flags and command not in DESPITE_QUESTIONS:
        refuse_open_questions(flags["config"])
    in_file = read_config(flags.pop("config")) if "config" in flags else {}
    if command == "statement":  # The file's export and report are a run's, and must not be overwritten.
        in_file = {key: value for key, value in in_file.items() if key not in ("export", "report")}
    if command == "export":  # The flag adds a list, since nobody who has left may be written to.
        arguments.append([flags.pop("suppress")] if "suppress" in flags else [])
    values = merge(in_file, flags)
    as_json = make_settings(values).output.print_json
    # NumPy asks for huge pages, which some virtual machines take twenty times as long to supply.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    module, _, function = COMMANDS[command].function.rpartition(".")
    if command not in WITHOUT_SPARK:
        require_spark()
    try:
        perform = getattr(import_module(f"fairrec_spark.cli.{module or 'commands'}"), function)
        result, summary = perform(values, command, *arguments)
    except GuaranteeError as error:
        if as_json:
            print(json.dumps(error.record, indent=2))
        raise
    stream = sys.stderr if as_json else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(summary.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    if as_json:
        print(json.dumps(result, indent=2, default=str))
    return int(command == "status" and not result["published"])


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        flags = vars(make_parser().parse_args(arguments))
    except SystemExit as stop:
        return int(stop.code or 0)
    verbose = flags.pop("verbose", False)
    with _log_lines():
        try:
            return _execute(flags.pop("command"), flags)
        except FairRecError as error:
            log.error("%s", error, exc_info=verbose)
            return error.exit_status
        except KeyboardInterrupt:
            log.error("Interrupted.")
            return 1
        except Exception as error:
            log.error("%s: %s (--verbose shows more)", type(error).__name__, first_line(error), exc_info=verbose)
            return 1


def task() -> None:
    """The entry point of a Databricks wheel task, which takes even `SystemExit(0)` for a failure."""
    status = main()
    if status:
        raise FairRecError(f"fairrec ended with exit status {status}; the cause is in the log above.")
