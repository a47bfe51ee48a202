"""The conditions that are judged at every sample.

Each must last before it is raised, and be well over for longer before it is cleared, so that none flaps.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Flags, Floats, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.signals.screening import CELL_VOLTS, FROZEN, HELD, LEAPT, LOOSE_WIRE, MISREAD, WRONG_TEMPERATURE

HIGH_V, LOW_V, HOT, COLD, COLD_CHARGING, NO_VOLTAGE, STUCK, NO_TEMPERATURE, NO_CURRENT, IMBALANCE, UNCERTAIN = range(11)
WIRE, LEAP, BELIED, ODD_TEMPERATURE, UNSIGNED, NOT_THE_STRING, CONTRADICTED, CLIPPED = range(11, 19)
"""The last three of the first row, and the last four of the second, are of the whole string. They use the first cell's
latch. A saved state holds the latches by these numbers, so new kinds go at the end."""
DELAYS_S = {  # to be raised, and to be cleared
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
RAISE_S, CLEAR_S = (tuple(float(DELAYS_S[kind][side]) for kind in range(len(DELAYS_S))) for side in range(2))
OF_A_VOLTAGE = [NO_VOLTAGE, STUCK, WIRE, LEAP, BELIED]
BACK_V, BACK_K, BACK_SHARE = 0.03, 3.0, 0.65
"""How far inside its limit a value must come back."""
FREEZING_C, CHARGING_C_RATE, IDLE_C_RATE = 0.0, 0.1, 0.01
UNCERTAIN_STD, CONTRADICTED_STD = 0.04, 0.15
OTHERS_MOVED_V, OTHERS_POLLS = 0.05, 3.0
"""A reading is stuck if it stays the same while the cells' mean ranges over so much, in so many of their polls."""
IDLE_S, IDLE_STEP_S, IDLE_JUMP_V, IDLE_JUMPS = 600.0, 30.0, 0.015, 3.0
"""A string that has rested so long has no cause to jump both up and down."""

LATCH = np.dtype([("timer_s", "f8"), ("on", "?")], align=True)
SENSOR = np.dtype(
    [*((name, "f8") for name in ("last_v", "lowest_v", "highest_v", "polls")), ("had_temperature", "?")], align=True
)
STRING = np.dtype([(name, "f8") for name in ("mean_v", "heard", "idle_s", "ups", "downs", "polls")])
LIMITS = np.dtype([(name, "f8") for name in ("max_v", "min_v", "max_c", "min_c", "imbalance", "rated_ah", "summed")])


@kernel
def _judge(latches: Records, kind: int, cell: int, bad: bool, good: bool, step_s: float) -> bool:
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
def _bound(latches: Records, kind: int, cell: int, excess: float, back: float, step_s: float) -> bool:
    """`excess` is how far a value is beyond its limit, or NaN."""
    return _judge(latches, kind, cell, excess > 0, excess <= -back * latches[kind, cell].on, step_s)


@kernel
def _is_stuck(sensor: Any, string: Any, cells: int, voltage_v: float, mean_v: float) -> bool:
    if not math.isnan(voltage_v):
        if voltage_v != sensor.last_v:
            sensor.last_v, sensor.lowest_v, sensor.highest_v = voltage_v, mean_v, mean_v
            string.polls += 1 / cells
            sensor.polls = string.polls
        sensor.lowest_v, sensor.highest_v = min(sensor.lowest_v, mean_v), max(sensor.highest_v, mean_v)
    return sensor.highest_v - sensor.lowest_v > OTHERS_MOVED_V and string.polls - sensor.polls > OTHERS_POLLS


@kernel
def _misses_current(string: Any, step: Any, mean_v: float, heard: int, rated_ah: float) -> bool:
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
    """Take rows from `first`, and return that at which a latch turns, or else the count of rows.

    The limits are judged on the voltages as they were read, unless the fault is surely the sensor's.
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
        mean_v, doubted = total_v / heard if heard else strings[0].mean_v, False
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
            turned |= _bound(latches, HIGH_V, cell, volts - limits.max_v, BACK_V, step_s)
            turned |= _bound(latches, LOW_V, cell, limits.min_v - volts, BACK_V, step_s)
            turned |= _bound(latches, HOT, cell, celsius - limits.max_c, BACK_K, step_s)
            turned |= _bound(latches, COLD, cell, limits.min_c - celsius, BACK_K, step_s)
            turned |= _judge(latches, COLD_CHARGING, cell, plating, not plating, step_s)
            turned |= _judge(latches, NO_VOLTAGE, cell, silent, not silent, step_s)
            turned |= _judge(latches, STUCK, cell, stuck, not stuck, step_s)
            turned |= _judge(latches, NO_TEMPERATURE, cell, lost, not lost, step_s)
            for kind, bit in (
                (WIRE, LOOSE_WIRE),
                (LEAP, LEAPT),
                (BELIED, MISREAD),
                (ODD_TEMPERATURE, WRONG_TEMPERATURE),
            ):
                if fault & bit or latches[kind, cell].on or latches[kind, cell].timer_s:
                    turned |= _judge(latches, kind, cell, fault & bit > 0, fault & bit == 0, step_s)
            doubted |= latches[STUCK, cell].on or latches[NO_VOLTAGE, cell].on or fault & LEAPT > 0
        unwrapped, unlike = steps[row].unwrapped, steps[row].string_fault
        turned |= _judge(latches, UNSIGNED, 0, unwrapped, not unwrapped, step_s)
        turned |= _judge(latches, NOT_THE_STRING, 0, unlike, not unlike, step_s)
        turned |= _bound(
            latches, CONTRADICTED, 0, steps[row].count_std - CONTRADICTED_STD, CONTRADICTED_STD / 2, step_s
        )
        missed = _misses_current(strings[0], steps[row], mean_v, heard, limits.rated_ah)
        missed |= steps[row].stuck
        turned |= _judge(latches, NO_CURRENT, 0, missed, abs(c_rate) > IDLE_C_RATE and not missed, step_s)
        turned |= _judge(latches, CLIPPED, 0, steps[row].clipped, not steps[row].clipped, step_s)
        apart = math.nan if doubted else imbalance[row] - limits.imbalance
        turned |= _bound(latches, IMBALANCE, 0, apart, (1 - BACK_SHARE) * limits.imbalance, step_s)
        turned |= _bound(latches, UNCERTAIN, 0, soc_std[row] - UNCERTAIN_STD, (1 - BACK_SHARE) * UNCERTAIN_STD, step_s)
        if turned:
            return row
    return len(steps)
