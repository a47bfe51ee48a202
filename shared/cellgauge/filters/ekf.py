"""The temperature-dependent extended Kalman filter of Wang 2025, section II-C.

Its two states are SOC and the slowest branch's voltage. The second is held as `error_v`, its difference from
what the current alone would give: that changes no estimate, and lets any further branches ride along as inputs.
"""

import math
from typing import Any

from cellgauge.arrays import Floats, Records
from cellgauge.cell.equations import (
    KNOWN,
    clip,
    decay,
    follow,
    hysteresis,
    ocv_slope_v,
    relax,
    respond,
    resting_hysteresis,
    terminal_v,
)
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import Tables
from cellgauge.compiled import compiled, kernel
from cellgauge.filters.base import GAP_VARIANCE_PER_S, UNKNOWN_STD, Method, Setting

SETTINGS = {
    "voltage_std_v": Setting(0.05, 0.002, 2.0),
    "soc_walk": Setting(3e-5, 1e-6, 3e-3),  # per square root of a second
    "branch_walk_v": Setting(3e-4, 1e-6, 3e-2),  # likewise
}
SLOPE_REACH = 0.005
BRANCH_STD_V = 0.01
"""At the start."""


@kernel
def _predict(cell: Any, tuning: Any, step: Any, kept: float) -> None:
    """Eq. 10 and 11."""
    cell.soc += step.current_a * step.step_s / 3600 / cell.capacity_ah
    cell.error_v = relax(cell.error_v, 0.0, kept)
    added = tuning.soc_walk**2 * step.step_s + GAP_VARIANCE_PER_S * step.gap_s + cell.doubt**2
    cell.soc_variance, cell.doubt = min(cell.soc_variance + added, UNKNOWN_STD**2), 0.0
    cell.covariance_v = relax(cell.covariance_v, 0.0, kept)
    cell.branch_variance_v2 = kept**2 * cell.branch_variance_v2 + tuning.branch_walk_v**2 * step.step_s


@kernel
def _start(tables: Tables, load: Any, cell: Any, voltage_v: float, temperature_c: float) -> None:
    """The paper needs an initial SOC. Where the user gave none, the first voltage supplies it."""
    cell.soc_variance, cell.covariance_v, cell.branch_variance_v2 = cell.soc_std**2, 0.0, BRANCH_STD_V**2
    low, high = guess_soc(tables, load, voltage_v, temperature_c, 0.01)
    cell.hysteresis_at_start = resting_hysteresis((low + high) / 2)
    if cell.soc_std == UNKNOWN_STD:
        cell.soc = (low + high) / 2


@kernel
def _correct(tables: Tables, load: Any, cell: Any, tuning: Any, voltage_v: float, temperature_c: float) -> None:
    """Eq. 12 to 15."""
    model = respond(tables, load, cell.soc, temperature_c, KNOWN)
    slope_v = ocv_slope_v(tables, model.row, model.surface_soc, SLOPE_REACH)
    innovation_v = voltage_v - terminal_v(model, hysteresis(load, cell.hysteresis_at_start)) - cell.error_v
    with_soc = slope_v * cell.soc_variance + cell.covariance_v
    with_branch = slope_v * cell.covariance_v + cell.branch_variance_v2
    precision = 1 / (slope_v * with_soc + with_branch + tuning.voltage_std_v**2)
    cell.soc += with_soc * precision * innovation_v
    cell.error_v += with_branch * precision * innovation_v
    cell.soc_variance -= with_soc * with_soc * precision
    cell.covariance_v -= with_soc * with_branch * precision
    cell.branch_variance_v2 -= with_branch * with_branch * precision


@compiled
def run(
    tables: Tables, tunings: Records, loads: Records, packs: Records, cells: Records,
    steps: Records, voltage_v: Floats, temperature_c: Floats, soc: Floats, soc_std: Floats,
) -> None:  # fmt: skip
    constants, tuning, load = tables.constants[0], tunings[0], loads[0]
    for row in range(len(steps)):
        step = steps[row]
        if step.usable:
            follow(constants, load, step)
        kept = decay(step.step_s + step.gap_s, constants.time_constant_s[constants.slowest])
        for number in range(len(cells)):
            cell, volts = cells[number], voltage_v[row, number]
            if step.usable:
                _predict(cell, tuning, step, kept)
                if not math.isnan(volts):
                    if cell.voltages == 0:
                        _start(tables, load, cell, volts, temperature_c[row, number])
                    _correct(tables, load, cell, tuning, volts, temperature_c[row, number])
                    cell.voltages += 1
                cell.soc = clip(cell.soc, 0.0, 1.0)
                if cell.voltages:
                    cell.soc_std = math.sqrt(cell.soc_variance)
            soc[row, number], soc_std[row, number] = cell.soc, cell.soc_std


METHOD = Method(
    "ekf", SETTINGS, [("soc_variance", "f8"), ("covariance_v", "f8"), ("branch_variance_v2", "f8")], [], run
)
