"""The baseline from a raw file, as a whole process: read it, fit the same ALS, and write its top k to Delta.

Usage: python -m benchmarks.spark_als FILE OUT K same|general

`same` gives it the session that fairrec has for this file, and `general` the one for a file of any size.
"""

from __future__ import annotations

import sys

from pyspark.ml.recommendation import ALS

from fairrec_spark.api.session import sized
from fairrec_spark.io.session.start import session
from fairrec_spark.settings import make_settings

if __name__ == "__main__":
    settings = make_settings({"interactions": sys.argv[1]})
    same = settings.training
    with session(sized(settings) if sys.argv[4] == "same" else settings.session) as spark:
        plays = spark.read.csv(sys.argv[1], "user int, item int, plays double", sep="\t", header=True)
        als = ALS(rank=same.rank, maxIter=same.iterations, regParam=same.regularization, alpha=same.confidence)
        als.setParams(implicitPrefs=True, numUserBlocks=2, numItemBlocks=2, seed=same.seed)
        model = als.fit(plays.selectExpr("user", "item", "log1p(plays) AS rating"))
        model.recommendForAllUsers(int(sys.argv[3])).write.format("delta").save(sys.argv[2])
