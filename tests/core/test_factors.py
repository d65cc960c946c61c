"""Factors from words, and ALS's half step, against dense linear algebra."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import nnls

from fairrec_spark.core.scores import words
from fairrec_spark.core.scores.half_step import FixedSide, gram_of, half_step


def test_the_sparse_ridge_equals_the_dense_one():
    random = np.random.default_rng(0)
    texts = pa.array([" ".join(f"w{i}" for i in random.integers(40, size=4)) for _ in range(90)])
    factors, is_new = random.normal(size=(90, 5)), np.arange(90) >= 70
    dense, mean = words._tf_idf(texts, ~is_new).toarray(), factors[:70].mean(axis=0)
    weights = np.linalg.solve(dense[:70].T @ dense[:70] + np.eye(dense.shape[1]), dense[:70].T @ (factors[:70] - mean))
    found, predicted = words.factors_from_words(texts, factors, is_new)
    assert (predicted == is_new).all() and (found[:70] == factors[:70]).all()
    np.testing.assert_allclose(found[70:], mean + dense[70:] @ weights, atol=1e-3)


@pytest.mark.parametrize(
    ("one", "same", "other"),
    [
        ("Red MUG", "mug, blue", "lamp"),
        ("чашка", "ЧАШКА-2", "лампа"),
        ("किताब", "नई किताब", "कुत्ता"),
        ("café", "cafe\u0301", "thé"),
    ],
)
def test_a_new_product_follows_those_with_its_words_in_any_script(one, same, other):
    texts, factors = pa.array([one, one, other, other, same, "unheard", None]), np.zeros((7, 2), np.float32)
    factors[:2, 0], factors[2:4, 1], factors[4:] = 1, 1, 0.5
    found, predicted = words.factors_from_words(texts, factors, np.arange(7) >= 4)
    assert predicted.tolist() == [False] * 4 + [True, False, False]
    assert found[4, 0] > 2 * found[4, 1] and (found[5:] == 0.5).all()


def test_texts_without_any_word_predict_nothing():
    assert not words.factors_from_words(pa.array(["", "--", None]), np.eye(3), np.arange(3) > 1)[1].any()


@pytest.mark.parametrize("is_implicit", [True, False])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_the_half_step_solves_each_rows_least_squares(is_implicit, nonnegative):
    random = np.random.default_rng(0)
    fixed, start = random.normal(size=(30, 6)), np.array([0, 1, 1, 9, 30])
    index, values = random.permutation(30), random.uniform(0.1, 5, 30)
    found = half_step(FixedSide(fixed, gram_of(fixed) if is_implicit else None, 0.1, nonnegative), start, index, values)
    for row, (first, last) in enumerate(pairwise(start)):
        weight, wanted = np.full(30, float(is_implicit)), np.zeros(30)
        own = index[first:last]
        weight[own], wanted[own] = (values[first:last], 1) if is_implicit else (1, values[first:last])
        rows = np.vstack([np.sqrt(weight)[:, None] * fixed, np.sqrt(0.1 * len(own)) * np.eye(6)])
        side = np.append(np.sqrt(weight) * wanted, np.zeros(6))
        expected = nnls(rows, side)[0] if nonnegative else np.linalg.lstsq(rows, side, rcond=None)[0]
        np.testing.assert_allclose(found[row], expected, atol=1e-5)
