"""A Spark Connect client under serverless rules. Run by test_connect.py, since a process has one kind of session."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

from fairrec_spark import Factors, FairRec, allocate
from tests.helpers import DATE, Shop, as_lists, fairrec, lists_of, record_of, table

folder, refused = Path(sys.argv[2]), []
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()


def refuse(*arguments, **_):
    refused.append(arguments)
    raise RuntimeError("not supported on serverless compute")


for name in ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint"):
    setattr(DataFrame, name, refuse)
RuntimeConf.set = RuntimeConf.unset = SparkSession.stop = refuse

shop, out = Shop(folder), folder / "out"
run = FairRec(k=8, alpha=1, order="id").recommend(shop.frames(spark))
assert lists_of(run.recommendations) == as_lists(allocate(Factors(shop.customers, shop.products), 8, 1).products, 40)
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
    record["audit"]["passed"] and len(table(out, "recommendations")) == len(pd.read_csv(folder / "lists.csv")) == 3_000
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
assert run.record["floor"] == 1 and lists_of(table(folder / "wide", "recommendations")) == as_lists(expected, 70_000)

# An audience whose lists would not fit in one of this server's messages.
many = spark.range(400_000).select("id", F.array(*(F.hash("id", F.lit(i)) / 2**31 for i in range(4))).alias("features"))
run = FairRec(k=20, partitions=2, out=folder / "many").publish((many, many.where("id < 300")))
assert run.record["audit"]["envy_check"] == "full" and run.recommendations.count() == 8_000_000

assert not refused and spark.range(3).count() == 3
print("all checks passed")
