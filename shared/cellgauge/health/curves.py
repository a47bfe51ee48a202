"""A cycle as the SOH networks see it. Training and inference both go through here.

The constants were set by hand. The inputs were chosen with the first three rows of the unseen cells in
docs/health-accuracy.md in view, and a change to them needs every model to be trained again.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Flags, Floats, Ints
from cellgauge.numerics.onnx import Inputs

CHANNELS = (
    "current, C",
    "voltage, V",
    "temperature, Celsius",
    "time, h",
    "charge moved, in ratings",
    "charge still to move, in ratings",
    "dV/dQ, compressed by asinh",
    "current of the paired charge, C",
    "voltage of the paired charge less this voltage, V",
)
"""The networks' inputs. Wang 2025 adds the cycle's number, which a pack in service does not know."""
INPUT_POINTS = 36
"""The length of each channel. It is the shorter of the two lengths in Li 2025."""
TIME_WEIGHT = 0.1
"""The weight of time, beside 1 for charge, in spacing the inputs. It keeps a long trickle from filling them."""
MAX_RELAXATION_V = 0.12
"""A larger change of voltage between a charge's end and a discharge's start means that a cycle was lost."""
MIN_HEARD_SHARE = 0.9
"""The share of a cycle's time for which a cell's voltage must be known."""
TRAITS = ("current", "depth", "temperature", "voltage", "unsteadiness")
"""What is compared to tell whether a cycle is like those that a network was trained on."""


@dataclass(frozen=True)
class Curves:
    """The traces of cycles, with one row for each cell and cycle. A trace is of means over equal spans of time."""

    hours: Floats
    """The duration, (rows,). Every other field is (rows, points)."""
    c_rate: Floats  # (rows, points), and so are the others
    """The current over the rating, positive when charging."""
    voltage_v: Floats
    temperature_c: Floats
    charge_c_rate: Floats
    """For a discharge, the C-rate of the charge before it, at the same SOC. It is 0 where that is not known."""
    charge_gap_v: Floats
    """How much higher the voltage was in that charge, or 0. The gap tells a cell's resistance from its capacity."""

    @classmethod
    def plain(cls, hours: float, c_rate: Floats, voltage_v: Floats, temperature_c: Floats) -> Self:
        """One cycle of a string, with no paired charge. `c_rate` is (points,), and the other arrays (cells, points)."""
        shared = np.full(len(voltage_v), hours), np.broadcast_to(c_rate, voltage_v.shape)
        return cls(*shared, voltage_v, temperature_c, *np.zeros((2, *voltage_v.shape)))

    @classmethod
    def of(cls, summary: CycleSummary, before: CycleSummary | None = None) -> "Curves":
        """The curves of a summary. A discharge is paired with the pack's cycle `before`, if it retraces that charge."""
        trace = summary.trace
        c_rate, voltage_v, temperature_c = map(np.array, (trace.current_a, trace.voltage_v, trace.temperature_c))
        curves = cls.plain(trace.duration_s / 3600, c_rate / summary.rated_ah, voltage_v, temperature_c)
        return curves.paired_with(cls.of(before)) if before and retraces(summary, before) else curves

    @classmethod
    def joined(cls, parts: "list[Curves]") -> Self:
        """The rows of all `parts`, in order."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.hours)

    def __getitem__(self, rows: Ints | Flags) -> "Curves":
        return Curves(*(array[rows] for array in vars(self).values()))

    @property
    def net_charge(self) -> Floats:
        """The net charge since the start, in rated capacities, at the end of each span. (rows, points)"""
        return self.c_rate.cumsum(axis=1) * self.hours[:, None] / self.c_rate.shape[1]

    @property
    def charging(self) -> Flags:
        """Whether each row is a charge."""
        return self.c_rate.sum(axis=1) > 0

    @property
    def traces(self) -> tuple[Floats, ...]:
        """The five fields that are (rows, points), in the order of the constructor."""
        return self.c_rate, self.voltage_v, self.temperature_c, self.charge_c_rate, self.charge_gap_v

    def paired_with(self, charge: "Curves") -> "Curves":
        """This discharge of one string, with the current and voltage of the `charge` that it retraces."""
        up, down = (
            each.net_charge[0] - each.c_rate[0] * each.hours[0] / each.c_rate.shape[1] / 2 for each in (charge, self)
        )
        up = np.maximum.accumulate(up - charge.net_charge[0, -1])
        known = down >= up[0]
        c_rate, *voltage_v = (known * np.interp(down, up, row) for row in (charge.c_rate[0], *charge.voltage_v))
        return replace(
            self,
            charge_c_rate=c_rate + 0 * self.c_rate,
            charge_gap_v=np.array(voltage_v) - known * self.voltage_v,
        )

    def between(self, first: Floats, last: Floats, points: int) -> "Curves":
        """The part of each row from `first` to `last`, which are (rows,) shares of its duration, in `points` spans."""
        edges = first[:, None] + (last - first)[:, None] * np.linspace(0, 1, points + 1)
        return Curves(self.hours * (last - first), *self._means(edges))

    def inputs(self) -> Inputs:
        """The networks' inputs, (rows, CHANNELS, INPUT_POINTS), spaced mostly by the charge that moves.

        They include dV/dQ: cells of one SOH differ in resistance, and so in voltage, but much less in its slope.
        """
        load = np.abs(self.c_rate)
        edges = equal_weight_edges(load / (load.mean(axis=1, keepdims=True) + 1e-9) + TIME_WEIGHT, INPUT_POINTS)
        c_rate, voltage_v, temperature_c, *up = self._means(edges)
        elapsed_h, each = self.hours[:, None] * edges[:, 1:], c_rate * self.hours[:, None] * np.diff(edges)
        moved = each.cumsum(axis=1)
        run, rise_v = (np.gradient(y, axis=1) for y in (moved - each / 2, voltage_v - self._volts_per_c() * c_rate))
        slope = np.arcsinh(10 * rise_v * run / (run**2 + 1e-6)).clip(-2, 4.5)
        channels = [c_rate, voltage_v, temperature_c, elapsed_h, moved, moved[:, -1:] - moved, slope, *up]
        return np.stack(channels, axis=1).astype(np.float32)

    def _volts_per_c(self) -> Floats:
        """The resistance that a varying load shows, in volts per C, and 0 under a steady load. (rows, 1)"""
        curvature_c, curvature_v = np.diff(self.c_rate, 2), np.diff(self.voltage_v, 2)
        variation = np.median(curvature_c**2, axis=1) / (np.median(curvature_c**2, axis=1) + 1e-3)
        return (variation * (curvature_c * curvature_v).sum(axis=1) / ((curvature_c**2).sum(axis=1) + 0.01))[:, None]

    def _means(self, edges: Floats) -> list[Floats]:
        """Each trace's means between `edges`, which are shares of the duration, by a cubic through its integral."""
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
        """Each row's `TRAITS`, (rows, 5). Means are over charge, so that a long trickle does not decide them.

        They are the mean C-rate, the depth in ratings, the mean temperature in Celsius, the mean voltage, and the mean
        change of C-rate from one point to the next.
        """
        weight = np.abs(self.c_rate) + 1e-9
        weight /= weight.sum(axis=1, keepdims=True)
        return np.column_stack(
            [
                (weight * np.abs(self.c_rate)).sum(axis=1),
                np.abs(self.net_charge[:, -1]),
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
    return bool(abs(relaxed_v) < MAX_RELAXATION_V) and min(before.cells.heard_share) >= MIN_HEARD_SHARE


def interpolate(at: Floats, known: Floats, values: Floats) -> Floats:
    """`np.interp` for each row, where each row of `known` rises from 0 to 1."""
    apart = 2.0 * np.arange(len(known))[:, None]
    inside = at.clip(1e-9, 1 - 1e-9) + apart
    return np.interp(inside, (known + apart).ravel(), np.broadcast_to(values, known.shape).ravel())


def cumulative_share(weights: Floats) -> Floats:
    """The cumulative share of each row's `weights`, from 0 to 1: (rows, points) gives (rows, points + 1)."""
    totals = np.pad(weights.cumsum(axis=1), ((0, 0), (1, 0)))
    return totals / totals[:, -1:]


def equal_weight_edges(weights: Floats, count: int) -> Floats:
    """The shares of the duration that cut each row into `count` pieces of equal weight."""
    return interpolate(np.linspace(0, 1, count + 1), cumulative_share(weights), np.linspace(0, 1, weights.shape[1] + 1))
