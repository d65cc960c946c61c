"""The DataFrame transforms, each as a small frame in and the expected frame out."""

import hashlib
import math

import pyarrow as pa
import pytest

from fairrec_spark.inputs import Inputs
from fairrec_spark.inputs.ids import IdPolicy, TidyIds
from fairrec_spark.inputs.shape import filling
from fairrec_spark.inputs.unite.ids import reconcile
from fairrec_spark.inputs.unite.variants import by_product
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import with_normalized_id, with_replaced
from fairrec_spark.pipeline import backtest
from fairrec_spark.settings import SliceSettings, TrainingSettings, make_settings
from fairrec_spark.sources import given_scores
from fairrec_spark.sources.values import as_type
from fairrec_spark.stages import sales
from fairrec_spark.stages.prepare.recipients import find_recipients
from fairrec_spark.stages.prepare.selling import lifts_of, product_totals
from fairrec_spark.stages.prepare.slices import in_slice, respelt_since
from tests.reading import assert_rows, read

PAIRS = "customer_id string, product_id string"


@pytest.fixture
def frame(spark):
    def make(schema, *rows):
        return spark.createDataFrame([row if isinstance(row, tuple) else (row,) for row in rows], schema)

    return make


@pytest.fixture
def given(spark, frame):
    def make(name, schema, *rows, **options):
        return read(spark, frame(schema, *rows), name, **options)

    return make


def test_a_tables_lines_take_the_cells_of_their_order(frame):
    lines = frame("order string, customer string", ("1", "ann"), ("1", None), ("2", None), (None, None))
    assert_rows(filling.by_order_value(lines, ["customer"]), [("1", "ann"), ("1", "ann"), ("2", None), (None, None)])


def test_an_array_of_products_gives_a_row_for_each_with_its_own_value(given):
    options = {"product_col": "=split(items, ',')", "value_col": "=split(counts, ',')"}
    found = given(
        "interactions", "customer_id string, items string, counts string", ("ann", "mug, pot", "2,3"), **options
    )
    assert_rows(found.frame, [("ann", "mug", 2.0), ("ann", "pot", 3.0)])


def test_nested_items_give_a_row_for_each(given):
    schema = "customer_id string, items array<struct<sku string, count int>>"
    found = given(
        "interactions", schema, ("ann", [("mug", 2), ("pot", 3)]), product_col="items.sku", value_col="items.count"
    )
    assert_rows(found.frame, [("ann", "mug", 2.0), ("ann", "pot", 3.0)])


def test_every_spelling_gets_one_normal_form(frame):
    ids = frame("id string", "17.0", "Ann@Example.com", "Mug", None)
    expected = [("17.0", "17"), ("Ann@Example.com", "ann@example.com"), ("Mug", "Mug"), (None, None)]
    assert_rows(with_normalized_id(ids, "id"), expected)
    assert_rows(TidyIds().with_keys(ids, ["id"]), [(fixed,) for _, fixed in expected])


def test_exact_ids_keep_their_spelling(frame):
    ids = frame("id string", "17.0", "Ann@Example.com", "Mug", None)
    expected = [("17.0", "17"), ("Ann@Example.com", "ann@example.com"), ("Mug", "Mug"), (None, None)]
    assert_rows(IdPolicy().with_keys(ids, ["id"]), [(written,) for written, _ in expected])


def test_a_replaced_id_may_become_two(frame):
    changes = pa.table({"old": ["a", "b", "b"], "new": ["x", "y", "z"]})
    found = with_replaced(frame("n int, id string", (1, "a"), (2, "b"), (3, "c")), "id", changes)
    assert_rows(found, [(1, "x"), (2, "y"), (2, "z"), (3, "c")])


def test_an_id_that_would_change_in_the_scores_type_becomes_null(frame):
    assert_rows(
        as_type(frame("product string", "7", "007", "x"), "product", "bigint"), [(7, "7"), (None, "007"), (None, "x")]
    )


def test_ids_take_the_form_of_the_side_files(given):
    bought = given("interactions", "customer_id string, product_id double", ("ANN@example.com", 7.0), ("bob", 8.0))
    audience = given("audience", "id string", "Ann@example.com")
    found = reconcile(Inputs.of(bought, audience, given("catalog", "id string", "7")), {"product_id": "string"})
    assert_rows(found["interactions"].frame, [("Ann@example.com", "7"), ("bob", "8")])


def test_variants_count_for_their_products_in_every_input_that_names_them(given):
    options = {"parent_col": "parent", "seen_where": "product_id = 'cap-m'"}
    catalog = given("catalog", "id string, parent string", ("cap-s", "cap"), ("cap-m", "cap"), ("mug", None), **options)
    bought = given("interactions", PAIRS, ("ann", "cap-s"), ("bob", "cap-m"), ("cy", "gone"), **options)
    inputs = Inputs.of(catalog, bought, bought.always_seen, given("exclude", PAIRS, ("cy", "CAP-S")))
    found, _ = by_product(inputs, Caches())
    assert_rows(found["interactions"].frame, [("ann", "cap"), ("bob", "cap"), ("cy", "gone")])
    assert_rows(found["seen"].frame, [("bob", "cap")])
    assert_rows(found["exclude"].frame, [("cy", "cap")])
    assert_rows(found["catalog"].frame.select("product"), [("cap",), ("mug",)])


def bucket(identity):
    return int(hashlib.sha256(f":{identity}".encode()).hexdigest()[:8], 16) % 10_000


def test_recipients_are_the_audience_in_the_slice_less_the_suppressed(spark, given, frame):
    people = [f"c{number}" for number in range(12)]
    scores = given("scores", f"{PAIRS}, score double", ("c0", "mug", 1.0))
    inputs = Inputs.of(scores, given("audience", "id string", *people), given("suppress", "id string", *people[:4]))
    recipients = find_recipients(
        given_scores(spark, inputs, TrainingSettings()), inputs, SliceSettings(slice="0-60"), None
    )
    expected = [(each,) for each in people[4:] if bucket(each) < 6_000]
    assert_rows(recipients.among(frame("customer string", *people)), expected)
    assert recipients.suppressed == sum(bucket(each) < 6_000 for each in people[:4]) > 0


def test_a_respelt_customer_is_hashed_by_their_first_spelling(frame):
    first = [f"Shopper{number}@Example.com" for number in range(20)]
    arms = frame("spelling string, run_id string", *((each, "1") for each in first), (first[0].upper(), "2"))
    tonight = frame("customer string", *map(str.lower, first))
    found = in_slice(tonight, SliceSettings(slice="0-50"), respelt_since(tonight, arms))
    assert_rows(found, [(each.lower(),) for each in first if bucket(each) < 5_000])


def test_a_lift_compares_recent_sales_with_the_usual_ones(given):
    rows = [
        ("ann", "new", "2026-02-09"),
        ("bob", "new", "2026-02-09"),
        ("ann", "old", "2026-02-08"),
        ("bob", "old", "2026-02-07"),
    ]
    bought = given("interactions", f"{PAIRS}, at string", *rows, time_col="at")
    totals = product_totals(bought.frame, None, bought.latest, TrainingSettings(half_life_days=4))
    lifts = lifts_of(pa.array(["new", "old", "unsold"]), totals)
    expected = 1 + (2 + 0.75) / 2  # of each product, with the 1 that steadies it
    assert all(map(math.isclose, lifts, [3 / expected, 1.75 / expected, 1]))


def test_an_earlier_date_sees_only_what_was_known_then(given):
    rows = [("ann", "mug", "2026-02-01"), ("ann", "pot", "2026-02-02")]
    bought = given("interactions", f"{PAIRS}, at string", *rows, time_col="at", seen_where="true")
    inputs = Inputs.of(
        bought, bought.always_seen, given("exclude", PAIRS, ("ann", "pan")), given("suppress", "id string", "bob")
    )
    then, _ = backtest.as_of(inputs, make_settings({}), make_settings({"run_date": "2026-02-01"}).night.date)
    assert set(then) == {"interactions", "seen", "suppress"}
    for name in ("interactions", "seen"):
        assert_rows(then[name].frame.drop("time"), [("ann", "mug")])


def test_a_variant_that_moved_counts_for_its_latest_product(frame):
    variants = frame(
        "variant_id string, product_id string, run_date string", ("s", "cap", "2026-01-01"), ("s", "hat", "2026-02-01")
    )
    found = sales.for_parents(frame("product string, customer string", ("s", "ann"), ("mug", "bob")), variants)
    assert_rows(found, [("hat", "ann"), ("mug", "bob")])
