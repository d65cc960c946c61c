"""One run, from inputs to published lists."""

from __future__ import annotations

from fairrec_spark.pipeline import describe
from fairrec_spark.pipeline.holdout import measure_accuracy
from fairrec_spark.pipeline.job import Job
from fairrec_spark.stages.publish import Tables, tables_of


def run(job: Job, until: str = "publish") -> Tables | None:
    """The stages in order, up to the one named. `Job.execute` calls this, and records how it ends."""
    steps, settings, record = job.steps, job.settings, job.record

    inputs = job.read()
    scores = steps.train(inputs, settings, job.recent_models())  # or the scores that were given
    if until == "train":
        return None

    market = steps.prepare(scores, inputs, settings, job.nights())  # tonight's products, customers and rules
    candidates = steps.shortlist(market, settings)  # executors -> Delta
    if until == "candidates":
        return None

    allocation = steps.allocate(market, candidates, settings)  # the driver's round-robin; check, repair, check
    describe.allocation(record, allocation.facts)
    if until == "allocate":
        return None

    evaluation = steps.evaluate(market, allocation, settings)  # executors
    describe.evaluation(record, market, allocation.lists, evaluation)
    if settings.holdout or settings.holdout_days:
        record.accuracy = measure_accuracy(steps, inputs, settings, record.alpha)

    tables = tables_of(market, allocation, evaluation, record)
    job.publish(tables, with_lists=until == "publish")  # the gate, then one commit
    return tables
