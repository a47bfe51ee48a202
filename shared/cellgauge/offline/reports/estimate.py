"""The page of `estimate --plot`: SOC with its band, and the voltage against the model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cellgauge.cell.simulation import simulate
from cellgauge.cell.tables import tabulate
from cellgauge.estimation.gauge import Estimates, Gauge
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.reports.page import MEASURED, MODEL, new_figure, paragraph, picture, telling_rows, write_page
from cellgauge.signals.samples import EXTREMES, Samples
from cellgauge.signals.screening import Screen

CELL_POINTS = 2000
"""About this many rows of each cell's SOC are kept."""


class Sketch:
    """What the page needs of each block of estimates: the pack's SOC, one cell in full, and a few rows of the others.

    That cell is the one which most often limits the string in the first block.
    """

    def __init__(self, gauge: Gauge, rows: int, gap_s: float) -> None:
        self._gauge, self._gap_s, self._stride, self._shown = gauge, gap_s, rows // CELL_POINTS + 1, 0
        self._samples: list[Samples] = []
        self._soc: list[Floats] = []
        """Each is (3, rows): the pack's SOC, its standard deviation, and the shown cell's SOC."""
        self._cells: list[Floats] = []
        """Each is (rows, 1 + cells): the time, and every cell's SOC."""

    def add(self, estimates: Estimates) -> Estimates:
        """Keep what the page needs of a block. Returns the block, so that it can be mapped over a stream."""
        if not self._samples:
            self._shown = int(np.bincount(estimates.pack.emptiest).argmax())
        self._samples.append(replace(estimates.samples.of_cell(self._shown), counter_ah=None))
        self._soc.append(np.array([estimates.pack.soc, estimates.pack.soc_std, estimates.soc[:, self._shown]]))
        rows = slice(None, None, self._stride)
        self._cells.append(np.column_stack([estimates.steps.time_s[rows], estimates.soc[rows]]))
        return estimates

    def write(self, path: Path, title: str) -> None:
        """Write the page, after the last block."""
        cell, spec, (pack_soc, soc_std, cell_soc) = self._gauge.cell, self._gauge.spec, np.hstack(self._soc)
        steps = Screen(1, cell.capacity_ah, self._gap_s)(Samples.joined(self._samples))
        model_v, voltage_v = simulate(tabulate(cell), steps, cell_soc), steps.voltage_v[:, 0]
        rows, first_s = telling_rows(voltage_v), np.nanmin(steps.time_s)
        hours, soc, band = (steps.time_s[rows] - first_s) / 3600, 100 * pack_soc[rows], 200 * soc_std[rows]
        figure = new_figure(9)
        charge, voltage, error, current = figure.subplots(4, sharex=True, height_ratios=[3, 3, 1.3, 1.3])
        charge.fill_between(hours, soc - band, soc + band, color=MODEL, alpha=0.2, lw=0, label="2 standard deviations")
        if spec.cells > 1:
            cells = np.vstack(self._cells)
            charge.plot((cells[:, 0] - first_s) / 3600, 100 * cells[:, 1:], color=MEASURED, lw=0.4, alpha=0.5)
        charge.plot(hours, soc, color=MODEL, label="SOC" if spec.cells == 1 else "Usable SOC of the string")
        charge.set(ylabel="SOC, %", ylim=(-2, 102))
        voltage.plot(hours, voltage_v[rows], color=MEASURED, lw=0.8, label="Measured")
        voltage.plot(hours, model_v[rows], color=MODEL, lw=0.8, label="Model at the estimated SOC")
        shown = f"{EXTREMES[self._shown].capitalize()} cell" if spec.sensed == "extremes" else f"Cell {self._shown + 1}"
        voltage.set(ylabel="Voltage, V" if spec.cells == 1 else f"{shown}, V")
        error.plot(hours, 1000 * (model_v - voltage_v)[rows], color=MODEL, lw=0.6)
        error.set(ylabel="Error, mV")
        current.plot(hours, steps.string["current_a"][rows], color=MEASURED, lw=0.6)
        current.set(ylabel="Current, A", xlabel="Time, h")
        charge.legend(loc="best")
        voltage.legend(loc="best")
        rmse_mv = 1000 * np.sqrt(np.nanmean((model_v - voltage_v) ** 2))
        summary = (
            f"SOC ends at {soc[-1]:.1f} %, give or take {band[-1]:.1f}. At the estimated SOC, the model of {cell.name}"
            f" is {rmse_mv:.0f} mV RMSE from the measured voltage. Over about 50 mV, fit a model to this cell."
        )
        write_page(path, title, [paragraph(summary), picture(figure, "SOC, voltage and current over time")])
