"""From a frame's slots to one sample of the pack, as its settings describe it."""

import math
from dataclasses import dataclass

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import CELL_CELSIUS, CELL_VOLTS
from cellgauge.signals.slots import are_millivolts, for_each_cell, is_filled, ranges
from cellgauge_edge.sources.frames import Frame
from cellgauge_edge.sources.roles import AMBIENT, CURRENT, VOLTAGE
from cellgauge_service.settings import EdgeSettings


@dataclass(frozen=True)
class Row:
    time_s: float
    current_a: float
    """With the source's own sign."""
    voltage_v: Floats
    temperature_c: Floats
    ambient_c: float
    stale: list[str]
    """What should have had a reading, and had none: `current`, `cell 3`, `sensor 2`."""


def as_samples(rows: list[Row], cells: int) -> Samples:
    shared = np.reshape([(row.time_s, row.current_a, row.ambient_c) for row in rows], (-1, 3))
    time_s, current_a, ambient_c = shared.T.copy()
    voltage_v = np.reshape([row.voltage_v for row in rows], (-1, cells))
    return Samples(
        time_s, current_a, voltage_v, np.reshape([row.temperature_c for row in rows], (-1, cells)), ambient_c
    )


def slots_of(frame: Frame, role: str, least: int = 0) -> Floats:
    known = {number: value for (kind, number), value in frame.values.items() if kind == role}
    return np.array([known.get(number, math.nan) for number in range(1, max([least, *known]) + 1)])


def cell_volts(frame: Frame, least: int = 0) -> Floats:
    readings = slots_of(frame, "cells", least)
    return readings / 1000 if are_millivolts(readings) else readings


def cells_in(frame: Frame) -> int:
    """Up to the last slot that holds one. With only one voltage, that is 1 if it can be a cell's."""
    whole_v = frame.values.get(VOLTAGE, math.nan)
    filled = np.flatnonzero(is_filled(cell_volts(frame)))
    return int(filled[-1]) + 1 if len(filled) else int(is_filled(np.array([whole_v, whole_v / 1000])).any())


class Wiring:
    def __init__(self, settings: EdgeSettings, cells: int) -> None:
        self._settings, self._cells = settings, cells
        self._was_filled, self._sensors = (
            np.zeros(cells, bool),
            {*range(1, (settings.sensors or 0) + 1), *settings.sensor_of_cell},
        )

    def row(self, frame: Frame) -> Row:
        settings, slots_v = self._settings, cell_volts(frame)
        if len(slots_v):
            voltage_v = np.append(slots_v, np.full(self._cells, math.nan))[: self._cells]
        else:
            mean_v = frame.values.get(VOLTAGE, math.nan) / self._cells
            voltage_v = np.full(self._cells, mean_v / 1000 if are_millivolts(np.array(mean_v)) else mean_v)
        self._was_filled |= is_filled(voltage_v)
        voltage_v = np.where(
            self._was_filled & (voltage_v > CELL_VOLTS[0]) & (voltage_v < CELL_VOLTS[1]), voltage_v, math.nan
        )

        sensors_c = slots_of(frame, "temperature", max(self._sensors, default=1))[: settings.sensors]
        sensors_c[~((sensors_c > CELL_CELSIUS[0]) & (sensors_c < CELL_CELSIUS[1]))] = math.nan
        self._sensors.update((np.flatnonzero(np.isfinite(sensors_c)) + 1).tolist())
        if len(sensors_c) > self._cells and not settings.sensor_of_cell and self._cells > 1:
            sensors_c = sensors_c[: max(self._sensors, default=1)]

        current_a = frame.values.get(CURRENT, math.nan)
        stale = ["current"] * math.isnan(current_a) + [f"cell {n + 1}" for n in np.flatnonzero(np.isnan(voltage_v))]
        stale += [f"sensor {n}" for n in sorted(self._sensors) if math.isnan(sensors_c[n - 1])]
        temperature_c = for_each_cell(sensors_c[None], self._cells, settings.sensor_of_cell)[0]
        return Row(frame.time_s, current_a + 0.0, voltage_v, temperature_c, frame.values.get(AMBIENT, math.nan), stale)

    def remark(self, frame: Frame) -> str | None:
        """On slots that the pack's count of cells does not fit."""
        slots, count, cells = len(cell_volts(frame)), cells_in(frame), self._cells
        if slots > cells:
            fault = f" They read like cells up to {count}: check series." if count > cells else ""
            return f"{cells} cells are estimated, and slots {ranges(range(cells + 1, slots + 1))} are left out.{fault}"
        if slots and 0 < count < cells:
            return f"series is {cells}, but slots {ranges(range(count + 1, cells + 1))} hold no cell. Is it {count}?"
        return None
