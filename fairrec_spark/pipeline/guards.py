"""Stopping a night whose inputs look wrong, before any training, and recording its figures beside last night's."""

from __future__ import annotations

import datetime

from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import FUTURE, Inputs, ValidationRules, validate_inputs
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.published.guards import age_fault, input_faults, newest_interaction
from fairrec_spark.record import GuardFacts, LastNight, Record
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stats import input_stats
from fairrec_spark.words import count


def check_inputs(context: RunContext, inputs: Inputs) -> None:
    """Record the figures that reading tells, and raise if a guard is broken. A run that writes no table has none."""
    is_accepted = context.settings.output.accept_change
    with context.progress.step("guards"):
        last = context.past.last_night
        faults = _faults(context, inputs) if context.output else []
    newest = newest_interaction(inputs.history, context.settings.night.zone)
    last_night = (
        LastNight(run_date=last.run_date, run_id=last.run_id, vitals=input_stats.of_record(last)) if last else None
    )
    context.recorder.add(
        GuardFacts(
            vitals=input_stats.of_rows(inputs.summaries).model_copy(update={"newest_interaction": newest}),
            last_night=last_night,
            accepted_change=bool(faults) and is_accepted,
        )
    )
    if faults and not is_accepted:
        raise InputError(
            f"The night was stopped, and what is published stays so. {' '.join(faults)} Check the inputs. If they "
            "are right, run this night again with --accept-change."
        )
    if faults:
        context.progress.warn(f"--accept-change let this night through the guards. {' '.join(faults)}")
    if is_accepted and last and last.settings.get("accept_change"):
        context.progress.warn(
            "--accept-change was given to the run before too. While it stays, no guard stops anything."
        )


def record_sizes(context: RunContext, dataset: Dataset) -> None:
    """Add the figures of who and what takes part. They are for the summary and the report, and stop nothing."""
    with context.progress.step("guards"):
        sizes = {
            "customers": dataset.source.m,
            "products": dataset.source.n,
            "customers_without_history_share": _new_customers(dataset) / dataset.source.m,
            "products_without_history_share": float(dataset.catalog.is_new.mean()),
            "suppressed": dataset.recipients.suppressed,
        }
    so_far = context.recorder.record.vitals
    assert so_far
    context.recorder.add(GuardFacts(vitals=so_far.model_copy(update=sizes)))


def _new_customers(dataset: Dataset) -> int:
    if not ("audience" in dataset.unmatched and dataset.unmatched["audience"].rows):
        return 0
    listed = dataset.customers.stored.frame.select(F.col("customer_id").alias("customer"))
    return listed.join(dataset.scores.customers, "customer", "anti").count()


def _faults(context: RunContext, inputs: Inputs) -> list[str]:
    faults = _changes(context, inputs)
    stale = age_fault(inputs.history, context.settings)
    if stale and not _is_backfill(context, inputs):
        faults.append(stale)
    return faults


def _changes(context: RunContext, inputs: Inputs) -> list[str]:
    """Compare the inputs with last night's. The rerun of a first night compares those that it names again."""
    now = inputs.summaries
    earlier = context.past.last_night
    if earlier:
        before = earlier.inputs
    elif earlier := _published_tonight(context):
        before = {
            name: each for name, each in earlier.inputs.items() if name in now and now[name].source == each.source
        }
    else:
        return []
    faults = list(input_faults(before, now, context.settings.output.max_change))
    suppressed = before.get("suppress")
    if suppressed and suppressed.used and "suppress" not in now:
        faults.append(f"--suppress had {count(suppressed.used, 'row')} and is no longer given.")
    return [f"Since the night of {earlier.run_date}:", *faults] if faults else []


def _published_tonight(context: RunContext) -> Record | None:
    night = context.settings.night
    output = context.output
    return history.published_run(output, night.campaign, night.date) if output else None


def _is_backfill(context: RunContext, inputs: Inputs) -> bool:
    """Tell whether orders arrived between the run date and today. A mistyped year in the future proves nothing."""
    assert inputs.history
    night = context.settings.night
    today = datetime.datetime.now(night.zone).date()
    if night.date >= today or FUTURE not in inputs.history.summary.rejected:
        return False
    name = inputs.history.kind.name
    as_of_today = ValidationRules.of(context.settings.replace(run_date=today))
    read = validate_inputs(context.spark, {name: context.openers[name]}, as_of_today, Progress(is_silent=True), None)
    return read[name].latest >= night.midnight(1)
