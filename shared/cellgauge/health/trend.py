"""One history's rate of fade, and the cycles that further fade will take if nothing else is known."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from cellgauge.health.history import LEAST_CYCLES, History
from cellgauge.numerics.arrays import Floats

DRAWS = 1000
RECENT_SHARE = 0.3
INDEPENDENT_POINTS = 6
"""Tracked values lean on one another, so a window is taken to hold no more separate readings than this."""
LEAST_SCATTER = 0.001
CHANGE_STD = 0.7
"""How far the recent rate is expected to lie from the whole history's, as a share of the faster."""
SPEEDING_KEPT, SLOWING_KEPT = 1.4, 0.25
"""The share of that change that lasts. A knee steepens, and a lull ends."""
DRIFT_STD, DRIFT_STD_BY_REACH, DRIFT_STD_BY_CHANGE = 0.2, 0.2, 0.4
"""Of the logarithm of the rate to come: the least, and more for a far extrapolation and for a rate that has changed."""
KNEE_SKEW = 1.8
"""The drift towards faster fade is so many times that towards slower. Its median is zero."""
SLOWEST = 1e-12

_NORMAL = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)


def normal_draws(rng: np.random.Generator) -> Floats:
    """Stratified, and in opposite pairs, so that their median carries no sampling error."""
    half = rng.permutation(_NORMAL[DRAWS // 2 :]) * rng.choice([-1, 1], DRAWS // 2)
    return np.concatenate([half, -half])


@dataclass(frozen=True)
class Line:
    rate: float
    """SOH lost per equivalent full cycle."""
    rate_std: float
    scatter: float

    @classmethod
    def through(cls, history: History, share: float) -> Self:
        """By weighted least squares, over the last `share` of the history."""
        at, _, soh, soh_std = history.columns()
        since = at[-1] - max(share * history.cycles_seen, LEAST_CYCLES)
        first = max(min(int(np.searchsorted(at, since, "right")) - 1, len(at) - 4), 0)
        at, soh, weight = at[first:], soh[first:], soh_std[first:] ** -2
        apart, above = at - np.average(at, weights=weight), soh - np.average(soh, weights=weight)
        spread = np.average(apart**2, weights=weight)
        slope = np.average(apart * above, weights=weight) / spread
        scatter = np.sqrt(np.average((above - slope * apart) ** 2, weights=weight))
        return cls(-slope, max(scatter, LEAST_SCATTER) / np.sqrt(spread * min(len(at), INDEPENDENT_POINTS)), scatter)


class Trend:
    """Of a history that `has_trend`."""

    def __init__(self, history: History) -> None:
        self.whole, self.recent = whole, recent = Line.through(history, 1), Line.through(history, RECENT_SHARE)
        faster = max(whole.rate, recent.rate, whole.rate_std)
        gain = 1 / (1 + (recent.rate_std / (CHANGE_STD * faster)) ** 2)
        change = gain * (recent.rate - whole.rate)
        kept = SPEEDING_KEPT if change > 0 else SLOWING_KEPT
        self.rate = whole.rate + kept * max(change, -abs(whole.rate))
        self.rate_std = whole.rate_std
        self.fade_seen = faster * history.cycles_seen
        self._changed = abs(change) / faster

    def cycles_to_lose(self, fade: Floats, rng: np.random.Generator) -> Floats:
        """One draw for each draw of `fade`."""
        reach = np.log1p(np.median(fade) / self.fade_seen)
        drift_std = np.hypot(DRIFT_STD + DRIFT_STD_BY_REACH * reach, DRIFT_STD_BY_CHANGE * self._changed)
        drift = drift_std * normal_draws(rng)
        rate = (self.rate + self.rate_std * normal_draws(rng)) * np.exp(np.where(drift > 0, KNEE_SKEW, 1) * drift)
        return fade / np.maximum(rate, SLOWEST)
