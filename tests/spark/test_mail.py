"""From a night's lists to a mail: reasons, the look before sending, the mail tool's table, and the templates."""

import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import django
import liquid
import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable
from django.conf import settings as django_settings
from django.template import Context, Engine

from tests.helpers import DATE, ROOT, fairrec, holding, record_of, table

HOSTILE = '<script>alert("x")</script> {{ 7 }} & Co'
# Products with one letter point the same way.
PRODUCTS = ["a-bought", "a-next", "b-viewed", "b-next", "c-returned", "c-next", "d-gone", "d-next", "e-fee", "e-next"]
EVENTS = {
    "a-bought": "purchase",
    "b-viewed": "view",
    "c-returned": "purchase",
    "d-gone": "purchase",
    "e-fee": "purchase",
}
COLUMNS = "name,price,url,image,because"
EXPORT = ["export", "--out", "lists", "--run-date", DATE, "--export-cols", COLUMNS, "--export"]


@pytest.fixture(scope="module")
def night(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mail") / "shop"
    folder.mkdir()
    directions = np.repeat(np.eye(5, dtype=np.float32), 2, axis=0)
    people = ["ann@shop.example", "bob@shop.example"]
    orders = [(people[0], product, event) for product, event in (*EVENTS.items(), ("c-returned", "refund"))]
    names = [HOSTILE if each.startswith("a") else "Postage" if "fee" in each else each.upper() for each in PRODUCTS]
    catalog = pd.DataFrame({"product_id": PRODUCTS, "name": names, "price": "9.5", "image": 'https://img.example/"x'})
    catalog["url"] = [
        "javascript:alert(1)" if "b-" in each else f"https://shop.example/p?id={each}" for each in PRODUCTS
    ]
    files = {
        "customers": pd.DataFrame({"id": people, "features": [np.ones(5, np.float32)] * 2}),
        "products": pd.DataFrame({"id": PRODUCTS, "features": list(directions)}),
        "orders": pd.DataFrame(orders, columns=["customer_id", "product_id", "event"]),
        "catalog": catalog.assign(stock=[int(each != "d-gone") for each in PRODUCTS]),
        "audience": pd.DataFrame({"customer_id": people, "First Name": ["Ann", "Bob"]}),
    }
    for name, rows in files.items():
        rows.to_parquet(folder / f"{name}.parquet")
    flags = ["--customer-factors", "customers.parquet", "--product-factors", "products.parquet", "--k", 5, "--alpha", 0]
    flags += ["--interactions", "orders.parquet", "--event-col", "event", "--catalog", "catalog.parquet"]
    flags += ["--audience", "audience.parquet", "--out", "lists", "--run-date", DATE, "--report", "report.html"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        record = record_of("run", *flags)
        fairrec(*EXPORT, "mail.jsonl", "--dry-run")
    return folder, record


@pytest.fixture
def shop_of_two(night, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(night[0], tmp_path / "shop"))
    return night[1]


def first_mail():
    return json.loads(Path("mail.jsonl").read_text().splitlines()[0])["products"]


def test_only_a_kept_purchase_is_a_reason(shop_of_two):
    rows = table("lists", "recommendations").dropna(subset="because")
    assert dict(zip(rows.product_id, rows.because, strict=True)) == {"a-next": "a-bought", "d-next": "d-gone"}


def test_an_export_names_a_reason_that_is_no_longer_sold(shop_of_two):
    assert {each["because"]: each["because_name"] for each in first_mail()} == {
        "a-bought": HOSTILE,
        "d-gone": "D-GONE",
        None: None,
    }


def test_an_export_has_no_reason_unless_asked(shop_of_two):
    fairrec("export", "--out", "lists", "--run-date", DATE, "--export", "plain.csv", "--no-recheck", "--dry-run")
    assert "bought" not in "".join(line for line in Path("plain.csv").read_text().splitlines() if "bob" not in line)


def test_explain_shows_the_reasons(shop_of_two):
    entries = record_of("explain", "--out", "lists", "--customer", "ann@shop.example")["list"]
    assert {each["because_name"] for each in entries} == {HOSTILE, "D-GONE", None}


def test_the_report_shows_each_sample_beside_its_purchases(shop_of_two):
    (sample,) = (each for each in shop_of_two["view"]["samples"] if each["bought"])
    assert sample["bought"][:2] == [HOSTILE, "D-GONE"] and {card["price"] for card in sample["cards"]} == {"9.5"}
    assert "<script>" not in Path("report.html").read_text()


def test_the_report_ranks_the_products_that_go_out(shop_of_two):
    lists = table("lists", "recommendations")
    for ranking, rows in (("most_mailed", lists), ("most_often_first", lists.query("rank == 1"))):
        assert [each["lists"] for each in shop_of_two["preview"][ranking]] == rows.product_id.value_counts().tolist()[
            :8
        ]


def rows_of_the_table():
    return DeltaTable("mail.delta").to_pandas().set_index("customer_id").sort_index()


def test_the_table_has_the_payload_of_a_json_export(shop_of_two):
    fairrec(*EXPORT, "mail.delta", "--export-audience-cols", "First Name")
    rows = rows_of_the_table()
    assert list(rows) == ["First_Name", "updated_at", "run_id", "run_date", "payload"]
    assert json.loads(rows.payload.iloc[0]) == {"products": first_mail()}


def test_a_customer_who_drops_out_is_cleared_once(shop_of_two):
    export = ["export", "--out", "lists", "--run-date", DATE, "--export", "mail.delta", "--no-recheck"]
    Path("left.csv").write_text("customer_id\nbob@shop.example\n")
    fairrec(*export)
    fairrec(*export, "--suppress", "left.csv")
    cleared, version = rows_of_the_table(), DeltaTable("mail.delta").version()
    fairrec(*export, "--suppress", "left.csv")
    assert json.loads(cleared.payload.iloc[1]) == {"products": []} and DeltaTable("mail.delta").version() == version + 1
    assert (rows_of_the_table().updated_at > cleared.updated_at).tolist() == [True, False]

    fairrec("withdraw", "--out", "lists", "--run-date", DATE)
    assert set(rows_of_the_table().payload) == {cleared.payload.iloc[1]}


def test_a_table_that_no_export_made_is_left_alone(spark, shop_of_two):
    spark.range(1).write.format("delta").save(str(Path("mail.delta").absolute()))
    fairrec(*EXPORT, "mail.delta", "--no-recheck", status=2)
    assert DeltaTable("mail.delta").version() == 0 and not Path("lists/sent").exists()


@pytest.mark.slow
def test_an_erasure_deletes_the_row_of_a_table_in_the_catalog(spark, shop_of_two):
    fairrec(*EXPORT, "table:default.tool_mail", "--export-id-col", "EXTERNAL_ID")
    Path("erased.csv").write_text("customer_id\nBOB@shop.example\n")
    fairrec("forget", "--out", "lists", "--customers", "erased.csv")
    assert [row.EXTERNAL_ID for row in spark.table("tool_mail").collect()] == ["ann@shop.example"]
    assert "tool_mail" not in holding(spark.conf.get("spark.sql.warehouse.dir").removeprefix("file:"), "bob@")


def by_braze(products):
    """Render with Liquid. Braze adds two forms to it: the attribute of a user, and the tag that cancels a mail."""
    text = (ROOT / "conf/braze_mail.liquid").read_text().replace("{{custom_attribute.${products}}}", "attribute")
    return liquid.render(re.sub(r"\{% abort_message\(.*?\) %}", "ABORTED", text), attribute=products)


def by_klaviyo(products):
    if not django_settings.configured:
        django_settings.configure()
        django.setup()
    template = Engine(autoescape=False).from_string((ROOT / "conf/klaviyo_mail.html").read_text())
    return template.render(Context({"person": {"products": products}}, autoescape=False))


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("render", [by_braze, by_klaviyo])
def test_a_template_keeps_hostile_names_as_text(shop_of_two, render):
    page = Parsed(render(first_mail()))
    assert f"Because you bought {HOSTILE}" in page.text and page.text.count("9.5") == 5 and "ABORTED" not in page.text
    assert {tag for tag, _ in page.tags} == {"h1", "table", "tr", "td", "img", "a", "b", "br", "small"}
    tagged = "https://shop.example/p?id={0}&utm_source=fairrec&utm_medium=email&utm_content={0}"
    linked = [each["product_id"] for each in first_mail() if each["url"].startswith("https")]
    assert [attributes["href"] for tag, attributes in page.tags if tag == "a"] == list(map(tagged.format, linked))


@pytest.mark.parametrize("products", [[], None])
def test_a_template_has_a_way_out_for_an_empty_list(products):
    assert "ABORTED" in by_braze(products)
    assert [tag for tag, _ in Parsed(by_klaviyo(products)).tags] == ["p"]
