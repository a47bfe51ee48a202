"""From a frame's slots to one sample of the pack, as its settings describe it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.signals.channels.comparing import MISSED_S
from cellgauge.signals.samples import LOWEST_CELL, MAX_CELLS, Samples, Sensed
from cellgauge.signals.screening import CELL_CELSIUS, CELL_VOLTS
from cellgauge.signals.slots import are_millivolts, for_each_cell, is_filled, ranges
from cellgauge.signals.source import voltage_names
from cellgauge_edge.sources.frames import Frame
from cellgauge_edge.sources.roles import AMBIENT, BMS_SOC, COUNTER, CURRENT, MAX_CELL, MIN_CELL, POWER, VOLTAGE
from cellgauge_service.settings import EdgeSettings

LONGEST_STEP_S = 60.0
"""Of a longer step between two frames, only this counts as time in which a reading could have come."""
JUDGED_FRAMES = 15
"""The count of cells is doubted if the mean cell lies outside the extremes in this many frames in a row. One frame
proves nothing, as a BMS does not read all three at one moment.
"""
MARGIN = 0.02
"""The share of its voltage by which the mean cell must lie outside."""


@dataclass(frozen=True)
class Row:
    """One sample of the pack. `voltage_v` and `temperature_c` are (cells,), and NaN marks what is missing."""

    time_s: float
    current_a: float
    """With the source's own sign."""
    voltage_v: Floats
    temperature_c: Floats
    ambient_c: float
    stale: list[str]
    """What should have had a reading, and had none: `current`, `sensor 2`, or one of `voltage_names`."""
    string_v: float = math.nan
    counter_ah: float = math.nan
    bms_soc: float = math.nan
    """On the source's own scale, until `SocScale` has made it a fraction."""


def as_samples(rows: list[Row], cells: int) -> Samples:
    """The rows as one block of samples."""
    shared = np.reshape([(row.time_s, row.current_a, row.ambient_c) for row in rows], (-1, 3))
    time_s, current_a, ambient_c = shared.T.copy()
    voltage_v = np.reshape([row.voltage_v for row in rows], (-1, cells))
    temperature_c = np.reshape([row.temperature_c for row in rows], (-1, cells))
    optional = {name: np.array([getattr(row, name) for row in rows]) for name in ("string_v", "counter_ah", "bms_soc")}
    # The counter stays even where it has no reading, so that the charge between two readings is not counted twice.
    given = {name: values for name, values in optional.items() if name == "counter_ah" or np.isfinite(values).any()}
    return Samples(time_s, current_a, voltage_v, temperature_c, ambient_c, **given)


def slots_of(frame: Frame, role: str, least: int = 0) -> Floats:
    """A role's values in the order of their numbers, at least `least` of them, with NaN for a slot never heard."""
    known = {number: value for (kind, number), value in frame.values.items() if kind == role}
    return np.array([known.get(number, math.nan) for number in range(1, max([least, *known]) + 1)])


def _in_volts(readings: Floats) -> Floats:
    return readings / 1000 if are_millivolts(readings) else readings


def cell_volts(frame: Frame, least: int = 0) -> Floats:
    """The cells' voltages in volts, though they may have come in millivolts. There are at least `least`."""
    return _in_volts(slots_of(frame, "cells", least))


def extreme_volts(frame: Frame) -> Floats:
    """The lowest and the highest cell's voltage, as (2,)."""
    return _in_volts(np.array([frame.values.get(slot, math.nan) for slot in (MIN_CELL, MAX_CELL)]))


def cells_in(frame: Frame) -> int:
    """The number of the last slot that holds a cell. With only one voltage, it is 1 if that can be a cell's."""
    whole_v = frame.values.get(VOLTAGE, math.nan)
    filled = np.flatnonzero(is_filled(cell_volts(frame)))
    return int(filled[-1]) + 1 if len(filled) else int(is_filled(np.array([whole_v, whole_v / 1000])).any())


def suggested_series(frames: Sequence[Frame]) -> int | None:
    """The count of cells that the slots suggest, or else the string's voltage over the extremes."""
    counts = []
    for frame in frames:
        extremes_v, count = extreme_volts(frame), float(cells_in(frame))
        if not is_filled(cell_volts(frame)).any() and is_filled(extremes_v).all():
            count = frame.values.get(VOLTAGE, math.nan) / extremes_v.mean()
            count /= 1000 if count > MAX_CELLS else 1  # the string's is in millivolts
        if 0.5 < count <= MAX_CELLS:
            counts.append(count)
    return round(float(np.median(counts))) if counts else None


def likely_series(frames: Sequence[Frame]) -> str:
    """A sentence that suggests the count of cells, or an empty string."""
    return f" It looks like {series}." if (series := suggested_series(frames)) else ""


class Wiring:
    """Makes rows from frames, for a given count of cells and kind of sensing. `names` are those of a row's voltages."""

    def __init__(self, settings: EdgeSettings, series: int, sensed: Sensed = "cells") -> None:
        self._settings, self._series, self._sensed = settings, series, sensed
        self.names = voltage_names(sensed, series)
        self._was_filled, self._unread_s = np.zeros(len(self.names), bool), np.zeros(len(self.names))
        self._last_s, self._misfits = math.nan, deque[Frame](maxlen=JUDGED_FRAMES)
        self._has_doubted = False
        self._sensors = {*range(1, (settings.sensors or 0) + 1), *settings.sensor_of_cell}

    def row(self, frame: Frame) -> Row:
        """The frame as a sample. Frames must come in order."""
        mean_v = float(_in_volts(np.array(frame.values.get(VOLTAGE, math.nan) / self._series)))
        mean_v = mean_v if CELL_VOLTS[0] < mean_v < CELL_VOLTS[1] else math.nan
        voltage_v, lacking = self._voltages(frame, mean_v)
        temperature_c, lost = self._temperatures(frame)
        current_a = frame.values[CURRENT] if CURRENT in frame.values else self._from_power(frame, mean_v, voltage_v)
        # A string's voltage checks the cells' only if both were measured now.
        checks = self._sensed == "cells" and {VOLTAGE, ("cells", 1)} <= frame.fresh
        return Row(
            frame.time_s,
            current_a + 0.0,
            voltage_v,
            temperature_c,
            frame.values.get(AMBIENT, math.nan),
            ["current"] * math.isnan(current_a) + lacking + lost,
            string_v=mean_v * self._series if checks else math.nan,
            counter_ah=frame.values[COUNTER] if COUNTER in frame.fresh else math.nan,
            bms_soc=frame.values.get(BMS_SOC, math.nan),
        )

    def without_voltages(self, row: Row) -> Row:
        """A row of another wiring, of which the charge still counts."""
        temperature_c = for_each_cell(row.temperature_c[None], 1)[0].repeat(len(self.names))
        return replace(row, voltage_v=np.full(len(self.names), math.nan), temperature_c=temperature_c)

    def remark(self, frame: Frame) -> str | None:
        """A remark for the user, if the frame's voltages do not fit the pack's count of cells."""
        slots, count, cells = len(cell_volts(frame)), cells_in(frame), self._series
        if self._sensed != "cells":
            if len(self._misfits) == JUDGED_FRAMES and not self._has_doubted:
                self._has_doubted, likely = True, likely_series(self._misfits)
                return f"series is {cells}, which puts the mean cell outside the lowest and the highest.{likely}"
        elif slots > cells:
            fault = f" They read like cells up to {count}: check series." if count > cells else ""
            return f"{cells} cells are estimated, and slots {ranges(range(cells + 1, slots + 1))} are left out.{fault}"
        elif slots and 0 < count < cells:
            return f"series is {cells}, but slots {ranges(range(count + 1, cells + 1))} hold no cell. Is it {count}?"
        return None

    def _voltages(self, frame: Frame, mean_v: float) -> tuple[Floats, list[str]]:
        """With the names of those that are stale."""
        if self._sensed == "extremes":
            is_fresh = [slot in frame.fresh for slot in (MIN_CELL, MAX_CELL)]
            voltage_v = np.append(mean_v, np.where(is_fresh, extreme_volts(frame), math.nan))
        elif self._sensed == "string" or (self._series == 1 and not len(cell_volts(frame))):
            voltage_v = np.array([mean_v])
        else:
            voltage_v = cell_volts(frame, self._series)[: self._series]
        self._was_filled |= is_filled(voltage_v)
        is_read = self._was_filled & (voltage_v > CELL_VOLTS[0]) & (voltage_v < CELL_VOLTS[1])
        is_stale, step_s, self._last_s = ~is_read, frame.time_s - self._last_s, frame.time_s
        if self._sensed == "extremes":  # many a BMS leaves them out of half of its frames
            self._unread_s = np.where(is_read, 0.0, self._unread_s + (min(step_s, LONGEST_STEP_S) if step_s > 0 else 0))
            is_stale[LOWEST_CELL:] = self._unread_s[LOWEST_CELL:] > MISSED_S
            if is_read.all():
                self._compare(frame, *voltage_v)
        return np.where(is_read, voltage_v, math.nan), [self.names[n] for n in np.flatnonzero(is_stale)]

    def _compare(self, frame: Frame, mean_v: float, lowest_v: float, highest_v: float) -> None:
        if (1 - MARGIN) * lowest_v <= mean_v <= (1 + MARGIN) * highest_v:
            self._misfits.clear()
        else:
            self._misfits.append(frame)

    def _temperatures(self, frame: Frame) -> tuple[Floats, list[str]]:
        """With the names of the sensors that are lost."""
        settings, cells = self._settings, len(self.names)
        sensors_c = slots_of(frame, "temperature", max(self._sensors, default=1))[: settings.sensors]
        sensors_c[~((sensors_c > CELL_CELSIUS[0]) & (sensors_c < CELL_CELSIUS[1]))] = math.nan
        self._sensors.update((np.flatnonzero(np.isfinite(sensors_c)) + 1).tolist())
        lost = [f"sensor {n}" for n in sorted(self._sensors) if math.isnan(sensors_c[n - 1])]
        if self._sensed != "cells":  # no sensor is known to be on the lowest or the highest cell
            return for_each_cell(sensors_c[None], 1)[0].repeat(cells), lost
        if len(sensors_c) > cells and not settings.sensor_of_cell and cells > 1:
            sensors_c = sensors_c[: max(self._sensors, default=1)]
        return for_each_cell(sensors_c[None], cells, settings.sensor_of_cell)[0], lost

    def _from_power(self, frame: Frame, mean_v: float, voltage_v: Floats) -> float:
        """Over the string's voltage, or else over that of the cells that read."""
        if math.isnan(mean_v) and np.isfinite(voltage_v).any():
            mean_v = float(np.nanmean(voltage_v))
        return frame.values.get(POWER, math.nan) / (mean_v * self._series)
