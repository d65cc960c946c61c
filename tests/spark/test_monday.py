"""A campaign with a control group over three weeks, and its page."""

import hashlib

import numpy as np
import pandas as pd
import pytest

from tests.helpers import fairrec, record_of, table

MAILS = ("2026-03-02", "2026-03-11", "2026-03-16")
PAIR = ["customer_id", "product_id"]
WEEK = pd.Timedelta(days=7)


def bucket(identity):
    return int(hashlib.sha256(f":{identity}".encode()).hexdigest()[:8], 16) % 10_000


@pytest.fixture(scope="module")
def weeks(spark, shop, tmp_path_factory):
    """Three mails, a night that was never sent, and orders in which a third of the first places sell."""
    folder, random = tmp_path_factory.mktemp("weeks"), np.random.default_rng(0)
    catalog = pd.DataFrame({"product_id": range(40), "producer_id": [f"s{p % 8}" for p in range(40)]})
    catalog.assign(stock=(catalog.index != 9).astype(int)).to_parquet(folder / "catalog.parquet")
    run = ["run", *shop.flags, "--catalog", folder / "catalog.parquet", "--k", 3, "--out", folder / "out"]
    for date in MAILS:
        fairrec(*run, "--control", 0.2, "--run-date", date, "--export", folder / "mail.csv")
    fairrec(*run, "--control", 0.2, "--run-date", "2026-03-17")
    sent = table(folder / "out", "sent").sort_values(["run_date", "customer_id", "rank"])
    sent = sent.assign(opens=pd.to_datetime(sent.run_date))
    planted = sent.query("rank == 1").sample(frac=0.33, random_state=0)
    usual = pd.DataFrame({"customer_id": random.integers(300, size=300), "product_id": random.integers(40, size=300)})
    usual["at"] = pd.Timestamp("2026-02-01") + pd.to_timedelta(random.integers(47 * 24, size=300), "h")
    orders = pd.concat([usual, planted[PAIR].assign(at=planted.opens + pd.Timedelta(hours=18))])
    orders = orders.assign(order_id=range(len(orders)), total=random.integers(100, 5_000, len(orders)) / 100)
    orders.to_parquet(folder / "orders.parquet", index=False)
    opens = sent.query("rank == 1 and customer_id < 50").assign(
        event="Opened Email", time=lambda rows: rows.opens + WEEK / 7
    )
    pd.concat([opens, opens])[["customer_id", "time", "event"]].to_csv(folder / "log.csv", index=False)
    reading = ["--out", folder / "out", "--interactions", folder / "orders.parquet", "--time-col", "at"]
    reading += ["--revenue-col", "total", "--mail-events", folder / "log.csv"]
    return folder, sent, orders, reading, record_of("measure", *reading, "--report", folder / "monday.html")


def hits_of(sent, orders):
    hits = sent.merge(orders).loc[lambda rows: rows["at"].between(rows.opens, rows.opens + WEEK, "left")]
    rows = hits.sort_values("opens", kind="stable").drop_duplicates("order_id")
    return rows.groupby([*PAIR, "opens"]).agg({"rank": "first", "total": "sum"}).reset_index()


def test_the_top_buckets_get_no_list(weeks):
    folder, sent, *_ = weeks
    held_out = {each for each in range(300) if bucket(each) >= 8_000}
    assert set(table(folder / "out", "control").customer_id) == held_out == set(range(300)) - set(sent.customer_id)


def test_the_mail_is_compared_with_its_control_group(weeks):
    _, sent, orders, _, found = weeks
    is_in_a_window = np.any([orders["at"].between(day, day + WEEK, "left") for day in pd.to_datetime(MAILS)], axis=0)
    by_group = orders[is_in_a_window].groupby(orders.customer_id[is_in_a_window].isin(sent.customer_id)).total.sum()
    assert [each["revenue"] for each in found["campaigns"].values()] == pytest.approx([by_group[True], by_group[False]])
    assert found["has_control"] and found["is_random"] and found["differences"]["purchases"]["low"] > 0


def test_each_week_has_what_its_lists_sold(weeks):
    _, sent, orders, _, found = weeks
    expected = hits_of(sent, orders).groupby("opens").total.agg(["size", "sum"])
    rows = pd.DataFrame(found["weeks"])
    assert rows.week.tolist() == ["2026-03-02", "2026-03-09", "2026-03-16"] and found["nights_left_out"] == 1
    assert rows[["list_purchases", "list_revenue"]].to_numpy() == pytest.approx(expected.to_numpy())
    assert rows.change[1]["list_purchases"] == expected["size"].diff().iloc[1]


def test_each_week_has_who_was_shown(weeks):
    _, sent, _, _, found = weeks
    rows = pd.DataFrame(found["weeks"])[["customers_mailed", "sellers_shown", "products_shown", "floors_met", "opened"]]
    people = sent.customer_id.drop_duplicates()
    assert rows.drop_duplicates().to_numpy().tolist() == [[len(people), 8, 39, 39, (people < 50).sum()]]


def test_an_open_week_raises_no_warning(weeks):
    found = weeks[-1]
    assert [week["is_open"] for week in found["weeks"]] == [False, False, True] and not found["warnings"]


def test_sales_are_split_by_place(weeks):
    _, sent, orders, _, found = weeks
    by_place = hits_of(sent, orders)["rank"].value_counts().reindex([1, 2, 3], fill_value=0)
    assert [each["list_purchases"] for each in found["by_place"]] == by_place.tolist()
    assert found["by_slot"][1]["sent"] == sent.reason.isin(["floor", "repair"]).sum()


def test_a_seller_learns_the_median_without_a_name(weeks):
    folder, sent, _, reading, _ = weeks
    found = record_of("statement", *reading, "--producer", "s1", "--report", folder / "seller.html")
    assert found["median"]["exposure"] == (sent.product_id % 8).value_counts().median()
    assert [(each["product_id"], each["reason"]) for each in found["left_out"]] == [
        ("9", "sold out on 16 March and 2 earlier")
    ]
    assert found["totals"]["opened"] == len(sent.query("product_id % 8 == 1 and customer_id < 50"))
    assert ">s2" not in (folder / "seller.html").read_text()


@pytest.mark.parametrize(
    "split", [["--slice", "0-50"], ["--slice", "0-50", "--control", 0.4]], ids=["slice", "control"]
)
def test_nobody_changes_groups_when_addresses_change_their_case(spark, tmp_path, split):
    scores = pd.DataFrame({"customer_id": [f"Person{u}@Shop.example" for u in range(60)], "product_id": 1, "score": 1})
    for date, ids in (("2026-03-01", scores.customer_id), ("2026-03-02", scores.customer_id.str.lower())):
        scores.assign(customer_id=ids).to_parquet(tmp_path / "scores.parquet")
        fairrec(
            "run",
            "--scores",
            tmp_path / "scores.parquet",
            "--k",
            1,
            "--out",
            tmp_path / "out",
            *split,
            "--run-date",
            date,
        )
    for name in ("recommendations", "control")[: len(split) // 2]:
        rows = table(tmp_path / "out", name)
        assert set(rows.customer_id.str.lower().value_counts()) == {2}
