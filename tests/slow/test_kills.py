"""Whole processes, killed or racing."""

import os
import signal
import sys
import time

from tests.helpers import DATE, record_of, table
from tests.slow.conftest import QUICK, published, succeeds, wait_for

# A kill follows a progress line by a share of the time that the step after it took in a whole run.
MOMENTS = [
    ("Starting Spark", 0.5),
    *(("Opening", share) for share in (0.4, 0.7, 0.9)),
    ("Reading the interactions", 0.5),
    *(("Training", share) for share in (0.5, 0.85, 0.97)),
    *(("Putting the customers", share) for share in (0.5, 0.95)),
    *(("Scoring", share) for share in (0.5, 0.95)),
    ("Storing the lists", 0.7),
    *(("Writing the exposure", share) for share in (0.4, 0.9)),
    *(("Publishing", share) for share in (0.1, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9)),
]


def test_kills_spread_over_a_run_lose_nothing(spark, shop, tmp_path, start):
    out = tmp_path / "out"
    run = ["run", *shop.training, "--iterations", 1, "--k", 5, "--out", out, "--run-date", DATE]
    command = [sys.executable, "-m", "fairrec_spark", *run, *QUICK]
    record_of(*run, "--seed", 100)

    whole, seen = start([*command, "--seed", 101]), []
    while whole.poll() is None:
        lines = [
            line for line in whole.log.read_text().splitlines() if line.startswith(("[", "Run")) and "log:" not in line
        ]
        seen += [(line, time.time()) for line in lines[len(seen) :]]
        time.sleep(0.05)
    succeeds(whole)
    seen.append(("", time.time()))

    def duration(step):
        began = next(at for line, at in seen if step in line)
        return next(at for _, at in seen if at > began + 0.06) - began

    outcomes, moments = [], list(MOMENTS)
    for seed, (step, share) in enumerate(moments):
        old = published(out)
        victim = start([*command, "--seed", seed])
        wait_for(lambda victim=victim, step=step: step in victim.log.read_text() or victim.poll() is not None)
        time.sleep(share * duration(step))
        if victim.poll() is None:
            os.killpg(victim.pid, signal.SIGKILL)
        status, left = victim.wait(), published(out)
        if status == 0:  # The machine got faster and the run won, so try again sooner.
            moments.append((step, share * 0.6))
        # Each victim also shows that a run gets further after the last kill. Some kills get a whole rerun.
        if left != old or seed % 4 == 0:
            assert record_of(*run, "--seed", seed)["status"] == "published"
            new = published(out)
            assert new[1] != old[1] and (left == old or left[1] == new[1]), (step, share)
        outcomes.append((step, status, "old" if left == old else "new"))
    print(outcomes)
    assert {status for _, status, _ in outcomes} <= {0, -signal.SIGKILL}
    assert sum(status == -signal.SIGKILL for _, status, _ in outcomes) >= 20


def test_separate_processes_racing_on_a_new_output(shop, tmp_path, start):
    run = [
        sys.executable,
        "-m",
        "fairrec_spark",
        "run",
        *shop.flags,
        "--out",
        tmp_path / "out",
        "--run-date",
        DATE,
        *QUICK,
    ]
    for process in [start([*run, "--campaign", name, "--k", k]) for name, k in (("a", 3), ("夏", 4), ("夏", 5))]:
        succeeds(process)
    found = table(tmp_path / "out", "recommendations").groupby("campaign").run_id.agg(["size", "nunique"])
    assert found["nunique"].tolist() == [1, 1] and found["size"].tolist() in ([900, 1_200], [900, 1_500])
