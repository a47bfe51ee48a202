"""The surface temperature of cells that have no sensor, by PINE-Bi-GRU (Guo 2026, section III).

The network gives the rise above the ambient. Its SOC and resistance come from an `imcc-srckf` of its own, whose IFRMTC
measures the resistance as it runs. That filter is told the ambient, so the estimate never feeds on itself.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import OCV, ROOM, SOC_GRID, tabulate
from cellgauge.filters.base import OUTPUTS, RESISTANCE_OHM, SOC
from cellgauge.filters.catalogue import method_named
from cellgauge.numerics.arrays import Floats, Ints, copy_fields
from cellgauge.numerics.onnx import Inputs, Network
from cellgauge.numerics.windows import Windows
from cellgauge.signals.screening import Steps

CHANNELS = (
    "current, C",
    "ambient, Celsius",
    "voltage, V",
    "log of resistance, V per C",
    "soc",
    "heat, V C",
    "drift, K",
)
"""The last two are not the paper's. A slot's mean current says little of its heat, and a cell lags an ambient that
drifts by far less than the ambient's range."""
AMBIENT = 1
"""The index of the ambient in `CHANNELS`."""
HEAT = 5
"""The index of the heat."""
DRIFT = 6
"""The index of the ambient's drift."""
SLOTS = 48
"""The length of the network's window, in means over `SLOT_S`."""
SLOT_S = 20.0
"""The length of one slot."""


class Features:
    """The network's inputs, from steps whose temperature is the ambient."""

    def __init__(self, cell: Cell, cells: int, slots: int = SLOTS, slot_s: float = SLOT_S) -> None:
        method, tables = method_named("imcc-srckf"), tabulate(cell)
        self.filter = method.start(tables, cells, method.tuning_in(cell.tuning), None)
        self.windows = Windows(
            cells, [name.startswith(("current", "heat")) for name in CHANNELS[:DRIFT]], slots, slot_s
        )
        self._rated_ah, self._ocv_v = cell.capacity_ah, tables.grid[ROOM, :, OCV]

    def values(self, steps: Steps) -> Floats:
        """The inputs at each step, as (rows, cells, CHANNELS) without the drift."""
        out = np.empty((len(steps), OUTPUTS, steps.voltage_v.shape[1]))
        self.filter.run(steps, out)
        c_rate = np.broadcast_to(steps.string["current_a"][:, None] / self._rated_ah, steps.voltage_v.shape)
        resistance = np.log(np.maximum(out[:, RESISTANCE_OHM] * self._rated_ah, 1e-3))
        heat = c_rate * (steps.voltage_v - np.interp(out[:, SOC], SOC_GRID, self._ocv_v))
        return np.stack([c_rate, steps.temperature_c, steps.voltage_v, resistance, out[:, SOC], heat], axis=2)

    def slide(self, steps: Steps) -> Iterator[tuple[Ints, Inputs]]:
        """As `Windows.slide`, with the drift added."""
        for rows, windows in self.windows.slide(steps.string, self.values(steps)):
            ambient_c = windows[:, :, [AMBIENT]]
            yield rows, np.concatenate([windows, ambient_c - ambient_c[..., -1:]], axis=2)


class Thermometer:
    """The cell file's temperature network, run on a string's steps."""

    def __init__(self, cell: Cell, cells: int) -> None:
        trained = cell.networks["temperature"]
        self._network = Network(trained.content, "The cell's temperature network", len(CHANNELS), trained.slots)
        self._features, self._rise_range = Features(cell, cells, trained.slots, trained.slot_s), trained.label_range
        self._rise_k = np.zeros(cells)

    def rise_k(self, steps: Steps) -> Floats:
        """The rise above the ambient, as (rows, cells). It holds between slots, and while a voltage is missing."""
        rise_k = np.vstack([self._rise_k, np.full(steps.voltage_v.shape, np.nan)])
        for rows, windows in self._features.slide(steps):
            found = self._network(windows.reshape(-1, *windows.shape[2:]))[0].reshape(windows.shape[:2])
            rise_k[rows + 1] = np.where(np.isnan(windows[..., -1]).any(axis=2), np.nan, found.clip(*self._rise_range))
        newest = np.maximum.accumulate(np.isfinite(rise_k) * np.arange(len(rise_k))[:, None])
        rise_k = np.take_along_axis(rise_k, newest, axis=0)
        self._rise_k[:] = rise_k[-1]
        return rise_k[1:]

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return self._features.filter.state() | self._own()

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a snapshot."""
        self._features.filter.restore(snapshot)
        for name, array in self._own().items():
            copy_fields(snapshot.get(name), array)

    def _own(self) -> dict[str, NDArray[Any]]:
        return self._features.windows.state() | {"rise_k": self._rise_k}
