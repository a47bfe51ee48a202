"""A cycle as the networks see it. Training and inference both go through here."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cellgauge.arrays import Flags, Floats, Ints
from cellgauge.messages import CycleSummary

CHANNELS = ("current, C", "voltage, V", "temperature, Celsius", "time, h", "charge moved, of rated")
"""Wang 2025 also feeds in the cycle's number. A pack in service does not know it, and it gives the label away."""
TRAITS = ("current", "depth", "temperature", "voltage", "unsteadiness")
"""What is compared to tell whether a cycle is like those that a network was trained on."""


@dataclass(frozen=True)
class Curves:
    """One row for each cell and cycle."""

    hours: Floats  # (rows,)
    c_rate: Floats  # (rows, points), and so are the next two
    voltage_v: Floats
    temperature_c: Floats

    @classmethod
    def of(cls, summary: CycleSummary) -> Self:
        trace = summary.trace
        voltage_v = np.array(trace.voltage_v)
        c_rate = np.broadcast_to(np.array(trace.current_a) / summary.rated_ah, voltage_v.shape)
        return cls(np.full(len(voltage_v), trace.duration_s / 3600), c_rate, voltage_v, np.array(trace.temperature_c))

    @classmethod
    def joined(cls, parts: "list[Curves]") -> Self:
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.hours)

    def __getitem__(self, rows: Ints | Flags) -> "Curves":
        return Curves(self.hours[rows], self.c_rate[rows], self.voltage_v[rows], self.temperature_c[rows])

    @property
    def moved(self) -> Floats:
        """The charge since the start, in rated capacities, at the end of each span."""
        return self.c_rate.cumsum(axis=1) * self.hours[:, None] / self.c_rate.shape[1]

    @property
    def charging(self) -> Flags:
        return self.c_rate.sum(axis=1) > 0

    def inputs(self) -> NDArray[np.float32]:
        """(rows, CHANNELS, points)"""
        points = self.c_rate.shape[1]
        elapsed_h = self.hours[:, None] * np.arange(1, points + 1) / points
        return np.stack([self.c_rate, self.voltage_v, self.temperature_c, elapsed_h, self.moved], 1).astype(np.float32)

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
