"""The equations of the equivalent circuit model (ECM), shared by every filter. docs/model.md sets them out.

What depends on current alone is the `EcmState`, which `propagate_ecm` steps once for a whole string. What depends on a
cell's own SOC and temperature is looked up by `evaluate_ecm`.
"""

import math
from typing import Annotated, NamedTuple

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
    CellConstants,
    Tables,
)
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.records import CompiledRecord, Shape, dtype_of
from cellgauge.numerics.simd import Lanes, any_lane, blend_four, floor, full_like, gather, log, where
from cellgauge.signals.screening import Step

_ROW_SIZE = (SOC_STEPS + 1) * FIELDS
assert FIELDS == 8, "_look_up_all reads two fours"
MAX_RISE_K = 30.0
"""The most that the core is taken to be warmer than the sensor: a bound on extrapolation, set by hand."""
SAMPLE_SPAN_S = 3.0
"""Where a counter gives a step's mean current, the sampled current is taken to cover this much of the step's end."""
SLOW_S = 20.0
"""RC branches are fast up to this time constant, and slow beyond it. Set by hand."""
LONG_S = 300.0
"""Lags are short up to this time constant, and long beyond it. A load of a few minutes meets only the short ones."""


class EcmState(CompiledRecord):
    """The states of the equivalent circuit that depend on current alone, and so serve every cell of a string.

    Snapshots store the fields under these names.
    """

    branch_a: Annotated[Floats, Shape(MAX_BRANCHES)]  # through each branch's resistor. The first is the string's.
    diffusion_a: float  # the current, lagged by the diffusion time constant
    heating_a2: float  # the current's square, lagged by the thermal time constant
    # The share of its unknown initial current that each lag still holds: 1 at start-up, decaying to 0.
    branch_memory: Annotated[Floats, Shape(MAX_BRANCHES)]
    diffusion_memory: float
    # The hysteresis state, had it begun at -1 and had it begun at 1. The two meet as charge moves.
    hysteresis_low: float
    hysteresis_high: float
    # Each lag's exp(-step_s / time constant), cached because the next step is usually as long. -1 s voids the cache.
    step_s: float
    branch_kept: Annotated[Floats, Shape(MAX_BRANCHES)]
    diffusion_kept: float
    heating_kept: float


def new_ecm_state() -> Records:
    """An array of one `EcmState`, as it is before the first sample."""
    ecm = np.zeros(1, dtype_of(EcmState))
    ecm["branch_memory"] = ecm["diffusion_memory"] = ecm["hysteresis_high"] = 1
    ecm["hysteresis_low"] = ecm["step_s"] = -1
    return ecm


class GridPoint(NamedTuple):
    """A point on one axis of the tables: `fraction` of the way from `knot` to the next."""

    knot: Lanes
    fraction: Lanes


class UnmeasuredCurrents(NamedTuple):
    """Currents that act on the circuit, but that the measured current does not show."""

    initial_short_a: Lanes
    """In the short lags at start-up."""
    initial_long_a: Lanes
    """In the long lags at start-up."""
    offset_a: Lanes
    """The current sensor's reading less the true current."""


AS_MEASURED = UnmeasuredCurrents(0.0, 0.0, 0.0)
"""For a cell that started at rest, with a true current sensor."""


class VoltageTerms(NamedTuple):
    """The terms of the terminal voltage, ocv_v + hysteresis_v * h + fast_v + slow_v, and what its Jacobian needs."""

    row: GridPoint  # of the core's temperature
    surface_soc: Lanes
    ocv_v: Lanes  # at the surface's SOC
    hysteresis_v: Lanes  # half the gap between the OCV after a charge and after a discharge
    fast_v: Lanes  # the overpotential of the ohmic resistance and the fast branches
    slow_v: Lanes  # the overpotential of the slow branches
    ohmic_ohm: Lanes
    total_ohm: Lanes  # the ohmic resistance and every branch's
    short_v: Lanes  # the overpotential of the ohmic resistance and the short branches
    short_ohm: Lanes  # their resistance
    initial_short_ohm: Lanes  # the overpotential's derivative by `initial_short_a`
    initial_long_ohm: Lanes  # and by `initial_long_a`
    lead: Lanes  # the surface's SOC less the cell's
    lead_per_a: Lanes  # the lead for each ampere of a lasting current


@kernel
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """`value` limited to `low`..`high`. NaN becomes `low`, so that no look-up can leave its table."""
    value = where(value > low, value, low)
    return where(value < high, value, high)


@kernel
def decay(step_s: float, time_constant_s: float) -> float:
    """The share of a first-order lag's distance from its input that is left after a step. 0 where there is no lag."""
    return math.exp(-step_s / time_constant_s) if time_constant_s > 0 else 0.0


@kernel
def relax(value: float, target: float, retained: float) -> float:
    """A first-order lag after one step towards a constant target, given its `decay`. It avoids slow denormals."""
    value = target + retained * (value - target)
    return value if abs(value) > 1e-30 else 0.0


@kernel
def advance_ecm(constants: CellConstants, ecm: EcmState, current_a: float, step_s: float) -> None:
    """Step the circuit's state through `step_s` of constant current, exactly."""
    if step_s != ecm.step_s:
        for branch in range(MAX_BRANCHES):
            ecm.branch_kept[branch] = decay(step_s, constants.time_constant_s[branch])
        ecm.diffusion_kept, ecm.heating_kept = (
            decay(step_s, constants.diffusion_s),
            decay(step_s, constants.heating_s),
        )
        ecm.step_s = step_s
    for branch in range(MAX_BRANCHES):
        ecm.branch_a[branch] = relax(ecm.branch_a[branch], current_a, ecm.branch_kept[branch])
        ecm.branch_memory[branch] = relax(ecm.branch_memory[branch], 0.0, ecm.branch_kept[branch])
    ecm.diffusion_a = relax(ecm.diffusion_a, current_a, ecm.diffusion_kept)
    ecm.diffusion_memory = relax(ecm.diffusion_memory, 0.0, ecm.diffusion_kept)
    ecm.heating_a2 = relax(ecm.heating_a2, current_a**2, ecm.heating_kept)
    moved = constants.hysteresis_rate * current_a * step_s / 3600 / constants.capacity_ah
    ecm.hysteresis_low = clip(ecm.hysteresis_low + moved, -1.0, 1.0)
    ecm.hysteresis_high = clip(ecm.hysteresis_high + moved, -1.0, 1.0)


@kernel
def propagate_ecm(constants: CellConstants, ecm: EcmState, step: Step) -> None:
    """Step the circuit's state through one screened sample. A gap is taken as rest."""
    if step.gap_s > 0:
        advance_ecm(constants, ecm, 0.0, step.gap_s)
    if step.mean_a == step.current_a:
        advance_ecm(constants, ecm, step.current_a, step.step_s)
    else:  # a counter gave the mean, and the sample shows only the step's last moments
        moment_s = min(SAMPLE_SPAN_S, step.step_s / 2)
        advance_ecm(constants, ecm, step.mean_a, step.step_s - moment_s)
        advance_ecm(constants, ecm, step.current_a, moment_s)


@kernel
def hysteresis(ecm: EcmState, at_start: Lanes) -> Lanes:
    """The hysteresis state h, in -1..1, given its value at the first sample."""
    return ecm.hysteresis_low + (ecm.hysteresis_high - ecm.hysteresis_low) * (1 + at_start) / 2


@kernel
def resting_hysteresis(soc: Lanes) -> Lanes:
    """The likely hysteresis state at an SOC: a full cell was charged last, and an empty one discharged."""
    return clip((soc - 0.9) / 0.05, 0.0, 1.0) - clip((0.1 - soc) / 0.05, 0.0, 1.0)


@kernel
def _grid_point(steps: Lanes, most: int) -> GridPoint:
    steps = clip(steps, 0.0, most - 1e-9)
    return GridPoint(floor(steps), steps - floor(steps))


@kernel
def _temperature_row(temperature_c: Lanes) -> GridPoint:
    return _grid_point((temperature_c - COLDEST_C) / KELVIN_STEP, TEMPERATURE_STEPS)


@kernel
def _interpolate(table: Floats, start: Lanes, first: int, second: int, fraction: Lanes) -> Lanes:
    return (1 - fraction) * gather(table, start, first) + fraction * gather(table, start, second)


@kernel
def look_up(tables: Tables, row: GridPoint, soc: Lanes, field: int) -> Lanes:
    """One field of `tables.grid`, interpolated bilinearly over temperature and SOC."""
    column = _grid_point(soc * SOC_STEPS, SOC_STEPS)
    start, above = row.knot * _ROW_SIZE + column.knot * FIELDS, field + _ROW_SIZE
    cold = _interpolate(tables.grid, start, field, field + FIELDS, column.fraction)
    warm = _interpolate(tables.grid, start, above, above + FIELDS, column.fraction)
    return cold + row.fraction * (warm - cold)


@kernel
def _look_up_all(tables: Tables, row: GridPoint, soc: Lanes) -> tuple[Lanes, ...]:
    """Every field, as `look_up` gives one."""
    column = _grid_point(soc * SOC_STEPS, SOC_STEPS)
    start, both = row.knot * _ROW_SIZE + column.knot * FIELDS, row.fraction * column.fraction
    weights = 1 - row.fraction - column.fraction + both, column.fraction - both, row.fraction - both, both
    first = blend_four(tables.grid, start, (0, FIELDS, _ROW_SIZE, _ROW_SIZE + FIELDS), weights)
    return first + blend_four(tables.grid, start, (4, FIELDS + 4, _ROW_SIZE + 4, _ROW_SIZE + FIELDS + 4), weights)


@kernel
def look_up_uncertainty(tables: Tables, soc: Lanes, field: int) -> Lanes:
    """`OCV_STD` in volts or `SOC_FLOOR`, at the nearest SOC of the grid. 0 for a laboratory fit."""
    return gather(tables.uncertainty, 2 * floor(SOC_STEPS * clip(soc, 0.0, 1.0) + 0.5), field)


@kernel
def _at_temperature(tables: Tables, row: GridPoint, field: int) -> Lanes:
    return _interpolate(tables.by_temperature, 2 * row.knot, field, field + 2, row.fraction)


@kernel
def open_circuit_v(tables: Tables, row: GridPoint, soc: Lanes) -> Lanes:
    """OCV, extended in a straight line beyond SOC 0 and 1."""
    return look_up(tables, row, soc, OCV) + SLOPE_BEYOND_V * (soc - clip(soc, 0.0, 1.0))


@kernel
def branch_ohm(tables: Tables, terms: VoltageTerms, branch: int) -> Lanes:
    """One branch's resistance, at the SOC and temperature where `terms` were evaluated."""
    return look_up(tables, terms.row, terms.surface_soc, RESISTANCE + branch)


@kernel
def saturate(linear_v: Lanes, saturation_v: float) -> Lanes:
    """A Butler-Volmer overpotential: saturation_v * asinh(linear_v / saturation_v)."""
    ratio = abs(linear_v) / saturation_v
    if not any_lane(ratio > 0.25):  # the series is then good to 8 digits, and far quicker
        x2 = ratio * ratio
        return linear_v * (1 - x2 / 6 + x2 * x2 * (3 / 40 - x2 * 15 / 336 + x2 * x2 * (105 / 3456 - x2 * 945 / 42240)))
    return math.copysign(saturation_v * log(ratio + math.sqrt(ratio * ratio + 1)), linear_v)


@kernel
def _true_current_a(lagged_a: float, memory: float, time_constant_s: float, unmeasured: UnmeasuredCurrents) -> Lanes:
    """A lag of the measured current, corrected for its initial value and for the sensor's offset."""
    before_a = where(time_constant_s > LONG_S, unmeasured.initial_long_a, unmeasured.initial_short_a)
    return lagged_a + memory * before_a - (1 - memory) * unmeasured.offset_a


@kernel
def evaluate_ecm(
    tables: Tables, ecm: EcmState, soc: Lanes, temperature_c: Lanes, unmeasured: UnmeasuredCurrents
) -> VoltageTerms:
    """The terms of a cell's voltage, at its bulk SOC and its sensor's temperature."""
    constants: CellConstants = tables.constants[0]
    sensor = _temperature_row(temperature_c)
    row = _temperature_row(temperature_c + min(_at_temperature(tables, sensor, RISE) * ecm.heating_a2, MAX_RISE_K))
    lead_per_a = _at_temperature(tables, sensor, LEAD)
    lead = lead_per_a * _true_current_a(ecm.diffusion_a, ecm.diffusion_memory, constants.diffusion_s, unmeasured)
    fast_v = slow_v = total_ohm = short_v = short_ohm = initial_short_ohm = initial_long_ohm = full_like(lead, 0.0)
    fields = _look_up_all(tables, row, soc + lead)
    for branch in range(MAX_BRANCHES):
        ohm = fields[RESISTANCE + branch]
        memory, time_constant_s = ecm.branch_memory[branch], constants.time_constant_s[branch]
        branch_v = ohm * _true_current_a(ecm.branch_a[branch], memory, time_constant_s, unmeasured)
        if constants.saturation_v[branch] > 0:
            branch_v = saturate(branch_v, constants.saturation_v[branch])
        if time_constant_s > SLOW_S:
            slow_v += branch_v
        else:
            fast_v += branch_v
        if time_constant_s > LONG_S:
            initial_long_ohm += ohm * memory
        else:
            short_v, short_ohm, initial_short_ohm = (
                short_v + branch_v,
                short_ohm + ohm,
                initial_short_ohm + ohm * memory,
            )
        total_ohm += ohm
    ocv_v = fields[OCV] + SLOPE_BEYOND_V * (soc + lead - clip(soc + lead, 0.0, 1.0))
    return VoltageTerms(
        row, soc + lead, ocv_v, fields[HYSTERESIS], fast_v, slow_v, fields[RESISTANCE], total_ohm,
        short_v, short_ohm, initial_short_ohm, initial_long_ohm, lead, lead_per_a,
    )  # fmt: skip


@kernel
def terminal_v(terms: VoltageTerms, hysteresis_now: Lanes) -> Lanes:
    """The terminal voltage, given the hysteresis state in -1..1."""
    return terms.ocv_v + terms.hysteresis_v * hysteresis_now + terms.fast_v + terms.slow_v
