"""A voltage is used once, with the current of its moment. Many BMSs repeat it until they next poll that cell."""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.compiled import kernel
from cellgauge.signals.channels.state import READ_A, READ_AH, READ_S, READ_V, StringChecks
from cellgauge.signals.screening import FROZEN, HELD, Step

MIN_C_RATE = 0.05
"""An unchanged reading is old once the current has changed by this much."""
MIN_MOVED = 0.005
"""An unchanged reading is also old once this share of the capacity has moved."""
C_RATE_PER_V = 60.0
"""For coarse readings, the change of current that it takes for each volt of their resolution."""
MOVED_PER_V = 3.0
"""For coarse readings, the share of the capacity that it takes for each volt of their resolution."""
COARSEST_V = 0.02
"""The resolution that is assumed until a finer change has been seen."""
IDLE_C_RATE = 0.02
"""A smaller current may be its sensor's offset, which moves no voltage."""
FROZEN_S = 1800.0
"""The age from which an old reading may be frozen."""
FROZEN_FACTOR = 4.0
"""It is frozen if the current has changed by this many times what makes a reading old."""
FROZEN_MOVED = 0.4
"""It is also frozen if this share of the capacity has moved."""


@kernel
def check_ages(
    string: StringChecks, cells: Floats, faults: NDArray[np.int8], step: Step, volts: Floats, rated_ah: float
) -> int:
    """Make old readings NaN, and mark them HELD. Returns how many were missing."""
    current_a, moved_ah, clock_s = step.current_a, string.moved_ah, string.clock_s
    resolution_v, missing = string.resolution_v or COARSEST_V, 0
    least_a = max(MIN_C_RATE, C_RATE_PER_V * resolution_v) * rated_ah
    least_ah = max(MIN_MOVED, MOVED_PER_V * resolution_v) * rated_ah
    flowing = abs(current_a) > IDLE_C_RATE * rated_ah
    read_v, read_a, read_ah, read_s = cells[READ_V], cells[READ_A], cells[READ_AH], cells[READ_S]
    for cell in range(len(volts)):
        change_v = abs(volts[cell] - read_v[cell])
        if change_v > 0:
            resolution_v = min(resolution_v, change_v)
            read_v[cell], read_a[cell], read_ah[cell], read_s[cell] = volts[cell], current_a, moved_ah, clock_s
            faults[cell] &= ~(HELD | FROZEN)
        elif math.isnan(change_v):
            missing += 1
        else:
            # A charger holds the voltage still while its current tapers.
            tapers = 0.3 * string.last_a < current_a < read_a[cell] and current_a > 0
            if not faults[cell] & HELD and (tapers or step.gap_s > 0):
                read_a[cell], read_ah[cell], read_s[cell] = current_a, moved_ah, clock_s
            elif not flowing:
                read_ah[cell] += abs(step.mean_a) * step.step_s / 3600
            missed, missed_ah = abs(current_a - read_a[cell]) / least_a, moved_ah - read_ah[cell]
            if missed > 1 or missed_ah > least_ah:
                faults[cell] |= HELD
            if clock_s - read_s[cell] > FROZEN_S and (missed > FROZEN_FACTOR or missed_ah > FROZEN_MOVED * rated_ah):
                faults[cell] |= FROZEN
            if faults[cell] & HELD:
                volts[cell] = math.nan
    string.resolution_v = resolution_v
    return missing
