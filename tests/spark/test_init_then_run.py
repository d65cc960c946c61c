"""A newcomer's way: `init` and then `run` on shops' exports."""

import re
from pathlib import Path

import pytest

from tests.helpers import EXPORTS, SHOPS, fairrec, record_of


@pytest.fixture(autouse=True)
def folder(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("sources", "customers", "products"),
    [
        ([SHOPS / "shopify/orders_export.csv", SHOPS / "shopify/products_export.csv"], 80, 14),
        ([SHOPS / "mailchimp/orders.csv", "--suppress", SHOPS / "mailchimp/suppress.csv"], 40, 24),
        ([SHOPS / "segment"], 60, 24),
        ([SHOPS / "woocommerce/baskets.csv", SHOPS / "woocommerce/wc-product-export.csv"], 60, 21),
        ([f"file:{EXPORTS}/ga4.parquet"], 40, 25),  # which Spark looks at
        *(
            pytest.param([SHOPS / name], customers, products, marks=pytest.mark.slow, id=name)
            for name, customers, products in (
                ("klaviyo", 60, 24),
                ("odoo", 60, 24),
                ("times", 69, 24),
                ("woocommerce", 60, 21),
                ("workbooks", 60, 24),
            )
        ),
    ],
)
def test_what_init_writes_is_published_with_the_counts_that_it_gave(sources, customers, products):
    printed = fairrec("init", *sources).out
    record = record_of("run", "--config", "fairrec.toml", "--rank", 2, "--iterations", 1, "--accept-change")
    assert (record["status"], record["customers"], record["products"]) == ("published", customers, products)
    assert f"{customers} customers and {products} products give a floor of {record['floor']}:" in printed


@pytest.mark.slow
def test_a_column_that_only_could_hold_the_products_is_a_choice_that_works():
    assert "take the # off product_col" in " ".join(fairrec("init", SHOPS / "redshift").out.split())
    config = Path("fairrec.toml")
    settled = re.sub(r"(?s)CHOOSE_1 = '''.*?'''", "", config.read_text())
    config.write_text(settled.replace("# product_col", "product_col"))
    record = record_of("run", "--config", config, "--rank", 2, "--iterations", 1, "--accept-change")
    assert (record["status"], record["customers"], record["products"]) == ("published", 60, 24)
