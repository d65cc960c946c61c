"""What `fairrec statement` finds."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa


@dataclass(frozen=True)
class SellerTotals:
    campaign: str
    producer: str | None  # if it is that of one alone
    products: pa.Table
    producers: pa.Table
    nights: pd.DataFrame  # run_date, the floors that were `missed`, and the sums
    counts_attention: bool  # whether some night's floors were in attention
    shares_floors: bool  # whether some night's floors were those of producers
    by: str = "product"
    days: int | None = None  # after a night, in which purchases count; None if they were not counted
    is_incomplete: bool = False  # whether some purchases could not be counted
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> pa.Table:
        return self.products if self.by == "product" else self.producers

    @property
    def totals(self) -> dict[str, Any]:
        return {name: column.sum().round(6).item() for name, column in self.nights.drop(columns="run_date").items()}

    def as_json(self) -> dict[str, Any]:
        return {
            "campaign": self.campaign,
            "first_date": str(self.nights.run_date.iloc[0]),
            "last_date": str(self.nights.run_date.iloc[-1]),
            "by": self.by,
            "producer": self.producer,
            "totals": self.totals,
            "nights": json.loads(self.nights.astype({"run_date": str}).to_json(orient="records")),
            "rows": self.rows.to_pylist(),
            "warnings": self.warnings,
        }
