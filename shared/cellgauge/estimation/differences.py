"""A thinned record of how each cell's voltage has differed from the median cell's, and what follows from it.

The constants were set by hand during development, on simulated packs and on the packs in service of docs/alerts.md.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.makes import LFP_BELOW_V
from cellgauge.cell.tables import OCV, OCV_STD, ROOM, SOC_GRID, SOC_STEPS, Tables
from cellgauge.estimation import causes
from cellgauge.estimation.diagnosis import Diagnosis, diagnose
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.channels import Channels
from cellgauge.signals.channels.state import BIN_S, BIN_VS, OFFSET_V, STEP_VA

BINS = 120
"""The most bins that the record holds."""
OLDEST_DAYS = 60.0
"""The age from which the oldest bin is the first to go."""
DAY_S = 86400.0
"""Seconds in a day."""
INDEPENDENT_MOVED = 0.06
"""The throughput, as a share of the capacity, that makes one independent observation."""
INDEPENDENT_S = 3 * 3600.0
"""The time that makes one independent observation."""
MAX_INDEPENDENT = 40.0
"""The cap on the sum of observations, because the curve's errors repeat."""
EVERY_BIN_UNTIL = 12
"""Until this many bins have closed, the causes are weighed after each."""
THEN_EVERY = 6
"""Later, they are weighed once in this many bins."""
NOTABLE_V = 0.005
"""While no cell's voltage is further from the median cell's, and no resistance is notable, nothing is weighed."""
NOTABLE_RESISTANCE = 0.25
"""The excess of resistance that is notable, as a share."""
LASTING_TIMES = 1.7
"""A lasting load's voltage, over what a step of it adds at once. It is typical of the shipped cells."""
MIN_STEPS = 1.0
"""The full steps of current after which resistance is taken out of the differences."""
SURE_STEPS = 60.0
"""The full steps of current after which resistance is reported."""
LFP_TOP_SOC = 0.95
"""Above this SOC, LFP cells part by tens of mV for a point of SOC, and hardly further for ten points."""
LFP_TOP_SLOPE_V = 4.0
"""The smallest slope of OCV, per unit of SOC, that is assumed there."""
LFP_TOP_WEIGHT = 0.03
"""The weight of an observation there."""
LEFT_BEHIND_V = 0.02
"""A cell this far below the median there is still on the plateau: it is low, but by an unknown amount."""
LEFT_BEHIND_WEIGHT = 0.1
"""The further factor on such an observation's weight."""
MIN_BLUR_V = 0.006
"""OCV is blurred by its own standard deviation, and by at least this, before its slope is taken."""
MAX_BLUR_V = 0.02
"""The most that OCV is blurred by."""
_BIN = np.dtype([(name, "f8") for name in ("clock_s", "voltage_v", "current_a", "weight", "moved", "rise_v")])
"""The last two are the changes of SOC and of OCV since the bin before, where the charge ran on the same way."""


class Differences:
    """The record of one string. It reads only the given cell and no filter, so every command and the agent agree."""

    def __init__(self, tables: Tables, channels: Channels) -> None:
        self._channels, self._rated_ah = channels, float(tables.constants["capacity_ah"][0])
        self._bins, self._closed = np.zeros(BINS, _BIN), np.zeros(1, np.int64)
        self._apart_v = np.zeros((BINS, channels.cells.shape[1]), np.float16)
        self._volts, self._socs = _blurred_curve(tables)
        self._is_lfp = bool(tables.grid[ROOM, SOC_STEPS // 2, OCV] < LFP_BELOW_V)

    def close_bin(self) -> Diagnosis | None:
        """Take the channels' full bin. Returns a diagnosis if one is due, and hands its offsets to the channels."""
        string, cells = self._channels.string[0], self._channels.cells
        with np.errstate(invalid="ignore", divide="ignore"):
            apart_v = np.where(cells[BIN_S] > 0, cells[BIN_VS] / cells[BIN_S], np.nan)
        weight = min(string["bin_ah"] / self._rated_ah / INDEPENDENT_MOVED + string["bin_s"] / INDEPENDENT_S, 1)
        means = string["bin_vs"] / string["bin_s"], string["bin_as"] / string["bin_s"]
        middle_v, row = _upper_median(apart_v), self._make_room()
        self._bins[row], self._apart_v[row] = (
            (string["clock_s"], means[0] + middle_v, means[1], weight, 0, 0),
            apart_v - middle_v,
        )
        self._note_rise(row)
        cells[BIN_VS] = cells[BIN_S] = 0
        for name in ("bin_s", "bin_ah", "bin_vs", "bin_as"):
            string[name] = 0
        self._closed += 1
        if self._closed[0] > EVERY_BIN_UNTIL and self._closed[0] % THEN_EVERY and not string["has_offsets"]:
            return None
        found = self.diagnosis(only_if_notable=True)
        cells[OFFSET_V], string["has_offsets"] = found.offset_v, found.offset_v.any()
        return found

    def diagnosis(self, *, only_if_notable: bool = False) -> Diagnosis:
        """The diagnosis from the bins so far. With `only_if_notable`, it is empty while the cells are alike."""
        string, count = self._channels.string[0], min(int(self._closed[0]), BINS)
        bins, apart_v = self._bins[:count], self._apart_v[:count].T.astype(float)
        ohm, excess_ohm = 0.0, np.zeros(len(apart_v))
        if string["steps"] >= MIN_STEPS and string["step_va"] > 0:
            excess_ohm = self._channels.cells[STEP_VA] / string["step_a2"]
            ohm = string["step_va"] / string["step_a2"] + (middle_ohm := _upper_median(excess_ohm))
            excess_ohm = excess_ohm - middle_ohm
        resistance = excess_ohm / ohm if ohm > 0 and string["steps"] >= SURE_STEPS else np.full(len(apart_v), np.nan)
        apart_v -= excess_ohm[:, None] * bins["current_a"]
        heard, apart_v = np.isfinite(apart_v), np.nan_to_num(apart_v)
        notable = (np.abs(apart_v[:, -THEN_EVERY:]) > NOTABLE_V).any() or (resistance > NOTABLE_RESISTANCE).any()
        if not count or (only_if_notable and not notable):
            zeros = np.zeros(len(apart_v))
            return Diagnosis(zeros, zeros, resistance, zeros, 0.0, [])
        load_v = max(ohm, 0) * bins["current_a"]
        rested_v = bins["voltage_v"] - LASTING_TIMES * load_v
        soc, chord_v = self._soc_at(rested_v), np.where(np.abs(apart_v) > 0.001, apart_v, 0.001)
        at_top = self._is_lfp & (soc > LFP_TOP_SOC)
        weight = bins["weight"] * np.where(at_top, LFP_TOP_WEIGHT, 1)
        left_behind = np.where(at_top & (apart_v < -LEFT_BEHIND_V), LEFT_BEHIND_WEIGHT, 1)
        seen = causes.Observations(
            days=(bins["clock_s"] - bins["clock_s"][-1]) / DAY_S,
            soc=soc.clip(0, 1),
            load_v=load_v,
            moved=bins["moved"],
            rise_v=bins["rise_v"],
            weight=heard * left_behind * weight * min(MAX_INDEPENDENT / weight.sum(), 1),
            apart_v=apart_v,
            slope_v=np.maximum(chord_v / (self._soc_at(rested_v + chord_v) - soc), LFP_TOP_SLOPE_V * at_top),
        )
        return diagnose(seen, causes.compare(seen), resistance)

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return {"bins": self._bins, "closed": self._closed, "apart_v": self._apart_v}

    def _note_rise(self, row: int) -> None:
        string, before, now = self._channels.string[0], self._bins[max(row - 1, 0)], self._bins[row]
        ohm = max(string["step_va"], 0) / (string["step_a2"] + 1e-30)
        if (
            0 < now["clock_s"] - before["clock_s"] < 1.1 * string["bin_s"]
            and now["current_a"] * before["current_a"] > 0
        ):
            load_v = LASTING_TIMES * ohm * (now["current_a"] - before["current_a"])
            now["moved"] = string["bin_as"] / 3600 / self._rated_ah
            now["rise_v"] = now["voltage_v"] - before["voltage_v"] - load_v

    def _soc_at(self, voltage_v: Floats) -> Floats:
        return np.interp(voltage_v, self._volts, self._socs)

    def _make_room(self) -> int:
        """Returns the row for a new bin. The one that goes is the oldest, or else the closest to others for its age."""
        if self._closed[0] < BINS:
            return int(self._closed[0])
        clock_s = self._bins["clock_s"]
        age_s, rarity = clock_s[-1] - clock_s, np.abs(self._bins["voltage_v"] - self._bins["voltage_v"].mean())
        worth = (clock_s[2:] - clock_s[:-2]) / (age_s[1:-1] + DAY_S) * (1 + rarity[1:-1] / (rarity.mean() + 1e-6))
        gone = 0 if age_s[0] > OLDEST_DAYS * DAY_S else 1 + int(worth[:-EVERY_BIN_UNTIL].argmin())
        self._bins[gone:-1], self._apart_v[gone:-1] = self._bins[gone + 1 :].copy(), self._apart_v[gone + 1 :].copy()
        return BINS - 1


def _upper_median(values: Floats) -> float:
    """One of the values, so that where half of the cells are misread, the other half is the reference."""
    known = values[np.isfinite(values)]
    return float(np.partition(known, len(known) // 2)[len(known) // 2]) if len(known) else 0.0


def _blurred_curve(tables: Tables) -> tuple[Floats, Floats]:
    """Voltages, and the SOC at each. It rises strictly, and goes on beyond the cell's two ends."""
    ocv_v, end = tables.grid[ROOM, :, OCV] + 1e-3 * SOC_GRID, SOC_STEPS // 100
    below, above = (ocv_v[end] - ocv_v[0]) / SOC_GRID[end], (ocv_v[-1] - ocv_v[-1 - end]) / SOC_GRID[end]
    volts = np.arange(0, 6, 0.002)
    socs = np.interp(volts, [ocv_v[0] - 6, *ocv_v, ocv_v[-1] + 6], [-6 / below, *SOC_GRID, 1 + 6 / above])
    blur_v = np.clip(tables.uncertainty[SOC_STEPS // 2, OCV_STD], MIN_BLUR_V, MAX_BLUR_V)
    return volts, np.mean([np.interp(volts + each, volts, socs) for each in blur_v * np.linspace(-1.5, 1.5, 9)], axis=0)
