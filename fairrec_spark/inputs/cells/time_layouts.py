"""Regular expressions that split the text of a time into its fields: the usual spellings, or a user's pattern.

Spark's own parser is not used for patterns. It is not strftime, its results depend on the session's
spark.sql.legacy.timeParserPolicy, and it takes abbreviations for Java's short ids.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.date_order import DAY_FIRST, MONTH_FIRST, YEAR_FIRST

FIELDS = ("year", "month", "day", "day_of_year", "hour", "minute", "second", "fraction", "half", "zone", "epoch")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# The pieces mark a field as (?<name>...). A name may occur in several alternatives; `_layout` numbers the groups.
_YEAR, _SHORT_YEAR, _ANY_YEAR = r"(?<year>\d{4})", r"(?<year>\d\d)", r"(?<year>\d{4}|\d\d)"
_MONTH, _MONTH_NAME = r"(?<month>1[0-2]|0?[1-9])", rf"(?<month>{'|'.join(MONTHS)})[a-z]*\.?"
_DAY, _DAY_OF_YEAR = r"(?<day>3[01]|[12]\d|0?[1-9])", r"(?<day_of_year>36[0-6]|3[0-5]\d|[0-2]?\d?\d)"
_HOUR, _HOUR_OF_HALF = r"(?<hour>2[0-3]|[01]?\d)", r"(?<hour>1[0-2]|0?\d)"
_MINUTE, _SECOND, _FRACTION = r"(?<minute>[0-5]?\d)", r"(?<second>[0-5]?\d)", r"(?<fraction>\d+)"
_HALF, _WEEKDAY = r"(?<half>[ap])\.? ?m\.?", r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_OFFSET, _ZONE_NAME = r"(?:GMT|UTC?)?[+-]\d[\d:]*", r"[a-z][\w/+-]*"
_ZONE = rf"(?<zone>{_OFFSET}|{_ZONE_NAME})"
_EPOCH = r"(?<epoch>-?\d{1,11}(?:\.\d+(?:E\d\d?)?)?)"

_STRFTIME = {
    **{"Y": _YEAR, "y": _SHORT_YEAR, "m": _MONTH, "d": f" ?{_DAY}", "e": f" ?{_DAY}", "j": _DAY_OF_YEAR},
    **{"H": _HOUR, "k": f" ?{_HOUR}", "I": _HOUR_OF_HALF, "l": f" ?{_HOUR_OF_HALF}", "M": _MINUTE, "S": _SECOND},
    **{"f": _FRACTION, "N": _FRACTION, "L": _FRACTION, "p": _HALF, "P": _HALF, "z": _ZONE, "Z": _ZONE, "s": _EPOCH},
    **{"b": _MONTH_NAME, "B": _MONTH_NAME, "h": _MONTH_NAME, "a": _WEEKDAY, "A": _WEEKDAY},
    **{"u": "[1-7]", "w": "[0-6]", "U": r"\d\d?", "W": r"\d\d?", "V": r"\d\d?", "G": r"\d{4}", "%": "%"},
}
_SHORTHANDS = {
    **{"F": "%Y-%m-%d", "D": "%m/%d/%y", "x": "%m/%d/%y", "T": "%H:%M:%S", "X": "%H:%M:%S", "R": "%H:%M"},
    **{"r": "%I:%M:%S %p", "c": "%a %b %e %H:%M:%S %Y", "n": " ", "t": " "},
}
_CODE = r"%[-_0^#:]*\d?[EO]?(.?)"  # with the flags for padding and case, which do not matter to a reader

# Spark's letters. A run of them is looked up whole, and then by its letter.
_SPARK = {
    **{"yy": _SHORT_YEAR, "y": _YEAR, "d": _DAY, "D": _DAY_OF_YEAR, "E": _WEEKDAY, "G": "(?:AD?|Anno Domini)"},
    **{"M": _MONTH, "L": _MONTH, **dict.fromkeys(("MMM", "MMMM", "LLL", "LLLL"), _MONTH_NAME)},
    **{"H": _HOUR, "k": f"(?:24|{_HOUR})", "h": _HOUR_OF_HALF, "K": _HOUR_OF_HALF, "a": _HALF},
    **{"m": _MINUTE, "s": _SECOND, "S": _FRACTION, **dict.fromkeys("VzOXxZ", _ZONE)},
}
_SPARK_SECTION = {"[": "(?:", "]": ")?"}


class Layout(NamedTuple):
    """Replacing `regex` by `template` turns a time into its `FIELDS`, each after a `|`. One that it lacks is empty."""

    regex: str
    template: str
    fields: frozenset[str]


def _layout(marked: str, half: str = "") -> Layout:
    """Number the marked groups. `half` stands in for a missing AM or PM."""
    names = re.findall(r"\(\?<(\w+)>", marked)
    groups = {field: "".join(f"${n}" for n, name in enumerate(names, 1) if name == field) for field in FIELDS}
    groups["half"] = groups["half"] or half
    regex = re.sub(r"\(\?<\w+>", "(", marked)
    return Layout(f"(?iu)^(?:{regex})$", "".join(f"|{group}" for group in groups.values()), frozenset(names))


def usual_layout(order: str | None) -> Layout:
    """Build the layout of every spelling that needs no pattern. Without an `order`, 03/04/26 is not among them."""
    mark = r"(?:[-/]|\. ?)"
    day = rf"{_DAY}(?:st|nd|rd|th)?"
    any_month = f"(?:{_MONTH}|{_MONTH_NAME})"
    dates = [
        f"{_ANY_YEAR if order == YEAR_FIRST else _YEAR}{mark}{any_month}{mark}{_DAY}",
        rf"{day}\.?[ /-]?{_MONTH_NAME}[ /,-]*{_ANY_YEAR}",
        rf"{_MONTH_NAME}[ /-]{day}(?:, ?|[ /-]){_YEAR}",
        *([f"{_DAY}{mark}{_MONTH}{mark}{_ANY_YEAR}"] if order == DAY_FIRST else []),
        *([f"{_MONTH}{mark}{_DAY}{mark}{_ANY_YEAR}"] if order == MONTH_FIRST else []),
    ]
    clock = rf"{_HOUR}:(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,]{_FRACTION})?)?(?: ?{_HALF}(?![a-z]))?"
    # An offset says it all, so a name after it is passed over: +0100 BST, GMT+0100 (British Summer Time).
    zone = rf"(?: ?(?:(?<zone>{_OFFSET})(?: [a-z]+| ?\(.*\)|\[.*\])?|(?<zone>{_ZONE_NAME})|\({_ZONE}\)))?"
    compact_clock = rf"[T ]?(?<hour>\d\d)(?<minute>\d\d)(?<second>\d\d)(?:\.{_FRACTION})?{zone}"
    spellings = (
        rf"(?:{_WEEKDAY},? )?(?:{'|'.join(dates)})(?!\d)(?:(?:[T,: ]+|,? at | - ){clock})?{zone}",
        rf"(?<year>(?:19|20)\d\d)(?<month>\d\d)(?<day>\d\d)(?:{compact_clock})?",
        rf"{_WEEKDAY} {_MONTH_NAME} {_DAY} {clock}{zone} {_YEAR}",  # as Unix and Java print a date
    )
    return _layout("|".join(spellings))


def pattern_layout(pattern: str) -> Layout:
    """Build the layout of a pattern: in the codes of strftime if it has a `%`, and else in Spark's letters.

    >>> layout = pattern_layout("%d.%m.%y %Hh")
    >>> re.match(layout.regex, "13.3.99 18h").groups(), layout.template
    (('13', '3', '99', '18'), '|$3|$2|$1||$4||||||')
    """
    pieces = _strftime_pieces(pattern) if "%" in pattern else _spark_pieces(pattern)
    marked = ""
    depth = 0
    certain: set[str] = set()  # the fields so far that are in no optional section
    for piece in pieces:
        depth += (piece == _SPARK_SECTION["["]) - (piece == _SPARK_SECTION["]"])
        if depth < 0:
            raise _bad_pattern(pattern, "closes a ] that it did not open")
        names = set(re.findall(r"\(\?<(\w+)>", piece))
        # Of a field that occurs twice, the first counts.
        marked += re.sub(r"\(\?<\w+>", "(?:", piece) if names & certain else piece
        certain |= set() if depth else names
    is_twelve_hours = any(_HOUR_OF_HALF in piece for piece in pieces)
    layout = _layout(marked + _SPARK_SECTION["]"] * depth, half="a" if is_twelve_hours else "")
    _refuse_dateless(pattern, layout.fields)
    return layout


def _refuse_dateless(pattern: str, fields: frozenset[str]) -> None:
    if not fields & {"year", "epoch"}:
        raise _bad_pattern(pattern, "has no year")
    if "day" in fields and not fields & {"month", "day_of_year"}:
        raise _bad_pattern(pattern, "has a day but no month (%M and mm are the minute)")
    if fields & {"month", "day", "day_of_year"} == {"month", "day_of_year"}:
        raise _bad_pattern(pattern, "has a month but no day of the month (%j and DD are the day of the year)")
    if re.search("%[UWV]", pattern) and not fields & {"day", "day_of_year"}:
        raise _bad_pattern(pattern, "has a week in place of a day, and weeks cannot be read")


def _literal(text: str) -> str:
    """Match text whose spaces have been tidied as `times` does."""
    return re.escape(re.sub(r"\s+", " ", text))


def _strftime_pieces(pattern: str) -> list[str]:
    pieces = []
    spelt_out = re.sub(_CODE, lambda code: _SHORTHANDS.get(code[1], code[0]), pattern).strip()
    codes = _STRFTIME | ({"Z": _ZONE_NAME} if "z" in re.findall(_CODE, pattern) else {})  # An offset says it all.
    for token in re.finditer(f"{_CODE}|[^%]+", spelt_out):
        if token[1] is not None and token[1] not in codes:
            raise _bad_pattern(pattern, f"has the unknown code {token[0]}")
        pieces.append(_literal(token[0]) if token[1] is None else codes[token[1]])
    if _FRACTION in pieces:
        pieces = [r"(?<epoch>\d{1,11})" if piece == _EPOCH else piece for piece in pieces]
    return pieces


def _spark_pieces(pattern: str) -> list[str]:
    pieces = []
    for token in re.finditer(r"'(?P<text>(?:[^']|'')*)'|(?P<letter>[A-Za-z])(?P=letter)*|\s+|.", pattern.strip()):
        if token["text"] is not None:
            pieces.append(_literal(token["text"].replace("''", "'") or "'"))
        elif token["letter"] in _SPARK:
            pieces.append(_SPARK.get(token[0], _SPARK[token["letter"]]))
        elif token["letter"] or token[0] == "'":
            raise _bad_pattern(pattern, f"has the unknown code {token[0]}")
        else:
            pieces.append(_SPARK_SECTION.get(token[0]) or _literal(token[0]))
    return pieces


def _bad_pattern(pattern: str, fault: str) -> InputError:
    return InputError(
        f"time_format is {pattern!r}, which {fault}. Give --time-format {DAY_FIRST}, {MONTH_FIRST}, {YEAR_FIRST}, "
        "or a pattern of strftime like '%d.%m.%Y %H:%M'."
    )
