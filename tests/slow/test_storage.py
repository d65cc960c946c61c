"""HDFS and an S3 API server, both on loopback."""

import json
import os
import signal
import sys
import time
from contextlib import suppress

import pytest

from benchmarks import servers
from fairrec_spark import Factors, allocate
from tests.helpers import DATE, ROOT, as_lists, table
from tests.slow.conftest import QUICK, environment, fetched, published, succeeds, wait_for

FAIRREC = [sys.executable, "-m", "fairrec_spark"]


# Short enough that a pause of the storage is a failure which the client has to get over.
IMPATIENT = [
    f"--spark-conf=spark.hadoop.{setting}"
    for setting in (
        "fs.s3a.connection.timeout=15s",
        "fs.s3a.connection.request.timeout=15s",
        "ipc.client.rpc-timeout.ms=5000",
    )
]


@pytest.fixture(params=["hdfs", "s3"])
def server(request, tmp_path):
    with getattr(servers, request.param)(tmp_path) as running:
        yield running


def test_every_command(server, tmp_path, start):
    client = [sys.executable, "-m", "tests.slow.storage_client", server.root, tmp_path, json.dumps(server.session_conf)]
    assert "all checks passed" in succeeds(start(client, environment(PYTHONPATH=ROOT)), 1_500)
    if not server.root.startswith("s3"):
        return
    no_java, place = environment(JAVA_HOME=tmp_path / "none"), ["--out", f"{server.root}/out", *server.flags]
    assert "1,500 recommendations" in succeeds(start([*FAIRREC, "status", *place, "--run-date", "2026-03-02"], no_java))
    missed = start([*FAIRREC, "status", *place, "--run-date", "2026-03-03"], no_java)
    assert missed.wait() == 1 and "is not published, and has no run" in missed.log.read_text()
    shown = succeeds(start([*FAIRREC, "explain", *place, "--customer", "c007"], no_java))
    assert all(product in shown for product in json.loads((tmp_path / "lists.json").read_text())["c007"])


def command(server, shop, k, *more):
    place = ["--out", f"{server.root}/out", "--run-date", DATE, *server.flags, *QUICK]
    return [
        *FAIRREC,
        "run",
        *(f"file:{each}" if "/" in str(each) else each for each in shop.flags),
        "--order",
        "id",
        "--k",
        k,
        *place,
        *more,
    ]


def expected(shop, k):
    return as_lists(allocate(Factors(shop.customers, shop.products), k).products, 40)


def test_a_killed_driver_and_silent_storage_leave_one_whole_night(server, shop, start):
    def lists():
        with fetched(server, f"{server.root}/out") as out:
            return published(out)[1]

    def publishing(k, *more):
        process = start(command(server, shop, k, *more))
        wait_for(lambda: "Publishing" in process.log.read_text() or process.poll() is not None, 400)
        return process

    first, began = publishing(3), time.time()
    succeeds(first)
    seconds, old = time.time() - began, lists()
    assert old == expected(shop, 3)

    for k, share in ((4, 0.2), (5, 0.45), (6, 0.7)):  # The commit of the lists comes about halfway.
        victim = publishing(k)
        time.sleep(share * seconds)
        with suppress(ProcessLookupError):
            os.killpg(victim.pid, signal.SIGKILL)
        victim.wait()
        before, old = old, lists()
        assert old in (before, expected(shop, k))

    paused = publishing(7, *IMPATIENT)
    os.killpg(server.process.pid, signal.SIGSTOP)
    time.sleep(20)
    os.killpg(server.process.pid, signal.SIGCONT)
    if paused.wait(400):
        assert paused.returncode == 1 and "ERROR" in paused.log.read_text() and lists() == old
        print(paused.log.read_text().splitlines()[-1])
        succeeds(start(command(server, shop, 7)))
    assert lists() == expected(shop, 7)


def test_two_campaigns_at_once_on_hdfs_lose_no_commit(shop, tmp_path, start):
    with servers.hdfs(tmp_path) as server:
        for process in [start(command(server, shop, k, "--campaign", f"of-{k}")) for k in (3, 4)]:
            succeeds(process)
        with fetched(server, f"{server.root}/out") as out:
            assert all(published(out, f"campaign == 'of-{k}'")[1] == expected(shop, k) for k in (3, 4))
            assert list(table(out, "runs").status) == ["published"] * 2
