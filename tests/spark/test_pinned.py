"""Repeats and preferred pairs from the orders to the export, and the price of fairness in purchases."""

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import FairRec, allocate
from fairrec_spark.inputs import events
from fairrec_spark.settings import HistorySettings, NightSettings, ValueSettings
from fairrec_spark.stages.prepare.pairs import due_repeats
from tests import plain
from tests.helpers import DATE, as_lists, fairrec, lists_of, record_of, table
from tests.problems import END, orders, taking_off
from tests.reading import assert_rows

pytestmark = pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")


def plain_due(rows, after_days):
    ages = rows.assign(age=(END - rows["at"].dt.normalize()).dt.days).drop_duplicates(["customer", "product", "age"])
    pairs = ages.assign(faded=0.5 ** (ages.age / 90)).groupby(["customer", "product"], as_index=False)
    pairs = pairs.agg(faded=("faded", "sum"), days=("age", "size"), last=("age", "min"))
    repeated = (pairs.days > 1).groupby(pairs["product"])
    loyalty = (repeated.transform("sum") + 10 * (pairs.days > 1).mean()) / (repeated.transform("size") + 10)
    due = pairs.assign(value=pairs.faded * loyalty)
    return due[((pairs.days > 1) | (loyalty >= 0.1)) & (pairs["last"] >= after_days)]


def purchases(count, customers, products):
    random = np.random.default_rng(0)
    hours = pd.to_timedelta(random.integers(-23, 24 * 60, count), "h")
    product = (products * random.random(count) ** 3).astype(int)
    return pd.DataFrame({"customer": random.integers(customers, size=count), "product": product, "at": END - hours})


def test_repeats_are_due_by_the_rule_in_the_shops_zone(spark):
    rows = purchases(400, 40, 60)
    seconds = (rows["at"].dt.tz_localize("Asia/Tokyo") - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    sales = spark.createDataFrame(rows.drop(columns="at").assign(time=seconds))
    found = due_repeats(sales, NightSettings(run_date=DATE, time_zone="Asia/Tokyo"), 7).toPandas()
    values = [each.set_index(["customer", "product"]).value.to_dict() for each in (found, plain_due(rows, 7))]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize(
    ("seen", "weights", "bought"),
    [(None, None, ["purchase"]), ("view,abo", None, ["abo"]), (None, "view=1,purchase=9,abo=9,refund=0", ["purchase"])],
)
def test_only_what_surely_is_a_purchase_counts_as_one(spark, seen, weights, bought):
    rows = spark.createDataFrame([("view",), ("purchase",), ("refund",), ("abo",)], ["event"])
    sales = events.sales(rows, HistorySettings(seen_events=seen), ValueSettings(event_weights=weights))
    assert_rows(sales, [(each,) for each in bought])
    assert_rows(rows.where(events.is_barring(rows, ValueSettings(event_weights=weights))), [("refund",)])


def test_a_night_with_pinned_products_equals_its_dense_scores(spark, shop, tmp_path):
    rows = purchases(1_500, 300, 40)
    due = plain_due(rows, 7)
    returned, excluded = due[:20], due[20:40]
    history = pd.concat([rows.assign(value=1), returned[["customer", "product"]].assign(at=END, value=-1)])
    picks = pd.concat([rows[:200], excluded]).drop_duplicates(["customer", "product"])[["customer", "product"]]
    picks["score"] = np.arange(len(picks)) + 1.0
    names = {"customer": "customer_id", "product": "product_id"}
    flags = ["--time-col", "at", "--buy-again", 2, "--popularity", 0.25, "--k", 5, "--order", "id", "--no-repair"]
    unknown = pd.DataFrame({"customer": [999], "product": [1], "score": [1.0]})
    for name, frame in {"interactions": history, "preferred": pd.concat([picks, unknown]), "exclude": excluded}.items():
        frame.rename(columns=names).to_csv(tmp_path / f"{name}.csv", index=False)
        flags += [f"--{name}", tmp_path / f"{name}.csv"]
    night = ["--out", tmp_path / "out", "--run-date", DATE]
    export = ["--export", tmp_path / "lists.csv", "--export-cols", "source", "--spares", 1]
    record = record_of("run", *shop.flags, *flags, *night, *export)

    def matrix(pairs, values=1):
        cells = np.zeros((300, 40))
        cells[pairs.customer, pairs["product"]] = values
        return cells

    kept = history.groupby(["customer", "product"], as_index=False).value.sum().query("value > 0")
    due = plain_due(rows.merge(kept[["customer", "product"]]), 7)
    is_barred = matrix(pd.concat([returned, excluded])) > 0
    team = matrix(picks, picks.score / picks.groupby("customer").score.transform("max"))
    due = due[~is_barred[due.customer, due["product"]] & (team[due.customer, due["product"]] == 0)]
    due = due.sort_values(["value", "product"], ascending=[False, True]).groupby("customer").head(2)
    again = matrix(due, due.value / due.groupby("customer").value.transform("max"))
    own = team + again * np.minimum(np.where(team > 0, team, np.inf).min(axis=1, keepdims=True) / 2, 1)
    allowed = ~is_barred & ((matrix(rows) == 0) | (own > 0))
    model = plain.with_popularity(plain.dense_scores(shop.customers, shop.products), matrix(kept).sum(axis=0), 0.25)
    dense = plain.with_pinned(model, allowed, *np.nonzero(own), own[own > 0])
    lists = pd.read_csv(tmp_path / "lists.csv")
    assert lists_of(lists) == as_lists(allocate(dense, 5, exclude=np.nonzero(~allowed), repair=False).products, 40)
    slots = lists.customer_id, lists.product_id
    assert lists.score.to_numpy() == pytest.approx(dense[slots], abs=1e-4)
    assert lists.source.tolist() == np.select([team > 0, again > 0], ["preferred", "again"], "model")[slots].tolist()
    assert record["slots_by_source"] == lists.source.value_counts().to_dict()
    assert record["inputs"]["preferred"]["unmatched"]["rows"] == 1 and len(table(tmp_path / "out", "spares")) == 300

    repeats = lists.query("source == 'again'")
    assert "a repeat that is due" in fairrec("explain", *night, "--customer", repeats.customer_id.iloc[0]).out
    later = pd.concat([repeats[:7], lists.query("source == 'model'")[:3]])[["customer_id", "product_id"]]
    measuring = FairRec(out=tmp_path / "out", time_col="at")
    sold = measuring.measure(spark.createDataFrame(later.assign(at="2026-03-03"))).campaigns.iloc[0]
    assert (sold.list_first_purchases, sold.list_repeat_purchases) == (3, 7)


def test_a_sweep_counts_first_purchases_at_every_point(spark, tmp_path):
    orders(taking_off, best_sellers=8).assign(total=2.5).to_parquet(tmp_path / "orders.parquet")
    options = {"time_col": "at", "rank": 2, "iterations": 2, "k": 4, "run_date": DATE, "holdout_days": 10}
    options |= {"buy_again": 1, "revenue_col": "total", "alphas": "0,0.5,1", "out": tmp_path / "out"}
    swept = FairRec(**options).sweep(tmp_path / "orders.parquet")
    fair = swept.table.query("method == 'fairrec'").set_index("alpha")
    methods = swept.record["accuracy"]["methods"]
    assert (fair.hits[0], fair.hits[0.5]) == (methods["top-k"]["hits"], methods["fairrec"]["hits"])
    assert fair.hits_low[1] < fair.hits[1] < fair.hits_high[1] < fair.hits[0] == fair.hits_low[0]
    assert (fair.revenue >= 2.5 * fair.hits).all() and fair.repeat_hits[0] == methods["top-k"]["repeat_hits"] > 0
    stored = table(tmp_path / "out", "sweeps").query("method == 'fairrec' and metric == 'hits'")
    assert stored.set_index("alpha").value.to_dict() == fair.hits.to_dict()
    assert f"(alpha 0.5) held {fair.hits[0.5]} first purchases" in swept.report()
    assert not any("does nothing" in each for each in swept.record["warnings"])
