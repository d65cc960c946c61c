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

from fairrec_spark.api.results import Result
from fairrec_spark.cli.parser import HELP_ALL, make_parser
from fairrec_spark.errors import FairRecError, GuaranteeError, first_line
from fairrec_spark.extras import require_spark
from fairrec_spark.settings import Config, load_config, make_settings, merge

log = logging.getLogger(__name__)

STAGES = ("train", "candidates", "allocate", "evaluate", "publish")
TOOLS = {"init": "init", "demo": "demo", "setup": "demo", "jars": "demo"}  # the modules of those with no method
# What a command takes as arguments, and not as settings. An export's --suppress adds to the file's.
ARGUMENTS = {
    "export": ("suppress",),
    "statement": ("export", "report"),
    "init": ("sources", "target"),
    "demo": ("part",),
}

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


def _perform(command: str, flags: dict[str, Any], config: Config | None) -> Result:
    """Build a `FairRec` of the settings file and the flags, and call the command's method."""
    from fairrec_spark.api.fairrec import FairRec

    asked = {name: flags.pop(name) for name in ARGUMENTS.get(command, ()) if name in flags}
    values = merge(config.values if config else {}, flags)
    make_settings(values)
    if command in TOOLS:
        require_spark()
        return getattr(import_module(f"fairrec_spark.cli.{TOOLS[command]}"), command)(values, **asked)
    if command == "report":
        values.setdefault("report", "report.html")
    fairrec = FairRec._of(values, config)
    if command in STAGES:
        return fairrec._run_until(command)
    return getattr(fairrec, "publish" if command == "run" else command)(**asked)


def _execute(command: str, flags: dict[str, Any]) -> int:
    if "spark_conf" in flags:
        flags["spark_conf"] = dict(flags["spark_conf"])
    config = load_config(flags.pop("config")) if "config" in flags else None
    as_json = flags.get("json", config and config.values.get("json"))
    # NumPy asks for huge pages, which some virtual machines take twenty times as long to supply.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    try:
        result = _perform(command, flags, config)
    except GuaranteeError as error:
        if as_json:
            print(json.dumps(error.record, indent=2))
        raise
    stream = sys.stderr if as_json else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(str(result).encode(encoding, "backslashreplace").decode(encoding), file=stream)
    if as_json:
        print(json.dumps(result.record, indent=2, default=str))
    return int(command == "status" and not result)


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        flags = vars(make_parser(shows_all=HELP_ALL in arguments).parse_args(arguments))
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
