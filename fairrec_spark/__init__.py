"""Recommendations with a checked minimum exposure for every product.

`FairRec` works on Spark DataFrames, and `allocate` and `evaluate` on arrays. The names below are the public
interface. Every submodule is private and may change.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fairrec_spark.errors import FairRecError, FairRecWarning, GuaranteeError, InputError

if TYPE_CHECKING:
    from fairrec_spark.api.fairrec import FairRec
    from fairrec_spark.api.results import (
        Erasure,
        Explanation,
        Export,
        Measurement,
        Pruning,
        Recommendations,
        Report,
        Statement,
        Status,
        Sweep,
        Tuning,
        Withdrawal,
    )
    from fairrec_spark.arrays import Allocation, Audit, Factors, Metrics, allocate, evaluate

__version__ = "0.5.0"
__all__ = [
    "Allocation",
    "Audit",
    "Erasure",
    "Explanation",
    "Export",
    "Factors",
    "FairRec",
    "FairRecError",
    "FairRecWarning",
    "GuaranteeError",
    "InputError",
    "Measurement",
    "Metrics",
    "Pruning",
    "Recommendations",
    "Report",
    "Statement",
    "Status",
    "Sweep",
    "Tuning",
    "Withdrawal",
    "allocate",
    "evaluate",
]
_HOMES = {"api.fairrec": {"FairRec"}, "arrays": {"Allocation", "Audit", "Factors", "Metrics", "allocate", "evaluate"}}

if not TYPE_CHECKING:  # A type checker would accept any name beside a module's __getattr__.

    def __getattr__(name: str) -> Any:
        """Import on first use, so that `fairrec --help` and the executors load only what they need."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), "api.results")
        return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
