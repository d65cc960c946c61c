"""spark-submit on a standalone master with two workers, on loopback."""

import os
import shutil
import signal
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
from deltalake import DeltaTable

from benchmarks.processes import factor_files
from benchmarks.servers import free_port
from fairrec_spark import Factors, allocate
from fairrec_spark.io.session.jars import spark_home
from tests.helpers import DATE, ROOT, as_lists, lists_of, table
from tests.slow.conftest import environment, succeeds, wait_for


def executors(master):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            command = (process / "cmdline").read_text()
        except OSError:
            continue
        if "CoarseGrainedExecutorBackend" in command and master in command:
            found.append(int(process.name))
    return found


def test_the_jobs_survive_a_lost_executor(shop, tmp_path, start, wheel, jars):
    # This Python has the dependencies but not the package, which arrives as an archive that cannot be written to.
    archive = shutil.copy(wheel, tmp_path / "fairrec_spark.zip")
    python = {
        "PYSPARK_PYTHON": sys._base_executable,
        "PYTHONPATH": sysconfig.get_path("purelib"),
        "SPARK_HOME": spark_home(),
    }
    assert start([sys._base_executable, "-c", "import fairrec_spark"], environment(**python)).wait() == 1
    port, launcher = free_port(), spark_home() / "bin/spark-class"
    url, host = f"spark://127.0.0.1:{port}", ["--host", "127.0.0.1", "--webui-port", 0]
    master = start(
        [launcher, "org.apache.spark.deploy.master.Master", *host, "--port", port],
        environment(**python, SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false"),
    )
    wait_for(lambda: "ALIVE" in master.log.read_text())
    for name in ("a", "b"):
        options = ["--cores", 1, "--memory", "2g", "--work-dir", tmp_path / name]
        start([launcher, "org.apache.spark.deploy.worker.Worker", *host, *options, url], environment(**python))
    wait_for(lambda: master.log.read_text().count("Registering worker") == 2)

    # The driver's scratch folder holds its spilled arrays, and is unknown to the workers.
    (tmp_path / "driver").mkdir()
    driver, driver_port = environment(**python, TMPDIR=tmp_path / "driver"), free_port()
    submit = [spark_home() / "bin/spark-submit", "--master", url, "--jars", jars, "--py-files", archive]
    for setting in (
        "spark.driver.host=127.0.0.1",
        f"spark.driver.port={driver_port}",
        "spark.ui.enabled=false",
        "spark.sql.shuffle.partitions=4",
    ):
        submit += ["--conf", setting]
    place = ["--out", tmp_path / "out", "--run-date", DATE]
    training = [
        *shop.training,
        "--iterations",
        12,
        "--checkpoint-dir",
        tmp_path / "checkpoints",
        "--order",
        "id",
        "--k",
        5,
    ]
    succeeds(start([*submit, ROOT / "jobs/train.py", *training, *place], driver))

    assert not list((tmp_path / "checkpoints").iterdir())

    job = start([*submit, ROOT / "jobs/publish.py", *place, "--memory-budget", 0, "--partitions", 4], driver)
    wait_for(lambda: "Scoring" in job.log.read_text() or job.poll() is not None, 400)
    alive = executors(f"127.0.0.1:{driver_port}")
    assert len(alive) == 2, job.log.read_text()[-5_000:]
    os.kill(alive[0], signal.SIGKILL)
    assert "Lost executor" in succeeds(job)

    factors = table(tmp_path / "out", "factors")
    customers, products = (
        factors.dropna(subset=side).set_index(side).sort_index().features for side in ("customer_id", "product_id")
    )
    seen = (
        pd.Index(customers.index).get_indexer(shop.purchases.customer_id),
        products.index.get_indexer(shop.purchases.product_id),
    )
    expected = allocate(Factors(np.stack(customers), np.stack(products)), k=5, exclude=seen).products
    assert lists_of(table(tmp_path / "out", "recommendations")) == as_lists(
        expected, 40, customers.index, products.index
    )


def test_400_000_customers_fit_messages_of_8_mb_on_the_commands_own_cluster(tmp_path, start):
    conf = {"spark.master": "local-cluster[1,2,3072]", "spark.rpc.message.maxSize": 8, "spark.executor.memory": "3g"}
    conf |= {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false", "spark.sql.shuffle.partitions": 4}
    with factor_files(400_000, 300) as folder:
        run = ["run", "--customer-factors", folder / "customers", "--product-factors", folder / "products", "--k", 20]
        run += ["--alpha", 1, "--out", "out", *(f"--spark-conf={key}={value}" for key, value in conf.items())]
        assert "the rest by a bound" in " ".join(succeeds(start([sys.executable, "-m", "fairrec_spark", *run])).split())
    assert DeltaTable(tmp_path / "out/recommendations").to_pyarrow_dataset().count_rows() == 8_000_000


def test_a_metastore_keeps_the_tables_for_the_next_command(shop, start):
    place = ["--out", "table:default", "--run-date", DATE, "--spark-conf", "spark.sql.catalogImplementation=hive"]
    succeeds(start([sys.executable, "-m", "fairrec_spark", "run", *shop.flags, *place]))
    assert "is published" in succeeds(start([sys.executable, "-m", "fairrec_spark", "status", *place]))
