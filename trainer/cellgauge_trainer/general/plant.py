"""One charge or discharge of a made-up cell, as a cheap BMS would log it. Current is a C-rate."""

import math
from typing import Any

import numpy as np

from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge_trainer.general.makes import SOC

BRANCHES = 4
"""The first is charge transfer, and bends with the current. The electrodes' surface follows the third."""
OCV, HYSTERESIS, CHARGING, DISCHARGING = range(4)
"""The rows of a cell's tables over `SOC`. The last two are factors of its resistance."""
CELL = np.dtype(
    [
        *((name, "f8") for name in ("capacity", "leads_v", "ohmic_v", "exchange_c_rate", "growth_per_k")),
        *((name, "f8") for name in ("lead_h", "unevenness_h", "hysteresis_rate", "heating_k", "cooling_s")),
        *((name, "f8") for name in ("ambient_c", "top_v", "bottom_v", "soc", "side", "celsius")),
        *((name, "f8", BRANCHES) for name in ("branch_v", "branch_s", "lagged")),
    ]
)
_FIRST, _PER_SOC, _LAST = float(SOC[0]), float(1 / (SOC[1] - SOC[0])), len(SOC) - 1.001


@kernel
def _at(table: Floats, soc: float) -> float:
    place = min(max((soc - _FIRST) * _PER_SOC, 0.0), _LAST)
    row = int(place)
    return float(table[row] + (place - row) * (table[row + 1] - table[row]))


@compiled
def run(
    cells: Records, tables: Floats, wanted: Floats, gains: Floats,
    step_s: float, until_soc: float, ends_at: float, seen: Floats,
) -> int:  # fmt: skip
    """Follow the `wanted` current up or down to an SOC, to the lowest voltage, or until the charger gives `ends_at`.

    `gains` are the shares of the way that each branch goes in a step. Returns the number of rows filled in `seen`:
    current, voltage and temperature.
    """
    cell: Any = cells[0]
    rising, hours = until_soc > cell.soc, step_s / 3600
    for row in range(len(wanted)):
        cold = math.exp(cell.growth_per_k * (25 - cell.celsius))
        times = cold * _at(tables[CHARGING if rising else DISCHARGING], cell.soc)
        bent = 1 / math.sqrt(1 + 0.5 * abs(cell.lagged[0]) * cold / cell.exchange_c_rate)
        surface = cell.soc + cell.lead_h * cold * cell.lagged[2] / cell.capacity
        apart = min(cell.unevenness_h * abs(cell.lagged[1]), 0.8 * max(min(surface, 1 - surface), 0.0))
        ocv_v = (_at(tables[OCV], surface - apart) + _at(tables[OCV], surface) + _at(tables[OCV], surface + apart)) / 3
        idle_v = ocv_v + cell.side * _at(tables[HYSTERESIS], cell.soc)
        per_c_v = cell.leads_v + times * cell.ohmic_v
        for branch in range(BRANCHES):
            size_v = times * cell.branch_v[branch] * (bent if branch == 0 else 1.0)
            idle_v += size_v * (1 - gains[branch]) * cell.lagged[branch]
            per_c_v += size_v * gains[branch]
        slope_v = max(_at(tables[OCV], surface + 0.01) - _at(tables[OCV], surface), 0.0) / 0.01
        per_c_v += slope_v * (hours + cell.lead_h * cold * gains[2]) / cell.capacity
        allowed = max(cell.top_v - idle_v, 0.0) / per_c_v
        c_rate = min(wanted[row], allowed)
        voltage_v = idle_v + per_c_v * c_rate
        for branch in range(BRANCHES):
            cell.lagged[branch] += gains[branch] * (c_rate - cell.lagged[branch])
        cell.soc += c_rate * hours / cell.capacity
        cell.side = min(max(cell.side + cell.hysteresis_rate * c_rate * hours, -1.0), 1.0)
        warm_c = cell.ambient_c + cell.heating_k * abs(c_rate * (voltage_v - ocv_v))
        cell.celsius += (warm_c - cell.celsius) * min(step_s / cell.cooling_s, 1.0)
        seen[row, 0], seen[row, 1], seen[row, 2] = c_rate, voltage_v, cell.celsius
        if (
            (cell.soc >= until_soc or allowed < ends_at)
            if rising
            else (cell.soc <= until_soc or voltage_v < cell.bottom_v)
        ):
            return row + 1
    return len(wanted)
