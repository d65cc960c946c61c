"""Orders of several lines, conditions and expressions, in every format."""

import json
import re
import zipfile

import pandas as pd
import pytest

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.locate import open_input
from fairrec_spark.inputs.validate.rows import validate
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.settings import make_settings
from tests.helpers import SHOPS
from tests.reading import assert_rows, read

LINES = pd.DataFrame(
    [
        ("1", "ann", "paid", "mug", "2"),
        (None, None, None, "pot", "1"),
        ("1", None, None, None, "1"),
        ("1", None, None, "lid", None),
        ("2", None, "paid", "mug", "1"),  # a guest
        ("2", None, None, "pan", "1"),
        ("3", "bob", "refunded", "mug", "1"),
        ("3", None, None, "pan", "1"),
        ("3", None, "paid", "cup", "1"),
    ],
    columns=["Order", "customer_id", "Order status", "product_id", "value"],
)
BY_ORDER = {"order_col": "Order", "interactions_where": "`Order status` = 'paid'", "max_unreadable": 1}


def counts_of(validated):
    return {reason: found.rows for reason, found in validated.summary.rejected.items()}


def zipped(write):
    def write_archive(rows, path):
        write(rows, inner := path.with_name("inner"))
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(inner, "inner")
        inner.unlink()

    return write_archive


WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "jsonl": lambda rows, path: rows.to_json(path, orient="records", lines=True),
    "xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "parquet": lambda rows, path: rows.to_parquet(path, row_group_size=2),
}
WRITERS["zip"] = zipped(WRITERS["parquet"])


@pytest.mark.parametrize("kind", WRITERS)
def test_later_lines_take_the_first_lines_cells_within_their_file(spark, tmp_path, kind):
    stray = pd.DataFrame([(None, None, "paid", "vase", "1"), ("4", "cy", "paid", "jug", "1")], columns=LINES.columns)
    for folder, rows in {"a": LINES, "b": stray, "c": stray[:1].assign(Order="4", customer_id="")}.items():
        (tmp_path / folder).mkdir()
        WRITERS[kind](rows, tmp_path / folder / f"orders.{kind}")
    found = read(spark, tmp_path, **BY_ORDER)
    assert_rows(
        found.frame.select("customer", "product"),
        [("ann", "lid"), ("ann", "mug"), ("ann", "pot"), ("bob", "cup"), ("cy", "jug")],
    )
    assert counts_of(found) == {
        "does not meet --interactions-where": 2,
        "no customer id": 4,
        "no product id": 1,
        "unreadable value": 1,
    }


def test_a_table_fills_by_the_orders_value(spark):
    rows = spark.createDataFrame(LINES[:-1].astype(object).where(LINES.notna(), None).to_numpy().tolist(), [*LINES])
    settings = make_settings(BY_ORDER)
    found = validate(
        "interactions", open_input("interactions", rows, settings, False)(spark), ValidationRules.of(settings)
    )
    assert_rows(found.frame.select("customer", "product"), [("ann", "lid"), ("ann", "mug")])
    assert re.match("1 rows of .* no value in --order-col. A table has no order of rows", found.warnings[0])


ODOO = {"customer_col": "Customer", "product_col": "Order Lines/Product", "order_col": "Order Reference"}
SHOPIFY = {"customer_col": "Email", "product_col": "Lineitem sku", "order_col": "Name"}
SEGMENT = {"customer_col": "userId", "event_col": "event", "event_weights": "Product Viewed=0,Order Completed=1"}
BOTH_PATHS = "=coalesce(properties.products.product_id, array(properties.product_id))"


@pytest.mark.parametrize(
    ("file", "options", "used", "left_out"),
    [
        ("odoo/sale_order.csv", ODOO | {"time_col": "Order Date"}, 358, 0),
        ("shopify/orders_with_refunds.csv", SHOPIFY | {"interactions_where": "financial_status = 'paid'"}, 295, 63),
        ("woocommerce/guests.csv", {"interactions_where": "customer_id != 0"}, 365, 165),
        ("segment/events.jsonl", SEGMENT | {"product_col": BOTH_PATHS}, 358, None),
    ],
)
def test_the_shops_exports_are_read_whole(spark, file, options, used, left_out):
    found = read(spark, SHOPS / file, **options)
    assert (found.summary.used, found.warnings) == (used, [])
    assert left_out in (None, found.summary.rows - used)


def test_the_expression_that_the_refusal_shows_splits_the_baskets(spark):
    path = SHOPS / "woocommerce/baskets.csv"
    with pytest.raises(InputError) as refusal:
        read(spark, path, customer_col="Customer", product_col="Product(s)")
    splitting = re.search('--product-col "(.*?)"', str(refusal.value))[1]
    found = read(spark, path, customer_col="Customer", product_col=splitting)
    assert (found.rows, found.frame.select("product").distinct().count()) == (358, 24)


def test_cells_are_text_or_numbers_as_the_sql_uses_them(spark, tmp_path):
    lines = ["who;items;counts;price;note;=who", "A;1,2;3,4;10,5;;real", "B;1.10;5;9;;x' OR 1=1 --", "C;7;1;0,5;;c"]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    options = {"product_col": "=split(items, ',')", "value_col": "=array(price * 2, 1)"}
    where = "price > 0.6 AND coalesce(note, '') != 'gift' AND counts != 'none'"
    found = read(spark, tmp_path / "in.csv", customer_col="=who", interactions_where=where, **options)
    assert_rows(found.frame, [("real", "1", 21.0), ("real", "2", 1.0), ("x' OR 1=1 --", "1.10", 18.0)])


def test_whole_numbers_are_compared_exactly_with_a_fraction(spark, tmp_path):
    (tmp_path / "in.csv").write_text("id,price,live\na,20,Yes\nb,19,yes\nc,20,no\n")
    assert [
        row.product
        for row in read(spark, tmp_path / "in.csv", "catalog", catalog_where="price > 19.5 AND live").frame.collect()
    ] == ["a"]


def test_sql_sees_nested_numbers_and_the_element_of_each_row(spark, tmp_path):
    items = [{"id": "mug", "price": 0.5, "count": 2}, {"id": "gift", "price": 0, "count": 1}]
    (tmp_path / "in.json").write_text(json.dumps({"customer_id": "ann", "order": {"items": items}}))
    options = {"product_col": "order.items.id", "value_col": "=order.items.price * order.items.count"}
    found = read(spark, tmp_path / "in.json", interactions_where="order.items.price > 0", **options)
    assert_rows(found.frame, [("ann", "mug", 1.0)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value_col": "=price * 2"}, r"--value-col .* names `price`, which is no column.*'Unit price'.*backticks"),
        ({"customer_col": "=split(customer_id"}, "--customer-col .* cannot be applied.*Write Spark SQL"),
        ({"product_col": "=explode(split(product_id, ','))"}, "Drop explode"),
        ({"time_col": "=array(1)"}, "--time-col .* gives array<int>. Pick one"),
        ({"interactions_where": "length(product_id)"}, "--interactions-where .* gives a.* int, not true or false"),
        ({"interactions_where": '"Unit price" > 1'}, "--interactions-where .* backticks, as in `Unit price`"),
        ({"interactions_where": "false"}, "--interactions-where 'false' keeps none of the 2 rows"),
        (
            {"interactions_where": "upper(`Unit price`) > 1"},
            r"--interactions-where .* 'N/A'.*'Unit price'.*try_cast",
        ),
        ({"product_col": "=split(product_id, '-')[1]"}, r"--product-col .* lacks.*'product_id'.*get\(array"),
    ],
)
def test_sql_that_fails_names_its_option_its_column_and_a_remedy(spark, tmp_path, options, message):
    if re.search("try_cast|lacks", message) and spark.conf.get("spark.sql.ansi.enabled") != "true":
        pytest.skip("Without ANSI mode, Spark gives null.")
    (tmp_path / "in.csv").write_text("customer_id,product_id,Unit price\na,x-1,2\nb,y,n/a\n")
    with pytest.raises(InputError, match=message):
        read(spark, tmp_path / "in.csv", **options)
