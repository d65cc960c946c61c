import numpy as np
import pandas as pd
import pytest

from fairrec_spark import Factors, allocate, evaluate
from fairrec_spark.core.allocation.baselines import draw, take_poorest
from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.allocation.methods import METHODS
from fairrec_spark.core.audit.envy import measure_envy
from fairrec_spark.core.metrics.tally import entropy, tally
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.scores import model as score_model
from tests import plain
from tests.problems import COUNTEREXAMPLES, random_problem


@pytest.mark.parametrize("method", METHODS)
def test_metrics_equal_their_plain_definitions(method):
    for seed in range(6):
        random = np.random.default_rng(seed)
        scores, allowed = random.normal(size=(70, 23)), random.random((70, 23)) < random.random((70, 1)) * 2
        scores[3], exclude = -1, np.nonzero(~allowed)
        result = allocate(scores, k=2 + seed, alpha=1, method=method, exclude=exclude, repair=False)
        expected = plain.metrics(scores, result.products, result.floor, allowed)
        assert evaluate(scores, result.products, 1, exclude).as_dict() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("k", "scale"), [(1, 1), (7, 1e-300), (20, 1e30), (400, 1)])
def test_the_slightest_envy_gets_past_the_bound_that_skips_lists(k, scale):
    random = np.random.default_rng(k)
    for level in (1, 0.3, 1e-4):
        # All lists are worth nearly the same, and far less than the best product if the level is low.
        scores = (level - 1e-7 * random.random((40, 2 * k + 1))) * scale
        scores[:, -1] = scale
        products = np.argsort(random.random((40, 2 * k)))[:, :k].astype(np.int32)
        lists = Lists(products, np.zeros((40, k), np.int8), plain.fairrec(scores, k, 0).astype(np.int32))
        for customer in range(0, 40, 4):  # Alone, since one hopeful customer has a list compared for all beside them.
            totals = scores[customer, products].sum(axis=1)
            expected = np.maximum(totals - totals[customer], 0).sum() / 39 / scores[customer, lists.top[customer]].sum()
            found = measure_envy(score_model.from_matrix(scores), lists, np.array([customer]), THREADS)
            assert found.mean == pytest.approx(expected, rel=1e-3, abs=1e-15)


def test_tallies_of_parts_add_up_to_the_whole():
    scores = np.random.default_rng(0).normal(size=(40, 9))
    scores[:5] = 0
    source, lists, top = score_model.from_matrix(scores), plain.fairrec(scores, 3, 13), plain.fairrec(scores, 3, 0)
    a, b, c = (
        tally(score_model.take(source, rows), lists[rows], top[rows]) for rows in np.split(np.arange(40), [5, 17])
    )
    for name, value in vars(tally(source, lists, top)).items():
        assert getattr(a + b + c, name) == pytest.approx(value), name


@pytest.mark.parametrize("case", COUNTEREXAMPLES, ids=["envy", "floor"])
def test_the_papers_algorithm_breaks_its_guarantees(case):
    lists = allocate(case["scores"], k=case["k"], alpha=case["alpha"], repair=False).products
    metrics = evaluate(case["scores"], lists, alpha=case["alpha"])
    assert np.sort(lists).tolist() == case["lists"]
    assert metrics.ef1_violations == case["ef1_violations"]
    assert metrics.products_below_floor == case["products_below_floor"]


def test_restaurant_results_are_reproduced(reference):
    scores = np.loadtxt(reference / "cases/restaurant_scores.csv", delimiter=",")
    for row in pd.read_csv(reference / "cases/restaurant_results.csv").itertuples():
        result = allocate(scores, k=row.k, alpha=1, repair=False)
        metrics = evaluate(scores, result.products, alpha=1)
        assert (result.floor, metrics.products_below_floor) == (row.floor, row.products_below_floor)
        assert metrics.ef1_violations == row.ef1_violations
        assert metrics.mean_utility == pytest.approx(row.mean_utility, abs=5e-5)
        assert metrics.mean_envy == pytest.approx(row.mean_envy, abs=5e-9)


@pytest.mark.parametrize(("dataset", "m", "n"), [("GL-CUSTOM", 11_172, 855), ("LF", 1_892, 17_632)])
def test_poorest_k_has_the_papers_entropy(reference, dataset, m, n):
    figures = pd.read_csv(reference / "paper/figures.csv", float_precision="round_trip")
    series = figures.query("dataset == @dataset and method == 'poorest-k' and metric == 'Z'")
    random = np.random.default_rng(0)
    scores = Factors(random.normal(size=(m, 4)), random.normal(size=(n, 4)))
    assert sorted(series.k) == list(range(1, 21))
    for row in series.itertuples():
        lists = allocate(scores, k=row.k, alpha=1, method="poorest-k").products
        assert entropy(plain.exposure(lists, n)) == pytest.approx(row.value, abs=1e-9)


@pytest.mark.parametrize("flavour", ["normal", "pairs"])
def test_drawn_lists_respect_eligibility(flavour):
    for seed in range(30):
        source, scores, allowed = random_problem(np.random.default_rng(seed), flavour, 20, 15)
        top = plain.fairrec(scores, 5, 0, allowed).astype(np.int32)
        for kept in (0, 3):
            draw(source, lists := np.where(np.arange(5) < kept, top, np.int32(15)), kept, seed)
            total = tally(source, lists, top)
            assert (total.repeating, total.ineligible, total.unfilled) == (0, 0, 0)
            assert (lists[:, :kept] == top[:, :kept]).all()


@pytest.mark.parametrize("flavour", ["normal", "pairs"])
def test_poorest_k_is_greedy(flavour):
    for seed in range(30):
        source, scores, allowed = random_problem(np.random.default_rng(seed), flavour, 20, 15)
        top = plain.fairrec(scores, 5, 0, allowed).astype(np.int32)
        expected, shown = np.full((20, 5), 15), np.zeros(15)
        for slot, customer in np.ndindex(5, 20):
            if options := [p for p in np.flatnonzero(allowed[customer]) if p not in expected[customer]]:
                expected[customer, slot] = min(options, key=lambda p: shown[p])
                shown[expected[customer, slot]] += 1
        take_poorest(source, lists := np.full_like(top, 15))
        assert lists.tolist() == expected.tolist()


def test_random_k_is_seeded():
    scores = np.tile(np.arange(20.0), (4_000, 1))
    first, again, other = (allocate(scores, k=5, method="random-k", seed=seed).products for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_random_k_is_uniform():
    scores = np.tile(np.arange(20.0), (4_000, 1))
    first = allocate(scores, k=5, method="random-k", seed=1).products
    # Each exposure is binomial with a standard deviation of 27, so this allows over four of those.
    assert np.abs(plain.exposure(first, 20) - 1_000).max() < 120


def test_mixed_k_keeps_the_better_half():
    scores = np.tile(np.arange(20.0), (4_000, 1))
    mixed = allocate(scores, k=5, method="mixed-k").products
    assert (mixed[:, :3] == [19, 18, 17]).all() and len(np.unique(mixed[:, 3:])) == 17
