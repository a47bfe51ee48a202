"""A forecast from one sibling: its fade curve is laid over the pack's history, and read on from there.

Two things are unknown: the place on the sibling's curve that the pack has reached, and the pack's pace, in the
sibling's cycles for each of its own. Their posterior is computed on a grid. The place comes from SOH and from the
curve's shape, never from the count of cycles, since either pack may have been worn when it was first tracked.

The constants were tuned on the generated fleets of benchmarks/forecast.py.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from cellgauge.health.history import History
from cellgauge.health.trend import DRAWS, RECENT_SHARE, Trend, normal_draws
from cellgauge.numerics.arrays import Floats

PLACES = 15
"""The number of places on the grid."""
LOG_PACES = np.linspace(-3, 3, 61)
"""The grid of the pace's natural logarithm."""
PACE_STD = 0.2
"""The scale of the prior of the log pace, which is a Student's t."""
PACE_DEGREES = 3
"""That prior's degrees of freedom: most packs age like their siblings, and a few far from it."""
LEVEL_STD = 0.015
"""The standard deviation of SOH between two packs at the same stage of life, besides the errors of tracking."""
MATCHED_POINTS = 14
"""The number of means to which the pack's history is reduced for matching."""
MISFIT_PER_STD = 0.5
"""The expected misfit of a point, as a share of its stated standard deviation."""
MISFIT_PER_FADE = 0.15
"""The further misfit, as a share of the fade since that point."""
MISFIT_PER_UNSEEN_FADE = 0.3
"""The further misfit, as a share of the fade that lies outside the sibling's history."""
DRIFT_STD = 0.1
"""The least standard deviation of the log pace to come."""
DRIFT_STD_BY_PACE = 0.15
"""The further standard deviation for each unit of the log pace so far."""
DRIFT_STD_BY_MISFIT = 0.1
"""The further standard deviation for each unit of the normalised RMS misfit."""
DRIFT_STD_UNSEEN = 0.5
"""The further standard deviation if all the fade ahead comes before the sibling's history begins."""
FAR_SOH = 3.0
"""How far in SOH a fade curve is continued beyond each end, which is further than any forecast reads it."""


@dataclass(frozen=True)
class SiblingForecast:
    """One sibling's forecast. The arrays are (DRAWS,), and count the pack's own equivalent full cycles."""

    cycles_left: Floats
    cycles_observed: Floats
    """The part of `cycles_left` that the sibling's history covers."""
    fade_observed: Floats
    """The share of the fade to come that the sibling's history covers."""
    likeness: float
    """From 0 to 1: how well the sibling's curve explains the pack's history."""


class FadeCurve:
    """A history made to fall steadily by isotonic regression, and continued straight beyond both ends."""

    def __init__(self, history: History) -> None:
        at, _, soh, soh_std = history.columns()
        self.trend, self.soh_std = Trend(history), float(np.median(soh_std))
        fit = isotonic_regression(soh, weights=soh_std**-2, increasing=False)
        starts = fit.blocks[:-1]
        at = np.r_[at[0], np.add.reduceat(at * soh_std**-2, starts) / fit.weights, at[-1]]
        soh = np.r_[fit.x[0], fit.x[starts], fit.x[-1]] - 1e-9 * np.arange(len(at))
        self.first_at, self.last_at, self.first_soh, self.last_soh = at[0], at[-1], soh[0], soh[-1]
        early_fade = (soh[0] - np.interp(at[0] + RECENT_SHARE * history.cycles_seen, at, soh)) / RECENT_SHARE
        before, after = FAR_SOH / np.maximum([early_fade / history.cycles_seen, self.trend.rate], self.trend.rate_std)
        self._at, self._soh = np.r_[at[0] - before, at, at[-1] + after], np.r_[soh[0] + FAR_SOH, soh, soh[-1] - FAR_SOH]

    def soh_at(self, cycles: Floats) -> Floats:
        """The SOH after these equivalent full cycles."""
        return np.interp(cycles, self._at, self._soh)

    def cycles_at(self, soh: Floats) -> Floats:
        """The equivalent full cycles at which the curve reaches each SOH."""
        return np.interp(-soh, -self._soh, self._at)

    def unseen(self, soh: Floats) -> Floats:
        """How far each SOH lies outside what was tracked."""
        return np.abs(soh - soh.clip(self.last_soh, self.first_soh))


def sibling_forecast(
    history: History, sibling: History, fade_ahead: Floats, rng: np.random.Generator
) -> SiblingForecast:
    """Forecast a pack's life from one `sibling`, whose history `has_trend`.

    `fade_ahead` is (DRAWS,) draws of the SOH that the pack has yet to lose.
    """
    curve = FadeCurve(sibling)
    places, prior = _prior(history, curve)
    chi_squared = _misfit(history, curve, places)
    posterior = prior * np.exp((chi_squared.min() - chi_squared) / 2)
    drawn = np.searchsorted(np.cumsum(posterior), rng.permutation(np.arange(DRAWS) + 0.5) / DRAWS * posterior.sum())
    place, log_pace = places[drawn // len(LOG_PACES)], LOG_PACES[drawn % len(LOG_PACES)]

    start = curve.soh_at(place)
    end = start - fade_ahead
    seen_start, seen_end = (soh.clip(curve.last_soh, curve.first_soh) for soh in (start, end))
    fade_beyond = np.clip(curve.last_soh - end, 0, fade_ahead)
    reached = np.maximum(curve.cycles_at(end + fade_beyond), place)
    cycles = reached - place + curve.trend.cycles_to_lose(fade_beyond, rng)
    observed = reached.clip(curve.first_at, curve.last_at) - place.clip(curve.first_at, curve.last_at)

    unseen_share = np.clip(start - curve.first_soh, 0, fade_ahead) / fade_ahead
    misfit = min(chi_squared.min() / MATCHED_POINTS, 16) ** 0.5
    drift_variance = DRIFT_STD**2 + (DRIFT_STD_BY_PACE * np.mean(log_pace)) ** 2 + (DRIFT_STD_BY_MISFIT * misfit) ** 2
    drift = np.sqrt(drift_variance + (DRIFT_STD_UNSEEN * unseen_share) ** 2) * normal_draws(rng)
    pace = np.exp(log_pace + drift)
    likeness = posterior.sum() / (1 + chi_squared.min() / MATCHED_POINTS) ** 4
    return SiblingForecast(cycles / pace, observed / pace, (seen_start - seen_end) / fade_ahead, float(likeness))


def _prior(history: History, curve: FadeCurve) -> tuple[Floats, Floats]:
    """The places to try, in the sibling's cycles, and the prior probability of each place and pace."""
    *_, soh, soh_std = history.points[-1]
    level_std = np.sqrt(LEVEL_STD**2 + soh_std**2 + curve.soh_std**2)
    first, last = curve.cycles_at(soh + level_std * np.array([2.5, -2.5]))
    places = np.linspace(first, last, PLACES)
    of_place = np.exp(-(((curve.soh_at(places) - soh) / level_std) ** 2) / 2)
    of_pace = (1 + (LOG_PACES / PACE_STD) ** 2 / PACE_DEGREES) ** (-(PACE_DEGREES + 1) / 2)
    return places, np.outer(of_place / of_place.sum(), of_pace / of_pace.sum())


def _misfit(history: History, curve: FadeCurve, places: Floats) -> Floats:
    """Chi-squared of the history about the curve, by place and pace. A constant offset is no misfit."""
    all_at, _, all_soh, all_std = history.columns()
    starts, weight = np.unique(np.arange(MATCHED_POINTS) * len(all_at) // MATCHED_POINTS), all_std**-2
    at, soh, soh_std = np.add.reduceat([all_at, all_soh, all_std] * weight, starts, 1) / np.add.reduceat(weight, starts)
    expected = curve.soh_at(places[:, None, None] + np.exp(LOG_PACES)[:, None] * (at - all_at[-1]))
    unseen = np.abs(curve.unseen(expected) - curve.unseen(expected[..., -1:])).clip(max=np.ptp(soh))
    variance = MISFIT_PER_STD**2 * (soh_std**2 + curve.soh_std**2) + (MISFIT_PER_FADE * (soh - soh[-1])) ** 2
    precision, residual = 1 / (variance + (MISFIT_PER_UNSEEN_FADE * unseen) ** 2), soh - expected
    offset = np.average(residual, axis=-1, weights=precision, keepdims=True)
    return np.sum(precision * (residual - offset) ** 2, axis=-1)
