"""What a BMS measures: the one form in which files, the simulator and live packs reach the estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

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

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """One after another, each with its own times."""
        names = ("time_s", "current_a", "voltage_v", "temperature_c")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        ambients = [np.full(len(part), np.nan) if part.ambient_c is None else part.ambient_c for part in parts]
        return cls(**arrays, ambient_c=np.concatenate(ambients))

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Samples":
        arrays = (self.time_s[rows], self.current_a[rows], self.voltage_v[rows], self.temperature_c[rows])
        return Samples(*arrays, None if self.ambient_c is None else self.ambient_c[rows])

    @property
    def cells(self) -> int:
        return self.voltage_v.shape[1]

    def blocks(self) -> Iterator["Samples"]:
        rows = BLOCK_READINGS // self.cells
        return (self[first : first + rows] for first in range(0, len(self), rows))

    def of_cell(self, number: int) -> "Samples":
        """One cell's readings, counting from 0."""
        return replace(self, voltage_v=self.voltage_v[:, [number]], temperature_c=self.temperature_c[:, [number]])


class Recording(Protocol):
    """Samples that can be gone through in blocks, and need not all be in memory."""

    @property
    def cells(self) -> int: ...

    def __len__(self) -> int: ...

    def blocks(self) -> Iterator[Samples]: ...
