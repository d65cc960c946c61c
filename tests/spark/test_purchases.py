"""What counts as a purchase, in which window, and which mail an event of the log belongs to."""

import datetime

import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs import ValidationRules, open_inputs, validate_inputs
from fairrec_spark.io.caches import Caches
from fairrec_spark.progress.log import Progress
from fairrec_spark.settings import make_settings
from fairrec_spark.stages import mail_events
from fairrec_spark.stages.purchases import purchases_of
from fairrec_spark.stages.sales import hits_of, once_each
from tests.helpers import CASES
from tests.reading import assert_rows

MARCH = datetime.datetime(2026, 3, 1, tzinfo=datetime.timezone.utc).timestamp()
DAY = 86_400
LINES = "customer_id string, product_id string, date string, quantity int, total double"


def read(spark, name, source, **options):
    settings = make_settings({"interactions": "given", "time_col": "date"} | options, command="measure")
    rules = ValidationRules.of(settings)._replace(trains=False, counts_purchases=False)
    openers = open_inputs({name: source}, settings, must_be_local=False)
    return validate_inputs(spark, openers, rules, Progress(), None)[name], settings


def bought(spark, source, revenue_col="total", **options):
    caches = Caches()
    orders, settings = read(spark, "interactions", source, value_col="quantity", revenue_col=revenue_col, **options)
    rows = purchases_of(orders, settings, MARCH, caches).rows.toPandas()
    caches.release()
    return rows.assign(day=(rows.time - MARCH) // DAY + 1)


@pytest.mark.parametrize(
    ("case", "column", "purchases", "revenue"),
    [
        ("cancelled", "total", 5, 250),
        ("order_total", "order_total", 60, 790),
        ("returns", "total", 5, 250),
        ("sent_twice", "total", 20, 1_000),
        ("views", "total", 5, 250),
    ],
)
def test_a_week_of_orders_gives_its_true_revenue(spark, case, column, purchases, revenue):
    week = bought(spark, str(CASES / f"defaults/sales/measure_{case}/later.csv"), column).query("1 <= day <= 7")
    assert (len(week), week.revenue.sum()) == (purchases, pytest.approx(revenue))


def test_a_return_is_taken_off_the_latest_purchase_before_it(spark):
    rows = [
        *[("ann", "mug", "2026-02-01", 1, 10.0), ("ann", "mug", "2026-03-02", -1, -10.0)],
        ("ann", "mug", "2026-03-03", 1, 12.0),
        *[("bob", "mug", "2026-02-01", 1, 10.0), ("bob", "mug", "2026-03-02", 4, 40.0)],
        ("bob", "mug", "2026-03-20", -1, None),
        *[("cat", "mug", "2026-03-02", 1, 50.0), ("cat", "mug", "2026-03-03", 1, -5.0)],
    ]
    found = bought(spark, spark.createDataFrame(rows, LINES)).sort_values(["customer", "day"])
    expected = [["ann", 3, 12], ["bob", -27, 10], ["bob", 2, 30], ["cat", 2, 45]]
    assert found[["customer", "day", "revenue"]].round(6).to_numpy().tolist() == expected


def test_copies_with_no_order_id_stop_the_count(spark):
    twice = spark.createDataFrame([("ann", "mug", "2026-03-02", 1, 10.0)] * 2, LINES)
    with pytest.raises(InputError, match="--order-col"):
        bought(spark, twice)
    assert len(bought(spark, twice, line_id_col="=monotonically_increasing_id()")) == 2


def test_a_repeated_total_with_no_order_id_stops_the_count(spark):
    rows = [(who, product, "2026-03-02", 1, 10.0 * len(who)) for who in ("a", "bb", "ccc") for product in "xy"]
    with pytest.raises(InputError, match="total of their order"):
        bought(spark, spark.createDataFrame(rows, LINES))


def test_a_shop_with_one_price_keeps_every_line(spark):
    rows = [(who, product, "2026-03-02", 1, 10.0) for who in "abc" for product in "xy"]
    assert bought(spark, spark.createDataFrame(rows, LINES)).revenue.sum() == 60


def test_a_purchase_counts_once_however_many_windows_hold_it(spark):
    nights = [("a", "mug", 0.0, 7.0, "first"), ("a", "mug", 1.0, 8.0, "second"), ("b", "mug", 1.0, 8.0, "second")]
    lists = spark.createDataFrame(nights, ["customer", "product", "opens", "closes", "week"])
    rows = [("a", "mug", 2.0, 10.0), ("a", "mug", 7.5, 5.0), ("a", "mug", 8.0, 99.0), ("b", "mug", 0.5, 99.0)]
    purchases = spark.createDataFrame(rows, ["customer", "product", "time", "revenue"])
    hits = hits_of(lists, purchases)
    assert_rows(hits.select("customer", "week", "revenue"), [("a", "first", 10.0), ("a", "second", 5.0)])
    assert_rows(once_each(hits).select("customer", "week", "revenue"), [("a", "first", 15.0)])


LOGS = {
    "ours": "customer_id,time,event\n7,2026-03-02 09:00,Delivered\n7,2026-03-02 10:00,opened\n",
    "braze": (
        "id,user_id,external_user_id,time,event_type\n"
        "a,5f,7,1772442000,users.messages.email.Delivery\nb,5f,7,1772445600,users.messages.email.Open\n"
    ),
    "klaviyo": (
        "person_id;email;datetime;event_name\n"
        "01H;Ann@Shop.example;2026-03-02T09:00:00Z;Received Email\n"
        "01H;ann@shop.example;2026-03-02T10:00:00Z;Opened Email\n"
    ),
    "iterable": (
        "userId,email,createdAt,eventName\n"
        ",ann@shop.example,2026-03-02 09:00:00 +00:00,emailSend\n7.0,,2026-03-02 10:00:00 +00:00,emailOpen\n"
    ),
}


@pytest.mark.parametrize("tool", LOGS)
def test_each_tools_log_gives_the_same_events(spark, tmp_path, tool):
    (tmp_path / "log.csv").write_text(LOGS[tool])
    log = read(spark, "mail_events", str(tmp_path / "log.csv"))[0]
    people = spark.createDataFrame([("7", "ann@shop.example")], ["customer", "address"])
    found = mail_events.events_of(log, people.select("customer"), people).select("customer", "time", "kind")
    assert_rows(found, [("7", MARCH + DAY + 9 * 3_600, "delivered"), ("7", MARCH + DAY + 10 * 3_600, "opened")])


def test_an_event_belongs_once_to_the_latest_mail_before_it(spark):
    sent = [("a", "a", "first", 10.0, True), ("a", "a", "second", 20.0, True), ("a", "a", "other", 30.0, False)]
    mails = spark.createDataFrame(sent, ["customer", "customer_id", "run_date", "opens", "is_ours"])
    kinds = {5: "clicked", 11: "opened", 19: "opened", 20: "delivered", 31: "clicked"}
    rows = [("a", float(time), kind, None, None) for time, kind in kinds.items()]
    log = spark.createDataFrame(rows, "customer string, time double, kind string, item string, link string")
    found = mail_events.by_mail(log, mails).select("run_date", *mail_events.FLAGS)
    assert_rows(found, [("first", True, True, False), ("second", True, False, False)])


def test_a_click_names_its_product_by_id_or_by_link(spark):
    links = ["https://www.shop.example/oak-lamp/?utm_source=x", "https://shop.example/p?utm_content=c%2F3&page=d"]
    flags = spark.createDataFrame(
        [("ann", "night", True, True, True, ["a-small"], links)],
        ["customer_id", "run_date", *mail_events.FLAGS, "items", "links"],
    )
    known = [("a", None, ["a", "a-small"]), ("b", "http://shop.example/oak-lamp", ["b"])]
    products = spark.createDataFrame(
        [*known, ("c/3", None, ["c/3"]), ("d", None, ["d"])], ["product_id", "link", "names"]
    )
    lists = products.selectExpr("'ann' AS customer_id", "'night' AS run_date", "'run' AS run_id", "product_id")
    found = mail_events.by_product(flags, lists, products).select("product_id", "opened", "clicked")
    assert_rows(found, [("a", 1, 1), ("b", 1, 1), ("c/3", 1, 1), ("d", 1, 0)])
