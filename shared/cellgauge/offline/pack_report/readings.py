"""The usable rows of a block, in the form that the report's collectors share."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellgauge.estimation.gauge import Estimates
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.signals.screening import CELL_VOLTS, SET_ASIDE, WRONG_TEMPERATURE


@dataclass(frozen=True)
class Readings:
    """A block's usable rows. Arrays are (rows,) unless noted. NaN marks what is missing or impossible."""

    time_s: Floats
    step_s: Floats
    gap_s: Floats
    current_a: Floats
    moved_ah: Floats
    """In the step that ends with the row. Positive when charging."""
    logged_v: Floats
    """(rows, cells), as the BMS gave them."""
    is_doubted: Flags
    """(rows, cells): where the sensor checks set that voltage aside."""
    temperature_c: Floats
    """(rows, cells), from sensors that are believed."""
    doubted_c: Floats
    """The highest temperature that was not believed."""
    soc: Floats
    soc_std: Floats
    bms_soc: Floats

    @classmethod
    def of(cls, estimates: Estimates) -> Self:
        """The usable rows of a block of estimates."""
        steps, samples = estimates.steps, estimates.samples
        rows = np.flatnonzero(steps.string["usable"])
        pack, logged_v = steps.string[rows], samples.voltage_v[rows]
        logged_c, faults = samples.temperature_c[rows], steps.faults[rows]
        is_wrong = (faults & WRONG_TEMPERATURE) > 0
        unsensed = estimates.temperature_estimated[rows] | np.isnan(logged_c) | is_wrong
        bms_soc = np.full(len(rows), np.nan) if samples.bms_soc is None else samples.bms_soc[rows]
        return cls(
            time_s=steps.time_s[rows],
            step_s=pack["step_s"],
            gap_s=pack["gap_s"],
            current_a=pack["current_a"],
            moved_ah=pack["mean_a"] * pack["step_s"] / 3600,
            logged_v=np.where((logged_v > CELL_VOLTS[0]) & (logged_v < CELL_VOLTS[1]), logged_v, np.nan),
            is_doubted=(faults & SET_ASIDE) > 0,
            temperature_c=np.where(unsensed, np.nan, steps.temperature_c[rows]),
            doubted_c=np.fmax.reduce(np.where(is_wrong, logged_c, np.nan), axis=1),
            soc=estimates.pack.soc[rows],
            soc_std=estimates.pack.soc_std[rows],
            bms_soc=np.where((bms_soc >= 0) & (bms_soc <= 1), bms_soc, np.nan),
        )

    def __len__(self) -> int:
        return len(self.time_s)


def row_medians(values: Floats) -> Floats:
    """Each row's median, ignoring NaN. It is many times quicker than `numpy.nanmedian`, and silent on an empty row."""
    ordered, rows, count = np.sort(values, axis=1), np.arange(len(values)), np.isfinite(values).sum(axis=1)
    return (ordered[rows, (count - 1).clip(min=0) // 2] + ordered[rows, count // 2]) / 2
