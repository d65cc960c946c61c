"""`forget` and `withdraw` under kills, through a URI, and on the outputs of earlier releases."""

import os
import signal
import sys
import tarfile
import time

import pandas as pd
import pytest
from deltalake import DeltaTable

from tests.helpers import CASES, DATE, fairrec, holding, lists_of, record_of, table
from tests.slow.conftest import QUICK, wait_for


def kill_after(start, arguments, line, seconds):
    victim = start([sys.executable, "-m", "fairrec_spark", *arguments, *QUICK])
    wait_for(lambda: line in victim.log.read_text() or victim.poll() is not None)
    time.sleep(seconds)
    if victim.poll() is None:
        os.killpg(victim.pid, signal.SIGKILL)
    return victim.wait()


def test_a_killed_erasure_can_be_repeated_without_harm(spark, shop, tmp_path, start):
    out = tmp_path / "out"
    for seed in (1, 2):  # The first lists stay in an earlier version.
        run = ["run", *shop.training, "--out", f"file:{out}", "--run-date", DATE, "--spares", 2, "--slice", "0-100"]
        erased = record_of(*run, "--seed", seed)["view"]["samples"][0]["customer"]
    others = {u: row for u, row in lists_of(table(out, "recommendations")).items() if u != erased}
    (tmp_path / "erased.csv").write_text(f"customer_id\n{erased}\n")
    properties = DeltaTable(out / "recommendations").metadata().configuration
    forget = ["forget", "--out", f"file:{out}", "--customers", tmp_path / "erased.csv"]
    for name, seconds in (("recommendations", 2), ("recommendations", 5), ("factors", 1), ("runs", 1)):
        assert kill_after(start, forget, f"Erasing them from {name}", seconds) in (0, -signal.SIGKILL)
        assert others.items() <= lists_of(table(out, "recommendations")).items()
        fairrec("status", "--out", out, "--run-date", DATE)
    fairrec(*forget)
    assert not holding(out, f"{erased}'") | holding(out, f'{erased}"')
    assert lists_of(table(out, "recommendations")) == others
    assert DeltaTable(out / "recommendations").metadata().configuration == properties

    night = ["--out", f"file:{out}", "--run-date", DATE]
    for seconds in (12, 16, 20):
        kill_after(start, ["withdraw", *night], "Starting Spark", seconds)
        rows = len(table(out, "recommendations"))
        assert rows in (0, 10 * len(others))
        assert record_of("status", *night, status=int(not rows))["withdrawn"] == (not rows)


@pytest.mark.parametrize("archive", ["format-1", "format-2", "release-0.3.0"])
def test_the_outputs_of_earlier_releases(spark, tmp_path, monkeypatch, archive):
    with tarfile.open(CASES / f"{archive}.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    lists = lists_of(pd.read_csv("lists.csv"))
    erased = record_of("report", "--out", "out")["view"]["samples"][0]["customer"]
    (tmp_path / "erased.csv").write_text(f"id\n{erased}\n")
    fairrec("forget", "--out", "out", "--customers", "erased.csv")
    assert not holding("out", f"'{erased}'") | holding("out", f'"{erased}')
    fairrec("report", "--out", "out")
    assert not record_of("export", "--out", "out", "--run-date", DATE)["recheck"]["lists_changed"]
    assert lists_of(pd.read_csv("recommendations.csv")) == {u: row for u, row in lists.items() if u != erased}
    fairrec("withdraw", "--out", "out", "--run-date", DATE)
    assert "was withdrawn" in fairrec("status", "--out", "out", "--run-date", DATE, status=1).out
