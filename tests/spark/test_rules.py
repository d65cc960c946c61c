"""The rules of a campaign, from a catalog file to the published rows."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import Factors, FairRec, allocate
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.core.repair.envy import EnvyRepair
from fairrec_spark.record import Record
from fairrec_spark.report.page import _headline
from tests.helpers import DATE, as_lists, fairrec, lists_of, record_of, table


@pytest.fixture(scope="module")
def catalog(shop):
    ids = np.arange(40)
    rows = pd.DataFrame({"id": ids, "producer_id": ids % 13, "kind": np.array([*"abcd", None])[ids % 5]})
    rows = rows.assign(stock=np.where(ids % 4, np.nan, 3 * ids - 6), min_exposure=np.where(ids == 7, 60, 0))
    rows.to_csv(shop.folder / "rules.csv", index=False)
    return rows


def test_all_rules_give_the_array_interfaces_lists(spark, shop, catalog, tmp_path):
    run = [
        *shop.flags,
        "--catalog",
        shop.folder / "rules.csv",
        "--k",
        6,
        "--order",
        "id",
        "--out",
        tmp_path,
        "--run-date",
        DATE,
    ]
    run += [
        "--position-weights",
        "log",
        "--category-col",
        "kind",
        "--max-exposure-col",
        "stock",
        "--max-per-producer",
        1,
    ]
    run += ["--catalog-where", "true"]  # so that a stock of 0 is only a cap, as it is on arrays
    record = record_of("run", *run, "--max-per-category", 2, "--report", tmp_path / "report.html")
    rules = {"producers": catalog.producer_id, "categories": catalog.kind, "max_per_producer": 1, "max_per_category": 2}
    rules |= {"position_weights": "log", "max_exposure": catalog.stock.clip(0), "min_exposure": catalog.min_exposure}
    expected, rows = allocate(Factors(shop.customers, shop.products), 6, **rules), table(tmp_path, "recommendations")
    assert lists_of(rows) == as_lists(expected.products, 40)

    exposure = table(tmp_path, "exposure").sort_values("product_id")
    attention = np.bincount(rows.product_id, weights_for("log", 6)[rows["rank"] - 1], 40)
    assert exposure.attention.tolist() == pytest.approx(attention) and (exposure.attention >= exposure.floor).all()
    assert exposure.floor.tolist() == np.maximum(np.fmin(22, catalog.stock.clip(0)), catalog.min_exposure).tolist()
    assert (
        record["audit"]["passed"]
        and record["floors_lowered"] == 3
        and "8 products have no category" in str(record["warnings"])
    )
    assert "Exposure that is seen" in (tmp_path / "report.html").read_text()
    assert "attention" in fairrec("explain", "--out", tmp_path, "--product", 4).out
    assert (
        "Raise the limits or the caps, or lower k"
        in fairrec("run", *run, "--max-per-category", 1, "--k", 13, status=2).err
    )


def test_a_floor_over_nights_holds_whatever_the_nights_bring(spark, shop, tmp_path):
    pd.DataFrame({"id": range(8)}).to_csv(tmp_path / "audience.csv", index=False)
    pd.DataFrame({"id": range(41)}).to_csv(tmp_path / "catalog.csv", index=False)
    run = [
        "run",
        *shop.flags,
        "--audience",
        tmp_path / "audience.csv",
        "--k",
        5,
        "--out",
        tmp_path,
        "--floor-nights",
        2,
    ]
    first, second, backfill = (record_of(*run, "--run-date", f"2026-03-0{day}") for day in (1, 3, 2))
    assert [night["floor_total"] for night in (first, second)] == [20, 20] and first["floor"] == 1
    assert (second["window"]["reached"], len(second["window"]["counted"])) == (40, 2)
    assert backfill["floor_total"] > 20
    short = second | {"window": second["window"] | {"reached": 39, "below": 1}}
    assert [_headline(Record.model_validate(night)) for night in (first, second, short)] == [
        "Every product is due to be recommended at least once in 2 nights",
        "Every product is recommended at least once in the last 2 nights",
        "39 of 40 products are recommended at least once in the last 2 nights",
    ]

    last = record_of(*run, "--run-date", "2026-03-04", "--catalog", tmp_path / "catalog.csv", "--alpha", 0.52)
    shown = table(tmp_path, "recommendations").groupby("run_date").product_id.agg(set).tolist()
    assert all(one | other >= set(range(40)) for one, other in pairwise(shown))
    assert last["window"]["below"] == 0 and last["window"]["reached"] + last["window"]["newcomers"] == 41


def test_top_k_within_a_limit_is_kept_apart_from_the_plain_one(spark, shop):
    catalog = spark.createDataFrame([(f"p{p:02}", p // 20) for p in range(40)], "id string, producer_id int")
    options = {"method": "top-k", "max_per_producer": 2, "holdout": 0.2, "rank": 2, "iterations": 3}
    run = FairRec(k=4, **options).recommend(spark.createDataFrame(shop.purchases), catalog=catalog)
    found = {(row.method, row.metric): row.value for row in run.metrics.collect()}
    assert found["plain top-k", "lists_over_limit"] > found["top-k", "lists_over_limit"] == 0
    assert found["plain top-k", "hits"] > found["top-k", "hits"] == run.record["accuracy"]["slots"]["top_up"]["bought"]
    assert "Top-k within the rules" in run.report()


def test_a_failed_audit_names_remedies_that_work(spark, shop, tmp_path, monkeypatch):
    monkeypatch.setattr(EnvyRepair, "_satisfy", lambda *_: False)  # a repair that finds no move
    ids = np.arange(300)
    pd.DataFrame({"id": ids, "zone": ids % 2}).to_csv(tmp_path / "people.csv", index=False)
    pd.DataFrame({"id": ids[:40], "zone": ids[:40] % 5 == 0, "producer_id": ids[:40] % 8}).to_csv(
        tmp_path / "goods.csv", index=False
    )
    run = ["run", *shop.flags, "--audience", tmp_path / "people.csv", "--catalog", tmp_path / "goods.csv", "--k", 8]
    run += [
        "--eligible-where",
        "customer.zone = 0 OR product.zone = 'False'",
        "--out",
        tmp_path / "out",
        "--order",
        "id",
    ]
    run += ["--alpha", 0.9, "--max-per-producer", 1]
    said = fairrec(*run, status=3).err.splitlines()[-1]
    assert re.search(r"The worst-off segment is .*zone.*, whose lists keep \d+%", said)
    assert "In the way: --max-per-producer 1." in said
    remedies = re.findall(r"with (--[a-z-]+) ([\d.]*\d)", said)
    assert [flag for flag, _ in remedies] == ["--max-per-producer", "--alpha"]
    for remedy in remedies:
        assert record_of(*run, *remedy, "--dry-run")["audit"]["passed"]
