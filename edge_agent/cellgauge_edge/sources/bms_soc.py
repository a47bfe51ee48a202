"""Whether a BMS's own SOC is a percentage or a fraction, where no unit says so."""

import math
from dataclasses import replace

import numpy as np

from cellgauge_edge.sources.wiring import Row

PERCENT = 0.01
"""The factor that turns a percentage into a fraction."""
FRACTION = 1.0
"""The factor for a value that is a fraction already."""
OVERFULL = 1.05
"""The highest fraction that is believed. A BMS may count a little past full."""
SURELY_PERCENT = 1.5
"""A value above this overturns an earlier finding that the scale is a fraction."""
WINDOW = 0.02
"""The share of the rating over which the value's change is compared with the counted charge."""
AGREES = 3.0
"""The value is a fraction if the two agree within this factor."""
NOT_EMPTY_V = 3.65
"""No cell that is not being charged is within 1 % of empty at this voltage."""


class SocScale:
    """Finds the scale of a BMS's SOC. A value above 1 means percent. One below may be percent too, if the pack is
    empty.
    """

    def __init__(self, rated_ah: float, gap_s: float) -> None:
        self._rated_ah, self._gap_s = rated_ah, gap_s
        self.scale = math.nan
        self.has_withheld = False
        """Whether a value was not passed on because the scale was open."""
        self._last_s, self._opening, self._moved = math.nan, math.nan, 0.0

    def scaled(self, row: Row, has_unit: bool) -> Row:
        """The row with `bms_soc` as a fraction, or NaN. Its current must be positive when charging."""
        if not has_unit:
            self._settle(row)
        soc = row.bms_soc and row.bms_soc * (FRACTION if has_unit else self.scale)
        return replace(row, bms_soc=min(soc, 1.0) if 0 <= soc <= OVERFULL else math.nan)

    def _settle(self, row: Row) -> None:
        if (SURELY_PERCENT if self.scale == FRACTION else OVERFULL) < row.bms_soc <= 100:
            self.scale = PERCENT
        elif math.isnan(self.scale) and 0 < row.bms_soc <= OVERFULL:
            is_far_from_empty = row.current_a <= 0 and np.fmin.reduce(row.voltage_v) > NOT_EMPTY_V
            if is_far_from_empty or self._has_moved_like_a_fraction(row):
                self.scale = FRACTION
            else:
                self.has_withheld = True

    def _has_moved_like_a_fraction(self, row: Row) -> bool:
        step_s, self._last_s = row.time_s - self._last_s, row.time_s
        is_counted, ratio = 0 <= step_s <= self._gap_s, math.nan
        if is_counted:
            self._moved += row.current_a * step_s / 3600 / self._rated_ah
            if abs(self._moved) < WINDOW:
                return False
            ratio = (row.bms_soc - self._opening) / self._moved
        self._opening, self._moved = row.bms_soc, 0.0
        return 1 / AGREES < ratio < AGREES
