"""What must still be right once the inputs have changed: kept models, arms, exports, and `measure`."""

import re
import tarfile

import pandas as pd
import pytest
from chispa import assert_df_equality

from fairrec_spark.stages import sales
from tests.helpers import CASES, DATE, fairrec, record_of, table
from tests.reading import read

MEASURE = CASES / "pitfalls/measure"


@pytest.fixture(autouse=True)
def folder(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(rows, date, *more):
    rows.to_csv("in.csv", index=False)
    flags = ["--interactions", "in.csv", "--rank", 2, "--iterations", 1, "--retrain-days", 7, "--k", 2, "--out", "out"]
    return record_of("run" if "--slice" in more else "train", *flags, "--run-date", date, *more)


def test_two_shops_in_one_output_keep_their_own_models(shop):
    ours, theirs = shop.purchases[:1_500], shop.purchases[1_500:]
    arm = ["--slice", "0-50", "--campaign"]
    first = [train(ours, DATE, *arm, "ours"), train(theirs, DATE, "--campaign", "theirs")]
    second = [train(ours[1:], "2026-03-02", *arm, "ours"), train(theirs[1:], "2026-03-02", *arm, "theirs")]
    assert [run["model"]["entry"] for run in second] == [run["model"]["entry"] for run in first]


def test_a_model_is_trained_again_for_new_ids_or_another_way_of_reading(shop):
    train(shop.purchases, DATE)
    renamed = shop.purchases.assign(product_id=shop.purchases.product_id.str.replace("p1", "new1"))
    record = train(renamed, "2026-03-02")
    assert record["model"]["age_days"] == 0 and re.search("only 7.% of tonight's purchases", record["warnings"][0])
    assert train(renamed[1:], "2026-03-03", "--decimal", "point")["model"]["age_days"] == 0


def sliced(ids, date, *more):
    pd.DataFrame({"customer_id": ids, "product_id": "mug", "score": 1}).to_csv("in.csv", index=False)
    flags = ["--scores", "in.csv", "--k", 1, "--out", "out", "--slice", "0-50", "--campaign", "arm"]
    record = record_of("run", *flags, "--run-date", date, *more)
    rows = table("out", "recommendations")
    return set(rows.customer_id[rows.run_id == record["run_id"]].str.lower())


def test_a_customer_stays_in_the_arm_of_their_first_list_also_from_an_earlier_release():
    with tarfile.open(CASES / "release-0.3.0.tar.xz") as archive:
        archive.extractall(".", filter="data")
    first = set(table("out", "recommendations").query("campaign == 'arm'").customer_id.str.lower())
    ids = [f"Shopper{number}@Example.com" for number in range(40)]
    newcomers = [f"New{number}@Example.com" for number in range(20)]
    second = sliced([*ids, *map(str.upper, ids), *newcomers], "2026-03-02")
    assert second >= first and {each for each in second if each.startswith("new")}
    assert sliced([each.upper() for each in ids + newcomers], "2026-03-03") >= second
    arms = table("out", "arms")
    assert not arms.spelling.str.lower().duplicated().any()


def test_explain_knows_who_was_suppressed(tmp_path):
    (tmp_path / "left.csv").write_text("customer_id\n+447700900001\n")
    (tmp_path / "f.toml").write_text(
        f"scores = '{CASES}/pitfalls/phones/scores.csv'\nsuppress = 'left.csv'\nk = 2\nout = 'out'"
    )
    dry = record_of("run", "--config", "f.toml", "--dry-run")
    explained = record_of("explain", "--out", "out", "--customer", "+447700900003")
    assert (explained["run_id"], explained["dry_run"]) == (dry["run_id"], True)
    fairrec("run", "--config", "f.toml")
    assert record_of("explain", "--out", "out", "--customer", "+447700900003")["list"] == explained["list"]
    refusal = fairrec("explain", "--out", "out", "--customer", "+447700900001", status=2).err
    assert "has no list for customer" in refusal and "--suppress left out 1 customer" in refusal


def test_an_export_leaves_out_those_who_have_left_since(tmp_path):
    (tmp_path / "left.csv").write_text("customer_id\n+447700900001\n")
    (tmp_path / "f.toml").write_text(
        f"scores = '{CASES}/pitfalls/phones/scores.csv'\nsuppress = 'left.csv'\nk = 2\nout = 'out'"
    )
    fairrec("run", "--config", "f.toml")
    (tmp_path / "left.csv").write_text("customer_id\n+447700900001\n447700900002\n")
    printed = fairrec("export", "--config", "f.toml", "--export", "again.csv").out
    assert set(pd.read_csv("again.csv", dtype=str).customer_id) == {"+447700900003"} and ": 1 customer." in printed
    for cell, message in (("+447700900003", "names all 2 customers"), ("a@example.com", "same kind of id")):
        (tmp_path / "more.csv").write_text(f"id\n{cell}\n")
        assert message in fairrec("export", "--config", "f.toml", "--suppress", "more.csv", status=2).err


def test_a_customer_counts_in_every_window_from_their_first_list_on(spark):
    people = spark.createDataFrame([("a", "left", 0.0), ("a", "late", 20.0)], ["campaign", "customer", "joined"])
    hits = people.selectExpr("campaign", "customer", "'top' AS reason", "1.0D AS revenue")
    bought = [(who, "mug", time, 1.0) for who in ("left", "late") for time in (-5.0, 5.0, 15.0, 25.0)]
    purchases = spark.createDataFrame(bought, ["customer", "product", "time", "revenue"])
    found = sales.by_customer(people, hits, purchases, {"a": [(0.0, 10.0), (20.0, 30.0)]}, start=0.0)
    columns = ["customer", "purchases", "past_purchases", "list_purchases"]
    expected = spark.createDataFrame([("left", 2, 1, 1), ("late", 1, 1, 1)], columns)
    assert_df_equality(found.select(columns), expected, ignore_row_order=True, ignore_nullable=True)


@pytest.mark.parametrize(
    ("product_col", "revenue_col"),
    [
        ("=split(basket, ',')", "total"),
        ("items.id", "total"),
        ("items.id", "=total * 1"),
        ("items.id", "=items.price * 1"),
    ],
)
def test_a_baskets_revenue_counts_once(spark, product_col, revenue_col):
    row = ("ann", "a,b,c,", [(product, 10) for product in "abc"], 30)
    orders = spark.createDataFrame(
        [row], "customer_id string, basket string, items array<struct<id string, price int>>, total int"
    )
    found = read(spark, orders, command="measure", product_col=product_col, revenue_col=revenue_col)
    expected = spark.createDataFrame([("ann", product, 10.0) for product in "abc"], ["customer", "product", "revenue"])
    assert_df_equality(found.frame.select(expected.columns), expected, ignore_row_order=True, ignore_nullable=True)


@pytest.fixture(scope="module")
def arms(spark, tmp_path_factory):
    """Two nights of two slices. On the second, one customer of `plain` is also in `fair`."""
    folder = tmp_path_factory.mktemp("arms")
    flags = ["--scores", MEASURE / "history.csv", "--value-col", "=1", "--k", 2, "--out", folder / "out"]
    for name, part in (("fair", "0-50"), ("plain", "50-100")):
        record = record_of("run", *flags, "--campaign", name, "--slice", part, "--run-date", "2026-03-15")
    assert "nearly all products have the same score" in record["warnings"][0]
    return folder / "out", flags


def measured(arms, file, *flags):
    pair = ["--out", arms[0], "--campaign", "fair", "--against", "plain", "--time-col", "ordered_at"]
    found = record_of("measure", *pair, "--interactions", MEASURE / file, *flags)
    return found, *(sum(each[name] or 0 for each in found["campaigns"].values()) for name in ("purchases", "revenue"))


@pytest.mark.parametrize(
    ("file", "revenue"), [("later_repeated_total.csv", "order_total"), ("later_sent_twice.csv", "line_total")]
)
def test_an_order_counts_once(arms, file, revenue):
    flags = ["--order-col", "order_id", "--revenue-col", revenue, "--days", 8]
    assert measured(arms, file, *flags)[1:] == (159, pytest.approx(1_590))


def test_the_window_opens_with_the_run_date_or_at_the_hour_of_sending(arms, tmp_path):
    rows = pd.read_csv(MEASURE / "later_with_returns.csv")
    same_day = pd.concat([rows[:1].assign(ordered_at=f"2026-03-15 {clock}") for clock in ("08:59", "09:00")])
    pd.concat([rows, same_day]).to_csv(tmp_path / "in.csv", index=False)
    events = ["--event-col", "event", "--event-weights", "purchase=10,return=0", "--seen-events", "purchase,return"]
    flags = [tmp_path / "in.csv", *events, "--revenue-col", "line_total", "--days", 8]
    kept = 159 - 40  # purchases less returns
    assert measured(arms, *flags)[1:] == (kept + 2, 10 * (kept + 2))
    assert measured(arms, *flags, "--sent-at", "09:00")[1:] == (kept + 1, 10 * (kept + 1))


@pytest.mark.slow
def test_the_arms_hold_whatever_the_first_date(arms, tmp_path):
    out, flags = arms
    sent = table(out, "recommendations").groupby("campaign").customer_id.min()
    sent.to_csv(tmp_path / "both.csv", index=False)
    night = [*flags, "--audience", tmp_path / "both.csv", "--run-date", "2026-03-18", "--alpha", 0]
    record_of("run", *night, "--campaign", "fair", "--slice", "0-50")
    record_of("run", *night, "--campaign", "plain", "--slice", "50-100")
    later, *_ = measured(arms, "later_repeated_total.csv", "--first-date", "2026-03-18")
    assert sum(each["customers"] for each in later["campaigns"].values()) == 200
    assert later["campaigns"]["fair"]["purchases_by_product"] is None  # The file has no row before the first night.
    record_of("run", *night, "--campaign", "fair")
    whole, *_ = measured(arms, "later_repeated_total.csv")
    assert (whole["in_both"], sum(each["customers"] for each in whole["campaigns"].values())) == (1, 199)
