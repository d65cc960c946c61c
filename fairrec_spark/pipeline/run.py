"""One run, from inputs to published lists."""

from __future__ import annotations

from fairrec_spark.pipeline import describe, guards
from fairrec_spark.pipeline.holdout import measure_accuracy
from fairrec_spark.pipeline.job import Job
from fairrec_spark.pipeline.night import make_lists
from fairrec_spark.pipeline.remedy import find_remedy
from fairrec_spark.published.purchases import with_purchase_counts
from fairrec_spark.record import RuleFacts
from fairrec_spark.stages.prepare.stage import may_change_arms
from fairrec_spark.stages.publish import Tables, fails, tables_of


def run(job: Job, until: str = "publish") -> Tables | None:
    """Run the stages in order, up to the one named. `Job.execute` calls this, and records how it ends."""
    settings = job.settings
    journal = job.journal

    inputs = job.read()
    guards.check_inputs(job, inputs)
    night = make_lists(inputs, settings, job.steps, job.past, "train" if until == "train" else "prepare")
    journal.add(describe.model(night.scores))
    if until == "train":
        return None

    guards.record_sizes(job, night.market)
    night = make_lists(inputs, settings, job.steps, job.past, until, begun=night)  # shortlist, allocate
    if until == "candidates":
        return None

    journal.add(describe.allocation(night.allocation.making))
    if until == "allocate":
        return None

    evaluation = job.steps.evaluate(night.market, night.allocation)  # executors
    journal.add(*describe.evaluated(inputs, night, evaluation, settings))
    journal.add(
        describe.cost_of_rules(
            night.market, job.steps.within_rules(night.market, night.candidates, settings.allocation)
        )
    )
    if fails(journal.record):
        job.steps.keep_lists(night.allocation.stored)
    if fails(journal.record) and journal.record.findings.lists_valid and not settings.output.publish_anyway:
        journal.add(RuleFacts(remedy=find_remedy(job.steps, night, settings.allocation)))
    if settings.holdout.is_on:
        journal.add(measure_accuracy(job, inputs, night.scores, night.allocation.making.alpha))

    tables = tables_of(night.market, night.allocation, evaluation, journal.record)
    tables = with_purchase_counts(tables, night.scores, inputs, settings)
    customers = night.market.customers.stored.frame if may_change_arms(settings.slicing, inputs) else None
    job.publisher.publish(tables, customers, with_lists=until == "publish")  # the gate, then one commit
    return tables
