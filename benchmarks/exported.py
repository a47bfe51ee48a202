"""Exported cells run in PyBaMM, beside cellgauge's own model and measurement. It rewrites docs/integrations.md."""

import os
import runpy
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.drives import drives
from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.simulation import counted_soc, simulate
from cellgauge.cell.tables import tabulate
from cellgauge.cell.thevenin import as_pybamm
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import Screen

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

RUNS = [
    ("samsung-30t", "udds", 25),
    ("samsung-30t", "us06", 0),
    ("panasonic-18650pf", "us06", 25),
    ("a123-lfp", "dynamic", 15),
]
START_SOC, LAST_SOC = 0.9999, 0.15


def pybamm_voltage_v(module: Mapping[str, Any], samples: Samples, soc: float) -> Floats:
    """At each sample. As in a log, a current holds for the interval before its time."""
    import pybamm

    time_s, kelvin = samples.time_s - samples.time_s[0], samples.temperature_c[:, 0] + 273.15
    changes = np.flatnonzero(np.diff(samples.current_a))
    edges_s = np.r_[0, np.column_stack([time_s[changes] + 1e-4, time_s[changes] + 2e-4]).ravel(), time_s[-1] + 1]
    levels_a = -samples.current_a[np.r_[0, changes + 1]].repeat(2)
    values, model = module["get_parameter_values"](), module["get_model"]()
    values["Current function [A]"] = pybamm.Interpolant(edges_s, levels_a, pybamm.t)
    values["Ambient temperature [K]"] = lambda t: pybamm.Interpolant(time_s, kelvin, t)
    values.update({"Initial SoC": soc, "Initial temperature [K]": kelvin[0]})
    model.events = []
    stops_s = np.r_[edges_s[:-1], time_s[-1]]
    solution = pybamm.Simulation(model, parameter_values=values).solve(stops_s, t_interp=time_s)
    return np.interp(time_s, solution.t, solution["Voltage [V]"].entries)


def main() -> None:
    rows = []
    for name, run, ambient_c in RUNS:
        cell = load_cell(name)
        drive = next(each for each in drives(name) if (each.name, each.ambient_c) == (run, ambient_c))
        samples = drive.samples[: int((drive.soc > LAST_SOC).sum())]
        rising = np.r_[True, np.diff(samples.time_s) > 0.01]
        samples = Samples(
            *(each[rising] for each in (samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c))
        )
        steps = Screen(1, cell.capacity_ah)(samples)
        samples.temperature_c[:] = steps.temperature_c
        ours_v = simulate(tabulate(cell), steps, counted_soc(steps, START_SOC, cell.capacity_ah))
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "cell.py")).write_text(as_pybamm(cell, ambient_c, "discharge"), "utf-8")
            theirs_v = pybamm_voltage_v(runpy.run_path(str(path)), samples, START_SOC)
        pairs = (theirs_v, ours_v), (theirs_v, samples.voltage_v[:, 0]), (ours_v, samples.voltage_v[:, 0])
        rows.append([f"`{name}`", f"{run}, {ambient_c} °C", *(1000 * np.sqrt(np.mean((a - b) ** 2)) for a, b in pairs)])
    titles = ["Cell", "Run", "PyBaMM from cellgauge", "PyBaMM from measured", "cellgauge from measured"]
    publish("integrations.md", "pybamm", pd.DataFrame(rows, columns=titles), digits=1)


if __name__ == "__main__":
    main()
