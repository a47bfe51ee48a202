"""A cell as compiled code reads it: its tables resampled on even grids, so that a look-up needs no search."""

from typing import Annotated, NamedTuple

import numpy as np

from cellgauge.cell.interpolation import as_matrix, lagrange, linear, log_growth_beyond
from cellgauge.cell.makes import LFP_BELOW_V, LFP_FULL_V
from cellgauge.cell.schema import MAX_BRANCHES, Cell
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.records import CompiledRecord, Shape, dtype_of

SOC_STEPS = 400
"""The number of intervals in `SOC_GRID`."""
COLDEST_C = -50.0
"""The first temperature of `TEMPERATURE_GRID_C`."""
KELVIN_STEP = 2.0
"""The spacing of `TEMPERATURE_GRID_C`."""
TEMPERATURE_STEPS = 65
"""The number of intervals in `TEMPERATURE_GRID_C`."""
SLOPE_BEYOND_V = 2.0
"""How OCV goes on, per unit of SOC, where an electrode's surface runs past full or empty."""

SLOPE_STEPS = 10
"""OCV's slope is that of the chord over this many intervals to each side."""

OCV, SLOPE, HYSTERESIS, RESISTANCE = range(4)
FIELDS = RESISTANCE + MAX_BRANCHES
SLOWER = MAX_BRANCHES - 2
"""The place of the second slowest branch. Place 0 is the ohmic resistance, and unused places follow it."""
SLOWEST = MAX_BRANCHES - 1
"""The place of the slowest branch."""
LEAD = 0
"""The column of `Tables.by_temperature` for diffusion."""
RISE = 1
"""The column of `Tables.by_temperature` for core heating."""
OCV_STD = 0
"""The column of `Tables.uncertainty` for OCV's standard deviation."""
SOC_FLOOR = 1
"""The column of `Tables.uncertainty` for the floor of `soc_std`."""

SOC_GRID = np.linspace(0, 1, SOC_STEPS + 1)
TEMPERATURE_GRID_C = COLDEST_C + KELVIN_STEP * np.arange(TEMPERATURE_STEPS + 1)
ROOM = int(np.searchsorted(TEMPERATURE_GRID_C, 24))
"""The row of the tables for room temperature, 24 Celsius."""
CURVE_ERROR_V = 0.012
"""The error of OCV from which `Tables.ambiguity` follows. Set by hand."""
CURVE_ERROR_OF_HYSTERESIS = 0.6
"""The share of the hysteresis that is added to `CURVE_ERROR_V`. Set by hand."""


class CellConstants(CompiledRecord):
    """The parameters of a cell that depend on neither SOC nor temperature."""

    time_constant_s: Annotated[Floats, Shape(MAX_BRANCHES)]
    saturation_v: Annotated[Floats, Shape(MAX_BRANCHES)]  # 0 for a linear branch
    diffusion_s: float  # the time constant of the surface's SOC
    heating_s: float  # the time constant of the core's temperature
    hysteresis_rate: float  # the change of the hysteresis state for each capacity moved
    capacity_ah: float  # of the cell file, whatever the present capacity is
    min_voltage_v: float
    max_voltage_v: float
    full_knee_v: float  # above which an LFP cell with no laboratory fit is full; 0 for other cells


CONSTANTS = dtype_of(CellConstants)


class Tables(NamedTuple):
    """A cell's parameters on the grids `TEMPERATURE_GRID_C` and `SOC_GRID`."""

    grid: Floats  # (temperatures, SOCs, OCV + SLOPE + HYSTERESIS + a RESISTANCE for each branch), in volts and ohms
    by_temperature: Floats  # (temperatures, LEAD in SOC per ampere + RISE in kelvin per square ampere)
    constants: Records  # (1,) of CellConstants
    ambiguity: Floats  # (SOCs,): the standard deviation of SOC that any amount of voltage readings leaves
    uncertainty: Floats  # (SOCs, OCV_STD + SOC_FLOOR): the cell's `Uncertainty`, or zeros


def tabulate(cell: Cell) -> Tables:
    """Resample a cell file's tables onto the even grids."""
    knots_c = np.array(cell.temperature_c)
    over_temperature = as_matrix(lagrange(knots_c, TEMPERATURE_GRID_C), len(knots_c))
    over_soc = as_matrix(linear(np.array(cell.soc), SOC_GRID), len(cell.soc)).T
    growth = np.exp(log_growth_beyond(knots_c, TEMPERATURE_GRID_C))

    def positive(table: list[list[float]]) -> Floats:
        """Interpolating the logarithm keeps a table positive, and is nearly exact for Arrhenius' law."""
        return np.exp(over_temperature @ np.log(table) @ over_soc)

    grid = np.zeros((len(TEMPERATURE_GRID_C), len(SOC_GRID), FIELDS))
    ocv_v = over_temperature @ np.array([np.interp(SOC_GRID, cell.ocv.soc, row) for row in cell.ocv.voltage_v])
    grid[..., OCV] = np.maximum.accumulate(ocv_v, axis=1)
    steps = np.arange(SOC_STEPS + 1)
    below, above = (steps - SLOPE_STEPS).clip(min=0), (steps + SLOPE_STEPS).clip(max=SOC_STEPS)
    grid[..., SLOPE] = (grid[:, above, OCV] - grid[:, below, OCV]) * SOC_STEPS / (above - below)
    by_temperature = np.zeros((len(TEMPERATURE_GRID_C), 2))
    constants = np.zeros(1, CONSTANTS)
    places = [0, *range(MAX_BRANCHES - len(cell.branches) + 1, MAX_BRANCHES)]
    for number, branch in zip(places, cell.branches, strict=True):
        grid[..., RESISTANCE + number] = positive(branch.resistance_ohm) * growth[:, None]
        constants["time_constant_s"][0, number] = branch.time_constant_s
        constants["saturation_v"][0, number] = branch.saturation_v or 0
    if cell.hysteresis:
        grid[..., HYSTERESIS] = positive(cell.hysteresis.voltage_v)
        constants["hysteresis_rate"] = cell.hysteresis.rate
    if cell.diffusion:
        by_temperature[:, LEAD] = np.exp(over_temperature @ np.log(cell.diffusion.lead_s)) / 3600 / cell.capacity_ah
        constants["diffusion_s"] = cell.diffusion.time_constant_s
    if cell.core_heating:
        by_temperature[:, RISE] = np.exp(over_temperature @ np.log(cell.core_heating.rise_k_per_a2))
        constants["heating_s"] = cell.core_heating.time_constant_s
    for name in ("capacity_ah", "min_voltage_v", "max_voltage_v"):
        constants[name] = getattr(cell, name)
    uncertainty = np.zeros((len(SOC_GRID), 2))
    if doubt := cell.uncertainty:
        for field, values in ((OCV_STD, doubt.ocv_std_v), (SOC_FLOOR, doubt.soc_std)):
            uncertainty[:, field] = np.interp(SOC_GRID, cell.ocv.soc, values)
        constants["full_knee_v"] = LFP_FULL_V * (grid[ROOM, SOC_STEPS // 2, OCV] < LFP_BELOW_V)
    return Tables(grid, by_temperature, constants, _ambiguity(grid[ROOM]), uncertainty)


def _ambiguity(table: Floats) -> Floats:
    """Half the distance to the furthest SOC whose OCV the tables' own error could pass off as this one's."""
    ocv_v, error_v = table[:, OCV], CURVE_ERROR_V + CURVE_ERROR_OF_HYSTERESIS * table[:, HYSTERESIS]
    return np.abs(np.interp([ocv_v - error_v, ocv_v + error_v], ocv_v, SOC_GRID) - SOC_GRID).max(axis=0) / 2


def stored_energy_v(tables: Tables) -> Floats:
    """The integral of OCV at room temperature, from empty to each SOC. Times capacity, it is watt-hours."""
    ocv_v = tables.grid[ROOM, :, OCV]
    return np.concatenate([[0], np.cumsum(ocv_v[1:] + ocv_v[:-1])]) / (2 * SOC_STEPS)
