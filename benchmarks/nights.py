"""Commands on an output with a year of nights, against one with a single night."""

from __future__ import annotations

import datetime
import shutil
from pathlib import Path

from pyspark.sql import functions as F

from benchmarks.processes import factor_files, timed
from fairrec_spark.io.session.start import session
from fairrec_spark.settings import SessionSettings

NIGHT, NIGHTS = datetime.date(2026, 3, 1), 365


def add_earlier_nights(out: Path) -> None:
    """Copy the one night to earlier dates, each with files, run id and keys of its own."""
    with session(SessionSettings()) as spark:
        days = spark.range(1, NIGHTS).select(F.col("id").cast("int").alias("days"))
        for table in filter(Path.is_dir, out.iterdir()):
            night, date = spark.read.format("delta").load(str(table)), F.date_sub("run_date", F.col("days"))
            changes = {each: F.concat(each, F.lit("-"), "days") for each in {"run_id", "key"} & set(night.columns)}
            if table.name == "runs":
                changes["record"] = F.replace(F.col("record"), F.lit(str(NIGHT)), date.cast("string"))
            copies = days.repartition(4).crossJoin(F.broadcast(night)).withColumns(changes | {"run_date": date})
            copies.select(*night.columns).write.format("delta").mode("append").save(str(table))


def after_a_year() -> None:
    with factor_files(10_000, 1_000) as folder:
        run = ["run", "--customer-factors", folder / "customers", "--product-factors", folder / "products"]
        timed("fairrec_spark", *run, "--out", folder / "one", "--run-date", NIGHT)
        add_earlier_nights(shutil.copytree(folder / "one", folder / "year"))
        for command in (
            ["export", "--run-date", NIGHT, "--export", folder / "lists.csv"],
            ["report", "--report", folder / "report.html"],
            ["explain", "--customer", 7],
            [*run, "--run-date", NIGHT + datetime.timedelta(days=1)],
        ):
            one, year = (timed("fairrec_spark", *command, "--out", folder / out)[0] for out in ("one", "year"))
            print(
                f"  {command[0]}: {one:.1f} s after one night, {year:.1f} s after {NIGHTS}: {year / one:.2f}x",
                flush=True,
            )
