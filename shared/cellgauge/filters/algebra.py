"""Small matrices, in place. Their sizes are known when compiling, so the loops unroll."""

import math
from typing import Any

from numpy.typing import NDArray

from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes

Vector = NDArray[Any]
"""Of lanes, with a length that is known when compiling."""
Matrix = NDArray[Any]
_TINY = 1e-60
"""Added where a number may shrink step after step, to keep it out of the slow, denormal range."""


@kernel
def dot(first: Vector, second: Vector) -> Lanes:
    """The inner product of two vectors."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def multiply(matrix: Matrix, vector: Vector, out: Vector) -> None:
    """Write the product of a matrix and a vector into `out`."""
    for row in range(len(out)):
        out[row] = dot(matrix[row], vector)


@kernel
def symmetric_entry(covariance: Matrix, first: int, second: int) -> Lanes:
    """An entry of a covariance, of which only the lower triangle is kept up."""
    return covariance[max(first, second), min(first, second)]


@kernel
def project_covariance(covariance: Matrix, jacobian: Vector, cross_covariance: Vector) -> Lanes:
    """For a measurement's Jacobian H, add P H' to `cross_covariance`, which must be zeros. Returns H P H'."""
    for row in range(len(jacobian)):
        for column in range(len(jacobian)):
            cross_covariance[row] += symmetric_entry(covariance, row, column) * jacobian[column]
    return dot(jacobian, cross_covariance)


@kernel
def scale_state(covariance: Matrix, state: int, factor: Lanes, added_variance: Lanes) -> None:
    """Predict the covariance for one state that is multiplied by `factor` and gains `added_variance`."""
    for other in range(len(covariance)):
        covariance[max(state, other), min(state, other)] = symmetric_entry(covariance, state, other) * factor + _TINY
    covariance[state, state] = covariance[state, state] * factor + added_variance


@kernel
def kalman_update(
    state: Vector, covariance: Matrix, cross_covariance: Vector, precision: Lanes, innovation: Lanes
) -> None:
    """x += K innovation and P -= K H P, with K = P H' / S. `cross_covariance` is P H', and `precision` is 1 / S."""
    for first in range(len(state)):
        gain = cross_covariance[first] * precision
        state[first] += gain * innovation
        for second in range(len(state)):  # of a fixed length, so that it unrolls
            if second <= first:
                covariance[first, second] -= gain * cross_covariance[second]


@kernel
def cholesky(matrix: Matrix, root: Matrix) -> None:
    """Write the lower Cholesky factor into `root`. A pivot that rounding has made negative is taken as nearly 0."""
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
