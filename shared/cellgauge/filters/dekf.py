"""The dual extended Kalman filter of Wang 2026, section 5: one filter for the states, and one for the 2RC parameters.

The parameters are logarithms of factors on the fitted tables, so they stay positive and follow SOC and temperature.
The paper gives only a flow chart. The derivatives here are total ones, carried from step to step.
"""

from typing import Any

from cellgauge.cell.equations import Response, branch_ohm, clip
from cellgauge.cell.tables import SLOWER, SLOWEST, Tables
from cellgauge.filters.algebra import Vector, absorb, dot, project, scale_state
from cellgauge.filters.base import Method, Reading, Setting, runner
from cellgauge.filters.ekf import linearise
from cellgauge.filters.kalman import FIELDS, SETTINGS, STATES, measure, noise_v2, predict_state, report
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, exp, where, zeros

PARAMETERS = 5
"""The ohmic resistance, then the resistance and the time constant of each of the two branches."""
MAX_LOG_FACTOR = 1.5


@kernel
def _remember_load(constants: Any, load: Any, pack: Any, step: Any) -> None:
    pack.slower_a, pack.slowest_a = (0.0, 0.0) if step.gap_s else (load.branch_a[SLOWER], load.branch_a[SLOWEST])


@kernel
def _step_branch(
    tables: Tables, load: Any, cell: Any, step: Any, model: Response, state: int, before_a: float, before_v: Lanes
) -> Lanes:  # fmt: skip
    """Step a branch with the cell's own parameters, where the shared model used the tables'. Returns its decay."""
    branch, resistance, lag = SLOWER + state - 1, 2 * state - 1, 2 * state
    ohm, time_constant_s = branch_ohm(tables, model, branch), max(tables.constants[0].time_constant_s[branch], 1e-9)
    lags = min(step.step_s / time_constant_s * exp(-cell.parameters[lag]), 50.0)
    kept, settled_v = exp(-lags), exp(cell.parameters[resistance]) * ohm * step.current_a
    behind_v = ohm * before_a + before_v - settled_v
    cell.state[state] = settled_v + kept * behind_v - ohm * load.branch_a[branch] + 1e-30
    for parameter in range(PARAMETERS):
        cell.by_parameter[state, parameter] *= kept
    cell.by_parameter[state, resistance] += (1 - kept) * settled_v
    cell.by_parameter[state, lag] += kept * lags * behind_v
    return kept


@kernel
def _correct_parameters(
    tuning: Any, cell: Any, step: Any, reading: Reading, by_parameter: Vector, variance_v2: Lanes, innovation_v: Lanes
) -> None:  # fmt: skip
    covariance, with_parameter = cell.parameter_covariance, zeros(PARAMETERS)
    for each in range(PARAMETERS):
        walked = where(cell.voltages > 0, tuning.parameter_walk**2 * step.step_s, 1.0)
        covariance[each, each] += clip(tuning.parameter_std**2 - covariance[each, each], 0.0, walked)
    precision = where(reading.heard, 1 / (project(covariance, by_parameter, with_parameter) + variance_v2), 0.0)
    changes = zeros(PARAMETERS)
    absorb(changes, covariance, with_parameter, precision, innovation_v)
    for each in range(PARAMETERS):
        changes[each] = (
            clip(cell.parameters[each] + changes[each], -MAX_LOG_FACTOR, MAX_LOG_FACTOR) - cell.parameters[each]
        )
        cell.parameters[each] += changes[each]
    # The states were built on the old parameters. Left so, their error would be charged to the parameters again.
    for state in range(STATES):
        cell.state[state] += dot(cell.by_parameter[state], changes)


@kernel
def _dual(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    kept, added, slopes, with_state = zeros(STATES), zeros(STATES), zeros(STATES), zeros(STATES)
    before_v = where(step.gap_s > 0, 0.0, cell.state[1]), where(step.gap_s > 0, 0.0, cell.state[2])
    predict_state(tables, tuning, load, cell, step, reading, kept, added)
    cell.state[1] = cell.state[2] = 0.0
    model, expected_v = measure(tables, load, cell, reading, 0.0)
    for state in range(STATES):
        if state:
            before_a = pack.slower_a if state == 1 else pack.slowest_a
            own = _step_branch(tables, load, cell, step, model, state, before_a, before_v[state - 1])
            kept[state] = where(kept[state] > 0, own, 0.0)
        scale_state(cell.covariance, state, kept[state], added[state])
    ohmic_ohm, factor = model.ohmic_ohm, exp(cell.parameters[0])
    expected_v += cell.state[1] + cell.state[2] + (factor - 1) * ohmic_ohm * step.current_a
    innovation_v = reading.voltage_v - expected_v
    variance_v2 = linearise(tables, model, cell, slopes, with_state) + noise_v2(tuning, step)
    precision = where(reading.heard, 1 / variance_v2, 0.0)
    absorb(cell.state, cell.covariance, with_state, precision, innovation_v)

    by_parameter = zeros(PARAMETERS)
    by_parameter[0] = factor * ohmic_ohm * step.current_a
    for each in range(PARAMETERS):
        for state in range(STATES):
            by_parameter[each] += slopes[state] * cell.by_parameter[state, each]
        for state in range(STATES):
            moved = cell.by_parameter[state, each] - with_state[state] * precision * by_parameter[each]
            cell.by_parameter[state, each] = clip(moved, -1e3, 1e3) + 1e-30
    _correct_parameters(tuning, cell, step, reading, by_parameter, variance_v2, innovation_v)

    grown_ohm = (factor - 1) * ohmic_ohm + (exp(cell.parameters[1]) - 1) * branch_ohm(tables, model, SLOWER)
    cell.resistance_scale = clip(1 + grown_ohm / model.short_ohm, 0.1, 10.0)
    report(cell, reading, model, cell.covariance[0, 0])


METHODS = [
    Method(
        "dekf",
        SETTINGS | {"parameter_std": Setting(0.2, 0.02, 1.0), "parameter_walk": Setting(1e-3, 1e-5, 3e-2)},
        runner(_dual, before=_remember_load),
        [
            *FIELDS,
            ("parameters", PARAMETERS),
            ("parameter_covariance", PARAMETERS, PARAMETERS),
            ("by_parameter", STATES, PARAMETERS),
        ],
        ["slower_a", "slowest_a"],
        like="ekf",
    )
]
