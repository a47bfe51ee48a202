"""A cycle as the networks see it. Training and inference both go through here."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Flags, Floats, Ints
from cellgauge.numerics.onnx import Inputs

CHANNELS = (
    *("current, C", "voltage, V", "temperature, Celsius", "time, h", "charge moved", "charge to come", "dV/dQ"),
    *("current on the way up, C", "voltage on the way up, less this, V"),
)
"""Wang 2025 also feeds in the cycle's number. A pack in service does not know it, and it gives the label away."""
INPUT_POINTS = 36
REST_WEIGHT = 0.1
"""Inputs are spaced by the charge that moves, so that a long trickle does not fill them. Time counts this much."""
RELAXES_V = 0.12
MIN_HEARD_SHARE = 0.9
"""Of a cycle's time, for how much a cell's voltage must be known."""
TRAITS = ("current", "depth", "temperature", "voltage", "unsteadiness")
"""What is compared to tell whether a cycle is like those that a network was trained on."""


@dataclass(frozen=True)
class Curves:
    """One row for each cell and cycle."""

    hours: Floats  # (rows,)
    c_rate: Floats  # (rows, points), and so are the others
    voltage_v: Floats
    temperature_c: Floats
    up_c_rate: Floats
    up_v: Floats
    """For a discharge: the current of the charge before it at the same SOC, and how much higher the voltage was.

    Both are 0 where that is not known. They tell a cell's resistance from its capacity.
    """

    @classmethod
    def plain(cls, hours: float, c_rate: Floats, voltage_v: Floats, temperature_c: Floats) -> Self:
        """One cycle of a string, whose cells share `c_rate`."""
        shared = np.full(len(voltage_v), hours), np.broadcast_to(c_rate, voltage_v.shape)
        return cls(*shared, voltage_v, temperature_c, *np.zeros((2, *voltage_v.shape)))

    @classmethod
    def of(cls, summary: CycleSummary, before: CycleSummary | None = None) -> "Curves":
        """`before` is the pack's last cycle."""
        trace = summary.trace
        c_rate, voltage_v, temperature_c = map(np.array, (trace.current_a, trace.voltage_v, trace.temperature_c))
        curves = cls.plain(trace.duration_s / 3600, c_rate / summary.rated_ah, voltage_v, temperature_c)
        return curves.after(cls.of(before)) if before and retraces(summary, before) else curves

    @classmethod
    def joined(cls, parts: "list[Curves]") -> Self:
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.hours)

    def __getitem__(self, rows: Ints | Flags) -> "Curves":
        return Curves(*(array[rows] for array in vars(self).values()))

    @property
    def moved(self) -> Floats:
        """The charge since the start, in rated capacities, at the end of each span."""
        return self.c_rate.cumsum(axis=1) * self.hours[:, None] / self.c_rate.shape[1]

    @property
    def charging(self) -> Flags:
        return self.c_rate.sum(axis=1) > 0

    @property
    def traces(self) -> tuple[Floats, ...]:
        return self.c_rate, self.voltage_v, self.temperature_c, self.up_c_rate, self.up_v

    def after(self, charge: "Curves") -> "Curves":
        """This discharge of a string, with the charge that it retraces."""
        up, down = (
            each.moved[0] - each.c_rate[0] * each.hours[0] / each.c_rate.shape[1] / 2 for each in (charge, self)
        )
        up = np.maximum.accumulate(up - charge.moved[0, -1])
        known = down >= up[0]
        up_c_rate, *up_v = (known * np.interp(down, up, row) for row in (charge.c_rate[0], *charge.voltage_v))
        return replace(self, up_c_rate=up_c_rate + 0 * self.c_rate, up_v=np.array(up_v) - known * self.voltage_v)

    def between(self, first: Floats, last: Floats, points: int) -> "Curves":
        """A part of each cycle, given in shares of its duration."""
        edges = first[:, None] + (last - first)[:, None] * np.linspace(0, 1, points + 1)
        return Curves(self.hours * (last - first), *self._means(edges))

    def inputs(self) -> Inputs:
        """(rows, CHANNELS, INPUT_POINTS). Charge is in rated capacities.

        Cells of one health differ in resistance, and so in voltage, but much less in its slope.
        """
        pace = np.abs(self.c_rate)
        edges = even_shares(pace / (pace.mean(axis=1, keepdims=True) + 1e-9) + REST_WEIGHT, INPUT_POINTS)
        c_rate, voltage_v, temperature_c, *up = self._means(edges)
        elapsed_h, each = self.hours[:, None] * edges[:, 1:], c_rate * self.hours[:, None] * np.diff(edges)
        moved = each.cumsum(axis=1)
        run, rise_v = (np.gradient(y, axis=1) for y in (moved - each / 2, voltage_v - self._volts_per_c() * c_rate))
        slope = np.arcsinh(10 * rise_v * run / (run**2 + 1e-6)).clip(-2, 4.5)
        channels = [c_rate, voltage_v, temperature_c, elapsed_h, moved, moved[:, -1:] - moved, slope, *up]
        return np.stack(channels, axis=1).astype(np.float32)

    def _volts_per_c(self) -> Floats:
        """The resistance that a restless load shows, and 0 under a steady one. (rows, 1)"""
        bend_c, bend_v = np.diff(self.c_rate, 2), np.diff(self.voltage_v, 2)
        restless = np.median(bend_c**2, axis=1) / (np.median(bend_c**2, axis=1) + 1e-3)
        return (restless * (bend_c * bend_v).sum(axis=1) / ((bend_c**2).sum(axis=1) + 0.01))[:, None]

    def _means(self, edges: Floats) -> list[Floats]:
        """Of each trace between these shares of the duration, by a cubic through its integral."""
        points = self.c_rate.shape[1]
        place = edges * points
        span = np.minimum(place.astype(int), points - 1)
        into, at = place - span, (np.arange(len(self))[:, None], span)
        means = []
        for values in self.traces:
            padded = np.pad(values, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
            opening, closing = (padded[:, :-2] + values) / 2, (values + padded[:, 2:]) / 2
            integral = (values.cumsum(axis=1) - values)[at] + values[at] * into**2 * (3 - 2 * into)
            integral += into * (1 - into) * (opening[at] * (1 - into) - closing[at] * into)
            means.append(np.diff(integral) / np.diff(place))
        return means

    def traits(self) -> Floats:
        """(rows, TRAITS). Means are over charge, not time, so that a long trickle does not decide them."""
        weight = np.abs(self.c_rate) + 1e-9
        weight /= weight.sum(axis=1, keepdims=True)
        return np.column_stack(
            [
                (weight * np.abs(self.c_rate)).sum(axis=1),
                np.abs(self.moved[:, -1]),
                (weight * self.temperature_c).sum(axis=1),
                (weight * self.voltage_v).sum(axis=1),
                np.abs(np.diff(self.c_rate)).mean(axis=1),
            ]
        )


def retraces(summary: CycleSummary, before: CycleSummary) -> bool:
    """Whether a discharge starts where the charge before it ended, with no cycle lost between them."""
    if (before.kind, summary.kind) != ("charge", "discharge") or before.cell_count != summary.cell_count:
        return False
    relaxed_v = np.median(np.subtract(before.cells.end_voltage_v, summary.cells.start_voltage_v))
    return bool(abs(relaxed_v) < RELAXES_V) and min(before.cells.heard_share) >= MIN_HEARD_SHARE


def interpolate(at: Floats, known: Floats, values: Floats) -> Floats:
    """`np.interp` for each row, where each row of `known` rises from 0 to 1."""
    apart = 2.0 * np.arange(len(known))[:, None]
    inside = at.clip(1e-9, 1 - 1e-9) + apart
    return np.interp(inside, (known + apart).ravel(), np.broadcast_to(values, known.shape).ravel())


def running_share(weights: Floats) -> Floats:
    """Of each row's total, at every edge of its spans."""
    totals = np.pad(weights.cumsum(axis=1), ((0, 0), (1, 0)))
    return totals / totals[:, -1:]


def even_shares(weights: Floats, count: int) -> Floats:
    """The shares of the duration that cut each row into `count` pieces of equal weight."""
    return interpolate(np.linspace(0, 1, count + 1), running_share(weights), np.linspace(0, 1, weights.shape[1] + 1))
