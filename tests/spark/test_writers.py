"""What an output promises, on tables of a few rows and through each of the two writers."""

import datetime
import logging
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import PIPE, Popen

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from fairrec_spark.errors import InputError
from fairrec_spark.io.tables.names import between, equals
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import LOCKS, ForeignTable
from fairrec_spark.io.tables.table import Matching, MissingFiles, Stamp
from fairrec_spark.io.transfer import Rows
from tests.helpers import table

LISTS = "recommendations"
OLD, NEW = datetime.date(2025, 1, 1), datetime.date(2026, 3, 1)
ODD = "mother's 50% ${day}"
HOLD_LOCK = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]):\n print(flush=True)\n input()"


@pytest.fixture(scope="module", params=["", "file:"], ids=["delta-rs", "spark"])
def open_at(request, spark):
    def open_at(folder):
        output = open_output(spark, f"{request.param}{folder}")
        assert output.uses_arrow == (not request.param)
        return output

    return open_at


def publish(output, campaign, date, run_id, customer="Ann"):
    rows = Rows(pa.table({"customer_id": [customer]}), [("customer_id", "string")])
    output.write(LISTS, rows, Stamp(campaign, date, run_id), equals(campaign=campaign, run_date=date))


def store(output, run_id, facts=None):
    rows = Rows(pa.table({"facts": pa.array([facts], pa.string())}), [("facts", "string")])
    output.write("work_lists", rows, Stamp("mail", NEW, run_id, "key"))


@pytest.fixture(scope="module")
def output(open_at, tmp_path_factory):
    """Two campaigns, one of whose nights was published twice. The tests only read it."""
    output = open_at(tmp_path_factory.mktemp("writers"))
    publish(output, ODD, OLD, "odd", "Cy")
    publish(output, "mail", NEW, "replaced", "Bob")
    publish(output, "mail", NEW, "latest", "Ann")
    return output


def test_a_write_replaces_its_own_night_alone(output):
    rows = table(output.out.removeprefix("file:"), LISTS)
    assert sorted(zip(rows.campaign, rows.run_id, strict=True)) == [("mail", "latest"), (ODD, "odd")]


def test_rows_are_read_with_their_stamp(output):
    assert list(map(tuple, output.read(LISTS, equals(campaign=ODD)).collect())) == [(ODD, OLD, "odd", "Cy")]


def test_a_night_with_no_rows_has_the_columns(output):
    rows = output.read(LISTS, equals(campaign="none"))
    assert rows.dtypes == output.columns(LISTS) and rows.isEmpty()
    assert output.table(LISTS, equals(campaign="none"), ["customer_id"]).shape == (0, 2)
    assert output.first_run(LISTS, equals(campaign="none")) is None


def test_a_fetched_column_of_a_later_format_is_none(output):
    found = output.fetch(LISTS, between(NEW, NEW), ["run_date", "customer_id", "later"])
    assert found == [{"run_date": NEW, "customer_id": "Ann", "later": None}]


def test_an_id_matches_in_another_case_only_if_asked(output):
    assert output.fetch(LISTS, (), ["run_id"], Matching("customer_id", ["ann"])) == []
    assert output.fetch(LISTS, (), ["run_id"], Matching("customer_id", ["ann"], True)) == [{"run_id": "latest"}]


def test_many_rows_come_with_their_run(output):
    rows = output.table(LISTS, (), ["customer_id", "later"]).sort_by("run_id")
    assert rows.to_pydict() == {"run_id": ["latest", "odd"], "customer_id": ["Ann", "Cy"]}


def test_slices_are_the_partitions_with_rows(output):
    assert output.slices(LISTS, (), ["campaign", "run_date"]) == {("mail", NEW), (ODD, OLD)}


@pytest.mark.parametrize(("campaign", "date"), [("mail", NEW), (ODD, OLD), ("none", None)])
def test_the_latest_date_is_found_however_long_before_the_last_commit(output, campaign, date):
    assert output.latest_date(LISTS, equals(campaign=campaign)) == date


def test_a_replaced_night_is_read_from_the_history(output):
    assert output.as_written_by(LISTS, "replaced").first_run(LISTS, equals(campaign="mail")) == "replaced"
    assert output.first_run(LISTS, equals(campaign="mail")) == "latest"
    assert output.as_written_by(LISTS, "never") is None


def test_a_missing_table_is_named(output):
    with pytest.raises(InputError, match="spares"):
        output.read("spares")


def test_ids_of_another_type_are_refused(output):
    output.check_ids({"customer_id": "string"})
    with pytest.raises(InputError, match="bigint"):
        output.check_ids({"customer_id": "bigint"})


@pytest.mark.parametrize(
    ("properties", "error"),
    [(None, ForeignTable), ({}, ForeignTable), ({"fairrec.table": LISTS, "fairrec.format": "99"}, InputError)],
    ids=["plain files", "a shop's table", "a later release's"],
)
def test_what_is_not_ours_is_never_written_to(open_at, tmp_path, properties, error):
    folder = tmp_path / LISTS
    folder.mkdir()
    if properties is None:
        (folder / "notes.txt").write_text("mine")
    else:
        write_deltalake(folder, pa.table({"x": [1]}))
        DeltaTable(folder).alter.set_table_properties(properties, raise_if_not_exists=False)
    before = sorted(folder.rglob("*"))
    with pytest.raises(error):
        publish(open_at(tmp_path), "mail", NEW, "run")
    assert sorted(folder.rglob("*")) == before


def test_a_table_is_made_over_what_a_killed_run_left(open_at, tmp_path):
    log = tmp_path / LISTS / "_delta_log"
    log.mkdir(parents=True)
    (log / "_commit_1.json.tmp").write_text("{")
    (log / f".{0:020}.json.1.tmp").write_text("{")
    (log / f"{0:020}.json#1").write_text("{")
    publish(open_at(tmp_path), "mail", NEW, "run")
    assert table(tmp_path, LISTS).run_id.tolist() == ["run"]


def test_only_the_withdrawn_night_goes(open_at, tmp_path):
    output = open_at(tmp_path)
    publish(output, "mail", OLD, "stays")
    publish(output, "mail", NEW, "goes")
    output.withdraw(Stamp("mail", NEW, "goes"))
    assert table(tmp_path, LISTS).run_id.tolist() == ["stays"]


def test_pruning_frees_the_files_of_the_deleted_runs_alone(open_at, tmp_path):
    output = open_at(tmp_path)
    store(output, "a")
    store(output, "b")
    output.delete("work_lists", (("run_id", "<", "b"),))
    output.vacuum("work_lists", spare_uncommitted=False)
    assert table(tmp_path, "work_lists").run_id.tolist() == ["b"]
    assert len(list(tmp_path.glob("work_lists/??/*.parquet"))) == 1


def test_a_stage_is_whole_with_its_last_row_and_all_its_files(open_at, tmp_path):
    output = open_at(tmp_path)
    store(output, "cut off")
    store(output, "whole", facts="{}")
    assert output.whole_runs("work_lists", equals(key="key"), "facts") == ["whole"]
    next(tmp_path.glob("work_lists/??/*.parquet")).unlink()
    with pytest.raises(MissingFiles):
        output.whole_runs("work_lists", equals(key="key"), None)


@pytest.mark.parametrize("change", ["write", "delete", "vacuum"])
def test_a_change_waits_for_the_lock_of_another_process_until_that_dies(open_at, tmp_path, caplog, change):
    output = open_at(tmp_path)
    store(output, "first")
    log = Path(tmp_path, "work_lists", "_delta_log")
    before = sorted(log.iterdir())
    changes = {
        "write": lambda: store(output, "second"),
        "delete": lambda: output.delete("work_lists", ()),
        "vacuum": lambda: output.vacuum("work_lists", spare_uncommitted=True),
    }
    caplog.set_level(logging.DEBUG, "filelock")
    command = [sys.executable, "-c", HOLD_LOCK, tmp_path / LOCKS / "work_lists"]
    with ThreadPoolExecutor(1) as pool, Popen(command, stdin=PIPE, stdout=PIPE) as rival:
        rival.stdout.readline()
        changed = pool.submit(changes[change])
        while not (changed.done() or "not acquired" in caplog.text):
            time.sleep(0.01)
        assert not changed.done() and sorted(log.iterdir()) == before
        rival.kill()
        changed.result()
    assert len(table(tmp_path, "work_lists")) == {"write": 2, "delete": 0, "vacuum": 1}[change]
