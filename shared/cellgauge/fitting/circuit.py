"""From surveyed runs to a cell model: first guesses, the fit, and the SOC of runs that no full point places."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.arrays import Floats, Ints
from cellgauge.cell.schema import Cell, Coverage
from cellgauge.cell.tables import tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.fitting.parameters import OCV_KNOTS, Parameters, Structure, temperature_knots
from cellgauge.fitting.placing import best_start, full_if_nearly
from cellgauge.fitting.relaxation import Relaxations, identify
from cellgauge.fitting.residuals import Residuals
from cellgauge.fitting.runs import Run, Survey
from cellgauge.fitting.trust_region import solve

SAMPLES = 60_000
"""About so many samples are compared with the model, however long the logs."""
ROUNDS = (3, 3, 6)
"""Of the solver: on the runs with a full point, then with the others' starts free, then with those settled."""
MIN_SOC_SPAN = 0.5
SETTLING_S = 600.0
LIVELY_WEIGHT = 4.0
"""A drive cycle counts this many times as much as another log, so that many slow cycles do not outvote a few."""


@dataclass(frozen=True)
class Circuit:
    cell: Cell
    runs: list[Run]
    """Each with the SOC that the fit settled on."""
    relaxations: Relaxations


def fit_circuit(survey: Survey, structure: Structure, name: str, on_round: Callable[[], None]) -> Circuit:
    problem = _Problem(survey, structure, name, on_round)
    known = [run.full_row is not None for run in survey.runs]
    runs = [run if placed else run.starting_at(0.5) for run, placed in zip(survey.runs, known, strict=True)]
    if not all(known):
        runs, tables = problem.solve(runs, ROUNDS[0], used=known), tabulate(problem.cell(runs))
        runs = [run if placed else best_start(tables, run) for run, placed in zip(runs, known, strict=True)]
        runs = problem.solve(runs, ROUNDS[1])
        runs = list(map(full_if_nearly, runs))
    runs = problem.solve(runs, ROUNDS[2])
    return Circuit(problem.cell(runs), runs, problem.relaxations)


class _Problem:
    """The unknowns, carried from one pass of the solver to the next."""

    def __init__(self, survey: Survey, structure: Structure, name: str, on_round: Callable[[], None]) -> None:
        self._survey, self._name, self._on_round = survey, name, on_round
        self._rows, self._weight = _choose_samples(survey.runs)
        temperature_c = np.concatenate([r.temperature_c[rows] for r, rows in zip(survey.runs, self._rows, strict=True)])
        self._parameters = Parameters(structure, temperature_knots(temperature_c), len(survey.runs))
        self.relaxations = identify(survey.runs, min(structure.branches, 2), survey.capacity_ah)
        ocv_v = _rough_ocv_v(survey, self.relaxations.resistance_ohm.sum())
        self._values = self._guess = self._parameters.first_guess(ocv_v, self.relaxations, survey.capacity_ah)

    def solve(self, runs: list[Run], rounds: int, used: list[bool] | None = None) -> list[Run]:
        """Improve the unknowns, and return the runs with their SOC corrected."""
        at, residuals = self._parameters, Residuals(self._parameters, runs, self._rows)
        weight = self._weight * (np.array(used)[residuals.run] if used else 1)
        start_std = np.array([0.2 if run.full_row is None else 1e-5 for run in runs])
        self._values = solve(
            residuals, weight, self._values, self._guess, at.stiffness(self._guess, start_std), rounds, self._on_round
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
        weights.append((LIVELY_WEIGHT if run.lively else 1) * share * counts / counts.sum())
    return rows, np.concatenate(weights)


def _rough_ocv_v(survey: Survey, resistance_ohm: float) -> Floats:
    """At each knot, the median voltage of the nearby samples that have had least load, smoothed.

    The fit keeps near this curve's shape, so it must not be ragged.
    """
    placed = [run for run in survey.runs if run.full_row is not None]
    columns = np.hstack([[run.soc, run.current_a, run.voltage_v, _recent_load_a(run)] for run in placed])
    soc, current_a, voltage_v, load_a = columns[:, np.isfinite(columns[2])]
    if np.ptp(soc.clip(0, 1)) < MIN_SOC_SPAN:
        raise CellgaugeError(
            f"The logs that show the cell full stop at SOC {soc.min():.2f}. Add a discharge from full to empty."
        )
    # Discharges come first, or the curve would hop between the two sides of the hysteresis.
    unfit_v = resistance_ohm * load_a + 0.05 * (current_a >= 0) * (soc < 0.998)
    nearest = [np.argpartition(5 * np.abs(soc - knot) + unfit_v, 9)[:9] for knot in OCV_KNOTS]
    ocv_v = np.array([np.median(voltage_v[near] - resistance_ohm * current_a[near]) for near in nearest])
    middle = (OCV_KNOTS > 0.15) & (OCV_KNOTS < 0.94)
    return np.maximum.accumulate(np.where(middle, np.convolve(ocv_v, [0.25, 0.5, 0.25], "same"), ocv_v))


def _recent_load_a(run: Run) -> Floats:
    """The size of the current, or of its mean over the last SETTLING_S, counted for more away from 25 C."""
    moved_as = np.cumsum(np.abs(run.current_a) * run.step_s)
    recent_as = moved_as - np.interp(run.time_s - SETTLING_S, run.time_s, moved_as)
    return np.maximum(np.abs(run.current_a), recent_as / SETTLING_S) * (1 + np.abs(run.temperature_c - 25) / 10)
