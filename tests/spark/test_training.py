"""From interactions to lists, at the edges."""

import pandas as pd
import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

from fairrec_spark import FairRec, FairRecWarning, InputError
from fairrec_spark.sources.values import combined
from fairrec_spark.stages.train import als as train
from tests.helpers import lists_of

COLUMNS = "customer_id string, product_id string, value double"
QUICK = {"rank": 2, "iterations": 1}


@pytest.mark.slow
def test_the_same_rows_in_another_order_give_the_same_lists(spark, shop, tmp_path):
    settings = FairRec(k=5, rank=4, iterations=4, run_date="2026-03-01", checkpoint_dir=tmp_path / "checkpoints")
    first = settings.recommend(spark.createDataFrame(shop.purchases))
    second = settings.recommend(spark.createDataFrame(shop.purchases.sample(frac=1, random_state=1)).repartition(5))
    assert sorted(first.recommendations.collect()) == sorted(second.recommendations.collect())
    assert list((tmp_path / "checkpoints").iterdir()) == []


def test_held_out_accuracy_recovers_planted_tastes(spark, shop):
    record = FairRec(k=5, rank=2, iterations=4, holdout=0.2).recommend(spark.createDataFrame(shop.purchases)).record
    recall = {method: found["recall_at_k"] for method, found in record["accuracy"]["methods"].items()}
    assert min(recall["top-k"], recall["fairrec"]) > 1.5 * recall["most-popular"] > 0


def test_300_000_text_ids_get_distinct_indices(spark):
    ids = spark.range(300_000).select(F.concat(F.lit("id-"), "id").alias("customer"))
    assert ids.select(train._index("customer")).distinct().count() == 300_000


def test_a_floor_that_nobody_can_fill_is_reported_as_unreachable(spark):
    rows = [("all", p, 0.0) for p in "abc"] + [(u, "c", 0.0) for u in "uvwx"] + [("y", "a", 0.0)]
    run = FairRec(k=1, alpha=1, **QUICK).recommend(spark.createDataFrame(rows, COLUMNS))
    assert set(lists_of(run.recommendations)) == set("uvwxy")
    assert run.record["metrics"]["short_lists"] == 1
    assert run.record["metrics"]["mean_utility"] is None  # Every value is 0, and so is every score.
    (short,) = run.record["audit"]["shortfalls"]
    assert (short["who"], short["floor"], short["exposure"], short["reachable"]) == ("product c", 2, 1, False)
    assert "cannot be measured" in run.report()


@pytest.mark.slow
def test_one_customer_whose_k_is_the_catalogue_after_100_iterations(spark):
    rows = spark.createDataFrame([("u", "a", 5.0), ("u", "b", 1.0), ("u", "b", 3.0)], COLUMNS)
    run = FairRec(
        k=2, alpha=1, include_seen=True, feedback="explicit", rank=1, iterations=100, regularization=1e-4
    ).recommend(rows)
    assert {row.product_id: row.score for row in run.recommendations.collect()} == pytest.approx(
        {"a": 5, "b": 2}, rel=0.01
    )
    assert spark.sparkContext.getCheckpointDir() is None


def test_no_regularisation_on_three_rows_is_explained(spark):
    rows = pd.DataFrame({"customer_id": list("uvw"), "product_id": list("abc"), "value": 1.0})
    with pytest.raises(InputError, match="Raise regularization"):
        FairRec(k=1, regularization=0).recommend(spark.createDataFrame(rows))


@pytest.mark.slow
def test_a_sweep_says_which_lists_its_accuracy_is_of(spark, shop):
    options = {"ks": [2], "alphas": [0], "methods": ["top-k"], "holdout": 0.2, "producer_col": "seller", **QUICK}
    with pytest.warns(FairRecWarning, match="producer_col does nothing without catalog"):
        swept = FairRec(k=3, alpha=0.25, **options).sweep(spark.createDataFrame(shop.purchases))
    assert "Recall and NDCG are those of --method fairrec --k 3 --alpha 0.25." in swept.report()


@pytest.mark.parametrize(("rule", "expected"), [("sum", (3.0, 7.0)), ("mean", (1.0, 7 / 3)), ("max", (1.0, 4.0))])
def test_repeated_pairs_are_combined_by_their_rule(spark, rule, expected):
    rows = spark.createDataFrame([("u", "a", value) for value in (2.0, 4.0, 1.0)], ["customer", "product", "value"])
    for given, value in zip((rows.drop("value"), rows), expected, strict=True):
        pair = spark.createDataFrame([("u", "a", value)], rows.schema)
        assert_df_equality(combined(given, rule), pair, ignore_nullable=True)
