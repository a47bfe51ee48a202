"""The usable rows of a block, in the form that the report's collectors share."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellgauge.estimation.gauge import Estimates
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.screening import CELL_VOLTS


@dataclass(frozen=True)
class Readings:
    """Each array is (rows,) unless it says otherwise. NaN marks what is missing or impossible."""

    time_s: Floats
    step_s: Floats
    gap_s: Floats
    current_a: Floats
    logged_v: Floats
    """(rows, cells), as the BMS gave them."""
    trusted_v: Floats
    """(rows, cells), as the estimator used them."""
    temperature_c: Floats
    """(rows, cells), from sensors only."""
    soc: Floats
    soc_std: Floats
    bms_soc: Floats

    @classmethod
    def of(cls, estimates: Estimates) -> Self:
        steps, samples = estimates.steps, estimates.samples
        rows = np.flatnonzero(steps.pack["usable"])
        pack, logged_v = steps.pack[rows], samples.voltage_v[rows]
        unsensed = estimates.temperature_estimated[rows] | np.isnan(samples.temperature_c[rows])
        bms_soc = np.full(len(rows), np.nan) if samples.bms_soc is None else samples.bms_soc[rows]
        return cls(
            time_s=steps.time_s[rows],
            step_s=pack["step_s"],
            gap_s=pack["gap_s"],
            current_a=pack["current_a"],
            logged_v=np.where((logged_v > CELL_VOLTS[0]) & (logged_v < CELL_VOLTS[1]), logged_v, np.nan),
            trusted_v=steps.voltage_v[rows],
            temperature_c=np.where(unsensed, np.nan, steps.temperature_c[rows]),
            soc=estimates.pack.soc[rows],
            soc_std=estimates.pack.soc_std[rows],
            bms_soc=np.where((bms_soc >= 0) & (bms_soc <= 1), bms_soc, np.nan),
        )

    def __len__(self) -> int:
        return len(self.time_s)


def row_medians(values: Floats) -> Floats:
    """Of (rows, columns), without NaN. It is many times quicker than `numpy.nanmedian`, and silent on an empty row."""
    ordered, rows, count = np.sort(values, axis=1), np.arange(len(values)), np.isfinite(values).sum(axis=1)
    return (ordered[rows, (count - 1).clip(min=0) // 2] + ordered[rows, count // 2]) / 2
