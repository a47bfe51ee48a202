"""Resistance, measured where the current steps: how far the voltage moves, over how far the cell's model does.

The ratio leaves out what temperature, SOC and the sample period do to a plain dV/dI. It uses no filter's state.

The constants were set by hand during development.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import AS_MEASURED, evaluate_ecm, new_ecm_state, propagate_ecm
from cellgauge.cell.reading import read_soc
from cellgauge.cell.tables import CellConstants, Tables
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled, subroutine
from cellgauge.signals.screening import Steps

STEP_C_RATE = 0.2
"""The smallest change of current that is a step."""
LONGEST_S = 60.0
"""The longest time that a step takes."""
APART_S = 30.0
"""For this long after a measured step, others are passed over."""
LOWEST_SOC = 0.25
"""Below it, resistance depends too much on an SOC that one voltage cannot tell."""
PLAUSIBLE_RATIO = (0.2, 8.0)
"""A step whose ratio lies outside this range is passed over."""
LAST_V, PRODUCTS, SQUARES = range(3)


class StepResistance:
    """Each cell's resistance over the model's, gathered over a cycle."""

    def __init__(self, tables: Tables, cells: int) -> None:
        self._tables, self._ecm_states, self._cells = tables, np.repeat(new_ecm_state(), 2), np.zeros((3, cells))
        self._pack = np.zeros(1, [("last_a", "f8"), ("wait_s", "f8")])
        self._cells[LAST_V] = np.nan

    def add_steps(self, steps: Steps) -> None:
        """Add the steps of current in a block of samples to the regression."""
        _add_steps(
            self._tables, self._ecm_states, self._pack, self._cells, steps.string, steps.voltage_v, steps.temperature_c
        )

    def close(self) -> Floats:
        """Each cell's ratio since the last call, by least squares. NaN where no step could be measured."""
        products, squares = self._cells[PRODUCTS:].copy()
        self._cells[PRODUCTS:] = 0
        return products / np.where(squares > 0, squares, np.nan)

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return {"step_loads": self._ecm_states, "step_pack": self._pack, "step_cells": self._cells}


@subroutine
def _modelled_v(tables: Tables, ecm_states: Records, side: int, side_v: float, temperature_c: float) -> float:
    """SOC is read on the side of the step with less current: under load, an empty cell can pass for a fuller one."""
    low, high = read_soc(tables, ecm_states[side], side_v, temperature_c, 0.01, 0.3)
    before = evaluate_ecm(tables, ecm_states[0], (low + high) / 2, temperature_c, AS_MEASURED)
    after = evaluate_ecm(tables, ecm_states[1], (low + high) / 2, temperature_c, AS_MEASURED)
    return after.fast_v + after.slow_v - before.fast_v - before.slow_v if low > LOWEST_SOC else math.nan


@compiled
def _add_steps(
    tables: Tables, ecm_states: Records, packs: Records, cells: Floats,
    steps: Records, voltage_v: Floats, temperature_c: Floats,
) -> None:  # fmt: skip
    constants: CellConstants = tables.constants[0]
    pack = packs[0]
    for row in range(len(steps)):
        step = steps[row]
        if not step.usable:
            continue
        pack.wait_s -= step.step_s + step.gap_s
        large = abs(step.current_a - pack.last_a) >= STEP_C_RATE * constants.capacity_ah
        measured = large and pack.wait_s <= 0 and step.gap_s == 0 and step.step_s <= LONGEST_S
        if measured:
            ecm_states[0], pack.wait_s = ecm_states[1], APART_S
        propagate_ecm(constants, ecm_states[1], step)
        for cell in range(cells.shape[1] if measured else 0):
            moved_v = voltage_v[row, cell] - cells[LAST_V, cell]
            if not math.isnan(moved_v):
                side = int(abs(step.current_a) < abs(pack.last_a))
                modelled_v = _modelled_v(
                    tables, ecm_states, side, cells[LAST_V, cell] + side * moved_v, temperature_c[row, cell]
                )
                if PLAUSIBLE_RATIO[0] < moved_v / modelled_v < PLAUSIBLE_RATIO[1]:
                    cells[PRODUCTS, cell] += moved_v * modelled_v
                    cells[SQUARES, cell] += modelled_v**2
        for cell in range(cells.shape[1]):
            cells[LAST_V, cell] = voltage_v[row, cell]
        pack.last_a = step.current_a
