"""Many allocations from one training and one scoring pass."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from fairrec_spark.core.audit.findings import EnvyFindings
from fairrec_spark.core.candidates.listing import Plan
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import copy_array
from fairrec_spark.inputs import Inputs
from fairrec_spark.io.transfer import Rows, columns_of
from fairrec_spark.pipeline import describe
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.holdout import HeldOut
from fairrec_spark.pipeline.prepare import prepare
from fairrec_spark.pipeline.publishing import write_run_table
from fairrec_spark.pipeline.stages import certified_lists, read, shortlist, to_driver
from fairrec_spark.pipeline.train import choose_settings, score
from fairrec_spark.record import AllocationFacts, SweepFacts
from fairrec_spark.settings import AllocationSettings, Settings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.evaluate import metrics_of
from fairrec_spark.stages.prepare.dataset import Dataset

log = logging.getLogger(__name__)

COLUMNS = columns_of(method="string", k="bigint", alpha="double", floor="bigint", metric="string", value="double")
AXES = ("method", "k", "alpha", "floor")


def sweep(context: RunContext) -> None:
    """Measure every (k, alpha, method). Nothing is published."""
    inputs = read(context)
    choose_settings(context, inputs)
    settings = context.settings.replace(min_utility=None, floor_nights=context.settings.rules.floor_nights or 1)
    ks = sorted(set(settings.request.ks or [settings.allocation.k]))
    alphas = sorted(set(map(float, settings.request.alphas)))
    methods = list(dict.fromkeys(settings.request.methods))
    widest = settings.replace(k=ks[-1], alpha=alphas[-1], method="fairrec")  # Its candidates are exact for all.
    scoring = context.using(widest)
    scores = score(scoring, inputs)
    dataset, candidates = shortlist(scoring, prepare(scoring, scores, inputs))
    loaded = to_driver(context, dataset, candidates)
    points = []
    checks = []
    with context.progress.step("sweep", f"Sweeping {len(ks) * len(alphas) * len(methods)} settings", quiet_within=True):
        for k, method in itertools.product(ks, methods):
            log.info("  %s at k = %d", method, k)
            series = [settings.replace(k=k, method=method, alpha=alpha).allocation for alpha in alphas]
            for point, envy in _measured(context, dataset, candidates.plan, loaded, series):
                points.append(point)
                checks += [envy] if envy else []
    del loaded
    if settings.scoring.holds_out:
        points = _with_purchases(context, inputs, scores, points, widest)
    found = SweepFacts(
        sweep=points,
        envy_customers_checked=min((envy.customers_checked for envy in checks), default=0),
        mean_envy_customers=min((envy.mean_customers for envy in checks), default=0),
    )
    context.recorder.add(describe.model(scores), describe.size(dataset), found)
    context.store.finish()
    write_run_table(context, "sweeps", _rows_of(points))


def _with_purchases(
    context: RunContext, inputs: Inputs, scores: Scores, points: Sequence[dict[str, Any]], widest: Settings
) -> list[dict[str, Any]]:
    """Add to each point the held-out pairs that its lists hold, and record the accuracy of the run's settings."""
    own = context.settings.replace(min_utility=None).allocation
    sold = {}
    with context.progress.step("holdout"):
        widest = widest.replace(k=max(widest.allocation.k, own.k))
        held_out = HeldOut.begin(context, inputs, scores, widest)
        context.recorder.add(
            AllocationFacts(alpha=own.alpha), held_out.accuracy(own, context.recorder.record.name_of_plain)
        )
        for method, k, alpha in dict.fromkeys(map(_lists_of, points)):
            sold[method, k, alpha] = held_out.sales(widest.replace(method=method, k=k, alpha=alpha).allocation)
    return [point | sold[_lists_of(point)] for point in points]


def _lists_of(point: dict[str, Any]) -> tuple[str, int, float]:
    """Name all that a point's lists depend on."""
    return point["method"], point["k"], point["alpha"] if point["method"] == "fairrec" else 0.0


def _measured(
    context: RunContext, dataset: Dataset, plan: Plan, loaded: Array, series: Sequence[AllocationSettings]
) -> Iterator[tuple[dict[str, Any], EnvyFindings | None]]:
    """Yield the axes and the metrics of one method and k at each alpha, with the check of envy."""
    for point in series:
        floors = dataset.checked_floors(point)
        is_fair = point.method == "fairrec"
        if is_fair or point is series[0]:  # A baseline's lists do not depend on alpha.
            candidates = copy_array(loaded, dataset.budget) if is_fair else loaded
            lists, stats = certified_lists(context, dataset, plan, candidates, point.alpha, point)
            total = tally_here(dataset.source, lists.products, lists.top, floors.weights)
        axes = (point.method, point.k, point.alpha, dataset.split(point.k).lowest(point.alpha))
        metrics = metrics_of(total, floors, dataset.source.limits, stats.envy)
        yield dict(zip(AXES, axes, strict=True)) | metrics.as_dict(), stats.envy


def _rows_of(points: Sequence[dict[str, Any]]) -> Rows:
    rows = [
        {axis: point[axis] for axis in AXES} | {"metric": name, "value": float(value)}
        for point in points
        for name, value in point.items()
        if name not in AXES and value is not None
    ]
    return Rows(pa.Table.from_pylist(rows), COLUMNS)
