"""Floors for what is still sold, boosts, several campaigns, and the statement."""

import json

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import Factors, FairRec, InputError, allocate
from fairrec_spark.published import exposure_totals
from fairrec_spark.record import STILL_SOLD
from tests.helpers import DATE, as_lists, fairrec, lists_of, record_of, table
from tests.reading import assert_rows, recommend

IDS = np.arange(40)
CATALOG = pd.DataFrame(
    {"product_id": IDS, "producer_id": [f"seller{p % 4}" for p in IDS], "name": [f"=Item {p}" for p in IDS]}
)
# Product p last sold 4 * p days ago, but the last two never did.
SOLD = pd.DataFrame(
    {"customer_id": IDS[:38], "product_id": IDS[:38], "at": pd.Timestamp(DATE) - pd.to_timedelta(4 * IDS[:38], "D")}
)
IS_LIVE = (IDS < 23) | (IDS >= 38)


@pytest.fixture(scope="module")
def month(spark, shop, tmp_path_factory):
    """The flags of a shop, and its output: a rerun, a failed run, a withdrawn night, and floors of either kind."""
    folder = tmp_path_factory.mktemp("month")
    CATALOG.assign(margin=["3", "", "0.5", "N/A"] * 10).to_csv(folder / "catalog.csv", index=False)
    SOLD.to_csv(folder / "sold.csv", index=False)
    flags = [*shop.flags, "--catalog", folder / "catalog.csv", "--k", 4, "--out", folder / "out", "--order", "id"]
    sold = ["--interactions", folder / "sold.csv", "--time-col", "at", "--include-seen"]
    plain = record_of("run", *flags, *sold, "--run-date", DATE, "--report", folder / "plain.html")
    ruled = record_of("run", *flags, *sold, "--run-date", DATE, "--floor-where", STILL_SOLD, "--boost-col", "margin")
    by_producer = ["--floor-by", "producer", "--floor-where", "product_id > 3 AND producer_id <> 'seller3'"]
    record_of("run", *flags, "--run-date", "2026-03-02", *by_producer, "--alpha", 0.9)
    fairrec("run", *flags, "--run-date", "2026-03-02", "--k", 41, status=2)
    record_of("run", *flags, "--run-date", "2026-03-03")
    fairrec("withdraw", "--out", folder / "out", "--run-date", "2026-03-03")
    return folder, flags, plain, ruled


def published(folder, name):
    rows = table(folder / "out", name)
    return rows[rows.run_id.isin(table(folder / "out", "recommendations").run_id)]


def test_the_report_names_the_dear_floors(month):
    folder, _, plain, _ = month
    costs = plain["view"]["costs"]
    dearest = int(costs["dearest"][0]["label"].split()[1])
    assert costs["dearest"][0]["days_since_last"] == (4 * dearest if dearest < 38 else None)
    assert costs["idle_products"] == 15 and "To promise those nothing" in (folder / "plain.html").read_text()


def test_floors_go_to_what_still_sells(month):
    folder, _, plain, ruled = month
    exposure = published(folder, "exposure").query("run_id == @ruled['run_id']").sort_values("product_id")
    assert exposure.floor.tolist() == (plain["floor"] * IS_LIVE).tolist()
    assert (ruled["floors"], ruled["floored"], ruled["boosted"]) == (25, {"products": 25, "undecided": 0}, 20)


def test_floors_hold_by_the_boosted_scores(month, shop):
    folder, _, plain, ruled = month
    boosted = Factors(shop.customers, (shop.products * np.tile([3, 1, 0.5, 1], 10)[:, None]).astype(np.float32))
    expected = allocate(boosted, 4, 0, min_exposure=plain["floor"] * IS_LIVE).products
    rows = published(folder, "recommendations")
    assert lists_of(rows[rows.run_id == ruled["run_id"]]) == as_lists(expected, 40)
    explained = fairrec("explain", "--out", folder / "out", "--run-date", DATE, "--product", 24).out
    assert "has no common floor" in explained and "boost of 3" in explained


def test_a_producers_floor_is_filled_by_the_products_that_meet_the_condition(month):
    lists = published(month[0], "recommendations").astype({"run_date": str}).query("run_date == '2026-03-02'")
    for_floors = lists.query("reason == 'floor'").product_id
    assert for_floors.min() > 3 and (for_floors % 4).value_counts().to_dict() == {0: 270, 1: 270, 2: 270}
    producers = published(month[0], "producers").query("run_id == @lists.run_id.iloc[0]")
    assert producers.sort_values("producer_id").floor.tolist() == [270, 270, 270, 0]


def test_the_statement_is_the_sum_of_the_published_nights(month, monkeypatch):
    folder = month[0]
    monkeypatch.setattr(exposure_totals, "ROWS_AT_ONCE", 40)
    counts = ["floor", "exposure", "top_k_exposure", "attention"]
    for by, name in (("product", "exposure"), ("producer", "producers")):
        nights = published(folder, name).groupby(f"{by}_id")
        expected = nights[counts].sum().assign(nights=nights.size()).reset_index()
        found = record_of("statement", "--out", folder / "out", "--by", by, "--export", folder / f"{by}.csv")
        assert pd.DataFrame(found["rows"])[list(expected)].to_dict("list") == expected.to_dict("list")
        assert [night["run_date"] for night in found["nights"]] == [DATE, "2026-03-02"] and not found["totals"][
            "missed"
        ]
    exported = pd.read_csv(folder / "product.csv")
    assert (
        list(exported) == ["product_id", "name", "producer_id", "nights", *counts, "planned", "gap"]
        and exported.name[0] == "'=Item 0"
    )
    assert "--by producer" in fairrec("statement", "--out", folder / "out", "--producer", "x", status=2).err


@pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
def test_a_sellers_page_has_their_sales_alone(month, spark):
    folder = month[0]
    listed = (
        published(folder, "recommendations").query("customer_id < 50")[["customer_id", "product_id"]].drop_duplicates()
    )
    orders = spark.createDataFrame(listed.assign(at="2026-03-03 09:00:00", total=2.5))
    shop = FairRec(out=folder / "out", time_col="at", revenue_col="total", report=folder / "run.html")
    found = shop.statement(orders, producer="seller1", report=folder / "seller.html")
    sold = listed.query("product_id % 4 == 1").product_id.value_counts()
    assert found.table.query("list_purchases > 0").set_index("product_id").revenue.to_dict() == (2.5 * sold).to_dict()
    page = (folder / "seller.html").read_text()
    assert "Item 1 " in page and "no measure of its effect" in page and not (folder / "run.html").exists()
    assert "Item 2 " not in page and "seller2" not in page + json.dumps(found.record)


def test_a_push_does_not_repeat_the_mornings_mail(shop, out):
    others = ["--no-repeat-days", 1, "--no-repeat-campaigns", "default,typo"]
    push = record_of("run", *shop.flags, "--out", out, "--run-date", DATE, "--campaign", "push", *others)
    assert not table(out, "recommendations").duplicated(["customer_id", "product_id"]).any()
    assert [each for each in push["warnings"] if "names 'typo'" in each] == push["warnings"] != []


def test_a_product_takes_its_rules_from_its_variants(spark):
    scores = spark.createDataFrame(
        [(u, p, 2.0 + (p == "a")) for u in "wxyz" for p in "ab"], ["customer_id", "product_id", "score"]
    )
    rows = [("a1", "a", "no", "1"), ("b1", "b", "no", "2"), ("b2", "b", "yes", "2")]
    catalog = spark.createDataFrame(rows, ["product_id", "parent", "history", "boost"])
    options = {"k": 1, "alpha": 1, "parent_col": "parent", "boost_col": "boost", "floor_where": "history = 'yes'"}
    run = recommend(scores, inputs={"catalog": catalog}, **options)
    assert_rows(run.exposure.select("product_id", "floor", "exposure"), [("a", 0, 0), ("b", 2, 4)])
    assert_rows(run.recommendations.select("score").distinct(), [(4.0,)])
    with pytest.raises(InputError, match="boosts that are not above 0"):
        recommend(scores, inputs={"catalog": catalog.replace("2", "0")}, **options)
