"""spark-submit on a standalone master with two workers and HDFS, on loopback."""

import os
import re
import shutil
import signal
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from deltalake import DeltaTable, write_deltalake

from benchmarks import servers
from benchmarks.processes import factor_files
from benchmarks.servers import free_port
from fairrec_spark import Factors, allocate
from fairrec_spark.io.session.jars import spark_home
from fairrec_spark.io.session.start import JVM, SHORT_JOB
from tests.helpers import DATE, ROOT, as_lists, table
from tests.slow.conftest import environment, fetched, published, succeeds, wait_for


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


@pytest.fixture
def hdfs(shop, tmp_path):
    """The inputs that conf/cluster.toml names."""
    inputs = {
        "orders": shop.purchases.set_axis(["buyer_id", "sku", "quantity"], axis=1),
        "in_stock": shop.purchases[["product_id"]].drop_duplicates(),
        "subscribers": shop.purchases[["customer_id"]].drop_duplicates(),
    }
    write_deltalake(tmp_path / "shop/orders", inputs.pop("orders"))
    for name, rows in inputs.items():
        (tmp_path / "shop" / name).mkdir()
        rows.to_parquet(tmp_path / "shop" / name / "part-0.parquet", index=False)
    with servers.hdfs(tmp_path) as server:
        servers.copy(server, f"file:{tmp_path}/shop", f"{server.root}/shop")
        yield server


@pytest.fixture
def submit(hdfs, tmp_path, start, wheel):
    """Start the cluster. Gives what runs the documented command on it, and what lists its executors."""
    # This Python has the dependencies but not the package, which arrives as an archive that cannot be written to.
    shutil.copy(wheel, tmp_path / "fairrec_spark.zip")
    for folder in ("jobs", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    python = {
        "PYSPARK_PYTHON": sys._base_executable,
        "PYTHONPATH": sysconfig.get_path("purelib"),
        "SPARK_HOME": spark_home(),
    }
    assert start([sys._base_executable, "-c", "import fairrec_spark"], environment(**python)).wait() == 1
    port, driver_port, launcher = free_port(), free_port(), spark_home() / "bin/spark-class"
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
    conf = hdfs.conf | {"spark.driver.host": "127.0.0.1", "spark.driver.port": driver_port, "spark.ui.enabled": "false"}
    conf |= dict.fromkeys((JVM, "spark.executor.extraJavaOptions"), SHORT_JOB[JVM])
    (tmp_path / "driver/spark-defaults.conf").write_text("".join(f"{key} {value}\n" for key, value in conf.items()))
    path = f"{spark_home()}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}"
    driver = environment(**python, TMPDIR=tmp_path / "driver", SPARK_CONF_DIR=tmp_path / "driver", PATH=path)
    (documented,) = re.findall(
        r"^spark-submit --master .*?(?=\n```)", (ROOT / "docs/reference/operations.md").read_text(), re.M | re.S
    )

    def submit(script="jobs/run.py", flags=""):
        command = documented.replace("spark://HOST:7077", url).replace("jobs/run.py", script)
        return start(["bash", "-c", f"{command} {flags}"], driver)

    return submit, lambda: executors(f"127.0.0.1:{driver_port}")


def test_the_documented_command_survives_lost_executors_on_hdfs(shop, hdfs, submit):
    submit, alive = submit
    assert "All 40 products reached the floor" in succeeds(submit(), 900)

    eager = "".join(
        f"--conf spark.speculation{each} " for each in ("=true", ".quantile=0.1", ".minTaskRuntime=0", ".multiplier=1")
    )
    night = "--run-date 2026-03-02 --k 5 --order id --popularity 0 --memory-budget 0 --partitions 4"
    job = submit(f"{eager}jobs/publish.py", night)
    for step in ("Scoring", "Publishing"):
        wait_for(lambda step=step: step in job.log.read_text() or job.poll() is not None, 600)
        assert alive(), job.log.read_text()[-5_000:]
        os.kill(alive()[0], signal.SIGKILL)
    assert succeeds(job).count("Lost executor") >= 2

    with fetched(hdfs, f"{hdfs.root}/shop/fairrec") as out:
        assert len(published(out, "run_date == '2026-03-01'")[1]) == 300
        lists = published(out, "run_date == '2026-03-02'")[1]
        factors = table(out, "factors")  # The second night has the same rows, and so reuses them.
    customers, products = (
        factors.dropna(subset=side).set_index(side).sort_index().features for side in ("customer_id", "product_id")
    )
    seen = (
        customers.index.get_indexer(shop.purchases.customer_id),
        products.index.get_indexer(shop.purchases.product_id),
    )
    expected = allocate(Factors(np.stack(customers), np.stack(products)), k=5, exclude=seen).products
    assert lists == as_lists(expected, 40, customers.index, products.index)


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
