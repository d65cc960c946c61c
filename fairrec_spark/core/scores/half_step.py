"""Half a round of ALS: one side's factors from its interactions, with the other side's held fixed.

Row u solves (gram + sum(weight * y y') + ridge * I) x = sum(target * y) over the factors y that it interacted with.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.scores.model import owned

MOST_SWEEPS = 2_000
TOLERANCE = 1e-9  # of a sweep's largest change, in shares of the largest factor


class FixedSide(NamedTuple):
    """The factors that a solve holds fixed, and the settings of ALS."""

    factors: Array
    gram: Any  # of the whole side, which makes the values confidences of implicit feedback; None makes them ratings
    regularization: float
    nonnegative: bool


class Entries(NamedTuple):
    """The interactions, row after row."""

    start: Array  # by row: offsets into the others
    other: Array  # the row of the fixed factors
    weight: Array
    target: Array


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
    """Find the best solution with no negative entry, one coordinate at a time. `side` becomes the residual."""
    solution[:] = 0
    for _ in range(MOST_SWEEPS):
        change = largest = 0.0
        for i in range(len(side)):
            step = max(side[i] / matrix[i, i], -solution[i])
            solution[i] += step
            for j in range(len(side) if step else 0):
                side[j] -= step * matrix[max(i, j), min(i, j)]
            change = max(change, abs(step))
            largest = max(largest, solution[i])
        if change <= TOLERANCE * largest:
            break


@kernel
def _solve(held: FixedSide, entries: Entries, matrix: Array, side: Array, solutions: Array) -> None:
    (fixed, gram, regularization, nonnegative) = held
    (start, index, weight, target) = entries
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
                scaled = weight[entry] * other[i]
                line = matrix[i]
                for j in range(i + 1):
                    line[j] += scaled * other[j]
        if start[row] < start[row + 1] and nonnegative:
            _by_descent(matrix, side, solutions[row])
        elif start[row] < start[row + 1]:
            _by_cholesky(matrix, side, solutions[row])


def gram_of(factors: Array) -> Array:
    return np.einsum("ij,ik->jk", factors, factors, dtype=np.float64)


def half_step(fixed: FixedSide, start: Array, index: Array, values: Array) -> Array:
    """Solve for the factors of each run of `index`. A row with no interactions gets zeros.

    >>> half_step(FixedSide(np.array([[2.0]]), None, 0, False), np.array([0, 1]), np.array([0]), np.array([6.0]))
    array([[3.]], dtype=float32)
    """
    rank = fixed.factors.shape[1]
    target = owned(values, np.float64)
    weight = np.ones(len(target)) if fixed.gram is None else target - 1
    entries = Entries(owned(start, np.int64), owned(index, np.int64), weight, target)
    gram = np.zeros((rank, rank)) if fixed.gram is None else owned(fixed.gram, np.float64)
    held = FixedSide(owned(fixed.factors, np.float64), gram, float(fixed.regularization), fixed.nonnegative)
    solutions = np.zeros((len(start) - 1, rank))
    _solve(held, entries, np.empty((rank, rank)), np.empty(rank), solutions)
    return solutions.astype(np.float32)
