"""Files as people save them give the rows of the clean file, and bad rows are counted."""

import gzip
import json
from functools import reduce

import pytest
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import open_input
from fairrec_spark.inputs.formats import text
from fairrec_spark.settings import make_settings
from tests.files import HEADER, ROWS, VARIANTS, assert_clean, written
from tests.reading import assert_rows, read


@pytest.fixture(scope="module")
def variant_rows(spark, tmp_path_factory):
    """The rows of all variants, each with the name of its variant and any fault, from one job."""
    frames = []
    for variant, (content, options) in VARIANTS.items():
        path = tmp_path_factory.mktemp("variant") / "sales [1] 50%.csv"
        path.write_bytes(content)
        opened = open_input("interactions", str(path), make_settings(options), must_be_local=True)(spark)
        frames.append(opened.frame.select(F.lit(variant).alias("variant"), "customer", "product", "value", "fault"))
    return reduce(lambda a, b: a.union(b), frames).collect()


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_rows(variant_rows, variant):
    assert [row[1:] for row in variant_rows if row.variant == variant] == [(*row, None) for row in ROWS]


def test_the_files_of_an_input_may_mix_dialects(spark, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(VARIANTS["clean"][0]))
    (tmp_path / "sub/b.csv").write_bytes(VARIANTS["cp1252, decimal commas"][0])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "empty.csv").touch()
    assert_clean(spark, read(spark, tmp_path), copies=2)
    assert_clean(spark, read(spark, tmp_path / "*.gz"))


@pytest.fixture
def every_file_is_large(monkeypatch):
    monkeypatch.setattr(text, "checking_tasks", lambda sizes, cores: 3)


@pytest.mark.parametrize("variant", ["clean", "cp1252, decimal commas", "json lines"])
def test_the_rows_of_a_large_file_are_checked_in_several_tasks(spark, tmp_path, every_file_is_large, variant):
    (tmp_path / "orders").write_bytes(VARIANTS[variant][0])
    validated = read(spark, tmp_path / "orders", **VARIANTS[variant][1])
    assert validated.frame.rdd.getNumPartitions() == 3
    assert_clean(spark, validated)


def test_a_large_file_is_filled_from_the_line_above(spark, tmp_path, every_file_is_large):
    lines = "".join(f"o{n},c{n},a\n,,b{n}\n" for n in range(20))
    (tmp_path / "orders.csv").write_text(f"order,customer_id,product_id\n{lines}")
    rows = read(spark, tmp_path / "orders.csv", order_col="order").frame.where("product != 'a'")
    assert_rows(rows.select("customer", "product"), [(f"c{n}", f"b{n}") for n in range(20)])


def test_sql_numbers_the_rows_of_a_large_file_in_its_order(spark, tmp_path, every_file_is_large):
    (tmp_path / "orders.csv").write_text("customer_id,product_id\n" + "".join(f"c{n},a\n" for n in range(20)))
    rows = read(spark, tmp_path / "orders.csv", value_col="=MONOTONICALLY_INCREASING_ID()").frame
    assert_rows(rows.select("customer", "value"), [(f"c{n}", float(n)) for n in range(20)])


def test_a_uri_is_sampled_through_spark(spark, tmp_path):
    for i in range(10):
        (tmp_path / f"part {i}.csv").write_bytes(VARIANTS["utf-16, tabs"][0])
    assert_clean(spark, read(spark, f"file:{tmp_path}"), copies=10)


@pytest.mark.parametrize("scheme", ["", "file:"], ids=["disk", "storage"])
def test_a_file_that_spark_cannot_split_is_read_on_the_driver(spark, tmp_path, scheme):
    (tmp_path / "in.csv.gz").write_bytes(gzip.compress(b"customer_id,product_id\na,mug\\, blue\nb,pot\n"))
    opened = open_input("interactions", f"{scheme}{tmp_path}", make_settings({}))(spark)
    assert opened.frame.select("customer", "product").collect() == [("a", "mug, blue"), ("b", "pot")]


def test_files_without_a_header_on_storage_share_one_layout(spark, tmp_path):
    for i in range(10):
        (tmp_path / f"{i}.csv").write_text(f"{i},7\n")
    opened = open_input("interactions", f"file:{tmp_path}", make_settings({"customer_col": 1, "product_col": 2}))(spark)
    assert sorted(opened.frame.select("customer", "product").collect()) == [(str(i), "7") for i in range(10)]


def test_a_delta_input_stays_at_the_version_first_seen(spark, tmp_path):
    rows = spark.createDataFrame(ROWS, HEADER)
    rows.write.format("delta").save(str(tmp_path))
    validated = read(spark, tmp_path)
    rows.write.format("delta").mode("append").save(str(tmp_path))
    assert validated.summary.version == 0
    assert_clean(spark, validated)


def test_bad_rows_are_counted_by_reason_up_to_a_limit(spark, tmp_path):
    (path := tmp_path / "in.csv").write_text(written() + ",p,1\n,q,1\nc, ,1\nc,p,-2\nc,p,lots\nc,p,1,extra\n")
    rejected = read(spark, path, max_unreadable=0.2).summary.rejected
    assert {reason: found.rows for reason, found in rejected.items()} == {
        "no customer id": 2,
        "no product id": 1,
        "return (negative value)": 1,
        "unreadable value": 1,
        "malformed row": 1,
    }
    assert json.loads(rejected["unreadable value"].examples[0]) == {
        "file": "in.csv",
        "customer": "c",
        "product": "p",
        "value": "lots",
    }
    with pytest.raises(InputError, match=r"2 of 10 rows of .*in\.csv are unreadable"):
        read(spark, path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("scores", b"customer_id,product_id,score\na,b,1\na,c,NaN\n", "NaN or infinite"),
        ("scores", b"customer_id,product_id,score\na,b,1e999\n", "NaN or infinite"),
        ("interactions", b'customer_id,product_id,note\na,b,"5 inch\nc,d,x\ne,f,y\ng,h,z\n', "never closed"),
        ("interactions", b"customer_id,product_id\n" + (b"a" * 900 + b",b\n") * 300 + b"Zo\xeb,c\n", "--encoding"),
        ("interactions", b"customer_id,product_id\n" + b"a" * 1_001 + b",b\n", "1,000 characters"),
        ("interactions", b"customer_id,product_id,note\na,b," + b"x" * 1_000_001, "1,000,000 characters"),
        ("interactions", b"customer_id,product_id\n,a\n", "no usable rows. 1 were set aside: no customer id"),
        ("customer_factors", b'id,features\na,"[1, 2]"\nb,"[1]"\n', "from 1 to 2 numbers"),
        ("customer_factors", b'id,features\na,"[1, x]"\n', "missing, text, NaN"),
        ("customer_locations", b"id,lat,lon\na,95,0\n", "out of range"),
        ("catalog", b"id,min_exposure\na,1.5\n", "whole numbers"),
        ("score_matrix", b"1,2\n3,inf\n", "infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_are_refused(spark, tmp_path, name, content, message):
    (tmp_path / "in.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(spark, tmp_path / "in.csv", name)
