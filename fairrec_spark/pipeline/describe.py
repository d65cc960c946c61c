"""The results of the stages, as the run record holds them."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import FLOOR, REPAIR, Lists
from fairrec_spark.core.audit.findings import EXAMPLES, Audit
from fairrec_spark.core.metrics.tally import Tally, tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import starts_of
from fairrec_spark.core.scores.pinned import ORIGINS, origins_of
from fairrec_spark.core.scores.scoring import list_utility
from fairrec_spark.core.scores.segments import Reach, unpacked
from fairrec_spark.inputs import Inputs
from fairrec_spark.io.ids.spelling import POINT_ZERO
from fairrec_spark.pipeline.preview import mail_of
from fairrec_spark.record import (
    IDLE_DAYS,
    AllocationFacts,
    AuditSummary,
    Costly,
    EvaluationFacts,
    Examples,
    Facts,
    FloorCosts,
    FlooredSummary,
    InputFacts,
    Listed,
    ModelFacts,
    Mover,
    Movers,
    NamedShortfall,
    NamedViolation,
    ProductGroup,
    ReachSummary,
    RuleFacts,
    SampleList,
    Segment,
    SizeFacts,
    View,
    WindowNight,
)
from fairrec_spark.report import redact
from fairrec_spark.settings import Settings
from fairrec_spark.sources.base import Scores
from fairrec_spark.sources.factors import TrainedFactors
from fairrec_spark.stages.allocate import AllocationStats, StoredLists
from fairrec_spark.stages.evaluate import Evaluation
from fairrec_spark.stages.prepare.catalog import RARE
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.eligibility import Segments
from fairrec_spark.stages.prepare.nights import count_window
from fairrec_spark.words import label_of

LORENZ_POINTS = 101
MOVERS = 8
SEGMENTS = 5
NAMED = 3  # examples of products and customers
SAMPLE_LISTS = 3
SAMPLE_LENGTH = 20


def inputs(read: Inputs, hides_customers: bool) -> InputFacts:
    summaries = redact.without_unlisted(read.summaries) if hides_customers else read.summaries
    if "recent" not in read:
        return InputFacts(inputs=summaries)
    return InputFacts(inputs=summaries, recently_published=read["recent"].summary.used)


def model(scores: Scores) -> ModelFacts:
    return ModelFacts(model=scores.model) if isinstance(scores, TrainedFactors) else ModelFacts()


def size(dataset: Dataset) -> SizeFacts:
    return SizeFacts(customers=dataset.source.m, products=dataset.source.n)


def allocation(stats: AllocationStats) -> AllocationFacts:
    repair = asdict(stats.repair) if stats.repair else None
    return AllocationFacts(floor=stats.floor, alpha=stats.alpha, rescored_share=stats.rescored_share, repair=repair)


def evaluated(dataset: Dataset, made: StoredLists, found: Evaluation, settings: Settings) -> list[Facts]:
    return [
        size(dataset),
        _evaluation(dataset, made, found, has_times=bool(settings.columns.time_col)),
        *_rules(dataset, made, found, settings.night.date),
    ]


def matching(read: Inputs, dataset: Dataset, hides_customers: bool) -> Iterator[InputFacts]:
    summaries = read.summaries
    for name, unmatched in dataset.unmatched.items():
        summaries[name] = summaries[name].model_copy(update={"unmatched": unmatched})
    if hides_customers:
        listed = redact.listed_among(summaries, dataset.customers.ids, dataset.catalog.ids)
        summaries = redact.without_unlisted(summaries, listed)
    yield InputFacts(inputs=summaries)
    if dataset.recipients.slicing.control:
        yield InputFacts(control_customers=dataset.recipients.held_out)
    if read.where(lambda kind: kind.bars == "customers"):
        yield InputFacts(suppressed=dataset.recipients.suppressed)


def _asked_floors(dataset: Dataset, made: StoredLists) -> int | Array:
    return dataset.common_floors(made.stats.alpha, made.lists.products.shape[1])


def _evaluation(dataset: Dataset, made: StoredLists, found: Evaluation, has_times: bool) -> EvaluationFacts:
    total = found.total
    catalog = dataset.catalog
    nightly = _asked_floors(dataset, made) // dataset.floor_nights
    origins = catalog.factors_from.drop_null().value_counts().to_pylist()
    sampled = np.unique(np.linspace(0, total.customers - 1, SAMPLE_LISTS).astype(int)).tolist()
    return EvaluationFacts(
        producers=0 if found.producers is None else len(found.producers),
        factors_from={each["values"]: each["counts"] for each in origins},
        floors=int(found.floors.promised.sum()),
        own_minimums=0 if catalog.minimums is None else int((catalog.minimums > nightly).sum()),
        floor_total=int(found.floors.copies.sum()),
        floors_lowered=found.floors.lowered,
        recommendations=int(total.exposure.sum()),
        metrics=found.metrics.as_dict(),
        top_k_metrics=found.top_k_metrics.as_dict(),
        audit=_audit(dataset, found.audit, catalog.by_producer),
        view=View(
            lorenz=_lorenz(total.exposure),
            top_k_lorenz=_lorenz(total.top_exposure),
            utility_histogram=total.histogram.tolist(),
            products=_movers(found.exposure, "product_id"),
            producers=None if found.producers is None else _movers(found.producers, "producer_id"),
            samples=[_sample(dataset, made.lists, customer) for customer in sampled],
            groups=_groups(dataset, total),
            costs=_costs(dataset, found, has_times),
            against_floor=_against_floor(found.floors, total),
        ),
    )


def _rules(dataset: Dataset, made: StoredLists, found: Evaluation, date: datetime.date) -> Iterator[RuleFacts]:
    """Describe each rule that this run has."""
    if dataset.nights:
        tonight = WindowNight(
            run_date=date,
            floors=int(found.floors.copies.sum()),
            coverage=found.metrics.coverage,
            mean_utility=found.metrics.mean_utility,
        )
        window = count_window(
            dataset.nights,
            dataset.catalog,
            length=dataset.floor_nights,
            tonight=tonight,
            attention=np.bincount(dataset.catalog.quota_group, found.total.attention),
            asked=_asked_floors(dataset, made),
            lowest=made.stats.floor,
            is_promised=found.floors.promised[: dataset.catalog.quota_groups] if dataset.floored else None,
        )
        yield RuleFacts(window=window)
    if dataset.segments and found.reach:
        yield RuleFacts(
            reach=_reach(dataset, dataset.segments, found.reach, made.lists, found.floors, made.stats.alpha)
        )
    if dataset.source.has_pinned:
        ours, top_k = (_by_source(dataset, each) for each in (made.lists.products, made.lists.top))
        yield RuleFacts(slots_by_source=ours, top_k_slots_by_source=top_k)
    if dataset.floored:
        has_floor = dataset.floored.has_floor
        yield RuleFacts(floored=FlooredSummary(products=int(has_floor.sum()), undecided=dataset.floored.undecided))
    if dataset.catalog.boosts is not None:
        yield RuleFacts(boosted=int((dataset.catalog.boosts != 1).sum()))
    if dataset.lifts is not None:
        highest = np.argsort(-dataset.lifts, kind="stable")[:NAMED].tolist()
        yield RuleFacts(rising={_product(dataset, each): float(dataset.lifts[each]) for each in highest})


def _by_source(dataset: Dataset, lists: Array) -> dict[str, int]:
    origins = origins_of(dataset.source, lists)[lists < dataset.source.n]
    return {name: int(np.count_nonzero(origins == code)) for code, name in enumerate(ORIGINS)}


def cost_of_rules(dataset: Dataset, within_rules: Lists | None) -> RuleFacts:
    total = within_rules and tally_here(dataset.source, within_rules.products, within_rules.top)
    return RuleFacts(utility_within_rules=total.utility) if total and total.valued else RuleFacts()


def _product(dataset: Dataset, index: int) -> str:
    return label_of(dataset.catalog.ids[index].as_py(), dataset.catalog.names[index].as_py())


def _customer(dataset: Dataset, turn: int) -> str:
    return label_of(dataset.customers.ids[turn].as_py())


def _audit(dataset: Dataset, audit: Audit, by_producer: bool) -> AuditSummary:
    def name_of(quota_group: int) -> str:
        product = int(np.argmax(dataset.catalog.quota_group == quota_group))
        producer = dataset.catalog.producers[product].as_py()
        return (
            f"producer {producer}" if by_producer and producer is not None else f"product {_product(dataset, product)}"
        )

    missed = sum(short.reachable for short in audit.shortfalls)
    worst = sorted(audit.shortfalls, key=lambda short: (not short.reachable, short.exposure - short.floor))
    return AuditSummary(
        **{name: value for name, value in vars(audit).items() if name not in ("shortfalls", "violations")},
        passed=audit.passed,
        lists_valid=audit.lists_valid,
        floors_missed=missed,
        floors_unreachable=len(audit.shortfalls) - missed,
        shortfalls=[NamedShortfall(who=name_of(short.quota_group), **short._asdict()) for short in worst[:EXAMPLES]],
        violations=[
            NamedViolation(customer=_customer(dataset, customer), rival=_customer(dataset, rival), excess=excess)
            for customer, rival, excess in audit.violations
        ],
    )


def _reach(dataset: Dataset, found: Segments, reach: Reach, lists: Lists, floors: Floors, alpha: float) -> ReachSummary:
    source = dataset.source
    k = lists.products.shape[1]
    count = len(found.profiles)
    of_customer = source.segment[:, 0] if len(source.visible) else np.zeros(source.m, np.int32)
    own = list_utility(source, lists.products)
    best = list_utility(source, lists.top)
    with np.errstate(invalid="ignore"):
        utility = np.bincount(of_customer, np.nan_to_num(own / best)) / np.bincount(of_customer, best > 0)

    def segment(index: int) -> Segment:
        seen = unpacked(found.visible[[index]], source.n)[0]
        theirs = floors.copies[floors.quota_group[seen]]
        is_listed = lists.products[of_customer == index] < source.n
        for_floors = np.isin(lists.reasons[of_customer == index], (FLOOR, REPAIR))[is_listed]
        traits = json.loads(found.profiles[index].as_py(), parse_float=str) if len(source.visible) else {}
        values = [f"{name} {_trait(value)}" for name, value in traits.items()]
        return Segment(
            label=label_of(", ".join(values) or "Everyone"),
            customers=reach.members[index],
            products=reach.products[index],
            floors=(theirs.min(), theirs.max()) if len(theirs) else (0, 0),
            floor_share=for_floors.mean() if len(for_floors) else None,
            mean_utility=None if np.isnan(utility[index]) else utility[index],
        )

    split = dataset.split(k)
    unseen = np.flatnonzero(reach.customers == 0)
    few = np.flatnonzero(reach.products[of_customer] < k)
    largest = np.argsort(-reach.members, kind="stable")[:SEGMENTS].tolist()
    worst = np.argsort(utility, kind="stable")[:SEGMENTS].tolist()  # Those who see nothing are among the `few`.
    return ReachSummary(
        segments=count,
        highest_floor=split.highest(alpha),
        without_floor=int(
            np.sum((np.bincount(dataset.catalog.quota_group, reach.customers) > 0) & (split.floors(alpha) == 0))
        ),
        null_pairs=found.null_pairs,
        unseen=Examples(rows=len(unseen), examples=[_product(dataset, each) for each in unseen[:NAMED].tolist()]),
        few=Examples(rows=len(few), examples=[_customer(dataset, each) for each in few[:NAMED].tolist()]),
        largest=[segment(index) for index in largest],
        worst_off=[segment(index) for index in worst] if len(reach.members) > SEGMENTS else [],
    )


def _trait(value: Any) -> str:
    return "blank" if value is None else re.sub(POINT_ZERO, r"\1", str(value))


def _lorenz(exposure: Array) -> list[float]:
    shares = starts_of(np.sort(exposure)) / max(exposure.sum(), 1)
    return np.interp(np.linspace(0, len(exposure), LORENZ_POINTS), np.arange(len(shares)), shares).round(5).tolist()


def _against_floor(floors: Floors, total: Tally) -> dict[str, list[float]]:
    has_floor = floors.copies > 0
    if floors.weights is None or not has_floor.any():
        return {}
    measures = {"attention": total.attention, "exposure": total.exposure, "top_k_attention": total.top_attention}
    shares = {name: floors.totals(each)[has_floor] / floors.copies[has_floor] for name, each in measures.items()}
    steps = np.linspace(0, 1, LORENZ_POINTS)
    return {name: np.quantile(each, steps, method="lower").round(4).tolist() for name, each in shares.items()}


def _costs(dataset: Dataset, found: Evaluation, has_times: bool) -> FloorCosts | None:
    """Find the products whose floors cost customers most, and how many of the floors' slots go to idle ones."""
    total = found.total
    has_floor = found.floors.copies[found.floors.quota_group] > 0
    gained = np.maximum(total.exposure - total.top_exposure, 0) * has_floor
    if not (gained.any() and total.valued):
        return None
    selling = dataset.sales.history if has_times else None
    days = selling["days_since_last"] if selling else pa.nulls(dataset.source.n, pa.int64())
    is_idle = days.fill_null(0).to_numpy() >= IDLE_DAYS
    cost = np.where(gained > 0, total.cost, 0)
    dearest = np.argsort(-cost, kind="stable")[: min(MOVERS, int((cost > 0).sum()))].tolist()
    return FloorCosts(
        dearest=[
            Costly(
                label=_product(dataset, p),
                slots=gained[p],
                share=cost[p] / cost[cost > 0].sum(),
                days_since_last=days[p].as_py(),
            )
            for p in dearest
        ],
        idle_products=int((is_idle & has_floor).sum()),
        idle_share=gained[is_idle].sum() / gained.sum() if selling else None,
    )


def _movers(table: pa.Table, id_column: str) -> Movers:
    def largest(gain: Array) -> list[Mover]:
        rows = table.take(np.argsort(-gain, kind="stable")[: min(MOVERS, np.count_nonzero(gain > 0))]).to_pylist()
        return [
            Mover(
                label=label_of(row[id_column], row.get("name")), top_k=row["top_k_exposure"], exposure=row["exposure"]
            )
            for row in rows
        ]

    change = table["exposure"].to_numpy() - table["top_k_exposure"].to_numpy()
    return Movers(gain=largest(change), lose=largest(-change))


def _groups(dataset: Dataset, total: Tally) -> list[ProductGroup]:
    """How products fared, by how well they sell or, with no history at hand, by what top-k would give them."""
    catalog = dataset.catalog
    buyers = dataset.sales.buyers
    top = total.top_exposure
    if buyers is None:
        kinds = {"On nobody's top k": top == 0, "Top-k's favourite tenth": top > np.quantile(top, 0.9)}
    else:
        kinds = {
            f"Rarely bought (up to {RARE} buyers)": buyers <= RARE,
            "Best-selling tenth": buyers > np.quantile(buyers, 0.9),
        }
    kinds = {"New": catalog.is_new, **kinds}
    labels = [*kinds, "All others"]
    kind = np.select(list(kinds.values()), range(len(kinds)), len(kinds))
    new, weak, strong, others = range(len(labels))
    return [
        ProductGroup(
            label=labels[each],
            products=int(members.sum()),
            top_k_shown=int(np.count_nonzero(top[members])),
            shown=int(np.count_nonzero(total.exposure[members])),
            top_k=int(top[members].sum()),
            exposure=int(total.exposure[members].sum()),
        )
        for each in (new, weak, others, strong)
        if (members := kind == each).any()
    ]


def _sample(dataset: Dataset, lists: Lists, customer: int) -> SampleList:
    def listed(row: list[int], other: list[int]) -> list[Listed]:
        return [
            Listed(label=_product(dataset, p), kept=p in other) for p in row[:SAMPLE_LENGTH] if p < dataset.source.n
        ]

    chosen = lists.products[customer].tolist()
    top = lists.top[customer].tolist()
    cards, bought, purchases = mail_of(dataset, lists.products[customer, :SAMPLE_LENGTH], customer)
    return SampleList(
        customer=_customer(dataset, customer),
        cards=cards,
        bought=bought,
        purchases=purchases,
        top_k=listed(top, chosen),
        list=listed(chosen, top),
    )
