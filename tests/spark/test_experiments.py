"""Two campaigns on slices of the customers, and what `measure` finds of them."""

import hashlib
import re

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from fairrec_spark import FairRec
from fairrec_spark.stages.prepare.slices import bucket_of
from tests.helpers import ROOT, fairrec, record_of, table

VECTORS = [
    ("", "1", 9531),
    ("", "17850", 5690),
    ("", "C0042", 3324),
    ("", "ann@example.com", 5293),
    ("spring", "C0042", 6455),
    ("夏", "Zoë's", 6414),
]
NIGHTS, DAY = ("2026-03-01", "2026-03-03"), pd.Timedelta(days=1)
SLICES = {"fair": ["--slice", "0-70"], "plain": ["--slice", "70-100", "--method", "top-k"]}
READING = ["--time-col", "at", "--event-col", "event", "--seen-events", "buy", "--revenue-col", "paid", "--days", 4]


def bucket(identity):
    return int(hashlib.sha256(f":{identity}".encode()).hexdigest()[:8], 16) % 10_000


def test_the_docs_sql_gives_the_frozen_buckets(spark):
    (documented,) = re.findall(r"^SELECT (.*sha2.*) FROM", (ROOT / "docs/reference/measuring.md").read_text(), re.M)
    for salt, identity, expected in VECTORS:
        row = spark.createDataFrame([(identity,)], ["customer_id"])
        both = row.select(bucket_of(F.col("customer_id"), salt), F.expr(documented.replace("SALT", salt)))
        assert tuple(both.first()) == (expected, expected)


@pytest.fixture(scope="module")
def sent(spark, tmp_path_factory):
    """Two nights of two campaigns, for 900 customers and 30 products of two sizes each."""
    folder, random = tmp_path_factory.mktemp("sent"), np.random.default_rng(0)
    product = (28 * random.random(4_000) ** 3).astype(int)
    product[product == 27], product[:2] = 0, 27  # One is rare, and two are new.
    history = pd.DataFrame({"customer_id": [f"c{u}@example.com" for u in random.integers(900, size=4_000)]})
    history = history.assign(
        product_id=[f"p{p}-S" for p in product], at=pd.Timestamp("2026-02-01"), event="buy", paid=5
    )
    history.to_csv(folder / "history.csv", index=False)
    variants = [(f"p{p}-{size}", f"p{p}", 600) for p in range(30) for size in "SM"]
    pd.DataFrame(variants, columns=["product_id", "parent", "stock"]).to_csv(folder / "catalog.csv", index=False)
    run = [
        "run",
        "--interactions",
        folder / "history.csv",
        "--catalog",
        folder / "catalog.csv",
        "--parent-col",
        "parent",
    ]
    run += ["--max-exposure-col", "stock", "--rank", 2, "--iterations", 1, "--retrain-days", 7, "--k", 3]
    run += ["--out", folder / "out"]
    records = {
        (night, name): record_of(*run, *own, "--campaign", name, "--run-date", night)
        for night in NIGHTS
        for name, own in SLICES.items()
    }
    return folder, history, run, records


@pytest.fixture(scope="module")
def orders(sent):
    """Everyone buys at random, and three in ten of the fair campaign's floor slots sell on top of that."""
    (folder, history, _, _), random = sent, np.random.default_rng(1)
    lists = table(folder / "out", "recommendations").sort_values(["run_date", "customer_id", "rank"])
    usual = pd.DataFrame({"customer_id": random.choice(history.customer_id.unique(), 3_000)})
    usual["product_id"] = [f"p{p}" for p in random.integers(30, size=3_000)]
    usual["at"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(random.integers(9 * 24, size=3_000), "h")
    usual["event"] = random.choice(["buy", "view"], 3_000)
    planted = lists.query("campaign == 'fair' and reason == 'floor'").sample(frac=0.3, random_state=0)
    planted = planted[["customer_id", "product_id"]].assign(at=pd.to_datetime(planted.run_date) + DAY, event="buy")
    later = pd.concat([usual, planted]).assign(paid=lambda rows: random.integers(1, 50, len(rows)))
    later["order_id"] = np.arange(len(later))
    exported = later.assign(product_id=later.product_id + "-M", customer_id=later.customer_id.str.upper())
    pd.concat([history.assign(order_id=-1 - history.index), exported]).to_csv(folder / "orders.csv", index=False)
    return lists, later, len(planted)


def measure(sent, *flags):
    return [
        "measure",
        "--out",
        sent[0] / "out",
        "--interactions",
        sent[0] / "orders.csv",
        *READING,
        "--campaign",
        *flags,
    ]


def test_slices_split_the_customers(sent):
    folder, history, _run, records = sent
    lists, everyone = table(folder / "out", "recommendations"), set(history.customer_id)
    first = {each for each in everyone if bucket(each) < 7_000}
    assert lists.groupby("campaign").customer_id.agg(set).to_dict() == {"fair": first, "plain": everyone - first}
    assert records[NIGHTS[0], "fair"]["floor"] == len(first) * 3 // 60


def test_slices_split_the_stock(sent):
    folder = sent[0]
    assert set(map(tuple, table(folder / "out", "exposure")[["campaign", "cap"]].to_numpy())) == {
        ("fair", 840),
        ("plain", 360),
    }


def test_slices_share_one_model(sent):
    _, _, run, records = sent
    assert "factors" in records[NIGHTS[0], "plain"]["reused"] and "factors" in records[NIGHTS[1], "plain"]["reused"]
    late = record_of(*run, "--slice", "70-80", "--campaign", "late", "--run-date", NIGHTS[1], "--dry-run")
    assert late["model"] == records[NIGHTS[1], "fair"]["model"] and late["model"]["age_days"] == 2


def test_an_empty_slice_is_refused(sent):
    run = sent[2]
    assert "No customer falls into --slice" in fairrec(*run, "--slice", "0-0.01", "--campaign", "none", status=2).err


def test_the_measure_equals_the_planted_truth(sent, orders):
    (lists, later, planted), page = orders, sent[0] / "measure.html"
    found = record_of(*measure(sent, "fair", "--against", "plain", "--report", page))
    bought, fans = later.query("event == 'buy'"), sent[1].groupby(sent[1].product_id.str[:-2]).customer_id.nunique()
    for name, own in lists.groupby("campaign"):
        counted = bought[
            bought.customer_id.isin(own.customer_id) & bought["at"].between("2026-03-01", "2026-03-07", "left")
        ]
        hits = own.merge(bought)
        hits = hits[(hits["at"] - pd.to_datetime(hits.run_date)).between(0 * DAY, 4 * DAY, "left")]
        pairs = hits.sort_values("run_date").drop_duplicates(["customer_id", "product_id"])
        earlier = counted.product_id.map(fans)
        kinds = np.select(
            [earlier.isna(), earlier <= 2, earlier > fans.quantile(0.9)], ["new", "rare", "best_selling"], "other"
        )
        assert {key: value for key, value in found["campaigns"][name].items() if value is not None} == {
            "nights": list(NIGHTS),
            "slice": SLICES[name][1],
            "customers": own.customer_id.nunique(),
            "buyers": counted.customer_id.nunique(),
            "purchases": len(counted),
            "revenue": counted.paid.sum(),
            "list_purchases": len(pairs),
            "list_revenue": hits.drop_duplicates("order_id").paid.sum(),
            "list_purchases_by_reason": {
                each: sum(pairs.reason == each) for each in ("floor", "top", "repair", "baseline")
            },
            "purchases_by_product": pd.Series(kinds).value_counts().to_dict(),
        }
    purchases = found["differences"]["purchases"]
    assert 0 < purchases["low"] < planted / found["campaigns"]["fair"]["customers"] < purchases["high"]
    assert found["differences"]["revenue"]["low"] > 0 and found["is_random"] and not found["warnings"]
    assert "more revenue per customer than &#39;plain&#39;" in page.read_text()


def test_one_campaign_alone_shows_no_cause(spark, sent, orders):
    rows = spark.read.csv(str(sent[0] / "orders.csv"), header=True)
    shop = FairRec(out=sent[0] / "out", campaign="plain", time_col="at", first_date=NIGHTS[1], days=30)
    found = shop.measure(rows)
    assert found.weeks.is_open.tolist() == [True]
    assert found.campaigns.nights.plain == [NIGHTS[1]] and found.differences.empty and "no cause" in found.report()


@pytest.mark.slow
def test_faults_of_the_design_are_refused_or_named(sent, orders):
    folder, history, run, _ = sent
    history.customer_id.drop_duplicates()[:300].to_csv(folder / "few.csv", index=False)
    history.customer_id[history.customer_id.map(bucket) >= 7_000].to_csv(folder / "own.csv", index=False)
    night = [*run, "--run-date", NIGHTS[0], "--method", "top-k", "--campaign"]
    record_of(*night, "few", "--slice", "70-100", "--audience", folder / "few.csv")
    record_of(*night, "own", "--audience", folder / "own.csv")
    few, own = (record_of(*measure(sent, "fair", "--against", name)) for name in ("few", "own"))
    assert [each[:22] for each in few["warnings"]] == ["The sizes do not fit t", "The campaigns have une"]
    assert "were not split by --slice" in own["warnings"][0] and "the split may not be fair" in own["headline"]
    assert "customers, such as" in fairrec(*measure(sent, "own", "--against", "plain"), status=2).err
    assert "'nobody' has no published lists" in fairrec(*measure(sent, "fair", "--against", "nobody"), status=2).err


@pytest.mark.slow
def test_the_demo_shows_an_experiment(spark, tmp_path):
    found = record_of("demo", "experiment", "--out", tmp_path)
    assert found["is_random"] and found["differences"]["new_purchases"]["low"] > 0  # Only floors show new products.
    assert "<svg" in (tmp_path / "experiment.html").read_text()
