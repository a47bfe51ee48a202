"""Which packs of one cell type are out of line: each pack's SOH against the others' trend over throughput.

The trend is made of medians, so that the packs that are sought do not pull it towards themselves. Throughput counts
only since a pack was first heard, so the trend need not start at 100 %, and packs' unknown earlier use is part of the
scatter around it.

Unless a constant gives its origin, it was set by hand.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cellgauge.health.history import History
from cellgauge.numerics.arrays import Flags, Floats

MIN_PACKS = 5
"""With fewer packs, the odd one cannot be told from the others."""
GROUP_PACKS = 30
"""Fade is not linear and packs drift apart, so each group of this many of like throughput has its own line."""
MAX_GROUPS = 8
"""A larger fleet has larger groups."""
MAX_SLOPE_PACKS = 200
"""The most packs that a slope is taken from, since its cost grows with their square."""
FALSE_ALARM_RATE = 0.01
"""The share of healthy fleets, of any size, that should have an outlier by chance. It sets the limit."""
MIN_OUTLIER_STDS = 3.5
"""The lowest that the limit can be, in standard deviations."""
MIN_SCATTER = 0.01
"""The least standard deviation of SOH between healthy packs."""
SCATTER_PER_FADE = 0.1
"""That standard deviation is also at least this share of the SOH that they have lost."""
EARLY_SHARE = 0.25
"""A pack's starting SOH is its surest estimate in this first share of its history."""
FADING_STDS = 2.0
"""The standard deviations by which a pack must have lost more than the trend to be fading fast."""
_MAD_TO_STD = 1.4826
"""A normal distribution's standard deviation over its median absolute deviation."""


@dataclass(frozen=True)
class FleetTrend:
    """A fleet's SOH over throughput, as a piecewise linear trend, and each pack's place beside it.

    `cycles`, `soh` and `tolerance` are at the trend's corners. The other arrays are (packs,).
    """

    cycles: Floats
    soh: Floats
    tolerance: Floats
    """How far from the trend the SOH of a pack with a usual band may be."""
    expected: Floats
    """The trend's SOH at each pack's throughput."""
    z_score: Floats
    """The standard deviations above the trend, from the packs' scatter, the pack's band and the trend's error."""
    outlying: Flags
    """Whether each pack is beyond the limit, on either side."""

    def loses_faster(self, past: History) -> bool:
        """Whether a pack has lost more than the trend since it was first heard. Earlier use cannot explain that."""
        if len(past.points) < 2:
            return False
        cycles, _, soh, std = past.columns()
        early = np.flatnonzero(cycles <= cycles[0] + EARLY_SHARE * past.cycles_seen)
        first, above = early[std[early].argmin()], soh - np.interp(cycles, self.cycles, self.soh)
        return bool(above[first] - above[-1] > FADING_STDS * np.hypot(std[first], std[-1]))


def fleet_trend(cycles: Floats, soh: Floats, soh_std: Floats) -> FleetTrend | None:
    """The trend of a fleet, or None if it is too small. The arrays are (packs,), and `cycles` equivalent full ones."""
    if (count := len(soh)) < MIN_PACKS:
        return None
    groups = np.array_split(np.argsort(cycles, kind="stable"), min(max(count // GROUP_PACKS, 1), MAX_GROUPS))
    middles = np.array([np.median(cycles[group]) for group in groups])
    lines = np.array([_line(cycles[group], soh[group]) for group in groups])
    corners = np.array([cycles.min(), *middles, cycles.max()])
    slopes, intercepts = lines[[0, *range(len(groups)), -1]].T
    trend = intercepts + slopes * corners
    expected = np.interp(cycles, corners, trend)

    usual_std = np.array([np.median(soh_std[group]) for group in groups])
    spread = np.array([_robust_std((soh - expected)[group]) for group in groups])
    scatter = np.sqrt(np.maximum(spread**2 - usual_std**2, 0))

    def variances(at: Floats, level: Floats) -> tuple[Floats, Floats]:
        """The variance of true SOH between packs, and that of a usual pack's estimate."""
        least = np.maximum(MIN_SCATTER, SCATTER_PER_FADE * (trend[0] - level))
        return np.maximum(np.interp(at, middles, scatter), least) ** 2, np.interp(at, middles, usual_std) ** 2

    between, usual = variances(cycles, expected)
    line_variance = np.empty(count)
    for group in groups:
        line_variance[group] = _line_variance(cycles[group])
    z_score = (soh - expected) / np.sqrt(between + soh_std**2 + line_variance * (between + usual))
    limit = max(MIN_OUTLIER_STDS, NormalDist().inv_cdf(1 - FALSE_ALARM_RATE / 2 / count))
    tolerance = limit * np.sqrt(np.add(*variances(corners, trend)) * (1 + np.median(line_variance)))
    return FleetTrend(corners, trend, tolerance, expected, z_score, np.abs(z_score) > limit)


def _line(cycles: Floats, soh: Floats) -> tuple[float, float]:
    """The slope and intercept by Siegel's repeated medians. Use does not make a pack healthier, so it never rises."""
    step = -(-len(soh) // MAX_SLOPE_PACKS)
    run, rise = (np.subtract.outer(each[::step], each[::step]) for each in (cycles, soh))
    slopes = [np.median(up[along != 0] / along[along != 0]) for along, up in zip(run, rise, strict=True) if along.any()]
    slope = min(float(np.median(slopes)), 0.0) if slopes else 0.0
    return slope, float(np.median(soh - slope * cycles))


def _robust_std(residuals: Floats) -> float:
    """A standard deviation from the median absolute residual, raised because a few residuals understate it."""
    return float(_MAD_TO_STD * np.median(np.abs(residuals)) * (1 + 2 / len(residuals)))


def _line_variance(cycles: Floats) -> Floats:
    """The variance at each pack of a line through the others, over one pack's. It is large far from the others."""
    offsets = cycles - cycles.mean()
    leverage = np.minimum(1 / len(cycles) + offsets**2 / max(float(offsets @ offsets), 1e-9), 1 - 1e-9)
    return np.pi / 2 * leverage / (1 - leverage)
