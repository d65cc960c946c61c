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
    list_revenue: float | None = None
    list_purchases_by_reason: dict[str, int]
    # These three are None unless a campaign had pinned products. A repeat is a pair that was bought before its night.
    list_first_purchases: int | None = None
    list_repeat_purchases: int | None = None
    list_purchases_by_source: dict[str, int] | None = None
    purchases_by_product: dict[str, int] | None  # by the PRODUCT_KINDS; None if there is no earlier purchase


class Difference(Interval):
    """The first campaign less the second, for each customer."""

    base: float  # the second campaign's own figure, for each customer
    change: float | None  # the estimate as a share of the second campaign's figure; None if that is 0
    change_low: float | None  # at least -1
    change_high: float | None  # None if there is no upper end
    unadjusted_change: float | None  # before the customers' past is allowed for
    variance_removed: float  # the share that the customers' past explains
    customers_needed: int | None  # in both campaigns together, to show a difference of 5%

    @property
    def is_shown(self) -> bool:
        return self.low > 0 or self.high < 0


class Week(BaseModel):
    """The mails whose run dates lie in one week."""

    week: datetime.date  # its Monday
    mails: int
    is_open: bool  # whether more purchases may count for it
    customers_mailed: int
    sellers_shown: int | None  # None if the catalog names none
    products_shown: int
    floors: int  # one for each mail and each product or producer that had one
    floors_met: int
    list_purchases: int
    list_revenue: float | None
    delivered: int | None = None  # These three count mails, and are None without a log.
    opened: int | None = None
    clicked: int | None = None
    change: dict[str, float] = {}  # from the week before


class SlotSales(BaseModel):
    name: str  # a place in the list, or "floor" or "top"
    sent: int
    list_purchases: int
    list_revenue: float | None


class Seller(BaseModel):
    label: str
    exposure: int
    top_k_exposure: int
    list_purchases: int


class Sellers(BaseModel):
    are_products: bool  # since the catalog names no sellers
    offered: int
    shown: int
    top_k_shown: int
    sold_nothing: int  # of those that were shown
    gain: list[Seller]  # most, by the floors
    lose: list[Seller]
    unsold: list[Seller]  # the most shown of those that sold nothing

    @property
    def noun(self) -> str:
        return "product" if self.are_products else "seller"


class Measured(BaseModel):
    campaign: str
    against: str | None
    days: int
    sent_at: datetime.time | None = None
    has_control: bool  # whether `against` is the campaign's own group without mail
    nights_left_out: int  # which were published, but never exported
    headline: str = ""
    sentences: list[str] = []  # the headline, what was bought from the lists, and who was shown
    weeks: list[Week]
    by_place: list[SlotSales]
    by_slot: list[SlotSales]
    sellers: Sellers
    campaigns: dict[str, Sales]
    differences: dict[str, Difference]
    revenue_cap: float | None  # at which each customer's revenue enters its difference
    in_both: int = 0  # customers who had lists of both campaigns, and were left out
    is_random: bool  # whether --slice made the split, and its sizes fit
    corrections: dict[str, int]  # the numbers of rows of the orders, by what was done with them
    inputs: dict[str, InputSummary]
    warnings: list[str]
