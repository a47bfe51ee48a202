"""The state-space model that all the papers' filters share. docs/filters.md sets it out.

The states are SOC and the voltages of the two slowest branches. Those are held as differences from what the current
alone would give: that changes no estimate, and lets the rest of the cell model ride along as an input.
"""

import math
from typing import Any

from cellgauge.cell.equations import KNOWN, Response, clip, hysteresis, respond, resting_hysteresis, terminal_v
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import SLOWER, SLOWEST, Tables
from cellgauge.filters.algebra import Vector, scale_state
from cellgauge.filters.base import GAP_VARIANCE_PER_S, UNKNOWN_STD, Reading, Setting
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Field, Lanes, Mask, any_lane, where, zeros

SETTINGS = {
    "voltage_std_v": Setting(0.05, 0.002, 2.0),
    # Each state's random walk, per square root of a second.
    "soc_walk": Setting(3e-5, 1e-6, 3e-3),
    "slower_walk_v": Setting(3e-4, 1e-6, 3e-2),
    "slowest_walk_v": Setting(1e-4, 1e-6, 3e-2),
}
STATES = 3
FIELDS: list[Field] = [("state", STATES), ("covariance", STATES, STATES)]
BRANCH_STD_V, MAX_BRANCH_V = 0.01, 1.0
"""A branch's error at the start, and at most."""


@subroutine
def _start(tables: Tables, load: Any, cell: Any, reading: Reading, fresh: Mask) -> None:
    """The papers need an initial SOC. Where the user gave none, the first voltage supplies it."""
    middle, _ = guess_soc(tables, load, reading.voltage_v, reading.temperature_c, 0.01)
    cell.hysteresis_at_start = where(fresh, resting_hysteresis(middle), cell.hysteresis_at_start)
    cell.state[0] = where(fresh & (cell.soc_std == UNKNOWN_STD), middle, cell.state[0])


@kernel
def predict_state(
    tables: Tables, tuning: Any, load: Any, cell: Any, step: Any, reading: Reading, kept: Vector, added: Vector
) -> None:
    """Take the state through the step. Its covariance is to be scaled by `kept`, and gain `added` on its diagonal."""
    started = cell.voltages > 0
    kept[0] = where(started, 1.0, 0.0)
    kept[1], kept[2] = (kept[0] * load.branch_kept[SLOWER], kept[0] * load.branch_kept[SLOWEST])
    if step.gap_s > 0:
        kept[1] = kept[2] = 0.0
    walked = tuning.soc_walk**2 * step.step_s + GAP_VARIANCE_PER_S * step.gap_s + cell.doubt**2
    added[0] = where(started, min(walked, max(UNKNOWN_STD**2 - cell.soc_std**2, 0.0)), cell.soc_std**2)
    added[1] = where(kept[1] > 0, tuning.slower_walk_v**2 * step.step_s, BRANCH_STD_V**2)
    added[2] = where(kept[2] > 0, tuning.slowest_walk_v**2 * step.step_s, BRANCH_STD_V**2)
    cell.state[0] = cell.soc + step.mean_a * step.step_s / 3600 / cell.capacity_ah
    cell.state[1], cell.state[2] = kept[1] * cell.state[1] + 1e-30, kept[2] * cell.state[2] + 1e-30
    cell.doubt = 0.0
    if any_lane(reading.heard & ~started):
        _start(tables, load, cell, reading, reading.heard & ~started)


@kernel
def predict(tables: Tables, tuning: Any, load: Any, cell: Any, step: Any, reading: Reading) -> None:
    """The state and its covariance. The model is linear here, so sigma points would give the same."""
    kept, added = zeros(STATES), zeros(STATES)
    predict_state(tables, tuning, load, cell, step, reading, kept, added)
    for state in range(STATES):
        scale_state(cell.covariance, state, kept[state], added[state])


@kernel
def measure(tables: Tables, load: Any, cell: Any, reading: Reading, shift: Lanes) -> tuple[Response, Lanes]:
    """The model, and the voltage that it expects, with SOC moved by `shift`."""
    model = respond(tables, load, cell.state[0] + shift, reading.temperature_c, KNOWN)
    return model, terminal_v(model, hysteresis(load, cell.hysteresis_at_start)) + cell.state[1] + cell.state[2]


@kernel
def noise_v2(tuning: Any, step: Any) -> Lanes:
    """Samples less than a second apart weigh as one, so that a tuning holds at any rate."""
    return tuning.voltage_std_v**2 / clip(step.step_s, 0.01, 1.0)


@kernel
def report(cell: Any, reading: Reading, model: Response, soc_variance: Lanes) -> None:
    cell.voltages += where(reading.heard, 1.0, 0.0)
    cell.soc, cell.soc_std = clip(cell.state[0], 0.0, 1.0), math.sqrt(clip(soc_variance, 1e-12, UNKNOWN_STD**2))
    cell.soc_std = where(soc_variance > 0.999 * UNKNOWN_STD**2, UNKNOWN_STD, cell.soc_std)
    for state in range(1, STATES):
        cell.state[state] = clip(cell.state[state], -MAX_BRANCH_V, MAX_BRANCH_V)
    cell.error_v, cell.resistance_ohm = cell.state[1] + cell.state[2], cell.resistance_scale * model.short_ohm
