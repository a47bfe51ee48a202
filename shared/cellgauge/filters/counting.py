"""Charge counting: the baseline. Voltage is used once, for the start, and only if no initial SOC was given."""

from typing import Annotated

from cellgauge.cell.equations import AS_MEASURED, EcmState, clip, evaluate_ecm, resting_hysteresis
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import Tables
from cellgauge.filters.base import (
    UNKNOWN_STD,
    CellState,
    Measurement,
    Method,
    Setting,
    StringState,
    runner,
    settings_of,
)
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.records import CompiledRecord
from cellgauge.numerics.simd import Lanes, any_lane, where
from cellgauge.signals.screening import Step


class CountingTuning(CompiledRecord):
    """The current sensor's assumed offset, at which rate `soc_std` grows."""

    offset_c_rate: Annotated[Lanes, Setting(0.005)]


@kernel
def _count(
    tables: Tables,
    tuning: CountingTuning,
    ecm: EcmState,
    string: StringState,
    cell: CellState,
    step: Step,
    measurement: Measurement,
) -> None:
    cell.soc = clip(cell.soc + step.mean_a * step.step_s / 3600 / cell.capacity_ah, 0.0, 1.0)
    unknown = measurement.has_voltage & (cell.voltages_used == 0) & (cell.soc_std == UNKNOWN_STD)
    if any_lane(unknown):
        middle, half_width = guess_soc(tables, ecm, measurement.voltage_v, measurement.temperature_c, 0.01)
        cell.soc, cell.soc_std = where(unknown, middle, cell.soc), where(unknown, half_width + 1e-3, cell.soc_std)
        cell.hysteresis_at_start = where(unknown, resting_hysteresis(middle), cell.hysteresis_at_start)
    cell.voltages_used += where(measurement.has_voltage, 1.0, 0.0)
    cell.soc_std = min(cell.soc_std + tuning.offset_c_rate * step.step_s / 3600, UNKNOWN_STD)
    cell.resistance_ohm = evaluate_ecm(tables, ecm, cell.soc, measurement.temperature_c, AS_MEASURED).short_ohm


METHODS = [Method("counting", settings_of(CountingTuning), runner(_count))]
