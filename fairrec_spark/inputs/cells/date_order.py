"""Whether the day, the month or the year comes first in dates such as 03/04/26, told from a whole column."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from fairrec_spark.errors import InputError

ORDERS = DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day-first", "month-first", "year-first"
UNORDERED_DATE = r"(\d\d?)(?:[-/]|\. ?)(\d\d?)(?:[-/]|\. ?)(\d{4}|\d\d?)(?!\d)"  # for both Python and Java
PIVOT = 69  # As in strptime, the years 69 to 99 are 1969 to 1999, and 00 to 68 are 2000 to 2068.


class _Date(NamedTuple):
    text: str
    first: int
    second: int
    third: int


def find_order(texts: Iterable[str], where: str, this_year: int) -> str:
    """Find the one order that fits all the distinct dates of a column, or stop and ask for it.

    >>> find_order(["3/12/2026", "3/13/2026"], "orders.csv", 2026)
    'month-first'
    >>> find_order(["02/01/26", "29/01/26"], "orders.csv", 2026)
    'day-first'
    """
    matches = filter(None, (re.search(UNORDERED_DATE, text) for text in sorted(texts)))
    dates = [_Date(match[0], *map(int, match.groups())) for match in matches]
    dates = [date for date in dates if 1 <= date.second <= 31]  # Placeholders such as 00/00/00 tell nothing.
    if _may_start_with_year(dates, this_year):
        raise InputError(
            f"In {where}, dates such as {dates[-1].text!r} may have the year first or last. "
            f"Give --time-format {YEAR_FIRST} for year/month/day, or else {DAY_FIRST} or {MONTH_FIRST}."
        )
    day_first = [date.text for date in dates if date.second <= 12 < date.first <= 31]
    month_first = [date.text for date in dates if 1 <= date.first <= 12 < date.second]
    if day_first and month_first:
        raise InputError(
            f"{where} has both {day_first[0]!r} and {month_first[0]!r}. Write all dates one way. If only a few are "
            f"wrong, give --time-format {DAY_FIRST} or --time-format {MONTH_FIRST} to count those as unreadable."
        )
    doubtful = [date.text for date in dates if date.first != date.second and 1 <= date.first <= 12]
    if doubtful and not (day_first or month_first):
        raise InputError(
            f"In {where}, {doubtful[0]!r} may have the day or the month first. "
            f"Give --time-format {DAY_FIRST} or --time-format {MONTH_FIRST}."
        )
    return MONTH_FIRST if month_first else DAY_FIRST


def _may_start_with_year(dates: Collection[_Date], this_year: int) -> bool:
    """Tell whether year/month/day fits the dates better than day/month/year.

    Most dates with a two-digit year are valid both ways. But a history has more days than years, so the wrong order
    scatters it over decades. Where both spread alike, as for a single day, the one that ends nearer today is likelier.
    """
    valid = [date for date in dates if date.second <= 12 and 1 <= date.third <= 31]
    if not valid or len(valid) < 0.9 * len(dates):
        return False

    def oddness(short_years: list[int]) -> tuple[int, bool, int]:
        years = [year + (2000 if year < PIVOT else 1900) for year in short_years]
        return max(years) - min(years), max(years) > this_year, abs(this_year - max(years))

    return oddness([date.first for date in valid]) < oddness([date.third for date in valid])
