"""Recommendations with a checked minimum exposure for every product.

The names below are the public interface. Every submodule is private and may change.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fairrec_spark.errors import FairRecError, FairRecWarning, GuaranteeError, InputError

if TYPE_CHECKING:
    from fairrec_spark.arrays import Factors, allocate, evaluate
    from fairrec_spark.frames import FairRec

__version__ = "0.3.0"
__all__ = [
    "Factors",
    "FairRec",
    "FairRecError",
    "FairRecWarning",
    "GuaranteeError",
    "InputError",
    "allocate",
    "evaluate",
]

# Imported on first use, so that `fairrec --help` and the executors load only what they need.
_HOMES = {"Factors": "arrays", "allocate": "arrays", "evaluate": "arrays", "FairRec": "frames"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
