"""The nights between two trainings."""

import shutil

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import FairRec
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.transfer import download
from fairrec_spark.record import Entry
from fairrec_spark.settings import TrainingSettings
from fairrec_spark.sources.values import buyers_in, training_pairs
from fairrec_spark.stages.train.als import train
from fairrec_spark.stages.train.refresh import fixed_side, refresh, solved
from tests.helpers import DATE, fairrec, lists_of, record_of, table
from tests.reading import read


def factors_of(rows, side):
    return rows.dropna(subset=f"{side}_id").set_index(f"{side}_id").features.sort_index()


@pytest.mark.parametrize("options", [{}, {"feedback": "explicit"}, {"nonnegative": True}], ids=str)
def test_the_solve_gives_sparks_own_customer_factors(spark, shop, options):
    settings, caches = TrainingSettings(rank=4, iterations=2, **options), Caches()
    rows = read(spark, shop.folder / "purchases.csv")
    pairs = caches.keep(training_pairs(rows.frame, settings, 2))
    model = download(train(pairs, rows, settings, 2, caches).source)
    fixed = fixed_side(model.select(["product_id", "features"]).drop_null(), settings)
    ours = download(solved(pairs.repartition(3), "customer", fixed, settings, 2))
    caches.release()
    expected, found = (np.stack(factors_of(each.to_pandas(), "customer")) for each in (model, ours))
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_new_product_is_solved_against_all_customers(spark, tmp_path):
    random, settings, caches = np.random.default_rng(0), TrainingSettings(rank=3), Caches()
    kept, bought = random.normal(size=(6, 3)).astype(np.float32), random.random((40, 7)) < 0.4
    bought[:, 0], bought[0] = True, np.arange(7) == 6  # Product 6 is new, and customer 0 has no other.
    pd.DataFrame(np.argwhere(bought), columns=["customer_id", "product_id"]).to_parquet(tmp_path / "in.parquet")
    model = spark.createDataFrame(list(enumerate(kept.tolist())), "product_id long, features array<float>")
    pairs = caches.keep(training_pairs(read(spark, tmp_path / "in.parquet").frame, settings, 2))
    (rows,) = refresh(Stored(Entry("", ""), model), pairs, buyers_in(pairs)["product"], settings, 2, caches)
    found = download(rows.source).to_pandas()
    caches.release()

    def solve(fixed, has):
        confidence = np.where(has, 1 + settings.confidence * np.log(2), 1)
        ridge = settings.regularization * has.sum() * np.eye(3)
        return np.linalg.solve(fixed.T * confidence @ fixed + ridge, fixed.T @ (confidence * has))

    customers = np.array([solve(kept, row[:6]) for row in bought])
    products = np.vstack([kept, solve(customers, bought[:, 6])])
    customers[0] = solve(products, bought[0])
    np.testing.assert_allclose(np.stack(factors_of(found, "product")), products, atol=1e-5)
    np.testing.assert_allclose(np.stack(factors_of(found, "customer")), customers, atol=1e-5)


@pytest.mark.slow
def test_a_model_is_kept_until_it_is_old_changed_or_pruned(spark, shop, tmp_path):
    out, source = tmp_path / "out", shutil.copy(shop.folder / "purchases.csv", tmp_path / "in.csv")
    flags = ["--interactions", source, "--rank", 2, "--iterations", 3, "--k", 5, "--out", out, "--retrain-days", 3]
    first = record_of("train", *flags, "--run-date", DATE)

    # Even customers buy p00 to p19, and odd ones the rest.
    news = [("newcomer", f"p{p}") for p in range(20, 26)] + [(f"c{u:03}", "novelty") for u in range(0, 60, 2)]
    news = pd.DataFrame([*news, ("loner", "novelty"), ("stranger", "unheard")], columns=["customer_id", "product_id"])
    pd.concat([shop.purchases, news.assign(value=1)]).to_csv(source, index=False)
    second = record_of("run", *flags, "--run-date", "2026-03-03", "--alpha", 0, "--report", tmp_path / "report.html")
    assert (second["model"]["trained_for"], second["model"]["age_days"]) == (DATE, 2)
    assert "2 days" in (tmp_path / "report.html").read_text()
    old, new = (
        factors_of(table(out, "factors").query("run_id == @run['run_id']"), "product") for run in (first, second)
    )
    assert np.array_equal(np.stack(old), np.stack(new[old.index]))
    assert new["novelty"] @ new["p00"] > 5 * abs(new["novelty"] @ new["p20"])
    np.testing.assert_allclose(new["unheard"], np.stack(old).mean(axis=0), atol=1e-6)
    lists = lists_of(table(out, "recommendations"))
    assert min(lists["newcomer"]) >= "p26" and max(lists["loner"]) < "p20"

    def trained_for(date, *more):
        return record_of("train", *flags, "--run-date", date, *more)["model"]["trained_for"]

    assert trained_for("2026-03-02", "--iterations", 1) == "2026-03-02"
    assert trained_for("2026-03-04") == "2026-03-04"
    fairrec("prune", "--out", out, "--keep-days", 0)
    assert trained_for("2026-03-05") == "2026-03-05"


def test_a_rerun_of_the_night_that_trained_trains_again(spark, shop, tmp_path):
    def model(rows, date, *more):
        shop.purchases[:rows].to_csv(tmp_path / "in.csv", index=False)
        flags = ["--interactions", tmp_path / "in.csv", "--rank", 2, "--iterations", 1, "--retrain-days", 7]
        return record_of("train", *flags, "--out", tmp_path / "out", "--run-date", date, *more)["model"]["entry"]

    whole, truncated = model(3_000, DATE), model(100, DATE)
    assert truncated != whole == model(3_000, DATE)
    assert model(100, DATE, "--dry-run") == truncated
    assert model(2_999, "2026-03-02") == whole


@pytest.mark.slow
def test_the_holdout_measures_a_model_of_the_kept_age(spark, shop, tmp_path):
    # Customers from c200 on came in the last days, so the second model has a third fewer slots than the minimums need.
    days = np.where(shop.purchases.customer_id >= "c200", 28, np.arange(3_000) % 28 + 1)
    shop.purchases.assign(at=[f"2026-02-{day:02}" for day in days]).to_csv(tmp_path / "in.csv", index=False)
    catalog = pd.DataFrame({"product_id": shop.purchases.product_id.unique(), "min_exposure": 12})
    options = {"k": 2, "alpha": 0, "rank": 2, "iterations": 1, "time_col": "at", "retrain_days": 7, "audit": "floors"}
    options |= {"out": tmp_path / "out", "interactions": tmp_path / "in.csv"}
    record_of("train", *(f"--{name.replace('_', '-')}={value}" for name, value in options.items()), "--run-date", DATE)
    with pytest.warns(match="count as newcomers"):
        night = FairRec(**options, run_date="2026-03-06", holdout_days=3)
        record = night.publish(catalog=spark.createDataFrame(catalog)).record
    assert (record["status"], record["model"]["age_days"], record["accuracy"]["model_age_days"]) == ("published", 5, 5)

    factors = table(tmp_path / "out", "factors")
    older, second = (factors[factors.run_id == f"{record['run_id']}-{name}"] for name in ("older-holdout", "holdout"))
    assert np.array_equal(np.stack(factors_of(older, "product")), np.stack(factors_of(second, "product")))
    assert not np.array_equal(factors_of(older, "customer")["c000"], factors_of(second, "customer")["c000"])
