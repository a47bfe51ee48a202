"""A cell's voltage against the others' and against the string's. What no cell can do is set aside."""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.signals.channels.level import lag_gain, load_v, note_level
from cellgauge.signals.channels.state import ACCEPTED_AH, READ_V, RECENT_V, SCRATCH, USUAL_V, StringChecks
from cellgauge.signals.samples import MEAN_CELL
from cellgauge.signals.screening import LEAPT, LOOSE_WIRE, MISREAD, SET_ASIDE, Step

RECENT_S = 20.0
"""The time constant of a cell's recent distance from the mean cell."""
USUAL_S = 6 * 3600.0
"""The time constant of a cell's usual distance from the mean cell."""
ACTIVITY_S = 120.0
"""The time constant with which the mean cell's largest change between samples fades."""
CALM_V = 0.03
"""While every cell is this close to its usual place in the string, there is nothing to look into."""
LEAP_V = 0.1
"""How far a cell may leave the others at once."""
LEAP_OF_ACTIVITY = 1.5
"""The multiple of the mean cell's largest recent change that is added to `LEAP_V`."""
LEAP_OF_RECENT = 2.0
"""The multiple of the cell's recent distance that is added to `LEAP_V`."""
KNEE_V = 40.0
"""In the current's direction, a cell may also move this far for each capacity moved, as at the curve's ends."""
JOINT_FACTOR = 6.0
"""In the current's direction, a cell may also move this many times the overpotential, as with a bad joint."""
WIRE_V = 0.06
"""A loose sense wire moves two neighbours by at least this much, in opposite directions."""
WIRE_AFTER_GAP_V = 0.12
"""The same, for a change that was not seen to happen."""
WIRE_MISMATCH = 0.25
"""The share within which the two moves are equal."""
WIRE_AT_ONCE = 0.7
"""The share of the move that must come in one sample."""
CREEPING_WIRE_V = 0.2
"""From this size, the move may come slowly. Sound cells part by less at the curve's ends."""
STRING_V = 0.06
"""How far the string's voltage may leave the cells' sum, beyond its usual difference."""
STRING_SHARE = 0.002
"""The share of the string's voltage that is added to `STRING_V`."""
STRING_SCATTERS = 4.0
"""The standard deviations of the difference that are added to `STRING_V`."""
STRING_RECENT_S = 60.0
"""The time constant of the recent difference between the string's voltage and the cells' sum."""
STRING_USUAL_S = 86400.0
"""The time constant of the usual difference."""
STRING_MIN_SAMPLES = 30.0
"""The samples after which the usual difference is known."""
ASIDE_STD = 0.15
"""The least `soc_std` while a cell's reading is set aside. It may yet be true, or have misled the filter."""


@kernel
def check_neighbours(
    string: StringChecks, cells: Floats, faults: NDArray[np.int8], step: Step, volts: Floats, string_v: float,
    rated_ah: float, extremes: bool,
) -> float:  # fmt: skip
    """Set aside or mend the readings that are wrong. Returns the mean cell's voltage, or NaN if too few are fresh."""
    recent_v, usual_v, accepted_ah = cells[RECENT_V], cells[USUAL_V], cells[ACCEPTED_AH]
    if step.gap_s > 0:
        accepted_ah[:] = -math.inf
        string.activity_v = 0.0
    fresh, total_v = 0, 0.0
    for cell in range(len(volts)):
        by_recent = volts[cell] - recent_v[cell]
        fresh, total_v = fresh + (by_recent == by_recent), total_v + (by_recent if by_recent == by_recent else 0.0)
    step.string_fault = string.string_fault > 0
    if math.isnan(volts[MEAN_CELL]) if extremes else fresh < min(3, len(volts) - 1):
        _hide_what_is_aside(faults, step, volts)
        return math.nan
    level_v = volts[MEAN_CELL] if extremes else total_v / fresh
    unexplained_v = _compare_string(string, cells, step, string_v) if not math.isnan(string_v) else 0.0
    since_s = string.clock_s - string.level_s
    string.activity_v *= 1 - lag_gain(since_s, ACTIVITY_S)
    restless = 0
    for cell in range(len(volts)):
        apart_v = volts[cell] - level_v
        is_new = (accepted_ah[cell] == -math.inf) & (apart_v == apart_v)
        restless += (abs(apart_v - recent_v[cell]) > CALM_V) | (abs(apart_v - usual_v[cell]) > CALM_V) | is_new
    looked = restless > 0 or string.aside > 0 or unexplained_v != 0
    if looked:
        level_v = level_v if extremes else _median_level(cells, volts)
        _judge_pairs(string, cells, faults, volts, level_v, extremes)
        _judge_each(string, cells, faults, step, volts, level_v, unexplained_v, rated_ah, extremes)
        level_v = level_v if extremes else _mean_level(cells, faults, volts, level_v)
    if string.level_v and step.gap_s == 0:
        string.activity_v = max(string.activity_v, abs(level_v - string.level_v))
    recent, usual = min(lag_gain(since_s, RECENT_S), 0.8), lag_gain(step.step_s, USUAL_S)
    if not looked:
        _follow_calmly(volts, level_v, recent_v, recent, usual_v, usual, accepted_ah, string.moved_ah)
    for cell in range(len(volts) if looked else 0):
        apart_v = volts[cell] - level_v
        if not (math.isnan(apart_v) or faults[cell] & SET_ASIDE):
            is_first = accepted_ah[cell] == -math.inf
            if cells[SCRATCH, cell] == 0:
                recent_v[cell] += (1.0 if is_first else recent) * (apart_v - recent_v[cell])
            usual_v[cell] += (1.0 if is_first else usual) * (apart_v - usual_v[cell])
            accepted_ah[cell] = string.moved_ah
    if string.aside:
        _hide_what_is_aside(faults, step, volts)
        for cell in range(len(volts)):
            if faults[cell] & (LOOSE_WIRE | MISREAD):  # the pair's sum, or the string, shows where it is
                volts[cell] = level_v + recent_v[cell] + cells[SCRATCH, cell]
    string.level_s = string.clock_s
    if extremes:
        note_level(string, step, level_v, rated_ah)
    return level_v


@kernel
def _follow_calmly(
    volts: Floats, level_v: float, recent_v: Floats, recent: float, usual_v: Floats, usual: float,
    accepted_ah: Floats, moved_ah: float,
) -> None:  # fmt: skip
    """The usual case, in loops that the compiler can vectorise."""
    for cell in range(len(volts)):
        change_v = volts[cell] - level_v - recent_v[cell]
        recent_v[cell] += recent * change_v if change_v == change_v else 0.0
    for cell in range(len(volts)):
        change_v = volts[cell] - level_v - usual_v[cell]
        usual_v[cell] += usual * change_v if change_v == change_v else 0.0
    for cell in range(len(volts)):
        if volts[cell] == volts[cell]:
            accepted_ah[cell] = moved_ah


@subroutine
def _hide_what_is_aside(faults: NDArray[np.int8], step: Step, volts: Floats) -> None:
    for cell in range(len(volts)):
        if faults[cell] & SET_ASIDE:
            volts[cell] = math.nan
        if faults[cell] & (LEAPT | MISREAD):
            step.sensor_std = ASIDE_STD


@subroutine
def _compare_string(string: StringChecks, cells: Floats, step: Step, string_v: float) -> float:
    """By how much the cells' sum is now above the string's voltage, if that is more than usual, and otherwise 0."""
    excess_v = -string_v
    for cell in range(cells.shape[1]):
        excess_v += cells[READ_V, cell]
    if not abs(excess_v) < string_v / 2:  # the string's reading is missing or impossible
        return 0.0
    string.string_samples += 1
    recent = min(lag_gain(step.step_s + step.gap_s, STRING_RECENT_S), 0.3)
    string.string_recent_v += max(recent, 1 / string.string_samples) * (excess_v - string.string_recent_v)
    allowed_v = STRING_V + STRING_SHARE * string_v + STRING_SCATTERS * math.sqrt(string.string_scatter_v2)
    lasting_v, now_v = string.string_recent_v - string.string_usual_v, excess_v - string.string_usual_v
    is_known = string.string_samples > STRING_MIN_SAMPLES
    string.string_fault = step.string_fault = is_known and abs(lasting_v) > allowed_v * (1 - string.string_fault / 2)
    if not string.aside:
        first = 0.0 if string.string_fault else 1 / string.string_samples
        string.string_usual_v += max(lag_gain(step.step_s, STRING_USUAL_S), first) * now_v
        scatter_v = min(abs(excess_v - string.string_recent_v), allowed_v if is_known else math.inf)
        string.string_scatter_v2 += max(0.002, 1 / string.string_samples) * (scatter_v**2 - string.string_scatter_v2)
    return now_v if is_known and abs(now_v) > allowed_v else 0.0


@subroutine
def _median_level(cells: Floats, volts: Floats) -> float:
    """The mean cell's voltage as most cells show it, by Hoare's selection."""
    values, count = cells[SCRATCH], 0
    for cell in range(len(volts)):
        if not math.isnan(volts[cell]):
            values[count], count = volts[cell] - cells[RECENT_V, cell], count + 1
    low, high, middle = 0, count - 1, count // 2
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    return values[middle]


@subroutine
def _mean_level(cells: Floats, faults: NDArray[np.int8], volts: Floats, median_v: float) -> float:
    count, total_v = 0, 0.0
    for cell in range(len(volts)):
        if not (math.isnan(volts[cell]) or faults[cell] & SET_ASIDE):
            count, total_v = count + 1, total_v + volts[cell] - cells[RECENT_V, cell]
    return total_v / count if count else median_v


@kernel
def _leap_v(cells: Floats, volts: Floats, level_v: float, cell: int) -> float:
    return abs(volts[cell] - level_v - cells[RECENT_V, cell])


@subroutine
def _judge_pairs(
    string: StringChecks, cells: Floats, faults: NDArray[np.int8], volts: Floats, level_v: float, extremes: bool
) -> None:
    """Mark the neighbours that a loose sense wire has pulled apart, and leave half of their sum's change in SCRATCH."""
    count, cell = len(volts), int(extremes)
    for each in range(count):
        cells[SCRATCH, each] = 0.0
    while cell < count:
        one_v = volts[cell] - level_v - cells[USUAL_V, cell]
        other_v = volts[cell + 1] - level_v - cells[USUAL_V, cell + 1] if cell + 1 < count else 0.0
        was_loose = cell + 1 < count and faults[cell] & faults[cell + 1] & LOOSE_WIRE > 0
        size_v = min(abs(one_v), abs(other_v))
        is_loose = abs(one_v + other_v) < WIRE_MISMATCH * size_v + was_loose * string.activity_v
        if was_loose:
            is_loose = math.isnan(one_v + other_v) or (is_loose and size_v > WIRE_V / 2)
        elif is_loose:
            is_new = cells[ACCEPTED_AH, cell] == -math.inf or extremes
            is_loose = size_v > (WIRE_AFTER_GAP_V if is_new else WIRE_V) + string.activity_v
            leap_v = min(_leap_v(cells, volts, level_v, cell), _leap_v(cells, volts, level_v, cell + 1))
            is_loose &= is_new or leap_v > WIRE_AT_ONCE * size_v or size_v > CREEPING_WIRE_V
            for outer in (cell - 1, cell + 2):
                if 0 <= outer < count and abs(volts[outer] - level_v - cells[USUAL_V, outer]) > size_v / 2:
                    is_loose = False
        if is_loose:
            for each in (cell, cell + 1):
                faults[each] = faults[each] & ~SET_ASIDE | LOOSE_WIRE
                cells[RECENT_V, each], cells[SCRATCH, each] = cells[USUAL_V, each], (one_v + other_v) / 2
        else:
            faults[cell] &= ~LOOSE_WIRE
        cell += 2 if is_loose else 1


@subroutine
def _judge_each(
    string: StringChecks, cells: Floats, faults: NDArray[np.int8], step: Step, volts: Floats, level_v: float,
    unexplained_v: float, rated_ah: float, extremes: bool,
) -> None:  # fmt: skip
    """Mark the cells that have leapt, or that the string's voltage belies. SCRATCH marks what the load may explain."""
    string.aside = 0.0
    for cell in range(int(extremes), len(volts)):
        apart_v, recent_v = volts[cell] - level_v, cells[RECENT_V, cell]
        leap_v, drift_v = apart_v - recent_v, apart_v - cells[USUAL_V, cell]
        if not (faults[cell] & LOOSE_WIRE or math.isnan(apart_v)):
            allowed_v = LEAP_V + LEAP_OF_ACTIVITY * string.activity_v + LEAP_OF_RECENT * abs(recent_v)
            if unexplained_v != 0 and abs(drift_v - unexplained_v) < 0.3 * abs(unexplained_v):
                faults[cell], cells[RECENT_V, cell] = faults[cell] & ~LEAPT | MISREAD, cells[USUAL_V, cell]
            elif faults[cell] & SET_ASIDE:
                if min(abs(leap_v), abs(apart_v)) < (CALM_V if faults[cell] & MISREAD else LEAP_V / 2):
                    faults[cell] &= ~SET_ASIDE
            elif cells[ACCEPTED_AH, cell] > -math.inf:
                with_current = 1.0 if leap_v * step.current_a > 0 else 0.0
                allowed_v += with_current * KNEE_V * (string.moved_ah - cells[ACCEPTED_AH, cell]) / rated_ah
                if abs(leap_v) > allowed_v + with_current * JOINT_FACTOR * abs(load_v(string, step.current_a)):
                    faults[cell] |= LEAPT
                cells[SCRATCH, cell] = abs(leap_v) > allowed_v
        string.aside += faults[cell] & SET_ASIDE > 0
