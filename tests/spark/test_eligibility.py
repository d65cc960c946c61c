"""--eligible-where on Spark: the columns of any format, the audit, the report, and the other rules."""

import numpy as np
import pandas as pd
import pytest

from fairrec_spark import Factors, FairRec, GuaranteeError, InputError, allocate
from fairrec_spark.pipeline import prepare
from fairrec_spark.stages.prepare import eligibility
from tests.helpers import as_lists, fairrec, lists_of, record_of, table
from tests.plain import plain_floors
from tests.reading import recommend

CONDITION = "(product.ships_abroad OR product.country = customer.country) AND customer.age >= product.min_age"


@pytest.fixture(scope="module")
def market(shop, tmp_path_factory):
    """Customer 0 has no age and customer 1 is a child. Product 0 is for a country with no customers."""
    folder, customer, product = tmp_path_factory.mktemp("market"), np.arange(300), np.arange(40)
    audience = pd.DataFrame({"id": customer, "country": np.where(customer % 5, 49, 33), "age": 9.0 + customer % 3 * 9})
    audience.loc[[0, 1], "age"] = np.nan, 3
    catalog = pd.DataFrame(
        {"id": product, "country": np.where(product % 3, "49", "33"), "ships_abroad": product % 4 == 1}
    )
    catalog = catalog.assign(min_age=np.where(product < 2, 0, np.where(product % 7, 6, 18)), producer_id=product // 4)
    catalog.loc[0, "country"] = "none"
    audience.to_csv(folder / "audience.csv", index=False)
    catalog.to_csv(folder / "catalog.csv", index=False)
    is_near = catalog.ships_abroad.to_numpy() | (
        audience[["country"]].astype(str).to_numpy() == catalog.country.to_numpy()
    )
    allowed = is_near & (audience[["age"]].to_numpy() >= catalog.min_age.to_numpy())
    flags = ["--audience", folder / "audience.csv", "--catalog", folder / "catalog.csv", "--eligible-where", CONDITION]
    return [*shop.flags, *flags, "--k", 4, "--order", "id"], allowed, is_near


def test_a_run_under_a_condition_equals_the_array_path(spark, shop, market, tmp_path):
    (flags, allowed, is_near), out = market, tmp_path / "out"
    record = record_of("run", *flags, "--out", out, "--report", tmp_path / "r.html")
    expected = allocate(Factors(shop.customers, shop.products), 4, segments=np.arange(300), eligible=allowed)
    assert lists_of(table(out, "recommendations")) == {
        u: row for u, row in as_lists(expected.products, 40).items() if row
    }
    floors = table(out, "exposure").sort_values("product_id").floor.to_numpy()
    assert floors.tolist() == plain_floors(range(300), allowed, 4, 0.5, np.arange(40))
    assert record["floor"] == floors[1:].min() > 0
    reach = record["reach"]
    assert (reach["unseen"]["examples"], reach["few"]["examples"]) == (["0"], ["0", "1"])
    assert (reach["null_pairs"], reach["segments"], record["audit"]["passed"]) == (is_near[0].sum(), 8, True)
    page = (tmp_path / "r.html").read_text()
    assert (
        "depending on how many customers may see each" in page
        and "country 49, age 27" in page
        and "The worst off" in page
    )
    assert f"{allowed[:, 5].sum()} of 300 customers may see it" in fairrec("explain", "--out", out, "--product", 5).out


@pytest.mark.slow
def test_producers_floors_over_nights_follow_reach(spark, market, tmp_path):
    (flags, allowed, _), out = market, tmp_path / "out"
    rules = ["--floor-by", "producer", "--floor-nights", 2, "--position-weights", "log", "--alpha", 0.45, "--out", out]
    for date in ("2026-03-01", "2026-03-02"):
        record = record_of("run", *flags, *rules, "--run-date", date)
    reached = allowed.reshape(300, 10, 4).any(axis=2)
    floors = np.floor(2 * 0.45 * (np.minimum(allowed.sum(axis=1), 4) / np.maximum(reached.sum(axis=1), 1)) @ reached)
    sums = table(out, "producers").astype({"producer_id": int}).groupby("producer_id")[["floor", "attention"]].sum()
    assert sums.floor.tolist() == floors.tolist() and (sums.attention >= floors).all()
    assert (record["window"]["reached"], record["window"]["below"], record["floor"]) == (10, 0, floors.min())


@pytest.mark.slow
def test_a_budget_and_a_sweep_agree_on_utility(spark, market, tmp_path):
    chosen = record_of("evaluate", *market[0], "--min-utility", 0.9, "--out", tmp_path)
    alphas = f"{chosen['alpha']},{chosen['alpha'] + 0.05}"
    at, above = record_of("sweep", *market[0], "--alphas", alphas, "--methods", "fairrec", "--out", tmp_path)["sweep"]
    assert at["mean_utility"] == pytest.approx(chosen["metrics"]["mean_utility"]) and at["floor"] == chosen["floor"]
    assert above["mean_utility"] < 0.9 <= at["mean_utility"]


@pytest.mark.slow
def test_a_product_is_eligible_through_its_variants_on_offer(spark, shop):
    """Each product has a size in store 0, which is sold out, and one in the store of its own parity."""
    sizes = [(f"p{p:02}" + "x" * i, f"p{p:02}", [(p % 2 + 1) * i, 9], i) for p in range(40) for i in (0, 1)]
    sizes += [("p00y", "p00", [2], 1)]
    inputs = {
        "catalog": spark.createDataFrame(sizes, ["id", "parent", "stores", "stock"]),
        "audience": spark.createDataFrame([(f"c{u:03}", str(u // 100)) for u in range(300)], ["id", "store"]),
    }
    options = {"parent_col": "parent", "catalog_where": "stock > 0", "k": 3, "rank": 2, "iterations": 1, "holdout": 0.2}
    condition = "array_contains(product.stores, customer.store)"
    run = recommend(spark.createDataFrame(shop.purchases), inputs=inputs, eligible_where=condition, **options)
    sent = run.recommendations.toPandas()
    seen = sent.product_id.str[1:].astype(int).groupby(sent.customer_id.str[1]).agg(set).to_dict()
    assert seen == {"1": set(range(0, 40, 2)), "2": {0, *range(1, 40, 2)}}
    assert run.record["reach"]["few"]["rows"] == 100 and 0 < run.record["accuracy"]["customers"] <= 200


@pytest.fixture
def tiny(spark):
    def run(condition, audience=((1, "DE", 20), (2, "FR", 30), (3, "FR", 40))):
        inputs = {
            "audience": spark.createDataFrame(list(audience), ["id", "country", "age"]),
            "catalog": spark.createDataFrame([(1, "DE"), (2, "FR")], ["id", "country"]),
        }
        scores = spark.createDataFrame([(1, 2, 1.0), (2, 1, 1.0)], ["customer_id", "product_id", "score"])
        return FairRec(k=1, alpha=0, eligible_where=condition).recommend(scores, **inputs)

    return run


def test_the_audit_does_not_trust_our_bits(tiny, monkeypatch):
    def inverted(*arguments):
        found = eligibility.find_segments(*arguments)
        return found._replace(visible=found.visible ^ 3)

    assert lists_of(tiny("customer.country = product.country").recommendations) == {1: [1], 2: [2], 3: [2]}
    monkeypatch.setattr(prepare, "find_segments", inverted)
    with pytest.raises(GuaranteeError, match="with an ineligible one: 3"):
        tiny("customer.country = product.country")


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("lower(customer.country) = product.country", "bars every product for every customer.*DE"),
        ("customer.land = product.country", "names `land`, but the audience DataFrame has no such column"),
        ("age > 18", "names `age`, but not whose it is"),
        ("customer.age", "gives a bigint, not true or false"),
        ("customer.age > 9 AND customer.country > ''", "over 2 segments.*column 'age' has about 3 values. Round"),
    ],
)
def test_a_condition_that_cannot_serve_is_refused(tiny, monkeypatch, condition, message):
    monkeypatch.setattr(eligibility, "MAX_SEGMENT_CELLS", 4)
    with pytest.raises(InputError, match=message):
        tiny(condition)


def test_a_customer_in_two_segments_is_refused(tiny):
    with pytest.raises(InputError, match=r"one row for each customer.* 1 has both"):
        tiny("customer.country = product.country", audience=[(1, "DE", 20), (1, "FR", 20)])
