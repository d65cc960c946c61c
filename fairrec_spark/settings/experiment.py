"""An experiment: which slice of the customers a campaign has."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator

from fairrec_spark.settings.kinds import AnyText, Text
from fairrec_spark.settings.option import Concern, given, option

BUCKETS = 10_000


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
    slice_salt: AnyText = option("", "any text; another one splits the customers anew", given("slice"))

    @property
    def buckets(self) -> range:
        return buckets_of(self.slice or "0-100")
