"""Screening measured capacities before they become labels. The constants were set by hand."""

import numpy as np
from scipy.ndimage import median_filter

from cellgauge.numerics.arrays import Flags, Floats

MAX_DEVIATION = 0.06
"""A capacity further than this share from the median of its neighbours is a fault of the test, not of the cell."""
FADE_PER_CYCLE = 0.002
"""The standard deviation of SOH that a measurement gains for each equivalent full cycle from the cycle that it labels.
"""
MAX_LABEL_STD = 0.02
"""The largest standard deviation of SOH that a label may have."""
VOTE_STD = 0.015
"""No measurement counts as surer than this in the weighted median, so one mistyped test cannot outvote the rest."""
OUTLIER_STDS = 4.0
"""A measurement further from that median, in standard deviations, is left out."""


def consistent(soh: Floats) -> Flags:
    """Which of one cell's SOH measurements, in their order, agree with their neighbours. NaN does not."""
    known, found = np.isfinite(soh), np.zeros(len(soh), bool)
    if known.any():
        usual = median_filter(soh[known], 7, mode="nearest")
        found[known] = (np.abs(soh[known] - usual) <= MAX_DEVIATION * usual) & (soh[known] > 0.05)
    return found


def label(away_cycles: Floats, soh: Floats, std: Floats) -> Floats:
    """Each cell's SOH at one cycle, from the measurements around it, or NaN where they are too few or disagree.

    `soh` and `std` are (measurements, cells). `away_cycles` is each one's distance in equivalent full cycles.
    """
    near = FADE_PER_CYCLE * away_cycles <= max(2 * MAX_LABEL_STD, FADE_PER_CYCLE * away_cycles.min())
    variance, soh = std[near] ** 2 + (FADE_PER_CYCLE * away_cycles[near, None]) ** 2, soh[near]
    weight = np.where((variance < (2 * MAX_LABEL_STD) ** 2) & np.isfinite(soh), 1 / variance, 0)
    soh, votes = np.nan_to_num(soh), np.minimum(weight, VOTE_STD**-2)
    order = soh.argsort(axis=0)
    passed = np.take_along_axis(votes, order, 0).cumsum(axis=0)
    median = np.take_along_axis(soh, np.take_along_axis(order, (passed >= passed[-1] / 2).argmax(axis=0)[None], 0), 0)
    odd = (soh - median) ** 2 * votes > OUTLIER_STDS**2
    weight[odd] = 0
    settled = (weight.sum(axis=0) > MAX_LABEL_STD**-2) & ((votes * odd).sum(axis=0) < 0.4 * votes.sum(axis=0))
    return np.where(settled, (weight * soh).sum(axis=0) / np.maximum(weight.sum(axis=0), 1), np.nan)
