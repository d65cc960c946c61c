"""Each use of a column of text reads it as that place needs, and a cell in doubt lets nothing through."""

from dataclasses import replace

import pandas as pd
import pytest

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import open_input
from fairrec_spark.inputs.opened import MEETS
from fairrec_spark.settings import make_settings
from tests.reading import read


@pytest.fixture(params=["true", "false"], ids="ansi {}".format)
def ansi(spark, request):
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", request.param)
    yield
    spark.conf.set("spark.sql.ansi.enabled", before)


def table(spark, columns):
    """Make a table of text whose products are a, b, c and so on. From pandas, it needs no Python worker."""
    rows = pd.DataFrame(columns)
    rows.insert(0, "id", [chr(ord("a") + place) for place in rows.index])
    return spark.createDataFrame(rows, ", ".join(f"`{name}` string" for name in rows))


def catalog(spark, condition, options=None, **columns):
    return read(spark, table(spark, columns), "catalog", catalog_where=condition, **options or {})


def assert_keeps(found, ids):
    assert sorted(row.product for row in found.frame.select("product").collect()) == list(ids)


@pytest.mark.usefixtures("ansi")
def test_one_column_is_text_in_one_place_and_a_number_in_another(spark):
    columns = {
        "phone": ["+447700", "+447701", "+33100", "+447702", "+447703"],
        "release": ["2.5", "2.50", "2.5", "10", "2.5"],
        "price": ["19.5", "20", "20", "20", "19"],
    }
    found = catalog(spark, "phone RLIKE '^[+]44' AND release <> '2.50' AND release < 3 AND price > 19", **columns)
    assert_keeps(found, "a")
    assert found.warnings == []


@pytest.mark.usefixtures("ansi")
def test_a_stray_among_numbers_passes_neither_a_test_nor_its_opposite(spark):
    columns = {"stock": ["9", "100", "N/A", "5", "NULL"], "held": ["10", "2", "1", "many", "1"]}
    found = catalog(spark, "stock > held OR NOT stock > held", **columns)
    assert_keeps(found, "ab")
    stock, held = found.warnings
    assert "'N/A'" in stock and "1 of 5 cells" in stock and "'many'" in held


VERSIONS, KEYS = ["9", "10", "2"], ["007", "007", "7"]
CASES = {
    "numbers, not the alphabet": ("x > y", {"x": ["9", "100", "007"], "y": ["10", "20", "6"]}, "bc"),
    "a quoted number in an order": ("x >= '18'", {"x": ["9", "100", "18"]}, "bc"),
    "codes in an order": ("x >= '1'", {"x": ["0950", "1000", "2000"]}, "bc"),
    "words in an order": ("x < y", {"x": ["ann", "zoe"], "y": ["bob", "bob"]}, "a"),
    "a blank takes its default, and a stray does not": ("coalesce(x, 0) < 18", {"x": ["3", None, "18+", "\\N"]}, "abd"),
    "CASE does not hide a stray": ("CASE WHEN x > 17 THEN false ELSE true END", {"x": ["3", "21", "adult"]}, "a"),
    "a word that the SQL names": ("x = 'many' OR x > 0", {"x": ["many", "many", "many", "0", "2"]}, "abce"),
    "the remedy for many strays": ("coalesce(nullif(x, 'N/A'), 0) < 9", {"x": ["N/A", "N/A", "N/A", "10"]}, "abc"),
    "strays that decide nothing": (
        "y = 'toy' OR x < 9",
        {"x": ["-", "-", "-", "10"], "y": ["toy"] * 3 + ["gin"]},
        "abc",
    ),
    "try_cast accepts any": ("coalesce(try_cast(x AS double), 1) > 0", {"x": ["-", "-", "-", "0,0"]}, "abc"),
    "the mark of the other cells": ("x < 100", {"x": ["12,50", "1.299", "2.450,00", "€ 8"]}, "ad"),
    "the mark of another column": ("x > y", {"x": ["1,299", "1,100"], "y": ["1,2", "1,2"]}, "a"),
    "long whole numbers": ("x != 9007199254740993", {"x": ["9007199254740992", "9007199254740993"]}, "a"),
    "equal numbers": ("x != y", {"x": ["10.5", "7.0", "3"], "y": ["10.50", "7", "4"]}, "c"),
    "equal labels": ("x = y", {"x": ["ALL", "7.0", "007"], "y": ["ALL", "7", "7"]}, "ab"),
    "dates": ("x <= '2026-03-15'", {"x": ["13/01/2026", "01/04/2026", "Mar 2, 2026", "soon"]}, "ac"),
    "a date that is equal": ("x = '2026-01-13'", {"x": ["13/01/2026", "14/01/2026"]}, "a"),
    "only the date that is quoted": ("x <= '2026/03/15'", {"x": ["2026/03/15"]}, "a"),
    "two columns of dates": ("x < y", {"x": ["31.01.2026", "02.03.2026"], "y": ["2026-02-01", "2026-02-01"]}, "a"),
    "a function of dates": ("datediff('2026-03-15', x) < 30", {"x": ["1/31/2026", "3/1/2026"]}, "b"),
    "an interval": ("x + INTERVAL 30 DAYS > current_date()", {"x": ["31/01/2001", "31/01/2201"]}, "b"),
    "truths": ("x AND NOT y", {"x": ["Yes", "t", "maybe", "1"], "y": ["FALSE", "t", "no", "0.0"]}, "ad"),
    "presence": ("x IS NOT NULL", {"x": ["2026-01-01", "NULL", "#N/A", None, "x"]}, "ae"),
    "computed text beside a number": ("split(x, ' ')[0] > 19", {"x": ["19.5 kg", "19 kg"]}, "a"),
    "keywords for names": ("from > 1 AND values < 5", {"from": ["2", "10", "1"], "values": ["10", "4", "4"]}, "b"),
    "the greatest version": ("x = max(x) OVER ()", {"x": ["9", "10", "10"]}, "bc"),
    "the latest date": ("x = max(x) OVER ()", {"x": ["31/01/2026", "01/02/2026"]}, "b"),
    "stamps that only sort as times": ("x = max(x) OVER ()", {"x": ["2026-03-15_0600", "2026-03-15_1800"]}, "b"),
    "a maximum beside quoted text": ("max(x) OVER (PARTITION BY y) = '10'", {"x": VERSIONS, "y": KEYS}, "ab"),
    "max_by": ("id = max_by(id, x) OVER ()", {"x": ["9", "10", "2"]}, "b"),
    "the order of a window": ("row_number() OVER (ORDER BY x DESC) = 1", {"x": ["9,5", "10", "2"]}, "b"),
    "codes that part a window": ("rank() OVER (PARTITION BY y ORDER BY x) = 1", {"x": VERSIONS, "y": KEYS}, "ac"),
    "the row before": ("x > lag(x, 1, 0) OVER (ORDER BY id)", {"x": VERSIONS}, "ab"),
    "a function that is not listed": ("x > median(x) OVER ()", {"x": ["9,5", "10", "2"]}, "b"),
    "the greatest record": ("max(struct(x, y)) OVER ().y = id", {"x": VERSIONS, "y": ["a", "b", "c"]}, "b"),
    "a typed field of a record": ("max(struct(x, y)) OVER ().x = 10", {"x": VERSIONS, "y": KEYS}, "abc"),
    "pairs in an order": ("(x, y) > (y, x)", {"x": VERSIONS, "y": KEYS}, "ab"),
    "pairs that are equal": ("(x, y) = ('9', '007')", {"x": VERSIONS, "y": KEYS}, "a"),
    "a sorted array": ("sort_array(array(x, y))[0] = 9", {"x": VERSIONS, "y": ["10", "9", "10"]}, "ab"),
    "a blank that is named in a window": ("x = max(nullif(x, '-')) OVER ()", {"x": ["9", "10", "-"]}, "b"),
    "a decimal type": ("cast(x AS DECIMAL(10,2)) > 9", {"x": ["9,004", "9,5", "10"]}, "bc"),
    "days after a date": ("x + 5 > DATE '2026-03-01'", {"x": ["2026-02-24", "25/02/2026"]}, "b"),
    "days from a column": ("x + 7 * y > '2026-03-01'", {"x": ["2026-02-24"] * 2, "y": ["0", "1"]}, "b"),
    "days in a function": ("date_add(x, y) > '2026-03-01'", {"x": ["2026-02-24"] * 2, "y": ["5", "6"]}, "b"),
    "functions of text": ("left(x, 2) || length(x) = '2.4' AND x LIKE '%0'", {"x": ["2.50", "2.5", "2.60"]}, "ac"),
    "many ORs": (" OR ".join(f"x = 'b{each}'" for each in range(500)), {"x": ["b0", "b499", "b500"]}, "ab"),
}


@pytest.mark.parametrize("case", CASES)
def test_what_a_condition_keeps(spark, case):
    condition, columns, kept = CASES[case]
    if case.startswith("pairs") and spark.version < "4":
        pytest.skip("Spark 3.5 compares no records whose fields differ in name")
    opened = open_input("catalog", table(spark, columns), make_settings({"catalog_where": condition}))(spark)
    assert_keeps(replace(opened, frame=opened.frame.where(MEETS)), kept)


def test_a_condition_on_typed_columns_keeps_what_spark_keeps(spark):
    rows = spark.sql("SELECT string(id) id, id * 4.6 price, DATE '2026-02-22' + int(id) day FROM range(5)")
    condition = "cast(price AS DECIMAL(10,2)) > 9 AND day + 5 > DATE '2026-03-01' AND price < max(price) OVER ()"
    assert_keeps(read(spark, rows, "catalog", catalog_where=condition), "3")


def test_the_folder_with_the_greatest_number_is_the_latest(spark, tmp_path):
    for version, product in ((9, "a"), (10, "b")):
        (tmp_path / f"version={version}").mkdir()
        (tmp_path / f"version={version}/part.csv").write_text(f"id\n{product}\n")
    assert_keeps(read(spark, tmp_path, "catalog", catalog_where="version = max(version) OVER ()"), "b")


def test_an_id_that_an_expression_picks_keeps_its_zeros(spark):
    found = catalog(spark, None, {"catalog_id_col": "=least(x, y)"}, x=["007", "010"], y=["008", "009"])
    assert_keeps(found, ["007", "009"])


def test_dates_follow_the_zone_and_the_order_that_are_given(spark):
    cells = ["2026-03-14T23:30:00Z", "2026-03-14 23:30", "02/04/2026"]
    options = {"time_zone": "Europe/Paris", "time_format": "month-first"}
    assert_keeps(catalog(spark, "x < '2026-03-15'", options, x=cells), "bc")


def test_cells_that_miss_by_case_or_width_are_counted(spark):
    found = catalog(spark, "x = 'active'", x=["active", "Active", "ａｃｔｉｖｅ", "draft"])
    assert_keeps(found, "a")
    assert "2 cells in the column 'x'" in found.warnings[0] and "'Active'" in found.warnings[0]


@pytest.mark.parametrize(
    ("condition", "cells", "message"),
    [
        ("x > 0", ["1", "ask", "ask", "ask", "5", "7", "9"], r"3 of 7 cells .* 'ask'.*nullif\(`x`, 'ask'\)"),
        ("x > id", ["9 years", "18 years"], "are not a number"),
        ("x > 0", ["1,299", "5"], "1,299 .* decimals or thousands. Give --decimal"),
        ("x > 0", ["1,5", "2.5"], "both 2.5 and 1,5"),
        ("x < '2026-03-15'", ["01/02/2026"], "the column 'x' .* day or the month first"),
        ("x < '15/03/2026'", ["13/01/2026"], "Write it like '2026-03-15'"),
        ("x = max(x) OVER ()", ["9", "10", "11b"], "'11b'.* window"),
        ("rank() OVER (ORDER BY x) = 1", ["v9", "v10"], "are not a number"),
        ("x + 5 > '2026-03-15'", ["2026-03-13 18:00"], "INTERVAL 5 DAYS"),
    ],
)
def test_what_cannot_be_told_stops_the_run(spark, condition, cells, message):
    with pytest.raises(InputError, match=message):
        catalog(spark, condition, x=cells)


def test_a_cap_is_not_lifted_by_a_cell_that_cannot_be_read(spark):
    with pytest.raises(InputError, match=r"--max-exposure-col .* 'few'"):
        catalog(spark, None, {"max_exposure_col": "=x - 1"}, x=["5", "6", "few", *["7"] * 20])


def test_the_values_take_their_decimal_mark_from_a_column_of_the_condition(spark, tmp_path):
    (tmp_path / "in.csv").write_text("customer_id;product_id;value;price\na;x;1.200;9,5\nb;x;3;0,5\n")
    assert read(spark, tmp_path / "in.csv", interactions_where="price > 1").frame.collect() == [("a", "x", 1_200)]


def test_a_variant_can_ask_for_its_parents_cell(spark):
    columns = {"Parent": [None, "a", None, "c", None], "live": ["2", "1", "1", "1", "1"]}
    found = catalog(spark, "live = 1 AND parent.live = 1", {"parent_col": "Parent"}, **columns)
    assert_keeps(found, "cde")


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("accepts_marketing = 't'", "a"),
        ("lower(coalesce(accepts_marketing, '')) NOT IN ('false', 'no')", "ac"),
        ("accepts_marketing IN ('t', 'UNSUBSCRIBED')", "ad"),
    ],
)
def test_a_known_refusal_stays_out_unless_the_condition_names_it(spark, condition, kept):
    people = table(spark, {"accepts_marketing": ["t", "f", None, "UNSUBSCRIBED", "no"]})
    found = read(spark, people, "audience", audience_where=condition)
    assert (sorted(row.customer for row in found.frame.collect()), found.warnings) == (list(kept), [])
