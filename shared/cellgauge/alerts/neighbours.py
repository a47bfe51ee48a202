"""Cells that part from their neighbours over days. What all share, such as the model's error, cancels out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.alerts.trend import Trend
from cellgauge.cell.tables import HYSTERESIS, OCV, OCV_STD, ROOM, SLOPE, SOC_GRID, Tables
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.signals.channels import LEAST_CELLS
from cellgauge.signals.screening import Steps

DAY_S = 86400.0

QUIET_C_RATE, QUIET_S, APART_S = 0.05, 600.0, 3600.0
"""Voltages are read after so long at so little current, and no oftener than this."""
STEEP_V, LOWEST_SOC = 0.4, 0.2
"""And only where OCV rises by so much for a unit of SOC, above the knee that ageing moves."""
MOST_ERROR_V = 0.02
"""At the ends, a prior's larger error is in where the curve bends, and not in its level."""
LEAK_MEMORY_DAYS, LONGEST_AGEING_DAYS, FORGOTTEN_DAYS, LEAST_READINGS = 5.0, 0.5, 90.0, 7.0
"""Rare readings are remembered for longer, but a very long wait may be a clock being set."""
LEAK_PER_DAY, LEAKED, LEAK_STDS, BELOW = 0.002, 0.015, 4.0, 0.01

FADE_MEMORY, LEAST_ESTIMATES, SETTLED_STD = 150.0, 15.0, 0.02
FADE_TIMES, FADED = 2.0, 0.03


def _least_slope_v(tables: Tables) -> Floats:
    """At each SOC, within the curve's own error: another make of LFP is still on its plateau where a prior is steep."""
    curve, std_v = tables.grid[ROOM], tables.uncertainty[:, OCV_STD]
    error_v = np.where(std_v > 0, np.minimum(std_v, MOST_ERROR_V) + curve[:, HYSTERESIS], 0)
    near = np.abs(curve[:, OCV] - curve[:, OCV, None]) <= error_v[:, None]
    return np.where(near, curve[:, SLOPE], np.inf).min(axis=1) if error_v.any() else curve[:, SLOPE]


class SelfDischarge:
    """Follows each cell's resting SOC, less the median's. Unequal capacities part them too, but in step with SOC."""

    def __init__(self, tables: Tables, cells: int) -> None:
        self._curve, self._quiet_a = tables.grid[ROOM], QUIET_C_RATE * float(tables.constants["capacity_ah"][0])
        self._slope_v, self._trend = _least_slope_v(tables), Trend(1, cells)
        self._clock = np.zeros(1, [("now_s", "f8"), ("quiet_since_s", "f8"), ("read_s", "f8")])
        self.on, self.per_day = np.zeros(cells, bool), np.full(cells, np.nan)

    def take(self, steps: Steps, doubted: Flags) -> int | None:
        """Returns the row of the last reading, if there was one."""
        clock, last = self._clock[0], None
        now_s = clock["now_s"] + np.cumsum(steps.pack["step_s"] + steps.pack["gap_s"])
        stirred = (np.abs(steps.pack["current_a"]) > self._quiet_a) | (steps.pack["gap_s"] > 0)
        since_s = np.maximum.accumulate(np.where(stirred, now_s, clock["quiet_since_s"]))
        clock["now_s"], clock["quiet_since_s"] = now_s[-1], since_s[-1]
        if len(self.on) < LEAST_CELLS or now_s[-1] < clock["read_s"] + APART_S:
            return None
        rows = np.flatnonzero((now_s - since_s >= QUIET_S) & steps.pack["usable"])
        soc = np.interp(steps.voltage_v[rows], self._curve[:, OCV], SOC_GRID)
        soc[:, doubted] = np.median(soc[:, ~doubted], axis=1, keepdims=True) if not doubted.all() else np.nan
        middle = np.median(soc, axis=1)
        telling = (middle >= LOWEST_SOC) & (np.interp(middle, SOC_GRID, self._slope_v) >= STEEP_V)
        rows, soc = rows[telling], soc[telling]
        while (due := np.searchsorted(now_s[rows], clock["read_s"] + APART_S)) < len(rows):
            last = int(rows[due])
            self._read((now_s[last] - clock["read_s"]) / DAY_S, soc[due], doubted)
            clock["read_s"] = now_s[last]
        return last

    def state(self) -> dict[str, NDArray[Any]]:
        return self._trend.state() | {"clock": self._clock, "on": self.on, "per_day": self.per_day}

    def _read(self, waited_days: float, soc: Floats, doubted: Flags) -> None:
        middle, trend = float(np.median(soc)), self._trend
        kept = np.exp(-min(waited_days, LONGEST_AGEING_DAYS) / LEAK_MEMORY_DAYS) * (waited_days < FORGOTTEN_DAYS)
        trend.add(waited_days, [middle], soc - middle, kept)
        if trend.count >= LEAST_READINGS:
            gain, std = trend.slope()
            sure = (-gain > np.maximum(LEAK_STDS * std, LEAK_PER_DAY)) & (-gain * trend.span > LEAKED)
            self.on[:] = np.where(self.on, -gain > LEAK_PER_DAY / 2, sure & (soc < middle - BELOW) & ~doubted)
            self.per_day[:] = -gain


class Fading:
    """Follows each cell's SOH from one estimate to the next, beside the median's."""

    def __init__(self, cells: int) -> None:
        self._trend = Trend(0, cells)
        self.on, self.lost = np.zeros(cells, bool), np.zeros(cells)
        """`lost` is over the time remembered, and beyond what the median cell lost."""

    def take(self, soh: Floats, soh_std: Floats, doubted: Flags) -> None:
        if len(soh) < LEAST_CELLS or np.median(soh_std) > SETTLED_STD:
            return
        self._trend.add(1, [], soh, 1 - 1 / FADE_MEMORY)
        if self._trend.count >= LEAST_ESTIMATES:
            lost = -self._trend.slope()[0] * self._trend.span
            usual = np.median(lost)
            self.lost[:] = lost - usual
            bar = max(FADED, (FADE_TIMES - 1) * usual)
            self.on[:] = np.where(self.on, self.lost > bar / 2, (self.lost > bar) & (soh < np.median(soh)) & ~doubted)

    def state(self) -> dict[str, NDArray[Any]]:
        return self._trend.state() | {"on": self.on, "lost": self.lost}
