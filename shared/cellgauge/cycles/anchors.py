"""Capacity measured as the charge moved between two points whose SOC the voltage alone can tell.

Full, empty and a rest on a steep part of the curve are such anchors. The filter's SOC never is one, because it
was computed from the capacity.

The constants were set by hand during development.
"""

from typing import NamedTuple

import numpy as np

from cellgauge.cell.equations import AS_MEASURED, evaluate_ecm, terminal_v
from cellgauge.cell.reading import read_soc
from cellgauge.cell.tables import Tables
from cellgauge.cycles.scan import ACTIVE_C_RATE, CELSIUS, DEEPEST, NOW, START, VOLTS, Scan, heard_share
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled
from cellgauge.signals.samples import MEAN_CELL

ERROR_V = 0.01
"""How wrong the model's voltage may be at rest, as two standard deviations."""
ERROR_OF_LOAD = 0.5
"""The share of the overpotential that is added to `ERROR_V`. It is large because resistance grows with age."""
MIN_SOC_STD = 0.003
"""The floor of an anchor's standard deviation."""
OFFSET_C_RATE = 0.001
"""The standard deviation of the current sensor's offset."""
GAIN_ERROR = 0.003
"""The standard deviation of the current sensor's gain."""
MIN_SPAN = 0.2
"""The smallest difference of SOC between two anchors that measures capacity."""
OLDEST_S = 5.0
"""Under load, an older voltage is no anchor."""
LOADED_C_RATE = 5 * ACTIVE_C_RATE
"""A larger current counts as load."""
NEARLY_EMPTY = 0.03
"""A cell fitted with no slow discharge is empty once its loaded voltage falls to the model's at this SOC."""
UNSURE_BELOW = 0.35
"""Below this SOC, such a cell's OCV is too uncertain for any other anchor."""
MAX_RELATIVE_STD = 0.06
"""A measurement less certain than this is not reported."""

_ANCHOR = np.dtype(
    [(name, "f8") for name in ("soc", "std", "net_ah", "moved_ah", "clock_s", "count", "lowest_soc", "highest_soc")]
)
"""The last two are the SOC of a pack's extremes, and are 0 where those are not known."""


class Measured(NamedTuple):
    """What the anchors show at the end of one cycle."""

    capacity_ah: Floats
    """(cells,), with NaN where unknown."""
    std_ah: Floats
    weakest_ah: tuple[float, float] | None = None
    """The least and the most that the weakest cell can hold, in a pack that reports extremes."""


class Anchors:
    """Carries each cell's best anchor from one cycle to the next, so that several short trips make one measurement."""

    def __init__(self, tables: Tables, cells: int, slow_discharge: bool) -> None:
        self._slow_discharge = slow_discharge
        self._tables, self._rated_ah = tables, float(tables.constants["capacity_ah"][0])
        self.carried: Records = np.zeros(cells, _ANCHOR)
        self.carried["count"] = -1

    def measure(self, scan: Scan, rested: bool) -> Measured:
        """The capacities at the end of the scanned cycle."""
        end = self._read(scan, DEEPEST)
        if rested:
            later = self._read(scan, NOW)
            end = np.where(later["std"] < end["std"], later, end)
        starts = np.stack([self.carried, self._read(scan, START)])
        span = end["soc"] - starts["soc"]
        with np.errstate(divide="ignore", invalid="ignore"):
            capacity_ah = (end["net_ah"] - starts["net_ah"]) / span
            aged_std = self._aged_std(starts, end)
            relative = np.hypot(aged_std, end["std"]) / np.abs(span)
        relative[(np.abs(span) < MIN_SPAN) | ~(capacity_ah > 0)] = np.inf
        best = relative.argmin(axis=0), np.arange(len(end))
        good = relative[best] <= MAX_RELATIVE_STD
        earlier = aged_std.argmin(axis=0), np.arange(len(end))
        self.carried[...] = np.where(good | (end["std"] <= aged_std[earlier]), end, starts[earlier])
        capacity_ah = np.where(good, capacity_ah[best], np.nan)
        weakest_ah = _weakest_between(starts[best][MEAN_CELL], end[MEAN_CELL]) if good[MEAN_CELL] else None
        return Measured(capacity_ah, capacity_ah * relative[best], weakest_ah)

    def _aged_std(self, anchor: Records, now: Records) -> Floats:
        """How well an earlier anchor, and the count since, tell SOC now."""
        counting = np.hypot(
            OFFSET_C_RATE * (now["clock_s"] - anchor["clock_s"]) / 3600,
            GAIN_ERROR * (now["moved_ah"] - anchor["moved_ah"]) / self._rated_ah,
        )
        return np.where(anchor["count"] == now["count"], np.hypot(anchor["std"], counting), np.inf)

    def _read(self, scan: Scan, point: int) -> Records:
        at, readings = scan.points[point], scan.cells[point]
        bounds, empty_v = np.empty((2, len(self.carried))), np.empty(len(self.carried))
        _read_bounds(self._tables, scan.loads[point:], readings[VOLTS], readings[CELSIUS], bounds, empty_v)
        anchor = np.zeros(len(self.carried), _ANCHOR)
        anchor["soc"], anchor["std"] = bounds.mean(axis=0), np.hypot(np.ptp(bounds, axis=0) / 4, MIN_SOC_STD)
        if at["highest_v"]:
            extremes_v, extremes_bounds = np.array([at["lowest_v"], at["highest_v"]]), np.empty((2, 2))
            mean_c = np.full(2, readings[CELSIUS, MEAN_CELL])
            _read_bounds(self._tables, scan.loads[point:], extremes_v, mean_c, extremes_bounds, np.empty(2))
            anchor["lowest_soc"], anchor["highest_soc"] = extremes_bounds.mean(axis=0)
        if not self._slow_discharge:
            # Such a cell's capacity is that under load. As it ages, it rests higher after the cut-off, yet is as empty.
            empty = (readings[VOLTS] <= empty_v) & (at["current_a"] < -LOADED_C_RATE * self._rated_ah)
            anchor["std"][bounds[0] < UNSURE_BELOW] = np.inf
            anchor["soc"][empty], anchor["std"][empty] = 0, NEARLY_EMPTY / 2
        anchor["net_ah"], anchor["moved_ah"] = (at["in_as"] - at["out_as"]) / 3600, (at["in_as"] + at["out_as"]) / 3600
        anchor["clock_s"], anchor["count"] = at["clock_s"], at["count"]
        # A cycle that opens under load may have begun before the log did, so its load is not known.
        opened_under_load = point == START and abs(at["current_a"]) > LOADED_C_RATE * self._rated_ah
        is_old = (scan.old_s[point] > OLDEST_S) & (abs(at["current_a"]) > LOADED_C_RATE * self._rated_ah)
        anchor["std"][(readings[VOLTS] == 0) | is_old | opened_under_load | (heard_share(scan) < 0.9)] = np.inf
        return anchor


def _weakest_between(one: np.void, other: np.void) -> tuple[float, float] | None:
    """The bounds of the weakest cell's capacity, from the extremes at two of the mean cell's anchors.

    No cell's SOC has moved further than from the highest at the top to the lowest at the bottom. And some cell's has
    moved as far as either extreme has, whether or not that extreme stayed with one cell.
    """
    bottom, top = sorted((one, other), key=lambda anchor: anchor["soc"])
    surely = max(top[name] - bottom[name] for name in ("lowest_soc", "soc", "highest_soc"))
    at_most = max(top["highest_soc"] - bottom["lowest_soc"], surely)
    charge_ah = top["net_ah"] - bottom["net_ah"]
    known = top["highest_soc"] and bottom["highest_soc"]
    return (round(float(charge_ah / at_most), 9), round(float(charge_ah / surely), 9)) if known else None


@compiled
def _read_bounds(
    tables: Tables, ecm_states: Records, voltage_v: Floats, temperature_c: Floats, bounds: Floats, empty_v: Floats
) -> None:
    for cell in range(len(voltage_v)):
        bounds[0, cell], bounds[1, cell] = read_soc(
            tables, ecm_states[0], voltage_v[cell], temperature_c[cell], ERROR_V, ERROR_OF_LOAD
        )
        empty_v[cell] = terminal_v(
            evaluate_ecm(tables, ecm_states[0], NEARLY_EMPTY, temperature_c[cell], AS_MEASURED), -1.0
        )
