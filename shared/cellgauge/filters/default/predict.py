"""Step 1 of the default filter: the time update. F is nearly diagonal, so it is applied one state at a time."""

from cellgauge.cell.equations import clip
from cellgauge.filters.algebra import symmetric_entry
from cellgauge.filters.base import GAP_VARIANCE_PER_S
from cellgauge.filters.default.gaps import HOLE_ERROR
from cellgauge.filters.default.states import (
    CURVE,
    DRIFT,
    OFFSET,
    RESISTANCE,
    SOC,
    STATES,
    DefaultCell,
    DefaultString,
    decay_state,
    reset_state,
)
from cellgauge.filters.default.tuning import Tuning
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import any_lane, exp, full_like, where
from cellgauge.signals.screening import Step

OFFSET_MEMORY_S = 30 * 86400.0
"""The time in which the offset's random walk regains the offset's whole prior variance."""
OFFSET_RESET_SOC_STD = 0.02
"""A larger `pending_soc_std` resets the offset: a capacity that was so wrong will have been learnt as an offset."""
COUNT_DRIFT_PER_CAPACITY = 0.005
"""How far a good sensor's count may drift for each capacity moved: a gain error of 0.5 %."""
COUNT_DRIFT_PER_S = 0.0006 / 3600
"""How far a good sensor's count may drift with time: an offset of 0.0006C."""


@kernel
def predict(tuning: Tuning, string: DefaultString, cell: DefaultCell, step: Step) -> None:
    """Count the step's charge into the state and the reported SOC, and add the process noise."""
    state, covariance, elapsed_s = cell.state, cell.covariance, step.step_s + step.gap_s
    state[OFFSET] += where(cell.lane_weight > 0, string.poor_offset_a - state[OFFSET], 0.0)

    # SOC's row of F: coulomb counting, less the offset.
    soc_per_a = step.step_s / 3600 / cell.capacity_ah
    soc_change, throughput = soc_per_a * (step.mean_a - state[OFFSET]), abs(soc_per_a * step.mean_a)
    state[SOC] += soc_change
    covariance[SOC, SOC] += soc_per_a * (soc_per_a * covariance[OFFSET, OFFSET] - 2 * covariance[OFFSET, SOC])
    for other in range(1, STATES):
        covariance[other, SOC] -= soc_per_a * symmetric_entry(covariance, other, OFFSET)

    # SOC's process noise. The count from before a gap takes the same.
    soc_noise = tuning.count_walk**2 * throughput + GAP_VARIANCE_PER_S * step.gap_s + cell.pending_soc_std**2
    soc_noise += string.after_hole * (HOLE_ERROR * soc_per_a * string.activity_as / string.activity_s) ** 2
    covariance[SOC, SOC] += soc_noise
    cell.counted_soc = clip(cell.counted_soc + soc_per_a * (step.mean_a - cell.offset_a), 0.0, 1.0)
    cell.counted_variance += where(cell.counted_variance > 0, soc_noise, 0.0)
    offset_std_a = tuning.offset_c_rate * cell.capacity_ah
    if any_lane(cell.pending_soc_std > OFFSET_RESET_SOC_STD):
        reset_state(cell, cell.pending_soc_std > OFFSET_RESET_SOC_STD, OFFSET, full_like(soc_per_a, 0.0), offset_std_a)
    cell.pending_soc_std = 0.0
    cell.count_drift = (
        cell.count_drift + step.added_soc_std + COUNT_DRIFT_PER_CAPACITY * throughput + COUNT_DRIFT_PER_S * elapsed_s
    )

    # Resistance and offset are random walks, which stop at their prior variances.
    resistance_noise = tuning.resistance_walk**2 * throughput
    below_prior = covariance[RESISTANCE, RESISTANCE] < tuning.resistance_std**2
    covariance[RESISTANCE, RESISTANCE] += where(below_prior, resistance_noise, 0.0)
    offset_noise_a2 = offset_std_a**2 * min(elapsed_s / OFFSET_MEMORY_S, 1.0)
    covariance[OFFSET, OFFSET] += where(covariance[OFFSET, OFFSET] < offset_std_a**2, offset_noise_a2, 0.0)

    # The two voltage errors are Gauss-Markov processes of unit variance: one over time, and one over charge.
    decay_state(cell, DRIFT, exp(-elapsed_s / tuning.drift_s), 1.0)
    decay_state(cell, CURVE, exp(-abs(soc_per_a * (step.mean_a - cell.offset_a)) / tuning.curve_span), 1.0)
    cell.soc = clip(cell.soc + soc_change, 0.0, 1.0)
