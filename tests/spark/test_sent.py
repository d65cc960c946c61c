"""An export records what it sent, and everything that counts exposure goes by that record."""

import datetime
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairrec_spark.published import history, sending
from tests.helpers import DATE, fairrec, holding, lists_of, record_of, table

CONFIG = ["--config", "fairrec.toml"]
EXPORT = ["export", *CONFIG, "--run-date", DATE, "--export", "mail.csv"]
SOLD_OUT = ["P01", "P02", "P03"]
PAIR = ["customer_id", "product_id"]


def sell_out():
    products = pd.read_csv("products.csv")
    products.loc[products.product_id.isin(SOLD_OUT), "stock"] = 0
    products.to_csv("products.csv", index=False)


def statement():
    found = record_of("statement", "--out", "lists")
    return found, pd.DataFrame(found["rows"]).set_index("product_id")


@pytest.fixture(scope="module")
def exported_night(mail_night, tmp_path_factory):
    """The shop after three products have sold out and the night was exported."""
    folder = shutil.copytree(mail_night[0], tmp_path_factory.mktemp("exported") / "shop")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        sell_out()
        fairrec(*EXPORT)
    return folder


@pytest.fixture
def mailed(exported_night, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(exported_night, tmp_path / "shop"))
    return pd.read_csv("mail.csv")


def test_the_record_holds_the_rows_of_the_file(mailed):
    sent = table("lists", "sent")
    assert list(sent) == [*table("lists", "recommendations"), "exported_at"]
    assert lists_of(sent) == lists_of(mailed)


def test_a_statement_counts_what_was_sent(mailed):
    found, rows = statement()
    assert rows.exposure[rows.exposure > 0].to_dict() == mailed.product_id.value_counts().to_dict()
    assert found["totals"]["missed"] >= len(SOLD_OUT)


def test_a_statement_gives_the_reason_for_a_gap(mailed):
    rows = statement()[1].loc[SOLD_OUT]
    assert set(rows.gap) == {"sold out on 1 March"} and (rows.planned >= rows.floor).all()


def test_a_rerun_leaves_the_record_as_it_was(mailed):
    before = statement()[0]
    fairrec("run", *CONFIG, "--run-date", DATE, "--k", 2)
    assert statement()[0] == before


def test_the_last_export_of_a_day_counts(mailed):
    fairrec(*EXPORT, "--no-recheck")
    assert lists_of(table("lists", "sent")) == lists_of(table("lists", "recommendations"))


def test_an_export_of_a_later_day_is_not_recorded(mailed, monkeypatch):
    later = history.now() + datetime.timedelta(hours=25)
    monkeypatch.setattr(history, "now", lambda: later)
    assert not record_of(*EXPORT, "--no-recheck")["export_recorded"]
    assert lists_of(table("lists", "sent")) == lists_of(mailed)


def test_a_dry_run_writes_the_file_alone(mail_shop):
    fairrec(*EXPORT, "--no-recheck", "--dry-run")
    assert Path("mail.csv").exists() and not Path("lists/sent").exists()


def test_repeating_a_killed_export_records_its_file(mail_shop, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sending, "record_export", lambda *_: 1 / 0)
        fairrec(*EXPORT, "--no-recheck", status=1)
    fairrec(*EXPORT, "--no-recheck")
    assert lists_of(table("lists", "sent")) == lists_of(pd.read_csv("mail.csv"))


def test_only_exported_nights_count_once_there_is_one(mailed):
    second = record_of("run", *CONFIG, "--run-date", "2026-03-02")
    found = statement()[0]
    assert (found["nights_left_out"], found["totals"]["exposure"]) == (1, len(mailed))
    published = table("lists", "recommendations").query("run_id == @second['run_id']")
    assert second["last_mail"]["repeated_share"] == len(published.merge(mailed[PAIR])) / len(published)

    third = record_of("run", *CONFIG, "--run-date", "2026-03-03", "--no-repeat-days", 7)
    tonight = table("lists", "recommendations").query("run_id == @third['run_id']")[PAIR]
    assert third["recently_published"] == len(mailed) and tonight.merge(mailed[PAIR]).empty


def test_a_withdrawn_night_loses_its_record(mailed):
    assert record_of("withdraw", "--out", "lists", "--run-date", DATE)["exported_at"]
    assert all(table("lists", name).empty for name in ("sent", "sent_exposure", "exports"))


def test_pruning_keeps_the_totals_of_what_was_sent(mailed):
    before = statement()[0]["rows"]
    fairrec("prune", "--out", "lists", "--published-before", "2026-03-02")
    assert table("lists", "sent").empty and statement()[0]["rows"] == before


@pytest.mark.slow
def test_an_erasure_reaches_the_record(mailed):
    mailed.customer_id[:1].to_csv("erased.csv", index=False)
    fairrec("forget", "--out", "lists", "--customers", "erased.csv")
    assert not holding("lists", mailed.customer_id[0])


def test_a_floor_that_an_export_missed_is_made_up_at_the_next_mail(spark, shop, tmp_path):
    products = pd.DataFrame({"product_id": range(40), "stock": 5})
    catalog = tmp_path / "catalog.parquet"
    products.to_parquet(catalog)
    out = ["--out", tmp_path / "out", "--run-date"]
    run = ["run", *shop.flags, "--catalog", catalog, "--k", 4, "--alpha", 0.3, "--floor-nights", 2, *out]
    floor = record_of(*run, DATE)["floor"]
    weakest = table(tmp_path / "out", "exposure").sort_values("top_k_exposure").product_id.iloc[0]
    products.assign(stock=5 * (products.product_id != weakest)).to_parquet(catalog)
    fairrec("export", *out, DATE, "--export", tmp_path / "mail.csv")
    products.to_parquet(catalog)
    record_of(*run, "2026-03-02")  # which is never sent
    record = record_of(*run, "2026-03-08")
    tonight = table(tmp_path / "out", "exposure").query("run_id == @record['run_id']").set_index("product_id")
    assert tonight.floor[weakest] == floor > tonight.floor.median()
    assert [night["run_date"] for night in record["window"]["counted"]] == [DATE, "2026-03-08"]
