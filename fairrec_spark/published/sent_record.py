"""Recording an export: its slots in `sent`, their sums in `sent_exposure`, and the night in `exports`."""

from __future__ import annotations

import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.floors import TOLERANCE
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.transfer import Rows, download
from fairrec_spark.published import history, sent
from fairrec_spark.record import Record
from fairrec_spark.stages.prepare.catalog import quota_group_names

CORRECTABLE = datetime.timedelta(days=1)  # after a night's first export; a later one is only a copy
SLOT = ("customer_id", "rank", "product_id", "score", "reason", "source", "because")
OF_THE_NIGHT = ("product_id", "producer_id", "name", "floor", "top_k_exposure", "exposure")
CUSTOMERS_LEFT = "some customers could no longer be sent it"


def record_export(output: Output, run: Record, lists: DataFrame, off_offer: pa.Table | None) -> bool:
    """Replace the night's record, and tell whether that was done. A kill is mended by the same command.

    Args:
        off_offer: The `product_id`, as text, and the `reason` of each product that has gone since the run.
    """
    now = history.now()
    night = equals(campaign=run.campaign, run_date=run.run_date)
    first = next((each.first_exported_at for each in sent.exports(output, night)), now)
    if now - first > CORRECTABLE:
        return False
    stamp = history.stamp_of(run)
    slots = lists.select(*SLOT, F.timestamp_micros(F.lit(round(now.timestamp() * 1e6))).alias("exported_at"))
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(output.write, "sent", Rows(slots, slots.dtypes), stamp, night)
        output.write("sent_exposure", _exposure_rows(output, run, lists, off_offer), stamp, night)
        writing.result()
    times = pa.table({"exported_at": [now], "first_exported_at": [first]})
    output.write("exports", Rows(times, [(name, "timestamp") for name in times.column_names]), stamp, night)
    return True


def _exposure_rows(output: Output, run: Record, lists: DataFrame, off_offer: pa.Table | None) -> Rows:
    planned = output.table("exposure", history.of_run(run), OF_THE_NIGHT).select(OF_THE_NIGHT)
    by_rank = download(lists.groupBy("product_id", "rank").count())
    table = sent_exposure(planned, by_rank, off_offer, run)
    kinds = dict(output.columns("exposure")) | {"planned": "bigint", "attention": "double", "gap": "string"}
    return Rows(table, [(name, kinds[name]) for name in table.column_names])


def sent_exposure(planned: pa.Table, by_rank: pa.Table, off_offer: pa.Table | None, run: Record) -> pa.Table:
    """Put what was sent in the place of the `planned` exposure. `by_rank` has product_id, rank and count."""
    ids = planned["product_id"].combine_chunks()
    product = pc.index_in(by_rank["product_id"].cast(ids.type), ids).to_numpy()
    counts = by_rank["count"].to_numpy()
    weights = weights_for(run.options.position_weights, run.k)
    weighted = counts if weights is None else counts * weights[by_rank["rank"].to_numpy() - 1]
    exposure = np.bincount(product, counts, len(ids)).astype(np.int64)
    attention = np.bincount(product, weighted, len(ids)).round(9)

    producers = planned["producer_id"].combine_chunks() if run.options.floor_by == "producer" else pa.nulls(len(ids))
    quota_group = quota_group_names(ids, producers).dictionary_encode().indices.to_numpy()
    is_short = np.bincount(quota_group, attention)[quota_group] + TOLERANCE < planned["floor"].to_numpy()
    gap = pc.if_else(pa.array(is_short), CUSTOMERS_LEFT, None)
    if off_offer:
        why = off_offer["reason"].take(pc.index_in(ids.cast(pa.string()), off_offer["product_id"]))
        gap = pc.coalesce(why.combine_chunks(), gap)
    gap = pc.if_else(pa.array(exposure < planned["exposure"].to_numpy()), gap, None)
    own = {"exposure": exposure, "attention": attention, "planned": planned["exposure"], "gap": gap}
    return pa.table({name: planned[name] for name in OF_THE_NIGHT} | own)
