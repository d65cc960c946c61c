"""Who gets a list tonight: those of the audience who are in the campaign's slice, and are not suppressed."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs, Validated
from fairrec_spark.settings import SliceSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.slices import in_buckets, in_slice, respelt_since


class Recipients(NamedTuple):
    slicing: SliceSettings
    respelt: pa.Table | None  # the customers whose id was first published in another spelling, with that spelling
    barring: list[Validated]  # the suppression lists, with the scores' type of id
    suppressed: int  # how many of those would otherwise get a list
    held_out: int = 0  # the size of the control group

    def among(self, rows: DataFrame) -> DataFrame:
        """Keep the rows whose `customer` gets a list."""
        return self._unsuppressed(in_slice(rows, self.slicing, self.respelt))

    def _unsuppressed(self, rows: DataFrame) -> DataFrame:
        for each in self.barring:
            rows = rows.join(each.frame, "customer", "anti")
        return rows

    def in_any_group(self, scores: Scores, inputs: Inputs) -> DataFrame:
        """List everyone who would get a list if the campaign had no slice and no control group."""
        return self._unsuppressed(_everyone(scores, inputs))

    def control_group(self, scores: Scores, inputs: Inputs) -> DataFrame:
        slicing = self.slicing
        return in_buckets(self.in_any_group(scores, inputs), slicing.control_buckets, slicing.slice_salt, self.respelt)


def _everyone(scores: Scores, inputs: Inputs) -> DataFrame:
    audience = inputs.master_list("customer")
    return (aligned(audience, scores) if audience else scores.customers).select("customer").distinct()


def find_recipients(scores: Scores, inputs: Inputs, slicing: SliceSettings, arms: DataFrame | None) -> Recipients:
    """Refuse a campaign that has nobody left. `arms` has each `spelling` that the experiment has met."""
    recipients = _mailed(scores, inputs, slicing, arms)
    if not slicing.control:
        return recipients
    return recipients._replace(held_out=recipients.control_group(scores, inputs).count())


def _mailed(scores: Scores, inputs: Inputs, slicing: SliceSettings, arms: DataFrame | None) -> Recipients:
    everyone = _everyone(scores, inputs)
    respelt = None if arms is None else respelt_since(everyone, arms) or None
    sliced = in_slice(everyone, slicing, respelt)
    if slicing.splits and sliced.isEmpty():
        if slicing.control:
            raise InputError(f"No customer is left to mail beside --control {slicing.control:g}. Give a smaller one.")
        raise InputError(f"No customer falls into --slice {slicing.slice}. Give a wider one.")
    lists = inputs.where(lambda kind: kind.bars == "customers")
    barring = [replace(each, frame=aligned(each, scores).select("customer")) for each in lists]
    if not barring:
        return Recipients(slicing, respelt, barring, 0)
    barred = reduce(lambda a, b: a.union(b), (each.frame for each in barring))
    marked = sliced.join(barred.distinct().withColumn("is_barred", F.lit(True)), "customer", "left")
    customers, suppressed = marked.agg(F.count("*"), F.count("is_barred")).collect()[0]
    if suppressed == customers:
        raise InputError(
            f"{barring[0].kind.name}: {barring[0].where} names all {customers:,} customers, so nobody would get a "
            "list. Give only those who must get none."
        )
    return Recipients(slicing, respelt, barring, suppressed)
