"""A night's figures beside those of the last published night, and how old its orders may be."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

from fairrec_spark.record import InputStats, InputSummary, Record
from fairrec_spark.words import percent

LARGE = 0.25  # a change that the report marks
YEAR, MONTH = 365, 31  # days
MAX_AGE_DAYS = 14  # of the newest order; a shop that has had long gaps is allowed more
ROUNDING = 1e-9
LABELS = {
    "customers": "customers",
    "products": "products",
    "rows_used": "rows used",
    "score_rows_used": "rows of scores used",
    "set_aside_share": "rows set aside",
    "customers_without_history_share": "customers with no history",
    "products_without_history_share": "products with no history",
    "suppressed": "customers suppressed",
}
MAIN_INPUTS = ("interactions", "scores", "score_matrix", "customer_factors", "customer_locations")


class Change(NamedTuple):
    """One figure on two nights.

    >>> str(Change("products", 361, 31)), str(Change("set_aside_share", 0.1, 0.45))
    ('products went from 361 to 31 (-91%)', 'rows set aside went from 10% to 45% (+35 points)')
    """

    name: str
    before: float
    now: float

    @property
    def is_share(self) -> bool:
        return self.name.endswith("_share")

    @property
    def moved(self) -> float:
        """For a share the difference, and for a count the difference as a share of what it was."""
        return (self.now - self.before) / (1 if self.is_share else max(self.before, 1))

    @property
    def moved_text(self) -> str:
        if self.is_share:
            return f"{round(100 * self.moved):+} points"
        return f"{round(100 * self.moved):+,}%" if self.before else f"{self.now:+,}"

    def exceeds(self, limit: float) -> bool:
        """Tell whether it moved by more than the limit. That more people are suppressed is never a fault."""
        size = -self.moved if self.name == "suppressed" else abs(self.moved)
        return size > limit + ROUNDING

    def __str__(self) -> str:
        before, now = (written(self.name, each) for each in (self.before, self.now))
        return f"{LABELS[self.name]} went from {before} to {now} ({self.moved_text})"


def written(name: str, figure: float) -> str:
    return percent(figure) if name.endswith("_share") else f"{figure:,}"


def changes(before: InputStats, now: InputStats) -> list[Change]:
    """Pair the figures that both nights have."""
    pairs = (Change(name, getattr(before, name), getattr(now, name)) for name in LABELS)
    return [each for each in pairs if None not in each]


def of_rows(inputs: Mapping[str, InputSummary]) -> InputStats:
    """Take the figures that reading alone tells."""
    main = next(inputs[name] for name in MAIN_INPUTS if name in inputs)
    has_both = {"interactions", "scores"} <= inputs.keys()
    return InputStats(
        rows_used=main.used,
        score_rows_used=inputs["scores"].used if has_both else None,
        set_aside_share=1 - main.used / main.rows,
    )


def of_record(record: Record) -> InputStats:
    """Take a published night's figures. Those of an earlier release are worked out from what it did record."""
    if record.vitals:
        return record.vitals
    audience = record.inputs.get("audience")
    catalog = record.inputs.get("catalog")
    new_customers = audience.unmatched.rows / audience.used if audience and audience.unmatched else 0.0
    new_products = catalog.unmatched.rows / (catalog.products or catalog.used) if catalog and catalog.unmatched else 0.0
    counted = {
        "customers": record.customers,
        "products": record.products,
        "customers_without_history_share": new_customers,
        "products_without_history_share": new_products,
        "suppressed": record.suppressed,
    }
    return of_rows(record.inputs).model_copy(update=counted)


def longest_gap(order_days: Iterable[int]) -> int:
    """Find the most days between two orders in the year before the newest.

    A gap counts if it ends in that year and began at most a month before it. So last year's closure counts when this
    year's begins, and one stray order of long ago does not.

    >>> longest_gap([-9_000, 0, 20, 21, 23])
    20
    """
    days = sorted(order_days)
    year_start = days[-1] - YEAR
    recent = [day for day in days if day >= year_start - MONTH]
    return max((end - start for start, end in pairwise(recent) if end >= year_start), default=0)


def suited_run_date(
    newest_order: datetime.date, today: datetime.date, max_age_days: int = MAX_AGE_DAYS
) -> datetime.date:
    """Choose a run date on which the orders are fresh: today, or for old ones the day after the newest.

    >>> str(suited_run_date(datetime.date(2011, 12, 9), today=datetime.date(2026, 3, 1)))
    '2011-12-10'
    >>> str(suited_run_date(datetime.date(2026, 2, 15), today=datetime.date(2026, 3, 1)))
    '2026-03-01'
    """
    is_fresh = (today - newest_order).days <= max_age_days
    return today if is_fresh else newest_order + datetime.timedelta(days=min(1, max_age_days))
