"""What a gap in the log may hide: use, a charge, or another battery.

Where the pack was under load at the gap's end, or the voltage after it disagrees, the filter starts afresh. The old
count goes on beside it, and the two are weighed by how well they agree, until the voltage has settled the matter.
"""

import math
from typing import Any

from cellgauge.filters.base import UNKNOWN_STD
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, Mask, exp, where

HOLE_S, HOLE_STEPS, HOLE_ERROR = 60.0, 5.0, 0.4
"""A step so long, and so many times the last, is a hole. Its charge is counted, and in doubt by this share."""
ODDS_IN_HOLE, ODDS_AT_REST, ODDS_UNDER_LOAD = 0.05, 0.2, 8.0
"""That the pack was used unseen: the first two once the voltage disagrees, and the last if the load lasted."""
ODDS_CHARGING, ODDS_DISCHARGING = 0.1, 0.5
"""The same, if only the gap's end is under load. A charger often starts together with the log."""
USED, LOADED_C_RATE = 0.3, 0.2
"""A load that would have moved this share of the capacity has lasted. One so heavy did not begin with the log."""
ODDS_IN_OUTAGE, UNBROKEN_S = 1.0, 12 * 3600.0
"""A vehicle's log stops when it does. After so long unbroken, a gap is the logger's outage, and may hide use."""
DISAGREEMENTS, RESUME = 2, -1.0
"""So many voltages of most cells must disagree. The second marks a cell that is to start afresh at its next one."""
SETTLED_ODDS = 0.005


@kernel
def watch_gap(constants: Any, load: Any, pack: Any, step: Any) -> None:
    """Judge a gap or a hole that this step ends, by the current on its two sides."""
    pack.hole = step.step_s > max(HOLE_S, HOLE_STEPS * pack.last_step_s) and pack.last_step_s > 0 and not step.counted
    pack.broken, pack.in_use = pack.hole or step.gap_s > 0, 0.0
    pack.last_step_s = pack.last_step_s if step.gap_s > 0 else step.step_s
    pack.unbroken_s += step.step_s
    pack.unbroken_moved += abs(step.mean_a) * step.step_s / 3600 / constants.capacity_ah
    if step.gap_s > 0:
        before, after = load.branch_a[0] / constants.capacity_ah, step.current_a / constants.capacity_ah
        used = min(abs(before), abs(after)) * (before * after > 0) * step.gap_s / 3600
        lasted = ODDS_UNDER_LOAD * used**4 / (used**4 + USED**4)
        began = min(abs(after) / LOADED_C_RATE, abs(after) * step.gap_s / 3600 / USED, 1.0) ** 4
        odds = lasted + began * (ODDS_CHARGING if after > 0 else ODDS_DISCHARGING)
        if pack.unbroken_s > UNBROKEN_S:
            odds += ODDS_IN_OUTAGE * min(pack.unbroken_moved * step.gap_s / pack.unbroken_s / USED, 1.0) ** 4
        pack.in_use, pack.unbroken_s, pack.unbroken_moved = odds > ODDS_IN_HOLE, 0.0, 0.0
        pack.use_odds = odds if pack.in_use else ODDS_AT_REST
    elif pack.hole:
        pack.use_odds = ODDS_IN_HOLE
    pack.resumed, pack.disagreeing = pack.in_use > 0 or pack.disagreeing > 0.5, 0.0


@kernel
def forget_load(load: Any) -> None:
    """The lags hold the current of an unseen past again, as at the first sample."""
    for branch in range(1, len(load.branch_memory)):
        load.branch_a[branch], load.branch_memory[branch] = 0.0, 1.0
    load.diffusion_a, load.diffusion_memory, load.hysteresis_low, load.hysteresis_high = 0.0, 1.0, -1.0, 1.0


@kernel
def keep_count(pack: Any, cell: Any, which: Mask) -> None:
    cell.count = where(which, cell.soc, cell.count)
    cell.count_variance = where(which, cell.variance + 1e-6, cell.count_variance)
    cell.count_odds = where(which, 1 / pack.use_odds, cell.count_odds)


@subroutine
def weigh_count(cell: Any, soc: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
    """SOC and its variance, between the fresh estimate and the count from before the gap."""
    held, apart, counted = cell.count_variance > 0, soc - cell.count, cell.count_variance
    both = variance + counted + 1e-12
    odds = where(held, cell.count_odds * exp(-min(apart**2 / both / 2, 50.0)) / math.sqrt(2 * math.pi * both), 0.0)
    # The voltage's errors come back after every gap, so it moves the count less than Kalman's gain would.
    linked = cell.count + apart * counted**2 / (counted**2 + variance**2 + 1e-24)
    mean, lost = soc + (linked - soc) * odds**2 / (1 + odds**2), 1 / (1 + odds)
    spread = lost * (variance + (soc - mean) ** 2) + (1 - lost) * (min(counted, variance) + (linked - mean) ** 2)
    cell.stray = where(held, max(cell.stray, lost * UNKNOWN_STD), cell.stray)
    cell.count_variance = where((odds < SETTLED_ODDS) | (2 * variance < counted), 0.0, counted)
    return mean, spread
