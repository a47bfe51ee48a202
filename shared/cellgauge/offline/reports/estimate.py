"""The page of `estimate --plot`: SOC with its band, and the voltage against the model."""

from pathlib import Path

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import simulate
from cellgauge.cell.tables import tabulate
from cellgauge.estimation.gauge import Estimates
from cellgauge.logs.log import Log
from cellgauge.offline.reports.page import MEASURED, MODEL, new_figure, paragraph, picture, telling_rows, write_page
from cellgauge.signals.screening import Screen


def write_plot(path: Path, log: Log, cell: Cell, estimates: Estimates, gap_s: float) -> None:
    """For a string, the voltage drawn is that of the cell which most often limits it."""
    shown = int(np.bincount(estimates.pack.emptiest).argmax())
    steps = Screen(1, cell.capacity_ah, gap_s)(log.samples.of_cell(shown))
    model_v, voltage_v = simulate(tabulate(cell), steps, estimates.soc[:, shown]), steps.voltage_v[:, 0]
    rows = telling_rows(voltage_v)
    hours = (steps.time_s[rows] - np.nanmin(steps.time_s)) / 3600
    soc, band = 100 * estimates.pack.soc[rows], 200 * estimates.pack.soc_std[rows]
    figure = new_figure(9)
    charge, voltage, error, current = figure.subplots(4, sharex=True, height_ratios=[3, 3, 1.3, 1.3])
    charge.fill_between(hours, soc - band, soc + band, color=MODEL, alpha=0.2, lw=0, label="2 standard deviations")
    if log.samples.cells > 1:
        charge.plot(hours, 100 * estimates.soc[rows], color=MEASURED, lw=0.4, alpha=0.5)
    charge.plot(hours, soc, color=MODEL, label="SOC" if log.samples.cells == 1 else "Usable SOC of the string")
    charge.set(ylabel="SOC, %", ylim=(-2, 102))
    voltage.plot(hours, voltage_v[rows], color=MEASURED, lw=0.8, label="Measured")
    voltage.plot(hours, model_v[rows], color=MODEL, lw=0.8, label="Model at the estimated SOC")
    voltage.set(ylabel="Voltage, V" if log.samples.cells == 1 else f"Cell {shown + 1}, V")
    error.plot(hours, 1000 * (model_v - voltage_v)[rows], color=MODEL, lw=0.6)
    error.set(ylabel="Error, mV")
    current.plot(hours, steps.pack["current_a"][rows], color=MEASURED, lw=0.6)
    current.set(ylabel="Current, A", xlabel="Time, h")
    charge.legend(loc="best")
    voltage.legend(loc="best")
    rmse_mv = 1000 * np.sqrt(np.nanmean((model_v - voltage_v) ** 2))
    summary = (
        f"SOC ends at {soc[-1]:.1f} %, give or take {band[-1]:.1f}. At the estimated SOC, the model of {cell.name} is"
        f" {rmse_mv:.0f} mV RMSE from the measured voltage. Over about 50 mV, fit a model to this cell."
    )
    write_page(path, log.name, [paragraph(summary), picture(figure, "SOC, voltage and current over time")])
