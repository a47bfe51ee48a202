"""Charge counting: the baseline. Voltage is used once, for the start, and only if no initial SOC was given."""

import math

from cellgauge.arrays import Floats, Records
from cellgauge.cell.equations import clip, follow, resting_hysteresis
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import Tables
from cellgauge.compiled import compiled
from cellgauge.filters.base import UNKNOWN_STD, Method, Setting

SETTINGS = {"offset_c_rate": Setting(0.005, 1e-4, 0.1)}


@compiled
def run(
    tables: Tables, tunings: Records, loads: Records, packs: Records, cells: Records,
    steps: Records, voltage_v: Floats, temperature_c: Floats, soc: Floats, soc_std: Floats,
) -> None:  # fmt: skip
    for row in range(len(steps)):
        step = steps[row]
        if step.usable:
            follow(tables.constants[0], loads[0], step)
        for number in range(len(cells)):
            cell, volts = cells[number], voltage_v[row, number]
            cell.soc = clip(cell.soc + step.current_a * step.step_s / 3600 / cell.capacity_ah, 0.0, 1.0)
            if step.usable and cell.voltages == 0 and cell.soc_std == UNKNOWN_STD and not math.isnan(volts):
                low, high = guess_soc(tables, loads[0], volts, temperature_c[row, number], 0.01)
                cell.soc, cell.soc_std, cell.voltages = (low + high) / 2, (high - low) / 2 + 1e-3, 1
                cell.hysteresis_at_start = resting_hysteresis(cell.soc)
            cell.soc_std = min(cell.soc_std + tunings[0].offset_c_rate * step.step_s / 3600, UNKNOWN_STD)
            soc[row, number], soc_std[row, number] = cell.soc, cell.soc_std


METHOD = Method("counting", SETTINGS, [], [], run)
