"""One run, from inputs to published lists."""

from __future__ import annotations

from fairrec_spark.pipeline import describe, guards
from fairrec_spark.pipeline.context import RunContext
from fairrec_spark.pipeline.holdout import measure_accuracy
from fairrec_spark.pipeline.prepare import prepare
from fairrec_spark.pipeline.preview import preview
from fairrec_spark.pipeline.publishing import publish
from fairrec_spark.pipeline.remedy import diagnose
from fairrec_spark.pipeline.stages import allocate, evaluate, read, shortlist, within_rules
from fairrec_spark.pipeline.train import choose_settings, score
from fairrec_spark.published.past import last_mail
from fairrec_spark.published.purchases import with_purchase_counts
from fairrec_spark.stages.publish import Tables, fails, tables_of


def run(context: RunContext, until: str = "publish") -> Tables | None:
    """Run the stages in order, up to the one named. `RunContext.execute` calls this, and records how it ends."""
    recorder = context.recorder

    inputs = read(context)
    guards.check_inputs(context, inputs)

    choose_settings(context, inputs)
    settings = context.settings
    scores = score(context, inputs)
    recorder.add(describe.model(scores))
    if until == "train":
        return None

    dataset = prepare(context, scores, inputs)
    guards.record_sizes(context, dataset)
    dataset, candidates = shortlist(context, dataset)  # on the executors
    if until == "candidates":
        return None

    allocation = allocate(context, dataset, candidates)  # on the driver: round-robin, audit, repair
    recorder.add(describe.allocation(allocation.stats))
    if until == "allocate":
        return None

    evaluation = evaluate(context, dataset, allocation)  # on the executors
    recorder.add(*describe.matching(inputs, dataset, recorder.hides_customers))
    recorder.add(*describe.evaluated(dataset, allocation, evaluation, settings))
    recorder.add(describe.cost_of_rules(dataset, within_rules(context, dataset, candidates, settings.allocation)))
    recorder.add(preview(dataset, allocation.lists, last_mail(context.past)))
    if fails(recorder.record):
        diagnose(context, dataset, candidates, allocation)
    if settings.scoring.holds_out:
        recorder.add(measure_accuracy(context, inputs, scores, allocation.stats.alpha))

    tables = tables_of(dataset, allocation, evaluation, recorder.record)
    tables = with_purchase_counts(tables, scores, inputs, settings)
    publish(context, tables, dataset, inputs, with_lists=until == "publish")  # the gate, then one commit
    return tables
