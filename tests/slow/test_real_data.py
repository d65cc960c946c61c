"""The four reference sets, straight from their files."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import FairRec
from tests.helpers import fairrec, record_of, table


def columns(customer, product, value):
    return ["--customer-col", customer, "--product-col", product, "--value-col", value]


def beats_most_popular(record):
    found = record["accuracy"]["methods"]
    return all(found["top-k"][metric] > found["most-popular"][metric] for metric in ("recall_at_k", "ndcg_at_k"))


def test_lastfm(spark, reference, tmp_path):
    source = ["--interactions", reference / "data/lastfm/user_artists.dat", *columns("userID", "artistID", "weight")]
    record = record_of("run", *source, "--k", 20, "--alpha", 1, "--holdout", 0.2, "--out", tmp_path)
    rows = table(tmp_path, "recommendations")
    assert rows.groupby("customer_id").product_id.nunique().value_counts().to_dict() == {20: 1_892}
    assert (rows.product_id.value_counts() >= 2).sum() == 17_632
    assert record["audit"]["passed"] and beats_most_popular(record)


def test_online_retail(spark, reference, tmp_path):
    source = ["--interactions", reference / "data/online-retail", *columns("CustomerID", "StockCode", "Quantity")]
    record = record_of("run", *source, "--k", 20, "--holdout", 0.2, "--out", tmp_path)
    assert record["inputs"]["interactions"]["rows"] == 541_909
    assert record["inputs"]["interactions"]["rejected"]["no customer id"]["rows"] == 134_071  # and 1,009 fees
    assert record["audit"]["passed"] and beats_most_popular(record)


def test_amazon_magazines(spark, reference, tmp_path):
    record = record_of(
        "run", "--interactions", reference / "data/amazon-magazines", *columns(2, 1, 3), "--out", tmp_path
    )
    assert (record["customers"], record["products"]) == (72_098, 2_428)
    assert record["audit"]["passed"] and record["audit"]["envy_check"] == "full"


def test_restaurants(spark, reference):
    folder = reference / "data/restaurants"
    files = {"interactions": "ratings", "customer_locations": "customers", "product_locations": "places"}
    options = {name: folder / f"{file}.csv" for name, file in files.items()}
    options |= {"customer_col": "userID", "product_col": "placeID", "value_col": "rating", "include_seen": True}
    assert FairRec(k=14, alpha=1, **options).recommend().record["audit"]["passed"]
    rows = pd.DataFrame(row.asDict() for row in FairRec(k=130, **options).recommend().recommendations.collect())
    expected = np.loadtxt(reference / "cases/restaurant_scores.csv", delimiter=",")
    np.testing.assert_allclose(
        rows.pivot(index="customer_id", columns="product_id", values="score"), expected, rtol=2e-9
    )


def first_night(*arguments):
    """Do what `init` says to do next, and give the run's record."""
    printed = fairrec("init", *arguments).out
    assert "CHOOSE" not in printed
    run, export = (shlex.split(line)[1:] for line in printed.splitlines()[-2:])
    record = record_of(*run)
    fairrec(*export)
    return record


@pytest.mark.parametrize(
    ("name", "customers", "products"),
    [("lastfm", 1_892, 17_631), ("restaurants", 138, 130), ("wines", 10_561, 1_007)],
)
def test_init_and_then_run_publish_with_no_edit(spark, reference, tmp_path, monkeypatch, name, customers, products):
    monkeypatch.chdir(tmp_path)
    record = first_night(reference / "data" / name)
    assert (record["status"], record["customers"], record["products"]) == ("published", customers, products)


def test_the_readmes_steps_mail_only_products_to_those_who_consent(spark, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    orders = pd.concat(map(pd.read_csv, sorted((reference / "data/online-retail").glob("*.gz"))))
    orders.to_csv("orders.csv", index=False)
    sold = orders.query("Quantity > 0 and UnitPrice > 0").dropna(subset="Description")
    products = sold.drop_duplicates("StockCode", keep="last")[["StockCode", "Description"]]
    products.to_csv("products.csv", index=False)
    ids = pd.Series(orders.CustomerID.dropna().unique().astype(int))
    people = pd.DataFrame({"CustomerID": ids, "email": ids.map("c{}@example.com".format)})
    people["accepts_marketing"] = ids % 5 > 0
    people.to_csv("customers.csv", index=False)
    Path("unsubscribed").mkdir()
    people.email[ids % 7 == 0].to_csv("unsubscribed/today.csv", index=False)

    record = first_night("orders.csv", "products.csv", "--audience", "customers.csv", "--suppress", "unsubscribed/")
    mail = pd.read_csv("mail.csv", dtype={"product_id": str})
    assert set(mail.customer_id) == set(ids[(ids % 5 > 0) & (ids % 7 > 0)])
    assert not set(mail.product_id) & {"POST", "DOT", "C2", "M", "BANK CHARGES", "AMAZONFEE", "S", "B", "D"}
    offered = set(table("lists", "exposure").product_id)
    assert offered >= set(products.StockCode[products.Description.str.contains("WRAP")].astype(str))
    assert record["audit"]["passed"]
