"""Every setting in turn: which stored stage is the first that has to be made again.

Each stage's key holds that of the stage before, so the later ones follow.
"""

import pandas as pd
import pytest

from fairrec_spark import FairRec
from fairrec_spark.pipeline.store import DeltaStore
from fairrec_spark.settings import OPTIONS

BASES = {
    "trained": {
        "interactions": "orders.csv",
        "catalog": "catalog.csv",
        "time_col": "at",
        "event_col": "event",
        "event_weights": "buy=2,view=1",
        "rank": 2,
        "iterations": 1,
        "half_life_days": "none",
    },
    "scores": {"scores": "orders.csv"},
    "listed": {"scores": "orders.csv", "catalog": "catalog.csv"},
    "people": {"scores": "orders.csv", "audience": "people.csv", "suppress": "left.csv"},
    "places": {"customer_locations": "places.csv", "product_locations": "places.csv"},
}
BASES["limited"] = BASES["listed"] | {"max_per_category": 1, "max_per_producer": 1}
BASES["fading"] = BASES["trained"] | {"half_life_days": 8}
BASES["repeating"] = BASES["trained"] | {"buy_again": 1}
COMMON = {"k": 2, "run_date": "2026-03-01", "out": "out", "accept_change": True}  # The orders are old.

FIRST_MADE = {
    ("trained", "factors"): {
        "interactions": "fewer.csv",
        "customer_col": "=concat(customer_id, 'x')",
        "product_col": "other_product",
        "value_col": "=value + 1",
        "time_col": "=date_sub(at, 1)",
        "event_col": "='view'",
        "order_col": "basket",
        "orders": {"orders": "baskets.csv", "order_col": "basket"},
        "orders_id_col": {"orders": "baskets.csv", "order_col": "basket", "orders_id_col": "=id + 1"},
        "line_id_col": {"line_id_col": "=concat(customer_id, '-', event)", "version_col": "=other_product"},
        "version_col": {"line_id_col": "=concat(customer_id, '-', event)", "version_col": "=-other_product"},
        "interactions_where": "value > 1",
        "parent_col": "family",
        "time_format": "%Y-%d-%m",
        "time_zone": "Asia/Tokyo",
        "event_weights": "buy=3,view=1",
        "combine": "max",
        "seed": 1,
        "rank": 3,
        "iterations": 2,
        "regularization": 0.2,
        "confidence": 1,
        "nonnegative": True,
        "half_life_days": 9,
        "als_blocks": 1,
        "feedback": {"feedback": "explicit", "event_weights": "buy=1,view=1"},
    },
    ("trained", "customers"): {
        "seen_events": "buy",
        "seen_days": 55,
        "include_seen": True,
        "seen_where": "value > 2",
        "preferred": "fewer.csv",
        "buy_again": 2,
    },
    ("trained", "candidates"): {"text_cols": "category", "boost_col": "=2"},  # for the product that nobody has bought
    ("fading", "candidates"): {"trend": 1, "popularity": 0.5},
    ("repeating", "customers"): {"buy_again_after_days": 55},
    ("scores", "customers"): {
        "scores": "fewer.csv",
        "exclude": "fewer.csv",
        "slice": "0-70",
        "control": 0.5,
        "slice_salt": {"slice": "0-70", "slice_salt": "x"},
        "order": "id",
        "run_date": "2026-03-02",
    },
    ("listed", "customers"): {
        "catalog": "fewer_products.csv",
        "catalog_id_col": "=product_id + 1",
        "catalog_where": "product_id > 0",
    },
    ("people", "customers"): {
        "audience": None,
        "audience_id_col": "=id + 1",
        "audience_where": "id > 0",
        "eligible_where": {"catalog": "catalog.csv", "eligible_where": "customer.id != product.product_id"},
        "suppress": None,
        "address_col": "=if(id < 2, 'one@example.com', NULL)",
        "suppress_id_col": "=id + 1",
    },
    ("scores", "candidates"): {
        "missing_pairs": "ineligible",
        "transform": "exp",
        "k": 3,
        "method": "top-k",
        "spares": 1,
    },
    ("places", "customers"): {"customer_locations": "moved.csv"},
    ("places", "candidates"): {"product_locations": "moved.csv", "min_distance": 500},
    # Scored pairs need no pilot, so their candidates serve every floor.
    ("scores", "lists"): {
        "alpha": 1,
        "min_utility": 0.5,
        "repair": False,
        "audit": "floors",
        "floor_nights": 2,
        "position_weights": "log",
    },
    ("listed", "lists"): {
        "floor_by": "producer",
        "floor_where": "product_id > 3",
        "min_exposure_col": "=2",
        "max_exposure_col": "=9",
        "max_per_producer": 1,
        "max_per_category": 1,
    },
    ("limited", "lists"): {"producer_col": "family", "category_col": "family"},
}
# Changed all at once, these leave the rows and so every stage as they are.
HARMLESS = {
    **{"sheet": "any", "header": True, "encoding": "cp1250", "delimiter": ",", "decimal": "point", "ids": "exact"},
    **{"max_unreadable": 0.5, "name_col": "category", "retrain_days": 3, "holdout": 0.2, "no_repeat_days": 3},
    **{"alphas": "0.1", "ks": "1", "methods": "top-k", "campaign": "other", "dry_run": True, "publish_anyway": True},
    **{"report": "r.html", "json": True, "export": "e.csv", "export_layout": "wide", "export_cols": "category"},
    **{"export_id_col": "id", "export_blank": "-", "export_max_mb": 1, "export_raw": True, "keep_days": 1},
    **{"run_id": "r", "customer": "1", "product": "1", "producer": "1", "published_before": "2026-01-01"},
    **{"partitions": 200, "memory_budget": 0, "checkpoint_dir": "points", "spark_conf": {"a": "b"}},
    **{"max_change": 0.3, "max_age_days": 99, "accept_change": True, "recheck": True, "customers": "left.csv"},
    **{"no_repeat_campaigns": "nobody", "by": "producer"},
    **{"delta_jars": "jars", "maven_repository": "file:jars", "save": "s.toml"},
    **{
        "against": "b",
        "days": 3,
        "sent_at": "09:00",
        "revenue_col": "value",
        "mail_events": "log.csv",
        "first_date": "2026-01-01",
        "last_date": "2026-01-01",
    },
}
# Other sources of scores, whose rows reach the keys as those of `scores` do; another output; a step after `allocate`.
ELSEWHERE = {
    "customer_factors",
    "product_factors",
    "factors_run",
    "score_matrix",
    "out",
    "holdout_days",
    "export_audience_cols",
    "mlflow_experiment",
}


def run(values, stage):
    return FairRec._of(values)._run_until(stage).record


class Made(BaseException):
    """Ends a run at the first stage that it cannot reuse."""


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reuse")
    row = pd.Series(range(48))
    orders = pd.DataFrame({"customer_id": row // 4, "product_id": row * 5 % 9, "other_product": row % 9})
    orders = orders.assign(value=row % 3 + 1, at="2026-01-0" + (row % 2 * 7 + 1).astype(str), basket=row // 4)
    orders = orders.assign(event=row.map(lambda i: "view" if i % 3 else "buy"))
    orders["customer_id"] = orders.customer_id.astype(str).where(row != 1)
    catalog = pd.DataFrame(
        {"product_id": row[:10], "producer_id": row[:10] % 5, "family": "f" + (row[:10] // 2).astype(str)}
    )
    places = pd.DataFrame({"id": row[:9], "lat": row[:9], "lon": 0, "rating": 1})
    files = {"orders": orders, "fewer": orders[5:], "people": row[:12].rename("id"), "left": row[3:4].rename("id")}
    files |= {"catalog": catalog.assign(category="kind" + (row[:10] % 3).astype(str)), "fewer_products": catalog[1:]}
    files |= {"baskets": row[:9].rename("id")}
    for name, rows in (files | {"places": places, "moved": places.assign(lon=row[:9])}).items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, base in BASES.items():
            run(COMMON | base | {"campaign": name}, "allocate")
    return folder


@pytest.fixture
def first_made(folder, monkeypatch):
    find = DeltaStore.find

    def find_or_stop(store, stage, key):
        stored = find(store, stage, key)
        if not stored:
            raise Made(stage)
        return stored

    def first_made(values):
        try:
            run(COMMON | values, "allocate")
        except Made as made:
            return made.args[0]

    monkeypatch.chdir(folder)
    monkeypatch.setattr(DeltaStore, "find", find_or_stop)
    return first_made


def test_every_setting_has_its_place_here():
    changed = [name for changes in FIRST_MADE.values() for name in changes]
    assert sorted([*changed, *HARMLESS, *ELSEWHERE]) == sorted(option.key for option in OPTIONS.values())


@pytest.mark.parametrize(("base", "stage"), FIRST_MADE)
def test_a_setting_remakes_the_first_stage_that_reads_it(first_made, base, stage):
    changes = {name: new if isinstance(new, dict) else {name: new} for name, new in FIRST_MADE[base, stage].items()}
    assert {name: first_made(BASES[base] | new) for name, new in changes.items()} == dict.fromkeys(changes, stage)


def test_the_other_settings_remake_nothing_in_a_whole_run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    record = FairRec._of(COMMON | BASES["trained"] | HARMLESS | {"dry_run": False}).publish().record
    assert record["reused"] == ["factors", "customers", "candidates", "lists"] and record["accuracy"]
    assert (folder / "r.html").exists() and "product_1_category" in (folder / "e-part-001.csv").read_text()
