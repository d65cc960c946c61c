"""The files that a finished run can be turned into."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.io.storage import check_writable, has_scheme, replacing
from fairrec_spark.io.tables.output import Output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.record import Record, State
from fairrec_spark.settings import Settings
from fairrec_spark.settings.check import config_text, read_config

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

log = logging.getLogger(__name__)


def check_targets(settings: Settings) -> None:
    asked = settings.export
    for target in filter(None, (None if asked.is_table else asked.export, settings.output.report)):
        check_writable(target)
    ending = os.path.splitext(asked.export or "")[1]
    if ending[1:2].isalpha() and not (asked.is_json or ending.lower() == ".csv"):
        raise InputError(
            f"--export is {asked.export}, but {ending} is no format that is written. End it with .csv, with .jsonl for "
            "a line of JSON for each customer, or with .delta for a table."
        )
    if asked.is_table and settings.command == "export" and settings.output.dry_run:
        raise InputError(f"The mail tool reads {asked.export}, so a dry run must not write it. Export a .jsonl file.")
    path = settings.request.save
    if settings.command == "tune" and path:
        if has_scheme(path):
            raise InputError(f"--save is {path}, but settings are read from this machine. Name a local file.")
        check_writable(path)
        if os.path.exists(path):
            read_config(path)


def page_of(output: Output | None, record: Record) -> str:
    from fairrec_spark.report import page  # Matplotlib is slow to import, and most runs draw nothing.

    if record.tuning:
        return page.tuning_page(record)
    if record.sweep:
        return page.sweep_page(record)
    return page.run_page(record, history.trend(output, record) if output else ())


def in_full(path: str) -> str:
    return path if has_scheme(path) or path.startswith("table:") else os.path.abspath(path)


class Sources(NamedTuple):
    """What an export reads as it is now."""

    named: Mapping[str, str | DataFrame]  # by the name of the input
    more_suppress: Sequence[str | DataFrame] = ()  # beside the suppression list among those


class Delivered(NamedTuple):
    record: Record  # with what the export adds to it
    lines: list[str]  # one for each file
    files: list[str]  # of the export


def write_files(
    spark: SparkSession | None,
    output: Output | None,
    settings: Settings,
    record: Record,
    sources: Sources,
    progress: Progress,
) -> Delivered:
    """Write the export, the report and the settings, where asked for and made.

    A report on this machine needs no session.
    """
    lines = []
    files: list[str] = []
    if settings.request.save and record.tuning:
        lines.append(f"Settings: {_save(settings.request.save, record.tuning.changes, settings.columns.time_col)}")
    try:
        if settings.export.export and output and record.status == "published":
            record, exported, files = _export(output, settings, record, sources, progress)
            lines += exported
    except InputError as error:
        raise InputError(f"The export failed, and what is published stays so. {error}") from error
    finally:
        if settings.output.report and (record.metrics or record.sweep or record.tuning):
            log.info("Writing the report")
            lines.append(write_report(spark, settings.output.report, page_of(output, record)))
    return Delivered(record, lines, files)


def write_report(spark: SparkSession | None, path: str, page: str) -> str:
    with replacing(spark, path) as file:
        file.write(page.encode())
    return f"Report: {in_full(path)}"


def _save(path: str, changes: Mapping[str, object], time_col: str | None) -> str:
    """Write what `tune` has changed into a file, with the time column if the file has none."""
    from fairrec_spark.settings.saving import with_values

    if not changes:
        return f"{path} was left alone, as nothing was shown to sell more."
    path = os.path.realpath(path)
    values = dict(changes)
    is_there = os.path.exists(path)
    if not (is_there and "time_col" in read_config(path)):
        values["time_col"] = time_col
    text = with_values(config_text(path) if is_there else "# Chosen by fairrec tune\n", values)
    with replacing(None, path) as file:
        file.write(text.encode())
    return path


def _export(output: Output, settings: Settings, record: Record, sources: Sources, progress: Progress) -> Delivered:
    from fairrec_spark.progress.display import showing_progress
    from fairrec_spark.published.sending import Sending

    log.info("Exporting the lists")
    progress.known = record.warnings
    already = len(progress.warnings)
    sending = Sending(output, record, settings, progress)
    with showing_progress():
        files = list(map(in_full, sending.write(*sources)))
    warnings = [*record.warnings, *progress.warnings[already:]]
    record = Record.of(sending.record, State(status=record.status, warnings=warnings))
    return Delivered(record, [*sending.lines, *(f"Export: {file}" for file in files)], files)
