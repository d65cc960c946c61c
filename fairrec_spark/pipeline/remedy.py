"""Finding a remedy for a night that fails its audit, by making its lists again with one thing changed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from fairrec_spark.core.allocation.limits import binding
from fairrec_spark.core.audit.findings import conclude
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.segments import has_exclusions_as_regions
from fairrec_spark.errors import InputError
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.stages import certified_lists, to_driver
from fairrec_spark.pipeline.store import DeltaStore
from fairrec_spark.progress.log import Progress
from fairrec_spark.record import RuleFacts
from fairrec_spark.stages.allocate import StoredLists
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.shortlist import Candidates

LOWER_ALPHAS = (0.5, 0.25, 0)  # as shares of tonight's


def diagnose(context: RunContext, dataset: Dataset, candidates: Candidates, allocation: StoredLists) -> None:
    """Store lists that failed, so that `explain` can show them, and record what would let them pass."""
    lists = allocation.stored
    if lists.is_passing and isinstance(context.store, DeltaStore):
        with context.progress.step("store"):
            context.entries["lists"] = context.store.write("lists", lists.entry.key, [lists.rows]).entry
    if context.recorder.record.findings.lists_valid and not context.settings.output.publish_anyway:
        context.recorder.add(RuleFacts(remedy=_find_remedy(context, dataset, candidates, allocation.stats.alpha)))


def _with_one_rule_less(dataset: Dataset, k: int) -> Iterator[tuple[str, str, Dataset]]:
    """Yield each rule that is a choice and no promise, what to do about it, and the market once that is done."""
    limits = dataset.source.limits
    for row, kind in enumerate(dataset.catalog.limited):
        most = limits.most.copy()
        while most[row] < k:
            most[row] = min(2 * most[row], k)
            flag = f"--max-per-{kind}"
            looser = dataset.with_limits(limits._replace(most=most.copy()))
            yield f"{flag} {limits.most[row]}", f"with {flag} {most[row]}", looser
    if dataset.rules.position_weights:
        rules = dataset.rules.model_copy(update={"position_weights": None})
        yield "--position-weights", "without that option", replace(dataset, rules=rules)
    if dataset.catalog.minimums is not None:
        catalog = replace(dataset.catalog, minimums=None)
        yield "the products' own minimums", "without them", replace(dataset, catalog=catalog)
    if len(binding(dataset.source, k).cap):
        yield "the products' caps", "without them", dataset.with_limits(limits._replace(cap=limits.cap[:0]))


def _who_may_see_what(source: ScoreModel) -> str:
    if not has_exclusions_as_regions(source):
        return ""
    return (
        "A quarter or more of all pairs are excluded, and the floors take no account of that. If the exclusions "
        "stand for regions or the like, give those with --eligible-where, which sets each floor by its reach. "
    )


def _find_remedy(context: RunContext, tonights: Dataset, candidates: Candidates, alpha: float) -> str:
    """Say which rule is in the way and at which alpha the audit passes. Each claim is tried on tonight's input."""
    quiet = replace(context, progress=Progress(is_silent=True))
    settings = context.settings.allocation

    def passes(dataset: Dataset, alpha: float) -> bool:
        try:
            floors = dataset.floors(alpha, settings.k)
        except InputError:
            return False
        loaded = to_driver(quiet, tonights, candidates)
        lists, stats = certified_lists(quiet, dataset, candidates.plan, loaded, alpha, settings)
        total = tally_here(dataset.source, lists.products, lists.top, floors.weights)
        return conclude(dataset.source, lists, floors, total, stats.envy).passed

    with context.progress.step("remedy", "The audit failed. Trying what would let it pass"):
        rules = _with_one_rule_less(tonights, settings.k)
        in_the_way = next(((rule, change) for rule, change, dataset in rules if passes(dataset, alpha)), None)
        lower = (round(alpha * share, 3) for share in LOWER_ALPHAS if alpha)
        passing = next((each for each in lower if passes(tonights, each)), None)

    text = _who_may_see_what(tonights.source)
    at_alpha = f"with --alpha {passing:g}" if passing is not None else ""
    if at_alpha and settings.min_utility is not None:
        at_alpha += " in place of --min-utility"
    if in_the_way:
        rule, change = in_the_way
        return f"{text}In the way: {rule}. Tonight's lists pass {change}" + (f", or {at_alpha}." if at_alpha else ".")
    if at_alpha:
        return f"{text}In the way: the floor, given who may see what. Tonight's lists pass {at_alpha}."
    return f"{text}Neither a lower alpha nor one rule less lets them pass, so relax several rules."
