"""The whole fit: logs in, a tuned cell out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import simulate
from cellgauge.cell.tables import tabulate
from cellgauge.errors import CellgaugeError, choices
from cellgauge.filters.catalogue import method_named
from cellgauge.fitting.circuit import fit_circuit
from cellgauge.fitting.parameters import STRUCTURES
from cellgauge.fitting.relaxation import Relaxations
from cellgauge.fitting.runs import Run, survey
from cellgauge.fitting.trials import make_trials
from cellgauge.fitting.tuning import tuned
from cellgauge.logs.log import Log
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

TUNED = ("default", "ekf")
"""The filters that `fit` tunes. The papers' other filters use the tuning of `ekf`, until `tune` gives them their
own."""
POOR_FIT_V = 0.1
"""A log with a larger RMSE gets a warning. Set by hand."""


@dataclass(frozen=True)
class Fit:
    """A fitted and tuned cell, with what shows how well it fits."""

    cell: Cell
    runs: list[Run]
    model_v: list[Floats]
    """The fitted model's voltage along each run."""
    relaxations: Relaxations
    trial_rmse: dict[str, float]
    """The default filter's mean SOC error in each kind of trial on these runs."""
    notes: list[str]

    def rmse_v(self) -> dict[str, float]:
        """The model's RMS error of voltage, by the log's name."""
        errors: dict[str, list[Floats]] = {}
        for run, model_v in zip(self.runs, self.model_v, strict=True):
            errors.setdefault(run.log, []).append(model_v - run.voltage_v)
        return {log: float(np.sqrt(np.nanmean(np.concatenate(parts) ** 2))) for log, parts in errors.items()}


def fit_cell(
    logs: Sequence[Log],
    name: str,
    capacity_ah: float | None = None,
    *,
    model: str = "extended",
    gap_s: float = GAP_S,
    progress: Callable[[str], None] = lambda stage: None,
) -> Fit:
    """Fit a cell model to laboratory logs, and tune its filters.

    `capacity_ah` is found from the logs unless it is given. `model` is a key of `STRUCTURES`. `progress` is called with
    a stage's name as it starts, and again as it goes on.
    """
    if model not in STRUCTURES:
        raise CellgaugeError(f"There is no model named {model!r}. {choices(model, STRUCTURES)}")
    progress("Finding full points, rests and pulses")
    found = survey(logs, capacity_ah, gap_s)
    progress("Fitting the tables")
    circuit = fit_circuit(found, STRUCTURES[model], name, lambda: progress("Fitting the tables"))
    tables = tabulate(circuit.cell)
    progress("Tuning the filters")
    tuning = {
        each: tuned(method_named(each), tables, circuit.runs, lambda: progress("Tuning the filters")) for each in TUNED
    }
    rmse: dict[str, list[float]] = {}
    for trial in make_trials(tables, circuit.runs):
        error, _ = trial.estimate(method_named("default"), tables, tuning["default"])
        rmse.setdefault(trial.kind, []).append(float(np.sqrt(np.mean(error**2))))
    fit = Fit(
        circuit.cell.model_copy(update={"tuning": tuning}),
        circuit.runs,
        [simulate(tables, run.steps(), run.soc) for run in circuit.runs],
        circuit.relaxations,
        {kind: float(np.mean(errors)) for kind, errors in rmse.items()},
        found.notes,
    )
    fit.notes.extend(_warnings(fit, {log.name for log in logs}))
    return fit


def _warnings(fit: Fit, given: set[str]) -> list[str]:
    """What the logs left unknown, and the test that would tell."""
    coverage, rmse_v = fit.cell.coverage, fit.rmse_v()
    notes = [f"{log}: has too few usable samples, and was left out." for log in sorted(given - rmse_v.keys())]
    notes += [
        f"{log}: the model is {1000 * error:.0f} mV off. Check that this is the same cell, at the same age."
        for log, error in rmse_v.items()
        if error > POOR_FIT_V
    ]
    if coverage.soc[0] > 0.1:
        notes.append(f"No log goes below SOC {coverage.soc[0]:.2f}. Add a slow discharge to empty.")
    if not coverage.slow_discharge:
        notes.append("No log is a slow discharge, so empty is where the load reached the cut-off. Add one at C/20.")
    if np.ptp([np.median(run.temperature_c) for run in fit.runs]) < 10:
        notes.append(
            "All logs are at about one temperature. Add a drive cycle or pulse test in the cold, if it matters."
        )
    if coverage.current_a[1] < 0.02 * fit.cell.capacity_ah:
        notes.append("No log charges the cell, so hysteresis and the charge power limit are unknown. Add a charge.")
    if fit.relaxations.count == 0 and -coverage.current_a[0] < fit.cell.capacity_ah / 5:
        notes.append("No log has a real load, so the resistances are guesses. Add a pulse test or a drive cycle.")
    return notes
