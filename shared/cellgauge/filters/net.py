"""The filter `net`: SOC-SOE-Net's answers, smoothed by a Kalman filter on SOC and SOE (Li 2025, section II-B).

Eq. 3 counts the power at the terminals. Here SOE is stored energy, as for every filter, so one current moves both
states along the same curve, and the network's word on either corrects both.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import KNOWN, clip, follow, respond
from cellgauge.cell.schema import Cell, CellNetwork
from cellgauge.cell.tables import SOC_STEPS, Tables, stored_energy_v
from cellgauge.errors import CellgaugeError
from cellgauge.filters.base import (
    GAP_VARIANCE_PER_S,
    RESISTANCE_OHM,
    SOC,
    SOC_STD,
    UNKNOWN_STD,
    Filter,
    Method,
    Setting,
)
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.numerics.onnx import Network
from cellgauge.numerics.simd import Lanes, Mask, floor, gather, read, tile, where, write
from cellgauge.numerics.windows import Windows
from cellgauge.signals.screening import Steps

CHANNELS = ("current, C", "voltage, V", "temperature, Celsius")
OUTPUTS = ("soc", "soe", "soh")
SLOTS, SLOT_S = 36, 5.0
SETTINGS = {
    "soc_walk": Setting(1e-4, 2e-6, 3e-3),  # per square root of a second
    "alike_answers": Setting(30.0, 1.0, 1000.0),  # so many in a row share one error, and count as one
    "band_scale": Setting(1.0),
    "band_floor": Setting(0.01),
}
SOE_WALK = 2e-6
"""How far SOE may leave the curve, per square root of a second."""
FIELDS = ["soe", "soc_variance", "covariance", "soe_variance"]


def channels(steps: Steps, rated_ah: float) -> Floats:
    """(rows, cells, CHANNELS). Where the voltage is missing, all are."""
    c_rate = steps.pack["current_a"][:, None] / rated_ah
    return np.stack([values + 0 * steps.voltage_v for values in (c_rate, steps.voltage_v, steps.temperature_c)], axis=2)


class NetFilter(Filter):
    def __init__(self, method: "NetMethod", tables: Tables, *others: Any) -> None:
        super().__init__(method, tables, *others)
        assert method.network
        shape = len(CHANNELS), method.network.slots, len(OUTPUTS)
        self._network = Network(method.network.content, "The cell's SOC network", *shape)
        heard = len(self.cells) if self.cells["say"].any() else 1  # rivals all read one cell
        self._windows = Windows(heard, [False] * len(CHANNELS), method.network.slots, method.network.slot_s)
        self._soe = stored_energy_v(tables) / stored_energy_v(tables)[-1]

    def run(self, steps: Steps, out: Floats) -> None:
        answers = np.full((4, *steps.voltage_v.shape), np.nan)
        for rows, windows in self._windows.slide(steps.pack, channels(steps, self.tables.constants["capacity_ah"][0])):
            value, std = self._network(windows.reshape(-1, *windows.shape[2:]))
            found = np.stack([value[:, 0], std[:, 0], value[:, 1], std[:, 1]]).reshape(4, *windows.shape[:2])
            answers[:, rows] = np.where(np.isnan(windows[:, :, 1, -1]), np.nan, found)
        state = self._tuning.array, self.load, self.cells.array
        self.method.run(self.tables, self._soe, *state, steps.pack, steps.temperature_c, answers, out)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {f"window_{name}": array for name, array in self._windows.state().items()}


@dataclass(frozen=True)
class NetMethod(Method):
    network: CellNetwork | None = None

    def for_cell(self, cell: Cell) -> "NetMethod":
        if "soc" not in cell.networks:
            raise CellgaugeError(
                f"The filter net needs a network, and {cell.name} has none. Add one with `cellgauge train soc`."
            )
        return replace(self, network=cell.networks["soc"])

    def start(
        self, tables: Tables, cells: int, tuning: Mapping[str, Floats | float], initial_soc: Floats | float | None
    ) -> Filter:
        return NetFilter(self, tables, cells, tuning, initial_soc)


@kernel
def _curve(soe: Floats, soc: Lanes) -> tuple[Lanes, Lanes]:
    """SOE at this SOC, and its slope."""
    below = min(floor(soc * SOC_STEPS), SOC_STEPS - 1.0)
    rise = gather(soe, below, 1) - gather(soe, below, 0)
    return gather(soe, below, 0) + rise * (soc * SOC_STEPS - below), rise * SOC_STEPS


@kernel
def _predict(soe: Floats, tuning: Any, cell: Any, step: Any) -> None:
    """Eq. 3. Until the first answer, `soc` and `soc_std` are the guess."""
    started, (before, slope) = cell.voltages > 0, _curve(soe, cell.soc)
    cell.soc = clip(cell.soc + step.mean_a * step.step_s / 3600 / cell.capacity_ah, 0.0, 1.0)
    after, new_slope = _curve(soe, cell.soc)
    cell.soe = after + where(started, cell.soe - before, 0.0)
    walked = tuning.soc_walk**2 * step.step_s + GAP_VARIANCE_PER_S * step.gap_s + cell.doubt**2
    added = where(started, min(walked, max(UNKNOWN_STD**2 - cell.soc_variance, 0.0)), cell.soc_std**2)
    kept, turned = where(started, 1.0, 0.0), new_slope / slope
    cell.soc_variance = kept * cell.soc_variance + added
    cell.covariance = kept * turned * cell.covariance + new_slope * added
    cell.soe_variance = kept * turned**2 * cell.soe_variance + new_slope**2 * added + SOE_WALK**2 * step.step_s
    cell.doubt = 0.0


@kernel
def _correct(cell: Any, heard: Mask, innovation: Lanes, noise: Lanes, with_soc: Lanes, with_soe: Lanes) -> None:
    """One line of Eq. 4. `noise` is the innovation's whole variance."""
    precision, innovation = where(heard, 1 / noise, 0.0), where(heard, innovation, 0.0)
    cell.soc = clip(cell.soc + with_soc * precision * innovation, 0.0, 1.0)
    cell.soe = clip(cell.soe + with_soe * precision * innovation, 0.0, 1.0)
    cell.soc_variance = max(cell.soc_variance - with_soc**2 * precision, 1e-12)
    cell.covariance -= with_soc * with_soe * precision
    cell.soe_variance = max(cell.soe_variance - with_soe**2 * precision, 1e-12)


@compiled
def _smooth(
    tables: Tables, soe: Floats, tunings: Records, loads: Records, cells: Records,
    steps: Records, temperature_c: Floats, answers: Floats, out: Floats,
) -> None:  # fmt: skip
    for row in range(len(steps)):
        step = steps[row]
        if step.usable:
            follow(tables.constants[0], loads[0], step)
        for number in range(len(cells)):
            cell, tuning = tile(cells, number), tile(tunings, min(number, len(tunings) - 1))
            if step.usable:
                _predict(soe, tuning, cell, step)
                said_soc, said_soe = read(answers[0], row, number), read(answers[2], row, number)
                heard, alike = ~math.isnan(said_soc), 2 * min(tuning.alike_answers, cell.voltages + 1)
                noise = cell.soc_variance + alike * read(answers[1], row, number) ** 2
                _correct(cell, heard, said_soc - cell.soc, noise, cell.soc_variance, cell.covariance)
                noise = cell.soe_variance + alike * read(answers[3], row, number) ** 2
                _correct(cell, heard, said_soe - cell.soe, noise, cell.covariance, cell.soe_variance)
                cell.voltages += where(heard, 1.0, 0.0)
                band = math.sqrt(tuning.band_scale**2 * cell.soc_variance + tuning.band_floor**2)
                cell.soc_std = where(cell.voltages > 0, min(band, UNKNOWN_STD), cell.soc_std)
                celsius = read(temperature_c, row, number)
                cell.resistance_ohm = respond(tables, loads[0], cell.soc, celsius, KNOWN).short_ohm
            write(out[row], SOC, number, cell.soc)
            write(out[row], SOC_STD, number, cell.soc_std)
            write(out[row], RESISTANCE_OHM, number, cell.resistance_ohm)


METHODS = [NetMethod("net", SETTINGS, _smooth, FIELDS)]
