"""The lists: their rules, the order of turns, and how they are made and checked."""

from __future__ import annotations

import datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator

from fairrec_spark.limits import MAX_K, MAX_NIGHTS, AuditMode, Method
from fairrec_spark.settings.kinds import Positions, Share, Slots, Whole, as_list
from fairrec_spark.settings.option import CATALOG, Concern, Need, Seeded, command, given, option

ONE_ALLOCATION = Need(
    "--holdout, as a sweep measures its own",
    lambda run: run.command != "sweep" or given("holdout", "holdout_days").holds(run),
)
NO_SWEEP = Need("a run, as a sweep measures --alphas", lambda run: run.command != "sweep")
FAIRREC = Need(
    "the method fairrec",
    lambda run: "fairrec" in (run.value("methods") if run.command == "sweep" else [run.value("method")]),
)


class RuleSettings(Concern):
    group = "rules"

    floor_by: Literal["product", "producer"] = option("product", "who gets a floor")
    floor_nights: Whole | None = option(
        None, "the floor holds over this many nights in a row (default: as many as it needs)", ge=1, le=MAX_NIGHTS
    )
    position_weights: Positions | None = option(None, "weigh exposure by position: log, geometric:0.85 or k numbers")
    max_per_producer: Slots | None = option(None, "the most products of one producer on a list", requires=CATALOG)
    max_per_category: Slots | None = option(None, "the most products of one category on a list", requires=CATALOG)


class TurnSettings(Seeded):
    group = "allocation"

    order: Literal["shuffled", "id"] = option("shuffled", "the order of turns")

    def salt(self, date: datetime.date) -> str | None:
        """Return the text that shuffles a night's turns, or None for turns in id order."""
        return f"{self.seed} {date}" if self.order == "shuffled" else None


class AllocationSettings(Seeded):
    group = "allocation"

    k: Slots = option(10, "products per list")
    alpha: Share = option(0.5, "the floor, as a share of an even split of all slots", ONE_ALLOCATION)
    min_utility: Share | None = option(None, "in place of alpha: the highest floor with this utility", NO_SWEEP)
    method: Method = option("fairrec", "FairRec or one of the paper's baselines", ONE_ALLOCATION)
    repair: bool = option(True, "only report short floors and envy, and do not mend them", FAIRREC)
    audit: AuditMode = option("auto", "auto proves EF1, full compares all pairs, sample some, floors none")
    spares: Whole = option(3, "next best products to store, with which an export fills gaps", ge=0, le=MAX_K)


class SweepSettings(Concern):
    group = "sweep"
    needs = (command("sweep"),)

    alphas: Annotated[list[Share], BeforeValidator(as_list)] = option([0, 0.25, 0.5, 0.75, 1], "like 0,0.5,1")
    ks: Annotated[list[Slots], BeforeValidator(as_list)] = option([], "like 5,10,20 (default: k)")
    methods: Annotated[list[Method], BeforeValidator(as_list)] = option(["fairrec", "top-k"], "to compare")
