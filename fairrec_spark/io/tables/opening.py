"""The choice between the two ways to reach an output."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fairrec_spark.io.tables.local import LocalOutput, suits
from fairrec_spark.io.tables.output import Output

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def open_output(spark: SparkSession, out: str) -> Output:
    """Reach the tables under `out` through delta-rs where it suits the folder, and otherwise through Spark."""
    from fairrec_spark.io.tables.by_spark import SparkOutput  # Importing this module must not need Spark.

    by_spark = SparkOutput(spark, out)
    return LocalOutput(out, by_spark) if suits(out, spark) else by_spark
