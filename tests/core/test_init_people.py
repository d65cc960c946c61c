"""`init` never guesses who may be mailed. The shops are in `cases/defaults/people`."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import CASES, fairrec, record_of


@pytest.fixture
def init(tmp_path, monkeypatch):
    def enter(name, *files):
        monkeypatch.chdir(shutil.copytree(CASES / "defaults/people" / name, tmp_path / name))
        return record_of("init", *files) if files else None

    return enter


@pytest.mark.parametrize(
    ("name", "files", "named"),
    [
        ("bad_addresses_file", "orders.csv invalid_emails.csv", "invalid_emails.csv"),
        ("exclusion_table", "orders.csv profiles.csv global_exclusion.csv", "global_exclusion.csv"),
        ("no_sku", "orders_export.csv products_export.csv", "'Oak jug', 'Oak glove'"),
        ("partner_optin", "orders.csv customers.csv", "20 in 'newsletter' and 6 in 'optin'"),
        ("variant_table", "customer.csv order.csv order_line.csv product.csv product_variant.csv", "product_variant"),
    ],
)
def test_a_doubt_about_people_or_products_is_a_question(init, name, files, named):
    (question,) = init(name, *files.split())["to_choose"]
    assert named in question


@pytest.mark.parametrize("command", ["run", "train", "publish", "export"])
def test_the_refusal_quotes_an_open_question(init, command):
    init("bad_addresses_file", "orders.csv", "invalid_emails.csv")
    assert 'suppress = "invalid_emails.csv"' in fairrec(command, "--config", "fairrec.toml", status=2).err


@pytest.mark.parametrize("role", ["audience", "suppress"])
def test_a_role_that_is_given_raises_no_question(init, role):
    found = init("bad_addresses_file", "orders.csv", f"--{role}", "invalid_emails.csv")
    assert (found["settings"][role], found["to_choose"]) == ("invalid_emails.csv", [])


@pytest.mark.parametrize("name", ["leavers_folder", "folder_pinned"])
def test_a_folder_of_those_who_left_is_the_suppression_list_as_a_whole(init, name):
    settings = init(name, "orders.csv", "unsubscribed")["settings"]
    assert (settings["suppress"], settings.get("audience")) == ("unsubscribed", None)


def test_a_column_of_the_same_name_beats_an_overlap_of_numbers(init):
    found = init("subscriber_numbers", "orders.csv", "newsletter_subscribers.csv")
    assert found["settings"]["audience_id_col"] == "customer_id"


def test_a_tills_payments_are_learnt_from(init):
    init("leavers_folder")
    orders = pd.read_csv("orders.csv")
    orders.assign(**{"Event Type": ["Refund"] + ["Payment"] * (len(orders) - 1)}).to_csv("till.csv", index=False)
    weights = record_of("init", "till.csv")["settings"]["event_weights"]
    assert weights["payment"] > 0 == weights["refund"]


@pytest.mark.parametrize(("column", "gone", "there"), [("Archived", "Y", "N"), ("Current Quantity Main Street", 0, 4)])
def test_a_tills_column_of_status_or_stock_is_obeyed(init, column, gone, there):
    init("leavers_folder")
    skus = pd.read_csv("orders.csv").sku.unique()
    pd.DataFrame({"sku": skus, column: [gone] + [there] * (len(skus) - 1)}).to_csv("items.csv", index=False)
    assert column in record_of("init", "orders.csv", "items.csv")["settings"]["catalog_where"]
    assert "CHOOSE" not in Path("fairrec.toml").read_text()
