"""The command in a process of its own, where it starts and warms up its own JVM."""

import re
import subprocess
import sys
from pathlib import Path

from tests.helpers import ROOT


def test_bad_input_found_while_warming_up_ends_in_one_message(shop, tmp_path):
    (tmp_path / "my copy").mkdir()
    (tmp_path / "my copy/fairrec_spark").symlink_to(ROOT / "fairrec_spark")  # The JVM is given a path in the package.
    run = ["run", "--interactions", shop.folder / "products.parquet", "--out", tmp_path / "out"]
    done = subprocess.run(
        [sys.executable, "-m", "fairrec_spark", *run],
        cwd=tmp_path / "my copy",
        capture_output=True,
        text=True,
    )
    *progress, last = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert "ERROR" in last and "customer_id" in last
    assert all(re.match(r"\[ *\d+ s\] (?!ERROR)", line) for line in progress), done.stderr
    assert "compiler directives added" in Path(re.search("Spark's log: (.*)", done.stderr)[1]).read_text()
