"""Every file that a path names is read, or the run stops and names the file."""

import json

import pandas as pd
import pytest

from fairrec_spark import FairRecError, InputError
from fairrec_spark.inputs import open_input, preview
from fairrec_spark.io.tables import snapshots
from fairrec_spark.settings import FileSettings, make_settings
from tests.helpers import fairrec
from tests.reading import read

either_way = pytest.mark.parametrize("scheme", ["", "file:"], ids=["disk", "storage"])


def write(path, customers, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame({"customer_id": customers, "product_id": "p"} | columns).dropna(axis=1, how="all")
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_csv(path, index=False)


def opened(spark, source):
    """Open the interactions without screening their rows, which takes jobs of its own."""
    return open_input("interactions", str(source), make_settings({}), must_be_local=True)(spark)


def rows_of(found):
    roles = [role for role in ("customer", "product", "value") if role in found.frame.columns]
    return sorted(found.frame.select(*roles).collect())


def customers_of(found):
    return [row.customer for row in rows_of(found)]


@either_way
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_files_at_every_depth_are_read(spark, tmp_path, scheme, kind):
    names = ["loose", "2026/a", "2026/01/b", "day=1/c", "at=10%3A30/d", "day=2/batch/e"]
    for customer, name in enumerate(names):
        write(tmp_path / f"{name}.{kind}", [f"c{customer}"])
    write(tmp_path / f"_logs/0/hidden.{kind}", ["ghost"])
    for source in (tmp_path, f"{tmp_path}/**/*.{kind}"):
        found = opened(spark, f"{scheme}{source}")
        assert (customers_of(found), found.files) == ([f"c{i}" for i in range(6)], 6)
    assert customers_of(opened(spark, f"{scheme}{tmp_path}/2026/**/[ab].*")) == ["c1", "c2"]


@either_way
def test_a_folder_that_is_still_being_written_is_refused(spark, tmp_path, scheme):
    write(tmp_path / "a.csv", ["a"])
    write(tmp_path / "_temporary/0/b.csv", ["b"])
    with pytest.raises(InputError, match="holds _temporary"):
        opened(spark, f"{scheme}{tmp_path}")


@either_way
def test_a_partition_folder_gives_its_column(spark, tmp_path, scheme):
    write(tmp_path / "product_id=7/a.parquet", [1], product_id=None)
    write(tmp_path / "product_id=8/a.parquet", [2], product_id=None)
    assert rows_of(opened(spark, f"{scheme}{tmp_path}")) == [(1, "7"), (2, "8")]
    write(tmp_path / "late.parquet", [3], product_id=9)
    assert rows_of(opened(spark, f"{scheme}{tmp_path}")) == [(1, "7"), (2, "8"), (3, "9")]


@either_way
def test_schemas_are_reconciled_or_the_file_is_named(spark, tmp_path, scheme):
    write(tmp_path / "a.parquet", pd.array([1], "int32"), value=1)
    write(tmp_path / "b.parquet", [2**40], value=0.5, at=pd.Timestamp("2026-01-01").as_unit("ns"))
    assert rows_of(opened(spark, f"{scheme}{tmp_path}")) == [(1, "p", 1), (2**40, "p", 0.5)]
    write(tmp_path / "c.parquet", ["007"], value=1)
    write(tmp_path / "d.parquet", [17e6], value=1)
    assert customers_of(opened(spark, f"{scheme}{tmp_path}")) == ["007", "1", str(2**40), "17000000"]
    for lacking, message in (({"value": 1, "product_id": None}, "has no column"), ({}, "Make them agree")):
        write(tmp_path / "e.parquet", ["x"], **lacking)
        with pytest.raises(InputError, match=rf"e\.parquet.* {message}"):
            opened(spark, f"{scheme}{tmp_path}/[ce].parquet")


def test_every_header_on_storage_is_read(spark, tmp_path):
    for i in range(20):
        (tmp_path / f"{i:02} a.csv").write_text(
            "product_id,customer_id\np,c\n" if i == 1 else "customer_id,product_id\nc,p\n"
        )
    assert customers_of(opened(spark, f"file:{tmp_path}")) == ["c"] * 20


@either_way
def test_files_of_a_delta_table_are_never_read_as_parquet(spark, tmp_path, scheme):
    rows = spark.createDataFrame([(1, 1, "a"), (2, 1, "a"), (3, 1, "b")], ["customer_id", "product_id", "shop"])
    rows.coalesce(1).write.format("delta").partitionBy("shop").save(root := str(tmp_path / "orders"))
    spark.sql(f"DELETE FROM delta.`{root}` WHERE customer_id = 2")
    found = opened(spark, f"{scheme}{root}")
    assert (customers_of(found), found.files) == ([1, 3], 2)
    if scheme:  # There, Delta itself takes a partition folder.
        assert customers_of(opened(spark, f"{scheme}{root}/shop=a")) == [1]
    for source in (f"{root}/shop=a", f"{root}/*/*.parquet", tmp_path)[bool(scheme) :]:
        with pytest.raises(InputError, match=f"Give the table's root, {root},"):
            opened(spark, f"{scheme}{source}")


@either_way
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_colon_in_a_name(spark, tmp_path, scheme, kind):
    write(tmp_path / f"orders [1] 10:30.{kind}", ["c"])
    assert customers_of(opened(spark, f"{scheme}{tmp_path}")) == ["c"]


@either_way
@pytest.mark.parametrize("length", [20_000, 300_000])
def test_long_json_lines(spark, tmp_path, scheme, length):
    rows = [{"note": "x" * length, "customer_id": name, "product_id": "p"} for name in "abc"]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert customers_of(opened(spark, f"{scheme}{tmp_path}")) == list("abc")


def test_linked_folders_are_read_once(spark, tmp_path):
    write(tmp_path / "in/a.csv", ["a"])
    write(tmp_path / "archive/b.csv", ["b"])
    (tmp_path / "in/old").symlink_to(tmp_path / "archive")
    (tmp_path / "in/loop").symlink_to(tmp_path / "in")
    assert customers_of(opened(spark, tmp_path / "in")) == ["a", "b"]


def test_a_hidden_data_file_is_named(spark, tmp_path):
    write(tmp_path / "in/a.csv", ["a"])
    write(tmp_path / "in/_late.csv", ["c"])
    with pytest.raises(InputError, match=r"Rename or move .*_late\.csv"):
        opened(spark, tmp_path / "in")


@pytest.mark.parametrize(("scheme", "connector"), [("s3a", "hadoop-aws"), ("gs", "gcs-connector")])
def test_a_missing_connector_is_named(spark, shop, scheme, connector):
    for source in ("orders", "orders/*.csv"):
        with pytest.raises(FairRecError, match=connector):
            opened(spark, f"{scheme}://bucket/{source}")
    assert connector in fairrec("run", *shop.flags, "--out", f"{scheme}://bucket/lists", status=1).err


def test_a_table_that_forbids_time_travel_is_read_unpinned(spark, monkeypatch):
    def refuse(*_):
        raise RuntimeError("[ROW_LEVEL_SECURITY_FEATURE_NOT_SUPPORTED.DESCRIBE_HISTORY] as Unity Catalog words it")

    spark.createDataFrame([(1, 2)], ["customer_id", "product_id"]).write.format("delta").saveAsTable("guarded")
    monkeypatch.setattr(snapshots, "_version", refuse)
    validated = read(spark, "table:guarded")
    assert (customers_of(validated), validated.summary.version) == ([1], None)
    assert "read unpinned" in validated.warnings[0]


@pytest.mark.parametrize("name", ["in.csv", "in.parquet", "in.zip"])
def test_a_preview_on_storage_has_the_rows_and_the_keys_of_the_folders(spark, tmp_path, name):
    write(tmp_path / "shop=007" / name, ["a", "b"])
    (found,) = preview([f"file:{tmp_path}"], FileSettings(), spark)
    assert (found.source, found.keys) == (f"file:{tmp_path}", ("shop",))
    assert (found.ids("customer_id"), found.ids("shop")) == ({"a", "b"}, {"007"})
