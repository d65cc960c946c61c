"""What `fairrec statement` finds."""

from __future__ import annotations

import datetime
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


@dataclass(frozen=True)
class SellerTotals:
    campaign: str
    dates: tuple[datetime.date, datetime.date]  # of the first mail and the last
    producer: str | None  # if it is that of one alone
    products: pa.Table
    producers: pa.Table
    nights: pd.DataFrame  # run_date, the number of `floors` and of those `missed`, and the sums
    counts_attention: bool  # whether some night's floors were in attention
    shares_floors: bool  # whether some night's floors were those of producers
    by: str = "product"
    days: int | None = None  # after a night, in which purchases count; None if they were not counted
    is_incomplete: bool = False  # whether some purchases could not be counted
    nights_left_out: int = 0  # which were published, but never exported
    median: dict[str, float] | None = None  # of all producers' `exposure` and `products`, beside one producer's
    left_out: list[dict[str, Any]] = field(default_factory=list)  # that producer's products that were not on offer
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> pa.Table:
        return self.products if self.by == "product" else self.producers

    @property
    def totals(self) -> dict[str, Any]:
        return {
            name: np.round(column.sum(), 2 if name == "revenue" else 6).item()
            for name, column in self.nights.drop(columns="run_date").items()
        }

    def as_json(self) -> dict[str, Any]:
        return {
            "campaign": self.campaign,
            "first_date": str(self.dates[0]),
            "last_date": str(self.dates[1]),
            "nights_left_out": self.nights_left_out,
            "by": self.by,
            "producer": self.producer,
            "totals": self.totals,
            "nights": json.loads(self.nights.astype({"run_date": str}).to_json(orient="records")),
            "rows": self.rows.to_pylist(),
            **({"median": self.median, "left_out": self.left_out} if self.producer else {}),
            "warnings": self.warnings,
        }
