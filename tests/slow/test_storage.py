"""HDFS and an S3 API server, both on loopback."""

import json
import sys

import pytest

from benchmarks import servers
from tests.helpers import ROOT
from tests.slow.conftest import environment, succeeds

FAIRREC = [sys.executable, "-m", "fairrec_spark"]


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
