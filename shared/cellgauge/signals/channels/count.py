"""Whether the current can be counted: a sensor may be stuck or at the end of its range, and a whole BMS may freeze.

Each shows as a current that repeats exactly. It is still counted, and the step gets an `added_soc_std`.
"""

import math

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.signals.channels.age import COARSEST_V, IDLE_C_RATE
from cellgauge.signals.channels.state import READ_AH, READ_V, StringChecks
from cellgauge.signals.screening import UNSEEN_C_RATE, Step

JUMP_V = 0.015
"""The smallest change of voltage that is a jump."""
JUMP_RESOLUTIONS = 2.5
"""A jump is also larger than this many times the readings' resolution."""
JUMP_JITTERS = 8.0
"""A jump is also larger than this many times the usual change under a steady current."""
JUMP_S = 30.0
"""The longest time that a jump takes."""
MIN_JITTERS = 10.0
"""The samples from which the usual change must be known before any jump counts."""
TURNS = 4.0
"""The jumps to and fro that show a changing load. A steady current makes none."""
TURNS_FORGETTING = 0.98
"""The factor by which the count of turns fades at each sample."""
STUCK_S = 600.0
"""The time for which a stuck reading has not changed."""
RANGE_C_RATE = 0.1
"""The smallest reading that can be the end of the sensor's range."""
RANGE_VISITS = 3.0
"""How often the largest reading must have been reached to count as the end of the range."""
STUCK_STD = 0.15
"""The floor of `soc_std` while the current is stuck, as the filter reads the unknown load's voltage as SOC."""
BEYOND_RANGE = 0.5
"""What a reading at the range's end may have missed, as a share of itself."""
FROZEN_MOVED = 0.05
"""A BMS is frozen once this share of the capacity has moved and no reading has changed."""
FLATTEST_V = 0.02
"""The slope of LFP's plateau, per unit of SOC. Coarse voltages are frozen only once they must have moved on it."""
BREAK_SOC_STD = 0.03
"""After blind steps have added this to `soc_std`, the next sound sample ends a gap, so nothing is learnt across."""


@kernel
def check_count(string: StringChecks, cells: Floats, step: Step, volts: Floats, rated_ah: float) -> None:
    """Set the step's `added_soc_std`, `clipped` and `stuck`. Voltages that belong to an unknown current become NaN."""
    size_a, first_v, last_v = abs(step.current_a), cells[READ_V, 0], cells[READ_V, len(volts) - 1]
    one_v, other_v = first_v - string.first_cell_v, last_v - string.last_cell_v
    jump_v = max(min(one_v, other_v), 0.0) + min(max(one_v, other_v), 0.0)  # what both cells share
    string.first_cell_v, string.last_cell_v = first_v, last_v
    if size_a > string.largest_a:
        string.largest_a, string.range_visits, string.range_turns, string.clipped = size_a, 0.0, 0.0, 0.0
    at_range = size_a == string.largest_a and size_a > RANGE_C_RATE * rated_ah
    if step.current_a == string.last_a and step.gap_s == 0:
        _judge_repeat(string, cells, step, jump_v, at_range, rated_ah)
    else:
        string.same_s = string.same_turns = string.jump_v = string.stuck = string.frozen = 0.0
        string.range_visits += at_range
    if abs(step.current_a - string.last_a) < IDLE_C_RATE * rated_ah and not (at_range or string.jump_v):
        string.jitters += 1
        string.jitter_v += max(0.01, 1 / string.jitters) * (min(abs(jump_v), JUMP_V) - string.jitter_v)
    if string.blind > BREAK_SOC_STD and not step.added_soc_std:
        step.step_s, step.gap_s = 0.0, step.step_s + step.gap_s
    string.blind = string.blind + step.added_soc_std if step.added_soc_std else 0.0
    step.clipped, step.stuck = string.clipped > 0, string.stuck > 0
    step.sensor_std = max(step.sensor_std, STUCK_STD * string.stuck)
    if string.clipped and at_range and not step.counted:
        step.added_soc_std = max(step.added_soc_std, BEYOND_RANGE * size_a * step.step_s / 3600 / rated_ah)
    if string.clipped and at_range:
        volts[:] = math.nan


@subroutine
def _judge_repeat(
    string: StringChecks, cells: Floats, step: Step, jump_v: float, at_range: bool, rated_ah: float
) -> None:
    resolution_v, c_rate = string.resolution_v or COARSEST_V, abs(step.current_a) / rated_ah
    least_v = max(JUMP_V, JUMP_RESOLUTIONS * resolution_v, JUMP_JITTERS * string.jitter_v)
    jumps = abs(jump_v) > least_v and step.step_s <= JUMP_S and string.jitters >= MIN_JITTERS
    turns = jumps and jump_v * string.jump_v < 0
    string.jump_v = jump_v if jumps else string.jump_v
    string.same_s += step.step_s
    string.same_turns = TURNS_FORGETTING * string.same_turns + turns + 1e-30
    string.stuck = string.stuck > 0 or (string.same_s > STUCK_S and string.same_turns >= TURNS)
    if at_range:
        string.range_turns = TURNS_FORGETTING * string.range_turns + turns + 1e-30
        string.clipped = string.clipped > 0 or (string.range_visits >= RANGE_VISITS and string.range_turns >= TURNS)
    moved = c_rate * string.same_s / 3600
    least_moved = max(FROZEN_MOVED, resolution_v / FLATTEST_V)
    was_frozen, string.frozen = string.frozen, moved > least_moved and c_rate > IDLE_C_RATE
    for cell in range(cells.shape[1] if string.frozen else 0):
        if not cells[READ_V, cell] or string.moved_ah - cells[READ_AH, cell] < least_moved * rated_ah:
            string.frozen = 0.0
    if string.frozen or string.stuck:
        step.added_soc_std = (
            max(c_rate, UNSEEN_C_RATE) * step.step_s / 3600 + (string.frozen > was_frozen) * least_moved
        )
