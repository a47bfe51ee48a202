"""The compiled pass that follows a cycle through the samples, in memory that does not grow with its length.

It keeps running totals and copies them at three points: the cycle's START, its DEEPEST point and NOW. Between
those it keeps marks, thinned whenever they fill their array, from which a trace of any span can be made.

The constants were set by hand during development.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import decay, new_ecm_state, propagate_ecm, relax
from cellgauge.cell.tables import CellConstants
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.signals.samples import MEAN_CELL
from cellgauge.signals.screening import HELD, Step

ACTIVE_C_RATE = 0.02
"""A larger current belongs to a cycle. It is above what a sensor's offset usually reads."""
SLOW_C_RATE = 0.005
"""From this up to `ACTIVE_C_RATE`, a lasting current is a slow cycle, such as a house's load by night."""
SLOW_SMOOTHING_S = 120.0
"""The time constant of the current that decides a slow cycle."""
SMOOTHING_S = 10.0
"""The time constant of a smoothed current that must be active too, so that noise does not end a rest."""
REST_S = 600.0
"""The rest that ends a cycle."""
MIN_DEPTH = 0.05
"""A cycle moves at least this share of the rated capacity, and so does a reversal that ends one."""
REVERSAL_S = 120.0
"""The time for which a reversal must last to end a cycle."""
MAX_LENGTH_S = 86400.0
"""The longest cycle."""
MARKS = 384
"""The most marks that are kept."""
FIRST_SPACING_S = 2.0
"""The time between marks, until they are first thinned."""

START, DEEPEST, NOW = range(3)
VOLTS, CELSIUS, VOLT_SECONDS, CELSIUS_SECONDS, HEARD_SECONDS = range(5)
GOES_ON, REST, REVERSAL, GAP, LENGTH, WOKE = range(6)

_POINT = [
    ("time_s", "f8"),
    ("clock_s", "f8"),  # observed time, which never steps back or jumps
    ("in_as", "f8"),
    ("out_as", "f8"),
    ("in_ws", "f8"),
    ("out_ws", "f8"),
    ("current_a", "f8"),
    ("lowest_v", "f8"),  # as in a Step
    ("highest_v", "f8"),
    ("still_s", "f8"),  # since the last active sample, gaps included
    ("count", "i8"),  # rises with each gap: charge can be compared only between points of the same count
    ("lowest", "f8", 6),  # since START: of voltage, temperature and current, then of their negatives
]
_PROGRESS = [
    ("open", "?"),
    ("begun", "?"),
    ("direction", "f8"),  # 0 until MIN_DEPTH has moved
    ("smooth_a", "f8"),
    ("slow", "?"),  # the open cycle is a slow one
    ("slow_a", "f8"),  # smoothed over longer, since the last active sample
    ("idle_s", "f8"),  # since the last sample that was active or slow
    ("marks", "i8"),
    ("spacing_s", "f8"),
    ("lowest", "f8", 6),  # since DEEPEST, for the cycle that a reversal would start there
]


class Scan(NamedTuple):
    """The state of the pass. Snapshots store the arrays under these names."""

    progress: Records  # (1,)
    points: Records  # (START, DEEPEST, NOW)
    loads: Records  # likewise
    cells: Floats  # (START..NOW, VOLTS..HEARD_SECONDS, cells)
    marks: Floats  # (MARKS, clock + net charge + volt-seconds of each cell + its Celsius-seconds)
    old_s: Floats  # (START..NOW, cells): the age of VOLTS


def new_scan(cells: int) -> Scan:
    """The state before the first sample."""
    return Scan(
        np.zeros(1, _PROGRESS),
        np.zeros(3, _POINT),
        np.repeat(new_ecm_state(), 3),
        np.zeros((3, 5, cells)),
        np.zeros((MARKS, 2 + 2 * cells)),
        np.zeros((3, cells)),
    )


def heard_share(scan: Scan) -> Floats:
    """For each cell, the share of the time from START to DEEPEST in which its voltage was known."""
    heard_s = scan.cells[DEEPEST, HEARD_SECONDS] - scan.cells[START, HEARD_SECONDS]
    return (heard_s / (scan.points["clock_s"][DEEPEST] - scan.points["clock_s"][START])).clip(0, 1)


@kernel
def _copy_point(scan: Scan, source: int, target: int) -> None:
    scan.points[target] = scan.points[source]
    scan.loads[target] = scan.loads[source]
    for cell in range(scan.cells.shape[2]):
        scan.old_s[target, cell] = scan.old_s[source, cell]
    for field in range(scan.cells.shape[1]):
        for cell in range(scan.cells.shape[2]):
            scan.cells[target, field, cell] = scan.cells[source, field, cell]


@kernel
def _net_as(scan: Scan, point: int) -> float:
    return scan.points[point].in_as - scan.points[point].out_as


@kernel
def _keep_marks(scan: Scan, after_s: float, spacing_s: float) -> None:
    kept = 0
    for row in range(scan.progress[0].marks):
        if scan.marks[row, 0] > after_s:
            after_s = scan.marks[row, 0] + spacing_s
            for column in range(scan.marks.shape[1]):
                scan.marks[kept, column] = scan.marks[row, column]
            kept += 1
    scan.progress[0].marks = kept


@kernel
def _mark(scan: Scan) -> None:
    progress, clock_s, cells = scan.progress[0], scan.points[NOW].clock_s, scan.cells.shape[2]
    if progress.marks and clock_s < scan.marks[progress.marks - 1, 0] + progress.spacing_s:
        return
    while progress.marks == MARKS:
        progress.spacing_s *= 1.5
        _keep_marks(scan, -1.0, progress.spacing_s)
    row = progress.marks
    scan.marks[row, 0], scan.marks[row, 1] = clock_s, _net_as(scan, NOW)
    for cell in range(cells):
        scan.marks[row, 2 + cell] = scan.cells[NOW, VOLT_SECONDS, cell]
        scan.marks[row, 2 + cells + cell] = scan.cells[NOW, CELSIUS_SECONDS, cell]
    progress.marks += 1


@kernel
def _note_extremes(scan: Scan, quantity: int, low: float, high: float) -> None:
    for lowest in (scan.points[NOW].lowest, scan.progress[0].lowest):
        lowest[quantity], lowest[3 + quantity] = min(lowest[quantity], low), min(lowest[3 + quantity], -high)


@kernel
def _add_step(
    scan: Scan, constants: CellConstants, summed: int, time_s: float, step: Step,
    voltage_v: Floats, temperature_c: Floats, faults: NDArray[np.int8],
) -> None:  # fmt: skip
    """Move NOW on by one sample. A missing voltage is held at its last value."""
    now, cells = scan.points[NOW], scan.cells[NOW]
    propagate_ecm(constants, scan.loads[NOW], step)
    string_v, low_v, high_v, low_c, high_c = 0.0, math.inf, -math.inf, math.inf, -math.inf
    for cell in range(len(voltage_v)):
        has_voltage = not math.isnan(voltage_v[cell])
        scan.old_s[NOW, cell] = 0.0 if has_voltage else scan.old_s[NOW, cell] + step.step_s
        if has_voltage or faults[cell] == HELD:
            cells[HEARD_SECONDS, cell] += step.step_s
        if has_voltage:
            cells[VOLTS, cell] = voltage_v[cell]
            low_v, high_v = min(low_v, voltage_v[cell]), max(high_v, voltage_v[cell])
        cells[CELSIUS, cell] = temperature_c[cell]
        cells[VOLT_SECONDS, cell] += cells[VOLTS, cell] * step.step_s
        cells[CELSIUS_SECONDS, cell] += temperature_c[cell] * step.step_s
        low_c, high_c = min(low_c, temperature_c[cell]), max(high_c, temperature_c[cell])
        string_v += cells[VOLTS, cell] * (cell < summed)
    _note_extremes(scan, 0, low_v, high_v)
    _note_extremes(scan, 1, low_c, high_c)
    _note_extremes(scan, 2, step.current_a, step.current_a)
    in_as, out_as = max(step.mean_a, 0.0) * step.step_s, max(-step.mean_a, 0.0) * step.step_s
    now.in_as, now.in_ws = now.in_as + in_as, now.in_ws + in_as * string_v
    now.out_as, now.out_ws = now.out_as + out_as, now.out_ws + out_as * string_v
    now.time_s, now.clock_s, now.current_a = time_s, now.clock_s + step.step_s, step.current_a
    if not math.isnan(voltage_v[MEAN_CELL]):
        now.lowest_v, now.highest_v = step.lowest_v, step.highest_v
    now.still_s += step.step_s + step.gap_s
    now.count += step.gap_s > 0


@kernel
def _clear(lowest: Floats) -> None:
    for quantity in range(6):
        lowest[quantity] = math.inf


@kernel
def _open(scan: Scan, slow: bool) -> None:
    progress = scan.progress[0]
    progress.slow = slow
    _clear(scan.points[NOW].lowest)
    _copy_point(scan, NOW, START)
    progress.open, progress.direction, progress.marks, progress.spacing_s = True, 0.0, 0, FIRST_SPACING_S


@kernel
def _judge(scan: Scan, active: bool, capacity_as: float) -> int:
    """Follow the open cycle to NOW, and say whether that ends it."""
    progress, now = scan.progress[0], scan.points[NOW]
    depth_as = _net_as(scan, NOW) - _net_as(scan, DEEPEST if progress.direction else START)
    if not progress.direction and abs(depth_as) >= MIN_DEPTH * capacity_as:
        progress.direction = math.copysign(1.0, depth_as)
    if progress.direction * depth_as > 0 and (active or progress.direction * depth_as >= MIN_DEPTH * capacity_as):
        _copy_point(scan, NOW, DEEPEST)
        _clear(progress.lowest)
    _mark(scan)
    turned = -progress.direction * depth_as >= MIN_DEPTH * capacity_as
    if turned and now.clock_s - scan.points[DEEPEST].clock_s >= REVERSAL_S:
        return REVERSAL
    if (progress.idle_s if progress.slow else now.still_s) >= REST_S:
        return REST
    return LENGTH if now.clock_s - scan.points[START].clock_s >= MAX_LENGTH_S else GOES_ON


@compiled
def find_end(
    scan: Scan, constants: Records, summed: int, first: int,
    time_s: Floats, steps: Records, voltage_v: Floats, temperature_c: Floats, faults: NDArray[np.int8],
) -> tuple[int, int]:  # fmt: skip
    """Take rows from `first` until the open cycle ends. Returns the next row to take, and why it stopped."""
    progress, capacity_ah = scan.progress[0], constants[0].capacity_ah
    for row in range(first, len(steps)):
        step = steps[row]
        if not step.usable:
            continue
        if step.gap_s > 0 and progress.open:
            return row, GAP
        unbroken = progress.begun and step.gap_s == 0
        smooth_a = relax(progress.smooth_a, step.current_a, decay(step.step_s, SMOOTHING_S) if unbroken else 0.0)
        active = min(abs(step.current_a), abs(smooth_a)) > ACTIVE_C_RATE * capacity_ah
        if active and progress.open and progress.slow:
            return row, WOKE
        slow_a = relax(progress.slow_a, step.current_a, decay(step.step_s, SLOW_SMOOTHING_S))
        progress.smooth_a, progress.slow_a = smooth_a, slow_a if unbroken and not active else 0.0
        slow = min(abs(step.current_a), abs(progress.slow_a)) > SLOW_C_RATE * capacity_ah
        if (active or slow) and unbroken and not progress.open:
            _open(scan, not active)
        _add_step(scan, constants[0], summed, time_s[row], step, voltage_v[row], temperature_c[row], faults[row])
        if active and not progress.open:
            _open(scan, False)
        progress.begun, progress.idle_s = True, 0.0 if active or slow else progress.idle_s + step.step_s
        if active:
            scan.points[NOW].still_s = 0
        ending = _judge(scan, slow if progress.slow else active, 3600 * capacity_ah) if progress.open else GOES_ON
        if ending != GOES_ON:
            return row + 1, ending
    return len(steps), GOES_ON


@compiled
def turn_round(scan: Scan) -> None:
    """After a reversal, start the next cycle at the deepest point of the last."""
    progress = scan.progress[0]
    _copy_point(scan, DEEPEST, START)
    for quantity in range(6):
        scan.points[NOW].lowest[quantity] = progress.lowest[quantity]
    _clear(progress.lowest)
    _copy_point(scan, NOW, DEEPEST)
    _keep_marks(scan, scan.points[START].clock_s, 0.0)
    progress.direction, progress.spacing_s = -progress.direction, FIRST_SPACING_S
