import sys

import pyspark
import pytest

from benchmarks.servers import free_port, listens
from fairrec_spark.io.session.jars import spark_home
from fairrec_spark.io.session.start import DELTA, JAVA_OPTIONS, JVM, SHORT_JOB
from tests.helpers import ROOT
from tests.slow.conftest import environment, succeeds, wait_for


@pytest.mark.skipif(pyspark.__version__ < "4", reason="Spark 3.5 ships no Connect server, and has no ALS over Connect")
@pytest.mark.parametrize(
    "check",
    [
        "whole_runs",
        "a_shops_exports",
        "an_experiment",
        "a_mail_table_and_its_week",
        "from_two_tables_to_erasure",
        "a_kept_model",
    ],
)
def test_spark_connect_under_serverless_rules(tmp_path, start, jars, check):
    port = free_port()
    conf = DELTA | {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.ui.enabled": "false",
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": 2,
    }
    conf |= {JVM: JAVA_OPTIONS} if check in ("whole_runs", "a_kept_model") else SHORT_JOB
    conf["spark.sql.shuffle.partitions"] = 2
    if check == "a_kept_model":  # Spark 4.0's default, under which the most rows stay in a plan
        conf["spark.sql.session.localRelationCacheThreshold"] = 64 << 20
    server = [spark_home() / "bin/spark-submit", "--master", "local[2]", "--driver-memory", "4g"]
    server += ["--driver-class-path", jars.replace(",", ":"), *(f"--conf={key}={value}" for key, value in conf.items())]
    server += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    start(server, environment(PYSPARK_PYTHON=sys.executable, SPARK_HOME=spark_home(), PYTHONPATH=ROOT))
    wait_for(lambda: listens(port))
    client = [sys.executable, "-m", "tests.slow.connect_client", f"sc://127.0.0.1:{port}", tmp_path, check]
    assert "all checks passed" in succeeds(start(client, environment(PYTHONPATH=ROOT)))
