"""The executors count the metrics from the stored lists, which are what gets published."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.audit.findings import Audit, EnvyFindings, conclude
from fairrec_spark.core.metrics.tally import Metrics, Tally, summarise, summarise_top_k, tally_scored
from fairrec_spark.errors import FairRecError
from fairrec_spark.io.transfer import Batches, binary_row
from fairrec_spark.stages.allocate import Allocation
from fairrec_spark.stages.catalogue import Catalogue
from fairrec_spark.stages.packing import index_type, unpack
from fairrec_spark.stages.prepare import Market
from fairrec_spark.stages.stored import VANISHED


@dataclass(frozen=True)
class Evaluation:
    floors: Floors
    total: Tally
    audit: Audit
    metrics: Metrics
    top_k_metrics: Metrics
    exposure: pa.Table
    producers: pa.Table | None


def metrics_of(total: Tally, floors: Floors, envy: EnvyFindings | None) -> Metrics:
    return summarise(total, floors, envy.mean, envy.violations) if envy else summarise(total, floors)


def evaluate(market: Market, allocation: Allocation, by_producer: bool) -> Evaluation:
    cells = allocation.stored.frame.select("products", "top", "scores", "best")
    parts = [
        pickle.loads(row[0]) for row in cells.mapInArrow(partial(_tally, market.source.n), "payload binary").collect()
    ]
    if sum(part.customers for part in parts) != market.source.m:
        raise FairRecError(VANISHED)
    total, envy = sum(parts[1:], parts[0]), allocation.facts.envy
    floors = market.floors(allocation.facts.floor, allocation.lists.top.shape[1])
    audit = conclude(market.source, allocation.lists, floors, total, envy)
    exposure = _exposure(market.catalogue, floors, total)
    metrics = metrics_of(total, floors, envy), summarise_top_k(total, floors)
    return Evaluation(floors, total, audit, *metrics, exposure, _producers(exposure, by_producer))


def _tally(n: int, batches: Batches) -> Iterator[pa.RecordBatch]:
    total = None
    for batch in batches:
        products, top = (unpack(batch[name], index_type(n)).astype(np.int32) for name in ("products", "top"))
        part = tally_scored(n, products, top, unpack(batch["scores"], np.float64), batch["best"].to_numpy())
        total = part if total is None else total + part
    if total is not None:
        yield binary_row(pickle.dumps(total))


def _exposure(catalogue: Catalogue, floors: Floors, total: Tally) -> pa.Table:
    counts = {"floor": floors.copies[floors.counter], "exposure": total.exposure, "top_k_exposure": total.top_exposure}
    about = {"name": catalogue.names, "factors_from": catalogue.factors_from}
    return pa.table({"product_id": catalogue.ids, "producer_id": catalogue.producers, **counts, **about})


def _producers(exposure: pa.Table, share_floor: bool) -> pa.Table | None:
    if not len(known := exposure.filter(exposure["producer_id"].is_valid())):
        return None
    sums = {"product_id": "count", "floor": "max" if share_floor else "sum", "exposure": "sum", "top_k_exposure": "sum"}
    rolled = known.group_by("producer_id").aggregate(list(sums.items()))
    rolled = rolled.select(["producer_id", *map("_".join, sums.items())]).sort_by("producer_id")
    return rolled.rename_columns(["producer_id", "products", "floor", "exposure", "top_k_exposure"])
