"""The guards, taking a night back, and mending an export at the hour of sending."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from fairrec_spark import FairRec, InputError
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import history, removal
from tests.helpers import (
    DATE,
    by_delta_rs_and_slowly_by_spark,
    fairrec,
    files_of,
    holding,
    lists_of,
    record_of,
    table,
)

NEXT = "2026-03-02"
SETTINGS = """
interactions = "orders.csv"
time_col = "at"
rank = 2
iterations = 1
catalog = "products.csv"
catalog_where = "stock > 0"
max_exposure_col = "stock"
max_per_producer = 2
audience = "people.csv"
audience_where = "consent = 'yes'"
eligible_where = "customer.age >= product.min_age"
suppress = "left.csv"
k = 3
spares = 4
max_age_days = 5
out = "out"
"""
PEOPLE = pd.DataFrame({"customer_id": [f"Buyer{u}@x.example" for u in range(10, 42)], "age": 30, "consent": "yes"})
PEOPLE = PEOPLE.assign(first_name=[f"Name{u}" for u in range(10, 42)])
PEOPLE.loc[0, "consent"] = "no"
PRODUCTS = pd.DataFrame({"product_id": range(16), "producer_id": np.arange(16) % 5, "stock": 50, "min_age": 0})


@pytest.fixture(scope="module")
def good_night(spark, tmp_path_factory):
    """Of 32 people, the first gave no consent, the second has left, and the last two have bought nothing."""
    folder = tmp_path_factory.mktemp("unattended")
    bought = {"customer_id": PEOPLE.customer_id[:30].repeat(2), "product_id": np.arange(60) * 7 % 15, "at": DATE}
    orders = pd.concat([pd.DataFrame(bought), PEOPLE[:2][["customer_id"]].assign(at=DATE)])
    orders = orders.astype({"product_id": "Int64"})
    files = {"orders": orders, "products": PRODUCTS, "people": PEOPLE, "left": PEOPLE.customer_id[1:2].str.upper()}
    for name, rows in files.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    (folder / "shop.toml").write_text(SETTINGS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return folder, record_of("run", "--config", "shop.toml", "--run-date", DATE)


@pytest.fixture
def first(good_night, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(good_night[0], tmp_path / "shop"))
    return good_night[1]


def test_the_record_has_the_nights_figures(first):
    assert first["vitals"] == {
        "customers": 30,
        "products": 16,
        "rows_used": 60,
        "score_rows_used": None,
        "set_aside_share": pytest.approx(2 / 62),
        "customers_without_history_share": 2 / 30,
        "products_without_history_share": 1 / 16,
        "suppressed": 1,
        "newest_interaction": f"{DATE}T00:00:00Z",
    }


def test_the_record_names_nobody_who_must_not_be_written_to(first):
    stored = table("out", "runs").to_json().lower()
    assert "buyer10@" not in stored and "buyer11@" not in stored and "buyer41@" in stored and "name12" not in stored


def test_a_bad_night_stops_before_training_until_it_is_accepted(first):
    run = ["run", "--config", "shop.toml", "--run-date"]
    stale = fairrec(*run, "2026-03-07", status=2).err
    assert f"is of {DATE}, 6 days before the run date" in stale and "Training" not in stale
    PEOPLE.customer_id[:0].to_csv("left.csv", index=False)
    stopped = fairrec(*run, NEXT, status=2).err
    moved = "went from 1 usable row to 0"
    assert moved in stopped and "Collecting" not in stopped
    assert "--accept-change" in fairrec("status", "--out", "out", "--run-date", NEXT, status=1).out
    assert "no published lists" in fairrec("export", "--out", "out", "--run-date", NEXT, status=2).err

    accepted = fairrec(*run, NEXT, "--accept-change", "--report", "r.html", "--json")
    record = json.loads(accepted.out)
    assert record["accepted_change"] and record["last_night"]["vitals"] == first["vitals"]
    assert any(moved in warning for warning in record["warnings"])
    with open("r.html") as page:
        assert f"On {DATE}" in accepted.err and f"On {DATE}" in page.read()


def test_given_scores_are_guarded_too(shop, out, tmp_path):
    pd.read_parquet(shop.flags[1])[:100].to_parquet(tmp_path / "few.parquet")
    run = ["run", *shop.flags, "--out", out, "--run-date", NEXT, "--customer-factors", tmp_path / "few.parquet"]
    assert "went from 300 rows to 100" in fairrec(*run, status=2).err


def test_an_export_is_mended_from_the_inputs_as_they_are_now(first):
    published = table("out", "recommendations").astype({"product_id": int})
    lists, spares = lists_of(published), lists_of(table("out", "spares").astype({"product_id": int}))
    assert all(len(spares[u]) == 4 and not set(spares[u]) & set(lists[u]) for u in lists)
    gone, scarce, adult = published.product_id.value_counts().index[:3]
    products = PRODUCTS.assign(price="9\n99").set_index("product_id")
    products.loc[gone, "stock"], products.loc[scarce, "stock"], products.loc[adult, "min_age"] = 0, 1, 18
    products.to_csv("products.csv")
    ids = PEOPLE.customer_id
    people = PEOPLE.assign(customer_id=ids.str.lower(), age=[30, 9] * 16, consent=["no", "yes", "no"] + ["yes"] * 29)
    people.to_csv("people.csv", index=False)
    ids[1:4:2].to_csv("left.csv", index=False)
    pd.DataFrame({"customer_id": [ids[4].upper()], "product_id": lists[ids[4]][:1]}).to_csv("no.csv", index=False)

    flags = ["--exclude", "no.csv", "--export-audience-cols", "first_name", "--export-cols", "price"]
    found = record_of("export", "--out", "out", "--run-date", DATE, "--export", "now.jsonl", *flags)["recheck"]
    with open("now.jsonl") as file:
        lines = [json.loads(line) for line in file]
    sent = {line["customer_id"]: [int(each["product_id"]) for each in line["products"]] for line in lines}
    assert list(sent) == ids[4:].tolist() and found["customers_dropped"] == 2
    assert lines[0]["first_name"] == "Name14" and lines[0]["products"][0]["price"] == "9\n99"
    assert all([each["rank"] for each in line["products"]] == [1, 2, 3] for line in lines)
    shown = pd.Series([p for row in sent.values() for p in row]).value_counts()
    assert gone not in shown and shown[scarce] == 1
    for place, u in list(enumerate(ids))[4:]:
        barred = {gone, *([adult] if place % 2 else []), *(lists[u][:1] if place == 4 else [])}
        barred |= {scarce} - set(sent[u])
        expected = []
        for p in (p for p in lists[u] + spares[u] if p not in barred):
            expected += [p] if len(expected) < 3 and sum(q % 5 == p % 5 for q in expected) < 2 else []
        assert sent[u] == expected
    assert found["lists_changed"] == sum(sent[u] != lists[u] for u in sent)
    floors = table("out", "exposure").set_index("product_id").floor
    missed = {f"product {p}" for p, floor in floors.items() if shown.get(int(p), 0) < floor}
    assert {each["who"] for each in found["floors_missed"]} == missed and f"product {gone}" in missed
    assert table("out", "recommendations").astype({"product_id": int}).equals(published)


def test_contacts_get_the_audiences_columns_on_one_line(spark, first):
    people = PEOPLE.assign(greeting="a\r\nb")[:-1]
    people = spark.createDataFrame(pd.concat([people, people[-1:].assign(greeting="other")]))
    exporter = FairRec(out="out", export_layout="contacts", export_audience_cols="greeting", export_id_col="person")
    done = exporter.export("contacts.csv", audience=people, run_date=DATE)
    rows = pd.read_csv("contacts.csv")
    assert list(rows)[:3] == ["person", "greeting", "product_1"] and set(rows.greeting) == {"a b"}
    assert (len(rows), done.left_out) == (28, 2)


def test_ids_are_not_exported_under_the_name_of_another_column_of_the_audience(first):
    with pytest.raises(InputError, match="export_audience_cols first_name"):
        FairRec(out="out", export_id_col="first_name").export("contacts.csv", recheck=False, run_date=DATE)


@by_delta_rs_and_slowly_by_spark
def test_a_withdrawn_night_is_not_sent_or_counted_until_it_is_run_again(shop, out):
    night = ["--out", out, "--run-date", NEXT]
    fairrec("run", *shop.flags, *night, "--k", 2)
    assert "Withdrew 600 recommendations" in fairrec("withdraw", *night).out
    assert "was withdrawn" in fairrec("status", *night, status=1).out
    assert "was withdrawn" in fairrec("export", *night, "--export", out.parent / "e.csv", status=2).err
    if "%" not in out.name:
        later = record_of("run", *shop.flags, "--out", out, "--run-date", "2026-03-03", "--no-repeat-days", 1)
        assert (later["last_night"]["run_date"], later["recently_published"]) == (DATE, 0)
        fairrec("run", *shop.flags, *night, "--k", 2)
        assert not record_of("status", *night)["withdrawn"]


@pytest.mark.parametrize(("owner", "step", "stands"), [(Output, "withdraw", True), (removal, "_finish", False)])
def test_a_withdrawal_that_dies_is_whole_or_not_at_all(spark, out, monkeypatch, owner, step, stands):
    night = ["--out", out, "--run-date", DATE]
    with monkeypatch.context() as patch:
        patch.setattr(owner, step, None)
        fairrec("withdraw", *night, status=1)
    assert record_of("status", *night, status=int(not stands))["withdrawn"] != stands
    assert len(history.published_between(open_output(spark, str(out)), "default", None, None)) == stands
    assert bool(FairRec(out=out).withdraw(DATE).run_id) == stands
    assert table(out, "runs").status.tolist() == ["withdrawn"] and table(out, "recommendations").empty
    assert "no published lists" in fairrec("withdraw", "--out", out, "--run-date", NEXT, status=2).err


def test_forget_removes_exactly_the_named_customers(first):
    erased = first["view"]["samples"][0]["customer"]
    pd.DataFrame({"customer_id": [f" {erased.upper()}", "nobody"]}).to_csv("erased.csv", index=False)
    before = {name: table("out", name) for name in ("recommendations", "spares", "factors", "candidates", "exposure")}
    properties = DeltaTable("out/recommendations").metadata().configuration
    assert holding("out", erased) >= {"recommendations", "spares", "runs", "candidates"}
    done = record_of("forget", "--out", "out", "--customers", "erased.csv")
    assert (done["named"], done["found"], done["rows"]["recommendations"], done["records"]) == (2, 1, 3, 1)
    assert not holding("out", erased)
    for name, rows in before.items():
        others = rows[rows.customer_id != erased] if "customer_id" in rows else rows
        assert sorted(map(str, table("out", name).to_numpy().tolist())) == sorted(map(str, others.to_numpy().tolist()))
    assert DeltaTable("out/recommendations").metadata().configuration == properties
    assert record_of("train", "--config", "shop.toml", "--run-date", DATE)["reused"] == []


def test_nothing_is_forgotten_in_a_dry_run(spark, out):
    customers = spark.createDataFrame([("7.0",)], ["id"])
    files = files_of(out)
    assert FairRec(out=out).forget(customers, dry_run=True).rows["recommendations"] == 8
    assert files_of(out) == files
