"""The filter `net`: SOC-SOE-Net's answers, smoothed by a Kalman filter on SOC and SOE (Li 2025, section II-B).

Eq. 3 counts the power at the terminals. Here SOE is stored energy, as for every filter, so one current moves both
states along the same curve, and the network's word on either corrects both.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import AS_MEASURED, clip, evaluate_ecm, propagate_ecm
from cellgauge.cell.schema import Cell, CellNetwork
from cellgauge.cell.tables import SOC_STEPS, Tables, stored_energy_v
from cellgauge.errors import CellgaugeError
from cellgauge.filters.base import (
    GAP_VARIANCE_PER_S,
    RESISTANCE_OHM,
    SOC,
    SOC_STD,
    UNKNOWN_STD,
    CellState,
    Filter,
    Method,
    Setting,
    settings_of,
)
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import Binder, compiled, kernel
from cellgauge.numerics.onnx import Network
from cellgauge.numerics.records import CompiledRecord
from cellgauge.numerics.simd import Lanes, Mask, floor, gather, read, tile, where, write
from cellgauge.numerics.windows import Windows
from cellgauge.signals.screening import Step, Steps

CHANNELS = ("current, C", "voltage, V", "temperature, Celsius")
OUTPUTS = ("soc", "soe", "soh")
SLOTS = 36
"""The length of the network's window, in means over `SLOT_S`."""
SLOT_S = 5.0
SOE_WALK = 2e-6
"""How far SOE may leave the curve, per square root of a second. Set by hand."""


class NetTuning(CompiledRecord):
    """The settings of the Kalman filter that smooths the network's answers."""

    soc_walk: Annotated[Lanes, Setting(1e-4, 2e-6, 3e-3)]  # per square root of a second
    alike_answers: Annotated[Lanes, Setting(30.0, 1.0, 1000.0)]  # how many answers in a row share one error
    band_scale: Annotated[Lanes, Setting(1.0)]  # the factor on the filter's own standard deviation
    band_floor: Annotated[Lanes, Setting(0.01)]  # added to that in quadrature


class NetCell(CellState):
    """Adds SOE, and the three entries of the covariance of SOC and SOE."""

    soe: Lanes
    soc_variance: Lanes
    covariance: Lanes
    soe_variance: Lanes


def channels(steps: Steps, rated_ah: float) -> Floats:
    """The network's inputs, as (rows, cells, CHANNELS). Where the voltage is missing, all are NaN."""
    c_rate = steps.string["current_a"][:, None] / rated_ah
    return np.stack([values + 0 * steps.voltage_v for values in (c_rate, steps.voltage_v, steps.temperature_c)], axis=2)


class NetFilter(Filter):
    """A filter that runs the network on each block of steps, and then smooths its answers."""

    def __init__(
        self,
        method: "NetMethod",
        tables: Tables,
        cells: int,
        tuning: Mapping[str, Floats | float],
        initial_soc: Floats | float | None,
    ) -> None:
        super().__init__(method, tables, cells, tuning, initial_soc)
        assert method.network
        shape = len(CHANNELS), method.network.slots, len(OUTPUTS)
        self._network = Network(method.network.content, "The cell's SOC network", *shape)
        read_cells = len(self.cells) if self.cells["lane_weight"].any() else 1  # rivals all read one cell
        self._windows = Windows(read_cells, [False] * len(CHANNELS), method.network.slots, method.network.slot_s)
        self._soe = stored_energy_v(tables) / stored_energy_v(tables)[-1]

    def prepare(self, steps: Steps, out: Floats, bind: Binder = partial) -> Callable[[], None]:
        """As `Filter.prepare`. The network's answers are new arrays each time, so `bind` is not used."""
        return partial(self._run_network, steps, out)

    def _run_network(self, steps: Steps, out: Floats) -> None:
        answers = np.full((4, *steps.voltage_v.shape), np.nan)
        for rows, windows in self._windows.slide(
            steps.string, channels(steps, self.tables.constants["capacity_ah"][0])
        ):
            value, std = self._network(windows.reshape(-1, *windows.shape[2:]))
            found = np.stack([value[:, 0], std[:, 0], value[:, 1], std[:, 1]]).reshape(4, *windows.shape[:2])
            answers[:, rows] = np.where(np.isnan(windows[:, :, 1, -1]), np.nan, found)
        state = self._tuning.array, self.ecm, self.cells.array
        self.method.run(self.tables, self._soe, *state, steps.string, steps.temperature_c, answers, out)

    def state(self) -> dict[str, NDArray[Any]]:
        """As `Filter.state`, with the network's input windows."""
        return super().state() | {f"window_{name}": array for name, array in self._windows.state().items()}


@dataclass(frozen=True)
class NetMethod(Method):
    """The method `net`, which needs the network of a cell file."""

    network: CellNetwork | None = None

    def for_cell(self, cell: Cell) -> "NetMethod":
        """This method with the cell's SOC network. Raises CellgaugeError if it has none."""
        if "soc" not in cell.networks:
            raise CellgaugeError(
                f"The filter net needs a network, and {cell.name} has none. Add one with `cellgauge train soc`."
            )
        return replace(self, network=cell.networks["soc"])

    def start(
        self, tables: Tables, cells: int, tuning: Mapping[str, Floats | float], initial_soc: Floats | float | None
    ) -> Filter:
        """A new `NetFilter`."""
        return NetFilter(self, tables, cells, tuning, initial_soc)


@kernel
def _curve(soe: Floats, soc: Lanes) -> tuple[Lanes, Lanes]:
    """SOE at this SOC, and its slope."""
    below = min(floor(soc * SOC_STEPS), SOC_STEPS - 1.0)
    rise = gather(soe, below, 1) - gather(soe, below, 0)
    return gather(soe, below, 0) + rise * (soc * SOC_STEPS - below), rise * SOC_STEPS


@kernel
def _predict(soe: Floats, tuning: NetTuning, cell: NetCell, step: Step) -> None:
    """Eq. 3. Until the first answer, `soc` and `soc_std` are the guess."""
    started, (before, slope) = cell.voltages_used > 0, _curve(soe, cell.soc)
    cell.soc = clip(cell.soc + step.mean_a * step.step_s / 3600 / cell.capacity_ah, 0.0, 1.0)
    after, new_slope = _curve(soe, cell.soc)
    cell.soe = after + where(started, cell.soe - before, 0.0)
    walk_variance = tuning.soc_walk**2 * step.step_s + GAP_VARIANCE_PER_S * step.gap_s + cell.pending_soc_std**2
    process_noise = where(started, min(walk_variance, max(UNKNOWN_STD**2 - cell.soc_variance, 0.0)), cell.soc_std**2)
    retained, slope_ratio = where(started, 1.0, 0.0), new_slope / slope
    cell.soc_variance = retained * cell.soc_variance + process_noise
    cell.covariance = retained * slope_ratio * cell.covariance + new_slope * process_noise
    cell.soe_variance = (
        retained * slope_ratio**2 * cell.soe_variance + new_slope**2 * process_noise + SOE_WALK**2 * step.step_s
    )
    cell.pending_soc_std = 0.0


@kernel
def _update(
    cell: NetCell, has_voltage: Mask, innovation: Lanes, variance: Lanes, soc_covariance: Lanes, soe_covariance: Lanes
) -> None:
    """One line of Eq. 4. `variance` is the innovation's whole variance."""
    precision, innovation = where(has_voltage, 1 / variance, 0.0), where(has_voltage, innovation, 0.0)
    cell.soc = clip(cell.soc + soc_covariance * precision * innovation, 0.0, 1.0)
    cell.soe = clip(cell.soe + soe_covariance * precision * innovation, 0.0, 1.0)
    cell.soc_variance = max(cell.soc_variance - soc_covariance**2 * precision, 1e-12)
    cell.covariance -= soc_covariance * soe_covariance * precision
    cell.soe_variance = max(cell.soe_variance - soe_covariance**2 * precision, 1e-12)


@compiled
def _run(
    tables: Tables, soe: Floats, tunings: Records, ecm_states: Records, cells: Records,
    steps: Records, temperature_c: Floats, answers: Floats, out: Floats,
) -> None:  # fmt: skip
    for row in range(len(steps)):
        step: Step = steps[row]
        if step.usable:
            propagate_ecm(tables.constants[0], ecm_states[0], step)
        for number in range(len(cells)):
            cell: NetCell = tile(cells, number)
            tuning: NetTuning = tile(tunings, min(number, len(tunings) - 1))
            if step.usable:
                _predict(soe, tuning, cell, step)
                network_soc, network_soe = read(answers[0], row, number), read(answers[2], row, number)
                has_voltage, inflation = ~math.isnan(network_soc), 2 * min(tuning.alike_answers, cell.voltages_used + 1)
                variance = cell.soc_variance + inflation * read(answers[1], row, number) ** 2
                _update(cell, has_voltage, network_soc - cell.soc, variance, cell.soc_variance, cell.covariance)
                variance = cell.soe_variance + inflation * read(answers[3], row, number) ** 2
                _update(cell, has_voltage, network_soe - cell.soe, variance, cell.covariance, cell.soe_variance)
                cell.voltages_used += where(has_voltage, 1.0, 0.0)
                band = math.sqrt(tuning.band_scale**2 * cell.soc_variance + tuning.band_floor**2)
                cell.soc_std = where(cell.voltages_used > 0, min(band, UNKNOWN_STD), cell.soc_std)
                celsius = read(temperature_c, row, number)
                cell.resistance_ohm = evaluate_ecm(tables, ecm_states[0], cell.soc, celsius, AS_MEASURED).short_ohm
            write(out[row], SOC, number, cell.soc)
            write(out[row], SOC_STD, number, cell.soc_std)
            write(out[row], RESISTANCE_OHM, number, cell.resistance_ohm)


METHODS = [NetMethod("net", settings_of(NetTuning), _run, NetCell)]
