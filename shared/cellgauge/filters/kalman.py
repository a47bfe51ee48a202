"""The state-space model that all the papers' filters share. docs/filters.md sets it out.

The states are SOC and the voltages of the two slowest branches. Those are held as differences from what the current
alone would give: that changes no estimate, and lets the rest of the cell model ride along as an input.
"""

import math
from typing import Annotated

from cellgauge.cell.equations import (
    AS_MEASURED,
    EcmState,
    VoltageTerms,
    clip,
    evaluate_ecm,
    hysteresis,
    resting_hysteresis,
    terminal_v,
)
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import SLOWER, SLOWEST, Tables
from cellgauge.filters.algebra import Matrix, Vector, scale_state
from cellgauge.filters.base import (
    GAP_VARIANCE_PER_S,
    UNKNOWN_STD,
    CellState,
    Measurement,
    Setting,
    settings_of,
)
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.records import CompiledRecord, Shape
from cellgauge.numerics.simd import Lanes, Mask, any_lane, where, zeros
from cellgauge.signals.screening import Step

STATES = 3
"""SOC, and the voltage errors of the slower and the slowest branch."""
BRANCH_STD_V = 0.01
"""The standard deviation of a branch's voltage at the start and after a gap. Set by hand."""
MAX_BRANCH_V = 1.0
"""The bound on a branch's voltage error, which only a diverging filter reaches."""


class KalmanTuning(CompiledRecord):
    """R and Q. The defaults are hand-set starting points for the tuner. A walk is per square root of a second."""

    voltage_std_v: Annotated[Lanes, Setting(0.05, 0.002, 2.0)]
    soc_walk: Annotated[Lanes, Setting(3e-5, 1e-6, 3e-3)]
    slower_walk_v: Annotated[Lanes, Setting(3e-4, 1e-6, 3e-2)]
    slowest_walk_v: Annotated[Lanes, Setting(1e-4, 1e-6, 3e-2)]


SETTINGS = settings_of(KalmanTuning)


class KalmanCell(CellState):
    """A cell's state vector."""

    state: Annotated[Vector, Shape(STATES)]


class CovarianceCell(KalmanCell):
    """A cell's state vector, with the lower triangle of its covariance."""

    covariance: Annotated[Matrix, Shape(STATES, STATES)]


@subroutine
def _start(tables: Tables, ecm: EcmState, cell: KalmanCell, measurement: Measurement, fresh: Mask) -> None:
    """The papers need an initial SOC. Where the user gave none, the first voltage supplies it."""
    middle, _ = guess_soc(tables, ecm, measurement.voltage_v, measurement.temperature_c, 0.01)
    cell.hysteresis_at_start = where(fresh, resting_hysteresis(middle), cell.hysteresis_at_start)
    cell.state[0] = where(fresh & (cell.soc_std == UNKNOWN_STD), middle, cell.state[0])


@kernel
def predict_state(
    tables: Tables,
    tuning: KalmanTuning,
    ecm: EcmState,
    cell: KalmanCell,
    step: Step,
    measurement: Measurement,
    transition: Vector,
    process_noise: Vector,
) -> None:
    """Predict the state, and write the diagonals of F and Q into `transition` and `process_noise`."""
    started = cell.voltages_used > 0
    transition[0] = where(started, 1.0, 0.0)
    transition[1], transition[2] = (transition[0] * ecm.branch_kept[SLOWER], transition[0] * ecm.branch_kept[SLOWEST])
    if step.gap_s > 0:
        transition[1] = transition[2] = 0.0
    walk_variance = tuning.soc_walk**2 * step.step_s + GAP_VARIANCE_PER_S * step.gap_s + cell.pending_soc_std**2
    process_noise[0] = where(started, min(walk_variance, max(UNKNOWN_STD**2 - cell.soc_std**2, 0.0)), cell.soc_std**2)
    process_noise[1] = where(transition[1] > 0, tuning.slower_walk_v**2 * step.step_s, BRANCH_STD_V**2)
    process_noise[2] = where(transition[2] > 0, tuning.slowest_walk_v**2 * step.step_s, BRANCH_STD_V**2)
    cell.state[0] = cell.soc + step.mean_a * step.step_s / 3600 / cell.capacity_ah
    cell.state[1], cell.state[2] = transition[1] * cell.state[1] + 1e-30, transition[2] * cell.state[2] + 1e-30
    cell.pending_soc_std = 0.0
    if any_lane(measurement.has_voltage & ~started):
        _start(tables, ecm, cell, measurement, measurement.has_voltage & ~started)


@kernel
def predict(
    tables: Tables, tuning: KalmanTuning, ecm: EcmState, cell: CovarianceCell, step: Step, measurement: Measurement
) -> None:
    """Predict the state and its covariance. The transition is linear, so sigma points would give the same."""
    transition, process_noise = zeros(STATES), zeros(STATES)
    predict_state(tables, tuning, ecm, cell, step, measurement, transition, process_noise)
    for state in range(STATES):
        scale_state(cell.covariance, state, transition[state], process_noise[state])


@kernel
def predict_voltage(
    tables: Tables, ecm: EcmState, cell: KalmanCell, measurement: Measurement, shift: Lanes
) -> tuple[VoltageTerms, Lanes]:
    """The model's terms and the terminal voltage, at the state with its SOC moved by `shift`."""
    terms = evaluate_ecm(tables, ecm, cell.state[0] + shift, measurement.temperature_c, AS_MEASURED)
    return terms, terminal_v(terms, hysteresis(ecm, cell.hysteresis_at_start)) + cell.state[1] + cell.state[2]


@kernel
def measurement_noise_v2(tuning: KalmanTuning, step: Step) -> Lanes:
    """R. Samples less than a second apart weigh as one, so that a tuning holds at any rate."""
    return tuning.voltage_std_v**2 / clip(step.step_s, 0.01, 1.0)


@kernel
def report(cell: KalmanCell, measurement: Measurement, terms: VoltageTerms, soc_variance: Lanes) -> None:
    """Bound the states, and write the cell's outputs."""
    cell.voltages_used += where(measurement.has_voltage, 1.0, 0.0)
    cell.soc, cell.soc_std = clip(cell.state[0], 0.0, 1.0), math.sqrt(clip(soc_variance, 1e-12, UNKNOWN_STD**2))
    cell.soc_std = where(soc_variance > 0.999 * UNKNOWN_STD**2, UNKNOWN_STD, cell.soc_std)
    for state in range(1, STATES):
        cell.state[state] = clip(cell.state[state], -MAX_BRANCH_V, MAX_BRANCH_V)
    cell.error_v, cell.resistance_ohm = cell.state[1] + cell.state[2], cell.resistance_scale * terms.short_ohm
