"""Seeded random inputs for the property tests."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fairrec_spark.core import certify
from fairrec_spark.core.allocation.floors import Floors, make_floors, quota_groups_of
from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import cut, plain_plan
from fairrec_spark.core.allocation.positions import weights_for
from fairrec_spark.core.audit.findings import conclude
from fairrec_spark.core.candidates.listing import Plan, list_and_settle, list_candidates
from fairrec_spark.core.metrics.tally import tally_here
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.pinned import Pairs, preferring
from fairrec_spark.core.scores.scoring import scores_of
from tests import plain
from tests.helpers import DATE

FLAVOURS = [
    "normal",
    "ties",
    "twins",
    "clones",
    "near-ties",
    "negative",
    "zero",
    "tiny",
    "wide",
    "matrix",
    "pairs",
    "location",
    "own",
]
END, CUSTOMERS, PRODUCTS = pd.Timestamp(DATE), 600, 80


def random_problem(random, flavour, m, n):
    """A source, its dense scores, and which pairs are eligible."""
    allowed, rank = np.ones((m, n), bool), random.integers(1, 12)
    customers, products = random.normal(size=(m, rank)), random.normal(size=(n, rank)) * random.lognormal(size=(n, 1))
    if flavour == "matrix":
        scores = random.integers(-2, 4, (m, n)).astype(float)
        source = score_model.from_matrix(scores)
    elif flavour == "pairs":
        scored, is_open = random.random((m, n)) < random.random(), random.random(n) < random.choice([0, 0.3, 1])
        scores, allowed = random.integers(-2, 4, (m, n)) * scored.astype(float), scored | is_open
        source = score_model.from_pairs(m, is_open, *np.nonzero(scored), scores[scored])
    elif flavour == "location":
        source = score_model.from_locations(random.integers(0, 4, (m, 2)), random.integers(0, 4, (n, 3)), 0.01)
        scores = scores_of(source, np.tile(np.arange(n), (m, 1)))
    else:
        if flavour == "ties":
            customers, products = customers.round(), products.round()
        elif flavour in ("twins", "near-ties") or (flavour == "own" and m % 2):
            products = products[random.integers(min(n, 4), size=n)]
            products *= 1 + (flavour == "near-ties") * random.normal(size=products.shape) * 1e-7
        elif flavour == "clones":
            customers = customers[random.integers(min(m, 4), size=m)]
            customers[:, 0] = 1  # Some that differ begin alike.
        elif flavour == "negative":
            customers, products = abs(customers), -abs(products)
        elif flavour == "zero":
            customers[::2], products[::3] = 0, 0
        elif flavour == "tiny":
            customers, products = customers * 1e-22, products * 1e-22
        if flavour != "wide":
            customers, products = customers.astype(np.float32), products.astype(np.float32)
        source, scores = score_model.from_factors(customers, products), plain.dense_scores(customers, products)
    excluded = random.random((m, n)) < random.choice([0, 0.1, 0.8]) * random.random((m, 1)) * 1.5
    source = score_model.excluding(source, *np.nonzero(excluded))
    if flavour == "own":
        is_own = random.random((m, n)) < random.choice([0.1, 0.6]) * random.random((m, 1))
        source = preferring(source, Pairs(*np.nonzero(is_own), random.integers(1, 5, is_own.sum()).astype(float)))
        source = list_and_settle(source, plain_plan(source, 1))[0]
        scores[is_own] = source.pair_score
    return source, scores, allowed & ~excluded


COUNTEREXAMPLES = json.loads((Path(__file__).parent / "cases/counterexamples.json").read_text())


class Case(NamedTuple):
    source: ScoreModel
    scores: np.ndarray
    allowed: np.ndarray
    k: int
    floors: Floors
    groupings: list
    caps: np.ndarray
    plan: Plan

    def assign(self, method="fairrec"):
        return assign(
            self.source, self.plan, list_candidates(self.source, self.plan), self.floors, Recipe(self.k, method)
        )

    def certify(self, assigned):
        envy = certify.certify(self.source, assigned, self.floors, certify.Checks()).envy
        total = tally_here(self.source, assigned.lists.products, assigned.lists.top, self.floors.weights)
        return conclude(self.source, assigned.lists, self.floors, total, envy)

    def assert_within_the_rules(self, lists):
        assert (plain.exposure(lists, self.source.n) <= self.caps).all()
        for customer, row in enumerate(lists):
            held = row[: (row < self.source.n).sum()]
            assert len(set(held)) == len(held) and self.allowed[customer, held].all()
            for group, most in self.groupings:
                assert np.bincount(group[held] + 1, minlength=2)[1:].max() <= most


def random_case(seed, groupings, weighted=False, size=25):
    random = np.random.default_rng(seed)
    m, n = random.integers(2, size, 2).tolist()
    k, flavour = int(random.integers(1, min(n, 6) + 1)), ["normal", "twins", "matrix", "pairs", "own"][seed % 9 % 5]
    source, scores, allowed = random_problem(random, flavour, m, n)
    limited = [(random.integers(-(seed % 2), k + 2, n), int(random.integers(1, 3))) for _ in range(groupings)]
    caps = np.where(random.random(n) < random.choice([0.3, 1]), random.integers(0, 2.5 * m * k / n + 2, n), np.inf)
    is_capped = seed % 3 or not (groupings or weighted)
    source = source._replace(limits=make_limits(n, dict(enumerate(limited)), caps if is_capped else None))
    quota_group = np.arange(n) if seed % 5 else quota_groups_of(random.integers(-1, n // 2 + 1, n))
    weights = weights_for(["log", "geometric:0.7", np.append(random.integers(3, size=k - 1), 1)][seed % 7 % 3], k)
    floor = int(random.choice([0.4, 0.8, 1]) * m * k / (quota_group.max() + 1))
    floors = make_floors(floor, m * k, quota_group, None, source.limits.cap, weights if weighted else None)
    plan = Plan(cut(random.permutation(n), int(random.integers(1, 5))), int(random.integers(1, 4)), k)
    return Case(source, scores, allowed, k, floors, limited, caps if is_capped else np.full(n, np.inf), plan)


def orders(is_hot, best_sellers=1):
    """Sixty days of purchases. A product for which `is_hot(product, days ago)` sells twenty times as well."""
    random, days = np.random.default_rng(0), []
    for age in range(60):
        odds = np.where(is_hot(np.arange(PRODUCTS), age), 20, 1) * np.where(np.arange(PRODUCTS) >= 72, best_sellers, 1)
        bought = {"customer_id": random.integers(CUSTOMERS, size=120), "at": END - pd.Timedelta(days=age)}
        days.append(pd.DataFrame(bought | {"product_id": random.choice(PRODUCTS, 120, p=odds / odds.sum())}))
    return pd.concat(days, ignore_index=True).astype({"at": "datetime64[us]"})


def taking_off(product, age):
    """Three products take off two days before each window of ten, and sell through it."""
    return (product < 18) & (product // 3 * 10 <= age) & (age < product // 3 * 10 + 12)


def spiking(product, age):
    """Three products spike in the last two days before each window, and then fall back."""
    return (product < 18) & (product // 3 == age // 10) & (age % 10 < 2)
