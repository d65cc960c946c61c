"""Half a round of ALS: one side's factors from its interactions, with the other side's held fixed.

Row u solves (gram + sum(weight * y y') + ridge * I) x = sum(target * y) over the factors y that it interacted with.
"""

from __future__ import annotations

import math

import numpy as np

from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.scores.source import owned

MOST_SWEEPS = 2_000
TOLERANCE = 1e-9  # of a sweep's largest change, in shares of the largest factor


@inline
def _by_cholesky(matrix: Array, side: Array, solution: Array) -> None:
    """Uses the lower triangle, and overwrites it."""
    rank = len(side)
    for i in range(rank):
        for j in range(i + 1):
            total = matrix[i, j]
            for c in range(j):
                total -= matrix[i, c] * matrix[j, c]
            matrix[i, j] = total / matrix[j, j] if j < i else math.sqrt(total)
        total = side[i]
        for c in range(i):
            total -= matrix[i, c] * solution[c]
        solution[i] = total / matrix[i, i]
    for i in range(rank - 1, -1, -1):
        total = solution[i]
        for c in range(i + 1, rank):
            total -= matrix[c, i] * solution[c]
        solution[i] = total / matrix[i, i]


@inline
def _by_descent(matrix: Array, side: Array, solution: Array) -> None:
    """The best solution with no negative entry, one coordinate at a time. `side` becomes the residual."""
    solution[:] = 0
    for _ in range(MOST_SWEEPS):
        change = largest = 0.0
        for i in range(len(side)):
            step = max(side[i] / matrix[i, i], -solution[i])
            solution[i] += step
            for j in range(len(side) if step else 0):
                side[j] -= step * matrix[max(i, j), min(i, j)]
            change, largest = max(change, abs(step)), max(largest, solution[i])
        if change <= TOLERANCE * largest:
            break


@kernel
def _solve(
    fixed: Array,
    gram: Array,
    start: Array,
    index: Array,
    weight: Array,
    target: Array,
    regularization: float,
    nonnegative: bool,
    matrix: Array,
    side: Array,
    solutions: Array,
) -> None:
    rank = len(side)
    for row in range(len(solutions)):
        for i in range(rank):
            side[i] = 0
            for j in range(i + 1):
                matrix[i, j] = gram[i, j]
            matrix[i, i] += regularization * (start[row + 1] - start[row])
        for entry in range(start[row], start[row + 1]):
            other = fixed[index[entry]]
            for i in range(rank):
                side[i] += target[entry] * other[i]
                scaled, line = weight[entry] * other[i], matrix[i]
                for j in range(i + 1):
                    line[j] += scaled * other[j]
        if start[row] < start[row + 1] and nonnegative:
            _by_descent(matrix, side, solutions[row])
        elif start[row] < start[row + 1]:
            _by_cholesky(matrix, side, solutions[row])


def gram_of(factors: Array) -> Array:
    return np.einsum("ij,ik->jk", factors, factors, dtype=np.float64)


def half_step(
    fixed: Array,
    gram: Array | None,
    start: Array,
    index: Array,
    values: Array,
    regularization: float,
    nonnegative: bool,
) -> Array:
    """The factors of each run of `index`. With the `gram` of the whole fixed side, `values` are the confidences of
    implicit feedback; with None they are ratings. A row with no interactions gets zeros.

    >>> half_step(np.array([[2.0]]), None, np.array([0, 1]), np.array([0]), np.array([6.0]), 0, False).tolist()
    [[3.0]]
    """
    rank, target = fixed.shape[1], owned(values, np.float64)
    weight = np.ones(len(target)) if gram is None else target - 1
    entries = owned(start, np.int64), owned(index, np.int64), weight, target
    solutions, scratch = np.zeros((len(start) - 1, rank)), (np.empty((rank, rank)), np.empty(rank))
    gram = np.zeros((rank, rank)) if gram is None else owned(gram, np.float64)
    _solve(owned(fixed, np.float64), gram, *entries, float(regularization), nonnegative, *scratch, solutions)
    return solutions.astype(np.float32)
