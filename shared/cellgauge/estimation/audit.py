"""The estimate, checked against the voltage by a path that does not trust the current's scale.

A current of the wrong scale, a dead sensor or a far wrong capacity has no state in a filter, which then counts on in
a narrow band. Here the load's voltage is removed by the response that the pack's own steps show. If OCV is then
further from the estimate's than the model can be wrong, `soc_std` is raised to cover the SOC that the voltage gives.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import (
    AS_MEASURED,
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
from cellgauge.signals.screening import Steps

MOST_CELLS = 16
"""Of a longer string, so many are averaged."""
MEAN_S, LEAST_SAMPLES, FADING_S = 120.0, 4.0, 1800.0
"""The voltage is averaged over the first, and judged after so many samples. A raised band fades over the last."""
CURVE_V, CURVE_STDS, OF_LOAD, OF_UNKNOWN_LOAD = 0.02, 1.2, 0.6, 2.0
"""How wrong the model may be: a floor, so much of its OCV's doubt, and a share of the load by measured or by modelled
resistance. They were set so that the measured drive cycles and packs in service keep their bands."""
UNSEEN_V, UNSEEN_S = 0.1, 400.0
"""The same for a load from before a gap, which fades."""
STEP_C_RATE, STEP_S, STEP_KEPT, LEAST_STEPS_V2, CORRELATION = 0.02, 60.0, 0.998, 0.01**2, 0.7
WRONG_TIMES, WRONG_DISTANCE = 5.0, 0.2
"""A tested cell whose steps are so many times the model's, or as much smaller, is taken to be this far off."""
ODD_TIMES, ODD_ALLOWED, ODD_DISTANCE = 1.5, 0.3, 0.15
"""From so many times, the steps are a second witness against the count, so the model is allowed only this share of its
error. A pack's joints may be the cause instead, so the distance found that way is kept below what raises an alert."""
KNEE_SOC, KNEE_SLOPE_V = 0.04, 1.2
"""Where OCV is steeper than the second, an error of so much SOC is allowed for too: LFP relaxes out of its knee."""
WILD_V, WILD_TIMES = 0.25, 30.0
"""A voltage that leaps by more than the first, beyond so many times the load's change, is passed over."""
BAND_OF_DISTANCE = 0.8
_STATE = np.dtype(
    [
        *((name, "f8") for name in ("last_a", "last_v", "last_load_v", "modelled_v2", "measured_v2", "product_v2")),
        *((name, "f8") for name in ("samples", "seen_s", "due_s", "above_ocv_v", "load_v", "knee_v", "std")),
    ]
)


class Audit:
    def __init__(self) -> None:
        self._state, self._ecm = np.zeros(1, _STATE), new_ecm_state()

    @property
    def std(self) -> float:
        """The least `soc_std` after the last step."""
        return float(self._state["std"][0])

    def prepare(self, tables: Tables, summed: int, steps: Steps, out: Floats, bind: Binder) -> Callable[[], None]:
        """A call that raises `soc_std` in a filter's `out`, and sets the steps' `count_std`.

        The mean of the first `summed` cells is judged.
        """
        readings = steps.pack, steps.voltage_v, steps.temperature_c
        return bind(_audit, tables, self._state, self._ecm, summed, *readings, out)

    def forget_model(self) -> None:
        self._state[...], self._ecm["step_s"] = 0, -1

    def state(self) -> dict[str, NDArray[Any]]:
        return {"audit": self._state, "audit_load": self._ecm}


@kernel
def _note_step(state: Any, step: Any, voltage_v: float, load_v: float, capacity_ah: float) -> None:
    is_step = abs(step.current_a - state.last_a) > STEP_C_RATE * capacity_ah and step.step_s <= STEP_S
    if is_step and state.last_v > 0 and step.gap_s == 0:
        measured_v, modelled_v = voltage_v - state.last_v, load_v - state.last_load_v
        state.modelled_v2 = STEP_KEPT * state.modelled_v2 + modelled_v**2
        state.measured_v2 = STEP_KEPT * state.measured_v2 + measured_v**2
        state.product_v2 = STEP_KEPT * state.product_v2 + measured_v * modelled_v
    state.last_a, state.last_v, state.last_load_v = step.current_a, voltage_v, load_v


@subroutine
def _distance(tables: Tables, state: Any, terms: Any, soc: float) -> float:
    """How far the voltage's SOC is from the estimate, or 0 where the model's errors can explain it."""
    times, share, least, ocv_std_v = 1.0, OF_UNKNOWN_LOAD, 0.0, look_up_uncertainty(tables, soc, OCV_STD)
    is_odd = False
    if min(state.modelled_v2, state.measured_v2) > LEAST_STEPS_V2:
        times = math.sqrt(state.measured_v2 / state.modelled_v2)
        is_close = state.product_v2 > CORRELATION * math.sqrt(state.modelled_v2 * state.measured_v2)
        share = OF_LOAD * (times if is_close else 2 * max(times, 1.0))
        if is_close and not ocv_std_v:
            # Noise shrinks a regression's slope, so each is taken the way that noise cannot make it large.
            is_odd = state.product_v2 > ODD_TIMES * min(state.modelled_v2, state.measured_v2)
        if is_odd and not 1 / WRONG_TIMES < times < WRONG_TIMES:
            least = WRONG_DISTANCE
    error_v = state.above_ocv_v - times * state.load_v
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
        step, heard, mean_v, mean_c, soc = steps[row], 0, 0.0, 0.0, 0.0
        if step.usable:
            propagate_ecm(constants, ecm_states[0], step)
            state.std *= FADING_S / (FADING_S + step.step_s + step.gap_s) * (state.std > 1e-4)
            if step.gap_s > 0:
                state.samples = state.seen_s = 0.0
            state.seen_s, state.due_s = state.seen_s + step.step_s, state.due_s + step.step_s
            for cell in range(0, summed, (summed - 1) // MOST_CELLS + 1):
                if not math.isnan(voltage_v[row, cell]):
                    heard, mean_v = heard + 1, mean_v + voltage_v[row, cell]
                    mean_c, soc = mean_c + temperature_c[row, cell], soc + out[row, SOC, cell]
        if heard:
            mean_v, soc = mean_v / heard, clip(soc / heard, 0.0, 1.0)
            terms = evaluate_ecm(tables, ecm_states[0], soc, mean_c / heard, AS_MEASURED)
            ocv_v = open_circuit_v(tables, terms.row, soc)
            load_v = terms.fast_v + terms.slow_v + clip(terms.ocv_v - ocv_v, -0.05, 0.05)
            is_wild = state.last_v > 0 and abs(mean_v - state.last_v) > WILD_V + WILD_TIMES * abs(
                load_v - state.last_load_v
            )
            state.last_v *= not is_wild
            _note_step(state, step, mean_v, load_v, constants.capacity_ah)
            state.samples += not is_wild
            share = 0.0 if is_wild else max(min(state.due_s / MEAN_S, 1 / LEAST_SAMPLES), 1 / state.samples)
            state.above_ocv_v += share * (mean_v - ocv_v - state.above_ocv_v)
            state.knee_v *= (1 - share) * (state.knee_v > 1e-6)  # it fades as the errors that it allowed for do
            state.load_v, state.due_s = state.load_v + share * (load_v - state.load_v), 0.0
            if state.samples > LEAST_SAMPLES and state.seen_s > MEAN_S:
                state.std = max(state.std, min(BAND_OF_DISTANCE * _distance(tables, state, terms, soc), 0.5))
        elif step.usable:
            state.last_v = 0.0
        step.count_std = state.std
        for cell in range(out.shape[2] if state.std else 0):
            out[row, SOC_STD, cell] = max(out[row, SOC_STD, cell], state.std)
