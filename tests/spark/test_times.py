"""Times survive a round trip through their spellings, whatever the settings of the session."""

import datetime
import random
from contextlib import contextmanager
from functools import reduce
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from pyspark.sql import functions as F

from fairrec_spark import InputError
from fairrec_spark.inputs.cells.times import ALL_ISO, _form_of, with_time
from tests.helpers import ROOT
from tests.reading import read

TIMES = ROOT / "tests/cases/shops/times"
PACIFIC = "America/Los_Angeles"
# Each spelling holds whole seconds, and is read with no pattern.
USUAL = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f%z", "%Y-%m-%d %H:%M:%S %Z", "%Y/%m/%d %I:%M:%S %p", "%Y%m%dT%H%M%S"),
    *("%d/%m/%Y %H:%M:%S", "%d.%m.%y\u00a0%H:%M:%S", "%d-%b-%y %I:%M:%S %p %Z", "%d/%b/%Y:%H:%M:%S %z"),
    *("%b %d, %Y, %I:%M:%S\u202f%p", "%A, %B %d, %Y at %I:%M:%S\u2009%p %Z", "\u200e%d %B %Y  %H:%M:%S"),
    *("%a %b %d %H:%M:%S %Z %Y", "%a %b %d %Y %H:%M:%S GMT%z (Pacific Time)", "%Y-%m-%d %H:%M:%S %z BST"),
    f"%Y-%m-%d %H:%M:%S {PACIFIC}",
]
# A pattern, and the same in the codes of Python's strftime.
PATTERNS = {
    "%y%m%d%H%M%S": "%y%m%d%H%M%S",
    "%a %e %B %Y, 100%% %l:%M:%S %p %Z": "%a %d %B %Y, 100%% %I:%M:%S\u202f%p %Z",
    "%Y-%j %T.%f%z": "%Y-%j %H:%M:%S.%f%z",
    "d 'of' MMM yyyy[ h:mm:ss a][ z]": "%d of %b %Y %I:%M:%S %p %Z",
}
SESSIONS = [("LEGACY", "true", "Pacific/Auckland"), ("EXCEPTION", "false", "America/Sao_Paulo")]


def moments(seed, count=40):
    """Seeded times from 1995 to 2030, and those around a change to summer time. None is in a repeated hour."""
    chance = random.Random(seed)
    seconds = [chance.randrange(788_918_400, 1_893_456_000) for _ in range(count)]
    seconds += [1_772_964_000 + hours * 3_600 - 1 for hours in (-2, 0, 1, 10, 11)]
    times = [datetime.datetime.fromtimestamp(each, ZoneInfo(PACIFIC)) for each in seconds]
    return [time for time in times if not time.fold]


@contextmanager
def session_with(spark, *values):
    keys = ("spark.sql.legacy.timeParserPolicy", "spark.sql.ansi.enabled", "spark.sql.session.timeZone")
    before = [spark.conf.get(key) for key in keys]
    try:
        for key, value in zip(keys, values, strict=True):
            spark.conf.set(key, value)
        yield
    finally:
        for key, value in zip(keys, before, strict=True):
            spark.conf.set(key, value)


def misread(spark, expected, time_format=None, time_zone=None):
    """The texts that do not give their expected seconds, with what they give."""
    frame = spark.createDataFrame(pd.DataFrame({"time": list(expected)}), "time string").coalesce(1)
    found = {row.time_text: row.time for row in with_time(frame, "the file", time_format, time_zone).collect()}
    return {text: found[text] for text in expected if found[text] != expected[text]}


@pytest.mark.parametrize("session", SESSIONS, ids=lambda session: session[0])
def test_round_trips(spark, session):
    times = moments(session[0])
    usual = {time.strftime(spelling): time.timestamp() for time in times for spelling in USUAL}
    for time in times:
        days = (time.replace(tzinfo=None) - datetime.datetime(1899, 12, 30)) / datetime.timedelta(days=1)
        texts = (time.isoformat(), f"{days:.8f}", f"{days:.6f}".replace(".", ","), f"{time.timestamp() * 1e3:.0f}")
        usual |= dict.fromkeys(texts, time.timestamp())
    junk = dict.fromkeys(["0000-00-00 00:00:00", "00/00/00", "2026-02-30", "2026-03-13 12:00 CTT", "|" * 11, "NaN", ""])
    with session_with(spark, *session):
        assert misread(spark, usual | junk, None, PACIFIC) == {}
        for pattern, spelling in PATTERNS.items():
            expected = {time.strftime(spelling): time.timestamp() for time in times}
            assert misread(spark, expected | junk, pattern, PACIFIC) == {}


def test_a_column_of_iso_times_needs_only_the_cast(spark):
    expected = {time.isoformat(): time.timestamp() for time in moments(0)} | dict.fromkeys(["", "soon", "2026-02-30"])
    expected |= {f"{time:%Y-%m-%d %H:%M:%S}": time.timestamp() for time in moments(1)}
    assert misread(spark, expected, None, PACIFIC) == {}
    assert _form_of(spark.sql("VALUES ('2026-03-13'), ('soon') t(time_text)"), "the file", None, None) == ALL_ISO


def test_a_date_that_marks_a_row_as_current_is_read(spark):
    assert misread(spark, {"31.12.9999": 253_402_214_400}) == {}


def test_offsets_fractions_and_epochs_in_patterns(spark):
    noon = 1_773_403_200
    zoned = {"26-072 13:00:00.5+01:00": noon + 0.5, "26-72 12:00:00.250Z": noon + 0.25, "26-366 12:00:00.0Z": None}
    assert misread(spark, zoned | {"26-072 13:00:00.000000+0100": noon}, "%y-%j %H:%M:%S.%f%z") == {}
    assert misread(spark, {f"@{noon}": noon, "2026-03-13T05:00:00": noon, "@5.5": 5.5, "@": None}, "@%s", PACIFIC) == {}
    assert misread(spark, {"2026-03-13 05:00 Pacific Daylight Time": noon}, "yyyy-MM-dd HH:mm zzzz") == {}


def test_typed_times_without_a_zone_are_in_the_given_one(spark, tmp_path):
    midnight = datetime.datetime(2026, 7, 15, tzinfo=ZoneInfo(PACIFIC)).timestamp()
    typed = (
        "DATE'2026-07-15'",
        "TIMESTAMP_NTZ'2026-07-15 00:00'",
        "TIMESTAMP'2026-07-15 07:00:00Z'",
        "46218",
        "20260715D",
    )
    naive = pd.DataFrame({"customer_id": ["a"], "product_id": "b", "at": pd.to_datetime(["2026-07-15"]).as_unit("ns")})
    naive.to_parquet(tmp_path / "naive.parquet")
    naive.assign(at=naive["at"].dt.tz_localize(PACIFIC)).to_parquet(tmp_path / "zoned.parquet")
    with session_with(spark, *SESSIONS[0]):
        frames = [with_time(spark.sql(f"SELECT {each} AS time"), "the table", None, PACIFIC) for each in typed]
        frames.append(read(spark, tmp_path, time_col="at", time_zone=PACIFIC, run_date="2026-07-16").frame)
        rows = reduce(lambda a, b: a.union(b), (frame.select("time") for frame in frames)).collect()
    assert [row.time for row in rows] == [midnight] * 7


def seconds_of(spark, name, time_format=None, time_zone=None):
    frame = spark.read.csv(str(TIMES / name), header=True).select(F.col("date").alias("time"))
    return [row.time for row in with_time(frame, name, time_format, time_zone).collect()]


def test_the_times_of_shops_exports(spark):
    iso = [time.timestamp() for time in pd.to_datetime(pd.read_csv(TIMES / "iso.csv").date, utc=True)]
    for name in ("serial.csv", "nnbsp.csv"):
        assert seconds_of(spark, name) == iso
    assert seconds_of(spark, "pacific.csv") == iso[:339]
    with pytest.raises(InputError, match="--time-format year-first"):
        seconds_of(spark, "yymmdd.csv")
    assert seconds_of(spark, "yymmdd.csv", "year-first") == iso

    for time_format in (None, "%Y-%m-%d %H:%M:%S %Z"):
        with pytest.raises(InputError, match=r"bst_edge\.csv has times in BST.*--time-zone Europe/London"):
            seconds_of(spark, "bst_edge.csv", time_format)
    midnight = pd.Timestamp("2026-07-16", tz="UTC").timestamp()
    assert seconds_of(spark, "bst_edge.csv", None, "Europe/London")[-9:] == [
        midnight + 3_600 * n - 1_800 for n in range(9)
    ]
