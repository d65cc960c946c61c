"""What `measure` and a statement share: the orders and the mail tool's log, laid beside the mails."""

from __future__ import annotations

import datetime
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    IdPolicy,
    Inputs,
    Opener,
    ValidationRules,
    date_order,
    known,
    validate_inputs,
    with_products,
)
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.tables.names import between
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import download, stream, upload
from fairrec_spark.pipeline.backtest import history_of
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history, sent
from fairrec_spark.published.experiment import Window, window_of
from fairrec_spark.published.sent import Mail
from fairrec_spark.settings import Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages import mail_events, sales
from fairrec_spark.stages.purchases import Purchases, purchases_of

NEVER = datetime.date(9000, 1, 1)  # as a run date, after which no row lies
A_MONDAY = datetime.date(1900, 1, 1)
WEEKS_IN_A_STRETCH = 63  # the bits of a number
OF_THE_LOG = ("mail_events", "audience")


class Opened(NamedTuple):
    """What the log says of a campaign's mails."""

    by_product: pa.Table  # run_id, product_id and the `FLAGS`
    by_night: pd.DataFrame  # the mails with each of the `FLAGS`, by run_date


@dataclass
class Counting:
    """The inputs of one command. Each is read when it is first asked for, and kept until `close`."""

    output: Output
    settings: Settings
    openers: Mapping[str, Opener]
    progress: Progress
    windows: Sequence[Window]  # of all the nights that are looked at, in any campaign
    caches: Caches = field(default_factory=Caches)

    def close(self) -> None:
        self.caches.release()

    @property
    def ids(self) -> IdPolicy:
        return ValidationRules.of(self.settings).ids

    def _read(self, openers: Mapping[str, Opener], settings: Settings) -> Inputs:
        rules = ValidationRules.of(settings.replace(run_date=NEVER, event_weights=None))
        rules = rules._replace(trains=False, counts_purchases=False)  # Returns stay, to be taken off their purchases.
        return validate_inputs(self.output.spark, openers, rules, self.progress, self.caches)

    @cached_property
    def inputs(self) -> Inputs:
        openers = {name: opener for name, opener in self.openers.items() if name not in OF_THE_LOG}
        return with_products(self._read(openers, self.settings), self.progress, self.caches)

    @cached_property
    def _variants(self) -> DataFrame | None:
        """The keys of each `variant_id` and its `product_id`, by the runs' own table."""
        runs = [each.mail.run.run_id for each in self.windows if each.mail.run.options.parent_col]
        if not (runs and self.output.exists("variants")):
            return None
        variants = self.output.read("variants", (("run_id", "in", sorted(set(runs))),))
        latest = variants.groupBy("variant_id").agg(F.max_by("product_id", "run_date").alias("product_id"))
        return self.ids.with_keys(latest, ["variant_id", "product_id"])

    @cached_property
    def purchases(self) -> Purchases:
        orders = history_of(self.inputs)
        with self.progress.step("read"):
            found = purchases_of(orders, self.settings, min(each.opens for each in self.windows), self.caches)
        rows = found.rows
        if self._variants is not None and not self.settings.columns.parent_col:
            rows = sales.for_parents(rows, self._variants)
        return found._replace(rows=self.caches.keep(rows))

    @cached_property
    def _span(self) -> tuple[datetime.date, datetime.date]:
        """The dates of the first order and of the last."""
        ends = history_of(self.inputs).frame.agg(F.min("time"), F.max("time")).collect()[0]
        return self._date(ends[0]), self._date(ends[1])

    def _date(self, seconds: float) -> datetime.date:
        return datetime.datetime.fromtimestamp(max(seconds, 0), self.settings.night.zone).date()

    def is_open(self, window: Window) -> bool:
        """Tell whether purchases may still come, or the orders do not reach the window's last day."""
        return window.closes > time.time() or self._span[1] < self._date(window.closes - 1)

    def gaps(self) -> list[str]:
        """Warn if the orders miss the start of the windows, or the whole of one that has closed."""
        where = history_of(self.inputs).where
        earliest, latest = self._span
        first = self._date(min(each.opens for each in self.windows))
        missed = [self._date(each.opens) for each in self.windows if each.closes < time.time()]
        found = []
        if missed and latest < max(missed):
            found.append(
                f"The data does not yet cover the window: {where} ends on {latest}, before the mail of {max(missed)}. "
                "The figures are incomplete. Measure again with later orders."
            )
        if earliest > days_from(first, 1):
            found.append(
                f"The data does not cover the start of the window: {where} begins on {earliest}, and the first window "
                f"on {first}. Export the earlier orders too."
            )
        return found

    def nights_of(self, windows: Sequence[Window]) -> DataFrame:
        """Make a row for each window: the `run_date` of its lists, its `week`, and when it `opens` and `closes`."""
        table = pa.table(
            {
                "run_date": [each.mail.date for each in windows],
                "week": [monday_of(each.date) for each in windows],
                "opens": [each.opens for each in windows],
                "closes": [each.closes for each in windows],
            }
        )
        return F.broadcast(upload(self.output.spark, table, "run_date date, week date, opens double, closes double"))

    def lists(self, windows: Sequence[Window]) -> DataFrame:
        return sent.lists_of(self.output, list({each.mail.date: each.mail for each in windows}.values()))

    def mailed(self, windows: Sequence[Window]) -> DataFrame:
        """Make rows of each `customer_id` with a list, with when their first window `opens`.

        A bit of `weeks` stands for each week of a `stretch` in which they had one. A row for each week would be many.
        """
        firsts = self.lists(windows).where(F.col("rank") == 1).join(self.nights_of(windows), "run_date")
        week = f"(datediff(week, DATE'{A_MONDAY}') DIV 7)"
        stretch = F.expr(f"{week} DIV {WEEKS_IN_A_STRETCH}").alias("stretch")
        weeks = F.expr(f"bit_or(shiftleft(1L, int({week} % {WEEKS_IN_A_STRETCH})))").alias("weeks")
        return self.caches.keep(firsts.groupBy("customer_id", stretch).agg(F.min("opens").alias("opens"), weeks))

    def spellings(self, rows: DataFrame, side: str) -> DataFrame:
        """Pair each distinct `customer_id` or `product_id` with its key, in the column of the side's name."""
        distinct = rows.select(f"{side}_id").distinct()
        return self.ids.with_keys(distinct.withColumn(side, F.col(f"{side}_id")), [side])

    def _exposure(self, windows: Sequence[Window]) -> DataFrame:
        return self.output.read("exposure", sent.of_mails([each.mail for each in windows], "run_id"))

    def hits(self, windows: Sequence[Window], mailed: DataFrame) -> DataFrame:
        """Find the listed pairs that were bought in a window. Only those get their keys, as they are few."""
        purchases = self.purchases.rows
        customers = self.caches.keep(self.spellings(mailed, "customer"))
        products = F.broadcast(self.caches.keep(self.spellings(self._exposure(windows), "product")))
        recent = purchases.where(F.col("time").between(min(e.opens for e in windows), max(e.closes for e in windows)))
        spelt = recent.join(products, "product").join(customers, "customer")
        bought = self.caches.keep(spelt.select("customer_id", "product_id", "time").toDF("buyer", "item", "time"))
        baskets = bought.groupBy("buyer").agg(F.collect_set("item").alias("items"))
        if bought.count() <= sales.MOST_BROADCAST:
            bought, baskets = F.broadcast(bought), F.broadcast(baskets)
        # A list's slots lie together, so its one basket sifts them much faster than a lookup of each pair.
        is_bought = F.expr("customer_id = buyer AND array_contains(items, product_id)")
        slots = self.lists(windows).join(baskets, is_bought, "semi")
        is_hit = F.expr("customer_id = buyer AND product_id = item AND time >= opens AND time < closes")
        slots = slots.join(self.nights_of(windows), "run_date").join(bought, is_hit, "semi")
        listed = slots.join(products, "product_id").join(customers, "customer_id")
        return self.caches.keep(sales.hits_of(listed, purchases))

    def sold(self, hits: DataFrame) -> pa.Table:
        """Count the `list_purchases` of each `run_id` and `product_id`, with their `revenue` if that is known."""
        totals = F.count("*").alias("list_purchases"), F.sum("revenue").alias("revenue")
        table = stream(hits.groupBy("run_id", "product_id").agg(*totals), hits.count())
        return table if self.settings.request.revenue_col else table.drop_columns(["revenue"])

    @cached_property
    def log_inputs(self) -> Inputs:
        """The log, and the audience that tells whose each address is. A pattern of times is meant for the orders."""
        time_format = self.settings.files.time_format
        own = self.settings.replace(
            seen_events=None, time_format=time_format if time_format in date_order.ORDERS else None
        )
        return self._read({name: each for name, each in self.openers.items() if name in OF_THE_LOG}, own)

    def opened(self, windows: Sequence[Window]) -> Opened:
        log = self.log_inputs["mail_events"]
        audience = self.log_inputs.master_list("customer")
        addresses = (
            next((each.frame for each in audience.derived if each.kind.name == "addresses"), None) if audience else None
        )
        with self.progress.step("measure", "Counting what was opened"):
            mails = self._all_mails(windows)
            spellings = self.caches.keep(self.spellings(mails, "customer"))
            keyed = None if addresses is None else self.ids.with_keys(addresses, ["customer"])
            events = self.caches.keep(mail_events.events_of(log, spellings.select("customer").distinct(), keyed))
            if events.isEmpty():
                raise InputError(
                    f"No event of {log.where} is of a customer who was mailed. If it has addresses where the lists "
                    "have ids, give an --audience with both."
                )
            flags = self.caches.keep(mail_events.by_mail(events, mails.join(spellings, "customer_id")))
            by_night = download(
                flags.groupBy("run_date").agg(*(F.count_if(each).alias(each) for each in mail_events.FLAGS))
            )
            by_product = stream(mail_events.by_product(flags, self.lists(windows), self._products(windows)))
        return Opened(by_product, by_night.to_pandas().set_index("run_date"))

    def _all_mails(self, ours: Sequence[Window]) -> DataFrame:
        """List who got which mail from the first of ours on. Later mails and other campaigns have events too."""
        campaign = ours[0].mail.run.campaign
        later = history.published_between(self.output, campaign, days_from(ours[-1].date, 1), None)
        since = sent.exports(self.output, between(days_from(ours[0].date, -1), datetime.date.max))
        others: dict[str, list[Mail]] = {campaign: sent.counted(self.output, later)}
        if any(each.mail.exported_at for each in ours):  # Then a later night that was not exported was no mail.
            others[campaign] = [mail for mail in others[campaign] if mail.exported_at]
        for mail in sent.mails_of(self.output, [each for each in since if each.campaign != campaign]):
            others.setdefault(mail.run.campaign, []).append(mail)
        groups = [ours, *([window_of(mail, self.settings) for mail in mails] for mails in others.values() if mails)]
        frames = (
            self.lists(windows)
            .where(F.col("rank") == 1)
            .join(self.nights_of(windows), "run_date")
            .select("customer_id", "run_date", "opens", F.lit(windows is ours).alias("is_ours"))
            for windows in groups
        )
        return reduce(lambda a, b: a.union(b), frames)

    def _products(self, windows: Sequence[Window]) -> DataFrame:
        """Give each `product_id` the keys of its own id and its variants' as `names`, and its latest `link`."""
        exposure = self._exposure(windows)
        catalog = windows[-1].mail.run.inputs.get("catalog")
        links = known.named("link", catalog.columns or []) if catalog else []
        cells = F.from_json(F.max_by("catalog_row", "run_date"), "map<string,string>")
        link = cells[links[0]] if links else F.lit(None).cast("string")
        products = exposure.groupBy("product_id").agg(F.first("product_id").alias("product"), link.alias("link"))
        products = self.ids.with_keys(products, ["product"])
        if self._variants is None:
            return products.select("product_id", "link", F.array("product").alias("names"))
        variants = self._variants.groupBy(F.col("product_id").alias("product")).agg(
            F.collect_set("variant_id").alias("names")
        )
        names = F.array_append(F.coalesce("names", F.array()), F.col("product"))
        return products.join(variants, "product", "left").select("product_id", "link", names.alias("names"))


def monday_of(date: datetime.date) -> datetime.date:
    return days_from(date, -date.weekday())


def in_zone_of(mails: Sequence[Mail], settings: Settings) -> Settings:
    """Let days end where they did for the runs, unless a zone is given."""
    return settings if settings.night.time_zone else settings.replace(time_zone=mails[-1].run.options.time_zone)


def customers_by_week(mailed: DataFrame) -> dict[datetime.date, int]:
    """Count the rows of `Counting.mailed` by the Monday of each week."""
    bits = mailed.withColumn("bit", F.explode(F.sequence(F.lit(0), F.lit(WEEKS_IN_A_STRETCH - 1))))
    week = F.col("stretch") * WEEKS_IN_A_STRETCH + F.col("bit")
    counts = bits.where("bit_get(weeks, bit) = 1").groupBy(week).count().collect()
    return {A_MONDAY + datetime.timedelta(weeks=week): customers for week, customers in counts}
