"""Which packs of one cell type are out of line: each pack's SOH against the others' trend over throughput.

The trend is made of medians, so that the packs that are sought do not pull it towards themselves. Throughput counts
only since a pack was first heard, so the trend need not start at 100 %, and packs' unknown earlier use is part of the
scatter around it.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cellgauge.health.history import History
from cellgauge.numerics.arrays import Flags, Floats

LEAST_PACKS = 5
GROUP, MOST_GROUPS, SLOPE_SAMPLE = 30, 8, 200
"""Fade is not linear and packs drift apart, so each group of packs of like throughput has its own line and scatter."""
FALSE_ALARMS, LEAST_SIGMAS = 0.01, 3.5
"""The limit rises with the fleet, so that about this share of healthy fleets of any size has an outlier by chance."""
LEAST_SCATTER, SCATTER_OF_FADE = 0.01, 0.1
"""Healthy packs differ by at least so much SOH, and by this share of what they have lost."""
EARLY_SHARE, FADING_SIGMAS = 0.25, 2.0
_MAD_TO_STD = 1.4826


@dataclass(frozen=True)
class FleetTrend:
    """`cycles`, `soh` and `reach` are the trend's corners. The other arrays have an entry for each pack."""

    cycles: Floats
    soh: Floats
    reach: Floats
    """How far from the trend a pack with a usual band may be."""
    expected: Floats
    sigmas: Floats
    """How far above the trend the pack is, given the packs' scatter, its own band and the trend's doubt there."""
    outlying: Flags

    def loses_faster(self, past: History) -> bool:
        """Whether a pack has lost more than the trend since it was first heard. Earlier use cannot explain that."""
        if len(past.points) < 2:
            return False
        cycles, _, soh, std = past.columns()
        early = np.flatnonzero(cycles <= cycles[0] + EARLY_SHARE * past.cycles_seen)
        first, above = early[std[early].argmin()], soh - np.interp(cycles, self.cycles, self.soh)
        return bool(above[first] - above[-1] > FADING_SIGMAS * np.hypot(std[first], std[-1]))


def fleet_trend(cycles: Floats, soh: Floats, soh_std: Floats) -> FleetTrend | None:
    """`cycles` are equivalent full ones. None for too few packs to tell which is the odd one."""
    if (count := len(soh)) < LEAST_PACKS:
        return None
    groups = np.array_split(np.argsort(cycles, kind="stable"), min(max(count // GROUP, 1), MOST_GROUPS))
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
        """Between packs' true SOH, and of a usual pack's estimate."""
        least = np.maximum(LEAST_SCATTER, SCATTER_OF_FADE * (trend[0] - level))
        return np.maximum(np.interp(at, middles, scatter), least) ** 2, np.interp(at, middles, usual_std) ** 2

    between, usual = variances(cycles, expected)
    doubt = np.empty(count)
    for group in groups:
        doubt[group] = _doubt_of_line(cycles[group])
    sigmas = (soh - expected) / np.sqrt(between + soh_std**2 + doubt * (between + usual))
    limit = max(LEAST_SIGMAS, NormalDist().inv_cdf(1 - FALSE_ALARMS / 2 / count))
    reach = limit * np.sqrt(np.add(*variances(corners, trend)) * (1 + np.median(doubt)))
    return FleetTrend(corners, trend, reach, expected, sigmas, np.abs(sigmas) > limit)


def _line(cycles: Floats, soh: Floats) -> tuple[float, float]:
    """The slope and intercept by Siegel's repeated medians. Use does not make a pack healthier, so it never rises."""
    step = -(-len(soh) // SLOPE_SAMPLE)
    run, rise = (np.subtract.outer(each[::step], each[::step]) for each in (cycles, soh))
    slopes = [np.median(up[along != 0] / along[along != 0]) for along, up in zip(run, rise, strict=True) if along.any()]
    slope = min(float(np.median(slopes)), 0.0) if slopes else 0.0
    return slope, float(np.median(soh - slope * cycles))


def _robust_std(residuals: Floats) -> float:
    """From the median absolute residual. A few residuals about their own line understate it."""
    return float(_MAD_TO_STD * np.median(np.abs(residuals)) * (1 + 2 / len(residuals)))


def _doubt_of_line(cycles: Floats) -> Floats:
    """The variance at each pack of a line through the others, over one pack's. It is large for a pack far from them."""
    offsets = cycles - cycles.mean()
    leverage = np.minimum(1 / len(cycles) + offsets**2 / max(float(offsets @ offsets), 1e-9), 1 - 1e-9)
    return np.pi / 2 * leverage / (1 - leverage)
