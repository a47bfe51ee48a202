"""From the states to the SOC and band that the user sees."""

import math
from typing import Any

from cellgauge.cell.equations import clip
from cellgauge.cell.tables import SOC_STEPS, Tables
from cellgauge.filters.default.full import doubt_below_knee, doubt_of_full
from cellgauge.filters.default.gaps import weigh_count
from cellgauge.filters.default.states import (
    HYSTERESIS,
    OFFSET,
    RESISTANCE,
    SETTLING_SAMPLES,
    SOC,
)
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, any_lane, exp, floor, gather, where

MAX_CORRECTION_PER_S = 0.002
"""After the first samples, the reported SOC follows a correction no faster than this."""


@kernel
def _weigh_sensor(cell: Any, tuning: Any) -> tuple[Lanes, Lanes]:
    """SOC and its variance, averaged over a sound sensor and a poor one by how well each explains the voltage.

    The states are those of a poor sensor. Those of a sound one follow exactly, as if its offset had been measured as 0.
    """
    sound_a2 = (tuning.sound_offset_c_rate * cell.capacity_ah) ** 2
    before_a2 = sound_a2 + (tuning.offset_c_rate * cell.capacity_ah) ** 2
    offset_a, now_a2 = cell.state[OFFSET], sound_a2 + cell.covariance[OFFSET, OFFSET]
    per_a2 = 1 / now_a2
    odds = tuning.offset_odds * math.sqrt(now_a2 / before_a2) * exp(min(offset_a**2 * per_a2 / 2, 50.0))
    sound, gain = 1 / (1 + odds), cell.covariance[OFFSET, SOC] * per_a2
    cell.offset_a = offset_a * (1 - sound * cell.covariance[OFFSET, OFFSET] * per_a2)
    variance = cell.covariance[SOC, SOC] + sound * gain**2 * ((1 - sound) * offset_a**2 - now_a2)
    return clip(cell.state[SOC] - sound * gain * offset_a, 0.0, 1.0), max(variance, 0.0)


@kernel
def report(tables: Tables, load: Any, cell: Any, tuning: Any, step: Any, slope_v: Lanes) -> None:
    """Show the user an SOC that does not jump."""
    state, started = cell.state, cell.voltages > 0
    soc, variance = _weigh_sensor(cell, tuning)
    variance = tuning.band_scale**2 * variance
    if any_lane(cell.count_variance > 0):
        soc, variance = weigh_count(cell, soc, variance)
    cell.variance = variance
    most = where(min(cell.voltages, cell.since_gap) <= SETTLING_SAMPLES, 1.0, MAX_CORRECTION_PER_S * step.step_s)
    most = where(started, most, 0.0)
    counted, cell.soc = cell.soc, clip(soc, cell.soc - most, cell.soc + most)
    std = math.sqrt(variance + tuning.band_floor**2 + (cell.soc - soc) ** 2)
    # A cell that cycles on a plateau meets the same errors of the curve each time, and they do not average out.
    ambiguity = gather(tables.ambiguity, floor(SOC_STEPS * cell.soc + 0.5), 0)
    knee_v = tables.constants[0].full_knee_v
    if knee_v > 0:
        ambiguity = max(ambiguity, doubt_of_full(cell, load, knee_v))
        ambiguity = max(ambiguity, doubt_below_knee(cell, knee_v, cell.soc - counted))
    cell.stray -= max(cell.stray - ambiguity, 0.0)
    cell.soc_std += where(started, clip(std, tuning.band_of_stray * cell.stray, 0.5) - cell.soc_std, 0.0)
    cell.error_v = where(started, cell.error_v + slope_v * (state[SOC] - cell.soc), 0.0)
    cell.resistance_scale, cell.hysteresis_at_start = 1 + state[RESISTANCE], state[HYSTERESIS]
