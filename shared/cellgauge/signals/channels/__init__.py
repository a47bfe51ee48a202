"""Each voltage and temperature channel, checked against its age, its neighbours and the string. No model is used.

docs/sensors.md gives the rules. The constants of this package were set by hand, on faults added to measured drive
cycles, and so that the real packs of docs/alerts.md stay quiet.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import Binder, compiled
from cellgauge.signals.channels.age import check_ages
from cellgauge.signals.channels.comparing import add_to_bin, follow_extremes, is_bin_full, take_off_offsets
from cellgauge.signals.channels.count import check_count
from cellgauge.signals.channels.neighbours import check_neighbours
from cellgauge.signals.channels.state import ACCEPTED_AH, ROWS, STRING
from cellgauge.signals.channels.temperatures import check_temperatures
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import NOT_REPORTED, Steps

MIN_CELLS_TO_COMPARE = 3
"""With fewer, there is no telling which is the odd one."""


class Channels:
    """What is remembered of each channel. With `extremes`, the three are the mean, the lowest and the highest cell."""

    def __init__(self, cells: int, rated_ah: float, extremes: bool) -> None:
        self.string: Records = np.zeros(1, STRING)
        self.cells, self._faults = np.zeros((ROWS, cells)), np.zeros(cells, np.int8)
        self.cells[ACCEPTED_AH] = -np.inf
        self._rated_ah, self._extremes = float(rated_ah), extremes

    def prepare(self, samples: Samples, steps: Steps, first: int, bind: Binder = partial) -> Callable[[], int]:
        """A call that checks and mends screened steps from row `first`.

        The call returns the row before which a bin was full, or -1 once it has checked all the steps.
        """
        string_v = NOT_REPORTED if samples.string_v is None else samples.string_v
        return bind(
            _check, self.string, self.cells, self._faults, self._rated_ah, self._extremes, first, string_v,
            samples.temperature_c, steps.string, steps.voltage_v, steps.temperature_c, steps.faults,
        )  # fmt: skip

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return {"string": self.string, "cells": self.cells, "faults": self._faults}


@compiled
def _check(
    strings: Records, cells: Floats, faults: NDArray[np.int8], rated_ah: float, extremes: bool, first: int,
    string_v: Floats, sensed_c: Floats, steps: Records, voltage_v: Floats, temperature_c: Floats,
    found: NDArray[np.int8],
) -> int:  # fmt: skip
    string, count = strings[0], len(faults)
    for row in range(first, len(steps)):
        step, volts = steps[row], voltage_v[row]
        if step.usable:
            if is_bin_full(string, step, rated_ah):
                return row
            string.clock_s += step.step_s + step.gap_s
            string.moved_ah += abs(step.mean_a) * step.step_s / 3600
            missing = check_ages(string, cells, faults, step, volts, rated_ah)
            if count >= MIN_CELLS_TO_COMPARE:
                total_v = string_v[row] if len(string_v) and not (missing or extremes) else math.nan
                level_v = check_neighbours(string, cells, faults, step, volts, total_v, rated_ah, extremes)
                if extremes:
                    follow_extremes(string, cells, faults, step, volts)
                elif not math.isnan(level_v):
                    add_to_bin(string, cells, step, volts, level_v, rated_ah)
                if string.has_offsets:
                    take_off_offsets(cells, volts)
            check_temperatures(string, cells, faults, step, volts, missing, sensed_c[row], temperature_c[row])
            check_count(string, cells, step, volts, rated_ah)
            string.last_a, string.sensor_std = step.current_a, step.sensor_std
        step.sensor_std = string.sensor_std = max(string.sensor_std, step.sensor_std)
        of_row = found[row]
        for cell in range(count):
            of_row[cell] = faults[cell]
    return -1
