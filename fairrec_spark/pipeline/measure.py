"""A campaign's page: what its mails sold week by week, who was shown, and how its customers differ from others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS
from fairrec_spark.core.scores.pinned import ORIGINS
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Opener
from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.pipeline import weeks
from fairrec_spark.pipeline.backtest import history_of
from fairrec_spark.pipeline.counting import Counting, in_zone_of
from fairrec_spark.progress.log import Progress
from fairrec_spark.published.experiment import Arm, Window, arms_of, period_of, split_of, window_of
from fairrec_spark.report import measuring, redact
from fairrec_spark.settings import Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages import sales
from fairrec_spark.stats.differences import difference, doubt_of_the_nights, doubt_of_the_split
from fairrec_spark.stats.measured import PRODUCT_KINDS, Difference, Measured, Sales

MOST_SHARED = 0.01  # of the customers, who may have been in both groups


def measure(output: Output, settings: Settings, openers: Mapping[str, Opener], progress: Progress) -> Measured:
    """Count what was bought in the days after a campaign's mails, and compare. Nothing is written."""
    period = period_of(output, settings.night.campaign, settings, with_pruned=False)
    settings = in_zone_of(period.mails, settings)
    arms = arms_of(output, period, settings)
    windows = [window_of(mail, settings) for mail in period.mails]
    everything = [*windows, *(window for arm in arms for window in arm.windows)]
    with closing(Counting(output, settings, openers, progress, everything)) as counting:
        corrections = counting.purchases.corrections
        with progress.step("measure", "Counting what the lists sold"):
            mailed = counting.mailed(windows)
            hits = counting.hits(windows, mailed)
            by_week = weeks.by_week(counting, windows, mailed, hits)
        with progress.step("measure", "Counting what each customer bought"):
            customers = _by_customer(counting, arms, windows, mailed, hits)
            customers, in_both = _without_shared(customers, arms, progress) if arms[1:] else (customers, 0)
            totals = sales.totals(customers)
        has_past = any(each["past_purchases"] for each in totals.values())
        progress.warn(*counting.gaps(), _doubt_of_the_past(counting) if arms[1:] and not has_past else None)
        campaigns = {arm.name: _sales(arm, totals[arm.name], has_past, settings) for arm in arms}
        doubt = _doubt_of_the_split(arms, campaigns, progress) if arms[1:] else None
        with progress.step("measure"):
            differences, cap = _compare(customers, campaigns, arms[1].is_control) if arms[1:] else ({}, None)
        inputs = counting.inputs.summaries | (counting.log_inputs.summaries if "mail_events" in openers else {})
    found = Measured(
        campaign=settings.night.campaign,
        against=arms[1].name if arms[1:] else None,
        has_control=arms[-1].is_control,
        days=settings.request.days,
        sent_at=settings.request.sent_at,
        nights_left_out=period.left_out,
        in_both=in_both,
        campaigns=campaigns,
        differences=differences,
        revenue_cap=cap,
        is_random=bool(arms[1:]) and not doubt,
        corrections=corrections,
        inputs=redact.without_unlisted(inputs),
        warnings=progress.warnings,
        **by_week._asdict(),
    )
    sentences = measuring.sentences(found)
    return found.model_copy(update={"headline": sentences[0], "sentences": sentences})


def _by_customer(
    counting: Counting, arms: Sequence[Arm], windows: Sequence[Window], mailed: DataFrame, hits: DataFrame
) -> DataFrame:
    """Make a row for each customer of each arm. `mailed` and `hits` are those of the campaign's own `windows`."""
    people = []
    sold = []
    for arm in arms:
        is_own = arm.windows == windows
        theirs = mailed if is_own else counting.mailed(arm.windows)
        members = _meant(counting, arm, theirs) if arms[1:] else theirs
        people.append(members.select(F.lit(arm.name).alias("campaign"), "customer_id", "opens"))
        if not arm.is_control:
            pairs = sales.once_each(hits if is_own else counting.hits(arm.windows, theirs))
            sold.append(pairs.withColumn("campaign", F.lit(arm.name)))
    joined = (
        reduce(lambda a, b: a.union(b), people).groupBy("campaign", "customer_id").agg(F.min("opens").alias("joined"))
    )
    keyed = counting.ids.with_keys(joined.withColumnRenamed("customer_id", "customer"), ["customer"])
    # That run date is no part of the past, as the mail may have gone out during it.
    start = counting.settings.replace(run_date=min(arm.first_treated for arm in arms)).night.midnight(0)
    runs = [window.mail.run for arm in arms for window in arm.windows]
    customers = sales.by_customer(
        keyed,
        reduce(lambda a, b: a.union(b), sold),
        counting.purchases.rows,
        {arm.name: [(each.opens, each.closes) for each in arm.windows] for arm in arms},
        start,
        tells_repeats=any(run.options.buy_again or "preferred" in run.inputs for run in runs),
    )
    return counting.caches.keep(customers)


def _meant(counting: Counting, arm: Arm, mailed: DataFrame) -> DataFrame:
    """List whom an arm was meant to have, with when each one's first window `opens`.

    An export drops those who have left, which it cannot do in a group with no mail. So the published lists count.
    """
    first = arm.windows[0]
    before = (first._replace(mail=first.mail._replace(run=run)) for run in arm.before)
    windows = [*before, *arm.windows]
    where = (*equals(campaign=first.mail.run.campaign), ("run_date", "in", [each.mail.date for each in windows]))
    if arm.is_control:
        runs = [*arm.before, *arm.published, *(each.mail.run for each in arm.windows)]
        alike = sorted({run.run_id for run in runs if split_of(run) == split_of(first.mail.run)})
        rows = counting.output.read("control", (*where, ("run_id", "in", alike)))
        return rows.join(counting.nights_of(windows), "run_date").select("customer_id", "opens")
    sent_to = mailed.select("customer_id", "opens")
    if not (arm.before or any(each.mail.exported_at for each in arm.windows)):
        return sent_to
    # A rerun after sending may have had another split, and its lists went to nobody.
    own = {each.mail.date: split_of(each.mail.run) for each in windows}
    alike = [run.run_id for run in (*arm.before, *arm.published) if own.get(run.run_date) == split_of(run)]
    rows = counting.output.read("recommendations", where).where((F.col("rank") == 1) & F.col("run_id").isin(alike))
    return rows.join(counting.nights_of(windows), "run_date").select("customer_id", "opens").union(sent_to)


def _without_shared(customers: DataFrame, arms: Sequence[Arm], progress: Progress) -> tuple[DataFrame, int]:
    """Leave out the customers of both arms, whose purchases belong to neither, and count them. Refuse many."""
    people = customers.groupBy("customer").count()
    is_shared = F.col("count") > 1
    example = F.min(F.when(is_shared, F.col("customer")))
    everyone, shared, such_as = people.agg(F.count("*"), F.count_if(is_shared), example).collect()[0]
    if not shared:
        return customers, 0
    finding = f"The campaigns {arms[0].name!r} and {arms[1].name!r} share {shared:,} of {everyone:,} customers"
    if shared <= MOST_SHARED * everyone:
        progress.warn(f"{finding}, whose purchases belong to neither. They are left out of all the figures.")
        return customers.join(people.where(is_shared), "customer", "anti"), shared
    runs = [window.mail.run for arm in arms for window in arm.windows]
    whole = [run.run_date for run in runs if not run.options.slice]
    remedy = "Give each its own --slice, such as 0-50 and 50-100, with one --slice-salt."
    if whole and any(run.run_date > max(whole) for run in runs):
        remedy = f"To leave out the nights without --slice, give --first-date {days_from(max(whole), 1)}."
    raise InputError(f"{finding}, such as {such_as!r}, whose purchases belong to neither. {remedy}")


def _doubt_of_the_past(counting: Counting) -> str:
    return (
        f"{history_of(counting.inputs).where} has no purchase of these customers before the first night. If it should, "
        "check its ids. With the earlier orders, the intervals may narrow, and purchases are split by kind of product."
    )


def _doubt_of_the_split(arms: Sequence[Arm], campaigns: Mapping[str, Sales], progress: Progress) -> str | None:
    salts = {window.mail.run.options.slice_salt for arm in arms for window in arm.windows}
    buckets = {arm.name: None if len(salts) > 1 else arm.buckets for arm in arms}
    doubt = doubt_of_the_split(buckets, {name: each.customers for name, each in campaigns.items()})
    progress.warn(doubt, doubt_of_the_nights({name: each.nights for name, each in campaigns.items()}))
    return doubt


def _sales(arm: Arm, totals: Mapping[str, float], has_past: bool, settings: Settings) -> Sales:
    counts = {key: int(value) for key, value in totals.items() if key != "campaign"}
    slices = {window.mail.run.options.slice for window in arm.windows}
    has_revenue = bool(settings.request.revenue_col)
    by_reason = {reason: counts[reason] for reason in REASONS} | ({"spare": counts["spare"]} if counts["spare"] else {})
    return Sales(
        nights=[window.date for window in arm.windows],
        slice=slices.pop() if len(slices) == 1 else None,
        customers=counts["customers"],
        buyers=counts["buyers"],
        purchases=counts["purchases"],
        revenue=round(totals["revenue"], 2) if has_revenue else None,
        list_purchases=counts["list_purchases"],
        list_revenue=round(totals["list_revenue"], 2) if has_revenue else None,
        list_purchases_by_reason=by_reason,
        list_first_purchases=counts.get("list_first_purchases"),
        list_repeat_purchases=counts.get("list_repeat_purchases"),
        list_purchases_by_source={each: counts[f"from_{each}"] for each in ORIGINS} if "from_model" in counts else None,
        purchases_by_product={kind: counts[f"{kind}_purchases"] for kind in PRODUCT_KINDS} if has_past else None,
    )


def _compare(
    customers: DataFrame, campaigns: Mapping[str, Sales], has_control: bool
) -> tuple[dict[str, Difference], float | None]:
    """Work out the differences. Also returns the cap on a customer's revenue."""
    metrics = ["buyers", "purchases"]
    if not has_control:  # That group has no lists.
        tells_repeats = "list_first_purchases" in customers.columns
        metrics += ["list_first_purchases", "list_repeat_purchases"] if tells_repeats else ["list_purchases"]
    caps = {}
    if any(each.revenue for each in campaigns.values()):
        metrics.insert(0, "revenue")
        caps = {name: sales.cap_of(customers, name) for name in ("revenue", "past_revenue")}
    if any(each.purchases_by_product for each in campaigns.values()):
        metrics += [f"{kind}_purchases" for kind in PRODUCT_KINDS[:-1]]
    moments = sales.moments(customers, metrics, caps)
    return {name: difference(*(moments[each][name] for each in campaigns)) for name in metrics}, caps.get("revenue")
