"""The baseline of a look-up, as a whole process: start Spark and read one row of a Delta table.

Usage: python -m benchmarks.spark_one_row TABLE
"""

from __future__ import annotations

import sys

from fairrec_spark.io.session.start import session
from fairrec_spark.settings import SessionSettings

if __name__ == "__main__":
    with session(SessionSettings()) as spark:
        print(spark.read.format("delta").load(sys.argv[1]).first())
