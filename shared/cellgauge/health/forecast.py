"""The remaining life of a pack, from its own history of SOH and those of its siblings: other packs of its make.

The pack's own trend and each sibling give Monte Carlo draws of the cycles left. The draws are pooled as a mixture, not
averaged, so that the band widens where they disagree.

The weights were tuned on the generated fleets of benchmarks/forecast.py, and the limits set by hand.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from cellgauge.health.history import MIN_TREND_CYCLES, MIN_TREND_POINTS, History
from cellgauge.health.sibling import SiblingForecast, sibling_forecast
from cellgauge.health.trend import DRAWS, Trend, normal_draws
from cellgauge.messages import END_OF_LIFE
from cellgauge.numerics.arrays import Floats

__all__ = ["Forecast", "History", "Span", "forecast"]

QUANTILES = (0.05, 0.5, 0.95)
"""The low end of the band, the median and the high end."""
OWN_WEIGHT = 0.015
"""The weight of the pack's own trend. A sibling that matches the pack and has lived all the way ahead has up to 1."""
MIN_OBSERVED_SHARE = 0.05
"""A sibling is weighted as if it had lived through at least this share of the way ahead."""
COUNTED_SHARE = 0.01
"""A sibling with a smaller share of the weight is not counted in `Forecast.siblings`."""
HORIZON_FACTOR = 50.0
"""No figure is given beyond this multiple of the cycles in the longest history."""
CLOCK_JUMP_S = 365 * 86400.0
"""A longer step between two points of a history, or a step back, is taken as a clock being set."""


@dataclass(frozen=True)
class Span:
    """The median and a 90 % band. None is further off than the history can tell."""

    low: float | None
    expected: float | None
    high: float | None

    def in_words(self, unit: str, unit_size: float = 1) -> str:
        """As in "400 days (250 to 900)". `unit_size` is the size of `unit` in the span's own unit."""
        low, expected, high = ("far more" if each is None else f"{each / unit_size:,.0f}" for each in astuple(self))
        return f"{expected} {unit} ({low} to {high})"


@dataclass(frozen=True)
class Forecast:
    """The life that a pack has left. A field is None where there is too little to go on, and `note` says why."""

    cycles_left: Span | None = None
    """The equivalent full cycles from now."""
    time_left_s: Span | None = None
    """The time from now, if the pack is used as it lately was."""
    fade_per_cycle: float | None = None
    """The SOH that the pack's own trend loses in an equivalent full cycle."""
    note: str | None = None
    siblings: int = 0
    """The number of siblings that the forecast rests on."""

    def __str__(self) -> str:
        if not self.cycles_left or (self.note and not self.cycles_left.expected):
            return self.note or ""
        days = f", or {self.time_left_s.in_words('days', 86400)}" if self.time_left_s else ""
        return self.cycles_left.in_words("equivalent full cycles") + days


TOO_YOUNG = Forecast(
    note=f"it needs {MIN_TREND_POINTS} estimates of SOH, over {MIN_TREND_CYCLES:g} equivalent full cycles"
)


def forecast(history: History, end_of_life: float = END_OF_LIFE, siblings: Iterable[History] = ()) -> Forecast:
    """The life left until SOH falls to `end_of_life`. `siblings` are the histories of other packs, of any age."""
    siblings = [sibling for sibling in siblings if sibling.has_trend]
    if not history.points:
        return TOO_YOUNG
    *_, soh, soh_std = history.points[-1]
    if soh + 2 * soh_std <= end_of_life:
        return Forecast(Span(0, 0, 0), Span(0, 0, 0), note="it has reached its end of life")
    if not (history.has_trend or siblings):
        return TOO_YOUNG
    rng, trend = np.random.default_rng(0), Trend(history) if history.has_trend else None
    level_std = np.hypot(soh_std, trend.recent.scatter if trend else 0)
    fade_ahead = np.maximum(soh - end_of_life + level_std * normal_draws(rng), 1e-15)

    forecasts = [sibling_forecast(history, sibling, fade_ahead, np.random.default_rng(1)) for sibling in siblings]
    draws, weights = [each.cycles_left for each in forecasts], _weights(forecasts)
    if trend:
        significance = 1 / (1 + (2 * soh_std / trend.fade_seen) ** 2)
        draws.append(trend.cycles_to_lose(fade_ahead, rng))
        weights.append(np.full(DRAWS, OWN_WEIGHT * significance))
    shares = np.sum(weights, axis=1) / np.sum(weights)

    horizon = HORIZON_FACTOR * max(each.cycles_seen for each in (history, *siblings))
    left = [float(cycles) if cycles <= horizon else None for cycles in _quantiles(draws, weights)]
    cycle_s, note = _seconds_per_cycle(history), None
    if left[1] is None:
        note = "no fade shows yet"
    elif cycle_s is None:
        note = f"the time left needs {MIN_TREND_CYCLES:g} equivalent full cycles of its own"
    return Forecast(
        Span(*(cycles and round(cycles, 1) for cycles in left)),
        None if cycle_s is None else Span(*(cycles and round(cycles * cycle_s, 0) for cycles in left)),
        round(float(trend.rate), 8) if trend else None,
        note,
        int(np.sum(shares[: len(siblings)] >= COUNTED_SHARE)),
    )


def _weights(forecasts: list[SiblingForecast]) -> list[Floats]:
    """The weight of each sibling's draws: by its likeness, and by how much of the way ahead it has lived.

    A sibling that has outlasted the others counts in full, however little it has faded. Otherwise only the short-lived
    would count.
    """

    def weighed(each: SiblingForecast, observed: Floats) -> Floats:
        return each.likeness * observed.clip(MIN_OBSERVED_SHARE, 1) ** 2

    if not forecasts:
        return []
    by_fade = [weighed(each, each.fade_observed) for each in forecasts]
    median_cycles = max(_quantiles([each.cycles_left for each in forecasts], by_fade)[1], 1e-9)
    return [weighed(each, np.maximum(each.fade_observed, each.cycles_observed / median_cycles)) for each in forecasts]


def _quantiles(draws: list[Floats], weights: list[Floats]) -> Floats:
    """The weighted `QUANTILES` of all draws together."""
    values, weight = np.concatenate(draws), np.concatenate(weights)
    order = np.argsort(values)
    return np.interp(QUANTILES, (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum(), values[order])


def _seconds_per_cycle(history: History) -> float | None:
    """The time that an equivalent full cycle took in the later half of the history. None if that is too short."""
    if history.cycles_seen < MIN_TREND_CYCLES:
        return None
    cycles_at, time_s, *_ = history.columns()
    middle = np.searchsorted(cycles_at, (cycles_at[0] + cycles_at[-1]) / 2)
    later = min(middle, np.searchsorted(cycles_at, cycles_at[-1]) - 1)
    step_s, moved = np.diff(time_s[later:]), np.diff(cycles_at[later:])
    timed = (step_s >= 0) & (step_s < CLOCK_JUMP_S)
    return float(step_s[timed].sum() / max(moved[timed].sum(), 1e-9))
