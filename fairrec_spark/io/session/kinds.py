"""What kind of Spark a session is, or the settings ask for. This imports no Spark."""

from __future__ import annotations

import os
import re
import sys
from typing import TYPE_CHECKING, Any

from fairrec_spark.settings import SessionSettings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

CONNECT_CORES = 8  # stands in for their number, which a Spark Connect client cannot ask for


def active_session() -> SparkSession | None:
    return sys.modules["pyspark.sql"].SparkSession.getActiveSession() if "pyspark.sql" in sys.modules else None


def classic_context(spark: SparkSession) -> Any:
    """The SparkContext, or None on Spark Connect."""
    try:
        return spark.sparkContext
    except Exception:  # Each Spark and Databricks version refuses with another class.
        return None


def cores_of(spark: SparkSession) -> int:
    context = classic_context(spark)
    return context.defaultParallelism if context else CONNECT_CORES


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def is_one_process(master: str) -> bool:
    """Whether the executors are threads of the driver. Those of `local-cluster` are not."""
    return bool(re.fullmatch(r"local(\[.*\])?", master))


def runs_here(spark: SparkSession) -> bool:
    """Whether the executors have this machine's cores and no others."""
    context = classic_context(spark)
    return context is not None and is_one_process(context.master) and not on_databricks()


def shares_disk(spark: SparkSession) -> bool:
    """Whether a path without a scheme means this machine's disk, to the driver and the executors alike."""
    return runs_here(spark) and classic_context(spark)._jsc.hadoopConfiguration().get("fs.defaultFS").startswith(
        "file:"
    )


def is_remote(settings: SessionSettings) -> bool:
    return bool(os.environ.get("SPARK_REMOTE") or settings.spark_conf.get("spark.remote"))


def starts_here(settings: SessionSettings) -> bool:
    """Whether the session that a command will use runs on this machine."""
    spark = active_session()
    if spark:
        return runs_here(spark)
    is_local = is_one_process(str(settings.spark_conf.get("spark.master", "local")))
    return is_local and not (is_remote(settings) or on_databricks() or "PYSPARK_GATEWAY_PORT" in os.environ)


def launches_here(settings: SessionSettings) -> bool:
    """Whether a command that needs Spark will start a new local JVM."""
    return not active_session() and starts_here(settings)
