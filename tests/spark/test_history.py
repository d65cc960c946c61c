"""Times, event types and words: each option recovers a planted truth."""

import datetime

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import FairRec, InputError
from fairrec_spark.inputs.cells.times import with_time
from fairrec_spark.inputs.validate import events
from fairrec_spark.settings import make_settings
from tests.helpers import DATE, EXPORTS, fairrec, lists_of, record_of, table
from tests.reading import read

NOON = datetime.datetime(2026, 3, 13, 12, tzinfo=datetime.timezone.utc).timestamp()
SPELLINGS = {
    "2026-03-13T12:00:00Z": 0,
    "2026-03-13 12:00": 0,
    "2026-03-13 12:00:00 UTC": 0,
    "2026-03-13T13:30:00.250+01:30": 0.25,
    "2026-03-13 07:00:00 -0500": 0,
    "2026/3/13": -43_200,
    "20260313": -43_200,
    "13/03/2026 12:00": 0,
    "13.3.26 12:30 AM": -41_400,
    "13-03-2026 1:00:00 pm": 3_600,
    "13-Mar-26": -43_200,
    "Fri, 13 Mar 2026 12:00:00 GMT": 0,
    "March 13, 2026 12:00 PM": 0,
    **{f"{NOON * unit:.0f}": 0 for unit in (1, 1e3, 1e6, 1e9)},
    **dict.fromkeys(["2026-02-30", "13-Foo-26", "soon", "", "7"]),
}


def seconds(frame, time_format=None):
    return [row.time for row in with_time(frame, "the file", time_format).collect()]


def texts(spark, *cells):
    return spark.createDataFrame([(cell,) for cell in cells], "time string")


def test_times_as_people_write_them_in_any_session_zone(spark):
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Pacific/Auckland")
    try:
        found = dict(zip(SPELLINGS, seconds(texts(spark, *SPELLINGS)), strict=True))
        assert found == {text: None if gap is None else NOON + gap for text, gap in SPELLINGS.items()}
        for typed in ("TIMESTAMP'2026-03-13 12:00:00Z'", "TIMESTAMP_NTZ'2026-03-13 12:00'", f"{NOON}D"):
            assert seconds(spark.sql(f"SELECT {typed} AS time")) == [NOON]
        assert seconds(spark.sql("SELECT DATE'2026-03-13' AS time")) == [NOON - 43_200]
        for pattern in ("%Hh, %d of %m %Y", "H'h', d 'of' M yyyy"):
            assert seconds(texts(spark, "12h, 13 of 03 2026"), pattern) == [NOON]
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)


def test_day_and_month_are_never_guessed(spark):
    assert seconds(texts(spark, "3/12/2026 12:00", "3/13/2026 12:00")) == [NOON - 86_400, NOON]
    assert seconds(texts(spark, "12/3/2026 12:00"), "day-first") == [NOON - 86_400]
    for cells in (["3/12/2026"], ["13/3/2026", "3/13/2026"]):
        with pytest.raises(InputError, match="--time-format"):
            seconds(texts(spark, *cells))
    with pytest.raises(InputError, match="time_format is"):
        seconds(texts(spark, "x"), "%Q")


def test_event_types_need_weights(spark):
    path, _rows = EXPORTS / "personalize.csv", pd.read_csv(EXPORTS / "personalize.csv")
    columns = {"customer_col": "USER_ID", "product_col": "ITEM_ID", "value_col": "EVENT_VALUE"}
    with pytest.raises(InputError, match=r"200 of 240 rows .* are blank.*--event-col and --event-weights"):
        read(spark, path, **columns)
    with pytest.raises(InputError, match=r"no weight: 'click' \(200 rows\)"):
        read(spark, path, **columns, event_col="event_type", event_weights="purchase=10")


def test_event_types_weigh_rows(spark):
    path, rows = EXPORTS / "personalize.csv", pd.read_csv(EXPORTS / "personalize.csv")
    columns = {"customer_col": "USER_ID", "product_col": "ITEM_ID", "value_col": "EVENT_VALUE"}
    options = columns | {"event_col": "event_type", "event_weights": "Click=2,purchase=10", "seen_events": "purchase"}
    frame, settings = read(spark, path, **options).frame, make_settings(options)
    assert events.weighted(frame, settings.values).toPandas().value.sum() == 2 * 200 + 10 * rows.EVENT_VALUE.sum()
    ignoring = read(spark, path, **options | {"event_weights": "click=0,purchase=1"})
    assert (ignoring.rows, ignoring.summary.rejected["event type of weight 0"].rows) == (40, 200)


def test_only_the_named_events_count_as_seen(spark):
    path = EXPORTS / "personalize.csv"
    columns = {"customer_col": "USER_ID", "product_col": "ITEM_ID", "value_col": "EVENT_VALUE"}
    options = columns | {"event_col": "event_type", "event_weights": "Click=2,purchase=10", "seen_events": "purchase"}
    frame, settings = read(spark, path, **options).frame, make_settings(options)
    assert events.seen(frame, settings.history, None).count() == 40


def test_words_are_refused_as_values(spark):
    with pytest.raises(InputError, match=r"are words: ('\w+' \(\d+ rows\),? ?){4}\. .*--event-weights"):
        read(spark, EXPORTS / "events.csv", customer_col="user_id", value_col="event_type")


@pytest.fixture(scope="module")
def drift(tmp_path_factory):
    """Each customer bought much of one kind a year ago, and a little of the next kind lately. Some are new."""
    folder, random, kinds = tmp_path_factory.mktemp("drift"), np.random.default_rng(0), ["mug", "lamp", "scarf"]
    rows = [
        (f"c{u}", f"{kinds[(u + shift) % 3]}{p}", pd.Timestamp(DATE) - pd.Timedelta(days=age + random.random() * 9))
        for u in range(150)
        for shift, age, count in ((0, 365, 9), (1, 0, 4))
        for p in random.choice(20, count, replace=False)
    ]
    rows += [("c0", "from the future", pd.Timestamp("2026-03-02"))]
    pd.DataFrame(rows, columns=["customer_id", "product_id", "at"]).to_csv(folder / "rows.csv", index=False)
    catalog = [(f"{kind}{p}", f"Style{p} {kind}") for kind in kinds for p in range(21)] + [("odd", "Unheard of")]
    pd.DataFrame(catalog, columns=["product_id", "title"]).to_csv(folder / "catalog.csv", index=False)
    inputs = {"interactions": folder / "rows.csv", "catalog": folder / "catalog.csv", "time_col": "at"}
    return inputs | {"run_date": DATE, "k": 3, "rank": 3, "iterations": 4}, kinds


def share_of_new_taste(rows, kinds):
    return np.mean([p.startswith(kinds[(int(u[1:]) + 1) % 3]) for u, row in lists_of(rows).items() for p in row])


def test_without_a_half_life_old_tastes_rule(spark, drift):
    run = FairRec(**drift[0], seen_days=100, half_life_days=None).recommend()
    assert share_of_new_taste(run.recommendations, drift[1]) < 0.4
    assert "--text-cols" in run.report() and run.record["factors_from"] == {"history": 60, "prior": 4}
    again = run.recommendations.toPandas().merge(pd.read_csv(drift[0]["interactions"]))
    assert len(again) > 50 and again["at"].max() < "2025-06"


def test_a_half_life_follows_the_new_taste_even_to_new_products(spark, drift, tmp_path):
    flags = [part for name, value in drift[0].items() for part in (f"--{name.replace('_', '-')}", value)]
    flags += ["--half-life-days", 30, "--text-cols", "title", "--holdout-days", 3, "--out", tmp_path]
    record, rows = record_of("run", *flags), table(tmp_path, "recommendations")
    assert record["inputs"]["interactions"]["rejected"]["after the run date"]["rows"] == 1
    assert share_of_new_taste(rows, drift[1]) > 0.9
    assert share_of_new_taste(rows[rows.product_id.str.endswith("20")], drift[1]) > 0.8
    history = pd.read_csv(drift[0]["interactions"])
    assert rows.merge(history).empty
    assert record["factors_from"] == {"history": 60, "words": 3, "prior": 1}
    assert "from its words" in fairrec("explain", "--out", tmp_path, "--product", "mug20").out

    found, held = record["accuracy"], history[history["at"].between("2026-02-26", "2026-03-02", "left")]
    assert (found["since"], found["pairs"]) == ("2026-02-26", len(held))
    assert found["slots"]["floor"]["slots"] + found["slots"]["top_up"]["slots"] == 450
    assert found["slots"]["floor"]["bought"] + found["slots"]["top_up"]["bought"] == found["methods"]["fairrec"]["hits"]
    assert found["slots"]["new_products"]["slots"] >= 12 and found["slots"]["new_products"]["bought"] == 0
    assert found["methods"]["fairrec"]["hits"] > found["methods"]["most-popular"]["hits"]
