"""The thresholds of the guards, on plain values."""

import datetime

import pytest

from fairrec_spark import FairRec, InputError
from fairrec_spark.published.guards import input_faults
from fairrec_spark.record import Examples, InputSummary
from fairrec_spark.stats.input_stats import longest_gap, suited_run_date


def read(rows, reason=None, rejected=0):
    found = {reason: Examples(rows=rejected)} if reason else {}
    return InputSummary(source="a.csv", rows=rows, used=rows - rejected, rejected=found)


def stops(name, before, now, max_change=None):
    return bool(list(input_faults({name: before}, {name: now}, max_change)))


@pytest.mark.parametrize("name", ["interactions", "orders", "scores", "catalog", "audience", "exclude"])
def test_an_input_with_under_half_of_its_rows_stops(name):
    assert stops(name, read(100), read(49))
    assert not stops(name, read(100), read(50))


@pytest.mark.parametrize("name", ["interactions", "catalog", "audience", "exclude", "suppress"])
@pytest.mark.parametrize("max_change", [None, 0])
def test_growth_stops_nothing(name, max_change):
    assert not stops(name, read(100), read(100_000), max_change)


def test_preferred_pairs_may_vanish():
    assert not stops("preferred", read(100), read(0))


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [(3, 0, True), (0, 0, False), (10, 1, False), (40, 30, True), (41, 31, False), (1_000, 751, False)],
)
def test_a_suppression_list_stops_if_emptied_or_short_of_a_quarter_and_ten_rows(before, now, expected):
    assert stops("suppress", read(before), read(now)) == expected


def test_suppressions_that_lost_their_ids_count_as_lost():
    assert stops("suppress", read(40), read(40, "no customer id", 20))


@pytest.mark.parametrize(
    ("reason", "rejected", "expected"),
    [
        ("no customer id", 35, True),
        ("no customer id", 34, False),
        ("unreadable time", 35, True),
        ("after the run date", 90, False),
        ("does not meet --interactions-where", 90, False),
    ],
)
def test_only_unusable_rows_stop_when_their_share_rises_by_25_points(reason, rejected, expected):
    assert stops("interactions", read(100, "no customer id", 10), read(100, reason, rejected)) == expected


def test_max_change_sets_another_threshold():
    assert stops("catalog", read(100), read(69), max_change=0.3)
    assert not stops("catalog", read(100), read(70), max_change=0.3)
    assert not stops("catalog", read(100), read(20), max_change=0.9)
    assert stops("suppress", read(100), read(0), max_change=1)


@pytest.mark.parametrize(
    ("days", "gap"),
    [([7], 0), ([-1, *range(20, 366)], 21), ([-300, -200, *range(-199, 366)], 1), ([-20_000, *range(300, 366)], 1)],
    ids=["one day", "last year's closure", "a gap before that year", "a stray order"],
)
def test_the_longest_gap_is_of_the_year_before_the_newest_order(days, gap):
    assert longest_gap(days) == gap


@pytest.mark.parametrize("max_age_days", [0, 3, 14])
def test_the_suited_run_date_passes_the_threshold(max_age_days):
    newest = datetime.date(2026, 1, 1)
    suited = suited_run_date(newest, datetime.date(2026, 1, 11), max_age_days)
    assert 0 <= (suited - newest).days <= max_age_days


def test_a_settings_file_may_not_accept_a_change(tmp_path):
    (tmp_path / "shop.toml").write_text("accept-change = true")
    with pytest.raises(InputError, match="accept_change"):
        FairRec.from_config(tmp_path / "shop.toml")
