"""The Spark session of the command line: the caller's if there is one, else a quiet one of our own."""

from __future__ import annotations

import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyspark.sql import SparkSession

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.io.session import daemon
from fairrec_spark.io.session.jars import archive_path, check_java, delta_jars, path_option, spark_home
from fairrec_spark.io.session.kinds import classic_context, is_remote, on_databricks, starts_here
from fairrec_spark.settings import SessionSettings

log = logging.getLogger(__name__)

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
# Our tables have short logs, and Delta's default of 50 tasks to read one dominates a small run.
TUNING = {
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.driver.maxResultSize": "0",
    "spark.sql.inMemoryColumnarStorage.compressed": "false",  # Cached rows live for one run only.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "16",  # VACUUM would start 10,000 tasks.
    "spark.sql.maxConcurrentOutputFileWriters": "2",  # A write fills one partition, so it need not be sorted.
    # We replace whole partitions, so Delta may check each new file against the condition, and not each row.
    "spark.databricks.delta.replaceWhere.dataColumns.enabled": "false",
    # Newer releases of Delta would repeat the campaign and the date in every row of a file.
    "spark.databricks.delta.properties.defaults.writePartitionColumnsToParquet": "false",
}
# For an output on S3, where each request is a round trip. Delta's own check against overwriting a commit stays.
ON_S3 = {
    "spark.hadoop.fs.s3a.performance.flags": "create,mkdir",  # no probes for folders before each new file
    # Delta's optional summary of a commit is written by a rename, which takes more requests than the commit.
    "spark.databricks.delta.writeChecksumFile.enabled": "false",
    # Each look at a table reads every commit since its last checkpoint, at two requests each.
    "spark.databricks.delta.properties.defaults.checkpointInterval": "4",
}
JVM = "spark.driver.extraJavaOptions"
JAVA_OPTIONS = (
    "-XX:+UseParallelGC -XX:MetaspaceSize=512m -Xss8m -XX:-DontCompileHugeMethods "
    # The optimising compiler would take a core for Spark's and Delta's planners. This leaves it the loops over rows.
    "-XX:Tier4InvocationThreshold=100000 -XX:Tier4MinInvocationThreshold=12000 -XX:Tier4CompileThreshold=300000 "
    "-XX:Tier4BackEdgeThreshold=400000"
)
LOCAL = {
    "spark.master": "local[*]",
    "spark.driver.memory": "4g",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    JVM: JAVA_OPTIONS,
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.cache.maxEntries": "1000",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}

# For a job that ends before the JVM's optimising compiler would pay for itself.
SHORT_JOB = {
    JVM: f"{JAVA_OPTIONS} -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.shuffle.partitions": "1",
}


def spare_heap(spark: SparkSession) -> int:
    """How many bytes may pass through the driver's JVM in one piece, which it copies several times. 0 on Connect."""
    return _bytes_in(spark.conf.get("spark.driver.memory", None) or "1g") // 10 if classic_context(spark) else 0


def _bytes_in(memory: str) -> int:
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", memory.strip().lower())
    return int(size[1]) << 10 * " kmgt".index(size[2] or "m") if size else 0


@contextmanager
def session(
    settings: SessionSettings, out: str = "", sources: Iterable[str] = (), export: str = ""
) -> Iterator[SparkSession]:
    """A session with Delta. One that already exists is used as it is, and never stopped."""
    if SparkSession.getActiveSession() or on_databricks():
        yield SparkSession.getActiveSession() or SparkSession.builder.getOrCreate()
        return
    silence_failed_queries()
    given = {
        key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in settings.spark_conf.items()
    }
    with tempfile.TemporaryDirectory(prefix="fairrec-warehouse-") as warehouse:
        # Spark makes its warehouse folder in the current one even if no table ever goes there.
        names_tables = any(place.startswith("table:") for place in (out, export, *sources))
        unused = {} if names_tables else {"spark.sql.warehouse.dir": Path(warehouse).as_uri()}
        tuning = DELTA | TUNING | (ON_S3 if out.startswith("s3a:") else {})
        if is_remote(settings):
            spark = _build(given)
        elif "PYSPARK_GATEWAY_PORT" in os.environ:
            spark = _under_spark_submit(tuning, unused | given)
        else:
            spark = _launch(settings, tuning | unused | given)
        try:
            if out.startswith("table:") and not is_remote(settings):
                _check_catalog(spark, out)
            if export.startswith("table:") and not is_remote(settings):
                _check_catalog(spark, export.rpartition(".")[0] or "table:default")
            yield spark
        finally:
            spark.stop()


def silence_failed_queries() -> None:
    """PySpark 4 prints a JSON stack trace for each failed query, even one that only asks whether a table exists."""
    with suppress(ImportError):
        from pyspark.logger import PySparkLogger

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            # A level outlasts another library's `dictConfig`, which enables every logger again.
            PySparkLogger.getLogger(name).setLevel(logging.CRITICAL)


def _check_catalog(spark: SparkSession, out: str) -> None:
    """Refuse to publish into a catalog that ends with the process."""
    conf = dict(spark.sparkContext.getConf().getAll())
    (first, _, schema) = out.removeprefix("table:").partition(".")
    catalog = first.strip("`") if schema else conf.get("spark.sql.defaultCatalog", "spark_catalog")
    is_built_in = conf.get(f"spark.sql.catalog.{catalog}") in (None, DELTA["spark.sql.catalog.spark_catalog"])
    if is_built_in and conf.get("spark.sql.catalogImplementation") != "hive":
        raise InputError(
            f"{out} needs a catalog that outlives this command, and this session has none, so the next one would not "
            "find the tables. Give a folder, or set spark.sql.catalogImplementation=hive, or configure "
            "your catalog with --spark-conf."
        )


def _build(conf: dict[str, str]) -> SparkSession:
    builder = SparkSession.builder
    for key, value in conf.items():
        builder = builder.remote(value) if key == "spark.remote" else builder.config(key, value)
    return builder.getOrCreate()


def _under_spark_submit(tuning: dict[str, str], given: dict[str, str]) -> SparkSession:
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()  # Only then does SparkConf hold what spark-submit was told.
    submitted = dict(SparkConf().getAll())
    spark = _build({key: value for key, value in tuning.items() if key not in submitted} | given)
    if "spark.log.level" not in submitted | given:
        spark.sparkContext.setLogLevel("ERROR")
    return spark


def _launch(settings: SessionSettings, given: dict[str, str]) -> SparkSession:
    java = check_java()
    jars = delta_jars(settings)
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    conf = {"spark.app.name": "fairrec"}
    if starts_here(settings):
        conf = conf | LOCAL | given
        key = "spark.driver.extraClassPath"
        separator = os.pathsep
        if "spark.pyspark.python" not in conf and daemon.suits():
            conf.setdefault("spark.python.daemon.module", daemon.__name__)
        archive = archive_path(java, jars)
        if archive.exists():
            conf[JVM] = f"{path_option('SharedArchiveFile', archive)} {conf[JVM]}"
    else:
        conf = conf | given
        key = "spark.jars"
        separator = ","
        if conf.get("spark.master", "").startswith("local-cluster"):  # Its workers look for Spark in these.
            os.environ.setdefault("SPARK_HOME", str(spark_home()))
    conf[key] = separator.join(filter(None, [*map(str, jars), conf.get(key)]))
    with _output_to_log() as path:
        try:
            return _build(conf)
        except Exception as error:
            raise FairRecError(f"Spark did not start: {first_line(error)} Its log is in {path}.") from error


@contextmanager
def _output_to_log() -> Iterator[Path]:
    """Point standard output and error at a file for a moment, so that the JVM inherits them."""
    descriptor, name = tempfile.mkstemp(prefix="fairrec-spark-", suffix=".log")
    log.info("Spark's log: %s", name)
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(descriptor, stream)
        yield Path(name)
    finally:
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)
        os.close(descriptor)
