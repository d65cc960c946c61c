"""Reading a run's inputs again at the hour of sending, with their ids spelt as the published lists have them."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs, Validated, ValidationRules, open_inputs, read_inputs, with_near_misses
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.tables.output import Output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.settings import Settings

NO_CUTOFF = datetime.date(9000, 1, 1)  # as the run date, since what was bought after the real one counts too


@dataclass(frozen=True)
class Reader:
    output: Output
    settings: Settings
    progress: Progress
    caches: Caches
    mailed: DataFrame  # the `customer`s who have a list

    def read(self, sources: Mapping[str, str | DataFrame]) -> Inputs:
        """Read some of a run's inputs, by all the rules of a run."""
        settings = replace(self.settings.replace(run_date=NO_CUTOFF), command="export")
        return read_inputs(
            self.output.spark,
            open_inputs(sources, settings, must_be_local=False),
            ValidationRules.of(settings),
            self.progress,
            self.caches,
            self.output.id_types(),
            history.erasures(self.output),
            self.mailed,
        )

    def as_published(self, inputs: Inputs, published: Mapping[str, DataFrame]) -> Inputs:
        """Keep the rows of published ids, and spell them so.

        `published` has for each side a frame of its distinct ids, in a column of the side's name.
        """
        keyed = [replace(each, frame=each.ids.with_keys(each.frame, each.sides)) for each in inputs.values()]
        keys = {
            side: self.caches.keep(inputs.ids.with_keys(ids.withColumn("published", F.col(side)), [side]))
            for side, ids in published.items()
        }
        # An id that the shop knows is no misspelling of another, even if it has no list.
        known = {side: ids.select(side) for side, ids in keys.items()}
        for each in (each for each in keyed if not each.kind.bars):
            known |= {side: known[side].union(each.frame.select(side)).distinct() for side in each.sides}
        return Inputs.of(*(self._published_rows(each, keys, known) for each in keyed))

    def _published_rows(
        self, read: Validated, keys: Mapping[str, DataFrame], known: Mapping[str, DataFrame]
    ) -> Validated:
        if read.kind.bars and not read.kind.is_derived:
            read, warning = with_near_misses(read, known)
            self.progress.warn(warning)
        rows = read.frame
        for side in read.sides:
            rows = rows.join(keys[side], side).withColumn(side, F.col("published")).drop("published")
        rows = self.caches.keep(rows)
        if read.rows and not read.kind.is_derived and rows.isEmpty():
            _refuse_other_ids(read, keys)
        return replace(read, frame=rows, not_offered=None)


def _refuse_other_ids(read: Validated, keys: Mapping[str, DataFrame]) -> None:
    """Judge an input of which no row matches the night.

    That is a fault in an audience or a catalog. The rows of others may all be of people who have no list, so those
    stop only if they have addresses where the lists have numbers, or the like.
    """
    for side in read.sides:
        theirs = _example_by_form(read.frame, side)
        ours = _example_by_form(keys[side], side)
        if read.kind.master_of or not theirs.keys() & ours.keys():
            raise InputError(
                f"{read.kind.name}: no usable row of {read.where} matches the published night. It has {side}s such as "
                f"{min(theirs.values())!r}, and the night such as {min(ours.values())!r}. Name the column with the "
                "same kind of id."
            )


def _example_by_form(rows: DataFrame, side: str) -> dict[str, str]:
    text = F.col(side)
    form = F.when(text.contains("@"), "address").when(text.rlike(r"^[+]?\d+$"), "number").otherwise("text")
    return {row[0]: row[1] for row in rows.groupBy(form).agg(F.min(text)).collect()}
