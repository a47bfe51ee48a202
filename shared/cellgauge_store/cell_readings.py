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
_SENSED: tuple[Sensed | None, ...] = (None, "cells", "extremes", "string")
_MISSING, _LARGEST = -(2**15), 2**15 - 1


class Layout(NamedTuple):
    sensed: Sensed | None
    """None from an agent that does not say."""
    cells: int


class Readings(NamedTuple):
    values: NDArray[np.float64]
    """By point, by measure in the order of STEPS_PER_UNIT, and by cell. NaN is a missing reading."""
    temperature_estimated: NDArray[np.bool_]
    """By point and by cell."""


def encode(cells: StateCells, sensed: Sensed | None) -> bytes:
    """A reading that does not fit, beyond 32 V or 327 °C, is kept as missing."""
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
    """Its header is enough. None for a later version, which a newer replica may write during an upgrade."""
    version, sensed, count = HEADER.unpack_from(packed)
    return Layout(_SENSED[sensed], count) if version == VERSION else None


def decode(packed: Sequence[bytes], cells: int) -> Readings:
    """Of points that all have this count of cells."""
    rows = np.frombuffer(b"".join(packed), np.uint8).reshape(len(packed), -1)[:, HEADER.size :]
    size = 2 * len(STEPS_PER_UNIT) * cells
    steps = np.ascontiguousarray(rows[:, :size]).view("<i2").reshape(len(packed), len(STEPS_PER_UNIT), cells)
    values = np.where(steps == _MISSING, np.nan, steps / np.array([*STEPS_PER_UNIT.values()])[:, None])
    return Readings(values, np.unpackbits(rows[:, size:], axis=1, count=cells, bitorder="little").astype(bool))
