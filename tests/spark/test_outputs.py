"""The report, the export, explanations and sweeps."""

import csv
import os
import shutil

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import Factors, allocate, evaluate
from fairrec_spark.published import export
from fairrec_spark.record import Record
from fairrec_spark.report import verdict
from fairrec_spark.settings import ExportSettings
from tests.helpers import DATE, fairrec, lists_of, record_of, table

SCRIPT = "<script>alert(1)</script>"
CUSTOMERS = ["007", "7", "a@b.c", "Zoë", "NA", str(2**31), str(2**53), str(2**53 + 1), "=1+1", "-5"]


@pytest.fixture(scope="module")
def published(spark, tmp_path_factory):
    """Two nights of a campaign with awkward ids and names."""
    folder, random = tmp_path_factory.mktemp("outputs"), np.random.default_rng(0)
    products = ["@SUM(A1)", *"bcdef"]
    scores = [(u, p, random.random() + i / 3) for u in CUSTOMERS for i, p in enumerate(products)]
    pd.DataFrame([*scores, (None, "b", 1)], columns=["customer_id", "product_id", "score"]).to_csv(
        folder / "scores.csv", index=False
    )
    catalog = {"product_id": products, "name": [SCRIPT, *["plain"] * 5], "producer_id": list("xxyyzz")}
    pd.DataFrame(catalog).to_csv(folder / "catalog.csv", index=False)
    run = [
        "run",
        "--scores",
        folder / "scores.csv",
        "--catalog",
        folder / "catalog.csv",
        "--out",
        folder,
        "--k",
        3,
        "--alpha",
        1,
    ]
    fairrec(*run, "--run-date", "2026-02-27")
    return folder, record_of(
        *run, "--run-date", DATE, "--report", folder / "report.html", "--export", folder / "long.csv"
    )


def latest_lists(folder):
    rows = table(folder, "recommendations")
    return lists_of(rows[rows.run_date.astype(str) == DATE])


def test_text_ids_come_back_unchanged(published):
    assert sorted(latest_lists(published[0])) == sorted(CUSTOMERS)


def test_exports_hold_the_lists_with_formulas_as_text(published):
    folder, _ = published
    fairrec("export", "--out", folder, "--run-date", DATE, "--export", folder / "wide.csv", "--export-layout", "wide")
    long, wide = (list(csv.DictReader((folder / name).read_text().splitlines())) for name in ("long.csv", "wide.csv"))
    guarded = {"=1+1": "'=1+1", "@SUM(A1)": "'@SUM(A1)"}
    expected = {
        guarded.get(u, u): [guarded.get(p, p) for p in products] for u, products in latest_lists(folder).items()
    }
    assert list(long[0]) == list(table(folder, "recommendations").drop(columns=["source", "because"]))
    assert lists_of(pd.DataFrame(long)) == expected
    assert {row["customer_id"]: [row[f"product_{rank}"] for rank in (1, 2, 3)] for row in wide} == expected


def test_a_failed_export_leaves_the_old_file(spark, published, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    rows = spark.read.format("delta").load(str(published[0] / "recommendations")).where("rank = 9")
    with pytest.raises(export.InputError):
        export.export(
            None,
            rows,
            export.Details(rows, None, rows),
            Record(**published[1]),
            ExportSettings(export=tmp_path / "out.csv"),
        )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_explain_gives_a_customers_list(published):
    folder, _ = published
    found = record_of("explain", "--out", folder, "--customer", "007")
    scores = pd.read_csv(folder / "scores.csv", dtype={"customer_id": str}).query("customer_id == '007'")
    assert [entry["product_id"] for entry in found["list"]] == latest_lists(folder)["007"]
    assert [product["product_id"] for product in found["top_k"]] == scores.nlargest(3, "score").product_id.tolist()


def test_explain_gives_a_products_exposure(published):
    folder, _ = published
    product = record_of("explain", "--out", folder, "--product", "@SUM(A1)")
    assert (product["name"], product["floor"], product["exposure"]) == (SCRIPT, 5, 5)


def test_explain_knows_a_producer(published):
    folder, _ = published
    assert "its products" in fairrec("explain", "--out", folder, "--producer", "x").out


def test_a_lookup_of_what_was_not_published_is_refused(published):
    folder, _ = published
    assert "has no list for customer" in fairrec("explain", "--out", folder, "--customer", "' OR 1=1 --", status=2).err
    assert "'default' on 2026-03-01" in fairrec("report", "--out", folder, "--campaign", "other", status=2).err


def test_a_sample_is_never_worded_as_a_proof(published):
    record = published[1]
    sampled = record | {"audit": record["audit"] | {"envy_check": "sample", "envious_share_bound": 0.00123}}
    full, sample = (verdict.checks(Record(**each))[1] for each in (record, sampled))
    proved = record | {"audit": record["audit"] | {"mean_envy_customers": 3, "pairs_compared": 7}}
    assert "of 90: 7 one by one, the rest by a bound" in verdict.checks(Record(**proved))[1].text
    assert full.state == "passed" and "Every pair" in full.text
    assert sample.state == "partly" and "no proof" in sample.text and "at most 0.13%" in sample.text


@pytest.mark.parametrize("width", [1280, 375])
def test_the_report_in_a_browser(published, width):
    from playwright.sync_api import sync_playwright

    if not (chromium := os.environ.get("FAIRREC_BROWSER") or shutil.which("chromium")):
        pytest.skip("install chromium, or name a browser in FAIRREC_BROWSER")
    path, events = published[0] / "report.html", []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": width, "height": 800})
        for event in ("console", "pageerror", "dialog", "request"):
            page.on(event, lambda found: events.append(getattr(found, "url", found)))
        page.goto(path.as_uri())
        assert page.inner_text("h1") == "Every product is recommended at least 5 times"
        assert SCRIPT in page.inner_text("body") and "no customer id" in page.inner_text("body")
        assert page.locator("svg").count() == 4
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert events == [path.as_uri()]
    assert path.stat().st_size < 200_000


def test_a_sweep_equals_separate_allocations(spark, shop, tmp_path):
    grid = ["--alphas", "0.5,1", "--ks", "2,8", "--methods", "fairrec,poorest-k", "--order", "id"]
    record = record_of("sweep", *shop.flags, *grid, "--out", tmp_path, "--report", tmp_path / "sweep.html")
    scores = Factors(shop.customers, shop.products)
    assert len(record["sweep"]) == 8
    for point in record["sweep"]:
        lists = allocate(scores, point["k"], point["alpha"], point["method"]).products
        expected = vars(evaluate(scores, lists, point["alpha"]))
        assert {metric: point[metric] for metric in expected} == pytest.approx(expected, abs=1e-12)
    assert len(table(tmp_path, "sweeps")) == 8 * 13 and not (tmp_path / "recommendations").exists()
    assert (tmp_path / "sweep.html").read_text().count("<svg") == 12
