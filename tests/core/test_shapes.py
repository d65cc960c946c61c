"""The rules for orders and for users' SQL that need no Spark."""

import numpy as np
import pyarrow as pa
import pytest

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.formats.text import layout
from fairrec_spark.inputs.locate import open_input
from fairrec_spark.inputs.request import request_for
from fairrec_spark.inputs.shape.filling import filled_down
from fairrec_spark.settings import make_settings
from tests.helpers import SHOPS


def plainly_filled(rows):
    first = order = None
    for row in rows:
        if first is None or row["place"] != first["place"] or row["order"] not in (None, order):
            first, order = row, row["order"]
        yield row | {name: first[name] for name in ("customer", "items") if row[name] is None}


@pytest.mark.parametrize("seed", range(30))
def test_filling_down_is_that_of_a_plain_loop_wherever_batches_end(seed):
    random = np.random.default_rng(seed)

    def pick(*values):
        return values[random.integers(len(values))]

    kinds = {"order": pa.string(), "customer": pa.int64(), "items": pa.list_(pa.string()), "product": pa.string()}
    rows = [
        {"place": i // 15, "order": pick(None, "1", "2"), "customer": pick(None, i), "items": pick(None, [str(i)])}
        | {"product": pick(None, "mug")}
        for i in range(40)
    ]
    table = pa.Table.from_pylist(rows, pa.schema({"place": pa.int64(), **kinds}))
    batches = filled_down(["customer", "items"], table.to_batches(max_chunksize=seed % 9 + 1))
    assert pa.Table.from_batches(batches).to_pylist() == list(plainly_filled(rows))


def sniffed(data, **options):
    return layout(data, "in.csv", request_for("interactions", make_settings(options)))


SHOPIFY = {"customer_col": "Email", "product_col": "Lineitem sku"}


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "odoo/sale_order.csv",
            {"customer_col": "Customer", "product_col": "Order Lines/Product"},
            ("Order Reference", "Customer", True),
        ),
        ("shopify/orders_export.csv", SHOPIFY, ("Name", "Financial Status", True)),
        (
            "shopify/orders_with_refunds.csv",
            SHOPIFY | {"interactions_where": "`Financial Status` = 'paid'"},
            ("Name", "Financial Status", True),
        ),
        ("woocommerce/guests.csv", {}, None),
        ("times/iso.csv", {}, None),
    ],
)
def test_orders_are_told_from_the_first_rows(file, options, expected):
    assert sniffed((SHOPS / file).read_bytes(), **options).orders == expected


def test_guests_are_not_taken_for_later_lines():
    assert sniffed(b"Name,customer_id,product_id\nAnn,1,a\n,,b\nBob,2,a\n,,c\nCy,3,d\n").orders is None


def test_the_header_is_found_by_the_words_of_expressions():
    options = {"customer_col": "=lower(Mail)", "product_col": "=split(`Item list`, ';')"}
    assert sniffed(b"Sales,March\nMail,Item list\na,b\n", **options).dialect.skipped[-1] == ("Mail", "Item list")
    assert sniffed(b"1,true\n2,end\n", customer_col=1, product_col="=if(true, `2`, null)").dialect.skipped == ()


def test_a_side_file_borrows_an_expression_only_if_it_can(tmp_path):
    (tmp_path / "in.csv").write_text("phone\n1\n")
    with pytest.raises(InputError, match=r"has no column .* --suppress-id-col"):
        open_input("suppress", str(tmp_path / "in.csv"), make_settings({"customer_col": "=lower(Mail)"}), True)


def test_subscribers_are_not_suppressed_with_those_who_left():
    source, settings = f"{SHOPS}/mailchimp/members_export.zip", make_settings({"suppress_id_col": "Email Address"})
    with pytest.raises(InputError, match=r"holds 'subscribed.*FILE.zip#NAME"):
        open_input("suppress", source, settings, True)
    assert open_input("suppress", f"{source}#unsubscribed*", settings, True)
