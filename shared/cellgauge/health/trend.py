"""One history's rate of fade, and the cycles that further fade will take if nothing else is known.

The constants were tuned on the generated fleets of benchmarks/forecast.py.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from cellgauge.health.history import MIN_TREND_CYCLES, History
from cellgauge.numerics.arrays import Floats

DRAWS = 1000
"""The number of Monte Carlo draws from a trend or a sibling."""
RECENT_SHARE = 0.3
"""The last share of a history, over which the recent rate is fitted."""
INDEPENDENT_POINTS = 6
"""Tracked values are correlated, so a line is taken to rest on at most this many independent points."""
MIN_SCATTER = 0.001
"""The floor of the scatter of SOH about a line, in the error of its slope."""
CHANGE_STD = 0.7
"""How far the recent rate is expected to lie from the whole history's, as a share of the faster."""
SPEED_UP_FACTOR = 1.4
"""The factor on a recent rise of the rate, because a knee steepens."""
SLOW_DOWN_FACTOR = 0.25
"""The factor on a recent fall of the rate, because a lull ends."""
DRIFT_STD = 0.2
"""The least standard deviation of the logarithm of the rate to come."""
DRIFT_STD_BY_REACH = 0.2
"""The further standard deviation for each unit of log(1 + fade ahead / fade seen)."""
DRIFT_STD_BY_CHANGE = 0.4
"""The further standard deviation for each unit of the rate's relative change."""
KNEE_SKEW = 1.8
"""The drift towards faster fade, over that towards slower. The median drift stays zero."""
MIN_RATE = 1e-12
"""The floor of a drawn rate, which keeps the cycles left finite."""

_NORMAL = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)


def normal_draws(rng: np.random.Generator) -> Floats:
    """`DRAWS` standard normal numbers, stratified and antithetic, so that their median has no sampling error."""
    half = rng.permutation(_NORMAL[DRAWS // 2 :]) * rng.choice([-1, 1], DRAWS // 2)
    return np.concatenate([half, -half])


@dataclass(frozen=True)
class Line:
    """A straight line through a history."""

    rate: float
    """SOH lost per equivalent full cycle."""
    rate_std: float
    scatter: float
    """The RMS of SOH about the line."""

    @classmethod
    def through(cls, history: History, share: float) -> Self:
        """The line by weighted least squares, over the last `share` of the history."""
        cycles, _, soh, soh_std = history.columns()
        since = cycles[-1] - max(share * history.cycles_seen, MIN_TREND_CYCLES)
        first = max(min(int(np.searchsorted(cycles, since, "right")) - 1, len(cycles) - 4), 0)
        cycles, soh, weight = cycles[first:], soh[first:], soh_std[first:] ** -2
        cycle_offset, soh_offset = cycles - np.average(cycles, weights=weight), soh - np.average(soh, weights=weight)
        spread = np.average(cycle_offset**2, weights=weight)
        slope = np.average(cycle_offset * soh_offset, weights=weight) / spread
        scatter = np.sqrt(np.average((soh_offset - slope * cycle_offset) ** 2, weights=weight))
        return cls(-slope, max(scatter, MIN_SCATTER) / np.sqrt(spread * min(len(cycles), INDEPENDENT_POINTS)), scatter)


class Trend:
    """The rate of fade to expect of a history that `has_trend`: that of its whole line, moved towards the recent one.

    `rate` and `rate_std` are in SOH per equivalent full cycle. `fade_seen` is the SOH lost over the history, at the
    faster of the two lines' rates.
    """

    def __init__(self, history: History) -> None:
        self.whole, self.recent = whole, recent = Line.through(history, 1), Line.through(history, RECENT_SHARE)
        faster = max(whole.rate, recent.rate, whole.rate_std)
        gain = 1 / (1 + (recent.rate_std / (CHANGE_STD * faster)) ** 2)
        change = gain * (recent.rate - whole.rate)
        factor = SPEED_UP_FACTOR if change > 0 else SLOW_DOWN_FACTOR
        self.rate = whole.rate + factor * max(change, -abs(whole.rate))
        self.rate_std = whole.rate_std
        self.fade_seen = faster * history.cycles_seen
        self._changed = abs(change) / faster

    def cycles_to_lose(self, fade: Floats, rng: np.random.Generator) -> Floats:
        """Draws of the equivalent full cycles in which SOH falls by `fade`. Both are (DRAWS,)."""
        reach = np.log1p(np.median(fade) / self.fade_seen)
        drift_std = np.hypot(DRIFT_STD + DRIFT_STD_BY_REACH * reach, DRIFT_STD_BY_CHANGE * self._changed)
        drift = drift_std * normal_draws(rng)
        rate = (self.rate + self.rate_std * normal_draws(rng)) * np.exp(np.where(drift > 0, KNEE_SKEW, 1) * drift)
        return fade / np.maximum(rate, MIN_RATE)
