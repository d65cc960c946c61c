"""How ALS is trained, how often, and how its scores are measured and tuned."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from fairrec_spark.limits import MAX_RANK
from fairrec_spark.settings.history import ValueSettings
from fairrec_spark.settings.kinds import Days, Number, Share, Whole
from fairrec_spark.settings.option import (
    ALS,
    FACTORS,
    INTERACTIONS,
    TIMES,
    Concern,
    Need,
    Seeded,
    given,
    option,
    required,
)

IMPLICIT = Need("implicit feedback", lambda run: run.value("feedback") == "implicit")
ONLY_ALS = Need("interactions as the only source of scores", lambda run: run.trains)
COUNTS = Need(ALS.what, lambda run: run.trains or (INTERACTIONS.holds(run) and not run.value("scores")))


# These are chosen from the data when the job trains implicit ALS. Elsewhere the default of each field holds.
AUTOMATIC = ("rank", "half_life_days", "trend", "popularity")


def _none(value: object) -> object:
    return None if str(value).lower() == "none" else value


class TrainingSettings(ValueSettings, Seeded):
    """All that the factors depend on, besides the rows."""

    group = "training"

    feedback: Literal["implicit", "explicit"] = option("implicit", "values are counts, or ratings", COUNTS)
    rank: Whole = option(32, "factors per customer and product", ALS, ge=1, le=MAX_RANK)
    iterations: Whole = option(10, "rounds of ALS", ALS, ge=1)
    regularization: Number = option(0.1, "ALS's regParam", ALS, ge=0)
    confidence: Number = option(2.0, "implicit confidence is 1 + this x log(1 + value)", ALS, IMPLICIT, ge=0)
    nonnegative: bool = option(False, "keep factors at 0 or above", ALS)
    half_life_days: Annotated[Annotated[Number, Field(gt=0)] | None, BeforeValidator(_none)] = option(
        None, "an interaction this much older counts half; or none", required(TIMES)
    )
    als_blocks: Whole | None = option(None, "ALS's blocks (default: one per 2 million rows, at least 2)", ALS, ge=1)


class ScoreSettings(Concern):
    """How scores are made of factors or pairs, and measured. None of this needs a new training."""

    group = "training"

    trend: Share = option(0.0, "from 0 to 1: how much more a product scores while it sells above its usual")
    popularity: Share = option(
        0.0,
        "from 0 to 1: how much of each score is what sells to everyone",
        required(INTERACTIONS),
        required(FACTORS),
    )

    missing_pairs: Literal["zero", "ineligible"] = option(
        "zero", "what a pair absent from scores is", given("scores"), group="scores"
    )
    min_distance: Number = option(
        0.01, "the least distance in the location score, in km", given("customer_locations"), group="scores", gt=0
    )
    transform: Literal["none", "sigmoid", "exp"] = option(
        "none", "sigmoid for logits, exp for logarithms", group="scores"
    )

    retrain_days: Days | None = option(None, "keep the product factors for this many days", required(ONLY_ALS))

    holdout: Number = option(
        0.0, "also measure recall and NDCG on this share of the pairs", required(ONLY_ALS), ge=0, lt=1
    )
    holdout_days: Days | None = option(
        None, "also measure recall and NDCG on this many last days", required(ONLY_ALS), required(TIMES)
    )

    @property
    def holds_out(self) -> bool:
        return bool(self.holdout or self.holdout_days)
