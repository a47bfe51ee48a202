"""Bench tests on simulated cells: all that the shipped `sim-` cells and SOH model were allowed to learn from."""

import numpy as np

from cellgauge.logs.log import Log
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled
from cellgauge.signals.samples import Samples
from cellgauge_sim.makes import FITTED, MAKES, MIN_V, Make
from cellgauge_sim.pack import SimulatedPack
from cellgauge_sim.plant import RATED_AH, step_cell

SLOW_A = RATED_AH / 20
"""The current of a slow discharge, C/20."""
STEP_S = 20.0
"""The time between its samples."""
LONGEST_S = 24 * 3600
"""The longest that it may last."""


def slow_discharge(cell: Records) -> Samples:
    """A copy of one cell, charged full and then discharged at C/20 and 25 C to its cut-off."""
    cell = cell.copy()
    cell["soc"], cell["temperature_c"], cell["hysteresis"] = 1, 25, 1
    for name in ("surface", "transfer_v", "electrolyte_v", "fade"):
        cell[name] = 0
    voltage_v = np.empty(int(LONGEST_S / STEP_S))
    count = _discharge(cell, voltage_v)
    time_s = STEP_S * np.arange(count, dtype=np.float64)
    return Samples(time_s, -SLOW_A * np.sign(time_s), voltage_v[:count, None].copy(), np.full((count, 1), 25.0))


def tested_capacity_ah(pack: SimulatedPack) -> Floats:
    """What a capacity test of each cell would measure now."""
    lasted_s = np.array([slow_discharge(pack.plant[n : n + 1]).time_s[-1] for n in range(pack.cells)])
    return lasted_s / 3600 * SLOW_A * pack.size


def characterisation(make: Make = MAKES[FITTED]) -> list[Log]:
    """A new cell's slow discharge, and hours of its duty at each of four temperatures."""
    logs = [Log("c20", slow_discharge(SimulatedPack(0, cells=1, health=(1, 1), make=make).plant))]
    for seed, ambient_c in enumerate([0.0, 12.0, 25.0, 38.0] * 2):
        pack = SimulatedPack(10_000 + seed, cells=1, health=(1, 1), ambient_c=ambient_c, soc=1.0, make=make)
        pack.plant["resistance"], pack.plant["fade"] = 1, 0
        logs.append(Log(f"duty_{ambient_c:g}C_{seed}", pack.read(8 * 3600)))
    return logs


@compiled
def _discharge(cells: Records, voltage_v: Floats) -> int:
    """Discharge the one cell in `cells` to its cut-off. Returns the number of entries filled in `voltage_v`."""
    for row in range(len(voltage_v)):
        step_cell(cells[0], -SLOW_A if row else 0.0, STEP_S, 25.0)
        voltage_v[row] = cells[0].voltage_v
        if voltage_v[row] <= MIN_V[cells[0].make]:
            return row + 1
    return len(voltage_v)
