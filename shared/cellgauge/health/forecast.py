"""How long until a pack reaches its end of life, from its own history of SOH.

Fade is taken to be a straight line through the later part of that history, whose rate then drifts, and rises more
often than it falls: cells that have faded steadily for long tend to reach a knee.
"""

from dataclasses import astuple, dataclass

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.special import ndtri

from cellgauge.messages import END_OF_LIFE
from cellgauge.numerics.arrays import Floats

MOST_POINTS, LEAST_POINTS, LEAST_CYCLES = 200, 8, 5.0
RECENT_SHARES = (0.15, 0.3, 0.6, 1.0)
"""Each of these last shares of the history gives a rate. They count equally, and their spread is part of the band."""
SPEEDING, SPEEDING_STD = 0.4, 0.45
"""The logarithm of the mean rate to come over the rate so far, for each `FADE_AHEAD` of SOH that is still to go."""
FADE_AHEAD, LEAST_DRIFT_STD = 0.15, 0.15
INDEPENDENT_POINTS = 6
"""Tracked values lean on one another, so a window is taken to hold no more separate readings than this."""
BAND = (0.05, 0.95)
HORIZON = 50.0
"""No figure is given beyond so many times the cycles that have been seen."""
DRAWS = 1000
LEAP_S = 365 * 86400.0
"""A longer step between two points, or one back, is a clock being set."""


class History(BaseModel):
    """The weakest cell's SOH, thinned evenly so that a whole life fits."""

    model_config = ConfigDict(frozen=True)

    points: list[tuple[float, float, float, float]] = []
    """Equivalent full cycles, time_s, SOH and its standard deviation."""

    def after(self, cycles: float, time_s: float, soh: float, soh_std: float) -> "History":
        points = [*self.points, (round(cycles, 4), time_s, round(float(soh), 5), round(float(soh_std), 5))]
        if len(points) > MOST_POINTS:
            at = np.array(points)[:, 0]
            del points[1 + int(np.argmin(at[2:] - at[:-2]))]
        return History(points=points)

    def rerated(self, size: float) -> "History":
        """`size` is the old rating over the new."""
        return History(points=[(at * size, time_s, soh * size, std * size) for at, time_s, soh, std in self.points])


@dataclass(frozen=True)
class Span:
    """The median and a 90 % band. None is further off than the history can tell."""

    low: float | None
    expected: float | None
    high: float | None

    def in_words(self, unit: str, size: float = 1) -> str:
        low, expected, high = ("far more" if each is None else f"{each / size:,.0f}" for each in astuple(self))
        return f"{expected} {unit} ({low} to {high})"


@dataclass(frozen=True)
class Forecast:
    cycles_left: Span | None = None
    """Equivalent full ones, from now."""
    time_left_s: Span | None = None
    """From now, if the pack is used as it lately was."""
    fade_per_cycle: float | None = None
    note: str | None = None

    def __str__(self) -> str:
        if self.note or not (self.cycles_left and self.time_left_s):
            return self.note or ""
        return f"{self.cycles_left.in_words('equivalent full cycles')}, or {self.time_left_s.in_words('days', 86400)}"


def forecast(history: History, end_of_life: float = END_OF_LIFE) -> Forecast:
    at, time_s, soh, soh_std = np.reshape(history.points, (-1, 4)).T
    if len(soh) and soh[-1] + 2 * soh_std[-1] <= end_of_life:
        return Forecast(Span(0, 0, 0), Span(0, 0, 0), note="it has reached its end of life")
    if len(soh) < LEAST_POINTS or np.ptp(at) < LEAST_CYCLES:
        return Forecast(note=f"it needs {LEAST_POINTS} estimates of SOH, over {LEAST_CYCLES:g} equivalent full cycles")
    rng = np.random.default_rng(0)
    lines = np.array([_line(at, soh, soh_std, share) for share in RECENT_SHARES])
    rate, rate_std, scatter = np.repeat(lines, DRAWS // len(lines), axis=0).T
    level, pace, drift = (rng.permutation(ndtri((np.arange(DRAWS) + 0.5) / DRAWS)) for _ in range(3))
    ahead = np.maximum(soh[-1] - end_of_life + np.hypot(soh_std[-1], scatter) * level, 0)
    reach = np.sqrt(np.minimum(ahead / FADE_AHEAD, 2))
    speeding = np.exp(SPEEDING * reach + np.hypot(SPEEDING_STD * reach, LEAST_DRIFT_STD) * drift)
    cycles = ahead / np.maximum((rate + rate_std * pace) * speeding, 1e-12)
    left = [float(n) if n <= HORIZON * np.ptp(at) else None for n in np.quantile(cycles, [BAND[0], 0.5, BAND[1]])]
    later = min(np.searchsorted(at, (at[0] + at[-1]) / 2), np.searchsorted(at, at[-1]) - 1)
    step_s, moved = np.diff(time_s[later:]), np.diff(at[later:])
    timed = (step_s >= 0) & (step_s < LEAP_S)
    cycle_s = step_s[timed].sum() / max(moved[timed].sum(), 1e-9)
    return Forecast(
        Span(*(n and round(n, 1) for n in left)),
        Span(*(n and round(n * cycle_s, 0) for n in left)),
        round(float(np.median(lines[:, 0])), 8),
        None if left[1] is not None else "no fade shows yet",
    )


def _line(at: Floats, soh: Floats, soh_std: Floats, share: float) -> tuple[float, float, float]:
    """Over the last `share` of the history: the fade per cycle, its standard deviation, and SOH's scatter."""
    first = min(int(np.searchsorted(at, at[-1] - max(share * np.ptp(at), LEAST_CYCLES), "right")) - 1, len(at) - 4)
    at, soh, weight = at[max(first, 0) :], soh[max(first, 0) :], soh_std[max(first, 0) :] ** -2
    apart, above = at - np.average(at, weights=weight), soh - np.average(soh, weights=weight)
    spread = np.average(apart**2, weights=weight)
    slope = np.average(apart * above, weights=weight) / spread
    scatter = np.sqrt(np.average((above - slope * apart) ** 2, weights=weight))
    return -slope, max(scatter, 0.001) / np.sqrt(spread * min(len(at), INDEPENDENT_POINTS)), scatter
