"""The dual extended Kalman filter of Wang 2026, section 5: one filter for the states, and one for the 2RC parameters.

The parameters are logarithms of factors on the fitted tables, so they stay positive and follow SOC and temperature.
The paper gives only a flow chart. The derivatives here are total ones, carried from step to step.
"""

from typing import Annotated

from cellgauge.cell.equations import EcmState, VoltageTerms, branch_ohm, clip
from cellgauge.cell.tables import SLOWER, SLOWEST, CellConstants, Tables
from cellgauge.filters.algebra import Matrix, Vector, dot, kalman_update, project_covariance, scale_state
from cellgauge.filters.base import Measurement, Method, Setting, StringState, runner, settings_of
from cellgauge.filters.ekf import linearise
from cellgauge.filters.kalman import (
    STATES,
    CovarianceCell,
    KalmanTuning,
    measurement_noise_v2,
    predict_state,
    predict_voltage,
    report,
)
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.records import Shape, StoredAs
from cellgauge.numerics.simd import Lanes, exp, where, zeros
from cellgauge.signals.screening import Step

PARAMETERS = 5
"""The ohmic resistance, then the resistance and the time constant of each of the two branches."""
MAX_LOG_FACTOR = 1.5
"""A parameter stays within a factor of 4.5 of the tables' value. Set by hand."""


class DualTuning(KalmanTuning):
    """Adds the parameters' initial standard deviation, and their walk per square root of a second."""

    parameter_std: Annotated[Lanes, Setting(0.2, 0.02, 1.0)]
    parameter_walk: Annotated[Lanes, Setting(1e-3, 1e-5, 3e-2)]


class DualCell(CovarianceCell):
    """Adds the parameter filter, and the derivative of each state by each parameter."""

    parameters: Annotated[Vector, Shape(PARAMETERS)]
    parameter_covariance: Annotated[Matrix, Shape(PARAMETERS, PARAMETERS)]
    sensitivity: Annotated[Matrix, Shape(STATES, PARAMETERS), StoredAs("by_parameter")]


class DualString(StringState):
    """Adds the currents of the two branches before the step."""

    slower_a: float
    slowest_a: float


@kernel
def _remember_branch_currents(constants: CellConstants, ecm: EcmState, string: DualString, step: Step) -> None:
    string.slower_a, string.slowest_a = (0.0, 0.0) if step.gap_s else (ecm.branch_a[SLOWER], ecm.branch_a[SLOWEST])


@kernel
def _step_branch(
    tables: Tables,
    ecm: EcmState,
    cell: DualCell,
    step: Step,
    terms: VoltageTerms,
    state: int,
    before_a: float,
    before_v: Lanes,
) -> Lanes:
    """Step a branch with the cell's own parameters, where the shared model used the tables'. Returns its decay."""
    branch, resistance, lag = SLOWER + state - 1, 2 * state - 1, 2 * state
    ohm, time_constant_s = branch_ohm(tables, terms, branch), max(tables.constants[0].time_constant_s[branch], 1e-9)
    lags = min(step.step_s / time_constant_s * exp(-cell.parameters[lag]), 50.0)
    transition, settled_v = exp(-lags), exp(cell.parameters[resistance]) * ohm * step.current_a
    behind_v = ohm * before_a + before_v - settled_v
    cell.state[state] = settled_v + transition * behind_v - ohm * ecm.branch_a[branch] + 1e-30
    for parameter in range(PARAMETERS):
        cell.sensitivity[state, parameter] *= transition
    cell.sensitivity[state, resistance] += (1 - transition) * settled_v
    cell.sensitivity[state, lag] += transition * lags * behind_v
    return transition


@kernel
def _update_parameters(
    tuning: DualTuning,
    cell: DualCell,
    step: Step,
    measurement: Measurement,
    parameter_jacobian: Vector,
    variance_v2: Lanes,
    innovation_v: Lanes,
) -> None:
    covariance, cross_covariance = cell.parameter_covariance, zeros(PARAMETERS)
    for each in range(PARAMETERS):
        walk_variance = where(cell.voltages_used > 0, tuning.parameter_walk**2 * step.step_s, 1.0)
        covariance[each, each] += clip(tuning.parameter_std**2 - covariance[each, each], 0.0, walk_variance)
    precision = where(
        measurement.has_voltage,
        1 / (project_covariance(covariance, parameter_jacobian, cross_covariance) + variance_v2),
        0.0,
    )
    changes = zeros(PARAMETERS)
    kalman_update(changes, covariance, cross_covariance, precision, innovation_v)
    for each in range(PARAMETERS):
        changes[each] = (
            clip(cell.parameters[each] + changes[each], -MAX_LOG_FACTOR, MAX_LOG_FACTOR) - cell.parameters[each]
        )
        cell.parameters[each] += changes[each]
    # The states were built on the old parameters. Left so, their error would be charged to the parameters again.
    for state in range(STATES):
        cell.state[state] += dot(cell.sensitivity[state], changes)


@kernel
def _step_dual_ekf(
    tables: Tables,
    tuning: DualTuning,
    ecm: EcmState,
    string: DualString,
    cell: DualCell,
    step: Step,
    measurement: Measurement,
) -> None:
    transition, process_noise, jacobian, cross_covariance = zeros(STATES), zeros(STATES), zeros(STATES), zeros(STATES)
    before_v = where(step.gap_s > 0, 0.0, cell.state[1]), where(step.gap_s > 0, 0.0, cell.state[2])
    predict_state(tables, tuning, ecm, cell, step, measurement, transition, process_noise)
    cell.state[1] = cell.state[2] = 0.0
    terms, expected_v = predict_voltage(tables, ecm, cell, measurement, 0.0)
    for state in range(STATES):
        if state:
            before_a = string.slower_a if state == 1 else string.slowest_a
            branch_decay = _step_branch(tables, ecm, cell, step, terms, state, before_a, before_v[state - 1])
            transition[state] = where(transition[state] > 0, branch_decay, 0.0)
        scale_state(cell.covariance, state, transition[state], process_noise[state])
    ohmic_ohm, factor = terms.ohmic_ohm, exp(cell.parameters[0])
    expected_v += cell.state[1] + cell.state[2] + (factor - 1) * ohmic_ohm * step.current_a
    innovation_v = measurement.voltage_v - expected_v
    variance_v2 = linearise(tables, terms, cell, jacobian, cross_covariance) + measurement_noise_v2(tuning, step)
    precision = where(measurement.has_voltage, 1 / variance_v2, 0.0)
    kalman_update(cell.state, cell.covariance, cross_covariance, precision, innovation_v)

    parameter_jacobian = zeros(PARAMETERS)
    parameter_jacobian[0] = factor * ohmic_ohm * step.current_a
    for each in range(PARAMETERS):
        for state in range(STATES):
            parameter_jacobian[each] += jacobian[state] * cell.sensitivity[state, each]
        for state in range(STATES):
            moved = cell.sensitivity[state, each] - cross_covariance[state] * precision * parameter_jacobian[each]
            cell.sensitivity[state, each] = clip(moved, -1e3, 1e3) + 1e-30
    _update_parameters(tuning, cell, step, measurement, parameter_jacobian, variance_v2, innovation_v)

    grown_ohm = (factor - 1) * ohmic_ohm + (exp(cell.parameters[1]) - 1) * branch_ohm(tables, terms, SLOWER)
    cell.resistance_scale = clip(1 + grown_ohm / terms.short_ohm, 0.1, 10.0)
    report(cell, measurement, terms, cell.covariance[0, 0])


METHODS = [
    Method(
        "dekf",
        settings_of(DualTuning),
        runner(_step_dual_ekf, before=_remember_branch_currents),
        DualCell,
        DualString,
        like="ekf",
    )
]
