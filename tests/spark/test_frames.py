"""The DataFrame interface gives the array interface's lists from every source of scores."""

import datetime
import doctest
import re

import numpy as np
import pytest
from chispa import assert_approx_df_equality
from pyspark.sql import functions as F

from fairrec_spark import Factors, FairRec, FairRecWarning, InputError, allocate, evaluate
from fairrec_spark.api import fairrec as front_door
from fairrec_spark.core import certify
from fairrec_spark.core.native import workers
from fairrec_spark.io import transfer
from fairrec_spark.record import Record
from fairrec_spark.report import page, text
from tests import plain
from tests.helpers import ROOT, as_lists, lists_of

PAIRS = "customer_id long, product_id long"


def pairs(spark, mask):
    return spark.createDataFrame(np.argwhere(mask).tolist(), PAIRS)


@pytest.mark.parametrize(("partitions", "shared_as_rows"), [(1, False), (3, True)])
def test_lists_and_metrics_equal_the_array_path(spark, shop, monkeypatch, partitions, shared_as_rows):
    if shared_as_rows:  # as on Spark Connect with a large catalogue, and with the proof on the executors
        monkeypatch.setattr(transfer, "MAX_IN_FUNCTION", 0)
        monkeypatch.setattr(transfer, "classic_context", lambda _: None)
        monkeypatch.setattr(transfer, "runs_here", lambda _: False)
        monkeypatch.setattr(transfer, "CHUNK", 20_000)
        monkeypatch.setattr(workers, "SMALL_WORK", 0)
        monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 0)
        monkeypatch.setattr(certify, "SAMPLE", 300)
    barred = np.random.default_rng(0).random((300, 40)) < 0.1
    run = FairRec(
        k=8, alpha=1, order="id", partitions=partitions, memory_budget=0 if shared_as_rows else 512
    ).recommend(shop.frames(spark), exclude=pairs(spark, barred))
    scores, exclude = Factors(shop.customers, shop.products), np.nonzero(barred)
    lists = {method: allocate(scores, 8, 1, method, exclude).products for method in ("fairrec", "top-k")}
    assert lists_of(run.recommendations) == as_lists(lists["fairrec"], 40)
    assert run.recommendations.where("reason = 'repair'").count() == run.record["repair"]["rows_moved"] > 0
    expected = [
        (method, metric, float(value))
        for method, products in lists.items()
        for metric, value in evaluate(scores, products, 1, exclude).as_dict().items()
    ]
    assert_approx_df_equality(
        run.metrics, spark.createDataFrame(expected, run.metrics.schema), 1e-12, ignore_row_order=True
    )
    assert [row.exposure for row in run.exposure.orderBy("product_id").collect()] == plain.exposure(
        lists["fairrec"], 40
    ).tolist()


@pytest.mark.parametrize("method", ["top-k", "mixed-k", "poorest-k"])
def test_baselines_equal_the_array_path(spark, shop, method):
    run = FairRec(k=8, alpha=1, order="id", method=method, seed=3).recommend(shop.frames(spark))
    expected = allocate(Factors(shop.customers, shop.products), 8, 1, method, seed=3)
    assert lists_of(run.recommendations) == as_lists(expected.products, 40)
    assert not run.record["audit"]["passed"]
    record = Record(**run.record)
    summary, html = text.summary(record), page.run_page(record)
    assert "baseline does not promise this" in summary and "FAILED" not in summary and "not met" not in html
    assert html.count("<h3>Plain top-k</h3>") == len(record.view.samples)


@pytest.mark.parametrize(("heap", "megabytes"), [(None, 102), ("2G", 192), ("100m", 32), ("640", 64), ("64gb", 192)])
def test_what_passes_the_driver_in_one_piece_follows_its_heap(spark, monkeypatch, heap, megabytes):
    monkeypatch.setattr(spark.conf, "get", {"spark.driver.memory": heap}.get)
    assert transfer.bytes_at_once(spark) >> 20 == megabytes


@pytest.mark.parametrize("page", ["README.md", "docs/guides/own-scores.md"])
def test_the_examples_in_python(spark, page):
    from pyspark.ml.recommendation import ALS

    bought = np.random.default_rng(0).random((60, 30)) < 0.3
    purchases = pairs(spark, bought).withColumn("value", F.lit(1.0))
    model = ALS(userCol="customer_id", itemCol="product_id", ratingCol="value", rank=3, maxIter=2, implicitPrefs=True)
    names = {"als_model": model.setNumBlocks(1).fit(purchases), "purchases": purchases}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)), names)
    lists = lists_of(names["run"].recommendations)
    assert all(
        len(set(products)) == 10 and not bought[customer, products].any() for customer, products in lists.items()
    )
    assert len(lists) == 60 and names["run"].exposure.where("exposure < floor").isEmpty()


@pytest.mark.parametrize("missing", ["zero", "ineligible"])
def test_sparse_scores(spark, missing):
    random = np.random.default_rng(1)
    scored = random.random((40, 12)) < 0.4
    scored[:, 0] = True
    scores = random.integers(-1, 6, scored.shape) * scored
    rows = [(u, p, float(scores[u, p] + twice)) for u, p in np.argwhere(scored).tolist() for twice in (-1, 1)]
    run = FairRec(k=4, alpha=1, order="id", missing_pairs=missing, repair=False).recommend(
        spark.createDataFrame(rows, f"{PAIRS}, score double")
    )
    expected = plain.fairrec(scores, 4, 13, scored if missing == "ineligible" else None)
    assert lists_of(run.recommendations) == as_lists(expected, 12)
    assert run.record["metrics"]["short_lists"] == (expected == 12).any(axis=1).sum()


def test_a_matrix_of_logits_warns_unless_transformed(spark, tmp_path):
    logits = np.random.default_rng(0).normal(-2, 1, (30, 9))
    np.savetxt(tmp_path / "scores.csv", logits, delimiter=",")
    options = {"k": 3, "alpha": 1, "order": "id", "repair": False, "score_matrix": tmp_path / "scores.csv"}
    with pytest.warns(FairRecWarning, match="are negative.*transform='sigmoid'"):
        FairRec(**options).recommend(spark=spark)
    run = FairRec(**options, transform="sigmoid").recommend(spark=spark)
    expected = plain.fairrec(logits, 3, 10)
    assert lists_of(run.recommendations) == as_lists(expected, 9)
    assert run.record["metrics"] == pytest.approx(plain.metrics(1 / (1 + np.exp(-logits)), expected, 10))


def test_locations_score_mean_rating_over_distance(spark):
    place = "id string, latitude double, longitude double"
    run = FairRec(k=3, alpha=0, include_seen=True, min_distance=0.5).recommend(
        customer_locations=spark.createDataFrame([("u", 0.0, 0.0)], place),
        product_locations=spark.createDataFrame([("here", 0.0, 0.0), ("east", 0.0, 1.0), ("unrated", 2.0, 0.0)], place),
        interactions=spark.createDataFrame(
            [("u", "here", 1), ("v", "here", 2), ("u", "east", 4)], ["customer_id", "product_id", "value"]
        ),
    )
    degree = 6371 * np.pi / 180
    scores = {row.product_id: row.score for row in run.recommendations.collect()}
    assert scores == pytest.approx({"here": 1.5 / 0.5, "east": 4 / degree, "unrated": 2.75 / (2 * degree)})


def test_newcomers_take_part_as_on_arrays(spark, shop):
    catalog = [(str(p), f"maker {p % 3}", 50 if p == 5 else None) for p in [*range(20), 99]]
    run = FairRec(k=5, alpha=0.5, order="id", repair=False).recommend(
        shop.frames(spark),
        catalog=spark.createDataFrame(catalog, "product_id string, producer_id string, min_exposure int"),
        audience=spark.createDataFrame([(u,) for u in [*range(100), 0, 777]], "customer_id int"),
        exclude=spark.createDataFrame([(777, 0), (200, 30), (1, 12345)], PAIRS),
    )
    customers = np.vstack([shop.customers[:100], shop.customers.mean(axis=0, dtype=float)]).astype(np.float32)
    products = np.vstack([shop.products[:20], shop.products.mean(axis=0, dtype=float)]).astype(np.float32)
    allowed, copies = np.ones((101, 21), bool), np.where(np.arange(21) == 5, 50, 12)
    allowed[100, 0] = False
    expected = plain.fairrec(plain.dense_scores(customers, products), 5, copies, allowed)
    assert run.record["floor"] == 12
    assert lists_of(run.recommendations) == as_lists(expected, 21, [*range(100), 777], [*range(20), 99])
    unmatched = {
        name: found["unmatched"]["examples"] for name, found in run.record["inputs"].items() if "unmatched" in found
    }
    assert unmatched == {"catalog": ["99"], "audience": ["777"], "exclude": []}  # An id with no list may be a person's.
    assert [(row.products, row.floor) for row in run.producers.orderBy("producer_id").collect()] == [
        (8, 96),
        (7, 84),
        (6, 110),
    ]


def test_newcomers_get_a_prior_when_missing_pairs_are_ineligible(spark):
    run = FairRec(k=2, alpha=1, missing_pairs="ineligible", order="id").recommend(
        spark.createDataFrame(
            [("a", "x", 3.0), ("b", "x", 1.0), ("b", "y", 1.0)], ["customer_id", "product_id", "score"]
        ),
        catalog=spark.createDataFrame([("x",), ("y",), ("new",)], ["product_id"]),
        audience=spark.createDataFrame([("a",), ("b",), ("stranger",)], ["customer_id"]),
    )
    assert [row.exposure for row in run.exposure.collect()] == [2, 2, 2]
    priors = {row.product_id: row.score for row in run.recommendations.where("customer_id = 'stranger'").collect()}
    assert len(priors) == 2 and priors.items() <= {"x": 2.0, "y": 1.0, "new": 0.0}.items()


def test_a_floor_by_producer_is_filled_by_any_of_their_products(spark, shop):
    catalog = spark.createDataFrame([(p, min(p, 5)) for p in range(40)], "product_id long, producer_id int")
    run = FairRec(k=4, alpha=0.9, floor_by="producer").recommend(shop.frames(spark), catalog=catalog)
    assert run.record["floor"] == 180 and run.record["audit"]["passed"]
    assert [row.exposure >= 180 for row in run.producers.collect()] == [True] * 6
    assert run.exposure.where("producer_id = 5 AND exposure = 0").count() > 0


@pytest.mark.parametrize(
    ("settings", "side", "rows", "message"),
    [
        ({"k": 41}, None, None, "only 40 products"),
        (
            {"alpha": 1},
            "catalog",
            [{"id": str(p), "min_exposure": 290} for p in range(11)],
            "add up to 3,190 .* only 3,000",
        ),
        ({}, "audience", [{"id": "007"}], "no row of the audience DataFrame matches"),
        ({}, "audience", [{"id": "7"}, {"id": "007"}], "has the id '007', but the scores' customer ids are bigint"),
        ({"k": 1}, "catalog", [{"id": 1, "name": "a"}, {"id": 1, "name": "b"}], "more than one row for the id 1"),
    ],
)
def test_impossible_rules_are_refused(spark, shop, settings, side, rows, message):
    with pytest.raises(InputError, match=message):
        FairRec(**settings).recommend(shop.frames(spark), **({side: spark.createDataFrame(rows)} if side else {}))


def test_a_customer_with_two_rows_of_factors_is_refused(spark, shop):
    customers, products = shop.frames(spark)
    with pytest.raises(InputError, match="customer_factors DataFrame has more than one row for the id 7"):
        FairRec().recommend((customers.union(customers.where("id = 7")), products))


def test_ids_keep_their_type_and_value(spark):
    customers, days = [2**31, 2**53, 2**53 + 1], [datetime.date(2026, 1, day) for day in (1, 2, 3)]
    rows = spark.createDataFrame(
        list(zip(customers, days, [1, 2, 3], strict=True)), "customer_id long, product_id date, value int"
    )
    lists = lists_of(FairRec(k=2, alpha=1, rank=2, iterations=1).recommend(rows).recommendations)
    assert {u: set(products) for u, products in lists.items()} == {
        u: set(days) - {day} for u, day in zip(customers, days, strict=True)
    }


def test_a_budget_of_utility_finds_the_highest_floor(spark, shop):
    record = FairRec(k=8, min_utility=0.9, order="id").recommend(shop.frames(spark)).record
    scores = Factors(shop.customers, shop.products)
    chosen, higher = (allocate(scores, 8, alpha) for alpha in (record["alpha"], (record["floor"] + 1.5) / 60))
    assert (chosen.floor, higher.floor) == (record["floor"], record["floor"] + 1)
    assert record["metrics"]["mean_utility"] >= 0.9 > evaluate(scores, higher.products).mean_utility


def test_the_examples_in_the_docstrings(spark):
    outcome = doctest.testmod(front_door, extraglobs={"spark": spark})
    assert outcome.attempted and not outcome.failed


def test_a_column_named_score_holds_ratings_if_the_settings_train_on_it(spark, shop):
    ratings = spark.createDataFrame(shop.purchases.rename(columns={"value": "score"}))
    trained = FairRec(value_col="score", feedback="explicit", rank=2, iterations=1).recommend(ratings).record
    assert (list(trained["inputs"]), trained["factors_from"]) == (["interactions"], {"history": 40})
    with pytest.warns(match="^iterations does nothing without ALS"):
        assert list(FairRec(iterations=1).recommend(ratings).record["inputs"]) == ["scores"]
    with pytest.raises(InputError, match="Name it with customer_col, or"):
        FairRec().recommend(ratings.withColumnRenamed("customer_id", "who"))
