"""Cells that part from their neighbours over days. What all share, such as the model's error, cancels out.

The package's docstring gives the origin of the constants.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.alerts.trend import Trend
from cellgauge.cell.tables import HYSTERESIS, OCV, OCV_STD, ROOM, SLOPE, SOC_GRID, Tables
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.signals.channels import MIN_CELLS_TO_COMPARE
from cellgauge.signals.screening import Steps

DAY_S = 86400.0

QUIET_C_RATE = 0.05
"""Below this, the pack rests."""
QUIET_S = 600.0
"""The rest after which the voltages are read as OCV."""
APART_S = 3600.0
"""The least time between two readings."""
STEEP_V = 0.4
"""A reading is used only where OCV's slope is at least this, in volts per unit of SOC."""
LOWEST_SOC = 0.2
"""It is used only above this SOC, clear of the knee that ageing moves."""
MOST_ERROR_V = 0.02
"""The cap on the curve's error. At the ends, a prior's larger error is in where it bends, and not in its level."""
LEAK_MEMORY_DAYS = 5.0
"""The time constant with which readings are forgotten."""
LONGEST_AGEING_DAYS = 0.5
"""The most that one wait counts towards forgetting, so that rare readings are remembered for longer."""
FORGOTTEN_DAYS = 90.0
"""After a wait this long all is forgotten, as it may be a clock being set."""
LEAST_READINGS = 7.0
"""The weighted count of readings that a trend needs."""
LEAK_PER_DAY = 0.002
"""The loss of SOC in a day, beyond the median cell's, that raises the alert. Half of it clears the alert."""
LEAKED = 0.015
"""The least loss of SOC in all."""
LEAK_STDS = 4.0
"""The least rate of loss, in standard deviations of its estimate."""
BELOW = 0.01
"""How far below the median cell's SOC a leaking cell must be."""

FADE_MEMORY = 150.0
"""The estimates of SOH over which the trend forgets."""
LEAST_ESTIMATES = 15.0
"""The weighted count of estimates that a trend needs."""
SETTLED_STD = 0.02
"""An estimate is used only if the cells' median standard deviation of SOH is within this."""
FADE_TIMES = 2.0
"""A fading cell has lost this many times the SOH that the median cell has."""
FADED = 0.03
"""It has also lost at least this much more SOH than the median cell."""


def _least_slope_v(tables: Tables) -> Floats:
    """At each SOC, within the curve's own error: another make of LFP is still on its plateau where a prior is steep."""
    curve, std_v = tables.grid[ROOM], tables.uncertainty[:, OCV_STD]
    error_v = np.where(std_v > 0, np.minimum(std_v, MOST_ERROR_V) + curve[:, HYSTERESIS], 0)
    near = np.abs(curve[:, OCV] - curve[:, OCV, None]) <= error_v[:, None]
    return np.where(near, curve[:, SLOPE], np.inf).min(axis=1) if error_v.any() else curve[:, SLOPE]


class SelfDischarge:
    """The detector of `self-discharge`. It follows each cell's resting SOC less the median cell's.

    Unequal capacities part the cells too, but in step with SOC, so the trend allows for that. `on` marks the leaking
    cells, and `per_day` is each cell's loss of SOC in a day. Both are (cells,).
    """

    def __init__(self, tables: Tables, cells: int) -> None:
        self._curve, self._quiet_a = tables.grid[ROOM], QUIET_C_RATE * float(tables.constants["capacity_ah"][0])
        self._slope_v, self._trend = _least_slope_v(tables), Trend(1, cells)
        self._clock = np.zeros(1, [("now_s", "f8"), ("quiet_since_s", "f8"), ("read_s", "f8")])
        self.on, self.per_day = np.zeros(cells, bool), np.full(cells, np.nan)

    def update(self, steps: Steps, sensor_faulty: Flags) -> int | None:
        """Read the block's rests, without the cells in `sensor_faulty`. Returns the last reading's row, if any."""
        clock, last = self._clock[0], None
        now_s = clock["now_s"] + np.cumsum(steps.string["step_s"] + steps.string["gap_s"])
        is_loaded = (np.abs(steps.string["current_a"]) > self._quiet_a) | (steps.string["gap_s"] > 0)
        since_s = np.maximum.accumulate(np.where(is_loaded, now_s, clock["quiet_since_s"]))
        clock["now_s"], clock["quiet_since_s"] = now_s[-1], since_s[-1]
        if len(self.on) < MIN_CELLS_TO_COMPARE or now_s[-1] < clock["read_s"] + APART_S:
            return None
        rows = np.flatnonzero((now_s - since_s >= QUIET_S) & steps.string["usable"])
        soc = np.interp(steps.voltage_v[rows], self._curve[:, OCV], SOC_GRID)
        soc[:, sensor_faulty] = (
            np.median(soc[:, ~sensor_faulty], axis=1, keepdims=True) if not sensor_faulty.all() else np.nan
        )
        middle = np.median(soc, axis=1)
        is_informative = (middle >= LOWEST_SOC) & (np.interp(middle, SOC_GRID, self._slope_v) >= STEEP_V)
        rows, soc = rows[is_informative], soc[is_informative]
        while (due := np.searchsorted(now_s[rows], clock["read_s"] + APART_S)) < len(rows):
            last = int(rows[due])
            self._read((now_s[last] - clock["read_s"]) / DAY_S, soc[due], sensor_faulty)
            clock["read_s"] = now_s[last]
        return last

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays to save, by name. They are restored in place."""
        return self._trend.state() | {"clock": self._clock, "on": self.on, "per_day": self.per_day}

    def _read(self, waited_days: float, soc: Floats, sensor_faulty: Flags) -> None:
        middle, trend = float(np.median(soc)), self._trend
        kept = np.exp(-min(waited_days, LONGEST_AGEING_DAYS) / LEAK_MEMORY_DAYS) * (waited_days < FORGOTTEN_DAYS)
        trend.add(waited_days, [middle], soc - middle, kept)
        if trend.count >= LEAST_READINGS:
            gain, std = trend.slope()
            sure = (-gain > np.maximum(LEAK_STDS * std, LEAK_PER_DAY)) & (-gain * trend.span > LEAKED)
            self.on[:] = np.where(self.on, -gain > LEAK_PER_DAY / 2, sure & (soc < middle - BELOW) & ~sensor_faulty)
            self.per_day[:] = -gain


class Fading:
    """The detector of `cell-fading`. It follows each cell's SOH from one estimate to the next, beside the median's."""

    def __init__(self, cells: int) -> None:
        self._trend = Trend(0, cells)
        self.on, self.lost = np.zeros(cells, bool), np.zeros(cells)
        """`lost` is over the time remembered, and beyond what the median cell lost."""

    def update(self, soh: Floats, soh_std: Floats, sensor_faulty: Flags) -> None:
        """Add one estimate of SOH. The arrays are (cells,), and a cell whose sensor is faulty raises nothing."""
        if len(soh) < MIN_CELLS_TO_COMPARE or np.median(soh_std) > SETTLED_STD:
            return
        self._trend.add(1, [], soh, 1 - 1 / FADE_MEMORY)
        if self._trend.count >= LEAST_ESTIMATES:
            lost = -self._trend.slope()[0] * self._trend.span
            median_lost = np.median(lost)
            self.lost[:] = lost - median_lost
            threshold = max(FADED, (FADE_TIMES - 1) * median_lost)
            self.on[:] = np.where(
                self.on, self.lost > threshold / 2, (self.lost > threshold) & (soh < np.median(soh)) & ~sensor_faulty
            )

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays to save, by name. They are restored in place."""
        return self._trend.state() | {"on": self.on, "lost": self.lost}
