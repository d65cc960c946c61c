"""Files in the shapes that shops export. Unless it says otherwise, each holds the purchases of `base.csv`."""

import csv
import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from fairrec_spark import InputError
from fairrec_spark.inputs import parts
from fairrec_spark.inputs.locate import open_input
from fairrec_spark.inputs.read import validate_inputs
from fairrec_spark.inputs.unite.ids import reconcile
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.io.ids import columns as id_columns
from fairrec_spark.io.ids import spelling
from fairrec_spark.progress.log import Progress
from fairrec_spark.settings import make_settings
from tests.files import APART, HEADER, ROWS, TWINS, assert_clean, european, written
from tests.helpers import DATE, EXPORTS, fairrec, record_of, table
from tests.reading import read

BASE = pd.read_csv(EXPORTS / "base.csv")
QUICK = ["--k", 5, "--alpha", 0.5, "--rank", 2, "--iterations", 1, "--run-date", DATE]
RETAIL = {"customer_col": "CustomerID", "product_col": "StockCode", "value_col": "Quantity"}
GA4 = {"customer_col": "user_pseudo_id", "product_col": "items.item_id", "value_col": "items.quantity"}
BY_POSITION = {"customer_col": 1, "product_col": 2}
SHOPIFY = {"customer_col": "Email", "product_col": "Lineitem sku", "value_col": "Lineitem quantity"}
EVENTS = {"customer_col": "USER_ID", "product_col": "ITEM_ID", "value_col": "EVENT_VALUE", "event_col": "EVENT_TYPE"}


def inputs_of(spark, interactions, held=None, **options):
    names = {"interactions": interactions} | {
        name: options[name] for name in ("catalog", "audience", "exclude") if name in options
    }
    settings = make_settings(options | {name: EXPORTS / file for name, file in names.items()})
    openers = {name: open_input(name, settings.value(name), settings, True) for name in names}
    return reconcile(
        validate_inputs(spark, openers, ValidationRules.of(settings), Progress(is_silent=True), None), held or {}
    )


@pytest.mark.parametrize(
    ("file", "options", "set_aside", "first_ids"),
    [
        ("days", RETAIL, 1, ("17000", "p00")),
        ("double_ids.parquet", RETAIL | {"audience": "int8_audience.csv"}, 1, (17_000_000, "p00")),
        ("emails.csv", {}, 0, ("buyer00@example.test", "p00")),
        (
            "emails_caps.csv",
            {"audience": "emails_audience.csv", "audience_id_col": "Email Address"},
            0,
            ("buyer00@example.test", "p00"),
        ),
        ("guest_null.csv", {}, 27, ("c00", "p00")),
        (
            "sku_orders.csv",
            SHOPIFY | {"catalog": "shopify_products.csv", "catalog_id_col": "Variant SKU"},
            0,
            ("buyer00@example.test", "880100"),
        ),
        ("ga4.jsonl", GA4, 0, ("1000000.1700000000", "p00")),
        ("ga4.parquet", GA4, 0, ("1000000.1700000000", "p00")),
        ("ratings.dat", BY_POSITION | {"value_col": 3}, 0, ("1", "101")),
        ("two_spaces.txt", BY_POSITION | {"value_col": 3}, 0, ("1", "101")),
        ("ml_header.csv", BY_POSITION | {"header": True}, 0, ("1", "101")),
        ("currency.csv", {"value_col": "Amount"}, 0, ("c00", "p00")),
        ("personalize.csv", EVENTS | {"event_weights": "click=1,purchase=5"}, 0, ("c00", "p00")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_export_gives_the_clean_purchases(spark, file, options, set_aside, first_ids):
    inputs = inputs_of(spark, file, **options)
    rows, summary = inputs["interactions"].frame.toPandas(), inputs["interactions"].summary
    assert (summary.rows - summary.used, len(rows.drop_duplicates(["customer", "product"]))) == (set_aside, len(BASE))
    assert (rows.customer.nunique(), rows.customer.min(), rows["product"].min()) == (40, *first_ids)
    assert sorted(rows["product"].value_counts()) == sorted(BASE.product_id.value_counts())
    if "value" in rows and file != "personalize.csv":
        assert rows.value.sum() == BASE.value.sum() * (412.5 if file == "currency.csv" else 1)
    for name, side in (("audience", "customer"), ("catalog", "product")):
        if name in inputs:
            assert {str(row[0]) for row in inputs[name].frame.select(side).collect()} == set(map(str, rows[side]))


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("ean_orders.csv", {"catalog": "ean_catalog_excel.csv"}, "scientific notation.*Rows affected: 5,"),
        ("excel_customers.csv", {}, "scientific notation.*Rows affected: 240,"),
        ("ml_header.csv", BY_POSITION, "looks like a header.*--header"),
        ("adjacency_ragged.txt", BY_POSITION | {"delimiter": " "}, "4 to 7 cells"),
        ("ga4.jsonl", GA4 | {"product_col": "items"}, "Name one of their fields: items.item_id"),
        ("ga4.parquet", GA4 | {"product_col": "items"}, "Name one of their fields: items.item_id"),
        ("woo_orders.csv", {"catalog_where": "stok > 0"}, "stok.* has the columns 'ID', 'Type'"),
        ("woo_orders.csv", {"catalog_where": "Stock > 1000"}, "keeps none of the 25 rows"),
        ("woo_orders.csv", {"catalog_where": "Stock"}, "not true or false"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_export_is_refused_with_its_cause(spark, file, options, message):
    woo = {"product_col": "SKU", "catalog": "woo_catalog.csv"} if file == "woo_orders.csv" else {}
    with pytest.raises(InputError, match=message):
        inputs_of(spark, file, **options, **woo)


def test_sparks_quick_tests_miss_no_odd_spelling_and_no_rounding(spark):
    odd, rounded = (
        [twin for twins in TWINS.values() for twin in twins],
        ["4.00638E+12", "4,01E+12", "1E+11", "4.00638e12"],
    )
    rows = spark.createDataFrame([(text,) for text in [*odd, *TWINS, *APART[:-1], *rounded]], "id string")
    assert {row.id for row in rows.where(id_columns.may_be_odd(F.col("id"))).collect()} == {*odd, *rounded}
    assert [row.id for row in rows.where(id_columns.is_rounded(F.col("id"), "string")).collect()] == rounded
    assert spelling.rounded(pa.array([row.id for row in rows.collect()])) == rounded


def test_exact_ids_stay_apart(spark):
    assert (
        inputs_of(spark, "days", **RETAIL, ids="exact")["interactions"].frame.select("customer").distinct().count()
        == 80
    )


def test_float_ids_follow_the_output(spark):
    for held, first in (("double", 17e6), ("string", "17000000"), (None, 17e6)):
        rows = inputs_of(spark, "double_ids.parquet", {"customer_id": held}, **RETAIL)["interactions"].frame
        assert (rows.dtypes[0][1], rows.agg(F.min("customer")).first()[0]) == (held or "double", first)


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
NESTED = [{"a.b": u, "a": {"b": "hidden", "lines": [{"ids": [p], "v": v}]}} for u, p, v in ROWS]
PATHS = {"customer_col": "a.b", "product_col": "a.lines.ids", "value_col": "a.lines.v"}
GERMAN = {"decimal": "comma", "delimiter": ";"}
PACKED = {
    "in.xlsx": (workbook(Notes=[["none"]], Sales=[["Title"], HEADER, *ROWS]), {}),
    "two.xlsx": (workbook(Old=[HEADER, ("x", "y", 1)], New=[HEADER, *ROWS]), {"sheet": "new"}),
    "beside a German file.xlsx": (workbook(Notes=[["none"]], Sales=[HEADER, *ROWS]), GERMAN),
    "beside a German file.jsonl": ("\n".join(map(json.dumps, NESTED)).encode(), PATHS | GERMAN),
    "German.json": (json.dumps([row | {"value": european(row["value"])} for row in RECORDS]).encode(), GERMAN),
    "in.zip": (zipped({"a/in.csv.gz": gzip.compress(written(";").encode("utf-16")), "__MACOSX/._a": "?"}), {}),
    "parquet.zip": (zipped({"in.parquet": pd.DataFrame(RECORDS).to_parquet()}), {}),
    "array.json": (json.dumps(RECORDS, indent=2).encode(), {}),
    "wrapped.json": (
        json.dumps({"o": RECORDS}, indent=2).encode(),
        {f"{role}_col": f"o.{name}" for role, name in zip(("customer", "product", "value"), HEADER, strict=True)},
    ),
    "nested.jsonl": ("\n".join(map(json.dumps, NESTED)).encode(), PATHS),
    "nested.parquet": (pd.DataFrame(NESTED).to_parquet(), PATHS),
    "euros.csv": (written(";", number=lambda value: f"{value:.2f} €".replace(".", ",")).encode(), {}),
}


@pytest.mark.parametrize("name", PACKED)
def test_a_packed_or_nested_file_gives_the_clean_rows(spark, tmp_path, name):
    (tmp_path / name).write_bytes(PACKED[name][0])
    assert_clean(
        spark, read(spark, f"{'file:' * (name in ('in.zip', 'array.json'))}{tmp_path / name}", **PACKED[name][1])
    )


def test_json_numbers_beside_quoted_ones_take_no_decimal_comma(tmp_path):
    (tmp_path / "in.json").write_text(json.dumps([RECORDS[0] | {"value": value} for value in (1.125, "1.125")]))
    with pytest.raises(InputError, match="both JSON numbers"):
        open_input("interactions", str(tmp_path / "in.json"), make_settings({"decimal": "comma"}), True)


def test_packed_files_are_refused_above_the_limit_or_when_unclear(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "MAX_UNPACKED", 100_000)
    for content, message in (
        (zipped({"in.csv": "customer_id,product_id\n" + "a,b\n" * 30_000}), "unpacks to at least"),
        (zipped({"in.csv.gz": gzip.compress(b"a,b\n" * 30_000)}), "unpacks to at least"),
        (PACKED["in.zip"][0][:-30], "Cannot unpack"),
        (PACKED["two.xlsx"][0], "2 sheets .*'Old', 'New' .*in#Old"),
    ):
        (tmp_path / "in").write_bytes(content)
        with pytest.raises(InputError, match=message):
            open_input("interactions", str(tmp_path / "in"), make_settings({}), True)


@pytest.mark.parametrize(
    ("encoding", "ids", "mark"),
    [("shift_jis", ["表ソ", "ポ"], ","), ("gbk", ["顾客", "億"], "|"), ("euc-kr", ["고객", "상품"], "\t")],
)
def test_multi_byte_code_pages(spark, tmp_path, encoding, ids, mark):
    (tmp_path / "in.csv").write_bytes(f'{ids[0]}{mark}product_id\n{ids[0]}1{mark}"{ids[1]}"\n'.encode(encoding))
    rows = read(spark, tmp_path / "in.csv", encoding=encoding, customer_col=ids[0]).frame
    assert [tuple(row) for row in rows.collect()] == [(f"{ids[0]}1", ids[1])]


def test_an_exclusion_in_another_spelling_is_kept(spark, tmp_path):
    barred = pd.read_csv(EXPORTS / "emails_exclude.csv")
    barred.assign(product_id=np.where(barred.index % 2, barred.product_id.str.upper(), barred.product_id)).to_csv(
        tmp_path / "x.csv", index=False
    )
    run = [
        "run",
        "--interactions",
        EXPORTS / "emails_caps.csv",
        "--exclude",
        tmp_path / "x.csv",
        *QUICK,
        "--out",
        tmp_path,
    ]
    record, rows = record_of(*run), table(tmp_path, "recommendations")
    assert (record["customers"], record["products"], record["floor"], len(rows)) == (40, 25, 4, 200)
    assert rows.assign(customer_id=rows.customer_id.str.lower()).merge(barred).empty
    assert record["inputs"]["exclude"]["unmatched"]["rows"] == 0 < record["inputs"]["interactions"]["respelt"]["rows"]
    assert record_of("explain", "--out", tmp_path, "--customer", "BUYER00@example.test")["list"]


@pytest.fixture(scope="module")
def night(spark, tmp_path_factory):
    """Telephone numbers buy from a catalogue with flags, which has changed since."""
    folder = tmp_path_factory.mktemp("woo")
    catalog = pd.read_csv(EXPORTS / "woo_catalog.csv").assign(url=lambda rows: '=a "b",\n' + rows.SKU, text="x" * 1_001)
    catalog.to_csv(folder / "catalog.csv", index=False)
    rules = [
        "--catalog",
        folder / "catalog.csv",
        "--catalog-id-col",
        "SKU",
        "--catalog-where",
        "published = 1 AND `In stock?` = 1",
    ]
    record = record_of("run", "--interactions", EXPORTS / "phones.csv", *rules, *QUICK, "--out", folder)
    (folder / "catalog.csv").unlink()
    return folder, record, catalog.set_index("SKU")


def test_a_condition_keeps_the_products_on_offer(night):
    folder, record, catalog = night
    assert (record["products"], record["floor"]) == (19, 5)
    assert set(table(folder, "recommendations").product_id) == set(
        catalog.query("Published == 1 and `In stock?` == 1").index
    )


def test_a_later_export_has_that_nights_columns_in_parts_for_a_mail_tool(night, tmp_path):
    folder, record, catalog = night
    (tmp_path / "out-part-009.csv").touch()
    export = ["export", "--out", folder, "--export", tmp_path / "out.csv", "--export-id-col", "external_id"]
    export += ["--run-date", record["run_date"], "--no-recheck"]
    said = fairrec(*export, "--export-cols", "name,URL", "--export-max-mb", 0.003)
    parts = [pd.read_csv(path, dtype=str) for path in sorted(tmp_path.iterdir())]
    assert len(parts) > 9 and all(0 < path.stat().st_size <= 3_000 for path in tmp_path.iterdir())
    rows = pd.concat(parts)
    assert "apostrophe: 200" in said.err and sum(part.external_id.nunique() for part in parts) == 40
    assert rows.URL.tolist() == ("'" + catalog.url[rows.product_id]).tolist()
    assert rows.name.tolist() == catalog.Name[rows.product_id].tolist()

    fairrec(*export, "--export-cols", "url", "--export-layout", "wide", "--export-raw", "--export-max-mb", 1)
    (wide,) = (pd.read_csv(path, dtype=str) for path in tmp_path.iterdir())
    assert wide.external_id.tolist() == [f"+120255501{i:02}" for i in range(40)]
    assert wide.product_5_url.tolist() == catalog.url[wide.product_5].tolist()
    assert "over 1,000 characters" in fairrec(*export, "--export-cols", "text", status=2).err
    assert "no column 'image'" in fairrec(*export, "--export-cols", "image", status=2).err


def test_float_ids_are_exported_whole(spark, tmp_path):
    scores = pa.table(
        {"customer_id": [17000001.0, 17000001.0, 5.0], "product_id": ["007", "b", "b"], "score": [2, 1, 1]}
    )
    scores.to_pandas().to_parquet(tmp_path / "scores.parquet")
    run = ["run", "--scores", tmp_path / "scores.parquet", "--missing-pairs", "ineligible", "--k", 2, "--out", tmp_path]
    fairrec(*run, "--export", tmp_path / "out.csv", "--export-layout", "wide", "--export-blank", "none")
    rows = [row[3:] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())]
    assert rows[1:] == [["5", "b", "none"], ["17000001", "007", "b"]]
    late = ["--export", tmp_path / "no.csv", "--export-id-col", "rank", "--report", tmp_path / "report.html"]
    assert "what is published stays so" in fairrec(*run, *late, status=2).err and (tmp_path / "report.html").exists()
    (tmp_path / "x.csv").write_text("customer_id,product_id\n17000001,7\n")
    assert "only in leading zeros" in fairrec(*run, "--exclude", tmp_path / "x.csv", status=2).err
