"""Gathering how the cells differ, for `estimation.differences`; and taking off the differences that are not SOC."""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.signals.channels.level import STEP_FORGETTING, lag_gain, load_v, note_level, step_weight_a
from cellgauge.signals.channels.neighbours import ASIDE_STD
from cellgauge.signals.channels.state import (
    ACCEPTED_AH,
    BIN_S,
    BIN_VS,
    LAST_V,
    MISSING_S,
    OFFSET_V,
    RECENT_V,
    STEP_VA,
    StringChecks,
)
from cellgauge.signals.samples import HIGHEST_CELL, LOWEST_CELL, MEAN_CELL
from cellgauge.signals.screening import HELD, SET_ASIDE, Step

BIN_MOVED = 0.03
"""A bin is full when this share of the capacity has moved. A gap ends it too."""
SHORTEST_S = 120.0
"""The shortest bin."""
LONGEST_S = 1800.0
"""The longest bin."""
SCATTER_V = 0.01
"""How far the extremes of a sound string lie from its mean, through the readings' offsets."""
SCATTER_OF_LOAD = 0.5
"""The share of the overpotential that is added to `SCATTER_V`, for differences of resistance."""
SCATTER_OF_ACTIVITY = 0.5
"""The share of the voltage's recent change that is added, for cells that are read at different moments."""
STD_PER_V = 0.9
"""What is left out as scatter may yet be SOC. On an oxide's flattest stretch, two such `soc_std` cover it."""
MISSED_S = 3600.0
"""For this long, a missing extreme keeps its distance from the mean."""
UNWATCHED_S = 60.0
"""After this long, a missing extreme may come back at any voltage."""
OUTSIDE_V = 0.025
"""The mean cell cannot lie this far outside the extremes, on average over `OUTSIDE_S`."""
OUTSIDE_S = 600.0
"""See `OUTSIDE_V`."""


@kernel
def is_bin_full(string: StringChecks, step: Step, rated_ah: float) -> bool:
    """Whether the open bin must be closed before this step."""
    enough = string.bin_ah >= BIN_MOVED * rated_ah or string.bin_s >= LONGEST_S or step.gap_s > 0
    return bool(enough and string.bin_s >= SHORTEST_S)


@kernel
def add_to_bin(string: StringChecks, cells: Floats, step: Step, volts: Floats, level_v: float, rated_ah: float) -> None:
    """Add each cell's distance from the mean cell, `level_v`, to the open bin and to the sums for its resistance."""
    last_v, step_va, bin_vs, bin_s = cells[LAST_V], cells[STEP_VA], cells[BIN_VS], cells[BIN_S]
    if step.gap_s > 0:
        string.bin_s = string.bin_ah = string.bin_vs = string.bin_as = 0.0
        bin_vs[:], bin_s[:] = 0.0, 0.0
    weight_s, step_a = min(step.step_s, SHORTEST_S), step_weight_a(string, step, rated_ah)
    for cell in range(len(volts)):
        has_voltage = volts[cell] == volts[cell]
        bin_vs[cell] += weight_s * (volts[cell] - level_v if has_voltage else 0.0)
        bin_s[cell] += weight_s * has_voltage
    for cell in range(len(volts) if step_a else 0):
        moved_v = volts[cell] - level_v - last_v[cell]
        step_va[cell] = STEP_FORGETTING * step_va[cell] + (moved_v * step_a if moved_v == moved_v else 0.0)
    for cell in range(len(volts)):
        last_v[cell] = volts[cell] - level_v
    string.bin_s, string.bin_ah = string.bin_s + weight_s, string.bin_ah + abs(step.mean_a) * step.step_s / 3600
    string.bin_vs, string.bin_as = string.bin_vs + weight_s * level_v, string.bin_as + weight_s * step.current_a
    note_level(string, step, level_v, rated_ah)


@subroutine
def take_off_offsets(cells: Floats, volts: Floats) -> None:
    """Subtract each channel's diagnosed offset from its reading."""
    for cell in range(len(volts)):
        volts[cell] -= cells[OFFSET_V, cell]


@subroutine
def follow_extremes(string: StringChecks, cells: Floats, faults: NDArray[np.int8], step: Step, volts: Floats) -> None:
    """Keep of each extreme only what lies beyond the scatter of a sound string.

    The lowest of many readings is low even where all the cells are equal, and on a flat curve that would pass for SOC.
    The scatter also holds real differences of capacity, so `step` gets the whole of each extreme, smoothed.
    """
    mean_v = volts[MEAN_CELL]
    if math.isnan(mean_v):
        volts[LOWEST_CELL] = volts[HIGHEST_CELL] = math.nan
        faults[LOWEST_CELL] |= faults[MEAN_CELL] & HELD
        faults[HIGHEST_CELL] |= faults[MEAN_CELL] & HELD
        return
    outside_v = max(cells[RECENT_V, LOWEST_CELL], -cells[RECENT_V, HIGHEST_CELL])
    string.string_recent_v += min(lag_gain(step.step_s, OUTSIDE_S), 0.1) * (outside_v - string.string_recent_v)
    string.string_fault = step.string_fault = string.string_recent_v > OUTSIDE_V * (1 - string.string_fault / 2)
    step.sensor_std = max(step.sensor_std, ASIDE_STD * string.string_fault)
    scatter_v = SCATTER_V + SCATTER_OF_LOAD * abs(load_v(string, step.current_a))
    scatter_v += SCATTER_OF_ACTIVITY * string.activity_v
    for cell, side in ((LOWEST_CELL, -1.0), (HIGHEST_CELL, 1.0)):
        apart_v = volts[cell] - mean_v
        if math.isnan(apart_v):
            cells[MISSING_S, cell] += 0.0 if faults[cell] & HELD else step.step_s
            if faults[cell] & SET_ASIDE or cells[MISSING_S, cell] > MISSED_S:
                continue
            if cells[MISSING_S, cell] > UNWATCHED_S:
                cells[ACCEPTED_AH, cell] = -math.inf
            apart_v = cells[RECENT_V, cell]
        else:
            cells[MISSING_S, cell] = 0.0
        volts[cell] = mean_v + side * max(side * apart_v - scatter_v, 0.0)
        step.sensor_std = max(step.sensor_std, STD_PER_V * min(side * cells[RECENT_V, cell], scatter_v))
    known = not string.string_fault
    for cell in (LOWEST_CELL, HIGHEST_CELL):
        known = known and not math.isnan(volts[cell]) and cells[MISSING_S, cell] <= UNWATCHED_S
    step.lowest_v = mean_v + min(cells[RECENT_V, LOWEST_CELL], 0.0) if known else 0.0
    step.highest_v = mean_v + max(cells[RECENT_V, HIGHEST_CELL], 0.0) if known else 0.0
