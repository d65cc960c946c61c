"""Each command as the command line needs it: its result for --json, and the text that describes it."""

from __future__ import annotations

from typing import Any

from fairrec_spark.cli.opening import call_of
from fairrec_spark.commands import lookups, making
from fairrec_spark.commands.call import Values
from fairrec_spark.commands.export import export as export_night
from fairrec_spark.report import text
from fairrec_spark.settings import make_settings

Outcome = tuple[dict[str, Any], str]


def _with_files(summary: str, written: list[str]) -> str:
    return "\n".join([summary, "", *written]) if written else summary


def run(values: Values, command: str) -> Outcome:
    done = making.run(call_of(values, command))
    return done.record.as_json(), "\n".join([text.summary(done.record), *done.written])


def sweep(values: Values, command: str) -> Outcome:
    done = making.sweep(call_of(values, command))
    return done.record.as_json(), "\n".join([text.sweep_summary(done.record), *done.written])


def tune(values: Values, command: str) -> Outcome:
    from fairrec_spark.report import tuning

    done = making.tune(call_of(values, command))
    return done.record.as_json(), _with_files(tuning.summary(done.record), done.written)


def measure(values: Values, command: str) -> Outcome:
    from fairrec_spark.report import measuring

    found, written = making.measure(call_of(values, command))
    return found.model_dump(mode="json"), _with_files(measuring.summary(found), written)


def statement(values: Values, command: str) -> Outcome:
    from fairrec_spark.commands.statement import statement
    from fairrec_spark.report.statement import summary

    found, written = statement(call_of(values, command))
    return found.as_json() if values.get("json") else {}, _with_files(summary(found), written)


def status(values: Values, command: str) -> Outcome:
    found = lookups.status(call_of(values, command))
    return found, text.status(found)


def explain(values: Values, command: str) -> Outcome:
    found = lookups.explain(call_of(values, command))
    return found, text.explanation(found)


def report(values: Values, command: str) -> Outcome:
    record, _, written = lookups.report(call_of({"report": "report.html"} | values, command))
    return record.as_json(), "\n".join(written)


def export(values: Values, command: str, suppress: list[str]) -> Outcome:
    delivered = export_night(call_of(values, command), suppress)
    return delivered.record.as_json(), "\n".join(delivered.lines)


def withdraw(values: Values, command: str) -> Outcome:
    done = lookups.withdraw(call_of(values, command))
    return done, text.withdrawal(done)


def forget(values: Values, command: str) -> Outcome:
    done = lookups.forget(call_of(values, command))
    return done, text.erasure(done)


def prune(values: Values, command: str) -> Outcome:
    done = lookups.prune(call_of(values, command))
    return done, text.pruning(done)


def jars(values: Values, _: str) -> Outcome:
    from fairrec_spark.io.session.jars import check_java, delta_jars

    check_java()
    found = [str(jar) for jar in delta_jars(make_settings(values).session)]
    return {"jars": found}, ",".join(found)
