"""Screening measured capacities before they become labels."""

import numpy as np
from scipy.ndimage import median_filter

from cellgauge.numerics.arrays import Flags, Floats

ODD_LABEL = 0.06
"""A capacity this share away from the median of its neighbours is a fault of the test, not of the cell."""
FADE_PER_CYCLE = 0.002
"""How much less certain a measurement is as a label, for each equivalent full cycle between the two."""
MAX_LABEL_STD, VOTE_STD, ODD_STDS = 0.02, 0.015, 4.0
"""In a vote, no measurement counts as surer than VOTE_STD, so one mistyped test cannot outvote the rest."""


def sound(soh: Floats) -> Flags:
    """Which of one cell's capacities, in their order, agree with those around them. NaN does not."""
    known, found = np.isfinite(soh), np.zeros(len(soh), bool)
    if known.any():
        usual = median_filter(soh[known], 7, mode="nearest")
        found[known] = (np.abs(soh[known] - usual) <= ODD_LABEL * usual) & (soh[known] > 0.05)
    return found


def label(away_cycles: Floats, soh: Floats, std: Floats) -> Floats:
    """Each cell's SOH from the measurements around one cycle, or NaN. `soh` and `std` are (measurements, cells)."""
    near = FADE_PER_CYCLE * away_cycles <= max(2 * MAX_LABEL_STD, FADE_PER_CYCLE * away_cycles.min())
    variance, soh = std[near] ** 2 + (FADE_PER_CYCLE * away_cycles[near, None]) ** 2, soh[near]
    weight = np.where((variance < (2 * MAX_LABEL_STD) ** 2) & np.isfinite(soh), 1 / variance, 0)
    soh, votes = np.nan_to_num(soh), np.minimum(weight, VOTE_STD**-2)
    order = soh.argsort(axis=0)
    passed = np.take_along_axis(votes, order, 0).cumsum(axis=0)
    median = np.take_along_axis(soh, np.take_along_axis(order, (passed >= passed[-1] / 2).argmax(axis=0)[None], 0), 0)
    odd = (soh - median) ** 2 * votes > ODD_STDS**2
    weight[odd] = 0
    settled = (weight.sum(axis=0) > MAX_LABEL_STD**-2) & ((votes * odd).sum(axis=0) < 0.4 * votes.sum(axis=0))
    return np.where(settled, (weight * soh).sum(axis=0) / np.maximum(weight.sum(axis=0), 1), np.nan)
