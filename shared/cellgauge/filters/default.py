"""The default filter: an extended Kalman filter that also estimates the ways in which the model is wrong.

A model's error is not white noise. It lasts, and a filter that takes it for noise reads it as SOC, with
confidence. So each lasting error has a state here; docs/model.md explains them.
"""

import math
from typing import Any, NamedTuple

from cellgauge.arrays import Floats, Records
from cellgauge.cell.equations import (
    LONG_S,
    Response,
    Unseen,
    clip,
    decay,
    follow,
    hysteresis,
    open_circuit_v,
    respond,
    resting_hysteresis,
)
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import Tables
from cellgauge.compiled import compiled, kernel, subroutine
from cellgauge.filters.base import GAP_VARIANCE_PER_S, UNKNOWN_STD, Method, Setting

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
    "history_share": Setting(0.9, 0.05, 1.3),
    "recent_c_rate": Setting(1.0, 0.03, 3.0),
    "history_c_rate": Setting(0.1, 0.03, 3.0),
    # soc_std is the filter's own times `band_scale`, with `band_floor` added in quadrature.
    "band_scale": Setting(1.0, 0.25, 4.0),
    "band_floor": Setting(0.003, 0.001, 0.03),
}

SOC, OFFSET, RESISTANCE, DRIFT, CURVE, RECENT, HISTORY, HYSTERESIS = range(8)
STATES = 8
"""OFFSET, RECENT and HISTORY are in amperes. DRIFT and CURVE are in units of their own present size."""

OFFSET_MEMORY_S = 30 * 86400.0
CAPACITY_DOUBT = 0.02
"""A capacity that was wrong enough to cast this doubt on SOC will have been learnt as an offset."""
HYSTERESIS_STD = 0.6
ACTIVITY_S = 300.0
OPENING_S = 3600.0
"""For so long after the first sample, the mean current is evidence of the current before it."""
PARKED_S, RESTING_C_RATE = 100.0, 0.02
"""It is no such evidence if the samples open with so long a rest."""
OUTLIER_STDS = 3.0
LOST_STDS, LOST_S, LOST_SAMPLES = 4.0, 60.0, 3
"""A voltage so far from the model, for so long, starts SOC afresh. In the first samples, the count is enough."""
SETTLING_SAMPLES = 10
MAX_CORRECTION_PER_S = 0.002
"""After the first samples, the reported SOC follows a correction no faster than this."""


class _Errors(NamedTuple):
    """The present size of each error, in volts."""

    noise_v: float
    drift_v: float
    curve_v: float


@kernel
def _fade(cell: Any, state: int, kept: float, variance: float) -> None:
    """Let a state forget, towards zero and `variance`."""
    cell.state[state] = kept * cell.state[state] + 1e-30
    for other in range(STATES):
        cell.covariance[state, other] = cell.covariance[state, other] * kept + 1e-60
        cell.covariance[other, state] = cell.covariance[other, state] * kept + 1e-60
    cell.covariance[state, state] += (1 - kept * kept) * variance


@kernel
def _reset(cell: Any, state: int, value: float, std: float) -> None:
    _fade(cell, state, 0.0, std * std)
    cell.state[state] = value


@kernel
def _predict(cell: Any, tuning: Any, step: Any, drift_kept: float, curve_kept: float) -> float:
    """Count the step's charge and let the errors age. Returns the change of SOC."""
    state, covariance = cell.state, cell.covariance
    per_a = step.step_s / 3600 / cell.capacity_ah
    counted = per_a * (step.current_a - state[OFFSET])
    state[SOC] += counted
    for other in range(STATES):
        covariance[SOC, other] -= per_a * covariance[OFFSET, other]
    for other in range(STATES):
        covariance[other, SOC] -= per_a * covariance[other, OFFSET]
    moved = abs(per_a * step.current_a)
    covariance[SOC, SOC] += tuning.count_walk**2 * moved + GAP_VARIANCE_PER_S * step.gap_s
    covariance[SOC, SOC] += cell.doubt**2
    if cell.doubt > CAPACITY_DOUBT:
        _reset(cell, OFFSET, 0.0, tuning.offset_c_rate * cell.capacity_ah)
    cell.doubt = 0.0
    if covariance[RESISTANCE, RESISTANCE] < tuning.resistance_std**2:
        covariance[RESISTANCE, RESISTANCE] += tuning.resistance_walk**2 * moved
    offset_variance = (tuning.offset_c_rate * cell.capacity_ah) ** 2
    if covariance[OFFSET, OFFSET] < offset_variance:
        covariance[OFFSET, OFFSET] += offset_variance * min((step.step_s + step.gap_s) / OFFSET_MEMORY_S, 1.0)
    _fade(cell, DRIFT, drift_kept, 1.0)
    _fade(cell, CURVE, curve_kept, 1.0)
    return counted


@kernel
def _errors(tuning: Any, model: Response, slope_v: float, pack: Any) -> _Errors:
    slow_v = abs(model.slow_v) + slope_v * abs(model.lead)
    noise_v2 = (
        tuning.noise_v**2
        + (tuning.noise_of_load * (abs(model.fast_v) + slow_v)) ** 2
        + (tuning.noise_of_step * model.ohmic_ohm * pack.change_a) ** 2
        + (tuning.noise_of_activity * model.total_ohm * pack.activity_as / pack.activity_s) ** 2
    )
    return _Errors(
        math.sqrt(noise_v2),
        tuning.drift_v + tuning.drift_of_load * slow_v,
        tuning.curve_v + tuning.curve_soc * slope_v + tuning.curve_of_hysteresis * model.hysteresis_v,
    )


@kernel
def _correct(
    tables: Tables, load: Any, cell: Any, tuning: Any, step: Any, pack: Any,
    voltage_v: float, temperature_c: float, around: float, reach: float,
) -> float:  # fmt: skip
    """Use one voltage, with OCV taken as the chord within `reach` of SOC `around`.

    Returns how many standard deviations the voltage lies from the model without its learnt errors.
    """
    state, covariance = cell.state, cell.covariance
    model = respond(tables, load, around, temperature_c, Unseen(state[RECENT], state[HISTORY], state[OFFSET]))
    below, above = max(model.surface_soc - reach, model.lead), min(model.surface_soc + reach, 1 + model.lead)
    below_v, above_v = open_circuit_v(tables, model.row, below), open_circuit_v(tables, model.row, above)
    slope_v = (above_v - below_v) / max(above - below, 1e-6)
    bend_v = model.ocv_v - below_v - slope_v * (model.surface_soc - below)
    errors = _errors(tuning, model, slope_v, pack)
    load_v, scale = model.fast_v + model.slow_v, 1 + state[RESISTANCE]
    expected_v = model.ocv_v + slope_v * (state[SOC] - around) + scale * load_v
    expected_v += model.hysteresis_v * hysteresis(load, state[HYSTERESIS])
    by_lead, long_lead = slope_v * model.lead_per_a * load.diffusion_memory, tables.constants[0].diffusion_s > LONG_S
    by_recent = scale * model.recent_ohm + (0.0 if long_lead else by_lead)
    by_history = scale * model.history_ohm + (by_lead if long_lead else 0.0)
    by_state = (
        slope_v,
        by_recent + by_history - scale * model.total_ohm - slope_v * model.lead_per_a,
        load_v,
        errors.drift_v,
        errors.curve_v,
        by_recent,
        by_history,
        model.hysteresis_v * (load.hysteresis_high - load.hysteresis_low) / 2,
    )
    # Samples less than a second apart are not independent, so together they weigh no more than one.
    noise_v2 = (errors.noise_v**2 + bend_v**2) / (clip(step.step_s, 0.01, 1.0) if cell.voltages else 1.0)
    with_state, variance_v2, unlearnt_v2 = cell.scratch, noise_v2, errors.noise_v**2 + bend_v**2
    for first in range(STATES):
        total = 0.0
        for second in range(STATES):
            total += covariance[first, second] * by_state[second]
        with_state[first] = total
        variance_v2 += total * by_state[first]
        unlearnt_v2 += by_state[first] ** 2 * (1.0 if DRIFT <= first <= CURVE else covariance[first, first])
    learnt_v = errors.drift_v * state[DRIFT] + errors.curve_v * state[CURVE]
    innovation_v = voltage_v - expected_v - learnt_v
    # Past the gate, the further off a voltage is, the less it moves anything.
    precision = 1 / max(variance_v2, (innovation_v / OUTLIER_STDS) ** 4 / variance_v2)
    for first in range(STATES):
        state[first] += with_state[first] * precision * innovation_v
        for second in range(STATES):
            covariance[first, second] -= (with_state[first] * with_state[second]) * precision
    cell.learnt_v, cell.slope_v = errors.drift_v * state[DRIFT] + errors.curve_v * state[CURVE], slope_v
    return abs(voltage_v - expected_v) / math.sqrt(unlearnt_v2)


@subroutine
def _start(
    tables: Tables, load: Any, cell: Any, tuning: Any, voltage_v: float, temperature_c: float
) -> tuple[float, float]:
    """Forget SOC, and return the range of it that this voltage allows, as its middle and reach."""
    low, high = guess_soc(tables, load, voltage_v, temperature_c, 2 * tuning.curve_v + tuning.drift_v)
    middle = (low + high) / 2
    if cell.voltages < SETTLING_SAMPLES:
        # A cell that is still full cannot have been discharging, and was charged last.
        at_start = resting_hysteresis(middle)
        cell.openness, cell.opening_a = 1 - max(at_start, 0.0), 0.0
        _reset(cell, OFFSET, 0.0, tuning.offset_c_rate * cell.capacity_ah)
        _reset(cell, RECENT, 0.0, tuning.recent_c_rate * cell.capacity_ah * max(cell.openness, 0.02))
        _reset(cell, HISTORY, 0.0, tuning.history_c_rate * cell.capacity_ah * max(cell.openness, 0.02))
        _reset(cell, HYSTERESIS, at_start, HYSTERESIS_STD * max(cell.openness, 0.02))
    _reset(cell, RESISTANCE, 0.0, tuning.resistance_std)
    _reset(cell, DRIFT, 0.0, 1.0)
    _reset(cell, CURVE, 0.0, 1.0)
    guessed = cell.voltages == 0 and cell.soc_std < UNKNOWN_STD and low - 0.02 <= cell.soc <= high + 0.02
    _reset(cell, SOC, cell.soc if guessed else middle, cell.soc_std if guessed else UNKNOWN_STD)
    cell.lost_s = cell.lost_samples = 0
    return middle, max((high - low) / 2, 0.002)


@kernel
def _revise_history(cell: Any, tuning: Any, mean_a: float) -> None:
    """Move the priors of the unseen past to suit the mean current so far, and the other states with them."""
    size_a = cell.capacity_ah / 20
    shift = tuning.history_share * (mean_a - cell.opening_a) / cell.capacity_ah**2
    recent, history = shift / tuning.recent_c_rate**2, shift / tuning.history_c_rate**2
    side = 0.7 * (clip(mean_a / size_a, -1.0, 1.0) - clip(cell.opening_a / size_a, -1.0, 1.0)) / HYSTERESIS_STD**2
    for state in range(STATES):
        with_state = cell.covariance[state]
        cell.state[state] += with_state[RECENT] * recent + with_state[HISTORY] * history + with_state[HYSTERESIS] * side
    cell.opening_a = mean_a


@kernel
def _measure(
    tables: Tables,
    load: Any,
    cell: Any,
    tuning: Any,
    step: Any,
    pack: Any,
    voltage_v: float,
    temperature_c: float,
) -> None:
    waited = cell.lost_s >= LOST_S or cell.voltages < SETTLING_SAMPLES or cell.since_gap < SETTLING_SAMPLES
    fresh = cell.voltages == 0 or (waited and cell.lost_samples >= LOST_SAMPLES)
    if fresh:
        around, reach = _start(tables, load, cell, tuning, voltage_v, temperature_c)
    else:
        around = clip(cell.state[SOC], 0.0, 1.0)
        reach = max(1.7 * math.sqrt(cell.covariance[SOC, SOC]), 0.002)
    stds = _correct(tables, load, cell, tuning, step, pack, voltage_v, temperature_c, around, reach)
    lost = stds > LOST_STDS
    cell.lost_s, cell.lost_samples = (cell.lost_s + step.step_s) * lost, (cell.lost_samples + 1) * lost
    cell.voltages += 1
    cell.since_gap += 1


@kernel
def _weigh_sensor(cell: Any, tuning: Any) -> tuple[float, float]:
    """SOC and its variance, averaged over a sound sensor and a poor one by how well each explains the voltage.

    The states are those of a poor sensor. Those of a sound one follow exactly, as if its offset had been measured as 0.
    """
    sound_a2 = (tuning.sound_offset_c_rate * cell.capacity_ah) ** 2
    before_a2 = sound_a2 + (tuning.offset_c_rate * cell.capacity_ah) ** 2
    offset_a, now_a2 = cell.state[OFFSET], sound_a2 + cell.covariance[OFFSET, OFFSET]
    odds = tuning.offset_odds * math.sqrt(now_a2 / before_a2) * math.exp(min(offset_a**2 / now_a2 / 2, 50.0))
    sound, gain = 1 / (1 + odds), cell.covariance[SOC, OFFSET] / now_a2
    cell.offset_a = offset_a * (1 - sound * cell.covariance[OFFSET, OFFSET] / now_a2)
    variance = cell.covariance[SOC, SOC] + sound * gain**2 * ((1 - sound) * offset_a**2 - now_a2)
    return cell.state[SOC] - sound * gain * offset_a, variance


@kernel
def _report(cell: Any, tuning: Any, step: Any, counted: float) -> None:
    """Hold the states to what is possible, and show the user an SOC that does not jump."""
    state = cell.state
    beyond = (state[SOC] - clip(state[SOC], 0.0, 1.0)) / cell.covariance[SOC, SOC]
    for other in range(STATES):
        state[other] -= beyond * cell.covariance[SOC, other]
    state[RESISTANCE] = clip(state[RESISTANCE], -0.7, 4.0)
    state[HYSTERESIS] = clip(state[HYSTERESIS], -1.0, 1.0)
    state[OFFSET] = clip(state[OFFSET], -0.2 * cell.capacity_ah, 0.2 * cell.capacity_ah)
    if cell.covariance[SOC, SOC] > UNKNOWN_STD**2:
        _reset(cell, SOC, state[SOC], UNKNOWN_STD)
    settling = min(cell.voltages, cell.since_gap) <= SETTLING_SAMPLES
    most = 1.0 if settling else MAX_CORRECTION_PER_S * step.step_s
    soc, variance = _weigh_sensor(cell, tuning)
    soc = clip(soc, 0.0, 1.0)
    cell.soc = clip(clip(soc, cell.soc + counted - most, cell.soc + counted + most), 0.0, 1.0)
    cell.soc_std = min(math.sqrt(tuning.band_scale**2 * variance + tuning.band_floor**2 + (cell.soc - soc) ** 2), 0.5)
    cell.error_v = cell.learnt_v + cell.slope_v * (state[SOC] - cell.soc)
    cell.resistance_scale, cell.hysteresis_at_start = 1 + state[RESISTANCE], state[HYSTERESIS]


@kernel
def _step(
    tables: Tables,
    tuning: Any,
    load: Any,
    pack: Any,
    cells: Records,
    step: Any,
    voltage_v: Floats,
    temperature_c: Floats,
) -> None:
    constants = tables.constants[0]
    pack.change_a = step.current_a - load.branch_a[0]
    follow(constants, load, step)
    drift_kept = decay(step.step_s + step.gap_s, tuning.drift_s)
    curve_kept = decay(
        abs(step.current_a - pack.offset_a) * step.step_s / 3600, tuning.curve_span * constants.capacity_ah
    )
    kept = ACTIVITY_S / (ACTIVITY_S + step.step_s + step.gap_s)
    pack.activity_as = kept * pack.activity_as + abs(step.current_a) * (step.step_s + 1e-3)
    pack.activity_s = kept * pack.activity_s + step.step_s + 1e-3
    opening = pack.opening_s < OPENING_S
    if opening:
        if pack.rested_s == pack.opening_s and abs(step.current_a) < RESTING_C_RATE * constants.capacity_ah:
            pack.rested_s += step.step_s + step.gap_s
        pack.opening_s += step.step_s + step.gap_s
        pack.opening_as += step.current_a * step.step_s
    # Half a minute of rest is added, so that the very first samples do not decide the mean.
    mean_a = pack.opening_as / (pack.opening_s + 30) * clip(2 - 2 * pack.rested_s / PARKED_S, 0.0, 1.0)
    offsets_a, poor_offsets_a, started = 0.0, 0.0, 0
    for number in range(len(cells)):
        cell = cells[number]
        if cell.voltages:
            cell.state[OFFSET] = pack.poor_offset_a
            counted = _predict(cell, tuning, step, drift_kept, curve_kept)
            if opening and cell.openness == 1:
                _revise_history(cell, tuning, mean_a)
            if step.gap_s > 0:
                cell.since_gap = 0
        else:
            counted = step.current_a * step.step_s / 3600 / cell.capacity_ah
            cell.soc = clip(cell.soc + counted, 0.0, 1.0)
        if not math.isnan(voltage_v[number]):
            _measure(tables, load, cell, tuning, step, pack, voltage_v[number], temperature_c[number])
        if cell.voltages:
            _report(cell, tuning, step, counted)
            offsets_a, poor_offsets_a = offsets_a + cell.offset_a, poor_offsets_a + cell.state[OFFSET]
            started += 1
    # One sensor serves the string. The cells' model errors are alike, so their mean is trusted no more than one.
    if started:
        pack.offset_a, pack.poor_offset_a = offsets_a / started, poor_offsets_a / started


@compiled
def run(
    tables: Tables, tunings: Records, loads: Records, packs: Records, cells: Records,
    steps: Records, voltage_v: Floats, temperature_c: Floats, soc: Floats, soc_std: Floats,
) -> None:  # fmt: skip
    for row in range(len(steps)):
        if steps[row].usable:
            _step(tables, tunings[0], loads[0], packs[0], cells, steps[row], voltage_v[row], temperature_c[row])
        for number in range(len(cells)):
            soc[row, number], soc_std[row, number] = cells[number].soc, cells[number].soc_std


_CELL = [
    ("state", "f8", STATES),
    ("covariance", "f8", (STATES, STATES)),
    ("scratch", "f8", STATES),
    ("learnt_v", "f8"),
    ("slope_v", "f8"),
    ("offset_a", "f8"),
    ("openness", "f8"),  # 0 for a cell that started full, whose past is known; 1 where it is not
    ("opening_a", "f8"),  # the mean current that the priors were last moved to
    ("lost_s", "f8"),
    ("lost_samples", "i8"),
    ("since_gap", "i8"),
]

_PACK = [
    ("poor_offset_a", "f8"),  # the offset, were the sensor known to be a poor one
    ("change_a", "f8"),  # of the current, in the last step
    ("activity_as", "f8"),  # over `activity_s`, the mean size of the current lately
    ("activity_s", "f8"),
    ("opening_as", "f8"),  # over `opening_s`, the mean current since the first sample
    ("opening_s", "f8"),
    ("rested_s", "f8"),  # before the first load
]

METHOD = Method("default", SETTINGS, _CELL, _PACK, run)
