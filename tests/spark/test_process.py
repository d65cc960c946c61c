"""The command in a process of its own, where it starts and warms up its own JVM."""

import re
import subprocess
import sys


def test_bad_input_found_while_warming_up_ends_in_one_message(shop, tmp_path):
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
