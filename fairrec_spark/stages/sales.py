"""What the customers of published lists went on to buy. Spark counts it, and only totals reach the driver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS
from fairrec_spark.core.scores.pinned import ORIGINS
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.settings import ColumnSettings
from fairrec_spark.stages.prepare.catalog import RARE
from fairrec_spark.stats.differences import Moments, cap_quantile
from fairrec_spark.stats.measured import PRODUCT_KINDS

Period = tuple[float, float]  # when a window opens and closes, in seconds since 1970

FEWEST_ORDERS = 3  # of several lines, to tell a total from equal prices
NEARLY_ALL = 0.9
SENT_TWICE = 0.01  # the share of rows that must be copies, where no column tells the orders apart


def for_parents(purchases: DataFrame, variants: DataFrame) -> DataFrame:
    """Count each variant for its product: the latest one, if the nights differ in that."""
    parents = variants.groupBy(F.col("variant_id").alias("product")).agg(F.max_by("product_id", "run_date").alias("of"))
    return purchases.join(parents, "product", "left").withColumn("product", F.coalesce("of", "product")).drop("of")


def _with_kinds(purchases: DataFrame, start: float) -> DataFrame:
    """Add the kind of each product, by its buyers before the start, as the report of a run tells them apart."""
    earlier = purchases.where(F.col("time") < start).groupBy("product").agg(F.count_distinct("customer").alias("fans"))
    tenth = earlier.agg(F.percentile("fans", 0.9)).collect()[0][0] or 0
    fans = F.col("fans")
    new, rare, best, other = PRODUCT_KINDS
    kind = F.when(fans.isNull(), new).when(fans <= RARE, rare).when(fans > tenth, best).otherwise(other)
    return purchases.join(earlier, "product", "left").withColumn("kind", kind).drop("fans")


def _in_windows(windows: Mapping[str, Sequence[Period]]) -> Column:
    """Tell whether a row's `time` is in a window of its `campaign`."""
    time = F.col("time")
    found = F.lit(False)
    for campaign, own in windows.items():
        bounds = F.array(*(F.array(F.lit(opens), F.lit(closes)) for opens, closes in own))
        found |= (F.col("campaign") == campaign) & F.exists(bounds, lambda each: (time >= each[0]) & (time < each[1]))
    return found


def by_customer(
    lists: DataFrame,
    purchases: DataFrame,
    windows: Mapping[str, Sequence[Period]],
    start: float,
    tells_repeats: bool = False,
) -> DataFrame:
    """Make a row for each campaign and customer, with what they bought before the `start`, and in the windows.

    From their first list on, a customer counts in all the campaign's `windows`. Counting only the nights on which
    they had a list would make an arm look worse for each customer who unsubscribes.

    `lists` has campaign, customer, product, reason, source, and the `opens` and `closes` of its night's window.
    `purchases` has customer, product, time and revenue.
    """
    time = F.col("time")
    person = ["campaign", "customer"]
    people = lists.groupBy(*person).agg(F.min("opens").alias("joined"))
    counts = (time >= F.col("joined")) & _in_windows(windows)
    theirs = people.join(_with_kinds(purchases, start), "customer", "left").withColumn("counts", counts)

    def total(condition: Column, value: Column | int = 1) -> Column:
        return F.coalesce(F.sum(F.when(condition, value)), F.lit(0))

    bought = theirs.groupBy(*person).agg(
        total(F.col("counts")).alias("purchases"),
        total(F.col("counts"), F.col("revenue")).alias("revenue"),
        total(time < start).alias("past_purchases"),
        total(time < start, F.col("revenue")).alias("past_revenue"),
        *(total(F.col("counts") & (F.col("kind") == kind)).alias(f"{kind}_purchases") for kind in PRODUCT_KINDS),
    )
    hits = lists.join(purchases, ["customer", "product"], "inner").where(
        (time >= F.col("opens")) & (time < F.col("closes"))
    )
    # A pair that several nights listed counts once, with the reason of the first.
    kept = ("reason", "source", "opens") if tells_repeats else ("reason",)
    firsts = (F.min_by(name, "opens").alias(name) for name in kept)
    pairs = hits.groupBy(*person, "product").agg(*firsts)
    sums = {"list_purchases": F.count("*")} | {each: total(F.col("reason") == each) for each in REASONS}
    if tells_repeats:
        earliest = purchases.groupBy("customer", "product").agg(F.min("time").alias("earliest"))
        pairs = pairs.join(earliest, ["customer", "product"])
        is_repeat = (F.col("source") == "again") | (F.col("earliest") < F.col("opens"))
        sums |= {"list_first_purchases": total(~is_repeat), "list_repeat_purchases": total(is_repeat)}
        sums |= {f"from_{each}": total(F.col("source") == each) for each in ORIGINS}
    listed = pairs.groupBy(*person).agg(*(each.alias(name) for name, each in sums.items()))
    both = bought.join(listed, person, "left").fillna(0, list(sums))
    return both.withColumn("buyers", (F.col("purchases") > 0).cast("long"))


def by_night_and_product(lists: DataFrame, purchases: DataFrame) -> DataFrame:
    """Count the `list_purchases` of each `run_id` and `product_id`, as `by_customer` does, and add up their `revenue`.

    A pair counts for the first night in whose window it was bought, and a row once, however many windows hold it.
    """
    pair = ["customer", "product"]
    window = F.struct("opens", "closes", "run_id", "product_id")
    windows = lists.join(purchases, pair, "semi").groupBy(*pair).agg(F.collect_list(window).alias("windows"))
    time = F.col("time")
    first = F.array_min(F.filter("windows", lambda each: (time >= each["opens"]) & (time < each["closes"])))
    hits = purchases.join(windows, pair).withColumn("first", first).where(F.col("first").isNotNull())
    pairs = hits.groupBy(*pair).agg(F.min("first").alias("first"), F.sum("revenue").alias("revenue"))
    totals = F.count("*").alias("list_purchases"), F.sum("revenue").alias("revenue")
    return pairs.select("first.run_id", "first.product_id", "revenue").groupBy("run_id", "product_id").agg(*totals)


def totals(customers: DataFrame) -> dict[str, dict[str, float]]:
    """Add up every figure by campaign."""
    sums = (F.sum(name).alias(name) for name in customers.drop("campaign", "customer").columns)
    found = customers.groupBy("campaign").agg(F.count("*").alias("customers"), *sums).collect()
    return {row.campaign: row.asDict() for row in found}


def cap_of(customers: DataFrame, column: str) -> float:
    """Find the value at which a heavy tail is cut, from the customers who have any."""
    buyers = customers.where(F.col(column) > 0)
    return float(buyers.agg(F.percentile_approx(column, cap_quantile(buyers.count()))).collect()[0][0] or 0)


def moments(customers: DataFrame, metrics: Sequence[str], caps: Mapping[str, float]) -> dict[str, dict[str, Moments]]:
    """Summarise each metric beside the figure of the past that foretells it best, by campaign."""

    def capped(name: str) -> Column:
        return F.least(F.col(name), F.lit(caps[name])) if name in caps else F.col(name).cast("double")

    def summary(name: str) -> Column:
        now = capped(name)
        past = capped(f"past_{name}") if name in ("purchases", "revenue") else F.log1p("past_purchases")
        return F.struct(F.count("*"), F.avg(now), F.var_pop(now), F.avg(past), F.var_pop(past), F.covar_pop(now, past))

    found = customers.groupBy("campaign").agg(*(summary(name).alias(name) for name in metrics)).collect()
    return {row.campaign: {name: Moments(*row[name]) for name in metrics} for row in found}


def repeated_sales(purchases: DataFrame, where: str, columns: ColumnSettings, revenue_col: str | None) -> list[str]:
    """Look for orders that were exported twice, and for an order's total on each of its lines.

    `purchases` has customer, product, time, revenue and perhaps order. One customer's rows of one time are an order.
    """
    order = [name for name in ("customer", "time", "order") if name in purchases.columns]
    lines = purchases.groupBy(*order, "product", "revenue").count()
    orders = lines.groupBy(*order).agg(
        F.count("*").alias("lines"),
        F.min("count").alias("copies"),
        F.sum("count").alias("rows"),
        F.min("revenue").alias("least"),
        F.max("revenue").alias("most"),
    )
    is_long = (F.col("lines") > 1) & (F.col("most") > 0)
    is_level = is_long & (F.col("least") == F.col("most"))
    found = orders.agg(
        F.sum("rows").alias("rows"),
        F.count_if(F.col("copies") > 1).alias("copied_orders"),
        F.sum((F.col("copies") - 1) * F.col("lines")).alias("copied_rows"),
        F.count_if(is_long).alias("long"),
        F.count_if(is_level).alias("level"),
    ).collect()[0]
    warnings = []
    if found.copied_orders and ("order" in order or found.copied_rows >= SENT_TWICE * found.rows):
        first_copy = f"row_number() OVER (PARTITION BY {_line_of(columns, revenue_col)} ORDER BY 1) = 1"
        condition = f"({columns.interactions_where}) AND {first_copy}" if columns.interactions_where else first_copy
        warnings.append(
            f"In {where}, {found.copied_orders:,} orders have every line more than once, as if they were sent twice, "
            f"and their {found.copied_rows:,} further rows count as purchases too. To count each line once, give "
            f"""the line's own id as --line-id-col, or else --interactions-where "{condition}"."""
        )
    are_level = found.level >= max(FEWEST_ORDERS, NEARLY_ALL * found.long)
    if revenue_col and are_level and _commonest(orders.where(is_level)) < NEARLY_ALL * found.level:
        remedy = f'"={_as_sql(revenue_col)} / count(*) OVER (PARTITION BY {_order_of(columns)})"'
        warnings.append(
            f"In {where}, {found.level:,} of {found.long:,} orders of several lines have the same {revenue_col!r} on "
            "each line. If that is the order's total, it counts once for each line, and the revenue is too high. Name "
            f"the line's own amount, or give --revenue-col {remedy}."
        )
    return warnings


def _commonest(orders: DataFrame) -> int:
    """Count the orders with the commonest amount. If that is nearly all, the shop has one price."""
    return int(orders.groupBy("most").count().agg(F.max("count")).collect()[0][0])


def _as_sql(column: str) -> str:
    return f"({column[1:]})" if column.startswith("=") else quoted(column)


def _order_of(columns: ColumnSettings) -> str:
    names = [columns.order_col] if columns.order_col else [columns.customer_col or "customer_id", str(columns.time_col)]
    return ", ".join(map(_as_sql, names))


def _line_of(columns: ColumnSettings, revenue_col: str | None) -> str:
    names = filter(None, (columns.product_col or "product_id", columns.event_col, revenue_col))
    return ", ".join([_order_of(columns), *map(_as_sql, names)])
