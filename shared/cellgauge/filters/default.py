"""The default filter: an extended Kalman filter that also estimates the ways in which the model is wrong.

A model's error is not white noise. It lasts, and a filter that takes it for noise reads it as SOC, with
confidence. So each lasting error has a state here; docs/model.md explains them.
"""

import math
from typing import Any

from cellgauge.cell.equations import (
    LONG_S,
    Response,
    Unseen,
    branch_ohm,
    clip,
    hysteresis,
    open_circuit_v,
    respond,
    resting_hysteresis,
)
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import SOC_STEPS, Tables
from cellgauge.compiled import kernel, subroutine
from cellgauge.filters.algebra import absorb, entry, project, scale_state
from cellgauge.filters.base import GAP_VARIANCE_PER_S, UNKNOWN_STD, Method, Reading, Setting, runner
from cellgauge.simd import Field, Lanes, Mask, any_lane, exp, floor, full_like, gather, lane_sum, where, zeros

SETTINGS = {
    # Error that is new at each second: a floor, and shares of the load's voltage: now, lately, and its last step.
    "noise_v": Setting(0.02, 0.005, 0.3),
    "noise_of_activity": Setting(1.0, 0.02, 5.0),
    "noise_of_load": Setting(0.4, 0.02, 3.0),
    "noise_of_step": Setting(0.3, 0.05, 5.0),
    # Error that fades with time: a floor and a share of the slow branches' voltage.
    "drift_v": Setting(0.005, 0.0005, 0.05),
    "drift_of_load": Setting(0.12, 0.01, 1.5),
    "drift_s": Setting(100.0, 10.0, 5000.0),
    # Error of the curves themselves, which changes only as SOC does: in volts, along SOC, and of the hysteresis.
    "curve_v": Setting(0.006, 0.001, 0.06),
    "curve_soc": Setting(0.003, 0.001, 0.03),
    "curve_of_hysteresis": Setting(0.1, 0.03, 1.0),
    "curve_span": Setting(0.06, 0.02, 1.0),
    # Resistance, as a share of the model's: at the start, and its walk per square root of a capacity moved.
    "resistance_std": Setting(0.25, 0.1, 1.0),
    "resistance_walk": Setting(0.06, 0.02, 1.0),
    # The offset of a sound current sensor and of a poor one, and the odds that this one is poor.
    "sound_offset_c_rate": Setting(0.002, 0.001, 0.01),
    "offset_c_rate": Setting(0.02, 0.004, 0.08),
    "offset_odds": Setting(0.5, 0.02, 5.0),
    # The walk of the count, per square root of a capacity moved.
    "count_walk": Setting(0.02, 0.003, 0.06),
    # The current before the first sample: the share of the mean since that it is taken for, and its spreads.
    "history_share": Setting(0.8, 0.05, 1.3),
    "recent_c_rate": Setting(1.0, 0.03, 3.0),
    "history_c_rate": Setting(0.3, 0.03, 3.0),
    # soc_std is the filter's own times `band_scale`, with `band_floor` added in quadrature.
    "band_scale": Setting(1.0),
    "band_floor": Setting(0.003),
    # It is never below this share of how far the count may have strayed unseen.
    "band_of_stray": Setting(1.0),
}

SOC, OFFSET, RESISTANCE, DRIFT, CURVE, RECENT, HISTORY, HYSTERESIS = range(8)
STATES = 8
"""OFFSET, RECENT and HISTORY are in amperes. DRIFT and CURVE are in units of their own present size."""

OFFSET_MEMORY_S = 30 * 86400.0
CAPACITY_DOUBT = 0.02
"""A capacity that was wrong enough to cast this doubt on SOC will have been learnt as an offset."""
HYSTERESIS_STD = 0.6
STRAY_PER_CAPACITY, STRAY_PER_S = 0.005, 0.0006 / 3600
"""How fast a good sensor's count may stray, with the charge moved and with time."""
ACTIVITY_S = 300.0
OPENING_S = 3600.0
"""For so long after the first sample, the mean current is evidence of the current before it."""
RESTING_C_RATE, PARKED_SHARE = 0.05, 0.3
"""If the first current is smaller, the pack was most likely parked, and the past has this share of its spread."""
OUTLIER_STDS = 3.0
LOST_STDS, LOST_S, LOST_SAMPLES = 4.0, 60.0, 3
"""A voltage so far from the model, for so long, starts SOC afresh. In the first samples, the count is enough."""
SETTLING_SAMPLES = 10
MAX_CORRECTION_PER_S = 0.002
"""After the first samples, the reported SOC follows a correction no faster than this."""


_CELL: list[Field] = [
    ("state", STATES),
    ("covariance", STATES, STATES),
    "offset_a",  # averaged over a sound sensor and a poor one
    "openness",  # 0 for a cell that started full, whose past is known; 1 where it is not
    "opening_a",  # the mean current that the priors were last moved to
    "stray",
    "lost_s",
    "lost_samples",
    "since_gap",
]
_PACK = [
    "poor_offset_a",  # the offset, were the sensor known to be a poor one
    "offsets_a",  # these three are summed over the cells during a step
    "poor_offsets_a",
    "says",
    "change_a",  # of the current, in this step
    "activity_as",  # over `activity_s`, the mean size of the current lately
    "activity_s",
    "opening_as",  # over `opening_s`, the mean current since the first sample
    "opening_s",
    "opened_loaded",
    "past_a",  # what that says of the current before the first sample
]


@kernel
def _fade(cell: Any, state: int, kept: Lanes, variance: Lanes) -> None:
    """Let a state forget, towards zero and `variance`."""
    cell.state[state] = kept * cell.state[state] + 1e-30
    scale_state(cell.covariance, state, kept, (1 - kept * kept) * variance)


@subroutine
def _reset(cell: Any, which: Mask, state: int, value: Lanes, std: Lanes) -> None:
    _fade(cell, state, where(which, 0.0, 1.0), std * std)
    cell.state[state] = where(which, value, cell.state[state])


@kernel
def _predict(cell: Any, tuning: Any, step: Any) -> Lanes:
    """Count the step's charge and let the errors age. Returns the change of SOC."""
    state, covariance, elapsed_s = cell.state, cell.covariance, step.step_s + step.gap_s
    per_a = step.step_s / 3600 / cell.capacity_ah
    counted, moved = per_a * (step.current_a - state[OFFSET]), abs(per_a * step.current_a)
    state[SOC] += counted
    covariance[SOC, SOC] += per_a * (per_a * covariance[OFFSET, OFFSET] - 2 * covariance[OFFSET, SOC])
    for other in range(1, STATES):
        covariance[other, SOC] -= per_a * entry(covariance, other, OFFSET)
    covariance[SOC, SOC] += tuning.count_walk**2 * moved + GAP_VARIANCE_PER_S * step.gap_s + cell.doubt**2
    offset_std_a = tuning.offset_c_rate * cell.capacity_ah
    if any_lane(cell.doubt > CAPACITY_DOUBT):
        _reset(cell, cell.doubt > CAPACITY_DOUBT, OFFSET, full_like(per_a, 0.0), offset_std_a)
    cell.doubt, cell.stray = 0.0, cell.stray + STRAY_PER_CAPACITY * moved + STRAY_PER_S * elapsed_s
    walked = tuning.resistance_walk**2 * moved
    covariance[RESISTANCE, RESISTANCE] += where(
        covariance[RESISTANCE, RESISTANCE] < tuning.resistance_std**2, walked, 0.0
    )
    walked = offset_std_a**2 * min(elapsed_s / OFFSET_MEMORY_S, 1.0)
    covariance[OFFSET, OFFSET] += where(covariance[OFFSET, OFFSET] < offset_std_a**2, walked, 0.0)
    _fade(cell, DRIFT, exp(-elapsed_s / tuning.drift_s), 1.0)
    _fade(cell, CURVE, exp(-abs(per_a * (step.current_a - cell.offset_a)) / tuning.curve_span), 1.0)
    return counted


@kernel
def _revise_past(cell: Any, tuning: Any, past_a: float) -> None:
    """Move the priors of the unseen past to suit the mean current so far, and the other states with them."""
    size_a, now_a = cell.capacity_ah / 20, where(cell.openness == 1, past_a, cell.opening_a)
    shift = tuning.history_share * (now_a - cell.opening_a) / cell.capacity_ah**2
    recent, history = shift / tuning.recent_c_rate**2, shift / tuning.history_c_rate**2
    side = 0.7 * (clip(now_a / size_a, -1.0, 1.0) - clip(cell.opening_a / size_a, -1.0, 1.0)) / HYSTERESIS_STD**2
    for state in range(STATES):
        cell.state[state] += (
            entry(cell.covariance, state, RECENT) * recent
            + entry(cell.covariance, state, HISTORY) * history
            + entry(cell.covariance, state, HYSTERESIS) * side
        )
    cell.opening_a = now_a


@subroutine
def _start(
    tables: Tables, load: Any, pack: Any, cell: Any, tuning: Any, reading: Reading, fresh: Mask
) -> tuple[Lanes, Lanes]:
    """Forget SOC, and return the range of it that this voltage allows, as its middle and reach."""
    middle, reach = guess_soc(
        tables, load, reading.voltage_v, reading.temperature_c, 2 * tuning.curve_v + tuning.drift_v
    )
    first, zero = fresh & (cell.voltages < SETTLING_SAMPLES), full_like(middle, 0.0)
    # A cell that is still full cannot have been discharging, and was charged last.
    at_start = resting_hysteresis(middle)
    cell.openness, cell.opening_a = (
        where(first, 1 - max(at_start, 0.0), cell.openness),
        where(first, 0.0, cell.opening_a),
    )
    unknown = max(cell.openness, 0.02)
    past_ah = cell.capacity_ah * unknown * where(pack.opened_loaded > 0, 1.0, PARKED_SHARE)
    _reset(cell, first, OFFSET, zero, tuning.offset_c_rate * cell.capacity_ah)
    _reset(cell, first, RECENT, zero, tuning.recent_c_rate * past_ah)
    _reset(cell, first, HISTORY, zero, tuning.history_c_rate * past_ah)
    _reset(cell, first, HYSTERESIS, at_start, HYSTERESIS_STD * unknown)
    _reset(cell, fresh, RESISTANCE, zero, tuning.resistance_std)
    _reset(cell, fresh, DRIFT, zero, zero + 1)
    _reset(cell, fresh, CURVE, zero, zero + 1)
    guessed = (cell.voltages == 0) & (cell.soc_std < UNKNOWN_STD) & (abs(cell.soc - middle) <= reach + 0.02)
    _reset(cell, fresh, SOC, where(guessed, cell.soc, middle), where(guessed, cell.soc_std, UNKNOWN_STD))
    cell.lost_s, cell.lost_samples = where(fresh, 0.0, cell.lost_s), where(fresh, 0.0, cell.lost_samples)
    cell.stray = where(fresh, UNKNOWN_STD, cell.stray)
    return middle, reach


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
    load_v, slow_v, scale = (
        model.fast_v + model.slow_v,
        abs(model.slow_v) + slope_v * abs(model.lead),
        1 + state[RESISTANCE],
    )
    by_lead, long_lead = slope_v * model.lead_per_a * load.diffusion_memory, tables.constants[0].diffusion_s > LONG_S
    slopes[SOC], slopes[RESISTANCE] = slope_v, load_v
    slopes[DRIFT] = tuning.drift_v + tuning.drift_of_load * slow_v
    slopes[CURVE] = tuning.curve_v + tuning.curve_soc * slope_v + tuning.curve_of_hysteresis * model.hysteresis_v
    slopes[RECENT] = scale * model.recent_ohm + where(long_lead, 0.0, by_lead)
    slopes[HISTORY] = scale * model.history_ohm + where(long_lead, by_lead, 0.0)
    slopes[OFFSET] = slopes[RECENT] + slopes[HISTORY] - scale * model.total_ohm - slope_v * model.lead_per_a
    slopes[HYSTERESIS] = model.hysteresis_v * (load.hysteresis_high - load.hysteresis_low) / 2
    noise_v2 = (
        tuning.noise_v**2
        + bend_v**2
        + (tuning.noise_of_load * (abs(model.fast_v) + slow_v)) ** 2
        + (tuning.noise_of_step * branch_ohm(tables, model, 0) * pack.change_a) ** 2
        + (tuning.noise_of_activity * model.total_ohm * (pack.activity_as / pack.activity_s)) ** 2
    )
    off_v = reading.voltage_v - model.ocv_v - slope_v * (state[SOC] - around) - scale * load_v
    off_v -= model.hysteresis_v * hysteresis(load, state[HYSTERESIS])
    unlearnt_v2 = noise_v2
    for each in range(STATES):
        unlearnt_v2 += slopes[each] ** 2 * where(DRIFT <= each <= CURVE, 1.0, covariance[each, each])
    # Samples less than a second apart are not independent, so together they weigh no more than one.
    variance_v2 = project(covariance, slopes, with_state)
    variance_v2 += noise_v2 * where(cell.voltages > 0, 1 / clip(step.step_s, 0.01, 1.0), 1.0)
    innovation_v = off_v - slopes[DRIFT] * state[DRIFT] - slopes[CURVE] * state[CURVE]
    # Past the gate, the further off a voltage is, the less it moves anything.
    precision = variance_v2 / max(variance_v2**2, (innovation_v / OUTLIER_STDS) ** 4)
    absorb(state, covariance, with_state, where(reading.heard, precision, 0.0), innovation_v)
    cell.error_v, cell.resistance_ohm = (
        slopes[DRIFT] * state[DRIFT] + slopes[CURVE] * state[CURVE],
        scale * model.short_ohm,
    )
    return off_v**2 > LOST_STDS**2 * unlearnt_v2, slope_v


@kernel
def _measure(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> Lanes:
    """Use the voltage, starting afresh where the filter is new or lost. Returns OCV's slope."""
    waited = (cell.lost_s >= LOST_S) | (min(cell.voltages, cell.since_gap) < SETTLING_SAMPLES)
    fresh = reading.heard & ((cell.voltages == 0) | (waited & (cell.lost_samples >= LOST_SAMPLES)))
    around, reach = clip(cell.state[SOC], 0.0, 1.0), 1.7 * math.sqrt(cell.covariance[SOC, SOC])
    if any_lane(fresh):
        middle, allowed = _start(tables, load, pack, cell, tuning, reading, fresh)
        around, reach = where(fresh, middle, around), where(fresh, allowed, reach)
    lost, slope_v = _correct(tables, tuning, load, pack, cell, step, reading, around, max(reach, 0.002))
    heard, found = where(reading.heard, 1.0, 0.0), reading.heard & ~lost
    cell.lost_s = where(found, 0.0, cell.lost_s + heard * step.step_s)
    cell.lost_samples = where(found, 0.0, cell.lost_samples + heard)
    cell.voltages, cell.since_gap = cell.voltages + heard, cell.since_gap + heard
    return slope_v


@kernel
def _constrain(cell: Any) -> None:
    """Hold the states to what is possible. Those that are correlated with SOC move with it."""
    state = cell.state
    beyond = (state[SOC] - clip(state[SOC], 0.0, 1.0)) / cell.covariance[SOC, SOC]
    if any_lane(abs(beyond) > 0):
        for other in range(STATES):
            state[other] -= beyond * cell.covariance[other, SOC]
    state[RESISTANCE] = clip(state[RESISTANCE], -0.7, 4.0)
    state[HYSTERESIS] = clip(state[HYSTERESIS], -1.0, 1.0)
    state[OFFSET] = clip(state[OFFSET], -0.2 * cell.capacity_ah, 0.2 * cell.capacity_ah)
    unknown = cell.covariance[SOC, SOC] > UNKNOWN_STD**2
    if any_lane(unknown):
        _reset(cell, unknown, SOC, state[SOC], full_like(beyond, UNKNOWN_STD))


@kernel
def _weigh_sensor(cell: Any, tuning: Any) -> tuple[Lanes, Lanes]:
    """SOC and its variance, averaged over a sound sensor and a poor one by how well each explains the voltage.

    The states are those of a poor sensor. Those of a sound one follow exactly, as if its offset had been measured as 0.
    """
    sound_a2 = (tuning.sound_offset_c_rate * cell.capacity_ah) ** 2
    before_a2 = sound_a2 + (tuning.offset_c_rate * cell.capacity_ah) ** 2
    offset_a, now_a2 = cell.state[OFFSET], sound_a2 + cell.covariance[OFFSET, OFFSET]
    odds = tuning.offset_odds * math.sqrt(now_a2 / before_a2) * exp(min(offset_a**2 / now_a2 / 2, 50.0))
    sound, gain = 1 / (1 + odds), cell.covariance[OFFSET, SOC] / now_a2
    cell.offset_a = offset_a * (1 - sound * cell.covariance[OFFSET, OFFSET] / now_a2)
    variance = cell.covariance[SOC, SOC] + sound * gain**2 * ((1 - sound) * offset_a**2 - now_a2)
    return clip(cell.state[SOC] - sound * gain * offset_a, 0.0, 1.0), max(variance, 0.0)


@kernel
def _report(tables: Tables, cell: Any, tuning: Any, step: Any, slope_v: Lanes) -> None:
    """Show the user an SOC that does not jump."""
    state, started = cell.state, cell.voltages > 0
    soc, variance = _weigh_sensor(cell, tuning)
    most = where(min(cell.voltages, cell.since_gap) <= SETTLING_SAMPLES, 1.0, MAX_CORRECTION_PER_S * step.step_s)
    cell.soc = where(started, clip(soc, cell.soc - most, cell.soc + most), cell.soc)
    std = math.sqrt(tuning.band_scale**2 * variance + tuning.band_floor**2 + (cell.soc - soc) ** 2)
    # A cell that cycles on a plateau meets the same errors of the curve each time, and they do not average out.
    cell.stray = min(cell.stray, gather(tables.ambiguity, floor(SOC_STEPS * cell.soc + 0.5), 0))
    cell.soc_std = where(started, clip(std, tuning.band_of_stray * cell.stray, 0.5), cell.soc_std)
    cell.error_v = where(started, cell.error_v + slope_v * (state[SOC] - cell.soc), 0.0)
    cell.resistance_scale, cell.hysteresis_at_start = 1 + state[RESISTANCE], state[HYSTERESIS]


@kernel
def _advance(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    cell.state[OFFSET] = where(cell.say > 0, pack.poor_offset_a, cell.state[OFFSET])
    cell.soc = clip(cell.soc + _predict(cell, tuning, step), 0.0, 1.0)
    if pack.opening_s < OPENING_S:
        _revise_past(cell, tuning, pack.past_a)
    if step.gap_s > 0:
        cell.since_gap = 0.0
    slope_v = _measure(tables, tuning, load, pack, cell, step, reading)
    _constrain(cell)
    _report(tables, cell, tuning, step, slope_v)
    say = where(cell.voltages > 0, cell.say, 0.0)
    pack.offsets_a += lane_sum(say * cell.offset_a)
    pack.poor_offsets_a += lane_sum(say * cell.state[OFFSET])
    pack.says += lane_sum(say)


@kernel
def _watch_load(constants: Any, load: Any, pack: Any, step: Any) -> None:
    elapsed_s = step.step_s + step.gap_s
    pack.change_a, kept = step.current_a - load.branch_a[0], ACTIVITY_S / (ACTIVITY_S + elapsed_s)
    pack.activity_as = kept * pack.activity_as + abs(step.current_a) * (step.step_s + 1e-3) + 1e-30
    pack.activity_s = kept * pack.activity_s + step.step_s + 1e-3
    if pack.opening_s < OPENING_S:
        if pack.opening_s + elapsed_s == 0:
            pack.opened_loaded = abs(step.current_a) > RESTING_C_RATE * constants.capacity_ah
        pack.opening_s += elapsed_s
        pack.opening_as += step.current_a * step.step_s
        # Half a minute of rest is added, so that the very first samples do not decide the mean.
        pack.past_a = pack.opened_loaded * pack.opening_as / (pack.opening_s + 30)


@kernel
def _share_offset(constants: Any, load: Any, pack: Any, step: Any) -> None:
    """One sensor serves the string. The cells' model errors are alike, so their mean is trusted no more than one."""
    if pack.says:
        pack.offset_a, pack.poor_offset_a = pack.offsets_a / pack.says, pack.poor_offsets_a / pack.says
    pack.offsets_a = pack.poor_offsets_a = pack.says = 0.0


METHODS = [Method("default", SETTINGS, runner(_advance, _watch_load, _share_offset), _CELL, _PACK)]
