"""From the rows of an export to what was really bought: no views, no copies, no repeated totals, and no returns."""

from __future__ import annotations

from typing import NamedTuple

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import SIDES, IdPolicy, Validated, events, known
from fairrec_spark.io.caches import Caches
from fairrec_spark.settings import Settings
from fairrec_spark.words import count

FEWEST_ORDERS = 3  # of several lines, to tell a total from equal prices
NEARLY_ALL = 0.9
SENT_TWICE = 0.01  # the share of rows that must be copies, where no column tells the orders apart
NOTHING_LEFT = 1e-9  # as a share of a purchase
ORDER = ("customer", "time", "order")
LINE = (*ORDER, "product", "line", "quantity", "revenue", "is_return")


class Purchases(NamedTuple):
    rows: DataFrame  # customer and product as keys, time and revenue
    corrections: dict[str, int]  # how many rows each one touched, by what was done


def purchases_of(orders: Validated, settings: Settings, since: float, caches: Caches) -> Purchases:
    """Keep what was bought and not returned. A doubt stops it only for the rows `since` the first mail."""
    rows, others = _lines(orders, settings)
    lines = caches.keep(_counted_once(rows, orders.ids))
    found = _survey(lines, since)
    has_order_ids = bool({"order", "order_id"} & set(orders.frame.columns))
    if not (has_order_ids or settings.columns.line_id_col or "line_id" in orders.frame.columns):
        _refuse_copies(orders.where, found)
    copies = F.col("copies") if has_order_ids and not settings.columns.line_id_col else F.lit(1)
    kept = lines.withColumn("copy", F.explode(F.sequence(F.lit(1), F.ceil(F.col("count") / copies))))
    is_total = _is_order_total(lines, found, orders, settings)
    if is_total and not has_order_ids:
        raise InputError(
            f"In {orders.where}, the rows of one customer and time have the same {settings.request.revenue_col!r}, "
            "as if it were the total of their order. Name the orders' ids with --order-col, so that it counts once, "
            "or name each line's own amount with --revenue-col."
        )
    if is_total:
        lines_of_order = F.count("*").over(Window.partitionBy(*ORDER, "is_return"))
        kept = kept.withColumn("revenue", F.col("revenue") / F.when(F.col("is_level"), lines_of_order).otherwise(1))
    corrections = {
        "no purchase, such as a view: not counted": others,
        "a copy of an order that stands twice: counted once": found.copied_rows if has_order_ids else 0,
        "its order's total on each line: counted once": found.level_rows if is_total else 0,
        "a return: taken off its purchase": found.returns,
    }
    bought = net_of_returns(kept) if found.returns else kept
    return Purchases(bought.select(*SIDES, "time", "revenue"), {what: n for what, n in corrections.items() if n})


def _lines(orders: Validated, settings: Settings) -> tuple[DataFrame, int]:
    """Keep the sales and the returns, with the columns of `LINE`. Also counts the other rows."""
    rows = events.readable(orders.frame)

    def cell(*roles: str) -> Column:
        return next((F.col(role) for role in roles if role in rows.columns), F.lit(None))

    quantity = F.nanvl(cell("value").cast("double"), F.lit(1.0)) if settings.counts_purchases else F.lit(None)
    revenue = F.nanvl(F.coalesce(cell("revenue").cast("double"), F.lit(0.0)), F.lit(0.0))
    is_return = F.coalesce(quantity < 0, F.lit(False)) | (revenue < 0)
    others = 0
    if "event" in rows.columns:
        types = dict(map(tuple, rows.groupBy("event").count().collect()))
        sales, returns = _sales_and_returns(sorted(types), settings, orders.where)
        others = sum(rows for kind, rows in types.items() if kind not in (*sales, *returns))
        rows = rows.where(F.col("event").isin(*sales, *returns))
        is_return |= F.col("event").isin(returns)
    # The quantity of a refund that gives only money back is not known.
    quantity = F.when((revenue >= 0) | (quantity < 0), F.abs(F.coalesce(quantity, F.lit(1.0))))
    order, line = (F.nullif(cell(*roles).cast("string"), F.lit("")) for roles in (("order", "order_id"), ("line_id",)))
    return rows.select("customer", "time", order, "product", line, quantity, F.abs(revenue), is_return).toDF(
        *LINE
    ), others


def _sales_and_returns(types: list[str], settings: Settings, where: str) -> tuple[list[str], list[str]]:
    """Sort the types of event by their names. --seen-events narrows the sales, and speaks for unknown names."""
    weights = settings.values.event_weights or {}
    named = settings.history.seen_events
    meanings = {kind: known.event_of(kind) for kind in types}
    returns = [kind for kind, event in meanings.items() if event and event.is_return]
    wanted = [kind for kind in types if weights.get(kind) != 0 and (not named or kind in named)]
    sales = [kind for kind in wanted if (event.is_purchase if (event := meanings[kind]) else named)]
    if not (sales or named):
        unknown = [kind for kind in wanted if not meanings[kind]]
        says_nothing = not settings.columns.event_col and all(kind in (*unknown, *returns) for kind in types)
        sales = unknown if says_nothing else []
    if not sales:
        raise InputError(f"In {where}, {events.NO_SALES} It has {', '.join(map(repr, types[:10]))}.")
    return sales, returns


def _counted_once(rows: DataFrame, ids: IdPolicy) -> DataFrame:
    """Make a row for each distinct line, with its `count`, the `copies` of its order, and whether that `is_level`."""
    lines = ids.with_keys(rows, SIDES).groupBy(*LINE).count()
    order = Window.partitionBy(*ORDER, "is_return")
    is_long = (F.count("*").over(order) > 1) & (F.max("revenue").over(order) > 0)
    return lines.withColumns(
        {
            "copies": F.min("count").over(order),
            "is_long": is_long,
            "is_level": is_long & (F.min("revenue").over(order) == F.max("revenue").over(order)),
            "share": 1 / F.count("*").over(order),  # of its order
        }
    )


class _Survey(NamedTuple):
    returns: int
    copied_rows: int
    recent_rows: int
    recent_copies: int
    long_orders: float
    level_orders: float
    level_rows: int


def _survey(lines: DataFrame, since: float) -> _Survey:
    rows = F.col("count")
    copied = rows - F.ceil(rows / F.col("copies"))
    is_recent = F.col("time") >= since
    sums = {
        "returns": F.when(F.col("is_return"), rows - copied),
        "copied_rows": copied,
        "recent_rows": F.when(is_recent, rows),
        "recent_copies": F.when(is_recent, copied),
        "long_orders": F.when(F.col("is_long"), F.col("share")),
        "level_orders": F.when(F.col("is_level"), F.col("share")),
        "level_rows": F.when(F.col("is_level"), rows),
    }
    found = lines.agg(*(F.coalesce(F.sum(each), F.lit(0)).alias(name) for name, each in sums.items()))
    return _Survey(**found.collect()[0].asDict())


def _refuse_copies(where: str, found: _Survey) -> None:
    if found.recent_copies and found.recent_copies >= SENT_TWICE * found.recent_rows:
        raise InputError(
            f"Since the first mail, {where} has {count(found.recent_copies, 'row')} that repeat all that a customer "
            "bought at one time, as if orders were exported twice. Name the orders' ids with --order-col, so that each "
            'counts once. If every row is a purchase of its own, give --line-id-col "=monotonically_increasing_id()".'
        )


def _is_order_total(lines: DataFrame, found: _Survey, orders: Validated, settings: Settings) -> bool:
    """Tell whether the revenue is the same on all lines of each order, because it is that order's total."""
    column = settings.request.revenue_col or ""
    is_worked_out = column.startswith("=") and ("*" in column or "/" in column)
    level = round(found.level_orders)
    if not level or level < NEARLY_ALL * found.long_orders or is_worked_out or orders.is_revenue_shared:
        return False
    if known.is_named("whole_total", column):
        return True
    commonest = lines.where("is_level").groupBy("revenue").agg(F.sum("share").alias("orders")).agg(F.max("orders"))
    return level >= FEWEST_ORDERS and commonest.collect()[0][0] < NEARLY_ALL * level  # or else the shop has one price


def net_of_returns(lines: DataFrame) -> DataFrame:
    """Take each return off the latest purchases of its pair before it. One that is returned in full is dropped."""
    returned = lines.where("is_return").select(*SIDES).distinct()
    in_order = Window.partitionBy(*SIDES).orderBy("time", "is_return", "order", "line", "revenue", "quantity", "copy")

    def with_kept_share(rows: DataFrame, name: str) -> DataFrame:
        """Stack the purchases. What stays of one lies below the lowest level that the stack has afterwards."""
        amount = F.coalesce(name, F.lit(0.0))
        signed = F.when(F.col("is_return"), -amount).otherwise(amount)
        rows = rows.withColumn("level", F.sum(signed).over(in_order.rowsBetween(Window.unboundedPreceding, 0)))
        lowest = F.min("level").over(in_order.rowsBetween(0, Window.unboundedFollowing))
        share = F.when(amount > 0, F.greatest(1 - (F.col("level") - lowest) / amount, F.lit(0.0))).otherwise(1.0)
        return rows.withColumn(f"kept_{name}", share)

    rows = with_kept_share(with_kept_share(lines.join(returned, list(SIDES), "semi"), "quantity"), "revenue")
    names_money = F.min(~F.col("is_return") | (F.col("revenue") > 0)).over(Window.partitionBy(*SIDES))
    kept = F.when(names_money, F.col("kept_revenue")).otherwise(F.col("kept_quantity"))
    rows = rows.withColumn("kept", kept).where(~F.col("is_return") & (F.least("kept", "kept_quantity") > NOTHING_LEFT))
    netted = rows.withColumn("revenue", F.col("revenue") * F.col("kept")).select(*lines.columns)
    return lines.join(returned, list(SIDES), "anti").select(*lines.columns).union(netted)
