"""The files that a finished run can be turned into."""

from __future__ import annotations

import logging
import os

from fairrec_spark.io.delta import Output
from fairrec_spark.io.export import export
from fairrec_spark.io.storage import check_writable, replacing
from fairrec_spark.pipeline import history
from fairrec_spark.pipeline.history import Record
from fairrec_spark.settings import Settings

log = logging.getLogger(__name__)


def check_targets(settings: Settings) -> None:
    for path in filter(None, (settings.export, settings.report)):
        check_writable(path)


def page_of(output: Output | None, settings: Settings, record: Record) -> str:
    from fairrec_spark.report import page  # Matplotlib is slow to import, and most runs draw nothing.

    if "sweep" in record:
        return page.sweep_page(record)
    return page.run_page(record, history.trend(output, settings, record) if output else ())


def write_files(output: Output | None, settings: Settings, record: Record) -> list[str]:
    """Write the export and the report, where asked for and the run got far enough. Returns a line for each."""
    written = []
    if settings.export and output and record["status"] == "published":
        log.info("Exporting the lists")
        rows = output.read("recommendations").where(history.of_run(record))
        export(rows, settings.export, settings.export_layout, record["k"], record["recommendations"])
        written.append(f"Export: {os.path.abspath(settings.export)}")
    if settings.report and ("metrics" in record or "sweep" in record):
        log.info("Writing the report")
        with replacing(settings.report) as file:
            file.write(page_of(output, settings, record).encode())
        written.append(f"Report: {os.path.abspath(settings.report)}")
    return written
