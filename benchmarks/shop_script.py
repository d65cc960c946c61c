"""The plain script that a shop has today: read three CSV files, fit the same ALS, and write an unchecked top 10.

Usage: python -m benchmarks.shop_script FOLDER OUT BLOCKS
It gets the session that fairrec has, with its class archive.
"""

from __future__ import annotations

import sys

from pyspark.ml.feature import StringIndexer
from pyspark.ml.recommendation import ALS
from pyspark.sql import functions as F

from fairrec_spark.io.session.start import session
from fairrec_spark.settings import SessionSettings

if __name__ == "__main__":
    folder, out, blocks = sys.argv[1:]
    with session(SessionSettings()) as spark:
        orders = spark.read.csv(f"{folder}/orders.csv", header=True, escape='"')
        in_stock = spark.read.csv(f"{folder}/products.csv", header=True, escape='"').where("stock > 0")
        mailable = spark.read.csv(f"{folder}/customers.csv", header=True).where("accepts_marketing = 'yes'")
        grouped = orders.join(in_stock, "StockCode", "semi").groupBy("CustomerID", "StockCode")
        pairs = grouped.agg(F.log1p(F.sum(F.col("Quantity").cast("double"))).alias("rating"))
        indexer = StringIndexer(inputCols=["CustomerID", "StockCode"], outputCols=["user", "item"])
        pairs = indexer.fit(pairs).transform(pairs)
        als = ALS(rank=32, maxIter=10, regParam=0.1, alpha=2.0, implicitPrefs=True, seed=0)
        model = als.setNumBlocks(int(blocks)).fit(pairs)
        users = pairs.join(mailable, "CustomerID", "semi").select("user")
        model.recommendForUserSubset(users, 10).write.format("delta").save(out)
