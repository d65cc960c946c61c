"""Who may be mailed and what is learnt from, with the settings that `init` writes or with none.

The shops are in `cases/defaults`. Most tests stop after reading, where all of this is decided.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairrec_spark import FairRec, InputError
from fairrec_spark.inputs import events
from tests.helpers import CASES, fairrec, lists_of, table
from tests.reading import read_all

LATER = "2026-03-15"


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Work in a copy of a shop, and let `init` look at some of its files."""

    def enter(name, *files):
        folder = CASES / "defaults" / (name if name == "marks" else f"people/{name}")
        monkeypatch.chdir(shutil.copytree(folder, tmp_path / name))
        if files:
            fairrec("init", *files)

    return enter


def ids(validated, side="customer"):
    return {row[0] for row in validated.frame.select(side).collect()}


def people(first, last):
    return {f"p{number:02}@example.com" for number in range(first, last + 1)}


def learnt(inputs):
    return events.readable(inputs.history.frame)


@pytest.mark.parametrize(
    ("name", "file", "mailed"),
    [
        ("consent_by_channel", "customer_consents.csv", people(6, 21)),
        ("consent_log", "subscription_events.csv", people(7, 24)),
    ],
)
def test_the_latest_word_on_mail_counts(spark, case, name, file, mailed):
    case(name, "orders.csv", file)
    assert ids(read_all(spark, only="audience")["audience"]) == mailed


@pytest.mark.parametrize(
    ("name", "customers", "products"),
    [
        ("consent_column_unused", 40, range(11, 31)),
        ("deleted_rows", 50, range(6, 31)),
        ("old_versions_count", 50, range(6, 31)),
    ],
)
def test_known_columns_apply_with_no_condition(spark, case, name, customers, products):
    case(name)
    inputs = read_all(spark, interactions=None, time_col=None, value_col=None)
    assert len(ids(inputs["audience"])) == customers
    assert ids(inputs["catalog"], "product") == {f"P{number:02}" for number in products}


@pytest.mark.parametrize(
    ("condition", "customers"),
    [("accepts_marketing != 'no'", 45), ("accepts_marketing IN ('yes', 'unsubscribed')", 55), ("true", 60)],
)
def test_a_refusal_bars_unless_the_condition_quotes_it(spark, case, condition, customers):
    case("refusal_passes_condition")
    assert read_all(spark, only="audience", audience_where=condition)["audience"].rows == customers


def test_a_condition_on_one_consent_replaces_the_others(spark, case):
    case("refusal_passes_condition")
    Path("customers.csv").write_text("customer_id,accepts_marketing,push_opt_in\na,yes,no\nb,no,yes\nc,yes,yes\n")
    assert ids(read_all(spark, only="audience", audience_where="push_opt_in = 'yes'")["audience"]) == {"b", "c"}


def test_a_run_stops_where_init_would_ask(spark, case):
    case("partner_optin")
    with pytest.raises(InputError, match=r"audience_where = .*`newsletter`"):
        read_all(spark, config=None, audience="customers.csv", audience_id_col="id_customer")


@pytest.mark.parametrize("tool", ["airbyte_cdc", "dbt_2099", "delta_cdf", "dlt_scd2", "dms"])
def test_the_marks_of_replication_tools_apply_with_no_setting(spark, case, tool):
    case("marks")
    audience = read_all(spark, config=None, audience=f"{tool}.csv")["audience"]
    assert ids(audience) == {f"C{number:03}" for number in range(5, 60)}


@pytest.mark.parametrize(
    "rows",
    [
        "customer_id,__op,__source_ts_ms\na,c,1\nb,c,1\nb,d,2\n",
        "customer_id,valid_to\na,2099-12-31\nb,2026-01-01\n",
    ],
    ids=["debezium", "valid_to"],
)
def test_a_row_that_has_ended_is_left_out(spark, tmp_path, rows):
    (tmp_path / "people.csv").write_text(rows)
    assert ids(read_all(spark, config=None, audience=str(tmp_path / "people.csv"))["audience"]) == {"a"}


@pytest.mark.parametrize("by_init", [True, False], ids=["init's condition", "no condition"])
@pytest.mark.parametrize(
    ("name", "files", "lines"),
    [("cancelled_and_test", ["order.csv", "order_line.csv"], 76), ("carts_as_orders", ["orders.csv"], 72)],
)
def test_cancelled_orders_tests_and_carts_are_no_purchases(spark, case, name, files, lines, by_init):
    case(name, *files)
    inputs = read_all(spark, **({} if by_init else {"interactions_where": None}))
    assert learnt(inputs).count() == lines


def test_the_products_of_a_refunded_order_are_never_offered(spark, case):
    case("cancelled_and_test", "order.csv", "order_line.csv")
    orders = pd.read_csv("order.csv").query("display_financial_status == 'REFUNDED'")
    assert read_all(spark)["seen"].rows == pd.read_csv("order_line.csv").order_id.isin(orders.id).sum() > 0


def test_a_product_that_all_returned_has_its_floor_alone(spark, case):
    case("returns_are_learnt")
    fairrec("run", "--config", "fairrec.toml", "--run-date", "2026-03-01")
    slots = table("lists", "recommendations").query("product_id == 'P99'")
    assert len(slots) == 4 and (slots["rank"] > 1).all()


def test_a_title_bought_under_a_lost_id_counts_as_bought(spark, case):
    case("renamed_skus", "orders_export.csv", "products_export.csv")
    inputs = read_all(spark)
    titles = pd.read_csv("products_export.csv").set_index("Title")["Variant SKU"]
    lines = pd.read_csv("orders_export.csv")
    bought = set(zip(lines.groupby("Name").Email.ffill(), lines["Lineitem name"].map(titles), strict=True))
    assert bought <= set(map(tuple, inputs.history.frame.select("customer", "product").collect()))
    assert inputs.history.summary.lost_ids.rows == 3


@pytest.mark.parametrize(
    ("condition", "kept"), [(None, {"wrap", "clock"}), ("name = 'POSTAGE' OR true", {"wrap", "clock", "post"})]
)
def test_a_fee_is_known_by_its_whole_name(spark, tmp_path, condition, kept):
    names = "post,POSTAGE\nbank,Bank Charges\nm,Manual\nwrap,GIFT WRAP RED\nclock,FRENCH CARRIAGE CLOCK\n"
    (tmp_path / "products.csv").write_text(f"product_id,name\n{names}")
    inputs = read_all(spark, config=None, catalog=str(tmp_path / "products.csv"), catalog_where=condition)
    assert ids(inputs["catalog"], "product") == kept


def test_two_stores_keep_their_own_orders(spark, case):
    case("two_stores", "orders.csv", "order_lines.csv")
    lines = pd.read_csv("order_lines.csv").merge(
        pd.read_csv("orders.csv"), left_on=["store", "order_id"], right_on=["store", "id"]
    )
    rows = learnt(read_all(spark)).select("customer", "product").collect()
    assert sorted(map(tuple, rows)) == sorted(zip(lines.email, lines.sku, strict=True))


def test_an_id_in_two_parts_of_one_export_stops_the_run(spark, case):
    case("stale_part")
    with pytest.raises(InputError, match="data_003"):
        read_all(spark, config=None, audience="subscribers", audience_id_col="email")


def test_a_folder_that_is_still_being_written_stops_the_run(spark, case):
    case("unfinished_folder")
    with pytest.raises(InputError, match="_temporary"):
        read_all(spark, config=None, suppress="unsubscribed", suppress_id_col="email")


def test_what_is_no_mailbox_gets_no_list(spark, case):
    case("no_real_address", "orders.csv")
    history = read_all(spark).history
    assert len(ids(history)) == 21 and not ids(history) & {"deleted@site.invalid", "[redacted]"}


def test_an_address_gets_one_mail_with_nothing_bought_under_any_of_its_ids(spark, case):
    case("twin_accounts", "orders.csv", "customers.csv")
    fairrec("run", "--config", "fairrec.toml", "--run-date", LATER, "--iterations", 2)
    fairrec("export", "--config", "fairrec.toml", "--run-date", LATER, "--export", "mail.csv")
    address = pd.read_csv("customers.csv").set_index("id_customer").email.str.lower()
    lists = lists_of(pd.read_csv("mail.csv"))
    assert sorted(address[list(lists)]) == sorted(people(4, 24))
    orders = pd.read_csv("orders.csv")
    bought = orders.groupby(orders.id_customer.map(address)).product_reference.agg(set)
    assert not any(bought[address[customer]] & set(products) for customer, products in lists.items())


def test_only_a_real_address_is_a_mailbox(spark, tmp_path):
    rows = ["a,", "b,", "c,[redacted]", "d,d@shop.example", *(f"t{n},till@shop.example" for n in range(11))]
    (tmp_path / "people.csv").write_text("\n".join(["customer_id,email", *rows]))
    audience = str(tmp_path / "people.csv")
    assert ids(read_all(spark, config=None, audience=audience)["audience"]) == {"a", "b", "d"}
    assert read_all(spark, config=None, audience=audience, address_col="none")["audience"].rows == 15


def test_a_suppression_list_of_addresses_bars_their_ids_up_to_the_export(spark, case):
    case("unsubscribes_by_address", "orders.csv", "customers.csv", "unsubscribed.csv")
    fairrec("run", "--config", "fairrec.toml", "--run-date", LATER, "--iterations", 1)
    customers = pd.read_csv("customers.csv", dtype=str)
    stayed = customers[~customers.email.str.lower().isin(pd.read_csv("unsubscribed.csv").email.str.lower())]
    assert set(table("lists", "recommendations").customer_id) == set(stayed.customer_id)
    Path("today.csv").write_text(f"email\n{stayed.email.iloc[0].upper()}\n")
    export = ["export", "--out", "lists", "--run-date", LATER, "--export", "mail.csv", "--suppress", "today.csv"]
    for recheck in ("--recheck", "--no-recheck"):
        fairrec(*export, recheck)
        assert set(pd.read_csv("mail.csv", dtype=str).customer_id) == set(stayed.customer_id[1:])


def test_an_open_question_stops_python_too(spark, case):
    case("partner_optin", "orders.csv", "customers.csv")
    with pytest.raises(InputError, match="CHOOSE_1"):
        FairRec.from_config("fairrec.toml").publish()
    with pytest.raises(InputError, match="CHOOSE_1"):
        FairRec.from_config("fairrec.toml").export()
