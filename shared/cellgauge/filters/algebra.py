"""Small matrices, in place. Their sizes are known when compiling, so the loops unroll."""

import math
from typing import Any

from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes

Vector = Any
Matrix = Any
_TINY = 1e-60
"""Added where a number may shrink step after step, to keep it out of the slow, denormal range."""


@kernel
def dot(first: Vector, second: Vector) -> Lanes:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def multiply(matrix: Matrix, vector: Vector, out: Vector) -> None:
    for row in range(len(out)):
        out[row] = dot(matrix[row], vector)


@kernel
def entry(covariance: Matrix, first: int, second: int) -> Lanes:
    """A covariance is symmetric, so only its lower triangle is kept up."""
    return covariance[max(first, second), min(first, second)]


@kernel
def project(covariance: Matrix, slopes: Vector, with_state: Vector) -> Lanes:
    """For a measurement with these slopes by the states: its covariance with each, and its variance."""
    for row in range(len(slopes)):
        for column in range(len(slopes)):
            with_state[row] += entry(covariance, row, column) * slopes[column]
    return dot(slopes, with_state)


@kernel
def scale_state(covariance: Matrix, state: int, kept: Lanes, added: Lanes) -> None:
    """The covariance once one state has been multiplied by `kept`, and has taken on the variance `added`."""
    for other in range(len(covariance)):
        covariance[max(state, other), min(state, other)] = entry(covariance, state, other) * kept + _TINY
    covariance[state, state] = covariance[state, state] * kept + added


@kernel
def absorb(state: Vector, covariance: Matrix, with_state: Vector, precision: Lanes, innovation: Lanes) -> None:
    """Kalman's update, from a measurement's covariance with each state and the inverse of its own variance."""
    for first in range(len(state)):
        gain = with_state[first] * precision
        state[first] += gain * innovation
        for second in range(len(state)):  # of a fixed length, so that it unrolls
            if second <= first:
                covariance[first, second] -= gain * with_state[second]


@kernel
def cholesky(matrix: Matrix, root: Matrix) -> None:
    """The lower triangle of `root`. A pivot that rounding has made negative is taken as nearly 0."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            left = matrix[row, column]
            for earlier in range(column):
                left -= root[row, earlier] * root[column, earlier]
            if column < row:
                root[row, column] = left / root[column, column]
            else:
                root[row, row] = math.sqrt(max(left, 1e-14 * matrix[row, row] + _TINY))


@kernel
def solve(root: Matrix, vector: Vector) -> None:
    """Replace `vector` by x, where root root' x = vector."""
    size = len(vector)
    for row in range(size):
        for column in range(row):
            vector[row] -= root[row, column] * vector[column]
        vector[row] /= root[row, row]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= root[column, row] * vector[column]
        vector[row] /= root[row, row]


@kernel
def triangulate(columns: Matrix, root: Matrix) -> None:
    """The papers' Tria: a lower triangle with root root' = columns columns', by Gram-Schmidt. It spoils `columns`."""
    for row in range(len(root)):
        root[row, row] = math.sqrt(dot(columns[row], columns[row]) + _TINY)
        inverse = 1 / root[row, row]
        for below in range(row + 1, len(root)):
            root[below, row] = dot(columns[below], columns[row]) * inverse + _TINY
            for column in range(columns.shape[1]):
                columns[below, column] -= root[below, row] * inverse * columns[row, column]
