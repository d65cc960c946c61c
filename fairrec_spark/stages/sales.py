"""What the customers of published lists went on to buy. Spark counts it, and only totals reach the driver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS
from fairrec_spark.core.scores.pinned import ORIGINS
from fairrec_spark.stages.prepare.catalog import RARE
from fairrec_spark.stats.differences import Moments, cap_quantile
from fairrec_spark.stats.measured import PRODUCT_KINDS

Period = tuple[float, float]  # when a window opens and closes, in seconds since 1970

MOST_BROADCAST = 3_000_000  # purchases. Up to this many, the lists are only scanned, and never shuffled.


def for_parents(purchases: DataFrame, variants: DataFrame) -> DataFrame:
    """Count each variant for its product. `variants` has `variant_id` and `product_id`."""
    parents = variants.groupBy(F.col("variant_id").alias("product")).agg(F.max("product_id").alias("of"))
    return purchases.join(parents, "product", "left").withColumn("product", F.coalesce("of", "product")).drop("of")


def hits_of(listed: DataFrame, purchases: DataFrame) -> DataFrame:
    """Make a row for each week in which a listed pair was bought: its slot on the first such night, and its `revenue`.

    A purchase counts for the first window that holds it. `listed` has customer, product, week, opens and closes.
    """
    pair = ["customer", "product"]
    slot = F.struct("opens", "closes", *listed.drop(*pair, "opens", "closes").columns)
    slots = listed.groupBy(*pair).agg(F.collect_list(slot).alias("slots"))
    time = F.col("time")
    first = F.array_min(F.filter("slots", lambda each: (time >= each["opens"]) & (time < each["closes"])))
    hits = purchases.join(slots, pair).withColumn("first", first).where(F.col("first").isNotNull())
    return _earliest(hits, *pair, F.col("first.week"))


def once_each(hits: DataFrame) -> DataFrame:
    """Count a pair that was bought in several weeks once, for the first."""
    slot = F.struct(*hits.drop("customer", "product", "revenue").columns)
    return _earliest(hits.withColumn("first", slot), "customer", "product")


def _earliest(hits: DataFrame, *keys: Column | str) -> DataFrame:
    grouped = hits.groupBy(*keys).agg(F.min("first").alias("first"), F.sum("revenue").alias("revenue"))
    return grouped.select("customer", "product", "first.*", "revenue")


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
        bounds = F.array(*(F.array(F.lit(opens), F.lit(closes)) for opens, closes in merged(own)))
        found |= (F.col("campaign") == campaign) & F.exists(bounds, lambda each: (time >= each[0]) & (time < each[1]))
    return found


def merged(windows: Sequence[Period]) -> list[Period]:
    """Join the windows that overlap.

    >>> merged([(0, 7), (1, 8), (9, 16)])
    [(0, 8), (9, 16)]
    """
    found: list[Period] = []
    for opens, closes in sorted(windows):
        if found and opens <= found[-1][1]:
            opens, closes = found[-1][0], max(found.pop()[1], closes)
        found.append((opens, closes))
    return found


def by_customer(
    people: DataFrame,
    hits: DataFrame,
    purchases: DataFrame,
    windows: Mapping[str, Sequence[Period]],
    start: float,
    tells_repeats: bool = False,
) -> DataFrame:
    """Make a row for each campaign and customer, with what they bought before the `start`, and in the windows.

    From their first list on, a customer counts in all the campaign's `windows`. Counting only the nights on which
    they had a list would make an arm look worse for each customer who unsubscribes.

    `people` has campaign, customer and when they `joined`, and `hits` the campaign beside the columns of `hits_of`.
    `purchases` has customer, product, time and revenue.
    """
    time = F.col("time")
    person = ["campaign", "customer"]
    people = people.groupBy(*person).agg(F.min("joined").alias("joined"))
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
    sums = {"list_purchases": F.count("*"), "list_revenue": F.sum("revenue")}
    sums |= {each: total(F.col("reason") == each) for each in (*REASONS, "spare")}
    if tells_repeats:
        earliest = purchases.groupBy("customer", "product").agg(F.min("time").alias("earliest"))
        hits = hits.join(earliest, ["customer", "product"])
        is_repeat = (F.col("source") == "again") | (F.col("earliest") < F.col("opens"))
        sums |= {"list_first_purchases": total(~is_repeat), "list_repeat_purchases": total(is_repeat)}
        sums |= {f"from_{each}": total(F.col("source") == each) for each in ORIGINS}
    listed = hits.groupBy(*person).agg(*(each.alias(name) for name, each in sums.items()))
    both = bought.join(listed, person, "left").fillna(0, list(sums))
    return both.withColumn("buyers", (F.col("purchases") > 0).cast("long"))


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
