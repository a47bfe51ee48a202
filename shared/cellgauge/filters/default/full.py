"""Recognising that LFP is full, from its voltage less its load."""

from typing import Any

from cellgauge.cell.equations import clip
from cellgauge.filters.default.states import OFFSET, SETTLING_SAMPLES, SOC, reset
from cellgauge.numerics.compiled import subroutine
from cellgauge.numerics.simd import Lanes, Mask, full_like, where

KNEE_SOC, KNEE_STD, FULL_SOC, FULL_STD, KNEE_V = 0.95, 0.03, 0.99, 0.01, 0.035
"""The least SOC of a cell that has reached the knee, and of one that is so many volts higher."""
CHARGED_STD, SURELY_FULL_V = 0.05, 0.09
"""A charge lifts some makes into the knee several points early. That doubt is gone so many volts higher."""
TOP_SOC, TOP_STD, OF_CLIMB = 0.85, 0.1, 0.6
"""Above this SOC, a voltage below the knee settles SOC no further than the second, or this share of how far it led."""


@subroutine
def doubt_of_full(cell: Any, load: Any, knee_v: float) -> Lanes:
    """How far the top of the curve can settle SOC, and no further. It is 0 unless the cell was lately charged."""
    std = CHARGED_STD * clip(1 - (cell.rested_v - knee_v) / SURELY_FULL_V, 0.0, 1.0)
    return where(cell.state[SOC] > 0.5, std * (1.0 if load.hysteresis_low > -0.9 else 0.0), 0.0)


@subroutine
def doubt_below_knee(cell: Any, knee_v: float, correction: Lanes) -> Lanes:
    """A plateau that lies a little above the model's leads the filter up into the knee, where it looks steep."""
    misled = (cell.state[SOC] > TOP_SOC) & (cell.rested_v < knee_v) & (cell.voltages > SETTLING_SAMPLES)
    cell.climbed = where(misled, max(cell.climbed + correction, 0.0), 0.0)
    cell.stray = max(cell.stray, OF_CLIMB * cell.climbed)
    cell.covariance[SOC, SOC] = max(cell.covariance[SOC, SOC], (OF_CLIMB * cell.climbed) ** 2)
    return where(misled, max(OF_CLIMB * cell.climbed, TOP_STD), 0.0)


@subroutine
def take_as_full(cell: Any, load: Any, tuning: Any, knee_v: float, which: Mask) -> None:
    """The knee is so sharp that a filter which is a little off would take its voltages for outliers."""
    up = clip((cell.rested_v - knee_v) / KNEE_V, 0.0, 1.0)
    soc, std = KNEE_SOC + up * (FULL_SOC - KNEE_SOC), KNEE_STD + up * (FULL_STD - KNEE_STD)
    short = where(which, soc - cell.state[SOC], 0.0)
    reset(cell, short > 2 * KNEE_STD, OFFSET, full_like(soc, 0.0), tuning.offset_c_rate * cell.capacity_ah)
    reset(cell, short > 0, SOC, soc, std)
    cell.count_variance = where(which, 0.0, cell.count_variance)
    cell.stray = where(which, min(cell.stray, doubt_of_full(cell, load, knee_v)), cell.stray)
