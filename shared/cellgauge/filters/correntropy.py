"""MCC-SRCKF, and IMCC-SRCKF with its adaptive kernel width and identified circuit (Guo 2026, section II-B)."""

import math
from typing import Annotated

from cellgauge.cell.equations import EcmState, clip
from cellgauge.cell.tables import CellConstants, Tables
from cellgauge.filters.algebra import Vector, dot
from cellgauge.filters.base import Measurement, Method, Setting, StringState, runner, settings_of
from cellgauge.filters.identification import IdentificationTuning, IdentifyingCell, adapted_width, identify
from cellgauge.filters.kalman import STATES, KalmanTuning, report
from cellgauge.filters.square_root import SquareRootCell, predict, update, weighted_gain
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, exp, where, zeros
from cellgauge.signals.screening import Step

PERIOD_TOLERANCE = 0.25
"""A step that differs from the usual one by this share is left out of the identification. Set by hand."""


class CorrentropyTuning(KalmanTuning):
    """Adds the kernel's width, in standard deviations of the innovation."""

    width: Annotated[Lanes, Setting(2.0, 1.05, 20.0)]
    adaptive: Lanes  # 1 to adapt the width by Eq. 12


class ImccTuning(IdentificationTuning, CorrentropyTuning):
    """The settings of the filter and of the identification."""


class ImccCell(IdentifyingCell, SquareRootCell):
    """Adds the current through the identified branch's resistor."""

    branch_a: Lanes


class ImccString(StringState):
    """Adds the last sample's current, and the usual time between samples."""

    last_a: float
    period_s: float


@kernel
def _update(
    tuning: CorrentropyTuning,
    cell: SquareRootCell,
    measurement: Measurement,
    root_jacobian: Vector,
    noise_v2: Lanes,
    innovation_v: Lanes,
) -> None:
    """The kernel takes the innovation in standard deviations. In volts, it would never act."""
    error, gain = innovation_v / math.sqrt(dot(root_jacobian, root_jacobian) + noise_v2), zeros(STATES)
    width = where(tuning.adaptive > 0, adapted_width(tuning.width, error), tuning.width)
    weighted_gain(root_jacobian, noise_v2, exp(-min((error / width) ** 2 / 2, 60.0)), gain)  # Eq. 9
    update(cell, measurement, root_jacobian, noise_v2, gain, innovation_v)


@kernel
def _step_mcc(
    tables: Tables,
    tuning: CorrentropyTuning,
    ecm: EcmState,
    string: StringState,
    cell: SquareRootCell,
    step: Step,
    measurement: Measurement,
) -> None:
    root_jacobian = zeros(STATES)
    moments, noise_v2 = predict(tables, tuning, ecm, cell, step, measurement, root_jacobian)
    _update(tuning, cell, measurement, root_jacobian, noise_v2, measurement.voltage_v - moments.expected_v)
    report(cell, measurement, moments.terms, cell.root[0, 0] ** 2)


@kernel
def _note_period(constants: CellConstants, ecm: EcmState, string: ImccString, step: Step) -> None:
    string.last_a = ecm.branch_a[0]
    if step.step_s > 0:
        string.period_s = (
            0.9 * string.period_s + 0.1 * min(step.step_s, 10 * string.period_s) if string.period_s else step.step_s
        )


@kernel
def _step_imcc(
    tables: Tables,
    tuning: ImccTuning,
    ecm: EcmState,
    string: ImccString,
    cell: ImccCell,
    step: Step,
    measurement: Measurement,
) -> None:
    """The identified circuit takes the place of the model's branches, but for those too long for it to see."""
    root_jacobian = zeros(STATES)
    moments, noise_v2 = predict(tables, tuning, ecm, cell, step, measurement, root_jacobian)
    terms, identified = moments.terms, cell.time_constant_s > 0
    lag_s = where(identified, cell.time_constant_s, 10.0)
    lagging_a = where(step.gap_s > 0, 0.0, cell.branch_a) - step.current_a
    cell.branch_a = step.current_a + exp(-step.step_s / lag_s) * lagging_a + 1e-30
    circuit_v = where(identified, cell.ohmic_ohm * step.current_a + cell.branch_ohm * cell.branch_a, terms.short_v)
    measured_v = measurement.voltage_v - (moments.expected_v - terms.short_v)
    _update(tuning, cell, measurement, root_jacobian, noise_v2, measured_v - circuit_v)
    even = abs(step.step_s - string.period_s) < PERIOD_TOLERANCE * string.period_s
    identify(tuning, cell, measured_v, measurement.has_voltage, step.current_a, string.last_a, string.period_s * even)
    cell.resistance_scale = where(
        identified, clip((cell.ohmic_ohm + cell.branch_ohm) / terms.short_ohm, 0.1, 10.0), 1.0
    )  # Eq. 7
    report(cell, measurement, terms, cell.root[0, 0] ** 2)


METHODS = [
    Method(
        "mcc-srckf",
        settings_of(CorrentropyTuning),
        runner(_step_mcc),
        SquareRootCell,
        like="ekf",
        fixed={"adaptive": 0},
    ),
    Method(
        "imcc-srckf",
        settings_of(ImccTuning),
        runner(_step_imcc, before=_note_period),
        ImccCell,
        ImccString,
        like="ekf",
        fixed={"adaptive": 1},
    ),
]
