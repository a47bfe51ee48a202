"""What a capacity test of a whole series string says of each cell. docs/soh-tracker.md gives the equations.

A string is empty when its weakest cell is, so the test measures the least of the cells' capacities. Every other cell is
above that by a gap which the test does not measure. Arrays are (cells,), and in shares of the rating.
"""

from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.special import log_ndtr, softmax

from cellgauge.health.track import SENSOR_GAIN_STD, SOH_WALK_PER_ROOT_CYCLE, SOH_WALK_PER_ROOT_DAY
from cellgauge.learning.spread import PRIOR_STD, SHARE_STD, SWING
from cellgauge.numerics.arrays import Floats

CELL_SPREAD_STD = float(PRIOR_STD[SWING])
"""The standard deviation of a cell's SOH about its string's mean, before the cells have been compared."""
MIN_OWN_STD = 0.001
"""The least error of a cell's own, which keeps its density wider than a step of the grid."""
GRID_POINTS = 2000
"""The points over which the distribution of the least SOH is integrated."""
MAX_HIDDEN_GAP = 0.06
"""The most by which the true weakest cell is expected to lie below the one that seems weakest, as an RMS. A normal
spread would put it further in a long string, but makers match their cells. Set by hand."""

Ratios = tuple[Floats, Floats]
"""Each cell's capacity over the mean cell's, and its standard deviation, from `CellSpread.ratios`."""


class Gaps(NamedTuple):
    """How far each cell's SOH is above the string's."""

    weakest: int
    """The cell that is taken for the weakest."""
    gap: Floats
    variance: Floats
    """The mean squared error of `gap`. It is 0 for a cell that is surely the weakest."""

    @classmethod
    def of_cells(cls, soh: Floats, own_variance: Floats) -> "Gaps":
        """The gaps between estimates whose errors, apart from one that all share, are independent and normal."""
        gap, own_std = soh - soh.min(), np.maximum(np.sqrt(own_variance), MIN_OWN_STD)
        least = np.linspace((gap - 5 * own_std).min(), (gap + 5 * own_std).min(), GRID_POINTS)[:, None]
        normalised = (least - gap) / own_std
        log_above = log_ndtr(-normalised)
        # The chance that this cell is at this point of the grid, and that every other cell is above it.
        chance = softmax(-(normalised**2) / 2 - np.log(own_std) + log_above.sum(axis=1, keepdims=True) - log_above)
        hidden_variance = min(float((chance * least**2).sum()), MAX_HIDDEN_GAP**2)
        variance = np.maximum(own_std**2 * (1 - 2 * chance.sum(axis=0)) + hidden_variance, 0)
        return cls(int(soh.argmin()), gap, variance + (SHARE_STD * gap) ** 2)

    @classmethod
    def of_extremes(cls, soh: Floats, lowest: int, series: int) -> "Gaps":
        """The gaps of a pack that reports extremes. The `lowest` entry stands for the weakest of `series` cells.

        The lowest voltage is not always one cell's, so the entries differ by less than the cells do.
        """
        unseen = cls.of_cells(np.zeros(series), np.full(series, CELL_SPREAD_STD**2)).variance[0]
        return cls(lowest, np.maximum(soh - soh[lowest], 0), np.where(np.arange(len(soh)) == lowest, 0, unseen))


def own_variance(soh: Floats, variance: Floats, ratios: Ratios | None) -> Floats:
    """The part of each cell's `variance` that the other cells do not share.

    `ratios` is the learner's comparison of the cells. An estimate that departs from it is doubted by as much.
    """
    compared = np.full(len(soh), CELL_SPREAD_STD**2)
    if ratios:
        ratio, ratio_std = ratios
        mean_soh = np.median(soh / ratio)
        compared = (mean_soh * ratio_std) ** 2 + (soh - mean_soh * ratio) ** 2
    return np.minimum(variance, compared + variance - variance.min())


def after_test(
    soh: Floats, variance: Floats, own: Floats, gaps: Gaps, tested_soh: float, std: float
) -> tuple[Floats, Floats]:
    """Each cell's SOH and its variance, after the string was measured at `tested_soh` with a standard deviation.

    `own` is the part of `variance` that the cells do not share.
    """
    weakest_variance, innovation = variance[gaps.weakest], tested_soh - soh[gaps.weakest]
    gain = 1 - std**2 / (weakest_variance + innovation**2 + std**2)
    # A cell that is known far better than the weakest, as from a test of its own, cannot share all of its error.
    share = np.minimum(4 * variance / weakest_variance, 1)
    moved = np.maximum(soh + share * gain * innovation, soh[gaps.weakest] + gain * innovation)
    # A band grows only by as much of its step as the shared error does not explain.
    return moved, np.minimum(gain * std**2 + gaps.variance, np.maximum(variance, own + (moved - soh) ** 2))


def surprise_variance(step: Floats, variance: Floats, weakest: int) -> Floats:
    """What the other cells' variance gains if a test moved them by a `step` that the weakest's band does not explain.

    One cell may then have failed alone, so each of the others is as likely to be where it was.
    """
    unexplained = np.maximum(step**2 - 4 * (variance[weakest] + SENSOR_GAIN_STD**2), 0)
    return np.where(np.arange(len(step)) == weakest, 0, unexplained / 2)


class StringResult(BaseModel):
    """The string's SOH at its last test. That is known well even while it is not known which cell sets it."""

    model_config = ConfigDict(frozen=True)

    soh: float
    variance: float
    """It grows with use and time."""

    def aged(self, cycles: float, days: float) -> "StringResult":
        """After so many equivalent full cycles and days of SOH's random walk."""
        walked = SOH_WALK_PER_ROOT_CYCLE**2 * cycles + SOH_WALK_PER_ROOT_DAY**2 * days
        return StringResult(soh=self.soh, variance=self.variance + walked)

    def rerated(self, rating_ratio: float) -> "StringResult":
        """Under a corrected rating. `rating_ratio` is the old rating over the new."""
        return StringResult(soh=self.soh * rating_ratio, variance=self.variance * rating_ratio**2)

    def std_of(self, soh: float) -> float:
        """The RMS error of `soh` as the string's SOH, by the test alone."""
        return float(np.sqrt(self.variance + SENSOR_GAIN_STD**2 + (soh - self.soh) ** 2))
