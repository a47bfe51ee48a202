"""The cell model's equations, shared by every filter. docs/model.md sets them out.

What depends on current alone is the `LOAD`, stepped once for a whole string. What depends on a cell's own SOC
and temperature is looked up by `respond`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cellgauge.cell.schema import MAX_BRANCHES
from cellgauge.cell.tables import (
    COLDEST_C,
    FIELDS,
    HYSTERESIS,
    KELVIN_STEP,
    LEAD,
    OCV,
    RESISTANCE,
    RISE,
    SLOPE_BEYOND_V,
    SOC_STEPS,
    TEMPERATURE_STEPS,
    Tables,
)
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, any_lane, blend_four, floor, full_like, gather, log, where

_ROW_SIZE = (SOC_STEPS + 1) * FIELDS
assert FIELDS == 8, "_look_up_all reads two fours"
MAX_RISE_K = 30.0
MOMENT_S = 3.0
SLOW_S = 20.0
"""A branch with a longer time constant is slow."""
LONG_S = 300.0
"""A longer lag remembers the mean current of the past; a shorter one, only the last minutes'."""

LOAD = np.dtype(
    [
        ("branch_a", "f8", MAX_BRANCHES),  # through each branch's resistor
        ("diffusion_a", "f8"),
        ("heating_a2", "f8"),
        # How much of the unseen current from before the first sample is still in each of those.
        ("branch_memory", "f8", MAX_BRANCHES),
        ("diffusion_memory", "f8"),
        # Where hysteresis would stand, in -1..1, had it begun at either end. The two meet as charge moves.
        ("hysteresis_low", "f8"),
        ("hysteresis_high", "f8"),
        # The decays over the last step, kept because the next is usually as long.
        ("step_s", "f8"),
        ("branch_kept", "f8", MAX_BRANCHES),
        ("diffusion_kept", "f8"),
        ("heating_kept", "f8"),
    ]
)


def new_load() -> Records:
    load = np.zeros(1, LOAD)
    load["branch_memory"] = load["diffusion_memory"] = load["hysteresis_high"] = 1
    load["hysteresis_low"] = load["step_s"] = -1
    return load


class Place(NamedTuple):
    """A place between two rows, or two columns, of the tables."""

    below: Lanes
    share: Lanes


class Unseen(NamedTuple):
    """What the measured current does not show. `KNOWN` is for a cell that started at rest, with a true sensor."""

    recent_a: Lanes
    history_a: Lanes
    """The current before the first sample, as the short lags and the long ones remember it."""
    offset_a: Lanes


KNOWN = Unseen(0.0, 0.0, 0.0)


class Response(NamedTuple):
    """The parts of a cell's voltage, which is ocv_v + hysteresis_v * hysteresis + fast_v + slow_v."""

    row: Place
    surface_soc: Lanes
    ocv_v: Lanes
    hysteresis_v: Lanes
    fast_v: Lanes
    slow_v: Lanes
    ohmic_ohm: Lanes
    total_ohm: Lanes
    short_v: Lanes
    short_ohm: Lanes
    """Of the branches that are not long: what a load of a few minutes meets."""
    recent_ohm: Lanes
    history_ohm: Lanes
    """Volts for each ampere that flowed before the first sample."""
    lead: Lanes
    """How far the surface's SOC is ahead of the cell's."""
    lead_per_a: Lanes


@kernel
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """NaN becomes `low`, so that no look-up can leave its table."""
    value = where(value > low, value, low)
    return where(value < high, value, high)


@kernel
def decay(step_s: float, time_constant_s: float) -> float:
    return math.exp(-step_s / time_constant_s) if time_constant_s > 0 else 0.0


@kernel
def relax(value: float, target: float, kept: float) -> float:
    """A first-order lag after one step towards a constant target. It never sinks to slow, denormal numbers."""
    value = target + kept * (value - target)
    return value if abs(value) > 1e-30 else 0.0


@kernel
def advance(constants: Any, load: Any, current_a: float, step_s: float) -> None:
    """Step the load through `step_s` of constant current."""
    if step_s != load.step_s:
        for branch in range(MAX_BRANCHES):
            load.branch_kept[branch] = decay(step_s, constants.time_constant_s[branch])
        load.diffusion_kept, load.heating_kept = (
            decay(step_s, constants.diffusion_s),
            decay(step_s, constants.heating_s),
        )
        load.step_s = step_s
    for branch in range(MAX_BRANCHES):
        load.branch_a[branch] = relax(load.branch_a[branch], current_a, load.branch_kept[branch])
        load.branch_memory[branch] = relax(load.branch_memory[branch], 0.0, load.branch_kept[branch])
    load.diffusion_a = relax(load.diffusion_a, current_a, load.diffusion_kept)
    load.diffusion_memory = relax(load.diffusion_memory, 0.0, load.diffusion_kept)
    load.heating_a2 = relax(load.heating_a2, current_a**2, load.heating_kept)
    moved = constants.hysteresis_rate * current_a * step_s / 3600 / constants.capacity_ah
    load.hysteresis_low = clip(load.hysteresis_low + moved, -1.0, 1.0)
    load.hysteresis_high = clip(load.hysteresis_high + moved, -1.0, 1.0)


@kernel
def follow(constants: Any, load: Any, step: Any) -> None:
    """Step the load through one screened sample. A gap is taken as rest."""
    if step.gap_s > 0:
        advance(constants, load, 0.0, step.gap_s)
    if step.mean_a == step.current_a:
        advance(constants, load, step.current_a, step.step_s)
    else:  # a counter gave the mean, and the sample shows only the step's last moments
        moment_s = min(MOMENT_S, step.step_s / 2)
        advance(constants, load, step.mean_a, step.step_s - moment_s)
        advance(constants, load, step.current_a, moment_s)


@kernel
def hysteresis(load: Any, at_start: Lanes) -> Lanes:
    """Hysteresis now, given where in -1..1 it stood at the first sample."""
    return load.hysteresis_low + (load.hysteresis_high - load.hysteresis_low) * (1 + at_start) / 2


@kernel
def resting_hysteresis(soc: Lanes) -> Lanes:
    """Where hysteresis stands when only SOC is known: a full cell was charged last, an empty one discharged."""
    return clip((soc - 0.9) / 0.05, 0.0, 1.0) - clip((0.1 - soc) / 0.05, 0.0, 1.0)


@kernel
def _place(steps: Lanes, most: int) -> Place:
    steps = clip(steps, 0.0, most - 1e-9)
    return Place(floor(steps), steps - floor(steps))


@kernel
def _row(temperature_c: Lanes) -> Place:
    return _place((temperature_c - COLDEST_C) / KELVIN_STEP, TEMPERATURE_STEPS)


@kernel
def _between(table: Floats, index: Lanes, first: int, second: int, share: Lanes) -> Lanes:
    return (1 - share) * gather(table, index, first) + share * gather(table, index, second)


@kernel
def look_up(tables: Tables, row: Place, soc: Lanes, field: int) -> Lanes:
    column = _place(soc * SOC_STEPS, SOC_STEPS)
    index, above = row.below * _ROW_SIZE + column.below * FIELDS, field + _ROW_SIZE
    cold = _between(tables.grid, index, field, field + FIELDS, column.share)
    warm = _between(tables.grid, index, above, above + FIELDS, column.share)
    return cold + row.share * (warm - cold)


@kernel
def _look_up_all(tables: Tables, row: Place, soc: Lanes) -> tuple[Lanes, ...]:
    """Every field, as `look_up` gives one."""
    column = _place(soc * SOC_STEPS, SOC_STEPS)
    index, both = row.below * _ROW_SIZE + column.below * FIELDS, row.share * column.share
    weights = 1 - row.share - column.share + both, column.share - both, row.share - both, both
    first = blend_four(tables.grid, index, (0, FIELDS, _ROW_SIZE, _ROW_SIZE + FIELDS), weights)
    return first + blend_four(tables.grid, index, (4, FIELDS + 4, _ROW_SIZE + 4, _ROW_SIZE + FIELDS + 4), weights)


@kernel
def uncertainty(tables: Tables, soc: Lanes, field: int) -> Lanes:
    return gather(tables.uncertainty, 2 * floor(SOC_STEPS * clip(soc, 0.0, 1.0) + 0.5), field)


@kernel
def _at_temperature(tables: Tables, row: Place, field: int) -> Lanes:
    return _between(tables.by_temperature, 2 * row.below, field, field + 2, row.share)


@kernel
def open_circuit_v(tables: Tables, row: Place, soc: Lanes) -> Lanes:
    return look_up(tables, row, soc, OCV) + SLOPE_BEYOND_V * (soc - clip(soc, 0.0, 1.0))


@kernel
def branch_ohm(tables: Tables, response: Response, branch: int) -> Lanes:
    return look_up(tables, response.row, response.surface_soc, RESISTANCE + branch)


@kernel
def saturate(linear_v: Lanes, saturation_v: float) -> Lanes:
    """saturation_v * asinh(linear_v / saturation_v)"""
    ratio = abs(linear_v) / saturation_v
    if not any_lane(ratio > 0.25):  # the series is then good to 8 digits, and far quicker
        x2 = ratio * ratio
        return linear_v * (1 - x2 / 6 + x2 * x2 * (3 / 40 - x2 * 15 / 336 + x2 * x2 * (105 / 3456 - x2 * 945 / 42240)))
    return math.copysign(saturation_v * log(ratio + math.sqrt(ratio * ratio + 1)), linear_v)


@kernel
def _true_a(lagged_a: float, memory: float, time_constant_s: float, unseen: Unseen) -> Lanes:
    before_a = where(time_constant_s > LONG_S, unseen.history_a, unseen.recent_a)
    return lagged_a + memory * before_a - (1 - memory) * unseen.offset_a


@kernel
def respond(tables: Tables, load: Any, soc: Lanes, temperature_c: Lanes, unseen: Unseen) -> Response:
    constants = tables.constants[0]
    sensor = _row(temperature_c)
    row = _row(temperature_c + min(_at_temperature(tables, sensor, RISE) * load.heating_a2, MAX_RISE_K))
    lead_per_a = _at_temperature(tables, sensor, LEAD)
    lead = lead_per_a * _true_a(load.diffusion_a, load.diffusion_memory, constants.diffusion_s, unseen)
    fast_v = slow_v = total_ohm = short_v = short_ohm = recent_ohm = history_ohm = full_like(lead, 0.0)
    fields = _look_up_all(tables, row, soc + lead)
    for branch in range(MAX_BRANCHES):
        ohm = fields[RESISTANCE + branch]
        memory, time_constant_s = load.branch_memory[branch], constants.time_constant_s[branch]
        branch_v = ohm * _true_a(load.branch_a[branch], memory, time_constant_s, unseen)
        if constants.saturation_v[branch] > 0:
            branch_v = saturate(branch_v, constants.saturation_v[branch])
        if time_constant_s > SLOW_S:
            slow_v += branch_v
        else:
            fast_v += branch_v
        if time_constant_s > LONG_S:
            history_ohm += ohm * memory
        else:
            short_v, short_ohm, recent_ohm = short_v + branch_v, short_ohm + ohm, recent_ohm + ohm * memory
        total_ohm += ohm
    ocv_v = fields[OCV] + SLOPE_BEYOND_V * (soc + lead - clip(soc + lead, 0.0, 1.0))
    return Response(
        row, soc + lead, ocv_v, fields[HYSTERESIS], fast_v, slow_v, fields[RESISTANCE], total_ohm,
        short_v, short_ohm, recent_ohm, history_ohm, lead, lead_per_a,
    )  # fmt: skip


@kernel
def terminal_v(response: Response, hysteresis_now: Lanes) -> Lanes:
    return response.ocv_v + response.hysteresis_v * hysteresis_now + response.fast_v + response.slow_v
