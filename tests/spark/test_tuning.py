"""The trend and `tune`, on shops with a planted truth."""

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import Factors, FairRec, allocate
from fairrec_spark.pipeline import tune
from fairrec_spark.record import Setting
from fairrec_spark.settings import read_config
from tests.helpers import DATE, as_lists, fairrec, lists_of, record_of, table
from tests.problems import END, PRODUCTS, orders, spiking, taking_off

QUICK = {"time_col": "at", "rank": 2, "iterations": 2, "k": 4, "run_date": DATE, "alpha": 0.2}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]


@pytest.fixture(autouse=True)
def fewer_settings(monkeypatch):
    monkeypatch.setattr(tune, "TRENDS", (0, 1))
    monkeypatch.setattr(tune, "POPULARITIES", ())


def test_the_lists_follow_the_lifts_of_the_formula_also_with_a_kept_model(spark, tmp_path):
    rows = orders(taking_off).assign(event=lambda rows: np.resize(["buy", "view", "buy", "mail"], len(rows)))
    rows.assign(product_id=rows.product_id * 2 + rows.index % 2 + 1_000).to_parquet(tmp_path / "orders.parquet")
    variants = np.arange(2 * PRODUCTS + 2)  # of which the last two are of a new product
    pd.DataFrame({"product_id": variants + 1_000, "parent": variants // 2}).to_parquet(tmp_path / "catalog.parquet")
    run = ["run", "--interactions", tmp_path / "orders.parquet", "--catalog", tmp_path / "catalog.parquet", *FLAGS]
    run += ["--parent-col", "parent", "--event-col", "event", "--event-weights", "buy=4,view=1,mail=0"]
    run += ["--half-life-days", 10, "--trend", 0.5, "--retrain-days", 30, "--out", out := tmp_path / "out"]
    run += ["--include-seen", "--order", "id", "--popularity", 0]
    record_of(*run, "--run-date", "2026-02-20")
    record = record_of(*run)
    assert record["model"]["age_days"] == 9 and record["audit"]["passed"]

    rows = rows.assign(weight=rows.event.map({"buy": 4, "view": 1})).dropna()
    rows["recent"] = rows.weight * 0.5 ** ((END - rows["at"]).dt.days / 2.5)
    pairs = rows.groupby(["product_id", "customer_id"])[["weight", "recent"]].max()
    sums = pairs.groupby("product_id").sum() / pairs.weight.mean()
    expected = [*(sums.recent + 1) / (sums.weight * sums.recent.sum() / sums.weight.sum() + 1), 1]
    tonight = f"run_id == '{record['run_id']}'"
    lifts = table(out, "lifts").query(tonight).sort_values("product_id").lift.to_numpy()
    assert lifts == pytest.approx(expected) and set(np.argsort(-lifts)[:3]) == {0, 1, 2}

    factors = table(out, "factors").query(tonight)
    customers, products = (
        np.stack(factors.dropna(subset=side).sort_values(side).features) for side in ("customer_id", "product_id")
    )
    products = np.vstack([products, products.mean(axis=0, dtype=np.float64).astype(np.float32)])
    lists = allocate(Factors(customers, (products * lifts[:, None] ** 0.5).astype(np.float32)), 4, 0.2).products
    assert lists_of(table(out, "recommendations").query(tonight)) == as_lists(
        lists, PRODUCTS + 1, np.unique(rows.customer_id)
    )
    assert f"Its lift is {lifts[1]:.2f}" in fairrec("explain", "--out", out, "--product", 1_002).out


@pytest.mark.slow
def test_tune_saves_the_trend_of_products_that_take_off(spark, tmp_path):
    orders(taking_off).to_csv(tmp_path / "orders.csv", index=False)
    (config := tmp_path / "fairrec.toml").write_text(f"# Ours\nout = '{tmp_path}/out'\n")
    files = ["--config", config, "--save", config, "--report", tmp_path / "tune.html"]
    found = record_of("tune", "--interactions", tmp_path / "orders.csv", *FLAGS, "--holdout-days", 10, *files)["tuning"]
    assert (found["start"]["trend"], found["chosen"]["trend"]) == (0.5, 1) and found["gain"]["estimate"] > 0
    changes = {name: value for name, value in found["chosen"].items() if value != found["start"][name]}
    assert (found["earlier"], found["since"]) == (["2026-01-31", "2026-02-10"], "2026-02-20")
    assert found["guarantees_met"] and not (tmp_path / "out").exists()
    assert read_config(config) == {"out": f"{tmp_path}/out", "time_col": "at"} | changes
    page = (tmp_path / "tune.html").read_text()
    sold = {name: each["purchases"] for name, each in found["lists"].items()}
    assert f"its own best setting, they hold {sold['fair-tuned'] / sold['top-k-tuned']:.0%}" in page

    # A holdout with the saved settings makes the lists of the last window.
    run = ["run", "--interactions", tmp_path / "orders.csv", *FLAGS, "--holdout-days", 10, "--config", config]
    hits = {method: each["hits"] for method, each in record_of(*run)["accuracy"]["methods"].items()}
    assert hits["fairrec"] == found["lists"]["fair-tuned"]["purchases"]
    assert hits["recently-popular"] == found["lists"]["recently-popular"]["purchases"] != hits["most-popular"]


@pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
@pytest.mark.slow
def test_tune_leaves_the_trend_off_where_sales_fall_back_whatever_the_last_window_says(spark, tmp_path):
    rows = orders(lambda product, age: np.where(age < 10, product // 3 == 1, spiking(product, age)), best_sellers=8)
    rows.to_parquet(tmp_path / "orders.parquet")
    tuned = FairRec(**QUICK, holdout_days=10).tune(tmp_path / "orders.parquet")
    _, plain, trending, *_ = (trial["purchases"] for trial in tuned.record["tuning"]["trials"])
    assert tuned.settings["trend"] == 0 and trending < plain
    assert list(tuned.table.lists) == ["most-popular", "recently-popular", "top-k", "top-k-tuned", "fair", "fair-tuned"]


@pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
def test_tune_turns_to_popularity_where_it_outweighs_taste(spark, tmp_path, monkeypatch):
    for name, value in {
        "TRENDS": (),
        "POPULARITIES": (1,),
        "EARLIER": 1,
        "_other_half_life": lambda own, *_: own,
    }.items():
        monkeypatch.setattr(tune, name, value)
    orders(lambda product, _: product < 0, best_sellers=8).to_parquet(tmp_path / "orders.parquet")
    tuned = FairRec(**QUICK | {"rank": 24, "half_life_days": None, "popularity": 0}, holdout_days=10).tune(
        tmp_path / "orders.parquet"
    )
    sold = tuned.table.set_index("lists").purchases
    assert tuned.settings["popularity"] == 1 and sold["top-k-tuned"] == sold["most-popular"] > 1.5 * sold["top-k"]
    assert [each["setting"]["rank"] for each in tuned.record["tuning"]["trials"]] == [24, 24, 6]
    assert "Use a popularity of 1" in tuned.report()


def test_a_short_history_is_too_little_to_tell(spark, tmp_path):
    orders(spiking).to_parquet(tmp_path / "orders.parquet")
    command = ["tune", "--interactions", tmp_path / "orders.parquet", *FLAGS, "--holdout-days"]
    (saved := tmp_path / "tuned.toml").write_text("half_life_days = 21\ntrend = 0.5\n")
    assert "too little data to tell" in fairrec(*command, 40, "--report", tmp_path / "tune.html", "--save", saved).out
    assert saved.read_text() == "half_life_days = 21\ntrend = 0.5\n"
    assert "Give a longer history" in fairrec(*command, 60, status=2).err


def test_a_campaign_keeps_the_settings_that_it_chose(spark, tmp_path):
    rows = orders(spiking)
    rows.to_parquet(tmp_path / "orders.parquet")
    run = ["run", "--interactions", tmp_path / "orders.parquet", "--time-col", "at", "--iterations", 1, "--k", 4]
    run += ["--retrain-days", 30, "--out", tmp_path / "out", "--run-date"]
    first, second = (record_of(*run, date) for date in ("2026-02-20", DATE))
    known = rows[rows["at"] < "2026-02-21"]
    ages = (known["at"].max() - known.groupby(["customer_id", "product_id"])["at"].max()).dt.days
    chosen = {"rank": 4, "half_life_days": max(round(ages.median() / 2), 14), "trend": 0.5, "popularity": 0.15}
    assert first["auto"] == second["auto"] == chosen == {name: second["settings"][name] for name in chosen}
    assert second["model"]["age_days"] == 9


@pytest.mark.parametrize(("sold", "trainings"), [(9, ["newer"]), (11, ["newer", "older"])])
def test_a_model_goes_on_to_the_older_window_only_if_it_wins_in_the_newer(monkeypatch, sold, trainings):
    best, tried = (Setting(half_life_days=None, trend=0, rank=rank) for rank in (32, 8))
    before = {best: tune.Sold(np.array([10]), None)}
    windows = [tune.Backtest(name, fair=dict(before), top_k=dict(before)) for name in ("older", "newer")]
    trained = []

    def try_on(context, windows, settings, advance):
        for window in windows:
            trained.append(window.split)
            window.fair[tried] = window.top_k[tried] = tune.Sold(np.array([sold]), None)
        return windows

    monkeypatch.setattr(tune, "_try_on", try_on)
    assert tune._try_model(None, windows, tried, best, advance=int) == windows
    assert trained == trainings
