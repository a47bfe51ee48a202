"""One charge or discharge of a made-up cell: an ECM with diffusion, hysteresis and heat. Current is a C-rate."""

import math
from typing import Any

import numpy as np

from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge_trainer.general.makes import SOC

BRANCHES = 4
"""The RC branches. The first is charge transfer, and saturates. The surface SOC leads by the current of the third."""
OCV, HYSTERESIS, CHARGING, DISCHARGING = range(4)
"""The rows of a cell's tables over `SOC`. The last two are factors of its resistance."""
CELL = np.dtype(
    [
        ("capacity", "f8"),  # over the rating
        ("leads_v", "f8"),  # the resistance outside the cell, in volts at 1C
        ("ohmic_v", "f8"),  # R0, in volts at 1C
        ("exchange_c_rate", "f8"),  # where charge transfer begins to saturate
        ("growth_per_k", "f8"),  # of the resistances' logarithm, for each kelvin below 25 C
        ("lead_h", "f8"),  # the surface SOC leads by the charge of this many hours
        ("unevenness_h", "f8"),  # the spread of SOC across the electrodes, for each C
        ("hysteresis_rate", "f8"),  # per rated capacity moved
        ("heating_k", "f8"),  # the steady rise for each volt of overpotential at 1C
        ("cooling_s", "f8"),  # the thermal time constant
        ("ambient_c", "f8"),
        ("top_v", "f8"),  # the charger's limit
        ("bottom_v", "f8"),  # the cut-off
        ("soc", "f8"),
        ("hysteresis", "f8"),  # from -1 after discharging to 1 after charging
        ("temperature_c", "f8"),
        ("branch_v", "f8", BRANCHES),  # the branches' resistances, in volts at 1C
        ("branch_s", "f8", BRANCHES),  # their time constants
        ("branch_c_rate", "f8", BRANCHES),  # their currents
    ]
)
"""A made-up cell's parameters and state."""
_FIRST, _PER_SOC, _LAST = float(SOC[0]), float(1 / (SOC[1] - SOC[0])), len(SOC) - 1.001


@kernel
def _at(table: Floats, soc: float) -> float:
    """A table over `SOC`, interpolated linearly."""
    place = min(max((soc - _FIRST) * _PER_SOC, 0.0), _LAST)
    row = int(place)
    return float(table[row] + (place - row) * (table[row + 1] - table[row]))


@compiled
def run(
    cells: Records, tables: Floats, wanted: Floats, gains: Floats,
    step_s: float, until_soc: float, cut_off_c_rate: float, samples: Floats,
) -> int:  # fmt: skip
    """Follow the `wanted` C-rates to `until_soc`, to the cut-off voltage, or to a taper's `cut_off_c_rate`.

    `gains` is 1 - exp(-step_s / tau) for each branch. Returns the number of rows filled in `samples`, whose columns are
    C-rate, voltage and temperature.
    """
    cell: Any = cells[0]
    rising, hours = until_soc > cell.soc, step_s / 3600
    for row in range(len(wanted)):
        cold = math.exp(cell.growth_per_k * (25 - cell.temperature_c))
        scale = cold * _at(tables[CHARGING if rising else DISCHARGING], cell.soc)
        saturation = 1 / math.sqrt(1 + 0.5 * abs(cell.branch_c_rate[0]) * cold / cell.exchange_c_rate)
        surface = cell.soc + cell.lead_h * cold * cell.branch_c_rate[2] / cell.capacity
        soc_spread = min(cell.unevenness_h * abs(cell.branch_c_rate[1]), 0.8 * max(min(surface, 1 - surface), 0.0))
        ocv_v = (
            _at(tables[OCV], surface - soc_spread) + _at(tables[OCV], surface) + _at(tables[OCV], surface + soc_spread)
        ) / 3
        idle_v = ocv_v + cell.hysteresis * _at(tables[HYSTERESIS], cell.soc)
        per_c_v = cell.leads_v + scale * cell.ohmic_v
        for branch in range(BRANCHES):
            size_v = scale * cell.branch_v[branch] * (saturation if branch == 0 else 1.0)
            idle_v += size_v * (1 - gains[branch]) * cell.branch_c_rate[branch]
            per_c_v += size_v * gains[branch]
        slope_v = max(_at(tables[OCV], surface + 0.01) - _at(tables[OCV], surface), 0.0) / 0.01
        per_c_v += slope_v * (hours + cell.lead_h * cold * gains[2]) / cell.capacity
        allowed = max(cell.top_v - idle_v, 0.0) / per_c_v
        c_rate = min(wanted[row], allowed)
        voltage_v = idle_v + per_c_v * c_rate
        for branch in range(BRANCHES):
            cell.branch_c_rate[branch] += gains[branch] * (c_rate - cell.branch_c_rate[branch])
        cell.soc += c_rate * hours / cell.capacity
        cell.hysteresis = min(max(cell.hysteresis + cell.hysteresis_rate * c_rate * hours, -1.0), 1.0)
        warm_c = cell.ambient_c + cell.heating_k * abs(c_rate * (voltage_v - ocv_v))
        cell.temperature_c += (warm_c - cell.temperature_c) * min(step_s / cell.cooling_s, 1.0)
        samples[row, 0], samples[row, 1], samples[row, 2] = c_rate, voltage_v, cell.temperature_c
        if (
            (cell.soc >= until_soc or allowed < cut_off_c_rate)
            if rising
            else (cell.soc <= until_soc or voltage_v < cell.bottom_v)
        ):
            return row + 1
    return len(wanted)
