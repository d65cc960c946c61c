import os
from pathlib import Path

import pytest

SMALL_JVM = "-XX:+UseSerialGC -Xmn256m -XX:MetaspaceSize=512m -Xss8m"
# Buffers, and the notes for a UI that is off, are sized for real work. None of these changes a result.
LITTLE_WORK = {
    "spark.driver.memory": "1500m",
    "spark.buffer.pageSize": "1m",
    "spark.broadcast.blockSize": "256k",
    "spark.broadcast.compress": False,
    "spark.shuffle.compress": False,
    "spark.shuffle.checksum.enabled": False,
    "spark.sql.constraintPropagation.enabled": False,
    "spark.sql.inMemoryColumnarStorage.batchSize": 1_000,
    "spark.sql.parquet.columnarReaderBatchSize": 512,
    "spark.sql.maxPlanStringLength": 200,
    "spark.sql.ui.explainMode": "simple",
    "spark.sql.ui.retainedExecutions": 5,
    "spark.ui.retainedJobs": 20,
    "spark.ui.retainedStages": 20,
}


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and reference cases, which is not part of the project."""
    folder = Path(os.environ.get("FAIRREC_REFERENCE", "nowhere"))
    if not (folder / "cases").is_dir():
        pytest.skip("set FAIRREC_REFERENCE to the folder of real data (docs/background/performance.md)")
    return folder.resolve()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One real session with Delta for all tests. The command line finds it active and uses it."""
    from fairrec_spark.io.session.start import JVM, SHORT_JOB, session
    from fairrec_spark.settings import SessionSettings

    # On tables of a few rows, compiling a plan costs more than running it, and one task at a time is enough.
    conf = SHORT_JOB | {
        "spark.master": "local[1]",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        JVM: f"{SMALL_JVM} -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
        **LITTLE_WORK,
    }
    with session(SessionSettings(spark_conf=conf)) as started:
        yield started


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    from tests.helpers import Shop

    return Shop(tmp_path_factory.mktemp("shop"))
