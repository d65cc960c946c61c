"""The lists: their rules, the customers' slice, and how the lists are made and checked."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from fairrec_spark.limits import MAX_K, MAX_NIGHTS, AuditMode, Method
from fairrec_spark.settings.kinds import AnyText, Number, Positions, Share, Slots, Text, Whole
from fairrec_spark.settings.option import CATALOG, Concern, Need, Seeded, given, option, required

ONE_ALLOCATION = Need(
    "--holdout, as a sweep measures its own",
    lambda run: run.command != "sweep" or given("holdout", "holdout_days").holds(run),
)
NO_SWEEP = Need("a run, as a sweep measures --alphas", lambda run: run.command != "sweep")
FAIRREC = Need(
    "the method fairrec",
    lambda run: "fairrec" in (run.value("methods") if run.command == "sweep" else [run.value("method")]),
)

BUCKETS = 10_000


class RuleSettings(Concern):
    group = "rules"

    floor_by: Literal["product", "producer"] = option("product", "who gets a floor")
    floor_nights: Whole | None = option(
        None, "the floor holds over this many nights in a row (default: as many as it needs)", ge=1, le=MAX_NIGHTS
    )
    position_weights: Positions | None = option(None, "weigh exposure by position: log, geometric:0.85 or k numbers")
    max_per_producer: Slots | None = option(None, "the most products of one producer on a list", required(CATALOG))
    max_per_category: Slots | None = option(None, "the most products of one category on a list", required(CATALOG))


class AllocationSettings(Seeded):
    group = "allocation"

    k: Slots = option(10, "products per list")
    alpha: Share = option(0.5, "the floor, as a share of an even split of all slots", ONE_ALLOCATION)
    min_utility: Share | None = option(None, "in place of alpha: the highest floor with this utility", NO_SWEEP)
    method: Method = option("fairrec", "FairRec or one of the paper's baselines", ONE_ALLOCATION)
    repair: bool = option(True, "only report short floors and envy, and do not mend them", FAIRREC)
    audit: AuditMode = option("auto", "auto proves EF1, full compares all pairs, sample some, floors none")
    spares: Whole = option(3, "next best products to store, with which an export fills gaps", ge=0, le=MAX_K)


def buckets_of(text: str) -> range:
    """Read a slice, which is two percentages.

    >>> buckets_of("0-90"), buckets_of("97.5-100")
    (range(0, 9000), range(9750, 10000))
    """
    found = re.fullmatch(r" *([0-9]{1,3}(?:\.[0-9]{1,2})?) *- *([0-9]{1,3}(?:\.[0-9]{1,2})?) *", text)
    low, high = (int(Decimal(end) * BUCKETS / 100) for end in found.groups()) if found else (0, 0)
    if not low < high <= BUCKETS:
        raise ValueError("write it like 0-90 or 90-100: rising, from 0 to 100, with at most two decimals")
    return range(low, high)


def _checked(text: str) -> str:
    buckets_of(text)
    return text


class SliceSettings(Concern):
    group = "experiment"

    slice: Annotated[Text, AfterValidator(_checked)] | None = option(
        None, "like 0-90: keep these percent of the customers, chosen by a hash of their ids"
    )
    slice_salt: AnyText = option("", "any text; another one splits the customers anew", given("slice", "control"))
    control: Annotated[Number, Field(ge=0, lt=1)] = option(
        0.0, "like 0.1: this share of the customers gets no list, so that measure can tell what the mail brings"
    )

    @model_validator(mode="after")
    def _leaves_two_groups(self) -> SliceSettings:
        if self.control and not (self.control_buckets and self.mailed_buckets):
            raise ValueError(f"control {self.control:g} is too small a share of this slice; give a larger one")
        return self

    @property
    def splits(self) -> bool:
        return bool(self.slice or self.control)

    @property
    def mailed_buckets(self) -> range:
        return self.buckets[: len(self.buckets) - round(self.control * len(self.buckets))]

    @property
    def control_buckets(self) -> range:
        """The top buckets of the slice.

        >>> SliceSettings(slice="0-50", control=0.1).control_buckets
        range(4500, 5000)
        """
        return self.buckets[len(self.mailed_buckets) :]

    @property
    def buckets(self) -> range:
        return buckets_of(self.slice or "0-100")
