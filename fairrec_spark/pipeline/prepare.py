"""From the scores and the inputs to tonight's market."""

from __future__ import annotations

import numpy as np

from fairrec_spark.inputs import MASTER_LISTS, Inputs, Writing, known
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.store import key_of
from fairrec_spark.settings import NightSettings, Settings, ValueSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.catalog import Catalog, load_catalog
from fairrec_spark.stages.prepare.customers import CustomerOptions, customer_rows, load_customers
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.eligibility import condition_of, find_segments, with_segments
from fairrec_spark.stages.prepare.floored import find_floored, history_named
from fairrec_spark.stages.prepare.matching import match_side_files
from fairrec_spark.stages.prepare.notes import warnings_of
from fairrec_spark.stages.prepare.pairs import Buying, Repeating
from fairrec_spark.stages.prepare.reasons import reasons_of
from fairrec_spark.stages.prepare.recipients import find_recipients
from fairrec_spark.stages.prepare.selling import ProductSales


def prepare(context: RunContext, scores: Scores, inputs: Inputs) -> Dataset:
    """Collect the products, work out who may see what, and put the customers in turn order."""
    settings = context.settings
    progress = context.progress
    past = context.past
    with progress.step("prepare", "Collecting the products"):
        inputs, unmatched, warnings = match_side_files(scores, inputs, past.is_backtest)
        progress.warn(*warnings)
        arms = past.arms() if may_change_arms(settings, inputs) else None
        recipients = find_recipients(scores, inputs, settings.slicing, arms)
        catalog = load_catalog(scores, inputs.read_by("catalog"), settings)

    segments = None
    if settings.columns.eligible_where:
        with progress.step("prepare", "Working out who may see what"):
            condition = condition_of(settings.columns.eligible_where, scores, inputs, recipients, Writing.of(settings))
            segments = find_segments(condition, catalog.ids, context.tasks, settings.files.max_unreadable)
        progress.warn(*condition.findings.warnings)
        catalog = with_segments(catalog, segments)

    sales = ProductSales(catalog.ids, scores, inputs, settings)
    floored = None
    if settings.columns.floor_where:
        with progress.step("prepare", "Working out who has a floor"):
            selling = sales.history if history_named(settings.columns.floor_where) else None
            floored = find_floored(catalog.ids, selling, scores, inputs, settings)
        progress.warn(*floored.warnings)

    newcomers = unmatched.get(MASTER_LISTS["customer"].name)
    options = CustomerOptions(
        seen=settings.history,
        seen_since=settings.history.since(settings.night),
        salt=settings.night.salt,
        recipients=recipients,
        has_newcomers=bool(newcomers and newcomers.rows),
        profiles=segments.profiles if segments and len(catalog.source.visible) else None,
        repeating=_repeating(catalog, settings),
        buying=Buying(ValueSettings(event_weights=settings.training.event_weights), _are_ratings(settings)),
    )
    given = scores, catalog.index, inputs.read_by("customers"), options
    key = key_of("customers", *given)
    with progress.step("prepare", "Putting the customers in turn order"):
        stored = context.reuse("customers", key)
        stored = stored or context.put("customers", key, [customer_rows(*given, tasks=context.tasks)])

    with progress.step("prepare", "Loading the customers"):
        customers = load_customers(scores, catalog, stored, context.budget)
        dataset = Dataset(
            scores=scores,
            catalog=catalog,
            customers=customers,
            reasons=None if past.is_backtest else reasons_of(catalog, customers.baskets, scores.is_trained),
            rules=settings.rules,
            unmatched=unmatched,
            recipients=recipients,
            tasks=context.tasks,
            budget=context.budget,
            segments=segments,
            floored=floored,
            sales=sales,
        )
        progress.warn(*warnings_of(dataset, settings, inputs.ids))
        return dataset.with_floor_nights(settings.allocation, past)


def _are_ratings(settings: Settings) -> bool:
    is_named_so = not settings.sources.scores and known.is_named("rating", settings.columns.value_col or "")
    return is_named_so or not settings.counts_purchases


def _repeating(catalog: Catalog, settings: Settings) -> Repeating | None:
    if not settings.history.buy_again:
        return None
    caps = catalog.source.limits.cap
    return Repeating(
        settings=settings.history,
        values=ValueSettings(event_weights=settings.training.event_weights),
        night=NightSettings(run_date=settings.night.date, time_zone=settings.night.time_zone),
        visible=catalog.source.visible,
        is_in_stock=caps > 0 if len(caps) else np.ones(len(catalog.ids), np.bool_),
    )


def may_change_arms(settings: Settings, inputs: Inputs) -> bool:
    """Tell whether a customer's bucket could change with the spelling of their id."""
    return settings.slicing.splits and inputs.ids.merges_spellings and inputs.id_type("customer") == "string"
