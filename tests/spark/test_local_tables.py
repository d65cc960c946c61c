"""A local folder is written by delta-rs, and the same folder as a URI by Spark. Each takes what the other left."""

import datetime
import json
import shutil
import subprocess
import sys

import pyarrow as pa
import pytest
from chispa import assert_df_equality

from fairrec_spark.io.tables.by_spark import SparkOutput
from fairrec_spark.io.tables.local import CHECKPOINT_EVERY, LocalOutput
from fairrec_spark.io.tables.names import equals
from fairrec_spark.io.tables.output import Stamp, open_output
from fairrec_spark.io.transfer import Rows
from tests.helpers import DATE, lists_of, record_of, table
from tests.spark.test_publishing import first_night  # noqa: F401

# ruff: noqa: F811

NIGHT = datetime.date.fromisoformat(DATE)
CAMPAIGNS = ["mother's day", "50%/a=b ${env:HOME}\\", "夏", "null", " "]


def replace(output, campaign, run_id):
    rows = Rows(pa.table({"rank": pa.array([1], pa.int32())}), [("rank", "int")])
    output.write("recommendations", rows, Stamp(campaign, NIGHT, run_id), equals(campaign=campaign, run_date=NIGHT))


def test_commits_and_checkpoints_of_both_writers_mix(spark, tmp_path):
    local, by_spark = open_output(spark, str(tmp_path)), open_output(spark, f"file:{tmp_path}")
    assert (type(local), type(by_spark)) == (LocalOutput, SparkOutput)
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


def test_a_commit_that_loses_a_race_still_replaces_the_winner(spark, tmp_path, monkeypatch):
    from deltalake import DeltaTable

    output, commit = open_output(spark, str(tmp_path)), DeltaTable.create_write_transaction

    def after_a_rival(*arguments, **options):
        monkeypatch.undo()
        replace(output, "a", "rival")
        commit(*arguments, **options)

    monkeypatch.setattr(DeltaTable, "create_write_transaction", after_a_rival)
    replace(output, "a", "last")
    assert table(tmp_path, "recommendations").run_id.tolist() == ["last"]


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
def test_lookups_need_no_spark_and_give_its_answers(first_night, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    code = "import sys; sys.modules['pyspark'] = None; from fairrec_spark.cli import main; sys.exit(main())"
    command = [*command, "--run-date", DATE]
    process = [sys.executable, "-c", code, *command, "--out", first_night[0], "--json"]
    printed = subprocess.run(process, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    assert json.loads(printed.stdout) == record_of(*command, "--out", f"file:{first_night[0]}")
