"""The baseline as a whole process: ALSModel.recommendForAllUsers(k) on factor files, written to Delta.

Usage, after `save_as_model`: python -m benchmarks.spark_top_k FOLDER K [TARGET]
"""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path

from pyspark.ml.recommendation import ALSModel

from benchmarks.workload import RANK
from fairrec_spark.io.session.start import session
from fairrec_spark.settings import SessionSettings


def save_as_model(folder: Path) -> None:
    """Lay the factor files out as a saved ALSModel, so that the baseline trains nothing."""
    model = folder / "model"
    (model / "metadata").mkdir(parents=True)
    columns = {"userCol": "user", "itemCol": "item", "predictionCol": "prediction", "blockSize": 4096}
    metadata = {
        "class": "org.apache.spark.ml.recommendation.ALSModel",
        "timestamp": 0,
        "sparkVersion": "3.5.0",
        "uid": "baseline",
        "paramMap": columns,
        "defaultParamMap": {},
        "rank": RANK,
    }
    (model / "metadata/part-00000").write_text(json.dumps(metadata))
    for ours, theirs in (("customers", "userFactors"), ("products", "itemFactors")):
        shutil.copytree(folder / ours, model / theirs)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with session(SessionSettings()):  # the same session settings that fairrec gets
        lists = ALSModel.load(str(folder / "model")).recommendForAllUsers(int(sys.argv[2]))
        lists.write.format("delta").save(next(iter(sys.argv[3:]), str(folder / "top-k")))
