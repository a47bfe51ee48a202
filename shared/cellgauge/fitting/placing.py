"""Finding the SOC along runs that no full point places, by a cell model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import simulate
from cellgauge.cell.tables import Tables, tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.fitting.runs import Run, runs_of_cell
from cellgauge.fitting.trust_region import ROBUST_V
from cellgauge.logs.log import Log

NEARLY_FULL = 0.95
"""A discharge whose start is fitted above this is taken to start full, as tests do."""


def best_start(tables: Tables, run: Run) -> Run:
    """The run with the initial SOC at which the model's voltage fits it best."""
    steps, moved = run.steps(), run.charge_ah / run.capacity_ah
    lowest, highest = -moved.min() - 0.01, 1.01 - moved.max()

    def misfit(soc: float) -> float:
        return float(np.nanmean(np.hypot(simulate(tables, steps, soc + moved) - run.voltage_v, ROBUST_V)))

    rough = min(np.linspace(lowest, max(highest, lowest), 41), key=misfit)
    return run.starting_at(minimize_scalar(misfit, bounds=(rough - 0.025, rough + 0.025), options={"xatol": 1e-3}).x)


def full_if_nearly(run: Run) -> Run:
    """The run starting at SOC 1, if it is a discharge whose start was fitted above `NEARLY_FULL`."""
    starts_full = run.full_row is None and run.soc[0] >= NEARLY_FULL and run.soc[-1] < run.soc[0]
    return replace(run.starting_at(1.0), full_row=0) if starts_full else run


def place(logs: Sequence[Log], cell: Cell, gap_s: float) -> list[Run]:
    """The logs of a known cell as runs, each with its SOC."""
    tables, runs = tabulate(cell), runs_of_cell(logs, cell.capacity_ah, cell.max_voltage_v, gap_s)
    if not any(np.ptp(run.charge_ah) > 0.1 * cell.capacity_ah for run in runs):
        raise CellgaugeError(f"No log moves a tenth of this cell's {cell.capacity_ah:.3g} Ah. Add a drive cycle.")
    return [full_if_nearly(best_start(tables, run)) if run.full_row is None else run for run in runs]
