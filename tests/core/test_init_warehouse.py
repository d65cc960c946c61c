"""What `fairrec init` makes of a warehouse's tables, and of more shops' exports."""

import re
import shutil

import pandas as pd
import pytest

from tests.helpers import CASES, fairrec, record_of
from tests.warehouse import INITS


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def init(case, *files):
        if case:
            shutil.copytree(CASES / "warehouse" / case, tmp_path, dirs_exist_ok=True)
        printed = fairrec("init", *files, "--config", "other.toml").out
        return record_of("init", *files) | {"printed": " ".join(printed.split())}

    return init


@pytest.mark.parametrize(("case", "files", "lines", "customers", "products"), INITS)
def test_the_counts_are_those_of_the_live_rows(init, case, files, lines, customers, products):
    found = init(case, *files.split())
    counts = found["printed"]
    assert f"{lines:,} rows to learn from" in counts and f"{customers} customers and {products} products" in counts
    assert not found["to_choose"]


@pytest.mark.parametrize(
    ("case", "files", "kind", "words"),
    [
        ("merged", "orders.csv customers.csv", "unsure", "'merged_into_id'.*two lists"),
        ("not_products", "orders_export.csv products_export.csv", "unsure", "'Gift card', 'Free sample"),
        ("amazon", "all_orders.txt", "to_choose", "has no customers"),
        ("two_tables", "order_line.csv product.csv", "to_choose", "table of the orders"),
        ("two_tables", "order_line_wide.csv product.csv", "to_choose", "table of the orders"),
    ],
)
def test_what_would_be_a_guess_is_named(init, case, files, kind, words):
    found = init(case, *files.split())
    assert re.search(words, " ".join(found[kind])) and ("customer_col" in found["settings"]) == (kind == "unsure")


def write_shop(**customers):
    pd.DataFrame({"customer_id": list("aabbcc"), "sku": list("xyzxyz")}).to_csv("orders.csv", index=False)
    pd.DataFrame({"customer_id": list("abcc"), **customers}).to_csv("customers.csv", index=False)


@pytest.mark.parametrize(
    ("version", "mark", "live", "gone"),
    [
        ("_sdc_sequence", "_sdc_deleted_at", "", "2026-01-02"),
        ("_airbyte_emitted_at", "_ab_cdc_deleted_at", "", "2026-01-02"),
        ("_FIVETRAN_START", "_FIVETRAN_ACTIVE", "True", "False"),
        ("dbt_valid_from", "dbt_valid_to", "9999-12-31", "2026-01-02"),
        ("LastModified", "IsDeleted", "0", "1"),
    ],
)
def test_the_marks_of_each_tool(init, version, mark, live, gone):
    write_shop(**{version: [1, 1, 9, 10], mark: [live, live, live, gone]})
    found = init(None, "orders.csv", "customers.csv")
    assert found["settings"]["version_col"] == version and mark in found["settings"]["audience_where"]
    assert "2 customers and" in found["printed"]


@pytest.mark.parametrize("column", ["archived_flag", "HiddenAt", "sms_marketing_ok", "gdpr_erasure"])
def test_an_unknown_flag_is_obeyed_or_asked_about(init, column):
    write_shop(**{column: [0, 1, 0, 0]})
    found = init(None, "orders.csv", "customers.csv")
    assert f"`{column}`" in " ".join([*found["to_choose"], found["settings"].get("audience_where", "")])


def test_consent_that_differs_between_rows_with_no_version_is_left_to_choose(init):
    write_shop(accepts_marketing=["true", "true", "true", "false"])
    assert "version_col" in " ".join(init(None, "orders.csv", "customers.csv")["to_choose"])
