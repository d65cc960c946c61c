"""Inputs that would send the wrong products to the wrong people, each with its right result."""

import pandas as pd
import pytest
from chispa import assert_df_equality

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.unite.ids import reconcile
from fairrec_spark.inputs.unite.near_misses import with_near_misses
from fairrec_spark.inputs.unite.variants import by_product
from fairrec_spark.inputs.validate.validated import Inputs
from fairrec_spark.io.caches import Caches
from fairrec_spark.settings import read_config
from tests.helpers import CASES, fairrec, lists_of, record_of, table
from tests.reading import assert_rows, read, recommend

PITFALLS = CASES / "pitfalls"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_as_init_says(spark, name, *files):
    fairrec("init", *files)
    settings = read_config("fairrec.toml")
    return read(spark, settings[name], name, **settings, run_date="2026-03-15")


def test_only_a_known_adult_gets_wine(spark):
    ages = PITFALLS / "ages"
    inputs = {"scores": ages / "scores.csv", "audience": ages / "customers.csv", "catalog": ages / "products.csv"}
    conditions = {"eligible_where": "customer.age >= product.min_age", "catalog_where": "stock > reserved"}
    run = recommend(inputs=inputs, k=4, **conditions)
    sent = {customer: set(products) for customer, products in lists_of(run.recommendations).items()}
    assert sent == {"child": {"toy", "plenty"}, "adult": {"toy", "plenty", "wine"}, "old": {"toy", "plenty", "wine"}}
    assert sum("'N/A'" in warning for warning in run.record["warnings"]) == 4


def test_prices_with_a_decimal_comma(spark):
    found = read(spark, PITFALLS / "prices/products.csv", "catalog", catalog_where="price < 100")
    assert {row.product for row in found.frame.collect()} == {"mug", "pen", "cup"}


def test_a_suppression_bars_every_spelling_of_a_number_or_a_guid(spark):
    guid = "e116ccc4-a6e5-5e51-aaff-de0ba4603aab"
    known = ["+447700900001", "+447700900002", "447700900003", "+447700900003", "+447700900004", guid]
    given = ["447700900001", "+44 7700 900002", "447700900003", guid.replace("-", "").upper()]
    known, given = (spark.createDataFrame([(each,) for each in ids], "customer string") for ids in (known, given))
    barred, warning = with_near_misses(read(spark, given.toDF("id"), "suppress"), {"customer": known})
    assert_df_equality(barred.frame, known.where("customer != '+447700900004'"), ignore_row_order=True)
    assert "4 customer ids" in warning


def test_a_suppression_list_whose_ids_are_all_blank_stops_the_run(spark):
    with pytest.raises(InputError, match=r"no usable rows. 2 were set aside: no customer id. Name the column"):
        read(spark, PITFALLS / "phones/blank_ids.csv", "suppress", address_col="none")


def test_a_suppressed_address_counts_where_its_id_is_blank(spark):
    found = read(spark, PITFALLS / "phones/blank_ids.csv", "suppress")
    assert_rows(found.frame.select("customer"), [("a@example.com",), ("b@example.com",)])


def test_a_guid_is_one_customer_in_any_letter_case(spark):
    files = {"interactions": PITFALLS / "guid_case/orders.csv", "audience": PITFALLS / "guid_case/customers.csv"}
    merged = reconcile(Inputs.of(*(read(spark, file, name) for name, file in files.items())), {})
    buyers, audience = (merged[name].frame.select("customer").distinct() for name in files)
    assert_df_equality(buyers, audience, ignore_row_order=True, ignore_nullable=True)
    assert audience.count() == 40


def test_parents_in_two_unicode_forms_are_one_product(spark):
    composed, decomposed = "caf\u00e9", "cafe\u0301"
    catalog = spark.createDataFrame([("s", composed), ("m", decomposed), ("x", "tea")], "id string, parent string")
    bought = spark.createDataFrame([("ann", "m"), ("bob", decomposed)], "customer_id string, product_id string")
    inputs = {
        "catalog": read(spark, catalog, "catalog", parent_col="parent"),
        "interactions": read(spark, bought, parent_col="parent"),
    }
    assert "were merged" in inputs["catalog"].warnings[0]
    found = by_product(Inputs(inputs), Caches())[0]
    assert {row.product for row in found["catalog"].frame.collect()} == {composed, "tea"}
    expected = spark.createDataFrame([("ann", composed), ("bob", composed)], "customer string, product string")
    assert_df_equality(found["interactions"].frame, expected, ignore_row_order=True, ignore_nullable=True)


def test_disliked_or_returned_products_are_never_offered(spark):
    fairrec("init", PITFALLS / "events/events.csv")
    flags = ["--rank", 2, "--iterations", 1, "--seen-days", 1, "--holdout-days", 3, "--run-date", "2026-03-15"]
    record = record_of("run", "--config", "fairrec.toml", *flags)
    rows = pd.read_csv(PITFALLS / "events/events.csv", dtype=str)
    refused = rows[rows.event_type.isin(["dislike", "return"])]
    assert (record["inputs"]["interactions"]["used"], record["inputs"]["interactions"]["always_seen"]) == (1_000, 200)
    assert table("lists", "recommendations").merge(refused).empty


def test_only_a_returned_order_bars_its_products(spark):
    rows = pd.read_csv(PITFALLS / "returned/orders.csv", dtype=str)
    late = rows[:1].assign(product_id="late", ordered_at="2026-03-16 10:00:00")
    pd.concat([rows, rows[:1].assign(product_id="undone", status="Cancelled"), late]).to_csv("orders.csv", index=False)
    found = read_as_init_says(spark, "interactions", "orders.csv")
    returned = rows[rows.status != "completed"]
    expected = spark.createDataFrame(returned[["customer_id", "product_id"]]).toDF("customer", "product")
    assert_df_equality(found.always_seen.frame.drop("time"), expected, ignore_row_order=True, ignore_nullable=True)
    assert found.summary.used == 1_000


def test_only_what_woocommerce_has_published_is_on_sale(spark):
    folder = PITFALLS / "woocommerce"
    catalog = read_as_init_says(spark, "catalog", folder / "orders.csv", folder / "wc-product-export.csv")
    assert "SH5-S" in {row.product for row in catalog.frame.collect()}  # a back order
    names = {row.name for row in by_product(Inputs.of(catalog), Caches())[0]["catalog"].frame.collect()}
    rows = pd.read_csv(folder / "wc-product-export.csv", dtype=str)
    published = set(rows.Name[(rows.Type != "variation") & (rows.Published == "1")])
    assert names == published and len(names) == 18
    assert catalog.warnings == []


@pytest.mark.parametrize("name", ["profiles.csv", "users.csv"])
def test_inits_consent_keeps_out_tomorrows_refusals(spark, name):
    people = pd.read_csv(CASES / "warehouse/consent" / name)
    people.to_csv(name, index=False)
    pd.DataFrame({"email": list(people.iloc[:, 0]) * 2, "sku": ["a"] * 150 + ["b"] * 150}).to_csv("orders.csv")
    assert read_as_init_says(spark, "audience", "orders.csv", name).rows == 120
    people.iloc[1:4, 1] = ["UNSUBSCRIBED", "", "paused"]
    people.to_csv(name, index=False)
    assert read(spark, name, "audience", **read_config("fairrec.toml")).rows == 117
