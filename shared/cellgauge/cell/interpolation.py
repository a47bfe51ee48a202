"""Interpolation between the knots of a cell's tables, as the knots to use and their weights."""

import numpy as np

from cellgauge.numerics.arrays import Floats, Ints

COLD_GROWTH_PER_K = 0.03
WARM_GROWTH_PER_K = 0.012
"""How resistance is taken to change beyond the coldest and the warmest knot: typical of lithium-ion cells."""


def linear(knots: Floats, at: Floats) -> tuple[Ints, Floats]:
    """The two knots around each point and their weights, both (points, 2). Flat beyond the ends."""
    at = np.clip(at, knots[0], knots[-1])
    low = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
    share = (at - knots[low]) / (knots[low + 1] - knots[low])
    return np.column_stack([low, low + 1]), np.column_stack([1 - share, share])


def lagrange(knots: Floats, at: Floats) -> tuple[Ints, Floats]:
    """Lagrange weights of the three nearest knots (Wang 2025, Eq. 6), both (points, 3). Flat beyond the ends.

    The three are chosen per interval, not per point, so that the curve has no jumps.
    With fewer than three knots, the spare weights are 0.
    """
    at = np.clip(at, knots[0], knots[-1])
    used = min(len(knots), 3)
    low = np.clip(np.searchsorted(knots, at) - 1, 0, max(len(knots) - 2, 0))
    padded = np.concatenate([[-np.inf], knots, [np.inf, np.inf]])
    below_is_nearer = knots[low] - padded[low] < padded[low + 3] - knots[np.minimum(low + 1, len(knots) - 1)]
    first = np.clip(low - below_is_nearer, 0, len(knots) - used)
    index = first[:, None] + np.minimum(np.arange(3), used - 1)
    weight = np.zeros(index.shape)
    for k in range(used):
        others = [knots[index[:, j]] for j in range(used) if j != k]
        weight[:, k] = np.prod([(at - other) / (knots[index[:, k]] - other) for other in others], axis=0)
    return index, weight


def log_growth_beyond(knots_c: Floats, temperature_c: Floats) -> Floats:
    """The logarithm of the factor on resistance at temperatures outside the knots; 0 within."""
    colder_k, warmer_k = np.maximum(knots_c[0] - temperature_c, 0), np.maximum(temperature_c - knots_c[-1], 0)
    return COLD_GROWTH_PER_K * colder_k - WARM_GROWTH_PER_K * warmer_k


def as_matrix(interpolation: tuple[Ints, Floats], knots: int) -> Floats:
    """The same weights as (points, knots), to multiply a table by."""
    index, weight = interpolation
    matrix = np.zeros((len(index), knots))
    np.add.at(matrix, (np.arange(len(index))[:, None], index), weight)
    return matrix
