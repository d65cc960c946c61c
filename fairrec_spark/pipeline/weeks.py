"""A campaign's figures by week, by place in the list, and by seller."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.pipeline.counting import Counting, customers_by_week, monday_of
from fairrec_spark.published.experiment import Window
from fairrec_spark.published.exposure_totals import draw_up
from fairrec_spark.stages.mail_events import FLAGS
from fairrec_spark.stats.measured import Seller, Sellers, SlotSales, Week
from fairrec_spark.stats.seller_totals import SellerTotals
from fairrec_spark.words import label_of

FOR_FLOORS = ("floor", "repair")
NAMED = 8  # sellers in each table
SUMS = ["exposure", "top_k_exposure", "list_purchases"]
COMPARED = (
    "customers_mailed",
    "sellers_shown",
    "products_shown",
    "list_purchases",
    "list_revenue",
    "opened",
    "clicked",
)


class ByWeek(NamedTuple):
    weeks: list[Week]
    by_place: list[SlotSales]
    by_slot: list[SlotSales]
    sellers: Sellers


def by_week(counting: Counting, windows: Sequence[Window], mailed: DataFrame, hits: DataFrame) -> ByWeek:
    sold = counting.sold(hits)
    customers = customers_by_week(mailed)
    opened = counting.opened(windows).by_night if "mail_events" in counting.openers else None
    has_sellers = any(window.mail.run.producers for window in windows)
    weeks = []
    shown = None
    for monday, group in groupby(windows, lambda window: monday_of(window.date)):
        own = list(group)
        totals = draw_up(counting.output, [window.mail for window in own], sold)
        week = _week(monday, totals, customers.get(monday, 0), has_sellers, any(map(counting.is_open, own)))
        if opened is not None:
            mails = opened.reindex([window.date for window in own]).sum()
            week = week.model_copy(update={flag: int(mails[flag]) for flag in FLAGS})
        weeks.append(week)
        rows = _by_seller(totals, has_sellers)
        shown = (
            rows
            if shown is None
            else pd.concat([shown, rows]).groupby(level=0).agg(dict.fromkeys(SUMS, "sum") | {"name": "last"})
        )
    assert shown is not None
    slots = _slots_by_place(counting.lists(windows))
    return ByWeek(with_changes(weeks), *_by_slot(counting, slots, hits), _sellers(shown, has_sellers))


def _week(monday: datetime.date, totals: SellerTotals, customers: int, has_sellers: bool, is_open: bool) -> Week:
    sums = totals.totals
    return Week(
        week=monday,
        mails=len(totals.nights),
        is_open=is_open,
        customers_mailed=customers,
        sellers_shown=int((totals.producers["exposure"].to_numpy() > 0).sum()) if has_sellers else None,
        products_shown=int((totals.products["exposure"].to_numpy() > 0).sum()),
        floors=sums["floors"],
        floors_met=sums["floors"] - sums["missed"],
        list_purchases=sums["list_purchases"],
        list_revenue=round(sums["revenue"], 2) if "revenue" in sums else None,
    )


def with_changes(weeks: Sequence[Week]) -> list[Week]:
    """Add each week's change from the calendar week before. What is still being counted is not compared."""
    by_monday = {week.week: week for week in weeks}

    def change(week: Week) -> dict[str, float]:
        before = by_monday.get(week.week - datetime.timedelta(weeks=1))
        if not before:
            return {}
        names = COMPARED[:3] if week.is_open or before.is_open else COMPARED
        pairs = {name: (getattr(week, name), getattr(before, name)) for name in names}
        return {name: round(now - then, 2) for name, (now, then) in pairs.items() if None not in (now, then)}

    return [week.model_copy(update={"change": change(week)}) for week in weeks]


def _by_seller(totals: SellerTotals, has_sellers: bool) -> pd.DataFrame:
    if has_sellers:
        return totals.producers.to_pandas().set_index("producer_id")[SUMS].assign(name=None)
    return totals.products.to_pandas().set_index("product_id")[[*SUMS, "name"]]


def _sellers(rows: pd.DataFrame, has_sellers: bool) -> Sellers:
    def highest(by: pd.Series) -> list[Seller]:
        best = rows.loc[by[by > 0].nlargest(NAMED).index]
        return [
            Seller(
                label=label_of(seller, row["name"] if pd.notna(row["name"]) else None),
                **{name: row[name] for name in SUMS},
            )
            for seller, row in zip(best.index.tolist(), best.to_dict("records"), strict=True)
        ]

    gain = rows.exposure - rows.top_k_exposure
    unsold = rows.exposure.where(rows.list_purchases == 0, 0)
    return Sellers(
        are_products=not has_sellers,
        offered=len(rows),
        shown=(rows.exposure > 0).sum(),
        top_k_shown=(rows.top_k_exposure > 0).sum(),
        sold_nothing=(unsold > 0).sum(),
        gain=highest(gain),
        lose=highest(-gain),
        unsold=highest(unsold),
    )


def _slots_by_place(lists: DataFrame) -> pd.DataFrame:
    """Count the slots that were `sent` at each rank, and those `for_floors`."""
    sent = lists.groupBy("rank").agg(F.count("*").alias("sent"), F.count_if(_is_floor()).alias("for_floors"))
    return pd.DataFrame(sent.collect(), columns=sent.columns).set_index("rank").sort_index()


def _is_floor() -> Column:
    return F.col("reason").isin(*FOR_FLOORS).alias("is_floor")


def _by_slot(counting: Counting, slots: pd.DataFrame, hits: DataFrame) -> tuple[list[SlotSales], list[SlotSales]]:
    """Set the slots that sold beside those that were sent: by their place, and by whether they served a floor."""
    sold = hits.groupBy("rank", _is_floor()).agg(F.count("*").alias("purchases"), F.sum("revenue").alias("revenue"))
    bought = pd.DataFrame(sold.collect(), columns=sold.columns)
    has_revenue = bool(counting.settings.request.revenue_col)

    def row(name: str, sent: int, own: pd.DataFrame) -> SlotSales:
        revenue = round(own.revenue.sum(), 2) if has_revenue else None
        return SlotSales(name=name, sent=sent, list_purchases=own.purchases.sum(), list_revenue=revenue)

    by_place = [row(str(rank), count, bought[bought["rank"] == rank]) for rank, count in slots.sent.items()]
    for_floors = slots.for_floors.sum()
    sold_by_floors = bought.is_floor.astype(bool)
    floor = row("floor", for_floors, bought[sold_by_floors])
    return by_place, [row("top", slots.sent.sum() - for_floors, bought[~sold_by_floors]), floor]
