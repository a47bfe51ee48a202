"""The cells' readings in one point of history, packed into 6 bytes and a bit for each cell.

Version 1, little-endian: a byte each for the version and for what is sensed, and two for the count of cells. Then
every voltage, every SOC and every temperature, as 16-bit integers. Then a bit for each cell, which is set if no sensor
gave its temperature.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge.messages import StateCells
from cellgauge.signals.samples import Sensed

VERSION = 1
HEADER = struct.Struct("<BBH")
STEPS_PER_UNIT = {"voltage_v": 1000, "soc": 10_000, "temperature_c": 100}
"""Integer steps in one unit of each measure: the resolutions are 1 mV, 0.01 % SOC and 0.01 °C."""
_SENSED: tuple[Sensed | None, ...] = (None, "cells", "extremes", "string")
_MISSING = -(2**15)
"""The stored value of a missing reading."""
_LARGEST = 2**15 - 1


class Layout(NamedTuple):
    """Which voltages a point's pack sensed, and how many cells the point holds."""

    sensed: Sensed | None
    """None from an agent that does not say."""
    cells: int


class Readings(NamedTuple):
    """The cells' readings, unpacked from a run of points."""

    values: NDArray[np.float64]
    """Shape (points, measures, cells), with measures as in STEPS_PER_UNIT. NaN is a missing reading."""
    temperature_estimated: NDArray[np.bool_]
    """Shape (points, cells). True where no sensor gave the temperature."""


def encode(cells: StateCells, sensed: Sensed | None) -> bytes:
    """Pack one state's cells. A reading beyond ±32 V or ±327 °C does not fit, and is stored as missing."""
    count, steps = len(cells.soc), list[int]()
    for name, per_unit in STEPS_PER_UNIT.items():
        most = _LARGEST / per_unit
        steps += [
            _MISSING if each is None or not -most <= each <= most else round(each * per_unit)
            for each in getattr(cells, name)
        ]
    estimated = sum(1 << n for n, each in enumerate(cells.temperature_estimated or ()) if each)
    header = HEADER.pack(VERSION, _SENSED.index(sensed), count)
    return header + struct.pack(f"<{len(steps)}h", *steps) + estimated.to_bytes((count + 7) // 8, "little")


def layout_of(packed: bytes) -> Layout | None:
    """The layout in a point's header. None for a later version, as a newer replica writes during an upgrade."""
    version, sensed, count = HEADER.unpack_from(packed)
    return Layout(_SENSED[sensed], count) if version == VERSION else None


def decode(packed: Sequence[bytes], cells: int) -> Readings:
    """Unpack points that all have this count of cells."""
    rows = np.frombuffer(b"".join(packed), np.uint8).reshape(len(packed), -1)[:, HEADER.size :]
    size = 2 * len(STEPS_PER_UNIT) * cells
    steps = np.ascontiguousarray(rows[:, :size]).view("<i2").reshape(len(packed), len(STEPS_PER_UNIT), cells)
    values = np.where(steps == _MISSING, np.nan, steps / np.array([*STEPS_PER_UNIT.values()])[:, None])
    return Readings(values, np.unpackbits(rows[:, size:], axis=1, count=cells, bitorder="little").astype(bool))
