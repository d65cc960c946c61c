"""A mail tool's log: which mails were delivered and opened, and which products were clicked."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Validated, events, known
from fairrec_spark.io.ids.columns import id_text

FLAGS = ("delivered", "opened", "clicked")
NAMING_PARAMETERS = r"(?i)[?&](?:utm_content|product|product_id|sku|item|id)=([^&#]*)"


def events_of(log: Validated, known_customers: DataFrame, addresses: DataFrame | None) -> DataFrame:
    """Give each event its `kind`, and the key of its `customer`: by their id, or else by their address.

    Args:
        known_customers: The `customer` keys of those who were mailed.
        addresses: The `customer` key and the `address` of each one in the audience.
    """
    rows = log.frame
    types = [kind for (kind,) in rows.select("event").distinct().collect()]
    kinds = {kind: meaning for kind in types if (meaning := known.mail_event_of(kind))}
    if not kinds:
        raise InputError(
            f"{log.where} has no known type of event: {events.counted(rows, 'event')}. Write them as delivered, opened "
            "and clicked, or as Braze, Klaviyo or Iterable do."
        )
    if "delivered" not in kinds.values():  # Iterable logs what it sent and what bounced.
        kinds = {kind: "delivered" if meaning == "sent" else meaning for kind, meaning in kinds.items()}
    meanings = F.create_map(*(F.lit(text) for pair in kinds.items() for text in pair))
    item, link, address = (
        id_text(F.col(role), dict(rows.dtypes)[role]) if role in rows.columns else F.lit(None).cast("string")
        for role in ("item", "link", "address")
    )
    rows = rows.where(F.col("event").isin(list(kinds))).select(
        "customer",
        "time",
        meanings[F.col("event")].alias("kind"),
        item.alias("item"),
        link.alias("link"),
        F.coalesce(address, F.lower(F.col("customer").cast("string"))).alias("address"),
    )
    rows = log.ids.with_keys(rows, ["customer", "item"])
    by_address = known_customers.select(F.lower("customer").alias("address"), F.col("customer").alias("owner"))
    if addresses is not None:
        owned = addresses.join(known_customers, "customer", "semi").select("address", "customer")
        by_address = by_address.union(owned)
    owners = by_address.where(F.col("address").contains("@")).groupBy("address").agg(F.min("owner").alias("owner"))
    marked = rows.join(known_customers.withColumn("is_known", F.lit(True)), "customer", "left").join(
        owners, "address", "left"
    )
    customer = F.when(F.col("is_known"), F.col("customer")).otherwise(F.col("owner"))
    return (
        marked.withColumn("customer", customer)
        .select("customer", "time", "kind", "item", "link")
        .dropna(subset="customer")
    )


def by_mail(log: DataFrame, mails: DataFrame) -> DataFrame:
    """Give each event to its customer's latest mail before it, and make a row of `FLAGS` for each mail of ours.

    `mails` has customer, customer_id, run_date, opens and is_ours. A mail that was clicked was also opened.
    """
    mail = F.struct("is_ours", "customer_id", "run_date").alias("mail")
    sent = mails.select("customer", F.col("opens").alias("time"), F.col("is_ours").cast("int").alias("turn"), mail)
    both = sent.unionByName(log.withColumn("turn", F.lit(2)), allowMissingColumns=True)
    so_far = Window.partitionBy("customer").orderBy("time", "turn", "mail").rowsBetween(Window.unboundedPreceding, 0)
    ours = both.withColumn("mail", F.last("mail", ignorenulls=True).over(so_far)).where("mail.is_ours AND turn = 2")

    def has(*kinds: str) -> Column:
        return F.max(F.col("kind").isin(*kinds))

    is_click = F.col("kind") == "clicked"
    return ours.groupBy("mail.customer_id", "mail.run_date").agg(
        (has("opened", "clicked") | (has("delivered") & ~has("bounced"))).alias("delivered"),
        has("opened", "clicked").alias("opened"),
        has("clicked").alias("clicked"),
        F.collect_set(F.when(is_click, F.col("item"))).alias("items"),
        F.collect_set(F.when(is_click, F.col("link"))).alias("links"),
    )


def _page(link: Column) -> Column:
    """Reduce a link to its host and path."""
    return F.lower(F.regexp_replace(link, r"^\w+://(www\.)?|/?([?#].*)?$", ""))


def by_product(flags: DataFrame, lists: DataFrame, products: DataFrame) -> DataFrame:
    """Count the slots of each `run_id` and `product_id` whose mail was delivered or opened, and those clicked.

    `products` has each `product_id` with the `names` by which a log may know it, and its `link` or null.
    """

    def names_it(link: Column) -> Column:
        parts = F.concat(
            F.regexp_extract_all(link, F.lit(NAMING_PARAMETERS)), F.array(F.substring_index(_page(link), "/", -1))
        )
        spellings = F.flatten(F.transform("names", lambda name: F.array(F.lower(name), F.lower(F.url_encode(name)))))
        is_its_page = (_page(link) == _page(F.col("link"))) & ~F.col("link").contains("?")
        return (
            F.arrays_overlap(F.transform(parts, lambda part: F.lower(part)), spellings)
            | is_its_page
            | link.startswith(F.concat("link", F.lit("&")))
            | (link == F.col("link"))
        )

    slots = lists.join(flags, ["customer_id", "run_date"]).join(F.broadcast(products), "product_id", "left")
    is_clicked = F.arrays_overlap("items", "names") | F.exists("links", names_it)
    counts = F.count_if("delivered"), F.count_if("opened"), F.count_if(is_clicked)
    return slots.groupBy("run_id", "product_id").agg(
        *(each.alias(name) for name, each in zip(FLAGS, counts, strict=True))
    )
