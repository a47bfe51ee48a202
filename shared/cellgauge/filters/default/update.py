"""One step of the filter: counting the charge, and using the voltage."""

import math
from typing import Any

from cellgauge.cell.equations import (
    LONG_S,
    Response,
    Unseen,
    clip,
    hysteresis,
    open_circuit_v,
    respond,
    uncertainty,
)
from cellgauge.cell.tables import OCV_STD, Tables
from cellgauge.filters.algebra import absorb, entry, project
from cellgauge.filters.base import GAP_VARIANCE_PER_S, UNKNOWN_STD, Reading
from cellgauge.filters.default.full import take_as_full
from cellgauge.filters.default.gaps import DISAGREEMENTS, HOLE_ERROR, RESUME, keep_count
from cellgauge.filters.default.start import start
from cellgauge.filters.default.states import (
    CURVE,
    DRIFT,
    HISTORY,
    HYSTERESIS,
    OFFSET,
    RECENT,
    RESISTANCE,
    SETTLING_SAMPLES,
    SOC,
    STATES,
    fade,
    reset,
)
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, Mask, any_lane, exp, full_like, where, zeros

OFFSET_MEMORY_S = 30 * 86400.0
CAPACITY_DOUBT = 0.02
"""A capacity that was wrong enough to cast this doubt on SOC will have been learnt as an offset."""
STRAY_PER_CAPACITY, STRAY_PER_S = 0.005, 0.0006 / 3600
"""How fast a good sensor's count may stray, with the charge moved and with time."""
OUTLIER_STDS = 3.0
AGREES_V, AGREES_OF_LOAD = 0.006, 0.3
"""After a gap, a voltage disagrees with the count if it is further off than the states' doubt and these allow."""
RESTED_S = 30.0
LOST_STDS, LOST_S, LOST_SAMPLES = 4.0, 60.0, 3
"""A voltage so far from the model, for so long, starts SOC afresh. In the first samples, the count is enough."""


@kernel
def predict(cell: Any, tuning: Any, pack: Any, step: Any) -> Lanes:
    """Count the step's charge and let the errors age. Returns the change of SOC."""
    state, covariance, elapsed_s = cell.state, cell.covariance, step.step_s + step.gap_s
    per_a = step.step_s / 3600 / cell.capacity_ah
    counted, moved = per_a * (step.mean_a - state[OFFSET]), abs(per_a * step.mean_a)
    state[SOC] += counted
    covariance[SOC, SOC] += per_a * (per_a * covariance[OFFSET, OFFSET] - 2 * covariance[OFFSET, SOC])
    for other in range(1, STATES):
        covariance[other, SOC] -= per_a * entry(covariance, other, OFFSET)
    walked = tuning.count_walk**2 * moved + GAP_VARIANCE_PER_S * step.gap_s + cell.doubt**2
    walked += pack.hole * (HOLE_ERROR * per_a * pack.activity_as / pack.activity_s) ** 2
    covariance[SOC, SOC] += walked
    cell.count = clip(cell.count + per_a * (step.mean_a - cell.offset_a), 0.0, 1.0)
    cell.count_variance += where(cell.count_variance > 0, walked, 0.0)
    offset_std_a = tuning.offset_c_rate * cell.capacity_ah
    if any_lane(cell.doubt > CAPACITY_DOUBT):
        reset(cell, cell.doubt > CAPACITY_DOUBT, OFFSET, full_like(per_a, 0.0), offset_std_a)
    cell.doubt, cell.stray = 0.0, cell.stray + step.doubt + STRAY_PER_CAPACITY * moved + STRAY_PER_S * elapsed_s
    walked = tuning.resistance_walk**2 * moved
    covariance[RESISTANCE, RESISTANCE] += where(
        covariance[RESISTANCE, RESISTANCE] < tuning.resistance_std**2, walked, 0.0
    )
    walked = offset_std_a**2 * min(elapsed_s / OFFSET_MEMORY_S, 1.0)
    covariance[OFFSET, OFFSET] += where(covariance[OFFSET, OFFSET] < offset_std_a**2, walked, 0.0)
    fade(cell, DRIFT, exp(-elapsed_s / tuning.drift_s), 1.0)
    fade(cell, CURVE, exp(-abs(per_a * (step.mean_a - cell.offset_a)) / tuning.curve_span), 1.0)
    return counted


@kernel
def _chord(tables: Tables, model: Response, reach: Lanes) -> tuple[Lanes, Lanes]:
    """OCV's slope within `reach` of the model's SOC, and how far the curve bends away from that line."""
    below, above = max(model.surface_soc - reach, model.lead), min(model.surface_soc + reach, 1 + model.lead)
    below_v, above_v = open_circuit_v(tables, model.row, below), open_circuit_v(tables, model.row, above)
    slope_v = (above_v - below_v) / max(above - below, 1e-6)
    return slope_v, model.ocv_v - below_v - slope_v * (model.surface_soc - below)


@kernel
def _correct(
    tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading,
    around: Lanes, reach: Lanes,
) -> tuple[Mask, Lanes]:  # fmt: skip
    """Use the voltage, with the model at SOC `around`. Returns whether it is far from the model, and the slope."""
    state, covariance, slopes, with_state = cell.state, cell.covariance, zeros(STATES), zeros(STATES)
    model = respond(tables, load, around, reading.temperature_c, Unseen(state[RECENT], state[HISTORY], state[OFFSET]))
    slope_v, bend_v = _chord(tables, model, reach)
    load_v = model.fast_v + model.slow_v
    slow_v = abs(model.slow_v) + slope_v * abs(model.lead)
    scale = 1 + state[RESISTANCE]
    by_lead, long_lead = slope_v * model.lead_per_a * load.diffusion_memory, tables.constants[0].diffusion_s > LONG_S
    slopes[SOC], slopes[RESISTANCE] = slope_v, load_v
    slopes[DRIFT] = tuning.drift_v + tuning.drift_of_load * slow_v
    slopes[CURVE] = tuning.curve_v + tuning.curve_soc * slope_v + tuning.curve_of_hysteresis * model.hysteresis_v
    slopes[CURVE] += uncertainty(tables, around, OCV_STD)
    slopes[RECENT] = scale * model.recent_ohm + where(long_lead, 0.0, by_lead)
    slopes[HISTORY] = scale * model.history_ohm + where(long_lead, by_lead, 0.0)
    slopes[OFFSET] = slopes[RECENT] + slopes[HISTORY] - scale * model.total_ohm - slope_v * model.lead_per_a
    slopes[HYSTERESIS] = model.hysteresis_v * (load.hysteresis_high - load.hysteresis_low) / 2
    noise_v2 = (
        tuning.noise_v**2
        + bend_v**2
        + (tuning.noise_of_load * (abs(model.fast_v) + slow_v)) ** 2
        + (tuning.noise_of_step * model.ohmic_ohm * pack.change_a) ** 2
        + (tuning.noise_of_activity * model.total_ohm * (pack.activity_as / pack.activity_s)) ** 2
    )
    off_v = reading.voltage_v - model.ocv_v - slope_v * (state[SOC] - around) - scale * load_v
    off_v -= model.hysteresis_v * hysteresis(load, state[HYSTERESIS])
    unlearnt_v2 = noise_v2
    for each in range(STATES):
        unlearnt_v2 += slopes[each] ** 2 * where(DRIFT <= each <= CURVE, 1.0, covariance[each, each])
    # Samples less than a second apart are not independent, so together they weigh no more than one.
    states_v2 = project(covariance, slopes, with_state)
    variance_v2 = states_v2 + noise_v2 * where(cell.voltages > 0, 1 / clip(step.step_s, 0.01, 1.0), 1.0)
    innovation_v = off_v - slopes[DRIFT] * state[DRIFT] - slopes[CURVE] * state[CURVE]
    odd = innovation_v**2 > 4 * states_v2 + AGREES_V**2 + (AGREES_OF_LOAD * load_v) ** 2
    watched = reading.heard & (cell.since_gap < DISAGREEMENTS) & (cell.voltages > 0) & (cell.count_variance == 0)
    cell.disagreements += where(watched & odd, 1.0, 0.0)
    if tables.constants[0].full_knee_v > 0:
        most_v = max(load_v + max(step.current_a, 0.0) * (model.recent_ohm + model.history_ohm), 0.0)
        rested_v = reading.voltage_v - (1.2 * scale + math.sqrt(covariance[RESISTANCE, RESISTANCE])) * most_v
        share = where(cell.rested_v > 0, min((step.step_s + step.gap_s) / RESTED_S, 0.5), 1.0)
        cell.rested_v += where(reading.heard, share * (rested_v - cell.rested_v), 0.0)
    # Past the gate, the further off a voltage is, the less it moves anything.
    precision = variance_v2 / max(variance_v2**2, (innovation_v / OUTLIER_STDS) ** 4)
    absorb(state, covariance, with_state, where(reading.heard, precision, 0.0), innovation_v)
    cell.error_v = slopes[DRIFT] * state[DRIFT] + slopes[CURVE] * state[CURVE]
    cell.resistance_ohm = scale * model.short_ohm
    return off_v**2 > LOST_STDS**2 * unlearnt_v2, slope_v


@kernel
def measure(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> Lanes:
    """Use the voltage, starting afresh where the filter is new or lost. Returns OCV's slope."""
    waited = (cell.lost_s >= LOST_S) | (min(cell.voltages, cell.since_gap) < SETTLING_SAMPLES)
    fresh = reading.heard & ((cell.voltages == 0) | (waited & (cell.lost_samples >= LOST_SAMPLES)))
    resumed = reading.heard & (cell.disagreements == RESUME) & (cell.voltages > 0)
    fresh = fresh | resumed
    around, reach = clip(cell.state[SOC], 0.0, 1.0), 1.7 * math.sqrt(cell.covariance[SOC, SOC])
    if any_lane(fresh):
        keep_count(pack, cell, resumed)
        cell.disagreements = where(fresh, 0.0, cell.disagreements)
        middle, allowed = start(tables, load, pack, cell, tuning, reading, fresh, resumed)
        around, reach = where(fresh, middle, around), where(fresh, allowed, reach)
    lost, slope_v = _correct(tables, tuning, load, pack, cell, step, reading, around, max(reach, 0.002))
    knee_v = tables.constants[0].full_knee_v
    if knee_v > 0 and any_lane(cell.rested_v > knee_v):
        take_as_full(cell, load, tuning, knee_v, (cell.rested_v > knee_v) & (reading.voltage_v > knee_v))
    heard, found = where(reading.heard, 1.0, 0.0), reading.heard & ~lost
    cell.lost_s = where(found, 0.0, cell.lost_s + heard * step.step_s)
    cell.lost_samples = where(found, 0.0, cell.lost_samples + heard)
    cell.voltages, cell.since_gap = cell.voltages + heard, cell.since_gap + heard
    return slope_v


@kernel
def constrain(cell: Any) -> None:
    """Hold the states to what is possible. Those that are correlated with SOC move with it."""
    state = cell.state
    beyond = state[SOC] - clip(state[SOC], 0.0, 1.0)
    if any_lane(abs(beyond) > 0):
        beyond /= cell.covariance[SOC, SOC]
        for other in range(STATES):
            state[other] -= beyond * cell.covariance[other, SOC]
    state[RESISTANCE] = clip(state[RESISTANCE], -0.7, 4.0)
    state[HYSTERESIS] = clip(state[HYSTERESIS], -1.0, 1.0)
    state[OFFSET] = clip(state[OFFSET], -0.2 * cell.capacity_ah, 0.2 * cell.capacity_ah)
    unknown = cell.covariance[SOC, SOC] > UNKNOWN_STD**2
    if any_lane(unknown):
        reset(cell, unknown, SOC, state[SOC], full_like(beyond, UNKNOWN_STD))
