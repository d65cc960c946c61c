"""From the scores and the inputs to tonight's market."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np

from fairrec_spark.intake import ROSTERS, Inputs
from fairrec_spark.settings import NightSettings, SliceSettings, ValueSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.catalogue import Catalogue, load_catalogue
from fairrec_spark.stages.prepare.customers import Tonight, customer_rows, load_customers
from fairrec_spark.stages.prepare.doubts import warnings_of
from fairrec_spark.stages.prepare.eligibility import condition_of, find_segments, with_segments
from fairrec_spark.stages.prepare.market import Market
from fairrec_spark.stages.prepare.matching import match_side_files
from fairrec_spark.stages.prepare.pairs import Repeating
from fairrec_spark.stages.prepare.past import Past
from fairrec_spark.stages.prepare.reads import Preparing
from fairrec_spark.stages.prepare.recipients import find_recipients
from fairrec_spark.stages.prepare.selling import find_floored, history_named, selling_of
from fairrec_spark.stages.prepare.trend import lifts_of, popularity_of
from fairrec_spark.stages.workshop import Parts, Workshop


def prepare(scores: Scores, inputs: Inputs, reads: Preparing, past: Past, workshop: Workshop) -> Market:
    """Collect the products, work out who may see what, and put the customers in turn order."""
    progress = workshop.progress
    with progress.step("prepare", "Collecting the products"):
        inputs, unmatched, warnings = match_side_files(scores, inputs, must_match=not past.is_backtest)
        progress.warn(*warnings)
        arms = past.arms() if may_change_arms(reads.slicing, inputs) else None
        recipients = find_recipients(scores, inputs, reads.slicing, arms)
        catalogue = load_catalogue(scores, inputs.read_by("catalogue"), reads)

    segments = None
    if reads.columns.eligible_where:
        with progress.step("prepare", "Working out who may see what"):
            condition = condition_of(reads.columns.eligible_where, scores, inputs, recipients, reads.writing)
            segments = find_segments(condition, catalogue.ids, workshop.tasks, reads.writing.max_unreadable)
        progress.warn(*condition.findings.warnings)
        catalogue = with_segments(catalogue, segments)

    floor_where = reads.columns.floor_where
    with_buyers = "buyers" in history_named(floor_where)
    find_selling = cache(partial(selling_of, catalogue.ids, scores, inputs, reads, with_buyers))
    floored = None
    if floor_where:
        with progress.step("prepare", "Working out who has a floor"):
            selling = find_selling() if history_named(floor_where) else None
            floored = find_floored(catalogue.ids, selling, scores, inputs, reads)
        progress.warn(*floored.warnings)

    def make(*given: Any) -> Parts:
        progress.say("Putting the customers in turn order")
        yield customer_rows(*given, tasks=workshop.tasks)

    newcomers = unmatched.get(ROSTERS["customer"].name)
    tonight = Tonight(
        seen=reads.seen,
        seen_since=reads.seen.since(reads.night),
        salt=reads.turns.salt(reads.night.date),
        recipients=recipients,
        has_newcomers=bool(newcomers and newcomers.rows),
        profiles=segments.profiles if segments and len(catalogue.source.visible) else None,
        repeating=_repeating(catalogue, reads),
    )
    stored = workshop.stored("customers", make, scores, catalogue.index, inputs.read_by("customers"), tonight)

    with progress.step("prepare", "Loading the customers"):
        market = Market(
            scores=scores,
            catalogue=catalogue,
            customers=load_customers(scores, catalogue, stored, workshop.budget),
            rules=reads.rules,
            unmatched=unmatched,
            suppressed=recipients.suppressed,
            tasks=workshop.tasks,
            budget=workshop.budget,
            segments=segments,
            floored=floored,
            find_selling=find_selling,
            find_popularity=cache(partial(popularity_of, catalogue.ids, scores, inputs, reads)),
            find_lifts=cache(partial(lifts_of, catalogue.ids, inputs.history, reads.training)),
        )
        progress.warn(*warnings_of(market, reads, inputs.ids))
    return market


def _repeating(catalogue: Catalogue, reads: Preparing) -> Repeating | None:
    if not reads.repeats.buy_again:
        return None
    caps = catalogue.source.limits.cap
    return Repeating(
        settings=reads.repeats,
        values=ValueSettings(event_weights=reads.training.event_weights),
        night=NightSettings(run_date=reads.night.date, time_zone=reads.night.time_zone),
        visible=catalogue.source.visible,
        is_in_stock=caps > 0 if len(caps) else np.ones(len(catalogue.ids), np.bool_),
    )


def may_change_arms(slicing: SliceSettings, inputs: Inputs) -> bool:
    """Tell whether a customer's bucket could change with the spelling of their id."""
    return bool(slicing.slice) and inputs.ids.merges_spellings and inputs.id_type("customer") == "string"
