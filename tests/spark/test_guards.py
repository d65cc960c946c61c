"""Which nights stop with no option, and which go through."""

import datetime
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairrec_spark import FairRec
from tests.helpers import DATE, fairrec, record_of, table

NEXT = "2026-03-02"
RUN = ["run", "--config", "fairrec.toml", "--run-date"]
TRAIN = ["train", *RUN[1:]]  # The guards come before the training, so a night need not go further.
pytestmark = pytest.mark.usefixtures("mail_shop")


def assert_stopped(*arguments):
    before = table("lists", "recommendations")
    error = fairrec(*arguments, "--export", "mail.csv", status=2).err
    assert "--accept-change" in error and "Training" not in error
    assert table("lists", "recommendations").equals(before) and not Path("mail.csv").exists()
    return error


def add_orders(*dates):
    orders = pd.read_csv("orders.csv")
    added = orders[: len(dates)].assign(
        date=[f"{date} 12:00" for date in dates], order_id=range(9_000, 9_000 + len(dates))
    )
    pd.concat([orders, added]).to_csv("orders.csv", index=False)


def test_a_catalogue_that_was_cut_short_stops_the_night():
    shutil.copy("products_cut_short.csv", "products.csv")
    assert "--catalog" in assert_stopped(*RUN, NEXT)


@pytest.mark.parametrize("date", [NEXT, DATE], ids=["the next night", "a rerun of the first"])
def test_an_emptied_suppression_list_stops(date):
    Path("unsubscribed.csv").write_text("customer_id\n")
    assert "--suppress" in assert_stopped(*RUN, date)


def test_a_suppression_list_that_is_no_longer_given_stops_the_night():
    config = Path("fairrec.toml")
    config.write_text(config.read_text().replace("suppress =", "# suppress ="))
    assert "--suppress" in assert_stopped(*RUN, NEXT)


def test_stale_orders_stop_the_night_with_a_date_that_suits_them():
    assert f"--run-date {DATE}" in assert_stopped(*RUN, "2026-03-15")


def test_an_order_with_a_mistyped_year_does_not_make_stale_orders_fresh():
    add_orders("2062-03-01")
    assert_stopped(*RUN, "2026-06-01")


def test_a_shop_that_has_closed_before_may_close_again():
    add_orders("2026-01-10")  # 22 days before the next
    fairrec(*TRAIN, "2026-04-10")
    assert_stopped(*RUN, "2026-04-20")


def test_a_backfill_into_a_gap_goes_through():
    add_orders("2026-04-01")
    assert not record_of(*TRAIN, "2026-03-25")["accepted_change"]


def test_a_sales_peak_and_a_sell_out_go_through_without_a_word():
    shutil.copy("orders_at_a_peak.csv", "orders.csv")
    pd.read_csv("products.csv").assign(stock=[9] * 12 + [0] * 18).to_csv("products.csv", index=False)
    record = record_of(*RUN, NEXT, "--max-change", 0.1)
    assert (record["vitals"]["rows_used"], record["vitals"]["products"]) == (336, 12)
    assert not any("night" in warning for warning in record["warnings"])


def test_lists_that_are_not_published_are_not_guarded():
    later = datetime.date(2026, 9, 1)
    assert FairRec.from_config("fairrec.toml", run_date=later).recommend().record["customers"] == 50
