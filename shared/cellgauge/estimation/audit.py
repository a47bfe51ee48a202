"""The estimate, checked against the voltage by a path that does not trust the current's scale.

A current of the wrong scale, a dead sensor or a far wrong capacity has no state in a filter, which then counts on in
a narrow band. Here the load's voltage is removed by the response that the pack's own steps show. If OCV is then
further from the estimate's than the model can be wrong, `soc_std` is raised to cover the SOC that the voltage gives.

The constants were set by hand, so that the measured drive cycles and packs in service keep their bands.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import (
    AS_MEASURED,
    VoltageTerms,
    clip,
    evaluate_ecm,
    look_up_uncertainty,
    new_ecm_state,
    open_circuit_v,
    propagate_ecm,
)
from cellgauge.cell.tables import OCV_STD, Tables
from cellgauge.filters.base import SOC, SOC_STD
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import Binder, compiled, kernel, subroutine
from cellgauge.numerics.records import CompiledRecord, dtype_of
from cellgauge.signals.screening import Step, Steps

MAX_CELLS = 16
"""The most cells that are averaged. A longer string is sampled evenly."""
MEAN_S = 120.0
"""The time over which the voltage is averaged."""
MIN_SAMPLES = 4.0
"""The number of samples after which the average is judged."""
FADING_S = 1800.0
"""The time constant with which a raised `soc_std` falls back."""
CURVE_V = 0.02
"""The floor of the voltage error that the model is allowed."""
CURVE_STDS = 1.2
"""The standard deviations of an uncertain cell's OCV that are allowed too."""
ERROR_OF_LOAD = 0.6
"""The share of the overpotential that is allowed too, once steps of current have measured the resistance."""
ERROR_OF_UNMEASURED_LOAD = 2.0
"""The share of the overpotential that is allowed until then."""
UNSEEN_V = 0.1
"""The allowance for a load from before start-up or a gap."""
UNSEEN_S = 400.0
"""The time constant with which `UNSEEN_V` fades."""
STEP_C_RATE = 0.02
"""The smallest change of current that measures resistance."""
STEP_S = 60.0
"""The longest time over which a change of current counts as a step."""
STEP_FORGETTING = 0.998
"""The forgetting factor of the regression of measured on modelled steps of voltage."""
MIN_STEPS_V2 = 0.01**2
"""The sum of squared steps of voltage from which the regression is used."""
CORRELATION = 0.7
"""The correlation from which measured and modelled steps count as proportional."""
WRONG_RATIO = 5.0
"""If a tested cell's steps differ from the model's by this factor, its SOC is taken to be `WRONG_DISTANCE` off."""
WRONG_DISTANCE = 0.2
"""In SOC."""
ODD_RATIO = 1.5
"""From this factor between measured and modelled steps, the steps are more evidence against the count."""
ODD_ALLOWED = 0.3
"""The share of its usual error that the model is then allowed."""
ODD_DISTANCE = 0.15
"""The largest SOC error that is found that way. The pack's joints may be the cause, so it raises no alert."""
KNEE_SOC = 0.04
"""The error of SOC that is allowed where OCV is steep, because LFP relaxes out of its knee."""
KNEE_SLOPE_V = 1.2
"""The slope of OCV, per unit of SOC, from which `KNEE_SOC` applies."""
WILD_V = 0.25
"""A voltage is passed over if it leaps by more than this plus `WILD_RATIO` times the overpotential's change."""
WILD_RATIO = 30.0
"""See `WILD_V`."""
BAND_OF_DISTANCE = 0.8
"""The floor of `soc_std`, as a share of the distance between the estimate and the voltage's SOC."""


class _AuditState(CompiledRecord):
    last_a: float  # the last sample's current, mean voltage and modelled overpotential
    last_v: float
    last_load_v: float
    modelled_v2: float  # the regression's sums over the steps of voltage
    measured_v2: float
    product_v2: float
    samples: float  # since start-up or a gap
    seen_s: float  # likewise
    due_s: float  # since the last sample that had a voltage
    above_ocv_v: float  # the average of the voltage less the estimate's OCV
    load_v: float  # the average of the modelled overpotential
    knee_v: float  # the allowance for a steep OCV
    std: float  # the floor of soc_std


class Audit:
    """The running check of one string's estimate against its voltage."""

    def __init__(self) -> None:
        self._state, self._ecm = np.zeros(1, dtype_of(_AuditState)), new_ecm_state()

    @property
    def std(self) -> float:
        """The floor of `soc_std` after the last step."""
        return float(self._state["std"][0])

    def prepare(self, tables: Tables, summed: int, steps: Steps, out: Floats, bind: Binder) -> Callable[[], None]:
        """A call that raises `soc_std` in a filter's `out`, and sets the steps' `count_std`.

        The mean of the first `summed` cells is judged.
        """
        readings = steps.string, steps.voltage_v, steps.temperature_c
        return bind(_audit, tables, self._state, self._ecm, summed, *readings, out)

    def forget_model(self) -> None:
        """Drop the averages, because the cell model or the filter has changed."""
        self._state[...], self._ecm["step_s"] = 0, -1

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return {"audit": self._state, "audit_load": self._ecm}


@kernel
def _note_step(state: _AuditState, step: Step, voltage_v: float, load_v: float, capacity_ah: float) -> None:
    is_step = abs(step.current_a - state.last_a) > STEP_C_RATE * capacity_ah and step.step_s <= STEP_S
    if is_step and state.last_v > 0 and step.gap_s == 0:
        measured_v, modelled_v = voltage_v - state.last_v, load_v - state.last_load_v
        state.modelled_v2 = STEP_FORGETTING * state.modelled_v2 + modelled_v**2
        state.measured_v2 = STEP_FORGETTING * state.measured_v2 + measured_v**2
        state.product_v2 = STEP_FORGETTING * state.product_v2 + measured_v * modelled_v
    state.last_a, state.last_v, state.last_load_v = step.current_a, voltage_v, load_v


@subroutine
def _distance(tables: Tables, state: _AuditState, terms: VoltageTerms, soc: float) -> float:
    """How far the voltage's SOC is from the estimate, or 0 where the model's errors can explain it."""
    resistance_ratio, share, least, ocv_std_v = (
        1.0,
        ERROR_OF_UNMEASURED_LOAD,
        0.0,
        look_up_uncertainty(tables, soc, OCV_STD),
    )
    is_odd = False
    if min(state.modelled_v2, state.measured_v2) > MIN_STEPS_V2:
        resistance_ratio = math.sqrt(state.measured_v2 / state.modelled_v2)
        is_proportional = state.product_v2 > CORRELATION * math.sqrt(state.modelled_v2 * state.measured_v2)
        share = ERROR_OF_LOAD * (resistance_ratio if is_proportional else 2 * max(resistance_ratio, 1.0))
        if is_proportional and not ocv_std_v:
            # Noise shrinks a regression's slope, so each is taken the way that noise cannot make it large.
            is_odd = state.product_v2 > ODD_RATIO * min(state.modelled_v2, state.measured_v2)
        if is_odd and not 1 / WRONG_RATIO < resistance_ratio < WRONG_RATIO:
            least = WRONG_DISTANCE
    error_v = state.above_ocv_v - resistance_ratio * state.load_v
    allowed_v = CURVE_V + CURVE_STDS * ocv_std_v + terms.hysteresis_v
    allowed_v += share * abs(state.load_v) + UNSEEN_V * math.exp(-state.seen_s / UNSEEN_S)
    ocv_v, found, reach = open_circuit_v(tables, terms.row, soc) + error_v, 0.5, 0.25
    near_v = open_circuit_v(tables, terms.row, soc + math.copysign(KNEE_SOC, error_v))
    state.knee_v = max(abs(near_v - ocv_v + error_v) - KNEE_SOC * KNEE_SLOPE_V, state.knee_v)
    allowed_v += state.knee_v
    if abs(error_v) < allowed_v * (ODD_ALLOWED if is_odd else 1.0):
        return least
    for _ in range(8):
        found, reach = found + (reach if open_circuit_v(tables, terms.row, found) < ocv_v else -reach), reach / 2
    distance, beyond = abs(found - soc), abs(error_v) / allowed_v
    if is_odd:
        least = max(least, min(distance, ODD_DISTANCE) * min(4 * (beyond / ODD_ALLOWED - 1), 1.0))
    return max(distance * min(4 * (beyond - 1), 1.0), least)


@compiled
def _audit(
    tables: Tables, states: Records, ecm_states: Records, summed: int,
    steps: Records, voltage_v: Floats, temperature_c: Floats, out: Floats,
) -> None:  # fmt: skip
    state, constants = states[0], tables.constants[0]
    for row in range(len(steps)):
        step, measured_cells, mean_v, mean_c, soc = steps[row], 0, 0.0, 0.0, 0.0
        if step.usable:
            propagate_ecm(constants, ecm_states[0], step)
            state.std *= FADING_S / (FADING_S + step.step_s + step.gap_s) * (state.std > 1e-4)
            if step.gap_s > 0:
                state.samples = state.seen_s = 0.0
            state.seen_s, state.due_s = state.seen_s + step.step_s, state.due_s + step.step_s
            for cell in range(0, summed, (summed - 1) // MAX_CELLS + 1):
                if not math.isnan(voltage_v[row, cell]):
                    measured_cells, mean_v = measured_cells + 1, mean_v + voltage_v[row, cell]
                    mean_c, soc = mean_c + temperature_c[row, cell], soc + out[row, SOC, cell]
        if measured_cells:
            mean_v, soc = mean_v / measured_cells, clip(soc / measured_cells, 0.0, 1.0)
            terms = evaluate_ecm(tables, ecm_states[0], soc, mean_c / measured_cells, AS_MEASURED)
            ocv_v = open_circuit_v(tables, terms.row, soc)
            load_v = terms.fast_v + terms.slow_v + clip(terms.ocv_v - ocv_v, -0.05, 0.05)
            is_wild = state.last_v > 0 and abs(mean_v - state.last_v) > WILD_V + WILD_RATIO * abs(
                load_v - state.last_load_v
            )
            state.last_v *= not is_wild
            _note_step(state, step, mean_v, load_v, constants.capacity_ah)
            state.samples += not is_wild
            share = 0.0 if is_wild else max(min(state.due_s / MEAN_S, 1 / MIN_SAMPLES), 1 / state.samples)
            state.above_ocv_v += share * (mean_v - ocv_v - state.above_ocv_v)
            state.knee_v *= (1 - share) * (state.knee_v > 1e-6)  # it fades as the errors that it allowed for do
            state.load_v, state.due_s = state.load_v + share * (load_v - state.load_v), 0.0
            if state.samples > MIN_SAMPLES and state.seen_s > MEAN_S:
                state.std = max(state.std, min(BAND_OF_DISTANCE * _distance(tables, state, terms, soc), 0.5))
        elif step.usable:
            state.last_v = 0.0
        step.count_std = state.std
        for cell in range(out.shape[2] if state.std else 0):
            out[row, SOC_STD, cell] = max(out[row, SOC_STD, cell], state.std)
