"""The settings as users meet them: idle options, keywords, types, and the night's clock."""

import inspect
import re
import subprocess
import sys

import pytest

import fairrec_spark
from fairrec_spark import FairRec, InputError
from fairrec_spark.api.fairrec import NamedInputs
from fairrec_spark.cli.parser import COMMANDS
from fairrec_spark.settings import (
    AUTOMATIC,
    OPTIONS,
    SOURCES,
    HistorySettings,
    NightSettings,
    idle_warnings,
    make_settings,
)
from fairrec_spark.settings.keywords import as_keywords
from tests.helpers import ROOT

ALS, SCORES = {"interactions": "orders.csv"}, {"scores": "scores.csv"}


@pytest.mark.parametrize(
    ("values", "command", "warning"),
    [
        (SCORES | {"iterations": 5, "rank": 4}, "run", "--rank and --iterations do nothing without ALS"),
        (ALS | {"missing_pairs": "zero"}, "run", "--missing-pairs does nothing without --scores."),
        (ALS | {"export_layout": "wide"}, "run", "--export-layout does nothing without --export."),
        (ALS | {"feedback": "explicit", "confidence": 9}, "run", "--confidence does nothing without implicit"),
        (ALS | {"producer_col": "brand"}, "run", "--producer-col does nothing without --catalog."),
        (ALS | {"method": "top-k", "repair": False}, "run", "--no-repair does nothing without the method fairrec"),
        (ALS | {"alphas": [0, 1]}, "run", "--alphas does nothing without the command sweep"),
        (ALS | {"min_utility": 0.9}, "sweep", "--min-utility does nothing without a run"),
        (ALS | {"export": "e.csv"}, "train", "--export does nothing without the command run or publish"),
        (ALS | {"sheet": "Orders"}, "run", "--sheet does nothing without a workbook"),
        (ALS | {"iterations": 5, "export": "e.csv", "export_layout": "wide", "time_zone": "UTC"}, "run", None),
    ],
)
def test_an_option_with_no_effect_is_named_with_the_reason(values, command, warning):
    found = idle_warnings(make_settings(values, command=command))
    assert [each[: len(warning or "")] for each in found] == ([warning] if warning else [])


def test_the_keywords_of_fairrec_are_the_options_of_its_commands():
    chosen = {
        each for name in ("sweep", "tune", "measure") for each in (*COMMANDS[name].common, *COMMANDS[name].others)
    }
    expected = {name: each.field.default for name, each in OPTIONS.items() if {name, each.group} & chosen}
    for name in ("print_json", "delta_jars", "maven_repository", "spark_conf"):  # for the command line alone
        del expected[name]
    # None tells these from a choice that happens to be the default.
    expected |= dict.fromkeys(("alpha", "alphas", "ks", "methods", "header", "feedback"))
    expected |= dict.fromkeys(AUTOMATIC, "auto")
    keywords = {name: each for name, each in inspect.signature(FairRec).parameters.items() if name != "others"}
    assert {name: each.default for name, each in keywords.items()} == expected
    assert all(f"\n        {name}: " in FairRec.__doc__ for name in keywords)
    assert tuple(NamedInputs.__annotations__) == SOURCES


def test_every_keyword_of_earlier_releases_is_still_taken():
    FairRec(5, 0.5, json=True, spark_conf={"a": "b"}, keep_days=3, run_id="r", customer="c", delta_jars="jars")
    with pytest.raises(InputError, match="did you mean alpha"):
        FairRec(alhpa=1)
    with pytest.raises(InputError, match="k is True"):
        FairRec(k=True)


def test_mypy_checks_the_front_door(tmp_path):
    wrong = ["FairRec(alhpa=1)", "FairRec(rank='big')", "FairRec(method='best')", "FairRec().recommend(catalogue='c')"]
    right = ["lists: Recommendations = FairRec(5, rank=8, text_cols=['a']).publish('orders.csv', catalog='c.csv')"]
    (tmp_path / "user.py").write_text("\n".join([*wrong, *right]).join(["from fairrec_spark import *\n", "\n"]))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    found = subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout
    assert set(re.findall(r"user.py:(\d+): error", found)) == {"2", "3", "4", "5"}, found


def test_the_public_names_are_listed():
    assert {"FairRec", "Recommendations", "Sweep", "Allocation", "Audit", "Metrics"} <= set(dir(fairrec_spark))


def test_the_public_names_are_documented():
    assert all(getattr(fairrec_spark, name).__doc__ for name in fairrec_spark.__all__)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Lower --rank or raise --regularization.", "Lower rank or raise regularization."),
        ("Use --include-seen, or --no-repair.", "Use include_seen=True, or repair=False."),
        ("Give --no-repeat-days 3 and --decimal comma", "Give no_repeat_days=3 and decimal='comma'"),
        ("Give --product-col \"=split(a, ',')\".", "Give product_col=\"=split(a, ',')\"."),
        ("As in --time-zone America/Los_Angeles.", "As in time_zone='America/Los_Angeles'."),
        ("Run pip install --upgrade, on /data/--k/a--k", "Run pip install --upgrade, on /data/--k/a--k"),
    ],
)
def test_flags_become_keywords(message, expected):
    assert as_keywords(message) == expected


def test_days_follow_the_zones_daylight_saving():
    night = NightSettings(run_date="2026-03-08", time_zone="america/los_angeles")  # The clocks go forward.
    assert night.midnight(0) - NightSettings(run_date="2026-03-08").midnight(0) == 8 * 3_600
    assert night.midnight(1) - night.midnight(0) == 23 * 3_600
    assert HistorySettings(seen_days=1).since(night) == night.midnight(0) - 86_400


def test_today_is_that_of_the_zone():
    east, west = (NightSettings(time_zone=zone).date for zone in ("Pacific/Kiritimati", "Pacific/Pago_Pago"))
    assert east > west  # They are 25 hours apart.


def test_a_misspelt_zone_is_refused():
    with pytest.raises(InputError, match="like Europe/Paris"):
        make_settings({"time_zone": "Europe/Pariss"})


@pytest.mark.parametrize(
    ("moment", "zone", "day"),
    [
        ("2026-03-14T23:30:00+00:00", "Europe/Paris", 15),
        ("2026-03-14 23:30:00.123456789-0500", None, 15),
        ("2026-03-14T23:30:00", "Asia/Tokyo", 14),
        ("2026-03-15T03:00Z", "america/new_york", 14),
    ],
)
def test_a_schedulers_moment_is_the_night_of_its_date_in_the_zone(moment, zone, day):
    assert str(make_settings({"run_date": moment, "time_zone": zone}).night.date) == f"2026-03-{day}"
