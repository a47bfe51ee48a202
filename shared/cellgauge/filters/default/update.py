"""Steps 3 and 4 of the default filter: the gate on the innovation, and the measurement update."""

from cellgauge.cell.equations import clip
from cellgauge.filters.algebra import Vector, kalman_update, project_covariance
from cellgauge.filters.base import UNKNOWN_STD, Measurement
from cellgauge.filters.default.gaps import GAP_CHECK_SAMPLES
from cellgauge.filters.default.linearise import Linearisation
from cellgauge.filters.default.states import (
    CURVE,
    DRIFT,
    HYSTERESIS,
    OFFSET,
    RESISTANCE,
    SOC,
    STATES,
    DefaultCell,
    reset_state,
)
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, any_lane, full_like, where
from cellgauge.signals.screening import Step

OUTLIER_STDS = 3.0
"""The gate, in standard deviations of the innovation: the usual three sigma."""
LOST_STDS = 4.0
"""A voltage counts towards a restart if its residual is more standard deviations than this."""
GAP_TOLERANCE_V = 0.006
"""After a gap, a voltage may differ by this much from the count's, beside two standard deviations of the states."""
GAP_TOLERANCE_OF_LOAD = 0.3
"""The share of the overpotential that is added to `GAP_TOLERANCE_V`, in quadrature."""
RESISTANCE_RANGE = (-0.7, 4.0)
"""The bounds of the RESISTANCE state: from 0.3 to 5 times the model's resistance."""
MAX_OFFSET_C_RATE = 0.2
"""The bound of the OFFSET state."""


@kernel
def gate(
    cell: DefaultCell,
    step: Step,
    measurement: Measurement,
    model: Linearisation,
    jacobian: Vector,
    cross_covariance: Vector,
) -> Lanes:
    """Return 1 / S, reduced for an outlier and 0 for a missing voltage, and write P H' into `cross_covariance`.

    It also counts the voltages that call for a restart.
    """
    covariance, has_voltage = cell.covariance, measurement.has_voltage
    states_v2 = project_covariance(covariance, jacobian, cross_covariance)
    # Samples less than a second apart are not independent, so together they weigh no more than one.
    variance_v2 = states_v2 + model.noise_v2 * where(cell.voltages_used > 0, 1 / clip(step.step_s, 0.01, 1.0), 1.0)

    # Do the first voltages after a gap fit the count?
    tolerance_v2 = 4 * states_v2 + GAP_TOLERANCE_V**2 + (GAP_TOLERANCE_OF_LOAD * model.overpotential_v) ** 2
    checked = (cell.voltages_since_gap < GAP_CHECK_SAMPLES) & (cell.voltages_used > 0) & (cell.counted_variance == 0)
    cell.disagreements += where(has_voltage & checked & (model.innovation_v**2 > tolerance_v2), 1.0, 0.0)

    # Is the filter lost? DRIFT and CURVE may have absorbed a wrong SOC, so they are taken at their priors here.
    residual_v2 = model.noise_v2
    for state in range(STATES):
        residual_v2 += jacobian[state] ** 2 * where(DRIFT <= state <= CURVE, 1.0, covariance[state, state])
    samples, on_track = where(has_voltage, 1.0, 0.0), has_voltage & ~(model.residual_v**2 > LOST_STDS**2 * residual_v2)
    cell.lost_s = where(on_track, 0.0, cell.lost_s + samples * step.step_s)
    cell.lost_samples = where(on_track, 0.0, cell.lost_samples + samples)

    # Past the gate, the further off a voltage is, the less it moves the state.
    return where(has_voltage, variance_v2 / max(variance_v2**2, (model.innovation_v / OUTLIER_STDS) ** 4), 0.0)


@kernel
def update(
    cell: DefaultCell,
    measurement: Measurement,
    model: Linearisation,
    jacobian: Vector,
    cross_covariance: Vector,
    precision: Lanes,
) -> None:
    """Correct the state and its covariance with the innovation. `precision` is the gate's 1 / S."""
    kalman_update(cell.state, cell.covariance, cross_covariance, precision, model.innovation_v)
    cell.error_v = jacobian[DRIFT] * cell.state[DRIFT] + jacobian[CURVE] * cell.state[CURVE]
    cell.resistance_ohm = model.resistance_scale * model.short_ohm
    samples = where(measurement.has_voltage, 1.0, 0.0)
    cell.voltages_used, cell.voltages_since_gap = cell.voltages_used + samples, cell.voltages_since_gap + samples


@kernel
def constrain(cell: DefaultCell) -> None:
    """Hold the states to what is possible. SOC is projected onto 0..1, so the states correlated with it move too."""
    state = cell.state
    excess = state[SOC] - clip(state[SOC], 0.0, 1.0)
    if any_lane(abs(excess) > 0):
        excess /= cell.covariance[SOC, SOC]
        for other in range(STATES):
            state[other] -= excess * cell.covariance[other, SOC]
    state[RESISTANCE] = clip(state[RESISTANCE], RESISTANCE_RANGE[0], RESISTANCE_RANGE[1])
    state[HYSTERESIS] = clip(state[HYSTERESIS], -1.0, 1.0)
    state[OFFSET] = clip(state[OFFSET], -MAX_OFFSET_C_RATE * cell.capacity_ah, MAX_OFFSET_C_RATE * cell.capacity_ah)
    unknown = cell.covariance[SOC, SOC] > UNKNOWN_STD**2
    if any_lane(unknown):
        reset_state(cell, unknown, SOC, state[SOC], full_like(excess, UNKNOWN_STD))
