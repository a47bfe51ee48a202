"""The conditions that are judged at every sample.

Each must last before it is raised, and be well over for longer before it is cleared, so that none flaps.

The package's docstring gives the origin of the constants.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Flags, Floats, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.numerics.records import CompiledRecord, dtype_of
from cellgauge.signals.screening import CELL_VOLTS, FROZEN, HELD, LEAPT, LOOSE_WIRE, MISREAD, WRONG_TEMPERATURE, Step

# The kinds of latch. A saved state holds the latches by these numbers, so new kinds go at the end. A kind that is of
# the whole string uses the first cell's latch.
HIGH_V = 0
"""A cell is above its voltage limit."""
LOW_V = 1
"""A cell is below its voltage limit."""
HOT = 2
"""A cell is above its temperature limit."""
COLD = 3
"""A cell is below its temperature limit."""
COLD_CHARGING = 4
"""A cell takes charge below freezing."""
NO_VOLTAGE = 5
"""A cell gives no possible voltage."""
STUCK = 6
"""A cell's voltage stays the same while the others move."""
NO_TEMPERATURE = 7
"""A temperature sensor has stopped reading."""
NO_CURRENT = 8
"""The string's current stands still while its voltage jumps."""
IMBALANCE = 9
"""The string loses too much capacity to imbalance."""
UNCERTAIN = 10
"""The string's SOC is too uncertain."""
WIRE = 11
"""A cell's sense wire is loose."""
LEAP = 12
"""A cell's voltage leapt away from the others."""
BELIED = 13
"""A cell's voltage is contradicted by the string's."""
ODD_TEMPERATURE = 14
"""A temperature leapt as no cell's can."""
UNSIGNED = 15
"""The string's discharge current comes as a large unsigned number."""
NOT_THE_STRING = 16
"""The cells' voltages do not add up to the string's."""
CONTRADICTED = 17
"""The string's voltage contradicts the counted charge."""
CLIPPED = 18
"""The string's current is clipped by its sensor's range."""

DELAYS_S = {
    HIGH_V: (5, 600),
    LOW_V: (5, 600),
    HOT: (30, 600),
    COLD: (30, 600),
    COLD_CHARGING: (60, 1800),
    NO_VOLTAGE: (120, 600),
    STUCK: (120, 600),
    NO_TEMPERATURE: (180, 600),
    NO_CURRENT: (0, 600),
    IMBALANCE: (1800, 3600),
    UNCERTAIN: (43200, 600),  # a pack that is charged fully each day needs no reminder
    WIRE: (20, 600),
    LEAP: (20, 600),
    BELIED: (20, 600),
    ODD_TEMPERATURE: (20, 600),
    UNSIGNED: (60, 600),
    NOT_THE_STRING: (300, 600),
    CONTRADICTED: (900, 1800),
    CLIPPED: (0, 600),
}
"""For each kind, how long its condition must last to be raised, and how long it must be over to be cleared."""
RAISE_S = tuple(float(DELAYS_S[kind][0]) for kind in range(len(DELAYS_S)))
"""The delays for raising, in a form that compiled code can index."""
CLEAR_S = tuple(float(DELAYS_S[kind][1]) for kind in range(len(DELAYS_S)))
"""The delays for clearing, likewise."""
OF_A_VOLTAGE = [NO_VOLTAGE, STUCK, WIRE, LEAP, BELIED]
"""The kinds that are faults of a cell's voltage sensor."""
BACK_V = 0.03
"""The hysteresis of a voltage limit: how far inside it a voltage must come back."""
BACK_K = 3.0
"""The hysteresis of a temperature limit."""
BACK_SHARE = 0.65
"""Imbalance and SOC's standard deviation must come back to this share of their limits."""
FREEZING_C = 0.0
"""Charging below this temperature plates lithium."""
CHARGING_C_RATE = 0.1
"""The least charging current that counts for `COLD_CHARGING`."""
IDLE_C_RATE = 0.01
"""Below this, the string is idle."""
UNCERTAIN_STD = 0.04
"""The standard deviation of SOC above which a full charge is asked for."""
CONTRADICTED_STD = 0.15
"""The standard deviation of the counted SOC above which the count is reported as contradicted."""
OTHERS_MOVED_V = 0.05
"""A reading is stuck if it stays the same while the cells' mean voltage ranges over more than this."""
OTHERS_POLLS = 3.0
"""The cells' readings must also have changed more than this many times each, on average."""
IDLE_S = 600.0
"""A string that has been idle for this long has no cause to jump both up and down. Jumps are forgotten as fast."""
IDLE_STEP_S = 30.0
"""Only a change between samples that are closer than this is a jump."""
IDLE_JUMP_V = 0.015
"""The least change of the mean cell's voltage that is a jump."""
IDLE_JUMPS = 3.0
"""The jumps in each direction that show the current sensor to have failed."""

LATCH = np.dtype([("timer_s", "f8"), ("on", "?")], align=True)
"""One debounced condition: whether it is on, and for how long the samples have said otherwise."""
LIMITS = np.dtype([(name, "f8") for name in ("max_v", "min_v", "max_c", "min_c", "imbalance", "rated_ah", "summed")])
"""The limits in volts, °C and as a fraction, the rating, and the number of cells whose voltages make up the string's.
"""


class _Sensor(CompiledRecord):
    """What is remembered of one cell's sensors. The field names are stored."""

    last_v: float
    lowest_v: float  # the range of the cells' mean voltage since `last_v` changed
    highest_v: float
    polls: float  # the string's, when it changed
    had_temperature: bool


class _String(CompiledRecord):
    """What is remembered of the whole string. The field names are stored."""

    mean_v: float  # in the last sample
    heard: float  # the number of cells in that mean
    idle_s: float
    ups: float  # the fading counts of jumps while idle
    downs: float
    polls: float  # how often each cell's reading has changed, on average


SENSOR, STRING = dtype_of(_Sensor), dtype_of(_String)


@kernel
def _debounce(latches: Records, kind: int, cell: int, bad: bool, good: bool, step_s: float) -> bool:
    """Returns whether the latch turned. A sample that is neither bad nor good tells nothing for raising."""
    latch = latches[kind, cell]
    if latch.on:
        latch.timer_s = latch.timer_s + step_s if good else 0.0 if bad else latch.timer_s
        turned = latch.timer_s >= CLEAR_S[kind]
    else:
        counted_s = min(step_s, 0.6 * RAISE_S[kind])  # so one sample is never enough, however slow the log
        latch.timer_s = latch.timer_s + counted_s if bad else max(latch.timer_s - step_s * good, 0.0)
        turned = bad and latch.timer_s >= RAISE_S[kind]
    if turned:
        latch.on, latch.timer_s = not latch.on, 0.0
    return turned


@kernel
def _debounce_limit(latches: Records, kind: int, cell: int, excess: float, back: float, step_s: float) -> bool:
    """Debounce a limit with the hysteresis `back`. `excess` is how far the value is beyond the limit, or NaN."""
    return _debounce(latches, kind, cell, excess > 0, excess <= -back * latches[kind, cell].on, step_s)


@kernel
def _is_stuck(sensor: _Sensor, string: _String, cells: int, voltage_v: float, mean_v: float) -> bool:
    """Whether a cell's voltage has stayed the same while the other cells were read again and moved."""
    if not math.isnan(voltage_v):
        if voltage_v != sensor.last_v:
            sensor.last_v, sensor.lowest_v, sensor.highest_v = voltage_v, mean_v, mean_v
            string.polls += 1 / cells
            sensor.polls = string.polls
        sensor.lowest_v, sensor.highest_v = min(sensor.lowest_v, mean_v), max(sensor.highest_v, mean_v)
    return sensor.highest_v - sensor.lowest_v > OTHERS_MOVED_V and string.polls - sensor.polls > OTHERS_POLLS


@kernel
def _misses_current(string: _String, step: Step, mean_v: float, heard: int, rated_ah: float) -> bool:
    """Whether the voltage keeps jumping both ways while the current reads as idle."""
    if abs(step.current_a) > IDLE_C_RATE * rated_ah or step.gap_s > 0:
        string.idle_s = string.ups = string.downs = 0.0
    string.idle_s += step.step_s
    kept = IDLE_S / (IDLE_S + step.step_s)
    jump_v = (mean_v - string.mean_v) * (string.idle_s > IDLE_S and step.step_s < IDLE_STEP_S and heard == string.heard)
    string.ups = kept * string.ups + (jump_v > IDLE_JUMP_V) + 1e-30
    string.downs = kept * string.downs + (jump_v < -IDLE_JUMP_V) + 1e-30
    string.mean_v, string.heard = mean_v, heard
    return min(string.ups, string.downs) >= IDLE_JUMPS


@compiled
def next_turn(
    latches: Records, sensors: Records, strings: Records, bounds: Records, first: int,
    steps: Records, read_v: Floats, used_v: Floats, faults: NDArray[np.int8], temperature_c: Floats, unsensed: Flags,
    imbalance: Floats, soc_std: Floats,
) -> int:  # fmt: skip
    """Update the latches from row `first` on. Returns the row at which one turns, or else the count of rows.

    `latches` is (kinds, cells). `read_v`, `used_v`, `faults`, `temperature_c` and `unsensed` are (rows, cells), and
    `steps`, `imbalance` and `soc_std` are (rows,). The limits are judged on the voltages as they were read, unless the
    fault is surely the sensor's.
    """
    limits = bounds[0]
    for row in range(first, len(steps)):
        if not steps[row].usable:
            continue
        step_s, c_rate, turned, total_v, heard = (
            steps[row].step_s,
            steps[row].current_a / limits.rated_ah,
            False,
            0.0,
            0,
        )
        for cell in range(int(limits.summed)):
            if CELL_VOLTS[0] < read_v[row, cell] < CELL_VOLTS[1]:
                total_v, heard = total_v + read_v[row, cell], heard + 1
        mean_v, sensor_faulty = total_v / heard if heard else strings[0].mean_v, False
        for cell in range(len(sensors)):
            volts = read_v[row, cell] if CELL_VOLTS[0] < read_v[row, cell] < CELL_VOLTS[1] else math.nan
            fault, celsius = faults[row, cell], math.nan if unsensed[row, cell] else temperature_c[row, cell]
            silent = math.isnan(volts) and math.isnan(used_v[row, cell]) and not fault & HELD
            sensors[cell].had_temperature |= not unsensed[row, cell]
            lost, stuck = (
                sensors[cell].had_temperature and unsensed[row, cell],
                _is_stuck(sensors[cell], strings[0], len(sensors), volts, mean_v),
            )
            stuck, volts = stuck or fault & FROZEN > 0, math.nan if fault & (LOOSE_WIRE | MISREAD) else volts
            plating = celsius < FREEZING_C and c_rate > CHARGING_C_RATE
            turned |= _debounce_limit(latches, HIGH_V, cell, volts - limits.max_v, BACK_V, step_s)
            turned |= _debounce_limit(latches, LOW_V, cell, limits.min_v - volts, BACK_V, step_s)
            turned |= _debounce_limit(latches, HOT, cell, celsius - limits.max_c, BACK_K, step_s)
            turned |= _debounce_limit(latches, COLD, cell, limits.min_c - celsius, BACK_K, step_s)
            turned |= _debounce(latches, COLD_CHARGING, cell, plating, not plating, step_s)
            turned |= _debounce(latches, NO_VOLTAGE, cell, silent, not silent, step_s)
            turned |= _debounce(latches, STUCK, cell, stuck, not stuck, step_s)
            turned |= _debounce(latches, NO_TEMPERATURE, cell, lost, not lost, step_s)
            for kind, bit in (
                (WIRE, LOOSE_WIRE),
                (LEAP, LEAPT),
                (BELIED, MISREAD),
                (ODD_TEMPERATURE, WRONG_TEMPERATURE),
            ):
                if fault & bit or latches[kind, cell].on or latches[kind, cell].timer_s:
                    turned |= _debounce(latches, kind, cell, fault & bit > 0, fault & bit == 0, step_s)
            sensor_faulty |= latches[STUCK, cell].on or latches[NO_VOLTAGE, cell].on or fault & LEAPT > 0
        unwrapped, unlike = steps[row].unwrapped, steps[row].string_fault
        turned |= _debounce(latches, UNSIGNED, 0, unwrapped, not unwrapped, step_s)
        turned |= _debounce(latches, NOT_THE_STRING, 0, unlike, not unlike, step_s)
        turned |= _debounce_limit(
            latches, CONTRADICTED, 0, steps[row].count_std - CONTRADICTED_STD, CONTRADICTED_STD / 2, step_s
        )
        missed = _misses_current(strings[0], steps[row], mean_v, heard, limits.rated_ah)
        missed |= steps[row].stuck
        turned |= _debounce(latches, NO_CURRENT, 0, missed, abs(c_rate) > IDLE_C_RATE and not missed, step_s)
        turned |= _debounce(latches, CLIPPED, 0, steps[row].clipped, not steps[row].clipped, step_s)
        apart = math.nan if sensor_faulty else imbalance[row] - limits.imbalance
        turned |= _debounce_limit(latches, IMBALANCE, 0, apart, (1 - BACK_SHARE) * limits.imbalance, step_s)
        turned |= _debounce_limit(
            latches, UNCERTAIN, 0, soc_std[row] - UNCERTAIN_STD, (1 - BACK_SHARE) * UNCERTAIN_STD, step_s
        )
        if turned:
            return row
    return len(steps)
