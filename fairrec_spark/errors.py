"""The errors that callers can catch, each with the exit status of the command line."""

from __future__ import annotations

import re
from typing import Any


class FairRecError(Exception):
    """The root of every error that this package raises on purpose."""

    exit_status = 1


class InputError(FairRecError, ValueError):
    """Bad input or settings. Nothing was published, unless only the export failed."""

    exit_status = 2


class GuaranteeError(FairRecError):
    """The finished lists failed the audit. Nothing was published; `record` is the run record."""

    exit_status = 3

    def __init__(self, message: str, record: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.record = record or {}


class FairRecWarning(UserWarning):
    """A result that is valid but probably not what the caller wants."""


def first_line(error: BaseException) -> str:
    """Pick the telling line of an error from Spark or its gRPC channel, without the stack traces.

    >>> first_line(OSError("An error occurred while calling o7.save.\\n: No space left\\n\\tat org.apache"))
    'No space left'
    """
    text = str(error)
    call = re.match(r'.*RPC that terminated with:\s+status = StatusCode\.(\w+)\s+details = "(.*?)"?$', text, re.M)
    if call:
        text = f"Spark Connect failed with {call[1]}: {call[2]}".removesuffix(": ")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if type(error).__name__ == "PythonException":
        lines = [line for line in lines if "Error: " in line][-1:] or lines
    lines = [line.lstrip(": ") for line in lines if not line.startswith("An error occurred while calling")]
    return lines[0][:500] if lines else type(error).__name__


class WorkingDataLost(FairRecError):
    """Rows that a run was holding are gone, as after `prune` or the loss of an executor."""

    def __init__(self, message: str = "Some working data vanished during the run, perhaps pruned. Run again.") -> None:
        super().__init__(message)
