"""The stages of a run but for `train` and `prepare`, each with its timing and its reuse.

A stage's reuse key is the hash of just those values from which its rows are made.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fairrec_spark.core.allocation.floors import highest_floor, zero_floor_warning
from fairrec_spark.core.allocation.limits import binding
from fairrec_spark.core.allocation.lists import Lists, top_of
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import make_plan, plain_plan
from fairrec_spark.core.allocation.spares import spares_of, spares_within_rules
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.certify import Checks, certify, shows_envy
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import copy_array
from fairrec_spark.core.native.workers import Workers
from fairrec_spark.core.scores.model import NO_LIMITS
from fairrec_spark.core.scores.scoring import scores_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs, ValidationRules, open_input, read_inputs
from fairrec_spark.io.session.kinds import runs_here
from fairrec_spark.io.tables.output import KEPT, OPTIONAL
from fairrec_spark.io.transfer import spark_workers
from fairrec_spark.pipeline import describe
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.store import key_of
from fairrec_spark.progress.display import following_tasks
from fairrec_spark.settings import AllocationSettings, idle_warnings
from fairrec_spark.stages.allocate import AllocationStats, StoredLists, list_rows, load_allocation
from fairrec_spark.stages.evaluate import Evaluation, duplicate_names_note, evaluation_of
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.shortlist import Candidates, candidate_rows, count_tasks, load_candidates, load_favourites
from fairrec_spark.words import count


def read(context: RunContext) -> Inputs:
    """Record the start, and read the inputs, with the campaign's recent lists among them."""
    settings = context.settings
    progress = context.progress
    output = context.output
    progress.warn(*idle_warnings(settings))
    openers = dict(context.openers)
    with progress.step("read"):
        held = output.id_types() if output else {}
        erasures = context.past.erasures()
        context.recorder.hides_customers |= erasures is not None
        recent = context.past.recent_lists()
        progress.warn(*context.past.silent_campaigns())
        context.recorder.save(context.recorder.mark("running"))
    if recent is not None:
        openers["recent"] = open_input("recent", recent, settings)
    inputs = read_inputs(context.spark, openers, ValidationRules.of(settings), progress, context.caches, held, erasures)
    context.recorder.hides_customers |= "refused" in inputs
    context.recorder.add(describe.inputs(inputs, context.recorder.hides_customers))
    if output:
        asked = (table for table, option in OPTIONAL.items() if settings.value(option) or option in settings.automatic)
        output.check_ids(inputs.id_types, (*KEPT, *asked))
    partitions = settings.session.partitions
    context.tasks = count_tasks(context.spark, inputs, settings.training.rank, settings.allocation.k, partitions)
    return inputs


def shortlist(context: RunContext, dataset: Dataset) -> tuple[Dataset, Candidates]:
    """Score every pair, and keep each customer's candidates. Also returns the market with its final scores."""
    settings = context.settings.allocation
    progress = context.progress
    dataset = _following_sales(context, dataset)
    source = dataset.source
    floors = dataset.checked_floors(settings)
    with progress.step("pilot", "Predicting the order in which products sell out"):
        is_fair = settings.method == "fairrec"
        plan = make_plan(source, floors, settings.k) if is_fair else plain_plan(source, settings.k)
    plan = plan._replace(k=min(settings.k + settings.spares, source.n))

    # The settings reach the key through the plan, so that equal plans share their scoring.
    products = dataset.catalog.source._replace(limits=NO_LIMITS)
    given = dataset.customers, products, dataset.catalog.ids, plan, settings.k
    key = key_of("candidates", *given)
    with progress.step("candidates"):
        stored = context.reuse("candidates", key)
        if not stored:
            progress.say(f"Scoring {source.m:,} customers x {source.n:,} products")
            rows = candidate_rows(*given, id_type=dataset.scores.id_type("product"), tasks=context.tasks)
            with following_tasks(context.spark, "Scoring"):
                stored = context.put("candidates", key, [rows])
    candidates = Candidates(plan, stored)

    if source.has_pinned:
        with progress.step("load"):
            dataset = dataset.with_pinned_scores(load_favourites(dataset, candidates))
    return dataset, candidates


def _following_sales(context: RunContext, dataset: Dataset) -> Dataset:
    settings = context.settings.scoring
    if settings.trend:
        with context.progress.step("prepare", "Finding what is selling now"):
            dataset = dataset.lifted(settings.trend)
    if settings.popularity:
        with context.progress.step("prepare", "Counting what sells to everyone"):
            dataset = dataset.with_popularity(settings.popularity)
    return dataset


def to_driver(context: RunContext, dataset: Dataset, candidates: Candidates) -> Array:
    with context.progress.step("load", "Streaming the candidates to the driver"):
        loaded = load_candidates(dataset, candidates)
    if not runs_here(context.spark):  # There the executors would take the round-robin's cores.
        context.store.write_meanwhile()
    return loaded


def allocate(context: RunContext, dataset: Dataset, candidates: Candidates) -> StoredLists:
    """Make the certified lists, at alpha's floor or at the highest within the budget of utility."""
    settings = context.settings.allocation
    progress = context.progress
    key = key_of("lists", dataset, candidates, settings)
    with progress.step("store"):
        stored = context.reuse("lists", key)
    if stored:
        with progress.step("load"):
            allocation = load_allocation(dataset, stored, settings.k)
    else:
        lists, stats, spares = _lists_and_spares(context, dataset, candidates, settings)
        with progress.step("store", "Storing the lists"):
            stored = context.put(
                "lists", key, list_rows(context.spark, dataset, lists, stats, spares, _workers(context, dataset))
            )
        allocation = StoredLists(lists, stats, stored)
    context.store.write_meanwhile()
    if settings.method == "fairrec":
        progress.warn(_why_no_floor(dataset, settings, allocation.stats.alpha))
    return allocation


def _lists_and_spares(
    context: RunContext, dataset: Dataset, candidates: Candidates, settings: AllocationSettings
) -> tuple[Lists, AllocationStats, Array]:
    alpha = dataset.alpha(settings)
    loaded = to_driver(context, dataset, candidates)
    best = top_of(loaded, candidates.plan.k if settings.spares else 0)  # Allocating uses up the candidates.
    choose = certified_lists if settings.min_utility is None else _within_budget
    lists, stats = choose(context, dataset, candidates.plan, loaded, alpha, settings)
    del loaded
    with context.progress.step("allocate"):
        spares = _spares(context, dataset, candidates, best, lists)
    return lists, replace(stats, has_spares=bool((spares < dataset.source.n).any())), spares


def _spares(context: RunContext, dataset: Dataset, candidates: Candidates, best: Array, lists: Lists) -> Array:
    """Find each customer's spares. `best` is their top k, and as many more as there are to be spares."""
    wanted = max(best.shape[1] - lists.products.shape[1], 0)
    source = dataset.source
    if wanted:
        source = source._replace(limits=binding(source, lists.products.shape[1]))
    if not (wanted and source.limits.exist):
        return spares_of(best, lists.products, wanted, source.n)
    with context.progress.step("allocate", "Finding spares within the limits and caps"):
        fresh = partial(load_candidates, dataset, candidates)
        return spares_within_rules(source, candidates.plan, fresh, lists.products, wanted)


def certified_lists(
    context: RunContext, dataset: Dataset, plan: Plan, candidates: Array, alpha: float, settings: AllocationSettings
) -> tuple[Lists, AllocationStats]:
    """Run the round-robin, which uses up the candidates, and then check, repair and check again."""
    source = dataset.source
    floors = dataset.floors(alpha, settings.k)
    lowest = dataset.split(settings.k).lowest(alpha)
    highest = dataset.split(settings.k).highest(alpha)
    floors_text = f"{lowest:,} to {highest:,}" if highest > lowest else f"{lowest:,}"
    with context.progress.step("allocate", f"Allocating with a floor of {floors_text}"):
        assigned = assign(source, plan, candidates, floors, _recipe(dataset, settings))
    with context.progress.step(
        "audit", "Checking the floors" + (" and the envy" if settings.audit != "floors" else "")
    ):
        workers = _workers(context, dataset)
        found = certify(source, assigned, floors, Checks(settings.audit, settings.repair, workers, settings.seed))
    return assigned.lists, AllocationStats(lowest, alpha, assigned.rescored / (source.m * source.n), *found)


def _workers(context: RunContext, dataset: Dataset) -> Workers:
    workers = spark_workers(context.spark, dataset.tasks)
    return workers._replace(apply=context.progress.on_executors()(workers.apply))


def _within_budget(
    context: RunContext, dataset: Dataset, plan: Plan, candidates: Array, most: float, settings: AllocationSettings
) -> tuple[Lists, AllocationStats]:
    """Search on unrepaired lists, then confirm on the finished ones."""
    source = dataset.source
    k = settings.k
    target = settings.min_utility or 0.0
    split = dataset.split(k)

    def utility_of(lists: Lists) -> float:
        total = tally_here(source, lists.products, lists.top)
        if not total.valued:
            raise InputError("No score is above 0, so there is no utility to budget. Use alpha, or a transform.")
        return total.utility

    def utility_at(floor: int) -> float:
        fresh = copy_array(candidates, dataset.budget)
        floors = dataset.floors(split.alpha_for(floor), k)
        utility = utility_of(assign(source, plan, fresh, floors, _recipe(dataset, settings)).lists)
        context.progress.say(f"  floor {floor:,} gives a mean utility of {utility:.4f}")
        return utility

    with context.progress.step("budget", f"Searching for the highest floor with a mean utility of {target}"):
        found = highest_floor(utility_at, split.highest(most), target)
        for floor in () if found is None else range(found, -1, -1):
            fresh = copy_array(candidates, dataset.budget)
            lists, stats = certified_lists(context, dataset, plan, fresh, split.alpha_for(floor), settings)
            if utility_of(lists) >= target:
                return lists, stats
    raise InputError(
        "With no common floor, the products' own minimums, limits and caps "
        f"alone take mean utility below {target}. "
        "Relax them, or lower --min-utility."
    )


def within_rules(
    context: RunContext, dataset: Dataset, candidates: Candidates, settings: AllocationSettings
) -> Lists | None:
    """Make the lists that FairRec's limits and caps would give with no floor, if any of them binds."""
    source = dataset.source
    k = settings.k
    if settings.method != "fairrec" or not binding(source, k).exist:
        return None
    with context.progress.step("allocate", "Finding what the limits and caps alone would cost"):
        loaded = load_candidates(dataset, candidates)
        recipe = Recipe(k, "top-k", budget=dataset.budget)
        return assign(source, candidates.plan, loaded, dataset.floors(0, k), recipe).lists


def evaluate(context: RunContext, dataset: Dataset, allocation: StoredLists) -> Evaluation:
    """Compute the metrics, and conclude the audit."""
    lists = allocation.lists
    with context.progress.step("evaluate", "Computing the metrics"):
        floors = dataset.floors(allocation.stats.alpha, lists.products.shape[1])
        evaluation = evaluation_of(dataset, allocation, floors)
    if evaluation.metrics.mean_utility is None and context.output:
        _refuse_lists_without_scores(dataset, lists)
    context.progress.warn(duplicate_names_note(dataset.catalog.names, lists.products))
    return evaluation


def _recipe(dataset: Dataset, settings: AllocationSettings) -> Recipe:
    return Recipe(settings.k, settings.method, settings.seed, dataset.budget, shows_envy if settings.repair else None)


def _refuse_lists_without_scores(dataset: Dataset, lists: Lists) -> None:
    """Stop if everyone's best score is 0, since the lists then follow the ids. Negative scores still rank."""
    best = scores_of(dataset.source, lists.top[:, :1])
    best = best[np.isfinite(best)]
    if len(best) and not best.any():
        raise InputError(
            "Every customer's best product has the score 0, so the lists would follow the ids and nobody's taste. "
            "Check the values, and that the scores cover products that these customers may see. For scores below 0, "
            "which rank behind the pairs that have none, give --transform exp or --missing-pairs ineligible."
        )


def _why_no_floor(dataset: Dataset, settings: AllocationSettings, alpha: float) -> str | None:
    """Say which choice leaves products without a floor, if any does."""
    split = dataset.split(settings.k)
    quota_groups = dataset.catalog.quota_groups
    if settings.min_utility is not None and not split.highest(alpha):
        return (
            f"The floor is 0: no higher one fits the slots and keeps utility at {settings.min_utility}. "
            f"Lower --min-utility, or give more --floor-nights than {dataset.floor_nights:,}."
        )
    if split.shares is None:
        return zero_floor_warning(
            alpha, dataset.source.m, settings.k, dataset.source.n, quota_groups, dataset.floor_nights
        )
    without = np.count_nonzero((split.shares > 0) & dataset.has_floor & (split.floors(alpha) == 0))
    if not (alpha and without):
        return None
    return (
        f"The floor is 0 for {without:,} of {count(quota_groups, dataset.rules.floor_by)}, as too few customers may "
        f"see them. Raise --alpha or --k, or give more --floor-nights than {dataset.floor_nights:,}."
    )
