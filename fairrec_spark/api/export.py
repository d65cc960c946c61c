"""The command `export`: which night it takes, and which inputs it reads again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from fairrec_spark.api.call import A_FRAME, Call
from fairrec_spark.api.lookups import answer
from fairrec_spark.api.results import Export
from fairrec_spark.errors import InputError
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import deliver, history
from fairrec_spark.record import Record
from fairrec_spark.settings import OPTIONS, Settings, make_settings, merge
from fairrec_spark.settings.check import check_needs

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

PROMISES = ("audience", "suppress", "exclude")  # the inputs without which no mail may go out


def export(call: Call, more_suppress: Sequence[str | DataFrame]) -> Export:
    """Write a published night, by default today's. `more_suppress` adds to the list of the settings or the run."""
    asked = call.settings.replace(export=call.settings.export.export or "recommendations.csv", report=None)

    def write(output: Output) -> Export:
        record = _night(output, asked)
        settings = _over_the_runs(record, call, asked)
        named = call.for_export(settings)
        more = [each for each in more_suppress if not (isinstance(each, str) and each == settings.sources.suppress)]
        if more and _needs_another_list(call, settings):
            named["suppress"] = more.pop(0)
        if ("suppress" in named or more) and _needs_addresses(record, settings):
            named["audience"] = call.frames.get("audience", str(settings.sources.audience))
        sources = deliver.Sources(_readable(named, settings, call), more)
        record, lines, files = deliver.write_files(output.spark, output, settings, record, sources, call.progress)
        return Export(record.as_json(), call.summary(*lines), files, record.left_out_of_export or 0)

    return answer(call, asked, write)


def _night(output: Output, asked: Settings) -> Record:
    record = history.find(output, asked.replace(run_date=asked.night.date).night, asked.request.run_id)
    published = history.published_run(output, record.campaign, record.run_date) if asked.request.run_id else record
    if not published or published.run_id != record.run_id:
        raise InputError(
            f"Run {record.run_id} has status {record.status}, and its lists are not the published ones. Drop --run-id."
        )
    return published


def _over_the_runs(record: Record, call: Call, asked: Settings) -> Settings:
    """Take the run's inputs, columns and conditions wherever the export gives none of its own."""
    own = {name: value for name, value in call.values.items() if value is not None}
    frames = dict.fromkeys(call.frames, A_FRAME)
    recorded = {name: value for name, value in record.settings.items() if name in OPTIONS and name != "accept_change"}
    # The lists were made for the run's slice, whatever a settings file of several campaigns says.
    of_the_night = record.options.model_dump(include={"slice", "slice_salt", "control"}) | {"run_date": record.run_date}
    values = (
        merge(recorded, own | frames)
        | of_the_night
        | {"export": asked.export.export, "report": None, "dry_run": asked.output.dry_run}
    )
    settings = make_settings(values, command="export", from_python=asked.from_python)
    check_needs(settings, ("export_audience_cols", "catalog_where", "audience_where", "eligible_where"))
    return replace(settings, given=asked.given)


def _needs_addresses(record: Record, settings: Settings) -> bool:
    """Tell whether the audience has addresses beside its ids. A suppression then bars the whole mailbox."""
    from fairrec_spark.inputs import known

    audience = record.inputs.get("audience")
    if not (audience and settings.sources.audience and settings.columns.reads_addresses):
        return False
    addresses = {settings.columns.address_col, *known.named("address", audience.columns or [])}
    return bool(addresses - {None, settings.columns.audience_id_col or settings.columns.customer_col})


def _needs_another_list(call: Call, settings: Settings) -> bool:
    """Tell whether the export's own suppression list stands for the run's, which was a DataFrame or has moved."""
    from fairrec_spark.inputs import open_input

    source = settings.sources.suppress
    if not source or source == A_FRAME:
        return True
    if "suppress" in settings.given:
        return False
    try:
        open_input("suppress", source, settings, call.is_local(settings))
    except InputError:
        return True
    return False


def _readable(named: dict[str, str | DataFrame], settings: Settings, call: Call) -> dict[str, str | DataFrame]:
    """Leave out the run's DataFrames that were not passed again, and stop if a promise depends on one."""
    missing = [name for name, source in named.items() if isinstance(source, str) and source == A_FRAME]
    decides_who_sees_what = settings.columns.eligible_where or settings.columns.parent_col
    needed = [name for name in missing if name in PROMISES or (name == "catalog" and decides_who_sees_what)]
    if needed:
        raise InputError(
            "The export must check inputs that the run had as DataFrames. Pass them again, as they are now: "
            f"{', '.join(f'--{name}' for name in needed)}."
        )
    if missing:
        call.progress.warn(
            "The export is not checked against what the run had as DataFrames, unless they are passed again: "
            f"{', '.join(f'--{name}' for name in missing)}."
        )
    if {"interactions", "orders"} & set(missing):  # Lines cannot be read without their orders.
        missing += ["interactions", "orders"]
    return {name: source for name, source in named.items() if name not in missing}
