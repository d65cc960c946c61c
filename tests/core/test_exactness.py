"""The unrepaired lists are the paper's, whatever the source of scores and the shape of the candidates."""

import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.workload import skewed_factors
from fairrec_spark import Factors, allocate
from fairrec_spark.core.allocation import round_robin
from fairrec_spark.core.allocation.floors import Floors
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import cut
from fairrec_spark.core.candidates.listing import Plan, list_candidates
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.scoring import scores_of
from tests import plain
from tests.problems import FLAVOURS, random_problem

CASES = json.loads((Path(__file__).parents[1] / "cases/reference.json").read_text())


@pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
@pytest.mark.parametrize("case", CASES)
def test_lists_equal_those_of_the_authors_program(case):
    result = allocate(case["scores"], k=case["k"], alpha=case["alpha"], repair=False)
    assert result.floor == case["floor"]
    assert np.sort(result.products).tolist() == case["lists"]
    assert np.sort(plain.fairrec(np.array(case["scores"]), case["k"], case["floor"])).tolist() == case["lists"]


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_any_bands_depth_and_block_give_the_dense_lists(flavour):
    for seed in range(60):
        random = np.random.default_rng(seed)
        m, n = (140, 600) if seed == 0 else random.integers(1, 40, 2).tolist()
        k = int(random.integers(1, min(n, 9) + 1))
        source, scores, allowed = random_problem(random, flavour, m, n)
        quota_group = np.arange(n) if seed % 3 else np.unique(random.integers(n, size=n) // 2, return_inverse=True)[1]
        copies = np.full(quota_group.max() + 1, int(random.choice([0, 0.5, 1, 1]) * m * k / (quota_group.max() + 1)))
        if seed % 4 == 1:
            copies = random.multinomial(copies.sum(), np.ones(len(copies)) / len(copies))
        plan = Plan(
            cut(random.permutation(n), int(random.integers(1, 9)) if seed else 2), int(random.integers(1, 7)), k
        )
        candidates = list_candidates(source, plan, block=int(random.choice([1, 7, 1000])), budget=seed % 2 << 30)
        lists, *_ = assign(source, plan, candidates, Floors(quota_group.astype(np.int32), copies), Recipe(k))
        assert lists.products.tolist() == plain.fairrec(scores, k, copies, allowed, quota_group).tolist(), seed
        assert lists.top.tolist() == plain.fairrec(scores, k, 0, allowed).tolist(), seed


@pytest.mark.parametrize("rank", [1, 7, 32, 301])
def test_scores_closer_than_the_shortlists_rounding_keep_their_order(rank):
    for seed, noise in enumerate([1e-6, 1e-5, 1e-4, 1e-3]):
        random = np.random.default_rng(seed)
        customers = random.normal(size=(150, rank)) * 10.0 ** random.integers(-12, 12, (150, 1))
        products = random.normal(size=(3, rank))[random.integers(3, size=90)] + noise * random.normal(size=(90, rank))
        products[::45] *= 30  # A long vector coarsens the rounding of its whole band.
        customers, products = customers.astype(np.float32), products.astype(np.float32)
        source, scores = score_model.from_factors(customers, products), plain.dense_scores(customers, products)
        plan, floors = Plan(cut(np.arange(90), 5), 4, 3), Floors(np.arange(90, dtype=np.int32), np.full(90, 5))
        lists, *_ = assign(source, plan, list_candidates(source, plan), floors, Recipe(3))
        assert lists.top.tolist() == plain.fairrec(scores, 3, 0).tolist(), seed
        assert lists.products.tolist() == plain.fairrec(scores, 3, 5).tolist(), seed


@pytest.mark.parametrize("threads", [1, 3])
def test_wrong_predictions_and_threads_looking_ahead_give_the_dense_lists(monkeypatch, threads):
    monkeypatch.setattr(round_robin, "cores", lambda: threads)
    monkeypatch.setattr(round_robin, "LEAST_PER_THREAD", 1)
    for seed in range(12):
        random = np.random.default_rng(seed)
        customers, products = skewed_factors(120, 160, seed)
        monkeypatch.setattr(round_robin, "LOOKS_PER_BAND", 1 + seed % 4)
        source, scores = score_model.from_factors(customers, products), plain.dense_scores(customers, products)
        floors = Floors(np.arange(160, dtype=np.int32), random.multinomial(120 * 40, np.ones(160) / 160))
        expected = plain.fairrec(scores, 40, floors.copies).tolist()
        for blur in (0.1, 0.5, 2):
            order = np.argsort(-np.linalg.norm(products, axis=1) * random.lognormal(0, blur, 160))
            plan = Plan(cut(order, int(random.integers(4, 16))), int(random.integers(1, 3)), 40)
            lists, *_ = assign(source, plan, list_candidates(source, plan), floors, Recipe(40))
            assert lists.products.tolist() == expected, (seed, blur)


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_skewed_factors_with_a_pilot_give_the_dense_lists(alpha):
    customers, products = skewed_factors(500, 300)
    result = allocate(Factors(customers, products), k=8, alpha=alpha, repair=False)
    assert result.products.tolist() == plain.fairrec(plain.dense_scores(customers, products), 8, result.floor).tolist()


def test_alpha_zero_is_the_top_k():
    scores = np.random.default_rng(0).normal(size=(50, 200))
    assert allocate(scores, k=7, alpha=0).products.tolist() == np.argsort(-scores)[:, :7].tolist()


def test_location_scores_equal_the_reference(reference):
    import pandas as pd

    folder = reference / "data/restaurants"
    customers = pd.read_csv(folder / "customers.csv", index_col=0).sort_index()
    places = pd.read_csv(folder / "places.csv", index_col=0).sort_index()
    places["rating"] = pd.read_csv(folder / "ratings.csv").groupby("placeID").rating.mean()
    source = score_model.from_locations(customers.to_numpy(), places.to_numpy(), 0.01)
    expected = np.loadtxt(reference / "cases/restaurant_scores.csv", delimiter=",")
    np.testing.assert_allclose(scores_of(source, np.tile(np.arange(130), (138, 1))), expected, rtol=2e-9)
