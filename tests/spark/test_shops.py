"""Whole runs on shops' exports: variants, people who have left, and the recipes of the docs."""

import re
import shlex
import shutil

import pandas as pd
import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs.unite.variants import by_product
from fairrec_spark.inputs.validate.validated import Inputs
from fairrec_spark.io.caches import Caches
from tests.helpers import CASES, ROOT, SHOPS, fairrec, record_of, table
from tests.reading import assert_rows, read, recommend

QUICK = {"rank": 2, "iterations": 1}
BRAZE, KLAVIYO = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/reference/sending.md").read_text(), re.DOTALL)
PRODUCTS = pd.read_csv(SHOPS / "shopify/products_export.csv")
ORDERS = pd.read_csv(SHOPS / "shopify/orders_export.csv").merge(
    PRODUCTS, left_on="Lineitem sku", right_on="Variant SKU"
)


def follow(recipe, *more):
    words = shlex.split(recipe.replace("\\\n", "").replace("\\`", "`"))
    return record_of(*words[1:], "--rank", 2, "--iterations", 1, *more)


@pytest.fixture
def shopify(spark, tmp_path, monkeypatch):
    shutil.copytree(SHOPS / "shopify", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("shopify")
def test_the_recipe_for_braze():
    record = follow(BRAZE, "--run-date", "2026-03-14")
    assert (record["products"], record["producers"], record["customers"], record["warnings"]) == (14, 4, 80, [])
    sent = pd.read_csv("braze-part-001.csv").set_index("email")
    for rank in range(1, 6):
        handles = sent[f"product_{rank}"]
        assert sent[f"product_{rank}_Title"].equals(handles.str.replace("shirt-", "Shirt "))
        assert sent[f"product_{rank}_url"].equals("https://shop.example/products/" + handles)
        assert not set(handles.items()) & set(zip(ORDERS.Email, ORDERS.Handle, strict=True))
    assert len(table("lists", "variants")) == 14 * 4
    shown = fairrec("explain", "--out", "lists", "--product", "SH3-XL").out
    assert "SH3-XL is a variant" in shown and "Shirt 3 (shirt-3)" in shown


@pytest.mark.slow
def test_a_recipe_serves_the_newer_template_too(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES / "warehouse/shopify_headers", tmp_path / "shop"))
    assert follow(BRAZE, "--run-date", "2026-03-29")["products"] == 24
    sent = pd.read_csv("braze-part-001.csv")
    assert sent["product_1_url"].equals("https://shop.example/products/" + sent["product_1"])
    assert sent["product_1_Image Src"].str.endswith(".jpg").all()


@pytest.mark.usefixtures("shopify")
@pytest.mark.slow
def test_the_recipe_for_klaviyo_over_two_nights(tmp_path):
    (tmp_path / "unsubscribed.csv").write_text("Email\nC003@Example.com\nc004@example.com \nstranger@example.com\n")
    nightly = ["--no-repeat-days", 1, "--retrain-days", 7, "--k", 2, "--max-age-days", 90]
    assert follow(KLAVIYO, *nightly, "--run-date", "2026-06-01")["suppressed"] == 2
    record = follow(KLAVIYO, *nightly, "--run-date", "2026-06-02", "--holdout-days", 14)
    assert (record["model"]["age_days"], record["customers"], record["floor"]) == (1, 78, 78 * 2 // 2 // 14)
    assert record["accuracy"]["pairs"] > 0
    sent = pd.read_csv("klaviyo-part-001.csv")
    assert list(sent)[:3] == ["Email", "product_1", "product_1_Title"] and list(sent)[-1] == "run_id"
    assert set(ORDERS.Email) - set(sent.Email) == {"c003@example.com", "c004@example.com"}
    assert not table("lists", "recommendations").duplicated(["customer_id", "product_id"]).any()


def test_variants_are_noticed_without_the_option(spark):
    found = read(spark, SHOPS / "shopify/products_export.csv", "catalog", catalog_id_col="Variant SKU")
    assert re.search("rows share .* of 'Handle'.* --parent-col 'Handle'", found.warnings[-1]), found.warnings


WOO = """product_id,Parent,name,Stock,Live,Price
cap-s,cap,Cap S,2,1,5
cap,,Cap,,1,
cap-m,cap,Cap M,3,1,6
cap-m,cap,Cap M,3,1,6
cap-l,cap,Cap L,-4,1,7
cap-xl,cap,Cap XL,50,0,8
hat,,Hat,7,1,9
hat-s,hat,,,,
hat-m,hat,,,,
bag,,Bag,4,1,1
bag-s,bag,,,0,
tee-s,tee,Tee S,1,0,2
tee-m,tee,Tee M,,1,
tee-l,tee,Tee L,2,1,4
,tee,,,,
mug,,Mug,,1,3
"""


def gathered(spark, folder, catalog, options, **others):
    inputs = {}
    for name, text in {"catalog": catalog, **others}.items():
        (folder / f"{name}.csv").write_text(text)
        inputs[name] = read(spark, folder / f"{name}.csv", name, parent_col="Parent", **options)
    return by_product(Inputs(inputs), Caches())


def test_a_product_is_made_of_its_variants_on_offer(spark, tmp_path):
    bought = "customer_id,product_id\na,cap-xl\nb,bag-s\nc,hat\nd,gone\n"
    options = {"catalog_where": "Live = 1", "max_exposure_col": "Stock"}
    found, _ = gathered(spark, tmp_path, WOO, options, interactions=bought, exclude="customer_id,product_id\na,TEE-S\n")
    catalog = found["catalog"]
    assert sorted((row.product, row.name, row.max_exposure, row.cells["Price"]) for row in catalog.frame.collect()) == [
        ("cap", "Cap", 2 + 3 + 0, "5"),
        ("hat", "Hat", 7, "9"),
        ("mug", "Mug", None, "3"),
        ("tee", "Tee M", 1 + 2, "2"),
    ]
    assert_rows(
        found["interactions"].frame,
        [
            ("a", "cap"),
            ("b", "bag"),
            ("c", "hat"),
            ("d", "gone"),
        ],
    )
    assert_rows(found["exclude"].frame, [("a", "tee")])


def test_ids_that_variants_and_products_share(spark, tmp_path):
    with pytest.raises(InputError, match="the id 'x' in both 'a' and 'b'"):
        gathered(spark, tmp_path, "product_id,Parent\nx,a\nx,b\n", {})
    pair = "customer_id,product_id\na,2.0\n"
    found, warnings = gathered(
        spark, tmp_path, "product_id,Parent\n1,2.0\n2,3.0\n", {}, interactions=pair, exclude=pair
    )
    assert "both a product's and a variant's, such as '2'" in warnings[0]
    assert [sorted(row.product for row in found[name].frame.collect()) for name in ("interactions", "exclude")] == [
        ["3"],
        ["2", "3"],
    ]


def test_given_scores_name_parents_in_their_own_type(spark):
    scores = spark.createDataFrame(
        [(u, p, 1.0 / p) for u in (1, 2, 3) for p in (1, 2)], ["customer_id", "product_id", "score"]
    )
    frames = {
        "catalog": ([(12, 1, None), (11, 1, "One"), (21, 2, "Two")], "product_id int, parent int, name string"),
        "interactions": ([(1, 12)], "customer_id int, product_id int"),
        "audience": ([(1, True), (2, True), (3, None)], "id int, consents boolean"),
    }
    inputs = {name: spark.createDataFrame(*frame) for name, frame in frames.items()}
    run = recommend(scores, inputs=inputs, k=1, alpha=0, parent_col="parent", audience_where="consents")
    assert sorted(run.recommendations.select("customer_id", "product_id").collect()) == [(1, 2), (2, 1)]
    assert sorted(run.exposure.select("product_id", "name").collect()) == [(1, "One"), (2, "Two")]


def test_suppressed_people_get_no_list(spark):
    folder = SHOPS / "mailchimp"
    run = recommend(folder / "orders.csv", suppress=folder / "suppress.csv", k=5, **QUICK)
    sent = set(run.recommendations.toPandas().customer_id)
    assert len(sent) == 40 and not sent & set(pd.read_csv(folder / "suppress.csv").customer_id)
    assert run.record["floor"] == 40 * 5 // 2 // 24 and "20 suppressed customers got no list" in run.report()


@pytest.mark.parametrize(
    ("ids", "outcome"),
    [
        (["ANN", "nobody"], {"007"}),
        (["7"], "only in leading zeros"),
        (["nobody"], "no row of .* matches"),
        (["Ann", "007"], "names all 2 customers"),
    ],
)
def test_a_suppression_that_misses_by_spelling_is_applied_or_stops_the_run(spark, ids, outcome):
    scores = spark.createDataFrame([("Ann", 1, 1), ("007", 1, 1)], ["customer_id", "product_id", "score"])
    inputs = {"suppress": spark.createDataFrame([(each,) for each in ids], ["id"])}
    if isinstance(outcome, set):
        assert {row.customer_id for row in recommend(scores, inputs=inputs, k=1).recommendations.collect()} == outcome
    else:
        with pytest.raises(InputError, match=outcome):
            recommend(scores, inputs=inputs, k=1)


@pytest.mark.slow
def test_the_expression_that_a_warning_shows_takes_one_category(spark):
    folder = SHOPS / "woocommerce"
    options = {
        "catalog": folder / "wc-product-export.csv",
        "product_col": "SKU",
        "k": 4,
        "max_per_category": 1,
        **QUICK,
    }
    warning = recommend(folder / "orders.csv", category_col="Categories", **options).record["warnings"][-1]
    run = recommend(folder / "orders.csv", category_col=re.search('category_col="(.*)"', warning)[1], **options)
    first = pd.read_csv(options["catalog"]).set_index("SKU").Categories.str.split(",").str[0]
    sent = run.recommendations.toPandas()
    assert not sent.assign(category=sent.product_id.map(first)).duplicated(["customer_id", "category"]).any()
