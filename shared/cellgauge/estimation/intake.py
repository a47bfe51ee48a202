"""Screening for a known pack: it doubts the sensors, and estimates the temperatures that no sensor gives."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import tabulate
from cellgauge.estimation.diagnosis import Diagnosis
from cellgauge.estimation.differences import Differences
from cellgauge.numerics.arrays import copy_fields, part_of, prefixed
from cellgauge.numerics.compiled import Binder
from cellgauge.signals.channels import MIN_CELLS_TO_COMPARE, Channels
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge.signals.screening import FROM_AMBIENT, Screen, Steps

if TYPE_CHECKING:
    from cellgauge.estimation.thermometer import Thermometer

_PREFIX = "thermometer_"


class Intake(Screen):
    """A `Screen` with the checks of the channels. With `extremes`, the three cells are the mean, lowest and highest.

    The thermometer exists only while some cell needs it, so a pack with all its sensors pays nothing.
    """

    def __init__(
        self, cell: Cell, cells: int, gap_s: float = GAP_S, dead_band_a: float = 0.0, extremes: bool = False
    ) -> None:
        super().__init__(cells, cell.capacity_ah, gap_s, dead_band_a)
        self._cell, self._channels = cell, Channels(cells, cell.capacity_ah, extremes)
        self._thermometer: Thermometer | None = None
        can_compare = cells >= MIN_CELLS_TO_COMPARE and not extremes
        self.differences = Differences(tabulate(cell), self._channels) if can_compare else None
        self.diagnoses: list[tuple[int, Diagnosis]] = []
        """Those that were made during the last block, each with its row."""

    @property
    def sensor_std(self) -> float:
        """The floor of `soc_std` that the last sample's sensors call for."""
        return float(self._channels.string["sensor_std"][0])

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays that are always in a snapshot, under their stored names."""
        compared = self.differences.state() if self.differences else {}
        return super().state() | prefixed("channel_", self._channels.state()) | prefixed("differences_", compared)

    def prepare(self, samples: Samples, steps: Steps, bind: Binder = partial) -> Callable[[], None]:
        """As `Screen.prepare`, with the channels checked before any missing temperature is filled in."""
        screen, check = self._prepare_screen(samples, steps, bind), self._channels.prepare(samples, steps, 0, bind)
        doubted_temperatures = self._channels.string["doubted_temperatures"]  # a view

        def run() -> None:
            lacks_temperature = screen()
            self.diagnoses, row = [], check()
            while row >= 0 and self.differences:
                if found := self.differences.close_bin():
                    self.diagnoses.append((row, found))
                row = self._channels.prepare(samples, steps, row)()
            if doubted_temperatures.item() and len(steps):
                self.temperature_c[:] = steps.temperature_c[-1]
            if lacks_temperature:
                self._stand_in(samples, steps)

        return run

    def _stand_in(self, samples: Samples, steps: Steps) -> None:
        super()._stand_in(samples, steps)
        if "temperature" not in self._cell.networks or not len(steps):
            return
        wanted = steps.temperature_source == FROM_AMBIENT
        needed = wanted.any(axis=1)
        edges = [0, *np.flatnonzero(needed[1:] != needed[:-1]) + 1, len(steps)]
        for first, end in pairwise(edges):
            self._thermometer = (self._thermometer or self._new_thermometer()) if needed[first] else None
            if self._thermometer:
                stretch, unsensed = steps[first:end], wanted[first:end]
                ambient_c = np.take_along_axis(stretch.temperature_c, unsensed.argmax(axis=1)[:, None], axis=1)
                in_ambient = replace(stretch, temperature_c=ambient_c.repeat(unsensed.shape[1], axis=1))
                stretch.temperature_c[...] += np.where(unsensed, self._thermometer.rise_k(in_ambient), 0)
        self.temperature_c[wanted[-1]] = steps.temperature_c[-1, wanted[-1]]

    def _new_thermometer(self) -> "Thermometer":
        from cellgauge.estimation.thermometer import Thermometer

        return Thermometer(self._cell, len(self.temperature_c))

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """`state`, and the thermometer's arrays while there is one."""
        others = self._thermometer.snapshot() if self._thermometer else {}
        return self.state() | prefixed(_PREFIX, others)

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a snapshot."""
        for name, array in self.state().items():
            copy_fields(snapshot.get(name), array)
        others = part_of(snapshot, _PREFIX)
        self._thermometer = self._new_thermometer() if others and "temperature" in self._cell.networks else None
        if self._thermometer:
            self._thermometer.restore(others)
