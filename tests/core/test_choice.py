"""How `tune` chooses, on planted purchases, and how it saves its choice."""

import numpy as np
import pytest
import tomlkit

from fairrec_spark import InputError
from fairrec_spark.record import Setting
from fairrec_spark.settings import checked, make_settings
from fairrec_spark.settings.saving import with_values
from fairrec_spark.stats.choice import choose, gain

DEFAULTS = Setting(half_life_days=None, trend=0, rank=32)
FADING = [Setting(half_life_days=days, trend=power, rank=32) for days in (30, 90) for power in (0, 0.5, 1)]
MIXED = [Setting(half_life_days=None, trend=0, popularity=w, rank=rank) for w, rank in ((0.5, 32), (0, 8), (0.5, 8))]
TRIED = [DEFAULTS, *FADING, *MIXED]


def purchases(rate, customers=2_000, seed=0):
    """Every list holds some purchases that all do, and some of its own, at the setting's rate."""
    random = np.random.default_rng(seed)
    shared = random.poisson(0.2, customers)
    return {setting: shared + random.poisson(rate(setting), customers) for setting in TRIED}


@pytest.mark.parametrize(
    ("rate", "half_life", "trend"),
    [
        (lambda each: 0.2 + 0.1 * (each.half_life_days == 90), 90, 0),  # The trend adds nothing to that.
        (lambda each: 0.2 + 0.1 * (each.half_life_days == 30) * each.trend**2, 30, 1),
        (lambda each: 0.2 - 0.1 * each.trend, None, 0),
    ],
)
def test_the_simplest_setting_with_the_planted_gain_is_chosen(rate, half_life, trend):
    assert choose(purchases(rate), DEFAULTS) == (Setting(half_life_days=half_life, trend=trend, rank=32), False)


@pytest.mark.parametrize(("by_popularity", "by_rank", "expected"), [(0.2, 0, 0), (0, 0.1, 1), (0.2, 0.1, 2)])
def test_popularity_and_another_rank_each_need_a_gain_of_their_own(by_popularity, by_rank, expected):
    bought = purchases(lambda each: 0.2 + (by_popularity or -0.1) * each.popularity + by_rank * (each.rank == 8))
    assert choose(bought, DEFAULTS).setting == MIXED[expected]


def test_noise_alone_rarely_moves_the_choice():
    moved = [choose(purchases(lambda _: 0.2, seed=seed), DEFAULTS).setting != DEFAULTS for seed in range(300)]
    assert 0 < np.mean(moved) < 0.2  # Each of the four steps risks 5%.


@pytest.mark.parametrize("customers", [0, 20, 150])
def test_few_purchases_are_too_little_to_tell(customers):
    assert choose(purchases(lambda _: 0.2, customers), DEFAULTS) == (DEFAULTS, True)


def test_the_interval_of_a_gain_holds_the_truth_19_times_in_20():
    random = np.random.default_rng(0)
    found = [gain(random.poisson(0.3, 1_000), random.poisson(0.2, 1_000)) for _ in range(1_000)]
    assert 0.93 < np.mean([each.low <= 100 <= each.high for each in found]) < 0.97  # three standard errors


def test_saving_keeps_other_keys_comments_and_tables():
    text = '# Ours\nk = 5  # five\nhalf-life-days = 9  # a guess\n\n[spark_conf]\n"a.b" = 1  # why'
    saved = with_values(text, {"half_life_days": 30, "trend": 0.5})
    assert tomlkit.parse(saved) == {"k": 5, "half-life-days": 30, "trend": 0.5, "spark_conf": {"a.b": 1}}
    cleared = with_values(saved, {"half_life_days": "none", "trend": 0})
    assert tomlkit.parse(cleared) == {"k": 5, "half-life-days": "none", "trend": 0, "spark_conf": {"a.b": 1}}
    assert all(note in each for note in ("# Ours", "# five", "# a guess", "# why") for each in (saved, cleared))


@pytest.mark.parametrize(
    ("values", "command", "message"),
    [
        ({"trend": 0.5, "half_life_days": "None"}, "run", "--trend needs --half-life-days"),
        ({"trend": 1.5}, "run", "trend is 1.5"),
        ({"trend": 1, "half_life_days": 9, "scores": "s.csv"}, "run", "the only source of scores"),
        ({"popularity": 0.5, "scores": "s.csv"}, "run", "--popularity needs trained or given"),
        ({"buy_again": 2, "feedback": "explicit"}, "run", "may be a dislike"),
        ({"preferred": "p.csv", "scores": "s.csv"}, "run", "--preferred needs trained or given factors"),
        (
            {"floor_where": "history.buyers > 0", "interactions": None, "time_col": None, "scores": "s"},
            "run",
            "history",
        ),
        ({}, "tune", "tune needs --time-col and --holdout-days"),
        ({"holdout_days": 7, "feedback": "explicit"}, "tune", "implicit feedback"),
    ],
)
def test_refusals(values, command, message):
    with pytest.raises(InputError, match=message):
        checked(make_settings({"interactions": "orders.csv", "time_col": "at"} | values, command=command))


@pytest.mark.parametrize(
    ("values", "automatic"),
    [
        ({}, ["rank", "half_life_days", "trend", "popularity"]),
        ({"rank": "Auto", "trend": 0, "popularity": 0}, ["rank", "half_life_days"]),
        ({"half_life_days": 30}, ["rank", "trend", "popularity"]),
        ({"half_life_days": "none"}, ["rank", "popularity"]),
        ({"time_col": None}, ["rank", "popularity"]),
        ({"feedback": "explicit"}, []),
        ({"scores": "s.csv"}, []),
        ({"customer_factors": "c", "product_factors": "p"}, []),
    ],
)
def test_a_run_chooses_only_what_is_open_for_implicit_als(values, automatic):
    assert make_settings({"interactions": "orders.csv", "time_col": "at"} | values).automatic == automatic
