"""Many allocations from one training and one scoring pass."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from fairrec_spark.core.audit.findings import EnvyFindings
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import copy_array
from fairrec_spark.intake import Inputs
from fairrec_spark.io.transfer import Rows, columns_of
from fairrec_spark.pipeline import describe
from fairrec_spark.pipeline.holdout import HeldOut
from fairrec_spark.pipeline.job import Job
from fairrec_spark.pipeline.night import Night, make_lists
from fairrec_spark.pipeline.steps import Steps
from fairrec_spark.record import AllocationFacts, SweepFacts
from fairrec_spark.settings import AllocationSettings, Settings
from fairrec_spark.stages.evaluate import metrics_of

log = logging.getLogger(__name__)

COLUMNS = columns_of(method="string", k="bigint", alpha="double", floor="bigint", metric="string", value="double")
AXES = ("method", "k", "alpha", "floor")


def sweep(job: Job) -> None:
    """Measure every (k, alpha, method). Nothing is published."""
    settings = job.settings.replace(min_utility=None, floor_nights=job.settings.rules.floor_nights or 1)
    ks = sorted(set(settings.sweep.ks or [settings.allocation.k]))
    alphas = sorted(set(map(float, settings.sweep.alphas)))
    methods = list(dict.fromkeys(settings.sweep.methods))
    inputs = job.read()
    widest = settings.replace(k=ks[-1], alpha=alphas[-1], method="fairrec")  # Its candidates are exact for all.
    night = make_lists(inputs, widest, job.steps, job.past, until="candidates")
    loaded = job.steps.load(night.market, night.candidates)
    points = []
    checks = []
    with job.progress.step("sweep", f"Sweeping {len(ks) * len(alphas) * len(methods)} settings", quiet_within=True):
        for k, method in itertools.product(ks, methods):
            log.info("  %s at k = %d", method, k)
            series = [settings.replace(k=k, method=method, alpha=alpha).allocation for alpha in alphas]
            for point, envy in _measured(job.steps, night, loaded, series):
                points.append(point)
                checks += [envy] if envy else []
    del loaded
    if settings.holdout.is_on:
        points = _with_purchases(job, inputs, night, points, widest)
    found = SweepFacts(
        sweep=points,
        envy_customers_checked=min((envy.customers_checked for envy in checks), default=0),
        mean_envy_customers=min((envy.mean_customers for envy in checks), default=0),
    )
    job.journal.add(describe.model(night.scores), describe.size(night.market), found)
    job.steps.store.finish()
    job.publisher.write("sweeps", _rows_of(points))


def _with_purchases(
    job: Job, inputs: Inputs, night: Night, points: Sequence[dict[str, Any]], widest: Settings
) -> list[dict[str, Any]]:
    """Add to each point the held-out pairs that its lists hold, and record the accuracy of the run's settings."""
    own = job.settings.replace(min_utility=None).allocation
    sold = {}
    with job.progress.step("holdout"):
        widest = widest.replace(k=max(widest.allocation.k, own.k))
        held_out = HeldOut.begin(job, inputs, night.scores, widest)
        job.journal.add(AllocationFacts(alpha=own.alpha), held_out.accuracy(own, job.journal.record.name_of_plain))
        for method, k, alpha in dict.fromkeys(map(_lists_of, points)):
            sold[method, k, alpha] = held_out.sales(widest.replace(method=method, k=k, alpha=alpha).allocation)
    return [point | sold[_lists_of(point)] for point in points]


def _lists_of(point: dict[str, Any]) -> tuple[str, int, float]:
    """Name all that a point's lists depend on."""
    return point["method"], point["k"], point["alpha"] if point["method"] == "fairrec" else 0.0


def _measured(
    steps: Steps, night: Night, loaded: Array, series: Sequence[AllocationSettings]
) -> Iterator[tuple[dict[str, Any], EnvyFindings | None]]:
    """Yield the axes and the metrics of one method and k at each alpha, with the check of envy."""
    market = night.market
    for point in series:
        floors = market.checked_floors(point)
        is_fair = point.method == "fairrec"
        if is_fair or point is series[0]:  # A baseline's lists do not depend on alpha.
            candidates = copy_array(loaded, market.budget) if is_fair else loaded
            lists, making = steps.certified(market, night.candidates.plan, candidates, point.alpha, point)
            total = tally_here(market.source, lists.products, lists.top, floors.weights)
        axes = (point.method, point.k, point.alpha, market.split(point.k).lowest(point.alpha))
        metrics = metrics_of(total, floors, market.source.limits, making.envy)
        yield dict(zip(AXES, axes, strict=True)) | metrics.as_dict(), making.envy


def _rows_of(points: Sequence[dict[str, Any]]) -> Rows:
    rows = [
        {axis: point[axis] for axis in AXES} | {"metric": name, "value": float(value)}
        for point in points
        for name, value in point.items()
        if name not in AXES and value is not None
    ]
    return Rows(pa.Table.from_pylist(rows), COLUMNS)
