"""The default filter: an extended Kalman filter (EKF) that also estimates the ways in which the model is wrong.

A model's error is not white noise. It lasts, and a filter that takes it for noise reads it as SOC, with confidence.
So each lasting error has a state. docs/default-filter.md gives the states, F, Q, H and R, in the steps of `_step_ekf`.

The settings in `tuning` are fitted to each cell type. The constants of this package are not: unless one gives its
own origin, it was set by hand during development. docs/accuracy.md and docs/learning-accuracy.md say which
logs were looked at then.
"""

from cellgauge.cell.equations import EcmState
from cellgauge.cell.tables import CellConstants, Tables
from cellgauge.filters.base import Measurement, Method, runner, settings_of
from cellgauge.filters.default.full import pin_to_full, smooth_unloaded_voltage
from cellgauge.filters.default.gaps import GAP_CHECK_SAMPLES, RESTART, judge_gap, reset_ecm
from cellgauge.filters.default.linearise import linearise
from cellgauge.filters.default.output import report
from cellgauge.filters.default.predict import predict
from cellgauge.filters.default.start import RESTING_C_RATE, STARTUP_S, revise_initial_currents, start_if_needed
from cellgauge.filters.default.states import OFFSET, STATES, DefaultCell, DefaultString, on_swap
from cellgauge.filters.default.tuning import Tuning
from cellgauge.filters.default.update import constrain, gate, update
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import any_lane, lane_sum, where, zeros
from cellgauge.signals.screening import Step

ACTIVITY_S = 300.0
"""The time constant of the recent mean of the current's size."""
STARTUP_REST_S = 30.0
"""Rest that is added to the mean current since start-up, so that the very first samples do not decide it."""


@kernel
def _step_ekf(
    tables: Tables, tuning: Tuning, ecm: EcmState, string: DefaultString, cell: DefaultCell,
    step: Step, measurement: Measurement,
) -> None:  # fmt: skip
    """Take the cells of one tile through one sample."""
    # 1. Predict: x = F x + B u, and P = F P F' + Q.
    predict(tuning, string, cell, step)

    # Outside the textbook: start-up, and restarts after a gap or a loss of track.
    if string.startup_s < STARTUP_S:
        revise_initial_currents(cell, tuning, string.startup_mean_a)
    if string.after_break:
        cell.voltages_since_gap = cell.disagreements = 0.0
    if string.restarting:
        cell.disagreements = RESTART
        reset_ecm(ecm)
    soc, half_width = start_if_needed(tables, tuning, ecm, string, cell, measurement)

    # 2. Linearise: the Jacobian H, the noise R, and the innovation.
    jacobian, cross_covariance = zeros(STATES), zeros(STATES)
    model = linearise(tables, tuning, ecm, string, cell, measurement, soc, half_width, jacobian)
    knee_v = tables.constants[0].full_knee_v
    if knee_v > 0:
        smooth_unloaded_voltage(cell, step, measurement, model)

    # 3. Gate: S = H P H' + R, raised for an outlier.
    precision = gate(cell, step, measurement, model, jacobian, cross_covariance)

    # 4. Update: K = P H' / S, x += K innovation, and P -= K H P. Then hold x to what is possible.
    update(cell, measurement, model, jacobian, cross_covariance, precision)
    if knee_v > 0 and any_lane(cell.unloaded_v > knee_v):
        pin_to_full(cell, ecm, tuning, knee_v, (cell.unloaded_v > knee_v) & (measurement.voltage_v > knee_v))
    constrain(cell)

    # 5. Report SOC and its standard deviation.
    report(tables, ecm, cell, tuning, step, model.ocv_slope_v)
    _add_to_string_sums(string, cell)


@kernel
def _add_to_string_sums(string: DefaultString, cell: DefaultCell) -> None:
    weight = where(cell.voltages_used > 0, cell.lane_weight, 0.0)
    string.offset_sum_a += lane_sum(weight * cell.offset_a)
    string.poor_offset_sum_a += lane_sum(weight * cell.state[OFFSET])
    string.weight_sum += lane_sum(weight)
    string.disagreeing_share += lane_sum(where(cell.disagreements >= GAP_CHECK_SAMPLES, weight, 0.0))


@kernel
def _follow_current(constants: CellConstants, ecm: EcmState, string: DefaultString, step: Step) -> None:
    """Before the cells' step: judge any gap, and update the statistics of the current."""
    judge_gap(constants, ecm, string, step)
    elapsed_s = step.step_s + step.gap_s
    string.change_a, retained = step.current_a - ecm.branch_a[0], ACTIVITY_S / (ACTIVITY_S + elapsed_s)
    string.activity_as = retained * string.activity_as + abs(step.current_a) * (step.step_s + 1e-3) + 1e-30
    string.activity_s = retained * string.activity_s + step.step_s + 1e-3
    if string.restarting:
        string.startup_s = string.startup_as = elapsed_s = 0.0
    if string.startup_s < STARTUP_S:
        if string.startup_s + elapsed_s == 0:
            string.started_loaded = abs(step.current_a) > RESTING_C_RATE * constants.capacity_ah
        string.startup_s += elapsed_s
        string.startup_as += step.current_a * step.step_s
        string.startup_mean_a = string.started_loaded * string.startup_as / (string.startup_s + STARTUP_REST_S)


@kernel
def _average_over_cells(constants: CellConstants, ecm: EcmState, string: DefaultString, step: Step) -> None:
    """After the cells' step: one sensor serves the string, so its offset is the cells' mean.

    The cells' model errors are alike, so the mean is trusted no more than one cell's estimate.
    """
    if string.weight_sum:
        string.offset_a = string.offset_sum_a / string.weight_sum
        string.poor_offset_a = string.poor_offset_sum_a / string.weight_sum
        string.disagreeing_share /= string.weight_sum
    string.offset_sum_a = string.poor_offset_sum_a = string.weight_sum = 0.0


_run = runner(_step_ekf, before=_follow_current, after=_average_over_cells)
METHODS = [Method("default", settings_of(Tuning), _run, DefaultCell, DefaultString, on_swap=on_swap)]
