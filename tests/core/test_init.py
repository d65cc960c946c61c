"""What `fairrec init` makes of files, without Spark."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake

from fairrec_spark.inputs import previews
from fairrec_spark.inputs.locate import open_input
from fairrec_spark.settings import make_settings, read_config
from tests.files import VARIANTS
from tests.helpers import CASES, EXPORTS, SHOPS, fairrec, record_of

RANDOM = np.random.default_rng(0)
ORDERS = pd.DataFrame(
    {
        "customer": RANDOM.integers(1, 60, 400),
        "product": RANDOM.integers(1, 40, 400),
        "quantity": RANDOM.integers(1, 4, 400),
        "date": (pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(400) * 3, "h")).astype(str),
    }
)
ROLES = ("customer_col", "product_col", "value_col", "time_col")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*sources):
    found = record_of("init", *sources)
    assert read_config("fairrec.toml") == found["settings"]
    return found


def chosen(found, *keys):
    return tuple(found["settings"].get(key) for key in keys)


@pytest.mark.parametrize(
    "header",
    [
        ("Kunden-Nr.", "Artikelnummer", "Menge", "Bestelldatum"),
        ("ID client", "Référence produit", "Quantité", "Date de commande"),
        ("household_id", "UPC", "units", "transaction_timestamp"),
        ("E-mail Address", "Item #", "Qty Ordered", "Purchased At"),
        ("memberNumber", "book_id", "rating", "when"),
    ],
)
def test_ordinary_headers_in_other_spellings(header):
    rows = ORDERS.set_axis(header, axis=1).assign(row_id=range(400), price=9.5)
    rows[rows.columns[::-1]].to_csv("export.csv", sep=";", index=False)
    found = init("export.csv")
    assert chosen(found, *ROLES) == header and not found["to_choose"]


WRITERS = {
    "orders.csv.gz": lambda path: ORDERS.to_csv(path, index=False),
    "orders.tsv": lambda path: ORDERS.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "orders.zip": lambda path: ORDERS.to_csv(path, index=False),
    "orders.xlsx": lambda path: ORDERS.to_excel(path, index=False, startrow=2),
    "orders.json": lambda path: ORDERS.to_json(path, orient="records", indent=2),
    "orders.jsonl": lambda path: ORDERS.to_json(path, orient="records", lines=True),
    "orders.parquet": lambda path: ORDERS.astype({"date": "datetime64[us]"}).to_parquet(path),
    "delta": lambda path: write_deltalake(path, ORDERS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_choices_and_counts(name):
    WRITERS[name](name)
    printed = fairrec("init", name).out
    assert tuple(map(read_config("fairrec.toml").get, ROLES)) == tuple(ORDERS)
    assert "400 rows to learn from, 59 customers, 39 products" in printed and "floor of 7" in printed


def test_files_are_told_apart_although_their_numbers_overlap():
    ORDERS.to_csv("a.csv", index=False)
    stock = np.arange(50) % 10
    pd.DataFrame({"id": range(1, 51), "sku": range(1, 51), "title": "Mug", "brand": "b", "stock": stock}).to_csv(
        "b.csv"
    )
    pd.DataFrame({"customer_id": range(1, 41), "accepts_marketing": ["yes", "no"] * 20}).to_csv("c.csv", index=False)
    pd.DataFrame({"id": [1, 3]}).assign(user_id=[1, 3]).to_csv("optOuts.csv", index=False)
    printed = fairrec("init", "optOuts.csv", "c.csv", "b.csv", "a.csv").out
    keys = "interactions", "catalog", "audience", "suppress", "producer_col", "name_col"
    assert tuple(map(read_config("fairrec.toml").get, keys)) == (
        "a.csv",
        "b.csv",
        "c.csv",
        "optOuts.csv",
        "brand",
        "title",
    )
    assert "18 customers and 45 products give a floor of 2" in printed


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        ([SHOPS / "shopify"], {"order_col": "Name", "parent_col": "Handle", "producer_col": "Vendor"}),
        ([SHOPS / "odoo"], {"order_col": "Order Reference", "value_col": "Order Lines/Quantity"}),
        ([SHOPS / "woocommerce"], {"product_col": "SKU", "catalog_id_col": "SKU", "audience": None}),
        ([EXPORTS / "personalize.csv"], {"event_weights": {"click": 1, "purchase": 10}, "seen_events": ["purchase"]}),
        ([EXPORTS / "ga4.parquet"], {"product_col": "items.item_id", "value_col": "items.quantity", "event_col": None}),
        (sorted(EXPORTS.glob("days/*")), {"interactions": f"{EXPORTS}/days/day*.csv"}),
        ([EXPORTS / "emails_caps.csv", EXPORTS / "emails_exclude.csv"], {"exclude": f"{EXPORTS}/emails_exclude.csv"}),
    ],
)
def test_known_exports(sources, expected):
    assert chosen(init(*sources), *expected) == tuple(expected.values())


@pytest.mark.parametrize(("name", "needed"), [("yymmdd", "time_format"), ("bst_edge", "time_zone")])
def test_a_time_that_would_stop_the_run_is_left_as_a_comment(tmp_path, name, needed):
    found, text = init(SHOPS / f"times/{name}.csv"), (tmp_path / "fairrec.toml").read_text()
    assert "time_col" not in found["settings"] and needed in found["unsure"][0]
    assert '# time_col = "date"' in text and f"# {needed} = " in text


def test_two_nameless_columns_of_ids_are_the_one_choice_left(tmp_path):
    ORDERS[["customer", "product"]].to_csv("pairs.csv", index=False, header=False)
    found = init("pairs.csv")
    assert len(found["to_choose"]) == 1 and chosen(found, "customer_col", "product_col") == (None, None)
    assert '# customer_col = "1"\n# customer_col = "2"' in (tmp_path / "fairrec.toml").read_text()


def test_a_catalog_whose_ids_do_not_match_is_named():
    ORDERS.to_csv("orders.csv", index=False)
    pd.DataFrame({"sku": ["A1", "A2"]}).to_csv("products.csv", index=False)
    found = init(".")
    assert chosen(found, "catalog") == (None,)
    assert "'A1'" in found["unsure"][0]


def test_a_suppression_list_whose_ids_do_not_match_is_a_question():
    ORDERS.to_csv("orders.csv", index=False)
    pd.DataFrame({"email": ["a@example.com"]}).to_csv("unsubscribed.csv", index=False)
    found = init(".")
    assert chosen(found, "suppress") == (None,)
    assert "'a@example.com'" in found["to_choose"][0]


@pytest.mark.parametrize(
    ("names", "example"),
    [(["excel_customers.csv"], "'7.01234E+12'"), (["ean_orders.csv", "ean_catalog_excel.csv"], "'4.00638E+12'")],
)
def test_ids_that_a_spreadsheet_has_rounded_are_named_before_the_run(names, example):
    (fault,) = init(*(EXPORTS / name for name in names))["to_choose"]
    assert f"{names[-1]} has ids that a spreadsheet has rounded" in fault and example in fault


def test_a_floor_of_0_gets_its_nights():
    ORDERS.to_csv("orders.csv", index=False)
    pd.DataFrame({"sku": range(1_000)}).to_csv("products.csv", index=False)
    printed = " ".join(fairrec("init", "orders.csv", "products.csv").out.split())
    assert "in about 4 nights" in printed  # 1,000 / (0.5 x 59 x 10), rounded up
    assert "floor_nights" not in read_config("fairrec.toml")


@pytest.mark.parametrize("name", ["orders.csv", "orders.csv.gz"])
def test_the_next_commands_suit_the_end_of_a_large_file(monkeypatch, name):
    monkeypatch.setattr(previews, "BUDGET", previews.LEAST)
    pd.concat([*[ORDERS] * 100, ORDERS[:1].assign(date="2026-05-05 10:00:00")]).to_csv(name, index=False)
    assert "--run-date 2026-05-06" in fairrec("init", name).out


def test_only_the_start_of_a_large_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(previews, "BUDGET", previews.LEAST)
    text = pd.concat([ORDERS.assign(note="two\nlines")] * 50).to_csv(index=False).encode()
    (tmp_path / "orders.csv.gz").write_bytes(gzip.compress(text)[:-100])  # Reading to the end would fail.
    assert "By the first rows alone" in fairrec("init", "orders.csv.gz").out


def test_odd_names_stay_text_in_the_file():
    header = ['Customer "ID"', "product\\id", "quantity", "date\n# k = 1"]
    ORDERS.set_axis(header, axis=1).assign(Status="it's \\ refunded").to_csv('a "b" #1.csv', index=False)
    assert chosen(init('a "b" #1.csv'), *ROLES, "k") == (*header, 10)


def test_refusals_write_nothing(tmp_path):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "cut.xlsx").write_bytes(b"PK\x03\x04 cut short")
    (tmp_path / "names.csv").write_text("name\nmug\n")
    with zipfile.ZipFile(tmp_path / "notes.zip", "w") as archive:
        archive.writestr("README.txt", "Your export is being prepared.")
    for name, message in (
        ("empty.csv", "is empty"),
        ("notes.zip", "holds no data file"),
        ("cut.xlsx", "damaged"),
        ("names.csv", "looks like orders"),
        ("no.csv", "no data file"),
    ):
        assert message in fairrec("init", name, status=2).err and not (tmp_path / "fairrec.toml").exists()
    (tmp_path / "fairrec.toml").write_text("k = 3")
    assert "left alone" in fairrec("init", SHOPS / "odoo", status=2).err and read_config("fairrec.toml") == {"k": 3}


def test_events_are_known_by_their_whole_words():
    found = init(CASES / "pitfalls/events/many_types.csv")
    weighed = {kind: weight for kind, weight in found["settings"]["event_weights"].items() if weight}
    assert weighed == {"purchase": 10, "placed order": 10, "add_to_cart": 3, "like": 3, "view": 1}
    barring = re.findall("'(.*?)'", found["settings"]["seen_where"])
    assert barring == ["dislike", "not_interested", "refund", "refunded order", "return", "thumbs_down"]


def test_an_event_that_only_holds_a_known_word_is_unsure():
    kinds = ["Product Viewed", "addToCart", "view_item_list", "review", "purchase_pending"]
    ORDERS.assign(event=kinds * 80).to_csv("events.csv", index=False)
    found = init("events.csv")
    assert [found["settings"]["event_weights"][kind.lower()] for kind in kinds] == [1, 3, 0, 0, 0]
    assert found["unsure"] == ["The events 'purchase_pending', 'review' are not known. Check their event_weights."]


@pytest.mark.parametrize(
    ("column", "cells", "customers", "unknown"),
    [
        ("accepts_marketing", ["t", "f", "", "T"], 20, None),
        ("Newsletter", ["ja", "nein", "1.0", "later"], 20, "'later'"),
        ("unsubscribed", ["true", "false", "", "?"], 20, "'?'"),
        ("email_opt_in", ["no"] * 4, 0, "those who must get none"),
    ],
)
def test_consent_lists_what_to_keep(column, cells, customers, unknown):
    ORDERS.to_csv("orders.csv", index=False)
    pd.DataFrame({"customer": range(1, 41), column: cells * 10}).to_csv("customers.csv", index=False)
    printed = " ".join(fairrec("init", "orders.csv", "customers.csv").out.split())
    assert not customers or f"leaves out {40 - customers} rows today" in printed
    assert "NOT IN" not in read_config("fairrec.toml").get("audience_where", "")
    assert unknown in printed.partition("CHOOSE")[2] if unknown else "CHOOSE" not in printed


def test_names_are_not_taken_for_ids():
    found = init(CASES / "pitfalls/woocommerce_names/wc-orders-report-export.csv")
    assert "customer_col" not in found["settings"] and "Namesakes would merge" in found["to_choose"][0]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_way_of_writing_a_file_that_a_run_reads_is_previewed_whole(tmp_path, variant):
    data, options = VARIANTS[variant]
    (tmp_path / "in.txt").write_bytes(data)
    (found,) = previews.preview(["in.txt"], make_settings(options).files)
    assert any(found.ids(column) >= {"Zoë €", "NA", "nil"} for column in found.columns)


def zipped(name, data):
    with zipfile.ZipFile(held := io.BytesIO(), "w") as archive:
        archive.writestr(name, data)
    return held.getvalue()


@pytest.mark.parametrize("name", ["export", "book", "nested.zip", "twice.zip", "export.zip.gz", "spaces.txt"])
def test_a_file_is_told_by_its_content_as_in_a_run(tmp_path, name):
    ORDERS.to_excel(book := io.BytesIO(), index=False)
    archive = zipped("orders.csv", ORDERS.to_csv(index=False))
    contents = {
        "export": archive,
        "book": book.getvalue(),
        "nested.zip": zipped("orders.xlsx", book.getvalue()),
        "twice.zip": zipped("inner.zip", archive),
        "export.zip.gz": gzip.compress(archive),
        "spaces.txt": ORDERS.drop(columns="date").to_string(index=False).encode(),
    }
    (tmp_path / name).write_bytes(contents[name])
    assert "400 rows to learn from, 59 customers, 39 products" in fairrec("init", name).out
    settings = read_config("fairrec.toml")
    open_input("interactions", settings["interactions"], make_settings(settings), must_be_local=True)


def test_a_code_page_that_is_given_goes_into_the_file():
    ORDERS.assign(product="商品" + ORDERS["product"].astype(str)).to_csv("in.csv", index=False, encoding="shift_jis")
    assert chosen(init("in.csv", "--encoding", "shift_jis"), "encoding", "product_col") == ("shift_jis", "product")
