"""What published lists really sold, and how that differs from another campaign's."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import chain

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import REASONS
from fairrec_spark.core.scores.pinned import ORIGINS
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    SIDES,
    Inputs,
    Opener,
    Validated,
    ValidationRules,
    events,
    known,
    validate_inputs,
    with_products,
)
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.tables.names import Where, equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import stream
from fairrec_spark.pipeline.backtest import history_of
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.record import Record
from fairrec_spark.report import measuring
from fairrec_spark.settings import NightSettings, Settings
from fairrec_spark.settings.history import days_from
from fairrec_spark.stages import sales
from fairrec_spark.stages.sales import repeated_sales
from fairrec_spark.stats.differences import (
    Campaigns,
    difference,
    doubt_of_the_nights,
    doubt_of_the_split,
    first_treated,
    same_slice_before,
    slice_of,
)
from fairrec_spark.stats.measured import PRODUCT_KINDS, Difference, Measured, Sales

MOST_SHARED = 0.01  # of the customers, who may have had lists of both campaigns
NEVER = datetime.date(9000, 1, 1)  # as a run date, after which no row lies


def measure(output: Output, settings: Settings, openers: Mapping[str, Opener], progress: Progress) -> Measured:
    """Count what each campaign's customers bought in the days after its nights, and compare. Nothing is written."""
    caches = Caches()
    try:
        return _measure(output, settings, openers, progress, caches)
    finally:
        caches.release()


def _measure(
    output: Output, settings: Settings, openers: Mapping[str, Opener], progress: Progress, caches: Caches
) -> Measured:
    nights = _published(output, settings)
    runs = sorted((run for each in nights.values() for run in each), key=lambda run: run.run_date)
    if not settings.night.time_zone:  # Days end where they did for the runs.
        settings = settings.replace(time_zone=runs[-1].options.time_zone)
    dates = {run.run_date: settings.replace(run_date=run.run_date).night for run in runs}
    first = dates[runs[0].run_date]
    last = dates[runs[-1].run_date]

    earlier = {name: history.published_before(output, name, own[0].run_date) for name, own in nights.items()}
    # That run date is neither past nor window, as the mail may have gone out during it.
    treated_from = min(first_treated(earlier[name], own[0]) for name, own in nights.items())
    start = settings.replace(run_date=treated_from).night.midnight(0)
    windows = {name: [_window(run, settings) for run in own] for name, own in nights.items()}
    inputs = _read(output, settings, openers, progress, caches)
    orders = history_of(inputs)
    with progress.step("read"):
        purchases = caches.keep(_as_listed(output, inputs, runs, settings))
    with progress.step("measure", "Counting what each customer bought"):
        arms = [_lists(output, own, same_slice_before(earlier[name], own[0]), settings) for name, own in nights.items()]
        tells_repeats = any(run.options.buy_again or "preferred" in run.inputs for run in runs)
        lists = caches.keep(inputs.ids.with_keys(reduce(lambda a, b: a.union(b), arms), SIDES))
        customers = caches.keep(sales.by_customer(lists, purchases, windows, start, tells_repeats))
        customers, in_both = _without_shared(customers, nights, progress)
        totals = sales.totals(customers)
        progress.warn(*_gaps(orders, first, last, settings), _doubt_of_the_past(orders, totals))
        progress.warn(*_doubts_of_events(settings))

    has_past = any(each["past_purchases"] for each in totals.values())
    has_revenue = bool(settings.request.revenue_col)
    campaigns = {name: _sales(nights, name, totals[name], has_past, has_revenue) for name in nights}
    differences: dict[str, Difference] = {}
    cap = None
    is_random = False
    if settings.request.against:
        doubt = doubt_of_the_split(nights, {name: each.customers for name, each in campaigns.items()})
        progress.warn(doubt, doubt_of_the_nights(nights))
        with progress.step("measure", "Comparing the campaigns"):
            (differences, cap) = _compare(customers, campaigns)
            is_random = not doubt
    found = Measured(
        campaign=settings.night.campaign,
        against=settings.request.against,
        days=settings.request.days,
        sent_at=settings.request.sent_at,
        in_both=in_both,
        campaigns=campaigns,
        differences=differences,
        revenue_cap=cap,
        is_random=is_random,
        inputs=inputs.summaries,
        warnings=progress.warnings,
    )
    return found.model_copy(update={"headline": measuring.headline(found)})


def list_sales(
    output: Output, runs: Sequence[Record], settings: Settings, openers: Mapping[str, Opener], progress: Progress
) -> tuple[pa.Table, bool]:
    """Count what each night's lists sold of each product. Also tells whether the orders cover all the windows."""
    if not settings.night.time_zone:
        settings = settings.replace(time_zone=runs[-1].options.time_zone)
    caches = Caches()
    try:
        inputs = _read(output, settings, openers, progress, caches)
        with progress.step("measure", "Counting what each product sold"):
            purchases = caches.keep(_as_listed(output, inputs, runs, settings))
            lists = inputs.ids.with_keys(_lists(output, runs, (), settings, "run_id", "product_id"), SIDES)
            sold = stream(sales.by_night_and_product(lists, purchases))
            first, last = (settings.replace(run_date=run.run_date).night for run in (runs[0], runs[-1]))
            gaps = _gaps(history_of(inputs), first, last, settings)
    finally:
        caches.release()
    progress.warn(*gaps, *_doubts_of_events(settings))
    return sold if settings.request.revenue_col else sold.drop_columns(["revenue"]), not gaps


def _as_listed(output: Output, inputs: Inputs, runs: Sequence[Record], settings: Settings) -> DataFrame:
    """Give the purchases the keys of their ids, and count variants for the products that the nights listed."""
    purchases = inputs.ids.with_keys(_purchases(history_of(inputs), settings).drop("order"), SIDES)
    with_variants = [run.run_id for run in runs if run.options.parent_col]
    if not with_variants or settings.columns.parent_col:
        return purchases
    variants = output.read("variants", (("run_id", "in", with_variants),))
    variants = variants.select("variant_id", "product_id", F.col("run_date").cast("string"))
    return sales.for_parents(purchases, inputs.ids.with_keys(variants, ["variant_id", "product_id"]))


def _published(output: Output, settings: Settings) -> Campaigns:
    """Find the published runs of the one or two campaigns, within the dates that were asked for."""
    asked = settings.request
    one = settings.night.run_date
    first = asked.first_date or one
    last = asked.last_date or one
    nights = {}
    for campaign in filter(None, (settings.night.campaign, asked.against)):
        nights[campaign] = history.published_between(output, campaign, first, last)
        if not nights[campaign]:
            when = f"from {first or 'the start'} to {last or 'today'}"
            raise history.nothing_published(output, campaign, when, "--campaign, --against and the dates")
    return nights


def _read(
    output: Output, settings: Settings, openers: Mapping[str, Opener], progress: Progress, caches: Caches
) -> Inputs:
    validation = ValidationRules.of(settings.replace(run_date=NEVER, event_weights=None))._replace(trains=False)
    inputs = validate_inputs(output.spark, openers, validation, progress, caches)
    orders = history_of(inputs)
    with progress.step("read"):  # Two sizes of one product must not look like a line that was sent twice.
        bought = _purchases(orders, settings)
        progress.warn(*repeated_sales(bought, orders.where, settings.columns, settings.request.revenue_col))
    return with_products(inputs, progress, caches)


def _purchases(rows: Validated, settings: Settings) -> DataFrame:
    bought = events.readable(rows.frame).where(events.is_purchase(settings.history, settings.values))
    revenue = F.nanvl(F.coalesce("revenue", F.lit(0.0)), F.lit(0.0)) if settings.request.revenue_col else F.lit(0.0)
    return bought.select(*SIDES, "time", revenue.alias("revenue"), *filter(bought.columns.__contains__, ["order"]))


def _window(run: Record, settings: Settings) -> sales.Period:
    """Find when a night's window opens and closes: at the hour of sending, or else at the end of the run date."""
    night = settings.replace(run_date=run.run_date).night
    days = settings.request.days
    sent_at = settings.request.sent_at
    if sent_at is None:
        return night.midnight(1), night.midnight(1 + days)
    return night.at(sent_at, 0), night.at(sent_at, days)


def _lists(
    output: Output, measured: Sequence[Record], before: Sequence[Record], settings: Settings, *more: str
) -> DataFrame:
    """Read a campaign's lists, each with the bounds of its night's window. Those of the nights `before` are empty."""
    bounds = {run.run_date: (_window(run, settings)[0],) * 2 for run in before}
    bounds |= {run.run_date: _window(run, settings) for run in measured}
    where: Where = (*equals(campaign=measured[0].campaign), ("run_date", "in", list(bounds)))
    entries = ((F.lit(str(date)), F.array(*map(F.lit, both))) for date, both in bounds.items())
    window = F.create_map(*chain.from_iterable(entries))[F.col("run_date").cast("string")]
    ids = (F.col(f"{side}_id").alias(side) for side in SIDES)
    rows = history.with_source(output.read("recommendations", where))
    return rows.select("campaign", *ids, "reason", "source", window[0].alias("opens"), window[1].alias("closes"), *more)


def _without_shared(customers: DataFrame, nights: Campaigns, progress: Progress) -> tuple[DataFrame, int]:
    """Leave out the customers of both campaigns, whose purchases belong to neither, and count them. Refuse many."""
    people = customers.groupBy("customer").count()
    is_shared = F.col("count") > 1
    everyone, shared, example = people.agg(
        F.count("*"), F.count_if(is_shared), F.min(F.when(is_shared, F.col("customer")))
    ).collect()[0]
    if not shared:
        return customers, 0
    finding = f"The campaigns {' and '.join(map(repr, nights))} share {shared:,} of {everyone:,} customers"
    if shared <= MOST_SHARED * everyone:
        progress.warn(f"{finding}, whose purchases belong to neither. They are left out of all the figures.")
        return customers.join(people.where(is_shared), "customer", "anti"), shared
    whole = [run.run_date for runs in nights.values() for run in runs if not run.options.slice]
    later = [run for runs in nights.values() for run in runs if whole and run.run_date > max(whole)]
    remedy = "Give each its own --slice, such as 0-50 and 50-100, with one --slice-salt."
    if later:
        remedy = f"To leave out the nights without --slice, give --first-date {days_from(max(whole), 1)}."
    raise InputError(f"{finding}, such as {example!r}, whose purchases belong to neither. {remedy}")


def _gaps(rows: Validated, first: NightSettings, last: NightSettings, settings: Settings) -> list[str]:
    """Warn if the orders do not cover the windows from the first night to the last."""
    days = settings.request.days
    found = []
    ends = rows.frame.agg(F.min("time"), F.max("time")).collect()[0]
    earliest, latest = (datetime.datetime.fromtimestamp(max(end, 0), last.zone).date() for end in ends)
    due = days_from(last.date, days)
    if latest < due:
        found.append(
            f"The data does not yet cover the window: {rows.where} ends on {latest}, and the last window on {due}. "
            "The figures are incomplete. Measure again with later orders, or lower --days."
        )
    due = days_from(first.date, 0 if settings.request.sent_at else 1)
    if earliest > due:
        found.append(
            f"The data does not cover the start of the window: {rows.where} begins on {earliest}, and the first window "
            f"on {due}. Export the earlier orders too."
        )
    return found


def _doubt_of_the_past(rows: Validated, totals: Mapping[str, Mapping[str, float]]) -> str | None:
    if any(each["past_purchases"] for each in totals.values()):
        return None
    return (
        f"{rows.where} has no purchase of these customers before the first night. If it should, check its ids. "
        "With the earlier orders, the intervals may narrow, and purchases are split by kind of product."
    )


def _doubts_of_events(settings: Settings) -> list[str]:
    found = []
    if settings.columns.event_col and not settings.history.seen_events:
        found.append(
            "Every type of event counts as a purchase, unless its weight is 0. Name those that are with --seen-events."
        )
    weights = settings.values.event_weights or {}
    for kind in (kind for kind in settings.history.seen_events or () if weights.get(kind) != 0):
        event = known.event_of(kind)
        if event and not event.weight:
            found.append(
                f"{kind!r} is among --seen-events, and so counts as a sale. If it is none, give it the weight 0."
            )
    return found


def _sales(nights: Campaigns, name: str, totals: Mapping[str, float], has_past: bool, has_revenue: bool) -> Sales:
    counts = {key: int(value) for key, value in totals.items() if key != "campaign"}
    by_source = {each: counts[f"from_{each}"] for each in ORIGINS} if "from_model" in counts else None
    return Sales(
        nights=[run.run_date for run in nights[name]],
        slice=slice_of(nights[name]),
        customers=counts["customers"],
        buyers=counts["buyers"],
        purchases=counts["purchases"],
        revenue=round(totals["revenue"], 6) if has_revenue else None,
        list_purchases=counts["list_purchases"],
        list_purchases_by_reason={reason: counts[reason] for reason in REASONS},
        list_first_purchases=counts.get("list_first_purchases"),
        list_repeat_purchases=counts.get("list_repeat_purchases"),
        list_purchases_by_source=by_source,
        purchases_by_product={kind: counts[f"{kind}_purchases"] for kind in PRODUCT_KINDS} if has_past else None,
    )


def _compare(customers: DataFrame, campaigns: Mapping[str, Sales]) -> tuple[dict[str, Difference], float | None]:
    """Work out the differences. Also returns the cap on a customer's revenue."""
    tells_repeats = "list_first_purchases" in customers.columns
    metrics = [
        "buyers",
        "purchases",
        *(["list_first_purchases", "list_repeat_purchases"] if tells_repeats else ["list_purchases"]),
    ]
    caps = {}
    if any(each.revenue for each in campaigns.values()):
        metrics.insert(0, "revenue")
        caps = {name: sales.cap_of(customers, name) for name in ("revenue", "past_revenue")}
    if any(each.purchases_by_product for each in campaigns.values()):
        metrics += [f"{kind}_purchases" for kind in PRODUCT_KINDS[:-1]]
    moments = sales.moments(customers, metrics, caps)
    return {name: difference(*(moments[each][name] for each in campaigns)) for name in metrics}, caps.get("revenue")
