"""The range and the ticks of a chart's axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from cellgauge.numerics.arrays import Floats
from cellgauge.offline.pack_report.document import Period
from cellgauge.offline.pack_report.wording import DAY_S, HOUR_S, date_of, number, time_unit

MOST_STEPS = 5
"""The most steps between an axis' ticks. More labels would collide on a phone."""
CLOCK_STEPS_S = (60, 300, 900, 1800, *(HOUR_S * n for n in (1, 2, 3, 6, 12)), *(DAY_S * n for n in (1, 2, 4, 7, 14)))
"""The steps that a dated axis may have, below a month."""
MONTH_S = 30.44 * DAY_S
"""The mean length of a month."""


@dataclass(frozen=True)
class Axis:
    """A range in the data's own units, with each tick's value and label."""

    low: float
    high: float
    ticks: list[tuple[float, str]]
    label: str = ""

    def share(self, values: ArrayLike) -> Floats:
        """How far along the axis each value lies, from 0 to 1. None becomes NaN."""
        return ((np.array(values, float) - self.low) / (self.high - self.low)).clip(0, 1)


def _round_step(span: float) -> float:
    power = 10.0 ** math.floor(math.log10(span / MOST_STEPS))
    return next(power * times for times in (1, 2, 5, 10, 20) if power * times * MOST_STEPS >= span * (1 - 1e-9))


def _ticks(low: float, high: float, step: float, name: Callable[[float], str]) -> list[tuple[float, str]]:
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(count * step, name(count * step)) for count in counts]


def value_axis(*values: ArrayLike, least_span: float, label: str = "") -> Axis:
    """An axis that holds every value, and ends on round numbers. `least_span` keeps noise from filling the chart."""
    every = np.concatenate([np.array(each, float).ravel() for each in values])
    known = every[np.isfinite(every)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    margin = max(least_span - (high - low), 0) / 2
    step = _round_step(high - low + 2 * margin)
    low, high = step * math.floor((low - margin) / step + 1e-9), step * math.ceil((high + margin) / step - 1e-9)
    return Axis(low, high, _ticks(low, high, step, lambda value: number(value, 6)), label)


def cell_axis(cells: int) -> Axis:
    """An axis over the cells' numbers, from 1."""
    step = 1 if cells <= 16 else _round_step(cells / 2)
    ticks = _ticks(1, cells, step, lambda value: f"{value:.0f}")
    return Axis(0.5, cells + 0.5, ticks if step <= 2 else [(1, "1"), *ticks], "Cell")


def time_axis(period: Period) -> Axis:
    """An axis over the whole period, in the log's seconds. It is labelled with dates if the log has them."""
    low_s, high_s = period.start_s, max(period.end_s, period.start_s + 60)
    if (zero_s := period.zero_s) is None:
        size_s, unit = time_unit(period)
        step_s = size_s * _round_step((high_s - low_s) / size_s / 1.2)
        ticks = _ticks(low_s, high_s, step_s, lambda time_s: number(time_s / size_s, 7))
        return Axis(low_s, high_s, ticks, f"{unit.capitalize()} of the log")
    first, last = date_of(zero_s + low_s), date_of(zero_s + high_s)
    if step_s := next((step for step in CLOCK_STEPS_S if step * MOST_STEPS >= high_s - low_s), 0):
        form = "%d %b" if step_s >= DAY_S else "%H:%M"
        ticks = _ticks(
            zero_s + low_s, zero_s + high_s, step_s, lambda at: date_of(at).strftime(form if at % DAY_S else "%d %b")
        )
    else:
        months = (high_s - low_s) / MONTH_S / MOST_STEPS
        step = next((step for step in (1, 2, 3, 6) if step >= months), 12 * math.ceil(months / 12))
        starts = [
            datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC)
            for month in range(12 * first.year, 12 * last.year + 12, step)
        ]
        ticks = [(start.timestamp(), f"{start:%b %Y}") for start in starts if first <= start <= last]
    return Axis(low_s, high_s, [(at - zero_s, name) for at, name in ticks])
