"""A Spark Connect client under serverless rules. Run by test_connect.py, since a process has one kind of session."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

from fairrec_spark import Factors, FairRec, InputError, allocate
from fairrec_spark.errors import first_line
from fairrec_spark.io.transfer import upload
from tests.helpers import DATE, SHOPS, Shop, as_lists, fairrec, holding, lists_of, record_of, table

folder, refused = Path(sys.argv[2]), []
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()


def refuse(*arguments, **_):
    refused.append(arguments)
    raise RuntimeError("not supported on serverless compute")


for name in ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint"):
    setattr(DataFrame, name, refuse)
RuntimeConf.set = RuntimeConf.unset = SparkSession.stop = refuse


def whole_runs():
    shop, out = Shop(folder), folder / "out"
    run = FairRec(k=8, alpha=1, order="id").recommend(shop.frames(spark))
    assert lists_of(run.recommendations) == as_lists(
        allocate(Factors(shop.customers, shop.products), 8, 1).products, 40
    )
    assert run.exposure.count() == 40

    # The whole pipeline. A URI makes the server, not this process, find and sample the file.
    training = ["--interactions", f"file:{folder}/purchases.csv", "--rank", 4, "--iterations", 2]
    record = record_of(
        "run",
        *training,
        "--out",
        out,
        "--run-date",
        DATE,
        "--export",
        folder / "lists.csv",
        "--report",
        f"file:{folder}/r.html",
    )
    assert (
        record["audit"]["passed"]
        and len(table(out, "recommendations")) == len(pd.read_csv(folder / "lists.csv")) == 3_000
    )
    assert "<svg" in (folder / "r.html").read_text()
    assert "plain top k" in fairrec("explain", "--out", out, "--customer", "c007").out
    assert record_of("prune", "--out", out, "--keep-days", 0)["stages"] == {"factors": 1, "candidates": 3}

    random = np.random.default_rng(0)
    customers, products = (random.standard_normal((rows, 512), np.float32) for rows in (200, 70_000))
    assert products.nbytes > 128 << 20
    for name, rows in (("customers", customers), ("products", products)):
        frame = pd.DataFrame({"id": np.arange(len(rows)), "features": list(rows)})
        frame.to_parquet(folder / f"wide-{name}.parquet", row_group_size=5_000)
    wide = tuple(spark.read.parquet(str(folder / f"wide-{name}.parquet")) for name in ("customers", "products"))
    run = FairRec(k=400, alpha=1, order="id", partitions=2, out=folder / "wide").publish(wide)
    expected = allocate(Factors(customers, products), 400, 1).products
    assert run.record["floor"] == 1 and lists_of(table(folder / "wide", "recommendations")) == as_lists(
        expected, 70_000
    )

    # An audience whose lists would not fit in one of this server's messages.
    many = spark.range(400_000).select(
        "id", F.array(*(F.hash("id", F.lit(i)) / 2**31 for i in range(4))).alias("features")
    )
    run = FairRec(k=20, partitions=2, out=folder / "many").publish((many, many.where("id < 300")))
    assert run.record["audit"]["envy_check"] == "full" and run.recommendations.count() == 8_000_000


def a_shops_exports():
    shopify = {"customer_col": "Email", "product_col": "=upper(`Lineitem sku`)", "order_col": "Name"}
    shopify |= {"interactions_where": "`Financial Status` = 'paid' AND `Lineitem quantity` > 0"}
    shopify |= {"catalog": f"file:{SHOPS}/shopify/products_export.csv", "catalog_id_col": "Variant SKU"}
    shopify |= {"parent_col": "Handle", "catalog_where": "Status = 'active'", "max_exposure_col": "=20"}
    orders = pd.read_csv(SHOPS / "shopify/orders_export.csv")
    orders.to_parquet(folder / "orders.parquet")
    left = spark.createDataFrame([("C003@example.com",)], ["Email"])
    for source in (SHOPS / "shopify/orders_export.csv", folder / "orders.parquet", spark.createDataFrame(orders)):
        record = FairRec(k=5, rank=2, iterations=1, **shopify).recommend(source, suppress=left, spark=spark).record
        assert (record["products"], record["customers"]) == (14, 79)
        assert record["inputs"]["interactions"]["used"] == len(orders)
    people = spark.createDataFrame([(email, i % 2) for i, email in enumerate(orders.Email.unique())], ["Email", "tall"])
    sizes = "product.Vendor != 'Maker0' OR (customer.tall = 1 AND product.`Option1 Value` = 'XL')"
    run = FairRec(k=2, rank=2, iterations=1, eligible_where=sizes, **shopify).recommend(source, audience=people)
    assert run.record["reach"]["segments"] == 2 and run.record["audit"]["passed"]
    with pytest.raises(InputError, match=r"value_col=.* column 'Email' .* are not a number"):
        FairRec(**shopify, value_col="=Email * 2").recommend(SHOPS / "shopify/orders_export.csv", spark=spark)


def an_experiment():
    rows = Shop(folder).purchases
    rows["at"] = pd.Timestamp(DATE) - pd.to_timedelta(rows.index % 28 - 7, "D")  # The last week is after the run date.
    orders, shop = spark.createDataFrame(rows), {"time_col": "at", "run_date": DATE, "out": folder / "out"}
    night = shop | {"k": 3, "rank": 2, "iterations": 1, "partitions": 2}
    assert FairRec(**night, holdout_days=14).tune(orders).record["tuning"]["guarantees_met"]
    for name, part in (("fair", "0-50"), ("plain", "50-100")):
        FairRec(**night, campaign=name, slice=part, half_life_days=7, trend=0.5).publish(orders)
    found = FairRec(**shop, campaign="fair", against="plain", revenue_col="value").measure(orders)
    in_window = rows["at"].between(DATE, "2026-03-08", "left")
    later = rows[in_window & rows.customer_id.isin(table(folder / "out", "recommendations").customer_id)]
    assert found.campaigns.purchases.sum() == len(later)
    assert "revenue" in found.differences.index


def a_mail_table_and_its_week():
    rows = Shop(folder).purchases.drop_duplicates(["customer_id", "product_id"])
    orders = spark.createDataFrame(rows.assign(at=pd.Timestamp(DATE) - pd.to_timedelta(rows.index % 28 - 6, "D")))
    shop = FairRec(time_col="at", run_date=DATE, out=folder / "out", k=3, iterations=1, partitions=2, control=0.2)
    mailed = shop.publish(orders).record["customers"]
    shop.export(folder / "mail.delta", interactions=orders)
    people = table(folder, "mail.delta")[["customer_id"]]
    assert len(people) == mailed
    log = spark.createDataFrame(people[:5].assign(time=f"{DATE} 09:00", event="opened"))
    found = shop.measure(orders, mail_events=log)
    assert found.weeks[["customers_mailed", "opened"]].to_numpy().tolist() == [[mailed, 5]]
    assert found.campaigns.customers.sum() == 300


def from_two_tables_to_erasure():
    shop, out = Shop(folder), folder / "out"
    rows = shop.purchases.assign(
        order_id=lambda rows: rows.index, at=pd.Timestamp(DATE) - pd.to_timedelta(shop.purchases.index % 40, "D")
    )
    heads = rows[["order_id", "customer_id", "at"]].assign(v=2, status="paid")
    heads = pd.concat([heads, heads[:500].assign(v=1, status="open")])
    catalog = pd.DataFrame(
        {"product_id": [f"p{p:02}" for p in range(40)], "producer_id": np.arange(40) % 3, "stock": 99}
    )
    inputs = {"orders": spark.createDataFrame(heads), "catalog": spark.createDataFrame(catalog)}
    options = {"order_col": "order_id", "version_col": "v", "interactions_where": "status = 'paid'", "time_col": "at"}
    options |= {"rank": 2, "iterations": 1, "k": 3, "partitions": 2, "out": out, "max_change": 0.3, "spares": 2}
    options |= {"buy_again": 1, "popularity": 0.5, "floor_where": "history.buyers > 0 AND stock > 0"}
    lines = spark.createDataFrame(rows[["order_id", "product_id"]])
    record = FairRec(**options, run_date=DATE).publish(lines, **inputs).record
    assert record["inputs"]["interactions"]["used"] == len(rows) and record["slots_by_source"]["again"]
    with pytest.raises(InputError, match="went from 40 rows to 9"):
        FairRec(**options, run_date="2026-03-02").publish(lines, **inputs | {"catalog": inputs["catalog"].limit(9)})

    night = FairRec(out=out, run_date=DATE)
    now = spark.createDataFrame(catalog[1:])
    found = night.export(folder / "now.jsonl", catalog=now).record["recheck"]
    assert found["slots_filled"] == found["slots_dropped"] > 0 and '"p00"' not in (folder / "now.jsonl").read_text()
    assert night.statement(by="producer", spark=spark).table.exposure.sum() == record["recommendations"]
    assert night.forget(spark.createDataFrame([("c007",)], ["id"])).found == 1 and not holding(out, "'c007'")
    assert night.withdraw(spark=spark).run_id == record["run_id"] and not night.status(spark=spark)


def a_kept_model():
    """The factors of 200,000 products of rank 64 take 51 MB: a plan has room for them twice, but not three times."""
    products = np.arange(200_000)
    bought = pd.DataFrame({"customer_id": products % 5_000, "product_id": products})
    flags = ["--interactions", folder / "in.parquet", "--rank", 64, "--iterations", 1, "--retrain-days", 3]
    flags += ["--out", folder / "out", "--partitions", 2]
    bought.to_parquet(folder / "in.parquet")
    record_of("train", *flags, "--run-date", DATE)
    # One new product, bought by a known customer and by one who has nothing else.
    news = pd.DataFrame({"customer_id": [0, 5_000], "product_id": 200_000})
    pd.concat([bought, news]).to_parquet(folder / "in.parquet")
    record = record_of("train", *flags, "--run-date", "2026-03-02")
    rows = table(folder / "out", "factors")
    rows = rows[rows.run_id == record["run_id"]]
    assert (record["model"]["age_days"], rows.customer_id.count(), rows.product_id.count()) == (1, 5_001, 200_001)
    assert rows[rows.customer_id == 5_000].features.item().any()

    # An upload of 48 MB that one plan uses three times.
    noise = pa.table({"id": np.random.default_rng(0).integers(2**62, size=6_000_000)})
    frame = upload(spark, noise, "id long")
    assert frame.union(frame).union(frame).count() == 3 * len(noise)

    # What is too large all the same says so.
    large = np.random.default_rng(0).bytes(130 << 20)
    with pytest.raises(Exception, match="RPC that terminated") as refusal:
        spark.range(1).mapInArrow(lambda batches: large and batches, "id long").count()
    assert re.match("Spark Connect failed with RESOURCE_EXHAUSTED: .*larger than max", first_line(refusal.value))


globals()[sys.argv[3]]()
assert not refused and spark.range(3).count() == 3
print("all checks passed")
