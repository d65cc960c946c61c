"""The command in a process of its own, where it starts its own JVM."""

import logging.config
import re
import subprocess
import sys

import pyspark
import pytest
from pyspark.errors import AnalysisException


@pytest.mark.slow
def test_bad_input_ends_in_one_message(shop, tmp_path):
    run = ["run", "--interactions", shop.folder / "products.parquet", "--out", tmp_path / "out"]
    run += ["--spark-conf", "spark.driver.memory=700m"]
    done = subprocess.run(
        [sys.executable, "-m", "fairrec_spark", *run],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    *progress, last = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert "ERROR" in last and "customer_id" in last
    assert all(re.match(r"\[ *\d+ s\] (?!ERROR)", line) for line in progress), done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out"]  # and no spark-warehouse


def test_a_catalog_that_ends_with_the_process_is_refused(shop, tmp_path):
    run = [sys.executable, "-m", "fairrec_spark", "run", *shop.flags, "--out", "table:default"]
    done = subprocess.run(run, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and "needs a catalog that outlives this command" in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_small_run_gets_the_quick_session(shop):
    script = """
import sys
from fairrec_spark.api.call import Call

call = Call("run", dict(interactions=sys.argv[1], out=sys.argv[2]))
with call.output(call.settings, for_run=True) as output:
    context = output.spark.sparkContext
    print(context._jvm.System.getProperty("java.vm.info"))
    print(context.range(1, numSlices=1).map(lambda _: __import__("pyspark").__file__).first())
"""
    run = [sys.executable, "-c", script, shop.folder / "purchases.csv", shop.folder / "unused"]
    java, module = subprocess.run(run, capture_output=True, text=True, check=True).stdout.splitlines()
    assert "emulated-client" in java and module == pyspark.__file__


def test_a_failed_query_raises_its_own_error_after_logging_is_set_up_again(spark, capfd):
    logging.config.dictConfig({"version": 1, "disable_existing_loggers": False})  # as importing MLflow does
    with pytest.raises(AnalysisException):
        spark.sql("SELECT nothing")
    assert not capfd.readouterr().err
