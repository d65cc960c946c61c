"""The Delta table that a mail tool reads: a row for each customer of one campaign."""

from __future__ import annotations

import datetime
import re

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.io.ids.spelling import CASELESS
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables.by_spark import SparkTable
from fairrec_spark.io.tables.names import equals, quoted, resolve_out, sql_value
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.tables.table import TableLayout
from fairrec_spark.io.transfer import Rows
from fairrec_spark.published import history
from fairrec_spark.record import Record

TARGETS = "mail_tables"  # the output's own list of them, by which `withdraw` and `forget` reach each
EMPTY = '{"products":[]}'
OWN_COLUMNS = (("updated_at", "timestamp"), ("run_id", "string"), ("run_date", "date"), ("payload", "string"))


def column_name(name: str) -> str:
    """Spell a name as every Delta table takes it.

    >>> column_name("First Name")
    'First_Name'
    """
    return re.sub(r"[ ,;{}()\n\t=]", "_", name)


def _open(output: Output, place: str, campaign: str) -> SparkTable:
    properties = {"fairrec.table": "mail", "fairrec.campaign": campaign.encode().hex()}
    no_ids_in_the_log = {"delta.dataSkippingNumIndexedCols": "0"}
    return SparkTable(output.spark, place, TableLayout((), properties | no_ids_in_the_log, may_lose_files=False))


def _is_ours(table: SparkTable) -> bool:
    held = table.properties or {}
    return all(held.get(key) == value for key, value in table.layout.properties.items() if key.startswith("fairrec"))


def write_mail_table(output: Output, run: Record, rows: DataFrame, target: str) -> str:
    """Bring the table up to date in one commit, and return its place. `rows` have the id first and `payload` last."""
    place = resolve_out(target, is_local=not has_scheme(target))
    table = _open(output, place, run.campaign)
    columns = [*rows.drop("payload").dtypes, *OWN_COLUMNS]
    id_column = rows.columns[0]
    if table.properties is None:
        table.create(columns)
    if not _is_ours(table):
        raise InputError(
            f"{target} was not made by an export of campaign {run.campaign!r}, and was left alone. Name a new table."
        )
    if table.columns[0][0] != id_column:
        raise InputError(
            f"{target} has its ids in {table.columns[0][0]!r}. Give that as --export-id-col, or name a new table."
        )
    if place not in _places(output, run.campaign):
        output.write(TARGETS, Rows(pa.table({"place": [place]}), [("place", "string")]), history.stamp_of(run))
    table.add_columns(columns)

    night = f"run_id = {sql_value(run.run_id)}, run_date = {sql_value(run.run_date)}, updated_at = current_timestamp()"
    own = {"updated_at": F.current_timestamp(), "run_id": F.lit(run.run_id), "run_date": F.lit(run.run_date)}
    blanks = {name: F.lit(None).cast(kind) for name, kind in table.columns if name not in dict(columns)}
    ours, theirs = (_person(f"{side}.{quoted(id_column)}", run) for side in ("ours", "theirs"))
    table.merge(
        rows.withColumns(own | blanks),
        f"{ours} = {theirs} WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT * WHEN NOT MATCHED BY SOURCE "
        f"AND payload != {sql_value(EMPTY)} THEN UPDATE SET payload = {sql_value(EMPTY)}, {night}",
    )
    return place


def _person(column: str, run: Record) -> str:
    """Match an address in any letter case, or the empty row of its old spelling would clear the new one."""
    return (
        column if run.options.ids == "exact" else f"if({column} RLIKE {sql_value(CASELESS)}, lower({column}), {column})"
    )


def _places(output: Output, campaign: str) -> list[str]:
    rows = output.fetch(TARGETS, equals(campaign=campaign), ["place"]) if history.has_table(output, TARGETS) else []
    return sorted({row["place"] for row in rows})


def mail_tables(output: Output, campaign: str | None = None) -> list[SparkTable]:
    """Open the tables that exports have made and that are still there: those of one campaign, or of all."""
    if not history.has_table(output, TARGETS):
        return []
    rows = output.fetch(TARGETS, equals(campaign=campaign) if campaign else (), ["place", "campaign"])
    tables = (_open(output, *each) for each in sorted({(row["place"], row["campaign"]) for row in rows}))
    return list(filter(_is_ours, tables))


def empty_night(table: SparkTable, date: datetime.date) -> None:
    """Empty the lists of a night that was withdrawn."""
    empty = sql_value(EMPTY)
    table.update(
        f"payload = {empty}, updated_at = current_timestamp()", f"run_date = {sql_value(date)} AND payload != {empty}"
    )
