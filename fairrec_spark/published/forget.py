"""Erasing customers from every table of an output. Each step can be repeated, so a kill only delays it."""

from __future__ import annotations

import secrets
import time
from dataclasses import replace
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    Validated,
    ValidationRules,
    open_input,
    validate_inputs,
    with_id_hashes,
    with_near_misses,
)
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.tables.by_spark import SparkTable
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.io.tables.output import WORKING, Output, Stamp
from fairrec_spark.io.transfer import Rows, stream, upload
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.published.liveness import DEAD_AFTER_MINUTES, live_runs
from fairrec_spark.published.mail_table import mail_tables
from fairrec_spark.record import RecordedOptions
from fairrec_spark.report.redact import Mentions
from fairrec_spark.settings import Settings
from fairrec_spark.words import first_few

WITH_CUSTOMERS = ("recommendations", "sent", "control", "spares", "work_purchases", *WORKING)
ID_COLUMNS = {**dict.fromkeys(WITH_CUSTOMERS, "customer_id"), "arms": "spelling"}
# The options by which the latest run found and compared ids. They hold unless the command gives its own.
OF_THE_RUN = {"ids", "customer_col", "audience_id_col", "suppress_id_col"}


def forget(output: Output, source: str | DataFrame, settings: Settings, progress: Progress) -> dict[str, Any]:
    output.check()
    output.require("runs")
    dry_run = settings.output.dry_run
    if not dry_run:
        _refuse_beside_a_run(output, "Nothing was removed.")
    records = history.records_as_json(output, ())
    named = _read(output, source, settings, records, progress)
    columns = {table: column for table, column in ID_COLUMNS.items() if _has_column(output, table, column)}

    exported = {table.place: table for table in mail_tables(output)}
    ids = {table: output.read(table).select(column) for table, column in columns.items()}
    ids |= {place: table.read(()).select(quoted(table.columns[0][0])) for place, table in exported.items()}
    with progress.step("forget", "Looking for them in every table"):
        spellings = _spellings(list(ids.values()), named, progress)
        held = {table: _held(rows, spellings) for table, rows in ids.items()}
        given = stream(named.frame.select(_text_of(named.frame, "customer")).distinct())[0].to_pylist()
        mentions = Mentions([*given, *spellings["spelling"].to_pylist()])
        cleaned = [new for old in records if (new := mentions.removed_from(old)) != old]
    if not dry_run:
        _keep_hashes(output, [*given, *spellings["spelling"].to_pylist()], named)
        for place, table in exported.items():
            _remove_exported(table, held[place])
        _remove(output, {table: held[table] for table in columns}, cleaned, progress)
        if {each["run_id"] for each in records} != {run_id for (run_id,) in output.slices("runs", (), ["run_id"])}:
            raise InputError("A run began meanwhile, and may have stored these customers again. Repeat this after it.")
    return {
        "out": output.out,
        "dry_run": dry_run,
        "named": len(given),
        "found": len(spellings["customer"].unique()),
        "rows": {table: sum(found["count"].to_pylist()) for table, found in held.items()},
        "records": len(cleaned),
        "warnings": progress.warnings,
    }


def _refuse_beside_a_run(output: Output, state: str) -> None:
    alive = sorted(live_runs(output))
    if alive:
        if_killed = "" if output.lock_file("runs") else f" A killed run counts for {DEAD_AFTER_MINUTES} minutes more."
        raise InputError(
            f"A run is still writing to {output.out}: {first_few(alive, 3)}. {state} Repeat this when it has "
            f"ended.{if_killed}"
        )


def _read(
    output: Output, source: str | DataFrame, settings: Settings, records: list[dict[str, Any]], progress: Progress
) -> Validated:
    """Read the ids. Their column may have the name that it has in the latest run's inputs."""
    latest = max(records, key=lambda each: each["started_at"])
    inherited = RecordedOptions.model_validate(latest["settings"]).model_dump(include=OF_THE_RUN - settings.given)
    settings = settings.replace(**inherited)
    openers = {"customers": open_input("customers", source, settings)}
    (named,) = validate_inputs(output.spark, openers, ValidationRules.of(settings), progress, None).values()
    return named


def _has_column(output: Output, table: str, column: str) -> bool:
    return history.has_table(output, table) and column in dict(output.columns(table))


def _text_of(rows: DataFrame, column: str) -> Column:
    return id_text(F.col(quoted(column)), dict(rows.dtypes)[column]).alias("spelling")


def _spellings(frames: list[DataFrame], named: Validated, progress: Progress) -> pa.Table:
    """Find each `spelling` in the tables that is one of the named ids, with the `customer` that it stands for."""
    texts = [rows.select(_text_of(rows, rows.columns[0])) for rows in frames]
    if not (texts and named.rows):
        return pa.table({name: pa.array([], pa.string()) for name in ("spelling", "customer")})
    stored = reduce(lambda a, b: a.union(b), texts).dropna().distinct()
    stored = named.ids.with_keys(stored.withColumn("customer", F.col("spelling")), ["customer"])
    keyed = replace(named, frame=named.ids.with_keys(named.frame, ["customer"]))
    keyed, warning = with_near_misses(keyed, {"customer": stored})
    progress.warn(warning)
    return stream(stored.join(keyed.frame, "customer", "semi").select("spelling", "customer"))


def _held(rows: DataFrame, spellings: pa.Table) -> pa.Table:
    """Count a table's rows of each of these customers, by their ids as it holds them."""
    (column,) = rows.columns
    if not len(spellings):
        return pa.table({column: [], "count": []})
    wanted = F.broadcast(upload(rows.sparkSession, pa.table({"wanted": spellings["spelling"]}), "wanted string"))
    return stream(
        rows.join(wanted, _text_of(rows, column) == F.col("wanted"), "semi").groupBy(quoted(column)).count(),
        len(spellings),
    )


def _remove_exported(table: SparkTable, found: pa.Table) -> None:
    """Delete their rows of a mail tool's table, and free its earlier versions."""
    if len(found):
        column = found.column_names[0]
        table.delete_matching(upload(table.spark, found.select([column]), f"{quoted(column)} string"))
    table.purge(spared_seconds=0)


def _remove(output: Output, held: dict[str, pa.Table], cleaned: list[dict[str, Any]], progress: Progress) -> None:
    unfinished = "The erasure is not finished."
    _refuse_beside_a_run(output, "Nothing was removed.")
    for record in cleaned:
        history.save_json(output, record)
    recorded = time.monotonic()
    if any(len(held[table]) for table in WORKING if table in held):
        _end_reuse(output)
    for table, found in held.items():
        with progress.step("forget", f"Erasing them from {table}"):
            column = ID_COLUMNS[table]
            if len(found):
                kind = dict(output.columns(table))[column]
                output.delete_matching(table, upload(output.spark, found.select([column]), f"{column} {kind}"))
            # Earlier versions may hold them too. Freeing those would also free what a run has not yet committed.
            _refuse_beside_a_run(output, unfinished)
            output.purge(table, spared_seconds=0)
    with progress.step("forget", "Erasing them from runs"):
        # A run's first file is this table's, and nothing shows it before its commit. So recent files are spared.
        output.purge("runs", spared_seconds=max(int(time.monotonic() - recorded) - 1, 0))


def _stamp() -> Stamp:
    now = history.now()
    return Stamp("erasures", now.date(), f"{now:%Y%m%dT%H%M%S}~")


def _keep_hashes(output: Output, ids: list[str], named: Validated) -> None:
    """Store a salted hash of each id, by which later runs drop its rows. The output has one salt."""
    if not ids:
        return
    spark = output.spark
    stored = output.fetch("erasures", (), ["salt"], limit=1) if output.exists("erasures") else []
    salt = pa.table({"salt": [stored[0]["salt"] if stored else secrets.token_hex(16)]})
    spellings = upload(spark, pa.table({"spelling": ids}), "spelling string")
    hashes = stream(
        with_id_hashes(spellings, upload(spark, salt, "salt string"), named.ids).select("salt", "hash").distinct()
    )
    rows = hashes.append_column("erased_at", pa.repeat(history.now(), len(hashes)))
    output.write("erasures", Rows(rows, [("salt", "string"), ("hash", "string"), ("erased_at", "timestamp")]), _stamp())


def _end_reuse(output: Output) -> None:
    """Note the erasure, after which no run reuses a stage from before it."""
    rows = Rows(pa.table({"erased_at": [history.now()]}), [("erased_at", "timestamp")])
    output.write("work_erasures", rows, _stamp())
