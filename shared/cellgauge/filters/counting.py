"""Charge counting: the baseline. Voltage is used once, for the start, and only if no initial SOC was given."""

from typing import Any

from cellgauge.cell.equations import KNOWN, clip, respond, resting_hysteresis
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import Tables
from cellgauge.filters.base import UNKNOWN_STD, Method, Reading, Setting, runner
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import any_lane, where


@kernel
def _count(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    cell.soc = clip(cell.soc + step.mean_a * step.step_s / 3600 / cell.capacity_ah, 0.0, 1.0)
    unknown = reading.heard & (cell.voltages == 0) & (cell.soc_std == UNKNOWN_STD)
    if any_lane(unknown):
        middle, reach = guess_soc(tables, load, reading.voltage_v, reading.temperature_c, 0.01)
        cell.soc, cell.soc_std = where(unknown, middle, cell.soc), where(unknown, reach + 1e-3, cell.soc_std)
        cell.hysteresis_at_start = where(unknown, resting_hysteresis(middle), cell.hysteresis_at_start)
    cell.voltages += where(reading.heard, 1.0, 0.0)
    cell.soc_std = min(cell.soc_std + tuning.offset_c_rate * step.step_s / 3600, UNKNOWN_STD)
    cell.resistance_ohm = respond(tables, load, cell.soc, reading.temperature_c, KNOWN).short_ohm


METHODS = [Method("counting", {"offset_c_rate": Setting(0.005)}, runner(_count))]
