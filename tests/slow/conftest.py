import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress

import pytest

from benchmarks.servers import NO_LOOKUPS, copy
from fairrec_spark.io.session.start import SHORT_JOB
from tests.helpers import ROOT, lists_of, table

QUICK = [f"--spark-conf={key}={value}" for key, value in SHORT_JOB.items()]


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "slow":
            item.add_marker(pytest.mark.slow)


def wait_for(condition, seconds=180):
    deadline = time.time() + seconds
    while not (found := condition()):
        assert time.time() < deadline, "timed out"
        time.sleep(0.1)
    return found


def environment(**more):
    """Ours, on loopback, without what an earlier session in this process left in it."""
    kept = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("SPARK_", "PYSPARK_", "PYTHONPATH", "AWS_"))
    }
    return kept | NO_LOOKUPS | {"SPARK_LOCAL_IP": "127.0.0.1"} | {key: str(value) for key, value in more.items()}


@pytest.fixture
def start(tmp_path):
    """Start a process group with its output in a file. Whatever is left is killed after the test."""
    processes = []

    def start(command, env=None):
        log = tmp_path / f"process-{len(processes)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                list(map(str, command)),
                env=env or environment(),
                cwd=tmp_path,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        process.log = log
        processes.append(process)
        return process

    yield start
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def succeeds(process, seconds=600):
    assert process.wait(seconds) == 0, process.log.read_text()[-5_000:]
    return process.log.read_text()


@contextmanager
def fetched(server, out):
    """A local copy of an output on other storage."""
    with tempfile.TemporaryDirectory() as folder:
        copy(server, out, f"file:{folder}/out")
        yield f"{folder}/out"


def published(out, condition="rank > 0"):
    """A night's run and lists, after checking that they are whole and have their record and exposure."""
    rows = table(out, "recommendations").astype({"run_date": str}).query(condition)
    (run_id,) = set(rows.run_id)
    (record,) = table(out, "runs").query("run_id == @run_id").record
    exposure = table(out, "exposure").query("run_id == @run_id and exposure > 0")
    assert len(rows) == json.loads(record)["recommendations"]
    assert exposure.set_index("product_id").exposure.to_dict() == rows.product_id.value_counts().to_dict()
    return run_id, lists_of(rows)


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="session")
def jars():
    return subprocess.check_output([sys.executable, "-m", "fairrec_spark", "jars"], text=True).strip()
