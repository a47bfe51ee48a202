"""The model's voltage from current and temperature alone."""

import numpy as np

from cellgauge.cell.equations import (
    AS_MEASURED,
    evaluate_ecm,
    hysteresis,
    new_ecm_state,
    propagate_ecm,
    resting_hysteresis,
    terminal_v,
)
from cellgauge.cell.tables import Tables
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled
from cellgauge.signals.screening import Steps

BELOW_CUT_OFF_V = 0.05
"""No log goes far below the cut-off, and the tables run wild there. So what lies beyond this is compressed."""


def counted_soc(steps: Steps, initial_soc: float, capacity_ah: float) -> Floats:
    """SOC after each step, by coulomb counting alone."""
    return initial_soc + np.cumsum(steps.string["mean_a"] * steps.string["step_s"]) / 3600 / capacity_ah


def simulate(tables: Tables, steps: Steps, soc: Floats) -> Floats:
    """The voltage at each step of a cell that starts at rest and follows `soc`. NaN where a step is unusable."""
    voltage_v = _parts(tables, steps, soc)[0]
    below_v = np.minimum(voltage_v - tables.constants["min_voltage_v"][0], 0)
    return voltage_v - below_v + BELOW_CUT_OFF_V * np.arcsinh(below_v / BELOW_CUT_OFF_V)


def load_voltage_v(tables: Tables, steps: Steps, soc: Floats) -> Floats:
    """The overpotential at each step: the part of `simulate`'s voltage that falls across the resistances."""
    return _parts(tables, steps, soc)[1]


def _parts(tables: Tables, steps: Steps, soc: Floats) -> Floats:
    parts_v = np.full((2, len(steps)), np.nan)
    _simulate(tables, new_ecm_state(), steps.string, steps.temperature_c, np.ascontiguousarray(soc), parts_v)
    return parts_v


@compiled
def _simulate(
    tables: Tables, ecm_states: Records, steps: Records, temperature_c: Floats, soc: Floats, parts_v: Floats
) -> None:
    ecm = ecm_states[0]
    for row in range(len(steps)):
        if steps[row].usable:
            propagate_ecm(tables.constants[0], ecm, steps[row])
            terms = evaluate_ecm(tables, ecm, soc[row], temperature_c[row, 0], AS_MEASURED)
            parts_v[0, row] = terminal_v(terms, hysteresis(ecm, resting_hysteresis(soc[0])))
            parts_v[1, row] = terms.fast_v + terms.slow_v
