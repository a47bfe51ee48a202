"""A cell as the parameters of PyBaMM's Thevenin model. docs/integrations.md says what that model cannot carry."""

from pathlib import Path
from pprint import pformat
from string import Template
from typing import Literal

import numpy as np

from cellgauge.cell.schema import MAX_BRANCHES, Cell
from cellgauge.cell.tables import (
    HYSTERESIS,
    LEAD,
    OCV,
    RESISTANCE,
    SLOPE,
    SOC_GRID,
    SOC_STEPS,
    TEMPERATURE_GRID_C,
    tabulate,
)
from cellgauge.numerics.arrays import Floats

Side = Literal["mean", "charge", "discharge"]
SIDES: dict[Side, int] = {"mean": 0, "charge": 1, "discharge": -1}
ROWS = slice(5, 61, 3)
"""Of the tables: from -40 to 68 Celsius, 6 K apart."""
MIN_OHM = 1e-9
TEMPLATE = Path(__file__).parents[1] / "data/pybamm.py.txt"


def as_pybamm(cell: Cell, temperature_c: float = 25.0, side: Side = "mean") -> str:
    """The text of a Python module that needs only PyBaMM. OCV is at that temperature, on that side of hysteresis."""
    tables = tabulate(cell)
    row = np.abs(TEMPERATURE_GRID_C - temperature_c).argsort()[:2]
    weights = 1 - np.abs(TEMPERATURE_GRID_C[row] - temperature_c) / np.ptp(TEMPERATURE_GRID_C[row])
    ocv_v = weights @ (tables.grid[row, :, OCV] + SIDES[side] * tables.grid[row, :, HYSTERESIS])
    columns = np.unique(
        np.r_[np.searchsorted(SOC_GRID, cell.soc).clip(max=SOC_STEPS), 0 : SOC_STEPS + 1 : SOC_STEPS // 20]
    )
    grid = tables.grid[ROWS][:, columns]
    places = [0, *range(MAX_BRANCHES - len(cell.branches) + 1, MAX_BRANCHES)]
    elements = [
        (branch.time_constant_s, branch.saturation_v, _rounded(grid[..., RESISTANCE + place]))
        for place, branch in zip(places, cell.branches, strict=True)
    ]
    if cell.diffusion:  # the surface's lead, times OCV's slope, is a voltage that lags the current
        diffusion_ohm = np.maximum(tables.by_temperature[ROWS, LEAD, None] * grid[..., SLOPE], MIN_OHM)
        elements.append((cell.diffusion.time_constant_s, None, _rounded(diffusion_ohm)))
    values = {
        "thermal": _thermal(cell, temperature_c),
        "about": {"name": cell.name, "source": cell.source, "ocv": side},
        "capacity_ah": cell.capacity_ah,
        "limits_v": (cell.min_voltage_v, cell.max_voltage_v),
        "ambient_c": float(temperature_c),
        "ocv_v": ocv_v.round(5).tolist(),
        "temperatures_c": TEMPERATURE_GRID_C[ROWS].tolist(),
        "socs": SOC_GRID[columns].round(4).tolist(),
        "elements": elements,
    }
    texts = {name: pformat(value, compact=True, width=110) for name, value in values.items()}
    return Template(TEMPLATE.read_text()).substitute(texts)


def _thermal(cell: Cell, temperature_c: float) -> tuple[float, float]:
    """The heat capacity and conductance with which PyBaMM's cell warms as this one's core does, at half charge."""
    if not cell.core_heating:
        return 1e3 * cell.capacity_ah, 1e4 * cell.capacity_ah
    lag_s = cell.core_heating.time_constant_s

    def there(values: list[float]) -> float:
        return float(np.exp(np.interp(temperature_c, cell.temperature_c, np.log(values))))

    ohm = sum(
        there([float(np.interp(0.5, cell.soc, row)) for row in branch.resistance_ohm])
        * lag_s
        / (lag_s + branch.time_constant_s)
        for branch in cell.branches
    )
    w_per_k = ohm / there(cell.core_heating.rise_k_per_a2)
    return float(f"{w_per_k * lag_s:.5g}"), float(f"{w_per_k:.5g}")


def _rounded(table: Floats) -> list[list[float]]:
    return [[float(f"{value:.5g}") for value in row] for row in table]
