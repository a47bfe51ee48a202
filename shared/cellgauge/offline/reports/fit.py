"""The report of a fit: how well each log is matched, the parameters, and what the data did not cover."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps

from cellgauge.cell.schema import Cell
from cellgauge.fitting.fit import Fit
from cellgauge.fitting.runs import stretches
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.offline.reports.page import (
    MEASURED,
    MODEL,
    heading,
    new_figure,
    paragraph,
    picture,
    table,
    telling_rows,
    write_page,
)

SOC_EDGES = np.linspace(0, 1, 21)
"""The edges of the coverage map's columns."""
BAND_K = 10
"""The height of the coverage map's rows."""
MOST_LOGS_DRAWN = 60
"""Further logs are only listed in the table."""
_TRIALS = {
    "wrong_start": "A start 20 points wrong",
    "mid_run": "A start in mid-run with no guess",
    "parked": "The same, after a long rest",
    "offset": "An offset on the current sensor",
    "noise": "Noise and spikes",
    "aged": "More resistance, and a capacity 2 % off",
}


def write_report(path: Path, fit: Fit) -> None:
    """Write the page for a fit."""
    cell = fit.cell
    trials = [(_TRIALS[kind], f"{100 * rmse:.2f}") for kind, rmse in fit.trial_rmse.items()]
    parts = [
        paragraph(f"{cell.capacity_ah:.4g} Ah, {cell.min_voltage_v:g} to {cell.max_voltage_v:g} V."),
        *map(paragraph, fit.notes),
        heading("What the data did not cover"),
        *_coverage(fit),
        heading("SOC error"),
        paragraph("The default filter on the fitted logs, disturbed. Expect somewhat more on new ones."),
        table(["Trial", "Mean RMSE, points"], trials),
        heading("Parameters"),
        *_parameters(fit),
        heading("Fit of each log"),
        *_logs(fit),
    ]
    write_page(path, f"Fit of {cell.name}", parts)


def _coverage(fit: Fit) -> list[str]:
    soc, celsius, step_s = np.hstack([[run.soc.clip(0, 1), run.temperature_c, run.step_s] for run in fit.runs])
    low, high = np.floor(min(celsius.min(), -20) / BAND_K), np.floor(max(celsius.max(), 49) / BAND_K) + 1
    edges_c = BAND_K * np.arange(low, high + 1)
    minutes = np.histogram2d(celsius, soc, [edges_c, SOC_EDGES], weights=step_s / 60)[0]
    figure = new_figure(3.2)
    axes = figure.subplots()
    mesh = axes.pcolormesh(100 * SOC_EDGES, edges_c, np.ma.masked_equal(minutes, 0), norm="log", cmap="YlGnBu")
    axes.set(xlabel="SOC, %", ylabel="Temperature, °C")
    figure.colorbar(mesh, label="Minutes of data")
    gaps = [
        (f"{edge:g} to {edge + BAND_K:g} °C", _ranges(row == 0))
        for edge, row in zip(edges_c, minutes, strict=False)
        if not row.all()
    ]
    return [
        paragraph("Where the map is white there was no data, and the model extrapolates."),
        picture(figure, "Minutes of data over SOC and temperature"),
        table(["Temperature", "SOC with no data"], gaps),
    ]


def _ranges(missing: Flags) -> str:
    spans = 100 * SOC_EDGES[stretches(missing) + np.array([0, 1])]
    return "all" if missing.all() else ", ".join(f"{low:.0f} to {high:.0f} %" for low, high in spans)


def _parameters(fit: Fit) -> list[str]:
    cell: Cell = fit.cell
    soc = np.array(cell.soc)
    panels: list[tuple[str, Floats, Floats]] = [("OCV, V", np.array(cell.ocv.soc), np.array(cell.ocv.voltage_v))]
    for branch in cell.branches:
        name = f"Branch of {branch.time_constant_s:.4g} s" if branch.time_constant_s else "Ohmic resistance"
        panels.append((f"{name}, mΩ", soc, 1000 * np.array(branch.resistance_ohm)))
    if cell.hysteresis:
        panels.append(("Hysteresis, mV", soc, 1000 * np.array(cell.hysteresis.voltage_v)))
    figure = new_figure(2.7 * ((len(panels) + 3) // 4))
    colours = colormaps["coolwarm"](np.interp(cell.temperature_c, [-20, 12, 14, 45], [0, 0.3, 0.65, 1]))
    for number, (title, knots, rows) in enumerate(panels):
        axes = figure.add_subplot((len(panels) + 3) // 4, 4, number + 1)
        for row, colour, celsius in zip(rows, colours, cell.temperature_c, strict=True):
            axes.plot(100 * knots, row, color=colour, label=f"{celsius:.0f} °C")
        axes.set(title=title, xlabel="SOC, %", yscale="log" if number else "linear")
    figure.axes[0].legend(fontsize="x-small")
    others = [("Rests after pulses that gave first values", str(fit.relaxations.count))]
    if cell.diffusion and cell.core_heating and cell.hysteresis:
        others += [
            ("Diffusion time constant", f"{cell.diffusion.time_constant_s:.3g} s"),
            ("Diffusion lead, cold to warm", ", ".join(f"{lead:.3g}" for lead in cell.diffusion.lead_s) + " s"),
            ("Core heating time constant", f"{cell.core_heating.time_constant_s:.3g} s"),
            ("Charge that reverses hysteresis", f"{200 / cell.hysteresis.rate:.3g} % of the capacity"),
        ]
    return [picture(figure, "The tables over SOC, a line for each temperature"), table(["Other", "Value"], others)]


def _logs(fit: Fit) -> list[str]:
    rmse_v = fit.rmse_v()
    names = list(rmse_v)[:MOST_LOGS_DRAWN]
    figure = new_figure(2.0 * ((len(names) + 2) // 3) + 0.4)
    rows = []
    for number, name in enumerate(rmse_v):
        runs = [(run, model_v) for run, model_v in zip(fit.runs, fit.model_v, strict=True) if run.log == name]
        arrays = [[run.step_s, run.voltage_v, model_v, run.soc, run.temperature_c] for run, model_v in runs]
        step_s, voltage_v, model_v, soc, celsius = np.hstack(arrays)
        placed = "fitted" if all(run.full_row is None for run, _ in runs) else "from a full point"
        spans = (
            f"{100 * max(soc.min(), 0):.0f} to {100 * min(soc.max(), 1):.0f}",
            f"{celsius.min():.0f} to {celsius.max():.0f}",
        )
        rows.append((name, f"{1000 * rmse_v[name]:.1f}", *spans, placed))
        if name in names:
            axes, drawn = figure.add_subplot((len(names) + 2) // 3, 3, number + 1), telling_rows(voltage_v, 400)
            for values, colour, label in ((voltage_v, MEASURED, "Measured"), (model_v, MODEL, "Model")):
                axes.plot(np.cumsum(step_s)[drawn] / 3600, values[drawn], color=colour, lw=0.6, label=label, alpha=0.8)
            axes.set_title(f"{name[-26:]}: {1000 * rmse_v[name]:.0f} mV", fontsize="medium", parse_math=False)
    figure.axes[0].legend(fontsize="x-small")
    figure.supxlabel("Time, h")
    figure.supylabel("Voltage, V")
    header = ["Log", "RMSE, mV", "SOC, %", "Temperature, °C", "SOC is"]
    return [table(header, rows), picture(figure, "Measured and modelled voltage of each log")]
