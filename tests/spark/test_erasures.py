"""An erasure lasts, and a dead run does not hold it up."""

import datetime
import hashlib
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairrec_spark import FairRec, InputError
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.published import history, liveness
from tests.helpers import DATE, fairrec, holding, record_of, table
from tests.reading import read_all

ERASED = "c01@example.com"
TOMORROW = datetime.date.today() + datetime.timedelta(days=2)


@pytest.fixture(scope="module")
def erasure(mail_night, tmp_path_factory):
    folder = shutil.copytree(mail_night[0], tmp_path_factory.mktemp("erased") / "shop")
    (folder / "erased.csv").write_text(f"customer_id\n{ERASED.upper()}\n")
    fairrec("forget", "--out", folder / "lists", "--customers", folder / "erased.csv")
    return folder


@pytest.fixture
def erased(erasure, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(erasure, tmp_path / "shop"))


def add_order(date):
    with open("orders.csv", "a") as file:
        file.write(f"9999,{ERASED},P30,1,10,{date} 12:00\n")


def history_of_the_erased(inputs):
    return [row.product for row in inputs.history.frame.where(f"customer = '{ERASED}'").collect()]


def test_the_next_night_holds_nothing_of_an_erased_customer(erased):
    add_order("2026-03-09")  # A row that is set aside would be the record's example.
    orders = ["--interactions", "orders.csv", "--time-col", "date", "--rank", 2, "--iterations", 1, "--k", 5]
    record = record_of(
        "run", *orders, "--out", "lists", "--campaign", "all", "--run-date", DATE, "--export", "mail.csv"
    )
    assert record["inputs"]["interactions"]["rejected"]["erased customer"]["rows"] == 4
    assert ERASED not in Path("mail.csv").read_text()
    assert not holding("lists", ERASED)


def test_an_order_that_arrives_late_lets_nobody_back_in(spark, erased):
    add_order("2026-02-20")
    inputs = read_all(spark, with_erasures=True)
    assert history_of_the_erased(inputs) == []
    assert inputs["audience"].frame.where(f"customer = '{ERASED}'").isEmpty()


def test_a_later_order_lets_the_customer_back_in_without_their_history(spark, erased):
    add_order(TOMORROW)
    assert history_of_the_erased(read_all(spark, with_erasures=True, run_date=TOMORROW)) == ["P30"]


def test_the_suppression_of_an_erased_id_still_bars_its_address(spark, erased):
    twins = {"customer_id": [ERASED, "c02@example.com", "c03@example.com"], "email": ["a@x.example"] * 2 + [None]}
    pd.DataFrame(twins).to_csv("customers.csv", index=False)
    Path("unsubscribed.csv").write_text(f"customer_id\n{ERASED}\n")
    inputs = read_all(spark, with_erasures=True, audience_where=None)
    assert [row.customer for row in inputs["suppress"].frame.collect()] == ["c02@example.com"]


def test_the_hash_of_an_erased_id_is_salted(erased):
    rows = table("lists", "erasures")
    (salt,) = set(rows.salt)
    assert len(salt) == 32 and hashlib.sha256(f"{salt}{ERASED}".encode()).hexdigest() in set(rows.hash)


@pytest.fixture
def unfinished(spark, mail_shop):
    output = open_output(spark, os.path.abspath("lists"))
    history.save_json(output, mail_shop | {"status": "running", "started_at": history.now().isoformat()})
    return output


def test_a_run_on_this_disk_is_alive_only_while_it_holds_its_lock(unfinished, mail_shop):
    alive = liveness.staying_alive(unfinished, mail_shop["run_id"], save_heartbeat=None)
    with alive, pytest.raises(InputError, match=mail_shop["run_id"]):
        FairRec(out="lists").forget("unsubscribed.csv")
    assert liveness.live_runs(unfinished) == {}


@pytest.mark.parametrize(("minutes", "is_alive"), [(6, True), (21, False)])
def test_a_run_on_other_storage_is_alive_by_its_heartbeat(unfinished, mail_shop, monkeypatch, minutes, is_alive):
    monkeypatch.setattr(unfinished, "lock_file", lambda name: None)
    beat = history.now() - datetime.timedelta(minutes=minutes)
    history.save_json(unfinished, mail_shop | {"status": "running", "alive_at": beat.isoformat()})
    assert bool(liveness.live_runs(unfinished)) == is_alive


def test_the_report_names_no_customer(mail_shop):
    fairrec("report", "--out", "lists", "--run-date", DATE)
    page = Path("report.html").read_text()
    assert "Customer C" in page and "@example.com" not in page
