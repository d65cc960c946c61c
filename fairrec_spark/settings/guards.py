"""Other thresholds for the guards of a night and its export. No reuse key holds these."""

from __future__ import annotations

from fairrec_spark.settings.kinds import Number, Whole
from fairrec_spark.settings.option import TIMES, Concern, option


class GuardSettings(Concern):
    group = "guards"

    max_change: Number | None = option(
        None, "like 0.3: the share of an input's rows that may be lost or turn unusable (default: 0.5 and 0.25)", ge=0
    )
    max_age_days: Whole | None = option(
        None,
        "how old the newest interaction may be (default: 14, or twice the year's longest gap)",
        requires=TIMES,
        ge=0,
        le=36_500,
    )
    accept_change: bool = option(False, "let this one night through the guards; not for a settings file")
