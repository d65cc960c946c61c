"""Orders in two tables, versions of rows, and the keys of folders."""

import json
import shutil

import pandas as pd
import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs import ValidationRules, open_inputs, read_inputs
from fairrec_spark.io.caches import Caches
from fairrec_spark.progress.log import Progress
from fairrec_spark.settings import make_settings, read_config
from tests.helpers import CASES, record_of
from tests.reading import assert_rows, read
from tests.warehouse import INITS

CONSENT = {"name": "audience", "audience_where": "ok = 'yes'"}


@pytest.fixture
def csv(tmp_path):
    def csv(name, *lines):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name.split("/")[0]

    return csv


def set_aside(summary):
    return {reason: found.rows for reason, found in summary.rejected.items()}


def inputs_of(spark, values, held=None):
    settings = make_settings(values)
    progress = Progress(is_silent=True)
    openers = open_inputs(settings.sources.named, settings, True)
    return read_inputs(spark, openers, ValidationRules.of(settings), progress, Caches(), held or {}), progress.warnings


@pytest.mark.parametrize(("case", "files", "lines", "customers", "products"), INITS[1:])
def test_what_init_writes_reads_the_live_rows(spark, tmp_path, monkeypatch, case, files, lines, customers, products):
    monkeypatch.chdir(shutil.copytree(CASES / "warehouse" / case, tmp_path / case))
    record_of("init", *files.split())
    inputs, warnings = inputs_of(spark, read_config("fairrec.toml"))
    sides = ("customer", "product")
    counts = [(inputs.master_list(side) or inputs.history).frame.select(side).distinct().count() for side in sides]
    assert (inputs.history.summary.used, *counts, warnings) == (lines, customers, products, [])


def test_lines_take_what_they_lack_from_the_latest_row_of_their_order(spark, csv):
    lines = csv("lines.csv", "order_id,product_id,note", "1.0,mug,a", "1,pot,b", "2,pen,c", "3,cup,d", ",hat,e")
    orders = spark.createDataFrame(
        [(1, "ann", "paid", 9, "x", 30.0), (2, "bob", "paid", 9, "x", 5.0), (2, "bob", "void", 10, "x", 5.0)],
        "id long, customer_id string, status string, v int, note string, total double",
    )
    options = {"order_col": "order_id", "version_col": "v", "revenue_col": "total"}
    found = read(
        spark, lines, command="measure", orders=orders, interactions_where="status = 'paid' AND note != 'x'", **options
    )
    assert_rows(found.frame.select("customer", "product", "revenue"), [("ann", "mug", 15.0), ("ann", "pot", 15.0)])
    assert set_aside(found.summary) == {"no such order in --orders": 2, "does not meet --interactions-where": 1}
    assert (found.orders.rows, found.orders.used, set_aside(found.orders)) == (3, 2, {"older version": 1})


@pytest.mark.parametrize(
    ("orders", "options", "message"),
    [
        (["id,customer_id", "1,a", "1,a"], {}, "more than one row for the order '1'.*--version-col"),
        (["id,customer_id,v", "1,a,5", "1,b,5"], {"version_col": "v"}, "same --version-col, such as those of '1'"),
        (["id,buyer", "1,a"], {}, "Neither .* has a column 'customer_id'.*--customer-col"),
        (["number,customer_id", "1,a"], {}, "no column 'order_id' or 'id'.*--orders-id-col"),
        (["id,customer_id", "7,a"], {}, "No line .* has its order"),
    ],
)
def test_orders_that_do_not_settle_a_line_are_refused(spark, csv, orders, options, message):
    lines = csv("lines.csv", "order_id,product_id", "1,mug")
    with pytest.raises(InputError, match=message):
        read(spark, lines, orders=csv("orders.csv", *orders), order_col="order_id", **options)


@pytest.mark.parametrize(
    ("old", "new"),
    [("9", "10"), ("13/01/2026", "02/02/2026"), ("2026-01-02T01:00:00+09:00", "2026-01-01 20:00:00.000 +0000")],
)
def test_the_latest_row_counts_before_the_condition_whatever_the_spelling_of_its_id(spark, csv, old, new):
    rows = [f"A@x.com,no,{new}", f"a@x.com,yes,{old}", f"7.0,no,{old}", f"7,yes,{new}", f"7,yes,{new}", "8,yes,"]
    found = read(spark, csv("people.csv", "id,ok,v", *rows), version_col="other, v", **CONSENT)
    assert_rows(found.frame, [("7",), ("8",)])
    assert set_aside(found.summary) == {"older version": 2, "sent twice": 1, "does not meet --audience-where": 1}


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (["a,yes,1", "a,no,1"], {"version_col": "v"}, "differ from another row of their id"),
        (["a,yes,2026-01-01", "a,no,soon"], {"version_col": "v"}, "'a' has several rows.*blank, or neither"),
        (["a,yes,1", "a,no,"], {"version_col": "v"}, "'a' has several rows.*blank"),
        (["A@x.com,yes,1", "a@x.com,,2"], {}, "'a@x.com' has rows on both sides.*--version-col"),
    ],
)
def test_consent_in_doubt_stops_the_run(spark, csv, rows, options, message):
    with pytest.raises(InputError, match=message):
        read(spark, csv("people.csv", "id,ok,v", *rows), **options, **CONSENT)


def test_the_remedies_for_rows_on_both_sides_work(spark, csv):
    people = csv("people.csv", "id,ok,v,w", "a,yes,,1", "a,no,2,1", "b,yes,1,1")
    any_row = "bool_or(ok = 'yes') OVER (PARTITION BY id)"
    assert_rows(read(spark, people, "audience", audience_where=any_row).frame.distinct(), [("a",), ("b",)])
    assert_rows(read(spark, people, version_col="=coalesce(v, w)", **CONSENT).frame, [("b",)])


def test_a_deleted_row_of_a_catalogue_is_left_out_beside_a_condition(spark, csv):
    rows = csv("a.csv", "id,ok,is_deleted", "a,yes,0", "b,yes,1")
    assert_rows(read(spark, rows, "catalog", catalog_where="ok = 'yes'").frame.select("product"), [("a",)])


def test_only_the_latest_daily_snapshot_counts_with_no_option(spark):
    assert read(spark, CASES / "warehouse/daily_snapshots/products", "catalog", catalog_id_col="sku").rows == 16


def test_versions_of_one_order_and_product_with_no_line_id_stop_the_run(spark, csv):
    lines = csv("lines.csv", "order_id,customer_id,product_id,v", "1,a,x,1", "1,a,x,2", "2,a,y,1")
    with pytest.raises(InputError, match="--line-id-col"):
        read(spark, lines, version_col="v")


def test_a_column_of_versions_that_no_input_has_is_refused(spark, csv):
    with pytest.raises(InputError, match=r"none of .* has such a column"):
        inputs_of(spark, {"interactions": csv("a.csv", "customer_id,product_id", "a,b"), "version_col": "updated"})


def test_only_lines_with_one_id_count_once(spark, csv):
    lines = csv("lines.csv", "id,customer_id,product_id,v", "1,a,x,1", "1,a,x,2", "2,a,x,1", ",b,y,1", ",b,y,1")
    found = read(spark, lines, line_id_col="id")
    assert_rows(found.frame, [("a", "x"), ("a", "x"), ("b", "y"), ("b", "y")])
    assert set_aside(found.summary) == {"sent twice": 1} and "2 rows" in found.warnings[0]


def test_a_line_id_of_two_customers_is_refused(spark, csv):
    with pytest.raises(InputError, match="another customer's line"):
        read(spark, csv("b.csv", "n,customer_id,product_id,v", "1,a,x,1", "1,b,y,2"), line_id_col="n", version_col="v")


def test_a_later_version_of_a_whole_order_replaces_all_its_products(spark, csv):
    documents = [
        {"id": 1, "v": v, "customer_id": "a", "items": [{"sku": sku} for sku in skus], "cell": ";".join(skus)}
        for v, skus in ((1, "xyz"), (2, "xy"), (2, "xy"))
    ]
    path = csv("orders.jsonl", *map(json.dumps, documents))
    for column in ("items.sku", "=split(cell, ';')"):
        assert_rows(
            read(spark, path, product_col=column, line_id_col="id", version_col="v").frame, [("a", "x"), ("a", "y")]
        )


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_the_keys_of_folders_are_text_in_every_format(spark, tmp_path, form, packed):
    rows = pd.DataFrame({"customer_id": ["a"], "other": [1]})
    writers = {
        "csv": lambda path: rows.to_csv(path, index=False),
        "jsonl": lambda path: rows.to_json(path, orient="records", lines=True),
        "parquet": rows.to_parquet,
    }
    source = tmp_path / "above=1/orders"
    for key in ("007", "a+b c%2F50%25", "__HIVE_DEFAULT_PARTITION__"):
        (source / f"day=01/sku={key}").mkdir(parents=True)
        writers[form](source / f"day=01/sku={key}/part.{form}")
    if packed:
        source = shutil.make_archive(str(tmp_path / "orders"), "zip", source)
    found = read(spark, source, product_col="sku", interactions_where="day = '01'")
    assert_rows(found.frame, [("a", "007"), ("a", "a+b c/50%")])


@pytest.mark.parametrize(
    ("file", "name"),
    [("products", 'Frame 5" oak'), ("products_comma", 'Frame 5", oak'), ("products_unquoted", "Frame 5, oak")],
)
def test_backslashes_that_escape(spark, file, name):
    found = read(spark, CASES / f"pitfalls/backslash/{file}.csv", "catalog")
    assert_rows(found.frame.where("product = '501'").select("name"), [(name,)])
    assert found.rows == 20


def test_backslashes_that_are_text(spark, csv):
    path = csv("a.csv", "id,name,size", r'1,"C:\dir\",5', r"2,D:\,6")
    assert_rows(read(spark, path, "catalog").frame.select("name"), [("C:\\dir\\",), ("D:\\",)])


@pytest.mark.parametrize("file", ["uuid", "bytes"])
def test_ids_that_are_bytes_become_text(spark, tmp_path, file):
    folder = CASES / "pitfalls/uuid_ids"
    inputs, _ = inputs_of(spark, {"interactions": folder / f"{file}.parquet", "suppress": folder / "unsubscribed.csv"})
    people = inputs.history.frame.select("customer").distinct()
    assert (people.count(), people.join(inputs["suppress"].frame, "customer", "anti").count()) == (40, 35)
    assert not people.where("customer = 'e116ccc4-a6e5-5e51-aaff-de0ba4603aab'").isEmpty()


def test_parquet_files_with_two_types_of_time_or_without_columns(spark):
    night = {"time_col": "ordered_at", "time_zone": "America/Los_Angeles", "run_date": "2026-03-14"}
    summary = read(spark, CASES / "pitfalls/two_time_types/orders", **night).summary
    assert (summary.rows, set_aside(summary)) == (40, {"after the run date": 20})
    assert read(spark, CASES / "pitfalls/empty_day/orders").rows == 160


def test_ids_take_the_type_of_the_output_if_they_keep_their_spelling(spark, csv):
    held = {"customer_id": "bigint", "product_id": "string"}
    for file in ("night1.parquet", "night3.csv", "night4_decimal.parquet"):
        assert inputs_of(spark, {"interactions": CASES / "pitfalls/id_types" / file}, held)[0].id_types == held
    zeros = csv("a.csv", "customer_id,product_id", "7,x", "007,x")
    assert inputs_of(spark, {"interactions": zeros}, held)[0].id_type("customer") == "string"


def test_parallel_arrays_pair_up_by_place(spark, csv):
    record = {"input": {"userId": "a"}, "output": {"recommendedItems": ["x", "y"], "scores": [0.5, 0.25]}}
    paths = {"customer_col": "input.userId", "product_col": "output.recommendedItems", "value_col": "output.scores"}
    assert_rows(
        read(spark, csv("users.json.out", json.dumps(record)), "scores", **paths).frame,
        [("a", "x", 0.5), ("a", "y", 0.25)],
    )


def test_two_tables_serve_a_run_and_measure(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES / "warehouse/two_tables", tmp_path / "shop"))
    record_of("init", "order.csv", "order_line.csv", "product.csv")
    night = ["--config", "fairrec.toml", "--run-date", "2026-02-15"]
    record = record_of("run", *night, "--rank", 2, "--iterations", 1)
    assert record["inputs"]["orders"]["used"] == 60 and record["audit"]["passed"]
    orders = pd.read_csv("order.csv").query("financial_status == 'paid'")
    earlier = orders[orders.created_at < "2026-02-16"]
    later = orders[orders.created_at.between("2026-02-15", "2026-03-07") & orders.customer_id.isin(earlier.customer_id)]
    assert record_of("measure", *night, "--days", 20)["campaigns"]["default"]["purchases"] == 2 * len(later) > 0
