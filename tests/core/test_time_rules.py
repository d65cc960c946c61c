"""The rules for zones, the order of a date and patterns, which need no Spark."""

import datetime
import random
import re

import pyarrow as pa
import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs.cells import zones
from fairrec_spark.inputs.cells.date_order import find_order
from fairrec_spark.inputs.cells.time_layouts import FIELDS, pattern_layout, usual_layout
from fairrec_spark.settings import NightSettings
from fairrec_spark.stages.prepare.selling import days_since


def fields_of(layout, text):
    """What Spark's regexp_replace gives, without the empty fields."""
    if match := re.match(layout.regex, text):
        found = re.sub(r"\$(\d+)", lambda group: match[int(group[1])] or "", layout.template).split("|")[1:]
        return " ".join(f"{name}={value}" for name, value in zip(FIELDS, found, strict=True) if value)


@pytest.mark.parametrize(
    ("name", "time_zone", "offset"),
    [
        ("CEST", None, "+02:00"),
        ("EST", "Europe/Paris", "-05:00"),
        ("CST", "Asia/Shanghai", "+08:00"),
        ("PST", "Asia/Manila", "+08:00"),
        ("CDT", "America/Havana", "-04:00"),
        ("IST", "Europe/Dublin", "+01:00"),
        ("IST", "Asia/Calcutta", "+05:30"),
        ("AST", "America/Puerto_Rico", "-04:00"),
        ("AST", "Asia/Riyadh", "+03:00"),
        ("BST", "Asia/Dhaka", "+06:00"),
        ("ECT", "Europe/Paris", "+01:00"),
        ("BST", "America/New_York", None),
    ],
)
def test_the_time_zone_settles_an_abbreviation(name, time_zone, offset):
    assert zones.abbreviations(time_zone).get(name) == offset


@pytest.mark.parametrize("name", zones.AMBIGUOUS)
def test_every_zone_that_a_refusal_offers_works(name):
    with pytest.raises(InputError) as refusal:
        zones.refuse_ambiguous([name], "the file", "Asia/Tokyo")
    offered = re.findall(r"--time-zone (\S+)", str(refusal.value))
    assert len({zones.abbreviations(zone)[name] for zone in offered}) == len(zones.AMBIGUOUS[name])


def test_no_zone_is_offered_if_none_settles_all():
    with pytest.raises(InputError, match=r"several zones\. Write the times with offsets"):
        zones.refuse_ambiguous(["BST", "AST"], "the file", None)


@pytest.mark.parametrize("span", [1, 3, 40, 400, 2_000])
def test_a_short_year_is_never_taken_for_a_day(span):
    chance = random.Random(span)
    for _ in range(100):
        last = datetime.date(2026, 1, 1) + datetime.timedelta(days=chance.randrange(365))
        days = [last - datetime.timedelta(days=back) for back in range(0, span, 1 + span // 40)]
        if any(day.day != day.year % 100 for day in days):
            with pytest.raises(InputError, match="--time-format year-first"):
                find_order([f"{day:%y/%m/%d}" for day in days], "the file", 2026)
        if any(day.day > 12 for day in days):
            assert find_order([f"{day:%d/%m/%y}" for day in days], "the file", 2026) == "day-first"
            assert find_order([f"{day:%m/%d/%y}" for day in days], "the file", 2026) == "month-first"


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("Sept. 3rd, 2026 6:31 p.m. pst", "year=2026 month=Sep day=3 hour=6 minute=31 half=p zone=pst"),
        ("13MAR2026:18:31:00", "year=2026 month=MAR day=13 hour=18 minute=31 second=00"),
        ("2026-03-13 18:31:00+00", "year=2026 month=03 day=13 hour=18 minute=31 second=00 zone=+00"),
        ("2026-03-13T18:31+01:00[Europe/Paris]", "year=2026 month=03 day=13 hour=18 minute=31 zone=+01:00"),
        ("2026-03-13 6:31 America/Lima", "year=2026 month=03 day=13 hour=6 minute=31 zone=America/Lima"),
        ("2026-03-13 6:31 AMT", "year=2026 month=03 day=13 hour=6 minute=31 zone=AMT"),
        ("2026-03-13 6:31 PM", "year=2026 month=03 day=13 hour=6 minute=31 half=P"),
        ("13. 3. 2026", "year=2026 month=3 day=13"),
        ("2026-03-133", None),
    ],
)
def test_usual_spellings(text, fields):
    assert fields_of(usual_layout("day-first"), text) == fields


@pytest.mark.parametrize(
    ("pattern", "text", "fields"),
    [
        ("%-d/%-m/%Y (%A)", "3/4/2026 (Friday)", "year=2026 month=4 day=3"),
        ("%c", "Tue Mar 3 06:31:00 2026", "year=2026 month=Mar day=3 hour=06 minute=31 second=00"),
        ("%Y年%m月%d日 %I:%M", "2026年3月13日 12:05", "year=2026 month=3 day=13 hour=12 minute=05 half=a"),
        ("%F %%F %Y", "2026-03-13 %F 2026", "year=2026 month=03 day=13"),
        ("%F %Z %z", "2026-07-15 BST +0100", "year=2026 month=07 day=15 zone=+0100"),
        ("%F%:z", "2026-03-13-05:00", "year=2026 month=03 day=13 zone=-05:00"),
        (
            "yyyyMMdd'T'HHmmssSSSX",
            "20260313T010203456Z",
            "year=2026 month=03 day=13 hour=01 minute=02 second=03 fraction=456 zone=Z",
        ),
        ("[yyyy-MM-dd][dd/MM/yyyy]", "13/03/2026", "year=2026 month=03 day=13"),
        ("d MMMM yyyy h 'o''clock' a", "3 March 2026 6 o'clock PM", "year=2026 month=Mar day=3 hour=6 half=P"),
        ("%d.%m.%Y", "13x03x2026", None),
    ],
)
def test_patterns(pattern, text, fields):
    assert fields_of(pattern_layout(pattern), text) == fields


@pytest.mark.parametrize(
    "pattern", ["%Q", "%Y %", "%d.%m", "%Y-%M-%d", "yyyy-mm-dd", "yyyy-MM-DD", "YYYY", "y]", "dayfirst"]
)
def test_a_pattern_that_cannot_give_the_date_is_refused(pattern):
    with pytest.raises(InputError, match=r"time_format is .* Give --time-format"):
        pattern_layout(pattern)


@pytest.mark.parametrize("place", [150, 300])
def test_a_product_that_never_sold_has_no_age_wherever_it_stands(place):
    """pandas finds a null of whole numbers by a place of 8 bits, once many values repeat."""
    ages = [*range(place), None, *[1] * 5_000]
    seconds = pa.chunked_array([[None if age is None else (1_000 - age) * 86_400.0 for age in ages]])
    assert days_since(seconds, NightSettings(run_date="1972-09-27")).to_pylist() == ages
