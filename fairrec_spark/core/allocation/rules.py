"""The rules on products, from a catalogue's columns to what the core reads. Arrays and Spark runs share this."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.allocation.floors import quota_groups_of
from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import Limits
from fairrec_spark.errors import InputError

ENDLESS = 1e15  # stands in for an infinite minimum, which no lists can meet


class RuleColumns(NamedTuple):
    """What a catalogue says of each product."""

    ids: Any  # for messages
    minimums: Array | None  # NaN where there is none
    caps: Array | None  # likewise
    codes: Callable[[str], Array]  # gives the "producer" or "category" as numbers from 0, with -1 for none


class ProductRules(NamedTuple):
    """The rules as the core reads them."""

    limits: Limits
    quota_group: Array  # by product: the floor that it counts towards
    minimums: Array | None  # by counter
    limited: list[str]  # the groupings of `limits`, by name


def assemble_rules(columns: RuleColumns, most: Mapping[str, int | None], by_producer: bool) -> ProductRules:
    """Turn the columns into limits and counters, and refuse minimums that contradict the other rules.

    `most` has how many products of one producer and of one category a list may hold, or None for any number.

    >>> columns = RuleColumns("abc", None, None, lambda kind: np.array([0, 0, -1]))
    >>> rules = assemble_rules(columns, {"producer": None, "category": 1}, by_producer=True)
    >>> rules.quota_group.tolist(), rules.limited
    ([0, 0, 1], ['category'])
    """
    (ids, minimums, caps, codes) = columns
    n = len(columns.ids)
    if minimums is not None:
        minimums = np.nan_to_num(minimums, posinf=ENDLESS).astype(np.int64)
        if by_producer and minimums.any():
            raise InputError(
                "A product's own minimum needs its own counter. Use floor_by product, or drop the minimums."
            )
        if caps is not None and len(over := np.flatnonzero(minimums > caps)):
            raise InputError(
                f"Products whose own minimum is above their cap: {len(over):,}. For example, {str(ids[over[0]])!r} "
                f"must be on {minimums[over[0]]:,} lists and may be on {caps[over[0]]:,.0f}. Lower it or raise the cap."
            )
    groupings = {kind: (codes(kind), limit) for kind, limit in most.items() if limit is not None}
    quota_group = quota_groups_of(codes("producer")) if by_producer else np.arange(n)
    return ProductRules(
        make_limits(n, groupings, caps), quota_group, None if by_producer else minimums, list(groupings)
    )
