"""Own pairs and popularity against their formulas on dense scores. The flavour "own" puts them under every rule."""

import numpy as np
import pytest

from benchmarks.workload import skewed_factors
from fairrec_spark import Factors, InputError, allocate, evaluate
from fairrec_spark.core import certify
from fairrec_spark.core.allocation.floors import make_floors
from fairrec_spark.core.allocation.lists import REPAIR
from fairrec_spark.core.allocation.methods import Recipe, assign
from fairrec_spark.core.allocation.pilot import plain_plan
from fairrec_spark.core.audit import pinned
from fairrec_spark.core.audit.proof import make_proof
from fairrec_spark.core.candidates.listing import list_and_settle
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.core.scores import model as score_model
from fairrec_spark.core.scores.pinned import Pairs, origins_of, preferring
from fairrec_spark.core.scores.popularity import mixed_products, with_sizes
from fairrec_spark.core.scores.scoring import scores_of
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
M, N = 120, 200
RULES = [
    {},
    {"producers": np.arange(N) % 7, "max_per_producer": 2, "max_exposure": 9},
    {"position_weights": "log", "segments": np.arange(M) % 2, "eligible": [np.arange(N) % 3 > 0, np.ones(N, bool)]},
]


def problem(seed):
    """Two thirds of the customers are newcomers, who differ only in their own pairs."""
    random = np.random.default_rng(seed)
    customers, products = skewed_factors(M, N, seed)
    customers[M // 3 :] = customers.mean(axis=0)
    rows, columns = np.nonzero(random.random((M, N)) < random.choice([0, 0.02, 0.3], (M, 1)))
    return customers, products, (rows, columns, random.lognormal(size=len(rows))), random.random((M, N)) < 0.05


def everything(source):
    return scores_of(source, np.tile(np.arange(source.n), (source.m, 1)))


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("seed", range(3))
def test_the_lists_are_those_of_the_dense_scores(seed, rules):
    customers, products, preferred, excluded = problem(seed)
    allowed = ~excluded & (np.array(rules["eligible"])[rules["segments"]] if "eligible" in rules else True)
    model = plain.dense_scores(customers, products)
    dense = plain.with_pinned(model, allowed, *preferred)
    options = {"alpha": 0.7, "exclude": np.nonzero(excluded), **rules}
    expected = allocate(dense, 6, repair=False, **options).products
    for scores in (Factors(customers, products), model):
        assert (allocate(scores, 6, repair=False, preferred=preferred, **options).products == expected).all()
    found = evaluate(Factors(customers, products), expected, preferred=preferred, **options)
    assert found.as_dict() == pytest.approx(evaluate(dense, expected, **options).as_dict())


@pytest.mark.parametrize("rules", RULES)
def test_the_proof_counts_what_the_dense_scores_show(monkeypatch, rules):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 0)
    monkeypatch.setattr(certify, "SAMPLE", 10)
    customers, products, preferred, _ = problem(0)
    allowed = np.array(rules["eligible"])[rules["segments"]] if "eligible" in rules else np.ones((M, N), bool)
    dense = plain.with_pinned(plain.dense_scores(customers, products), allowed, *preferred)
    found = allocate(Factors(customers, products), 6, 1, preferred=preferred, **rules)
    assert found.audit.ef1_violations == plain.violations(dense, found.products, allowed)


def test_under_a_transform_the_formula_takes_the_transformed_scores():
    customers, products, preferred, _ = problem(1)
    source = preferring(
        score_model.transformed(score_model.from_factors(customers, products), "sigmoid"), Pairs(*preferred)
    )
    model = 1 / (1 + np.exp(-plain.dense_scores(customers, products)))
    settled = list_and_settle(source, plain_plan(source, 3))[0]
    assert everything(settled) == pytest.approx(plain.with_pinned(model, True, *preferred))


def test_own_scores_of_any_sign_or_size_lead_the_list_in_their_order():
    source = score_model.from_factors(np.ones((2, 1)), np.arange(6.0)[:, None])
    preferred = Pairs(
        np.array([0, 0, 0, 1, 1, 1]), np.array([0, 1, 1, 0, 1, 2]), np.array([-3, 0, -9, 1e-30, 1e-20, 1])
    )
    source = preferring(source, preferred, again=Pairs(np.array([0, 0]), np.array([0, 2]), np.array([9.0, 8.0])))
    source, lists = list_and_settle(source, plain_plan(source, 4))
    assert lists[:, :4].tolist() == [[1, 0, 2, 5], [2, 1, 0, 5]]
    assert origins_of(source, lists[:, :4]).tolist() == [[1, 1, 2, 0], [1, 1, 1, 0]]


@pytest.mark.parametrize("preferred", [([0], [5], [1]), ([0, 0], [1], [1]), ([0], [1], [np.nan]), [0]])
def test_bad_own_pairs_are_refused(preferred):
    with pytest.raises(InputError, match="preferred"):
        allocate([[1, 2]], 1, preferred=preferred)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_boost_multiplies_the_mix_with_popularity(dtype):
    customers, products = (side.astype(dtype) for side in skewed_factors(M, N))
    selling, boosts = np.arange(N) % 17.0, 1.0 + np.arange(N) % 3
    source = score_model.boosted(score_model.from_factors(customers, products), boosts)
    mixed, gram = mixed_products(score_model.product_side(source), selling, 0.3, boosts)
    source = with_sizes(source._replace(products32=mixed.products32, products64=mixed.products64), gram)
    expected = plain.with_popularity(plain.dense_scores(customers, products), selling, 0.3) * boosts
    assert everything(source) == pytest.approx(expected, abs=1e-4)


def proof_faults(seed):
    """Prove lists of which some are replaced by a neighbour's favourites. Count the missed, and those let off."""
    customers, products, preferred, _ = problem(seed)
    source = preferring(score_model.from_factors(customers, products), Pairs(*preferred))
    plan = plain_plan(source, 6)
    source, candidates = list_and_settle(source, plan)
    assigned = assign(source, plan, candidates, make_floors(3, M * 6, np.arange(N)), Recipe(6))
    lists = assigned.lists
    lists.products[::8] = lists.top[1::8]
    lists.reasons[::8] = REPAIR
    proof = make_proof(source, assigned, THREADS)
    truth = plain.violations(everything(source), lists.products, np.ones((M, N), bool))
    return truth - proof.first_violations().number.sum(), len(proof.content)


def test_the_proof_finds_the_few_lists_that_hold_several_of_a_customers_own_pairs(monkeypatch):
    missed, let_off = np.transpose([proof_faults(seed) for seed in range(12)])
    assert not missed.any() and let_off.any()
    found = pinned._holders
    monkeypatch.setattr(pinned, "_holders", lambda *given: found(*given)._replace(start=np.zeros(N + 2, np.int64)))
    assert any(proof_faults(seed)[0] for seed in range(12))
