"""MCC-SRCKF, and IMCC-SRCKF with its adaptive kernel width and identified circuit (Guo 2026, section II-B)."""

import math
from typing import Any

from cellgauge.cell.equations import clip
from cellgauge.cell.tables import Tables
from cellgauge.filters import identification
from cellgauge.filters.algebra import Vector, dot
from cellgauge.filters.base import Method, Reading, Setting, runner
from cellgauge.filters.identification import adapted_width, identify
from cellgauge.filters.kalman import SETTINGS, STATES, report
from cellgauge.filters.square_root import FIELDS, correct, predict, weighted_gain
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, exp, where, zeros

UNEVEN = 0.25
"""A step that differs from the usual one by this share is not regressed on."""


@kernel
def _correct(tuning: Any, cell: Any, reading: Reading, slopes: Vector, rest_v2: Lanes, innovation_v: Lanes) -> None:
    """The kernel takes the innovation in standard deviations. In volts, it would never act."""
    error, gain = innovation_v / math.sqrt(dot(slopes, slopes) + rest_v2), zeros(STATES)
    width = where(tuning.adaptive > 0, adapted_width(tuning.width, error), tuning.width)
    weighted_gain(slopes, rest_v2, exp(-min((error / width) ** 2 / 2, 60.0)), gain)  # Eq. 9
    correct(cell, reading, slopes, rest_v2, gain, innovation_v)


@kernel
def _on_tables(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    slopes = zeros(STATES)
    points, rest_v2 = predict(tables, tuning, load, cell, step, reading, slopes)
    _correct(tuning, cell, reading, slopes, rest_v2, reading.voltage_v - points.expected_v)
    report(cell, reading, points.model, cell.root[0, 0] ** 2)


@kernel
def _note_period(constants: Any, load: Any, pack: Any, step: Any) -> None:
    pack.last_a = load.branch_a[0]
    if step.step_s > 0:
        pack.period_s = (
            0.9 * pack.period_s + 0.1 * min(step.step_s, 10 * pack.period_s) if pack.period_s else step.step_s
        )


@kernel
def _on_circuit(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    """The identified circuit takes the place of the model's branches, but for those too long for it to see."""
    slopes = zeros(STATES)
    points, rest_v2 = predict(tables, tuning, load, cell, step, reading, slopes)
    model, known = points.model, cell.time_constant_s > 0
    lag_s = where(known, cell.time_constant_s, 10.0)
    lagging_a = where(step.gap_s > 0, 0.0, cell.branch_a) - step.current_a
    cell.branch_a = step.current_a + exp(-step.step_s / lag_s) * lagging_a + 1e-30
    circuit_v = where(known, cell.ohmic_ohm * step.current_a + cell.branch_ohm * cell.branch_a, model.short_v)
    measured_v = reading.voltage_v - (points.expected_v - model.short_v)
    _correct(tuning, cell, reading, slopes, rest_v2, measured_v - circuit_v)
    even = abs(step.step_s - pack.period_s) < UNEVEN * pack.period_s
    identify(tuning, cell, measured_v, reading.heard, step.current_a, pack.last_a, pack.period_s * even)
    cell.resistance_scale = where(
        known, clip((cell.ohmic_ohm + cell.branch_ohm) / model.short_ohm, 0.1, 10.0), 1.0
    )  # Eq. 7
    report(cell, reading, model, cell.root[0, 0] ** 2)


_WIDTH = {"width": Setting(2.0, 1.05, 20.0)}
METHODS = [
    Method("mcc-srckf", SETTINGS | _WIDTH, runner(_on_tables), FIELDS, like="ekf", fixed={"adaptive": 0}),
    Method(
        "imcc-srckf",
        SETTINGS | _WIDTH | identification.SETTINGS,
        runner(_on_circuit, before=_note_period),
        [*FIELDS, *identification.FIELDS, "branch_a"],
        ["last_a", "period_s"],
        like="ekf",
        fixed={"adaptive": 1},
    ),
]
