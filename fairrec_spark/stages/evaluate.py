"""The executors count the metrics from the stored lists, which are what gets published."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.lists import STRIDE
from fairrec_spark.core.audit.findings import Audit, EnvyFindings, conclude
from fairrec_spark.core.metrics.tally import Metrics, Rules, Tally, summarise, summarise_top_k, tally_scored
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import NO_CAP, Limits
from fairrec_spark.core.scores.segments import Reach, reach_of
from fairrec_spark.errors import WorkingDataLost
from fairrec_spark.io.packing import index_type, unpack
from fairrec_spark.io.transfer import Batches, binary_row, columns_of
from fairrec_spark.stages.allocate import StoredLists, recommendation_rows
from fairrec_spark.stages.prepare.catalog import Catalog
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.eligibility import count_lists_with_excluded


@dataclass(frozen=True)
class Evaluation:
    floors: Floors
    total: Tally
    audit: Audit
    metrics: Metrics
    top_k_metrics: Metrics
    exposure: pa.Table
    producers: pa.Table | None
    reach: Reach | None  # under a condition on who may see what


def metrics_of(total: Tally, floors: Floors, limits: Limits, envy: EnvyFindings | None) -> Metrics:
    return summarise(total, floors, limits, *((envy.mean, envy.violations) if envy else ()))


def evaluation_of(dataset: Dataset, allocation: StoredLists, floors: Floors) -> Evaluation:
    source = dataset.source
    spark = allocation.stored.frame.sparkSession
    rules = Rules(source.n, source.limits, floors.weights)
    cells = "products", "top", "scores", "best"
    tallies = allocation.stored.mapped(cells, _tally, rules, columns_of(payload="binary"), dataset.tasks)
    parts = [pickle.loads(row.payload) for row in tallies.frame(spark).collect()]
    if sum(part.customers for part in parts) != source.m:
        raise WorkingDataLost
    total = sum(parts[1:], parts[0])
    envy = allocation.stats.envy
    if dataset.segments:
        published = recommendation_rows(dataset, allocation).frame(spark)
        barred = count_lists_with_excluded(dataset.segments.condition, published)
        total = replace(total, ineligible=max(total.ineligible, barred))
    audit = conclude(source, allocation.lists, floors, total, envy)
    exposure = _exposure(dataset.catalog, floors, total)
    metrics = metrics_of(total, floors, source.limits, envy), summarise_top_k(total, floors, source.limits)
    producers = _producers(exposure, dataset.catalog.by_producer)
    reach = reach_of(source) if dataset.segments else None
    return Evaluation(floors, total, audit, *metrics, exposure, producers, reach)


def _tally(rules: Rules, batches: Batches) -> Iterator[pa.RecordBatch]:
    total = None
    for batch in batches:
        products, top = (unpack(batch[name], index_type(rules.n)).astype(np.int32) for name in ("products", "top"))
        part = tally_scored(rules, products, top, *(unpack(batch[name], np.float64) for name in ("scores", "best")))
        total = part if total is None else total + part
    if total is not None:
        yield binary_row(pickle.dumps(total))


def _exposure(catalog: Catalog, floors: Floors, total: Tally) -> pa.Table:
    cap = catalog.source.limits.cap
    return pa.table(
        {
            "product_id": catalog.ids,
            "producer_id": catalog.producers,
            "floor": floors.copies[floors.quota_group],
            "exposure": total.exposure,
            "top_k_exposure": total.top_exposure,
            "name": catalog.names,
            "attention": total.attention.astype(float).round(9),  # so that `attention >= floor` holds in SQL too
            "cap": pa.array(cap, mask=cap == NO_CAP) if len(cap) else pa.nulls(len(catalog.ids), pa.int64()),
            "factors_from": catalog.factors_from,
            "catalog_row": catalog.cells,
        }
    )


def _producers(exposure: pa.Table, share_floor: bool) -> pa.Table | None:
    known = exposure.filter(exposure["producer_id"].is_valid())
    if not len(known):
        return None
    sums = {"product_id": "count", "floor": "max" if share_floor else "sum"}
    sums |= dict.fromkeys(("exposure", "top_k_exposure", "attention"), "sum")
    rolled = known.group_by("producer_id").aggregate(list(sums.items()))
    rolled = rolled.select(["producer_id", *map("_".join, sums.items())]).sort_by("producer_id")
    return rolled.rename_columns(["producer_id", "products", *list(sums)[1:]])


def duplicate_names_note(names: pa.Array, lists: Array) -> str | None:
    """Count the lists that hold several products of one name. Short lists are padded with the number of products."""
    tidied = pc.utf8_lower(pc.utf8_trim_whitespace(names.cast(pa.string())))
    coded = tidied.dictionary_encode()
    if len(coded.dictionary) + coded.null_count == len(names):
        return None
    name_of = np.append(coded.indices.fill_null(-1).to_numpy(), -1)
    count = 0
    example = None
    for first in range(0, len(lists), STRIDE):
        shown = np.sort(name_of[lists[first : first + STRIDE]], axis=1)
        is_repeat = (shown[:, 1:] == shown[:, :-1]) & (shown[:, 1:] >= 0)
        count += int(is_repeat.any(axis=1).sum())
        if example is None and count:
            example = names[int(np.argmax(name_of == shown[:, 1:][is_repeat][0]))].as_py()
    if not count:
        return None
    return (
        f"{count:,} of {len(lists):,} lists hold several products of one name, such as {example!r}. If those are one "
        "product, give the column of names as --parent-col. To keep their ids and show one of them, give it as "
        "--category-col, with --max-per-category 1."
    )
