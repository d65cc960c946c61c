"""Writing a run's tables in an order that is safe wherever the process dies."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

from fairrec_spark.errors import WorkingDataLost
from fairrec_spark.inputs import Inputs
from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import WITHOUT_IDS
from fairrec_spark.io.transfer import Rows, stream
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.prepare import may_change_arms
from fairrec_spark.pipeline.store import DeltaStore
from fairrec_spark.published import history
from fairrec_spark.published.arms import add_newcomers
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.publish import Tables, gate, with_producers_as


def write_run_table(context: RunContext, name: str, rows: Rows) -> None:
    """Write this run's rows of a table that keeps those of every run."""
    store = context.store
    if not isinstance(store, DeltaStore):
        return
    own = dict(rows.columns).get("producer_id")
    if own and name not in WITHOUT_IDS:
        held = store.output.producer_type(name, own, has_producers=context.recorder.record.producers > 0)
        rows = rows if held == own else with_producers_as(rows, held, context.spark)
    replaced = history.of_run(context.recorder.identity) if store.may_have_stored else ()
    store.output.write(name, rows, store.stamp, replaced)


def _write_control(context: RunContext, dataset: Dataset, inputs: Inputs) -> None:
    held_out = dataset.recipients.control_group(dataset.scores, inputs).toDF("customer_id")
    write_run_table(context, "control", Rows(stream(held_out, dataset.source.m), held_out.dtypes))


def publish(context: RunContext, tables: Tables, dataset: Dataset, inputs: Inputs, with_lists: bool) -> None:
    """Write the tables that are keyed by run, whatever the gate says, and then perhaps the lists."""
    recorder = context.recorder
    progress = context.progress
    output = context.output
    record = recorder.record
    publish_anyway = context.settings.output.publish_anyway
    if not output:
        progress.warn(gate(record, publish_anyway))
        return
    stamp = history.stamp_of(record)
    others = tables._asdict()
    lists = others.pop("recommendations")
    spares = others.pop("spares")
    with progress.step("publish", "Writing the exposure and the metrics"), ThreadPoolExecutor() as pool:
        # All these come first, so that published lists always have them.
        commits = [
            pool.submit(write_run_table, context, name, rows) for name, rows in others.items() if rows is not None
        ]
        try:
            if context.store.has_lost_data(others_only=True):
                raise WorkingDataLost
            progress.warn(gate(record, publish_anyway))
            if with_lists and may_change_arms(context.settings, inputs):
                customers = dataset.recipients.in_any_group(dataset.scores, inputs).toDF("customer_id")
                commits.append(pool.submit(add_newcomers, output, record, customers, record.options.slice_salt))
            if with_lists and dataset.recipients.held_out:
                commits.append(pool.submit(_write_control, context, dataset, inputs))
            if with_lists and spares is not None:
                commits.append(pool.submit(write_run_table, context, "spares", spares))
            if with_lists:
                commits.append(pool.submit(recorder.save, recorder.mark("publishing")))
                output.create("recommendations", stamp.around(lists.columns))
            context.store.finish()
        finally:
            for commit in commits:
                commit.result()
    if with_lists:
        with progress.step("publish", f"Publishing {record.recommendations:,} recommendations"):
            output.write("recommendations", lists, stamp, equals(campaign=record.campaign, run_date=record.run_date))
