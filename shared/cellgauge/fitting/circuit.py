"""From surveyed runs to a cell model: first guesses, the fit, and the SOC of runs that no full point places."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.cell.schema import Cell, Coverage
from cellgauge.cell.tables import tabulate
from cellgauge.fitting.parameters import Parameters, Structure, temperature_knots
from cellgauge.fitting.placing import best_start, full_if_nearly
from cellgauge.fitting.relaxation import Relaxations, fit_relaxations
from cellgauge.fitting.residuals import Residuals
from cellgauge.fitting.rough_ocv import rough_ocv
from cellgauge.fitting.runs import Run, Survey
from cellgauge.fitting.trust_region import solve
from cellgauge.numerics.arrays import Floats, Ints

SAMPLES = 60_000
"""About so many samples are compared with the model, however long the logs."""
ROUNDS = (3, 3, 6)
"""Of the solver: on the runs with a full point, then with the others' starts free, then with those settled."""
DYNAMIC_WEIGHT = 4.0
"""A drive cycle counts this many times as much as another log, so that many slow cycles do not outvote a few."""


@dataclass(frozen=True)
class FittedCircuit:
    """A fitted cell model, with the runs and the rests that it was fitted to."""

    cell: Cell
    runs: list[Run]
    """Each with the SOC that the fit settled on."""
    relaxations: Relaxations


def fit_circuit(survey: Survey, structure: Structure, name: str, on_round: Callable[[], None]) -> FittedCircuit:
    """Fit a model of this structure to the runs. `on_round` is called after each round of the solver."""
    problem = _Problem(survey, structure, name, on_round)
    known = [run.full_row is not None for run in survey.runs]
    runs = [run if placed else run.starting_at(0.5) for run, placed in zip(survey.runs, known, strict=True)]
    if not all(known):
        runs, tables = problem.solve(runs, ROUNDS[0], used=known), tabulate(problem.cell(runs))
        runs = [run if placed else best_start(tables, run) for run, placed in zip(runs, known, strict=True)]
        runs = problem.solve(runs, ROUNDS[1])
        runs = list(map(full_if_nearly, runs))
    runs = problem.solve(runs, ROUNDS[2])
    return FittedCircuit(problem.cell(runs), runs, problem.relaxations)


class _Problem:
    """The unknowns, carried from one pass of the solver to the next."""

    def __init__(self, survey: Survey, structure: Structure, name: str, on_round: Callable[[], None]) -> None:
        self._survey, self._name, self._on_round = survey, name, on_round
        self._rows, self._weight = _choose_samples(survey.runs)
        temperature_c = np.concatenate([r.temperature_c[rows] for r, rows in zip(survey.runs, self._rows, strict=True)])
        self._parameters = Parameters(structure, temperature_knots(temperature_c), len(survey.runs))
        self.relaxations = fit_relaxations(survey.runs, min(structure.branches, 2), survey.capacity_ah)
        ocv_v, self._ocv_trust = rough_ocv(survey.runs, self.relaxations.resistance_ohm.sum())
        self._values = self._guess = self._parameters.first_guess(ocv_v, self.relaxations, survey.capacity_ah)

    def solve(self, runs: list[Run], rounds: int, used: list[bool] | None = None) -> list[Run]:
        """Improve the unknowns, and return the runs with their SOC corrected."""
        at, residuals = self._parameters, Residuals(self._parameters, runs, self._rows)
        weight = self._weight * (np.array(used)[residuals.run] if used else 1)
        start_std = np.array([0.2 if run.full_row is None else 1e-5 for run in runs])
        self._values = solve(
            residuals,
            weight,
            self._values,
            self._guess,
            at.stiffness(self._guess, self._ocv_trust, start_std),
            rounds,
            self._on_round,
        )
        runs = [replace(run, soc=run.soc + start) for run, start in zip(runs, self._values[at.start_at], strict=True)]
        self._values[at.start_at] = 0
        return runs

    def cell(self, runs: list[Run]) -> Cell:
        def span(arrays: list[Floats]) -> tuple[float, float]:
            return round(float(min(map(np.min, arrays))), 2), round(float(max(map(np.max, arrays))), 2)

        coverage = Coverage(
            soc=span([run.soc.clip(0, 1) for run in runs]),
            temperature_c=span([run.temperature_c for run in runs]),
            current_a=span([run.current_a for run in runs]),
            slow_discharge=self._ocv_trust == 1,
        )
        return Cell(
            name=self._name,
            capacity_ah=float(f"{self._survey.capacity_ah:.6g}"),
            min_voltage_v=self._survey.min_voltage_v,
            max_voltage_v=self._survey.max_voltage_v,
            coverage=coverage,
            **self._parameters.cell_fields(self._values),
        )


def _choose_samples(runs: list[Run]) -> tuple[list[Ints], Floats]:
    """Samples of each run and their weights. A log counts the same however long and however often sampled."""
    logs = {run.log: sum(len(other) for other in runs if other.log == run.log) for run in runs}
    rows, weights = [], []
    for run in runs:
        known = np.flatnonzero(np.isfinite(run.voltage_v))
        share = len(run) / logs[run.log]
        moved = np.cumsum(np.abs(run.current_a[known]) * run.step_s[known])
        # Spread by both row and charge: rows favour the pulses that a tester logs densely, charge the long loads.
        spread = np.arange(1, len(known) + 1) / len(known) + moved / max(moved[-1], 1e-9)
        wanted = max(min(round(SAMPLES * share / len(logs)), len(known)), 1)
        places = (np.arange(wanted) + np.random.default_rng(0).random(wanted)) / wanted * spread[-1]
        chosen, counts = np.unique(np.append(known[np.searchsorted(spread, places)], known[0]), return_counts=True)
        rows.append(chosen)
        weights.append((DYNAMIC_WEIGHT if run.is_dynamic else 1) * share * counts / counts.sum())
    return rows, np.concatenate(weights)
