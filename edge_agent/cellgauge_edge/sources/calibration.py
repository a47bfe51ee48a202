"""The scale of a BMS's own SOC, and the sign and scale of its counter of charge, as the current shows them.

Neither is passed on while its scale is open, because a wrong one would look as plausible as the right one.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge_edge.sources.wiring import Row

WINDOW = 0.02
"""A reading's change is compared with the counted charge each time that this share of the rating has moved."""
WINDOWS, AGREES = 9, 3.0
"""The median of so many comparisons must be within this factor. One is not enough, as a BMS resets its figures."""
COUNTER_SCALES = (1.0, -1.0, 1e-3, -1e-3)
PERCENT, FRACTION, OVERFULL = 0.01, 1.0, 1.05
NOT_EMPTY_V = 3.65
"""No cell that is not being charged is within 1 % of empty at this voltage."""


class Comparison:
    """How far a reading moves for each ampere-hour that the current moves."""

    def __init__(self, window_ah: float, gap_s: float) -> None:
        self._window_ah, self._gap_s = window_ah, gap_s
        self.ratios = np.full((2, WINDOWS), math.nan)
        """The newest, while discharging and while charging."""
        self._last_s, self._opening, self._moved_ah = math.nan, math.nan, 0.0

    def take(self, row: Row, reading: float) -> bool:
        """Returns whether there is a new ratio."""
        step_s, self._last_s = row.time_s - self._last_s, row.time_s
        if not 0 <= step_s <= self._gap_s or math.isnan(self._opening):
            self._opening, self._moved_ah = reading, 0.0
            return False
        self._moved_ah += row.current_a * step_s / 3600
        if math.isnan(reading) or abs(self._moved_ah) < self._window_ah:
            return False
        side = self.ratios[int(self._moved_ah > 0)]
        side[:] = np.append(side[1:], (reading - self._opening) / self._moved_ah)
        self._opening, self._moved_ah = reading, 0.0
        return True

    def fits(self, scale: float) -> bool:
        """Whether the reading times this is in ampere-hours, in each direction that has been seen."""
        medians = [scale * np.nanmedian(side) for side in self.ratios if np.isfinite(side).any()]
        return bool(medians) and all(1 / AGREES < each < AGREES for each in medians)


class Calibration:
    def __init__(self, rated_ah: float, gap_s: float) -> None:
        self._rated_ah = rated_ah
        self._counter, self._soc = (Comparison(WINDOW * rated_ah, gap_s) for _ in range(2))
        self._counter_scale = self._soc_scale = math.nan
        self.remarks: list[str] = []
        """For the user. Whoever tells them empties this."""

    def scaled(self, row: Row, soc_has_unit: bool) -> Row:
        """Takes a row whose current is positive when charging."""
        if self._counter.take(row, row.counter_ah):
            self._judge_counter()
            if math.isnan(self._counter_scale):
                self.remarks.append("its counter does not rise and fall with the current, so it is not used.")
        if math.isnan(row.counter_ah) and math.isnan(row.bms_soc):
            return row
        soc = row.bms_soc * (FRACTION if soc_has_unit else self._scale_of_soc(row)) if row.bms_soc else 0.0
        soc = min(soc, 1.0) if 0 <= soc <= OVERFULL else math.nan
        return replace(row, counter_ah=row.counter_ah * self._counter_scale, bms_soc=soc)

    def forget_sign(self) -> None:
        """The current has been counted the wrong way round."""
        self._counter.ratios[:] = self._soc.ratios[:] = self._counter_scale = math.nan

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {"counter_ratios": self._counter.ratios.copy(), "soc_scale": np.array(self._soc_scale)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        self._counter.ratios[:] = snapshot.get("counter_ratios", math.nan)
        self._soc_scale = float(snapshot.get("soc_scale", math.nan))
        self._judge_counter()

    def _judge_counter(self) -> None:
        self._counter_scale = next(filter(self._counter.fits, COUNTER_SCALES), math.nan)

    def _scale_of_soc(self, row: Row) -> float:
        """A value above 1 settles it as percent for good. One below may be a fraction, or a pack that is empty."""
        if (1.5 if self._soc_scale == FRACTION else OVERFULL) < row.bms_soc <= 100:
            self._soc_scale = PERCENT
        elif math.isnan(self._soc_scale) and 0 < row.bms_soc <= OVERFULL:
            moves_as_one = self._soc.take(row, row.bms_soc) and self._soc.fits(self._rated_ah)
            if moves_as_one or (row.current_a <= 0 and np.fmin.reduce(row.voltage_v) > NOT_EMPTY_V):
                self._soc_scale = FRACTION
            else:
                self.remarks.append(
                    "its own SOC may be a fraction or a percentage, and is not shown until charge has moved."
                    ' source.units.soc = "%" or "fraction" settles it.'
                )
        return self._soc_scale
