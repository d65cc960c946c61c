"""A local folder is written by delta-rs, and the same folder as a URI by Spark. Each takes what the other left."""

import datetime
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality
from deltalake import DeltaTable

from fairrec_spark.io.tables.by_arrow import DEFAULTS
from fairrec_spark.io.tables.delta_rs import CHECKPOINT_EVERY
from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import Stamp
from fairrec_spark.io.transfer import Rows
from tests.helpers import DATE, ROOT, lists_of, record_of, table

NIGHT = datetime.date.fromisoformat(DATE)
CAMPAIGNS = ["mother's day", "50%/a=b ${env:HOME}\\", "夏", "null", " "]


def replace(output, campaign, run_id):
    rows = Rows(pa.table({"rank": pa.array([1], pa.int32())}), [("rank", "int")])
    output.write("recommendations", rows, Stamp(campaign, NIGHT, run_id), equals(campaign=campaign, run_date=NIGHT))


def alter(spark, out, change):
    spark.sql(f"ALTER TABLE delta.`{out}/recommendations` {change}")


def last_writer(out):
    (commit,) = DeltaTable(out / "recommendations").history(1)
    return re.search("delta-rs|Spark", commit["engineInfo"])[0]


@pytest.mark.slow
def test_commits_and_checkpoints_of_both_writers_mix(spark, tmp_path):
    local, by_spark = open_output(spark, str(tmp_path)), open_output(spark, f"file:{tmp_path}")
    assert local.uses_arrow and not by_spark.uses_arrow
    latest = {}
    for version in range(1, 3 * CHECKPOINT_EVERY + 3):
        campaign = CAMPAIGNS[version % len(CAMPAIGNS)]
        replace(by_spark if version in (7, 8, 19, 20) else local, campaign, f"run {version}")
        latest[campaign] = f"run {version}"
    assert len(list(tmp_path.glob("recommendations/_delta_log/*.checkpoint.parquet"))) == 3
    assert sorted(table(tmp_path, "recommendations")[["campaign", "run_id"]].to_numpy().tolist()) == sorted(
        map(list, latest.items())
    )
    assert_df_equality(
        local.read("recommendations"), by_spark.read("recommendations"), ignore_row_order=True, ignore_nullable=True
    )
    history = spark.sql(f"DESCRIBE HISTORY delta.`{tmp_path}/recommendations`").where("version > 0").collect()
    assert {commit.version: json.loads(commit.userMetadata) for commit in history} == {
        v: {"action": "replace", "campaign": CAMPAIGNS[v % len(CAMPAIGNS)], "run_date": DATE, "run_id": f"run {v}"}
        for v in range(1, version + 1)
    }
    assert all(DATE in commit.operationParameters["predicate"] for commit in history)


def test_a_table_that_is_open_shows_later_commits(spark, tmp_path):
    local, by_spark = open_output(spark, str(tmp_path)), open_output(spark, f"file:{tmp_path}")
    for run_id in ("first", "second"):
        replace(local, "mail", run_id)
        assert [row.run_id for row in by_spark.read("recommendations").collect()] == [run_id]


def test_a_commit_that_loses_a_race_still_replaces_the_winner(spark, tmp_path, monkeypatch):
    output, commit = open_output(spark, str(tmp_path)), DeltaTable.create_write_transaction

    def after_a_rival(*arguments, **options):
        monkeypatch.undo()
        replace(output, "a", "rival")
        commit(*arguments, **options)

    monkeypatch.setattr(DeltaTable, "create_write_transaction", after_a_rival)
    replace(output, "a", "last")
    assert table(tmp_path, "recommendations").run_id.tolist() == ["last"]


@pytest.mark.parametrize(
    ("properties", "writer", "keeps_log", "keeps_removed_files"),
    [
        ("'delta.deletedFileRetentionDuration' = 'interval 30 days'", "delta-rs", False, True),
        ("'delta.deletedFileRetentionDuration' = 'interval 48 hours'", "delta-rs", False, False),
        ("'delta.deletedFileRetentionDuration' = '30 days'", "Spark", False, True),
        ("'delta.logRetentionDuration' = '365 days'", "Spark", True, False),
        ("'delta.enableExpiredLogCleanup' = 'false'", "Spark", True, False),
    ],
)
def test_a_checkpoint_keeps_the_history_that_the_table_asks_for(
    spark, tmp_path, monkeypatch, properties, writer, keeps_log, keeps_removed_files
):
    """By default Delta keeps its log for 30 days, and removed files for 7. Here both are older than that."""
    output, log, day = open_output(spark, str(tmp_path)), tmp_path / "recommendations/_delta_log", 86_400
    with monkeypatch.context() as patch:
        patch.setattr("fairrec_spark.io.tables.by_arrow.time", SimpleNamespace(time=lambda: time.time() - 20 * day))
        for version in range(1, CHECKPOINT_EVERY - 1):
            replace(output, "old", f"run {version}")
    alter(spark, tmp_path, f"SET TBLPROPERTIES ({properties})")
    for number, path in enumerate(sorted(log.iterdir())):
        os.utime(path, (time.time() - 60 * day + number,) * 2)
    replace(output, "new", "tonight")
    (checkpoint,) = log.glob("*.checkpoint.parquet")
    assert last_writer(tmp_path) == writer
    assert (log / f"{0:020}.json").exists() == keeps_log
    assert bool(pq.read_table(checkpoint)["remove"].drop_null()) == keeps_removed_files


def test_an_append_only_table_keeps_its_night(spark, tmp_path):
    replace(output := open_output(spark, str(tmp_path)), "a", "first")
    alter(spark, tmp_path, "SET TBLPROPERTIES ('delta.appendOnly' = 'True')")
    with pytest.raises(Exception, match="APPEND_ONLY"):
        replace(output, "a", "second")
    assert table(tmp_path, "recommendations").run_id.tolist() == ["first"]


@pytest.mark.parametrize(
    ("name", "value", "writer"),
    [("logRetentionDuration", "365 days", "Spark"), ("deletedFileRetentionDuration", "interval 30 days", "delta-rs")],
)
def test_a_new_table_has_the_sessions_default_properties(spark, tmp_path, name, value, writer):
    spark.conf.set(DEFAULTS + name, value)
    try:
        replace(open_output(spark, str(tmp_path)), "a", "first")
    finally:
        spark.conf.unset(DEFAULTS + name)
    assert DeltaTable(tmp_path / "recommendations").metadata().configuration[f"delta.{name}"] == value
    assert last_writer(tmp_path) == writer


def test_a_working_table_that_starts_afresh_keeps_its_retention(spark, tmp_path):
    output = open_output(spark, str(tmp_path))
    output.create("work_lists", Stamp("a", NIGHT, "run", "key").around([("customer_id", "int")]))
    spark.sql(f"ALTER TABLE delta.`{tmp_path}/work_lists` SET TBLPROPERTIES ('delta.logRetentionDuration' = '99 days')")
    output.write(
        "work_lists",
        Rows(pa.table({"customer_id": ["c"]}), [("customer_id", "string")]),
        Stamp("a", NIGHT, "run", "key"),
    )
    assert table(tmp_path, "work_lists").customer_id.tolist() == ["c"]
    assert DeltaTable(tmp_path / "work_lists").metadata().configuration["delta.logRetentionDuration"] == "99 days"


def test_a_write_opens_its_table_once(spark, tmp_path, monkeypatch):
    replace(output := open_output(spark, str(tmp_path)), "a", "first")
    opened = []
    load = DeltaTable.__init__
    monkeypatch.setattr(DeltaTable, "__init__", lambda *given: opened.append(given) or load(*given))
    replace(output, "a", "second")
    assert len(opened) == 1


def test_a_write_syncs_the_data_before_the_commit(spark, tmp_path, monkeypatch):
    replace(output := open_output(spark, str(tmp_path)), "a", "first")
    folder = tmp_path / "recommendations"
    synced = []
    commit = folder / f"_delta_log/{2:020}.json"
    fsync = os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, commit.exists())) or fsync(file)
    )
    replace(output, "a", "second")
    (data,) = map(Path, DeltaTable(folder).file_uris())
    in_order = [(data, False), (data.parent, False), (folder, False), (commit, True), (commit.parent, True)]
    assert synced == [(path.stat().st_ino, is_committed) for path, is_committed in in_order]


@pytest.mark.parametrize("code", ["__version__ = '1.6.3'", "raise ImportError", "raise OSError('no such library')"])
def test_an_old_or_broken_deltalake_leaves_the_output_to_spark(spark, tmp_path, monkeypatch, code):
    (tmp_path / "deltalake.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, deltalake.__name__)
    assert not open_output(spark, str(tmp_path / "out")).uses_arrow


@pytest.mark.parametrize("scheme", ["", "file:"], ids=["delta-rs", "spark"])
def test_the_documented_way_to_undo_a_rerun(spark, tmp_path, scheme):
    output = open_output(spark, f"{scheme}{tmp_path}")
    for campaign, run_id in (("default", "good"), ("default", "bad"), ("other", "later")):
        replace(output, campaign, run_id)
    # With this, the version is as far out of reach as it is after 7 days.
    alter(spark, tmp_path, "SET TBLPROPERTIES ('delta.deletedFileRetentionDuration' = 'interval 0 hours')")
    section = (ROOT / "docs/reference/operations.md").read_text().partition("## Going back to earlier lists")[2]
    exec(re.search(r"```python\n(.*?)```", section, re.S)[1], {"spark": spark, "path": f"{tmp_path}/recommendations"})
    assert sorted(table(tmp_path, "recommendations").run_id) == ["good", "later"]


def test_a_table_with_deletion_vectors_is_left_to_spark(spark, shop, first_night, tmp_path):
    out = shutil.copytree(first_night[0], tmp_path / "out")
    name = f"delta.`{out}/recommendations`"
    spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('delta.enableDeletionVectors' = true)")
    spark.sql(f"DELETE FROM {name} WHERE rank > 2")
    assert len(record_of("explain", "--out", out, "--customer", 7)["list"]) == 2
    record_of("run", *shop.flags, "--out", out, "--run-date", DATE, "--k", 8)
    assert lists_of(spark.table(name)) == lists_of(table(first_night[0], "recommendations"))


@pytest.mark.parametrize(
    "command", [["status"], ["report"], ["explain", "--customer", "7"], ["explain", "--product", "3.0"]], ids=" ".join
)
def test_lookups_without_spark_give_its_answers(first_night, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    code = "import sys; sys.modules['pyspark'] = None; from fairrec_spark.cli import main; sys.exit(main())"
    command = [*command, "--run-date", DATE]
    process = [sys.executable, "-c", code, *command, "--out", first_night[0], "--json"]
    printed = subprocess.run(process, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    assert json.loads(printed.stdout) == record_of(*command, "--out", f"file:{first_night[0]}")
