"""What the abbreviation of a time zone, such as PDT or BST, stands for.

Java has its own short ids, by which BST is Bangladesh and AST is Alaska, so no abbreviation is left to Spark.
"""

from __future__ import annotations

import datetime
from collections.abc import Collection
from zoneinfo import ZoneInfo

from fairrec_spark.errors import InputError

# By offset or zone: the abbreviations that need no --time-zone. The American ones yield to it, as CST does in China.
_COMMON = {
    **{"-10:00": "HST", "-09:00": "AKST HDT", "-08:00": "PST AKDT", "-07:00": "MST PDT", "-06:00": "CST MDT"},
    **{"-05:00": "EST CDT COT PET", "-04:00": "EDT CLT BOT VET PYT", "-03:30": "NST", "-02:30": "NDT"},
    **{"-03:00": "ADT ART BRT CLST UYT PYST", "-02:00": "BRST", "+00:00": "Z UT UTC UCT GMT WET"},
    **{"+01:00": "CET MET MEZ WAT WEST", "+02:00": "CEST CEDT MEST MESZ EET CAT SAST"},
    **{"+03:00": "EEST EAT IDT TRT", "+03:30": "IRST", "+04:30": "AFT", "+05:00": "PKT UZT", "+05:45": "NPT"},
    **{"+06:30": "MMT", "+07:00": "ICT WIB", "+08:00": "AWST HKT MYT PHT SGT WITA", "+09:00": "JST KST WIT"},
    **{"+09:30": "ACST", "+10:00": "AEST CHST", "+10:30": "ACDT", "+11:00": "AEDT", "+12:00": "NZST FJT"},
    **{"+13:00": "NZDT", "Europe/Moscow": "MSK", "Australia/Sydney": "AET"},
    **{"America/New_York": "ET", "America/Chicago": "CT", "America/Denver": "MT", "America/Los_Angeles": "PT"},
}
COMMON = {name: meaning for meaning, names in _COMMON.items() for name in names.split()}

# The abbreviations that need --time-zone, each with a zone for every meaning.
AMBIGUOUS = {
    "AMT": ("America/Manaus", "Asia/Yerevan"),
    "AST": ("America/Halifax", "Asia/Riyadh"),
    "BST": ("Europe/London", "Asia/Dhaka"),
    "ECT": ("America/Guayaquil", "Europe/Paris"),
    "GST": ("Asia/Dubai", "Atlantic/South_Georgia"),
    "IST": ("Asia/Kolkata", "Europe/Dublin", "Asia/Jerusalem"),
    "SST": ("Asia/Singapore", "Pacific/Pago_Pago"),
}

# What people call the standard time of these zones, although the tz database does not.
_ALSO_CALLED = {
    **dict.fromkeys(("America/Manaus", "America/Cuiaba", "Asia/Yerevan"), "AMT"),
    **dict.fromkeys(("Asia/Riyadh", "Asia/Kuwait", "Asia/Qatar", "Asia/Bahrain", "Asia/Baghdad", "Asia/Aden"), "AST"),
    **dict.fromkeys(("Asia/Dhaka", "Asia/Dacca", "Pacific/Bougainville"), "BST"),
    **dict.fromkeys(("America/Guayaquil", "Europe/Paris"), "ECT"),
    **dict.fromkeys(("Asia/Dubai", "Asia/Muscat", "Atlantic/South_Georgia"), "GST"),
    **{"Asia/Colombo": "IST", "Asia/Singapore": "SST", "Asia/Hong_Kong": "CST"},
}
_YEARS = range(2015, 2027)  # in which a zone's own abbreviations are looked up; the latest meaning counts


def abbreviations(time_zone: str | None) -> dict[str, str]:
    """Map each abbreviation that can be read to its offset, or to its zone if the offset varies.

    >>> abbreviations(None)["CST"], abbreviations("Asia/Shanghai")["CST"]
    ('-06:00', '+08:00')
    >>> abbreviations(None).get("BST"), abbreviations("Europe/London")["BST"]
    (None, '+01:00')
    """
    if not time_zone:
        return dict(COMMON)
    times = [datetime.datetime(year, month, 15, tzinfo=ZoneInfo(time_zone)) for year in _YEARS for month in (1, 7)]
    own = {str(time.tzname()).upper(): time.isoformat()[-6:] for time in times if str(time.tzname()).isalpha()}
    if time_zone in _ALSO_CALLED:
        winter = min(times[-2:], key=lambda time: time.dst() or datetime.timedelta())
        own[_ALSO_CALLED[time_zone]] = winter.isoformat()[-6:]
    return COMMON | own | {name: meaning for name, meaning in COMMON.items() if "/" in meaning}


def unresolved(time_zone: str | None) -> list[str]:
    """List the ambiguous abbreviations that `time_zone` does not settle."""
    return sorted(AMBIGUOUS.keys() - abbreviations(time_zone).keys())


def refuse_ambiguous(found: Collection[str], where: str, time_zone: str | None) -> None:
    """Stop if one of the ambiguous abbreviations `found` is not settled, and offer the zones that settle them all."""
    unclear = sorted(set(found) & set(unresolved(time_zone)))
    if not unclear:
        return
    fitting = [zone for zone in AMBIGUOUS[unclear[0]] if not set(found) & set(unresolved(zone))]
    choices = " or ".join(f"--time-zone {zone} ({abbreviations(zone)[unclear[0]]})" for zone in fitting)
    offsets = "the times with offsets, as in 2026-07-15 12:00 +01:00."
    raise InputError(
        f"{where} has times in {' and '.join(unclear)}, which can mean several zones"
        + (f", and {time_zone} is none of them. " if time_zone else ". ")
        + (
            f"Give {choices}, which also sets where the run date ends; or write {offsets}"
            if choices
            else f"Write {offsets}"
        )
    )
