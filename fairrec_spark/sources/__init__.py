"""The sources of scores, a class for each. `base.Scores` says what the stages ask of one."""

from __future__ import annotations

from pyspark.sql import SparkSession

from fairrec_spark.inputs import Inputs
from fairrec_spark.settings import ValueSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.sources.factors import GivenFactors
from fairrec_spark.sources.locations import Locations
from fairrec_spark.sources.matrix import ScoreMatrix
from fairrec_spark.sources.pairs import ScoredPairs

GIVEN: tuple[type[Scores], ...] = (GivenFactors, Locations, ScoredPairs, ScoreMatrix)


def given_scores(spark: SparkSession, inputs: Inputs, values: ValueSettings) -> Scores:
    """Take the scores that need no training. The settings have made sure that there is exactly one such source."""
    (source,) = (each for each in GIVEN if inputs.keys() >= set(each.inputs))
    return source.of(spark, inputs, values)
