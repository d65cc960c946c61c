"""What `measure` finds. Its JSON is that of `Measured`."""

from __future__ import annotations

import datetime

from pydantic import BaseModel

from fairrec_spark.record import InputSummary, Interval

PRODUCT_KINDS = ("new", "rare", "best_selling", "other")  # of product, by their buyers before the first night


class Sales(BaseModel):
    """What one campaign's customers bought in its windows."""

    nights: list[datetime.date]
    slice: str | None
    customers: int
    buyers: int
    purchases: int
    revenue: float | None  # None without a column for it
    list_purchases: int
    list_purchases_by_reason: dict[str, int]
    # These three are None unless a campaign had pinned products. A repeat is a pair that was bought before its night.
    list_first_purchases: int | None = None
    list_repeat_purchases: int | None = None
    list_purchases_by_source: dict[str, int] | None = None
    purchases_by_product: dict[str, int] | None  # by the PRODUCT_KINDS; None if there is no earlier purchase


class Difference(Interval):
    """The first campaign less the second, for each customer."""

    base: float  # the second campaign's own figure, for each customer
    variance_removed: float  # the share that the customers' past explains
    customers_needed: int | None  # in both campaigns together, to show a difference of 5%

    @property
    def is_shown(self) -> bool:
        return self.low > 0 or self.high < 0


class Measured(BaseModel):
    campaign: str
    against: str | None
    days: int
    sent_at: datetime.time | None = None
    headline: str = ""
    campaigns: dict[str, Sales]
    differences: dict[str, Difference]
    revenue_cap: float | None  # at which each customer's revenue enters its difference
    in_both: int = 0  # customers who had lists of both campaigns, and were left out
    is_random: bool  # whether --slice made the split, and its sizes fit
    inputs: dict[str, InputSummary]
    warnings: list[str]
