"""A fitted cell as a stand-in for its whole chemistry, with filters tuned for cells that are only like it."""

from dataclasses import replace

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import load_voltage_v
from cellgauge.cell.tables import Tables, tabulate
from cellgauge.fitting.fit import Fit, tune_filters
from cellgauge.fitting.runs import Run
from cellgauge.fitting.trials import make_trials

RESISTANCE = (0.6, 2.5)
"""How resistance times capacity is taken to range among makes, as a multiple of the fitted cell's."""
CURVE_KNOTS = np.linspace(0, 1, 5)
MAKES = 40
CURVE_STD_V = 0.01
"""About what the band allows for in a cell's own curve."""


def stand_in(fit: Fit, name: str, curve_std_v: float) -> tuple[Cell, list[Run]]:
    """The cell, and the runs that it was tuned on. `curve_std_v` is how far one make's OCV lies from another's."""
    tables, rng = tabulate(fit.cell), np.random.default_rng(0)
    runs = [_of_another_make(tables, run, curve_std_v, rng) for run in fit.runs * (MAKES // len(fit.runs) + 1)]
    tuning = tune_filters(tables, make_trials(tables, runs), lambda: None)
    tuning["default"]["band_of_stray"] = round(float(np.hypot(1, curve_std_v / CURVE_STD_V)), 1)
    return fit.cell.model_copy(update={"name": name, "scalable": True, "tuning": tuning, "networks": {}}), runs


def _of_another_make(tables: Tables, run: Run, curve_std_v: float, rng: np.random.Generator) -> Run:
    grown_v = (np.exp(rng.uniform(*np.log(RESISTANCE))) - 1) * load_voltage_v(tables, run.steps(), run.soc)
    curve_v = np.interp(run.soc, CURVE_KNOTS, rng.normal(0, curve_std_v, len(CURVE_KNOTS)))
    return replace(run, voltage_v=run.voltage_v + grown_v + curve_v)
