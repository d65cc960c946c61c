"""As what a group of operands is read: by what its place asks, by the others in it, and else by its cells."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Sequence

import pandas as pd

from fairrec_spark.inputs.sql.columns import Survey, TextColumn
from fairrec_spark.inputs.sql.functions import Reading, Use
from fairrec_spark.inputs.sql.uses import Operands

ASKED = {Use.NUMBER: Reading.NUMBER, Use.TIME: Reading.TIME, Use.TRUTH: Reading.TRUTH, Use.PRESENCE: Reading.PRESENCE}
YEAR_FIRST = r"\d{4}([-/]\d\d?([-/]\d\d?([T ]\d\d?:\d\d.*)?)?)?"


def reading_of(group: Operands, texts: Sequence[TextColumn], typed: Collection[Use | None]) -> Reading:
    """Choose how to read the group's columns of text. `typed` says what its other columns hold."""
    if group.use in ASKED:
        return ASKED[group.use]
    known = {*typed, *group.computed}
    compared = [each.text for each in group.quoted if each.is_compared]
    has_dates = bool(compared) and all(map(_is_date, compared))
    is_equality = group.use is Use.EQUAL and not group.is_ranked
    # Among bare numbers, a quoted number is one of them.
    is_among_numbers = any(each.is_compared for each in group.numbers) and all(map(is_number, compared))
    if Use.TIME in known:
        return Reading.TIME
    if Use.TRUTH in known:
        return Reading.TRUTH
    if is_equality and compared and not is_among_numbers:
        return Reading.TIME if has_dates and _are_dates(texts) else Reading.TEXT
    if group.numbers or Use.NUMBER in group.computed:
        return Reading.NUMBER
    if group.use is Use.AMOUNT or Use.AMOUNT in known:
        return Reading.TIME if _are_dates(texts) else Reading.NUMBER
    if is_equality:
        return Reading.TEXT if group.computed else _for_equality(group, [each.survey for each in texts])
    if Use.NUMBER in known:
        return Reading.NUMBER
    if has_dates or _are_dates(texts):
        return Reading.TIME
    surveys = [each.survey for each in texts]
    return _for_quoted_bound(compared, surveys) if compared else _by_cells(group, surveys)


def _are_dates(texts: Sequence[TextColumn]) -> bool:
    return any(each.survey.mostly(each.survey.dates) for each in texts)


def _by_cells(group: Operands, surveys: Sequence[Survey]) -> Reading:
    """Tell numbers from text. A code such as 007 keeps its zeros, unless only its order matters."""
    is_passed_on = group.use is Use.TEXT or (group.use is Use.ANY and not group.is_ranked)
    if is_passed_on and any(each.codes for each in surveys):
        return Reading.TEXT
    if any(each.mostly(each.numbers) for each in surveys):
        return Reading.NUMBER
    # In the alphabet's order, "9 years" would come after "18 years". As numbers they are counted as unreadable.
    mislead = any(each.mostly(each.start_with_digits) and each.lengths_differ for each in surveys)
    return Reading.NUMBER if mislead and not is_passed_on else Reading.TEXT


def _for_equality(group: Operands, surveys: Sequence[Survey]) -> Reading:
    """Two columns are equal as numbers only if all their cells are such, since 'ALL' may stand among store numbers."""
    if group.quoted or any(each.named_words for each in surveys):
        return Reading.LABEL
    if all(each.numbers == each.rows and not each.codes for each in surveys):
        return Reading.NUMBER
    return Reading.TIME if all(each.dates == each.rows for each in surveys) else Reading.LABEL


def _for_quoted_bound(compared: Sequence[str], surveys: Sequence[Survey]) -> Reading:
    are_amounts = all(re.search(r"\d", text) and not re.match(r"0\d", text) for text in compared)
    hold_amounts = all(each.mostly(each.numbers) and not each.codes for each in surveys)
    return Reading.NUMBER if are_amounts and hold_amounts else Reading.TEXT


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", text, re.ASCII))


def _is_date(text: str) -> bool:
    """Tell a date that starts with its year and month from a number or a word."""
    return len(text) > len("2026") and time_literal(text, datetime.timezone.utc) is not None


def time_literal(text: str, zone: datetime.tzinfo) -> str | None:
    """Write a quoted time as SQL, as the clock in `zone` shows it. One that has no zone of its own is there already.

    >>> time_literal("2026/3/15", datetime.timezone.utc), time_literal("2026-03-15T01:00+02:00", datetime.timezone.utc)
    ("DATE'2026-03-15'", "TIMESTAMP_NTZ'2026-03-14 23:00:00'")
    """
    if not re.fullmatch(YEAR_FIRST, text, re.ASCII):
        return None
    try:
        time = pd.Timestamp(text.replace("/", "-", 2))
    except ValueError:
        return None
    if ":" not in text:
        return f"DATE'{time.date()}'"
    on_the_wall = time.tz_convert(zone).tz_localize(None) if time.tzinfo else time
    return f"TIMESTAMP_NTZ'{on_the_wall.isoformat(' ')}'"
