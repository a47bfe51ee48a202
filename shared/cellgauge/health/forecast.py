"""How long until a pack reaches its end of life, from its own history of SOH and its siblings'.

The pack's own trend and each sibling give draws of the cycles left. They are pooled as a mixture, not averaged, so
that the band widens where they disagree.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from cellgauge.health.history import LEAST_CYCLES, LEAST_POINTS, History
from cellgauge.health.precedent import Precedent, precedent
from cellgauge.health.trend import DRAWS, Trend, normal_draws
from cellgauge.messages import END_OF_LIFE
from cellgauge.numerics.arrays import Floats

__all__ = ["Forecast", "History", "Span", "forecast"]

QUANTILES = (0.05, 0.5, 0.95)
OWN_WEIGHT = 0.015
"""Of the pack's own trend, where a sibling that explains its history and has lived all the way ahead has up to 1."""
LEAST_WITNESSED = 0.05
COUNTED_SHARE = 0.01
"""A sibling with less of the weight than this is not said to be among those that the forecast rests on."""
HORIZON = 50.0
"""No figure is given beyond so many times the cycles that have been seen."""
LEAP_S = 365 * 86400.0
"""A longer step between two points, or one back, is a clock being set."""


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
    """The pack's own."""
    note: str | None = None
    siblings: int = 0
    """How many it rests on."""

    def __str__(self) -> str:
        if not self.cycles_left or (self.note and not self.cycles_left.expected):
            return self.note or ""
        days = f", or {self.time_left_s.in_words('days', 86400)}" if self.time_left_s else ""
        return self.cycles_left.in_words("equivalent full cycles") + days


TOO_YOUNG = Forecast(note=f"it needs {LEAST_POINTS} estimates of SOH, over {LEAST_CYCLES:g} equivalent full cycles")


def forecast(history: History, end_of_life: float = END_OF_LIFE, siblings: Iterable[History] = ()) -> Forecast:
    """`siblings` are the histories of other packs of the same make, of any age."""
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

    precedents = [precedent(history, sibling, fade_ahead, np.random.default_rng(1)) for sibling in siblings]
    draws, weights = [each.cycles_left for each in precedents], _weights(precedents)
    if trend:
        shown = 1 / (1 + (2 * soh_std / trend.fade_seen) ** 2)
        draws.append(trend.cycles_to_lose(fade_ahead, rng))
        weights.append(np.full(DRAWS, OWN_WEIGHT * shown))
    shares = np.sum(weights, axis=1) / np.sum(weights)

    horizon = HORIZON * max(each.cycles_seen for each in (history, *siblings))
    left = [float(cycles) if cycles <= horizon else None for cycles in _quantiles(draws, weights)]
    cycle_s, note = _seconds_per_cycle(history), None
    if left[1] is None:
        note = "no fade shows yet"
    elif cycle_s is None:
        note = f"the time left needs {LEAST_CYCLES:g} equivalent full cycles of its own"
    return Forecast(
        Span(*(cycles and round(cycles, 1) for cycles in left)),
        None if cycle_s is None else Span(*(cycles and round(cycles * cycle_s, 0) for cycles in left)),
        round(float(trend.rate), 8) if trend else None,
        note,
        int(np.sum(shares[: len(siblings)] >= COUNTED_SHARE)),
    )


def _weights(precedents: list[Precedent]) -> list[Floats]:
    """A sibling counts by its likeness, and by how much of the way ahead it has lived.

    One that has outlasted the others counts in full, however little it has faded. Else only the short-lived would.
    """

    def weighed(each: Precedent, witnessed: Floats) -> Floats:
        return each.likeness * witnessed.clip(LEAST_WITNESSED, 1) ** 2

    if not precedents:
        return []
    by_fade = [weighed(each, each.fade_witnessed) for each in precedents]
    usual = max(_quantiles([each.cycles_left for each in precedents], by_fade)[1], 1e-9)
    return [weighed(each, np.maximum(each.fade_witnessed, each.cycles_witnessed / usual)) for each in precedents]


def _quantiles(draws: list[Floats], weights: list[Floats]) -> Floats:
    values, weight = np.concatenate(draws), np.concatenate(weights)
    order = np.argsort(values)
    return np.interp(QUANTILES, (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum(), values[order])


def _seconds_per_cycle(history: History) -> float | None:
    """Over the later half of the history."""
    if history.cycles_seen < LEAST_CYCLES:
        return None
    at, time_s, *_ = history.columns()
    later = min(np.searchsorted(at, (at[0] + at[-1]) / 2), np.searchsorted(at, at[-1]) - 1)
    step_s, moved = np.diff(time_s[later:]), np.diff(at[later:])
    timed = (step_s >= 0) & (step_s < LEAP_S)
    return float(step_s[timed].sum() / max(moved[timed].sum(), 1e-9))
