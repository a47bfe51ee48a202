"""Step 5 of the default filter: from the states to the reported SOC and its standard deviation."""

import math

from cellgauge.cell.equations import EcmState, clip
from cellgauge.cell.tables import SOC_STEPS, Tables
from cellgauge.filters.default.full import soc_std_below_knee, soc_std_near_full
from cellgauge.filters.default.gaps import blend_with_count
from cellgauge.filters.default.states import (
    HYSTERESIS,
    OFFSET,
    RESISTANCE,
    SETTLING_SAMPLES,
    SOC,
    DefaultCell,
)
from cellgauge.filters.default.tuning import Tuning
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, any_lane, exp, floor, gather, where
from cellgauge.signals.screening import Step

MAX_CORRECTION_PER_S = 0.002
"""After the first samples, the reported SOC follows a correction no faster than this."""


@kernel
def _average_over_sensors(cell: DefaultCell, tuning: Tuning) -> tuple[Lanes, Lanes]:
    """SOC and its variance, averaged over a sound sensor and a poor one by how well each explains the voltage.

    The states are those of a poor sensor. Those of a sound one follow exactly, as if its offset had been measured as 0.
    """
    sound_a2 = (tuning.sound_offset_c_rate * cell.capacity_ah) ** 2
    prior_a2 = sound_a2 + (tuning.offset_c_rate * cell.capacity_ah) ** 2
    offset_a, posterior_a2 = cell.state[OFFSET], sound_a2 + cell.covariance[OFFSET, OFFSET]
    per_a2 = 1 / posterior_a2
    odds = tuning.offset_odds * math.sqrt(posterior_a2 / prior_a2) * exp(min(offset_a**2 * per_a2 / 2, 50.0))
    sound_probability, gain = 1 / (1 + odds), cell.covariance[OFFSET, SOC] * per_a2
    cell.offset_a = offset_a * (1 - sound_probability * cell.covariance[OFFSET, OFFSET] * per_a2)
    variance = cell.covariance[SOC, SOC] + sound_probability * gain**2 * (
        (1 - sound_probability) * offset_a**2 - posterior_a2
    )
    return clip(cell.state[SOC] - sound_probability * gain * offset_a, 0.0, 1.0), max(variance, 0.0)


@kernel
def report(tables: Tables, ecm: EcmState, cell: DefaultCell, tuning: Tuning, step: Step, slope_v: Lanes) -> None:
    """Write the cell's outputs. The reported SOC does not jump, and what it lags by is added to `soc_std`."""
    state, started = cell.state, cell.voltages_used > 0
    soc, variance = _average_over_sensors(cell, tuning)
    variance = tuning.band_scale**2 * variance
    if any_lane(cell.counted_variance > 0):
        soc, variance = blend_with_count(cell, soc, variance)
    cell.soc_variance = variance
    max_correction = where(
        min(cell.voltages_used, cell.voltages_since_gap) <= SETTLING_SAMPLES, 1.0, MAX_CORRECTION_PER_S * step.step_s
    )
    max_correction = where(started, max_correction, 0.0)
    predicted_soc, cell.soc = cell.soc, clip(soc, cell.soc - max_correction, cell.soc + max_correction)
    std = math.sqrt(variance + tuning.band_floor**2 + (cell.soc - soc) ** 2)
    # A cell that cycles on a plateau meets the same errors of the curve each time, and they do not average out.
    ambiguity = gather(tables.ambiguity, floor(SOC_STEPS * cell.soc + 0.5), 0)
    knee_v = tables.constants[0].full_knee_v
    if knee_v > 0:
        ambiguity = max(ambiguity, soc_std_near_full(cell, ecm, knee_v))
        ambiguity = max(ambiguity, soc_std_below_knee(cell, knee_v, cell.soc - predicted_soc))
    cell.count_drift -= max(cell.count_drift - ambiguity, 0.0)
    cell.soc_std += where(started, clip(std, tuning.band_of_stray * cell.count_drift, 0.5) - cell.soc_std, 0.0)
    cell.error_v = where(started, cell.error_v + slope_v * (state[SOC] - cell.soc), 0.0)
    cell.resistance_scale, cell.hysteresis_at_start = 1 + state[RESISTANCE], state[HYSTERESIS]
