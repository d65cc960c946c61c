"""Rows that are lost, and ids that are not what they seem, in the shapes of shops' exports."""

import re

import pandas as pd
import pytest

from fairrec_spark import FairRec, InputError
from fairrec_spark.inputs.validate import events
from fairrec_spark.settings import HistorySettings, NightSettings, ValueSettings
from tests.helpers import SHOPS, fairrec, table
from tests.reading import read

NIGHT = {"run_date": "2026-03-15"}
QUICK = {"k": 5, "rank": 2, "iterations": 1}


def warnings_of(spark, source, **options):
    return " ".join(getattr(each, "text", each) for each in read(spark, SHOPS / source, **NIGHT | options).warnings)


@pytest.mark.parametrize(
    ("source", "options", "warning"),
    [
        (
            "times/iso.csv",
            {"time_col": "date", "run_date": "2026-02-01"},
            "^$",
        ),
        ("woocommerce/guests.csv", {}, r"customer id '0' holds 31% .* \(165 of 530\)"),
        ("times/iso.csv", {"time_col": "date"}, "^$"),
        ("klaviyo/orders.csv", {}, "^$"),
    ],
)
def test_a_doubtful_input_gets_a_warning_with_its_cause(spark, source, options, warning):
    assert re.search(warning, warnings_of(spark, source, **options))


def test_later_lines_take_the_customer_of_their_order_with_no_option(spark):
    found = read(spark, SHOPS / "odoo/sale_order.csv", customer_col="Customer", product_col="Order Lines/Product")
    assert (found.summary.used, found.summary.rejected) == (358, {})


def test_a_time_zone_moves_the_end_of_the_run_date(spark):
    options = NIGHT | {"time_col": "date"}
    assert read(spark, SHOPS / "times/evening.csv", **options).summary.rejected["after the run date"].rows >= 20
    found = read(spark, SHOPS / "times/evening.csv", **options, time_zone="America/Los_Angeles")
    assert (found.summary.rejected, found.warnings) == ({}, [])


def test_a_type_of_event_whose_products_are_elsewhere_stops_the_run(spark):
    options = {"customer_col": "userId", "product_col": "properties.product_id", "event_col": "event"}
    options |= {"event_weights": "Product Viewed=1,Order Completed=10"}
    assert "type 'order completed'" in warnings_of(spark, "segment/events.jsonl", **options)
    with pytest.raises(InputError, match="None of the 190 rows of type 'order completed'"):
        warnings_of(spark, "segment/events.jsonl", **options, seen_events="Order Completed")


def test_unreadable_rows_teach_nothing_but_stay_seen(spark, tmp_path):
    rows = {
        "whole": "1,2026-03-15,buy",
        "late yesterday": "1,2026-03-14 23:00,buy",
        "early yesterday": "1,2026-03-14 00:00,buy",
        "old": "1,2026-03-13 23:59,buy",
        "no time": "1,0000-00-00,buy",
        "no value": "two,2026-03-15,buy",
        "long row": "1,2026-03-15,buy,more",
        "returned": "-1,0000-00-00,buy",
        "ignored": "1,0000-00-00,view",
        "tomorrow": "two,2026-03-16,buy",
    }
    lines = ["customer_id,product_id,value,at,event", *(f"c,{product},{rest}" for product, rest in rows.items())]
    (tmp_path / "in.csv").write_text("\n".join([*lines, ",no id,1,2026-03-15,buy,more"]))
    options = {"time_col": "at", "event_col": "event", "event_weights": "buy=1,view=0", "max_unreadable": 1}
    found = read(spark, tmp_path / "in.csv", **NIGHT, **options)

    def products(frame):
        return {row.product for row in frame.collect()}

    assert products(events.weighted(found.frame, ValueSettings())) == set(list(rows)[:4])
    seen = HistorySettings(seen_days=1)
    barred = events.seen(found.frame, seen, seen.since(NightSettings(**NIGHT)))
    assert products(barred) == set(list(rows)[:7]) - {"old"}
    assert (found.summary.used, found.summary.still_seen) == (4, 3)


def test_purchases_with_no_time_are_not_offered_again(spark):
    run = FairRec(**NIGHT, **QUICK | {"k": 10}, time_col="date").recommend(SHOPS / "times/zero.csv")
    assert run.record["inputs"]["interactions"]["still_seen"] == 15
    assert run.recommendations.toPandas().merge(pd.read_csv(SHOPS / "times/zero.csv")).empty
    assert "still counted as seen" in run.report()


def test_a_dry_run_reports_but_neither_publishes_nor_exports(spark, shop, tmp_path):
    out, export, report = tmp_path / "out", tmp_path / "lists.csv", tmp_path / "report.html"
    (tmp_path / "s.toml").write_text("dry_run = true")
    flags = ["--config", tmp_path / "s.toml", "--out", out, "--export", export, "--report", report]
    assert "dry run" in fairrec("run", *shop.flags, *flags).out and "dry run" in report.read_text()
    run = FairRec(out=out, dry_run=True, export=export).publish(shop.frames(spark))
    assert (run.recommendations.count(), run.record["status"]) == (3_000, "evaluated")
    assert not export.exists() and not (out / "recommendations").exists()
    fairrec("status", "--out", out, status=1)
    fairrec("run", *shop.flags, *flags, "--no-dry-run")
    assert len(table(out, "recommendations")) == len(pd.read_csv(export)) == 3_000
