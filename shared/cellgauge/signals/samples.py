"""What a BMS measures: the one form in which files, the simulator and live packs reach the estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from cellgauge.numerics.arrays import Floats

GAP_S = 1200.0
"""A longer step is a gap by default. Testers log a constant-voltage phase up to 1,000 s apart."""

MAX_CELLS = 512
"""The most cells in one pack's messages."""

REST_C_RATE = 0.01
"""A smaller current, in capacities an hour, is rest."""

BLOCK_READINGS = 500_000
"""A long log is worked through in blocks of so many readings, so that it is not held twice."""
Sensed = Literal["cells", "extremes", "string"]
"""Whose voltage a BMS reports: every cell's; the string's with its lowest and highest cell's; or the string's alone."""
MEAN_CELL, LOWEST_CELL, HIGHEST_CELL = range(3)
EXTREMES = ("mean", "lowest", "highest")
"""The columns of a pack that reports extremes. The first is the string's voltage over its count of cells."""


@dataclass(frozen=True)
class Samples:
    """Consecutive readings of one series string. NaN marks a missing reading.

    Current is positive when charging, and holds for the interval before its timestamp.
    """

    time_s: Floats  # (samples,)
    current_a: Floats  # (samples,)
    voltage_v: Floats  # (samples, cells)
    temperature_c: Floats  # (samples, cells)
    ambient_c: Floats | None = None  # (samples,)
    string_v: Floats | None = None  # (samples,), where it is reported beside every cell's
    counter_ah: Floats | None = None  # (samples,): the BMS's count of charge, from any origin, rising with a charge
    bms_soc: Floats | None = None  # (samples,): the BMS's own SOC as a fraction. It is shown, and never estimated from.

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """The parts one after another, each with its own times."""
        arrays = {}
        for name in vars(parts[0]):
            columns = [getattr(part, name) for part in parts]
            if any(column is not None for column in columns):
                pairs = zip(parts, columns, strict=True)
                arrays[name] = np.concatenate([np.full(len(p), np.nan) if c is None else c for p, c in pairs])
        return cls(**arrays)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Samples":
        return Samples(**{name: array[rows] for name, array in vars(self).items() if array is not None})

    @property
    def cells(self) -> int:
        """The number of columns of `voltage_v`."""
        return self.voltage_v.shape[1]

    def blocks(self) -> Iterator["Samples"]:
        """The samples in order, in blocks of at most `BLOCK_READINGS` readings."""
        rows = BLOCK_READINGS // self.cells
        return (self[first : first + rows] for first in range(0, len(self), rows))

    def of_cell(self, number: int) -> "Samples":
        """One cell's readings, counting from 0."""
        voltage_v, temperature_c = self.voltage_v[:, [number]], self.temperature_c[:, [number]]
        return replace(self, voltage_v=voltage_v, temperature_c=temperature_c, string_v=None)


class Recording(Protocol):
    """Samples that can be gone through in blocks, and need not all be in memory."""

    @property
    def cells(self) -> int:
        """The number of columns of `voltage_v`."""

    def __len__(self) -> int: ...

    def blocks(self) -> Iterator[Samples]:
        """The samples in order, from the start."""
