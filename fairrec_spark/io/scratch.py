"""A stage's rows in temporary files, for where the driver and the executors share a disk."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable

import pyarrow.dataset as ds
from pyspark import SparkFiles
from pyspark.sql import SparkSession
from pyspark.sql.pandas.types import to_arrow_schema

from fairrec_spark.io.caches import Caches
from fairrec_spark.io.stored import Stored
from fairrec_spark.io.tables.files import Target, write_file
from fairrec_spark.io.transfer import Rows
from fairrec_spark.record import Entry


def in_files(spark: SparkSession, entry: Entry, parts: Iterable[Rows], caches: Caches) -> Stored:
    """The files lie in Spark's own temporary folder, which it clears even if this process is killed."""
    folder = caches.own(tempfile.TemporaryDirectory(prefix="fairrec-", dir=SparkFiles.getRootDirectory()))
    paths = []
    for part in parts:
        schema = spark.createDataFrame([], part.schema).schema
        written = part.write_with(write_file, Target(folder, to_arrow_schema(schema), {}), "path string, rows long")
        paths += [f"{folder}/{file['path']}" for file in written]
    frame = spark.read.schema(schema).option("ignoreMissingFiles", False).parquet(*(f"file:{path}" for path in paths))
    return Stored(entry, frame, ds.dataset(paths, format="parquet"), is_passing=True)
