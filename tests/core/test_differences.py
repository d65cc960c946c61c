"""The intervals of `measure`, on arrays, and the sharing of stock between slices."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks import sales
from fairrec_spark import InputError
from fairrec_spark.settings import SliceSettings, make_settings
from fairrec_spark.stages.prepare.slices import shared_out
from fairrec_spark.stats.differences import Moments, cap_quantile, difference


def compare(now, past, is_first):
    def moments(y, x):
        return Moments(len(y), y.mean(), y.var(), x.mean(), x.var(), np.mean(x * y) - x.mean() * y.mean())

    return difference(*(moments(now[arm], past[arm]) for arm in (is_first, ~is_first)))


def capped(revenue):
    buyers = revenue[revenue > 0]
    return np.minimum(revenue, np.quantile(buyers, cap_quantile(len(buyers)), method="inverted_cdf"))


def coverage(now, past, share, effect=lambda is_first: 0, truth=0):
    random = np.random.default_rng(0)
    splits = (random.random(len(now)) < share for _ in range(1_000))
    found = [compare(now + effect(is_first), past, is_first) for is_first in splits]
    return np.mean([each.low <= truth <= each.high for each in found])


@pytest.fixture(scope="module")
def retail(reference):
    return sales.purchases().assign(revenue=lambda rows: rows.value * rows.UnitPrice.astype(float))


@pytest.mark.parametrize("share", [0.5, 0.9])
@pytest.mark.parametrize(("date", "days"), [("2011-09-10", 30), ("2011-12-02", 8)])  # The last has an order of 168,470.
def test_with_no_treatment_the_retail_intervals_hold_0_in_93_to_97_percent(retail, date, days, share):
    past = retail[retail.time < date].groupby("customer_id").revenue.agg(["size", "sum"])
    window = retail[retail.time.between(date, pd.Timestamp(date) + pd.Timedelta(days=days), "left")]
    now = window.groupby("customer_id").revenue.agg(["size", "sum"]).reindex(past.index, fill_value=0)
    (purchases, revenue), (past_purchases, past_revenue) = now.to_numpy(float).T, past.to_numpy(float).T
    assert 0.93 <= coverage((purchases > 0) * 1.0, np.log1p(past_purchases), share) <= 0.97
    assert 0.93 <= coverage(purchases, past_purchases, share) <= 0.97
    assert 0.93 <= coverage(capped(revenue), capped(past_revenue), share) <= 0.97


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_planted_effect_is_within_the_interval_19_times_in_20(share):
    random = np.random.default_rng(1)
    appetite = random.gamma(1, 0.2, 5_000)
    past, now = random.poisson(10 * appetite), random.poisson(appetite)
    found = coverage(now, past, share, lambda is_first: is_first * random.poisson(0.1, len(now)), truth=0.1)
    assert 0.93 <= found <= 0.97  # three standard errors of 1,000 splits


@pytest.mark.parametrize("lift", [1.5, 2])
@pytest.mark.parametrize(("shape", "scale"), [(1, 0.2), (0.5, 6), (0.3, 20)])
def test_a_lift_in_unequal_arms_is_within_the_interval_19_times_in_20(lift, shape, scale):
    random = np.random.default_rng(0)
    is_first = np.arange(2_750) < 2_250  # 45% and 10% of 5,000

    def holds():
        appetite = random.gamma(shape, scale, len(is_first))
        found = compare(random.poisson(appetite * np.where(is_first, lift, 1)), random.poisson(10 * appetite), is_first)
        return found.low <= (lift - 1) * shape * scale <= found.high

    assert 0.93 <= np.mean([holds() for _ in range(1_000)]) <= 0.97


def test_no_change_is_below_a_loss_of_everything():
    is_first = np.arange(400) < 40
    found = compare(np.where(np.arange(400) >= 397, 50.0, 0), np.zeros(400), is_first)
    assert found.change_low == found.change == -1


def test_the_past_narrows_the_interval_only_where_it_tells_something():
    random = np.random.default_rng(0)
    appetite, is_first = random.gamma(1, 3, 5_000), random.random(5_000) < 0.5
    now = random.poisson(appetite)
    plain, told, noise = (compare(now, past, is_first) for past in (0 * now, random.poisson(5 * appetite), now[::-1]))
    assert told.high - told.low < 0.6 * (plain.high - plain.low)  # The past explains about 70% of the variance.
    assert noise == plain and plain.estimate == pytest.approx(now[is_first].mean() - now[~is_first].mean())


def test_nothing_collapses_when_one_in_a_hundred_buys_or_nobody_does():
    random = np.random.default_rng(0)
    revenue = np.where(np.arange(3_000) < 30, random.lognormal(3, 1, 3_000), 0)
    assert capped(revenue).max() == np.sort(revenue)[-2]
    for now in (capped(revenue), 0 * revenue):
        found = compare(now, 0 * now, np.arange(3_000) < 2_800)  # The second campaign has no buyer.
        assert found.low < 0 < found.high and found.estimate == now[:2_800].mean()


def test_the_customers_needed_show_a_difference_of_5_percent_four_times_in_five():
    random = np.random.default_rng(0)

    def experiment(customers, gain):
        is_first = np.arange(customers) % 2 == 0
        return compare(random.poisson(np.where(is_first, 4 + 4 * gain, 4)), np.zeros(customers), is_first)

    needed = experiment(1_000, 0).customers_needed
    assert 0.7 < np.mean([experiment(needed, 0.05).is_shown for _ in range(300)]) < 0.9  # The first count is noisy.


def test_slices_share_out_exactly_the_stock():
    random = np.random.default_rng(0)
    ids, caps = pa.array(range(5_000)), random.integers(8, size=5_000).astype(float)
    minimums = np.floor(caps * random.random(5_000))
    caps[:9], minimums[5:15] = np.nan, np.nan
    parts = np.array(
        [shared_out(ids, minimums, caps, SliceSettings(slice=each)) for each in ("0-33.33", "33.33-90", "90-100")]
    )
    np.testing.assert_array_equal(parts.sum(axis=0), [minimums, caps])
    assert np.nansum(parts[2, 1]) / np.nansum(caps) == pytest.approx(0.1, abs=0.01)  # Rounding up would give 0.25.


def test_each_slice_keeps_a_minimum_within_its_cap():
    random = np.random.default_rng(0)
    ids, caps = pa.array(range(5_000)), random.integers(8, size=5_000).astype(float)
    minimums = np.floor(caps * random.random(5_000))
    caps[:9], minimums[5:15] = np.nan, np.nan
    parts = np.array(
        [shared_out(ids, minimums, caps, SliceSettings(slice=each)) for each in ("0-33.33", "33.33-90", "90-100")]
    )
    assert not (parts[:, 0] > parts[:, 1]).any()


@pytest.mark.parametrize("text", ["90", "50-50", "60-40", "0-101", "0-0.001", "-5-10", "a-b"])
def test_a_bad_slice_is_refused(text):
    with pytest.raises(InputError, match="write it like 0-90"):
        make_settings({"slice": text})
