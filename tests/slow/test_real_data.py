"""The four reference sets, straight from their files."""

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import FairRec
from tests.helpers import record_of, table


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
    assert record["inputs"]["interactions"]["rejected"]["no customer id"]["rows"] == 135_080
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


@pytest.mark.parametrize(
    ("name", "customers", "products"),
    [("lastfm", 1_892, 17_632), ("online-retail", 4_339, 3_665), ("restaurants", 138, 130), ("wines", 10_561, 1_007)],
)
def test_init_and_then_run_publish_with_no_edit(spark, reference, tmp_path, monkeypatch, name, customers, products):
    monkeypatch.chdir(tmp_path)
    assert not record_of("init", reference / "data" / name)["to_choose"]
    record = record_of("run", "--config", "fairrec.toml")
    assert (record["status"], record["customers"], record["products"]) == ("published", customers, products)
