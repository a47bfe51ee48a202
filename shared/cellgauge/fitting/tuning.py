"""Choosing a filter's settings, and calibrating its `soc_std`, on trials made from the training logs.

The constants were set by hand during development.
"""

import itertools
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import erf

from cellgauge.cell.tables import Tables
from cellgauge.errors import CellgaugeError
from cellgauge.filters.base import Method
from cellgauge.fitting.runs import Run
from cellgauge.fitting.trials import MAX_STEPS, Trial, make_trials
from cellgauge.fitting.tsga import tsga
from cellgauge.numerics.arrays import Floats

POWER = 1.5
"""The cost is the mean of the trials' RMSEs to this power, so that a bad run counts for more."""
GAUSS_NEWTON_ROUNDS = 12
"""The number of rounds, each on new trials."""
AVERAGED_ROUNDS = 8
"""The number of last rounds whose results are averaged."""
DAMPINGS = (0.0, 0.01, 0.05, 0.3)
"""The Levenberg-Marquardt dampings that each round tries."""
STRIDE = 3.0
"""Each step is also tried this many times as long, because a jump in one trial swells the curvature."""
NUDGE = 0.35
"""Of a setting's logarithm, to find its effect. It is large, so as to step over the filters' own thresholds."""
PULL = 0.003
"""The share of the cost that a setting must save to stray a factor e from its default. Few logs overfit easily."""
TREES = 16
"""TSGA's population."""
ROUNDS = 10
"""TSGA's generations."""
TSGA_STEPS = 150_000
"""The steps in all of TSGA's trials together. It tries some 500 points, so it gets fewer than Gauss-Newton."""
COVERED = 0.97
"""The share of training errors to lie within 2 `soc_std`, before the margin."""
BAND_DRAWS = 3
"""Of trials. In a single one, two runs that happen to go astray would set the band."""
MARGIN = 1.3
"""The model was fitted to the same logs, so errors on others are larger."""
BAND_SCALES = np.geomspace(0.25, 4, 30)
"""The values of `band_scale` that calibration tries."""
BAND_FLOORS = np.geomspace(0.001, 0.03, 20)
"""The values of `band_floor` that calibration tries."""


class Problem:
    """A filter on some trials. A point holds the logarithm of each setting that has a range."""

    def __init__(self, method: Method, tables: Tables, trials: list[Trial], start: Mapping[str, float]) -> None:
        self._method, self._tables, self._trials, self._given = method, tables, trials, dict(start)
        free = {name: each for name, each in method.settings.items() if not math.isnan(each.low)}
        if not free:
            raise CellgaugeError(f"The filter {method.name} has nothing to tune.")
        self._names = list(free)
        rows = [(start.get(name, each.default), each.low, each.high) for name, each in free.items()]
        given, low, high = np.array(rows).T
        self.start, self.low, self.high = np.log([given.clip(low, high), low, high])

    def errors(self, points: Floats) -> Floats:
        """SOC's errors, as (points, trials, scored moments)."""
        return self._outcomes_at(points)[0]

    def residuals(self, points: Floats) -> Floats:
        """The errors, and for a filter whose band is calibrated, each moment's CRPS after them.

        By errors alone, a search buys a quick recovery from a poor start with a band that is too wide after a good one.
        """
        error, std = self._outcomes_at(points)
        return np.concatenate([error, crps(error, std)], axis=2) if "band_scale" in self._method.settings else error

    def costs(self, points: Floats) -> Floats:
        """A mean RMSE for each point."""
        return np.mean(np.mean(self.errors(points) ** 2, axis=2) ** (POWER / 2), axis=1) ** (1 / POWER)

    def costs_in_cube(self, shares: Floats) -> Floats:
        """`costs`, for points given as shares of each setting's range."""
        return self.costs(self.low + shares * (self.high - self.low))

    def tuning_at(self, point: Floats) -> dict[str, float]:
        """The settings at a point as the cell file stores them, with `soc_std` calibrated if the filter allows."""
        tuning = self._given | dict(zip(self._names, np.exp(point), strict=True))
        if "band_scale" in self._method.settings:
            bare = {name: float(name == "band_scale") for name in self._method.settings if name.startswith("band_")}
            error, std = self._outcomes(tuning | bare, 1)[:, 0]
            tuning["band_scale"], tuning["band_floor"] = _band(error, std, [trial.kind for trial in self._trials])
        return {name: float(f"{value:.3g}") for name, value in tuning.items()}

    def _outcomes_at(self, points: Floats) -> Floats:
        return self._outcomes(dict(zip(self._names, np.exp(points).T, strict=True)), len(points))

    def _outcomes(self, tuning: Mapping[str, Floats | float], rivals: int) -> Floats:
        def run(trial: Trial) -> Floats:
            return trial.estimate(self._method, self._tables, {**self._given, **tuning}, rivals)

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            return np.stack(list(pool.map(run, self._trials)), axis=2)


def crps(error: Floats, std: Floats) -> Floats:
    """The continuous ranked probability score of a normal estimate. A band too wide or too narrow raises it."""
    z = error / std
    return std * (z * erf(z / math.sqrt(2)) + math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2) - 1 / math.sqrt(math.pi))


def by_gauss_newton(draw: Callable[[int], Problem], on_round: Callable[[], None]) -> Floats:
    """The best point near the start. It needs far fewer tries than TSGA where there are many settings.

    The cost jumps where a filter decides otherwise, so a search on one set of trials ends at whichever jump it meets.
    Each round has trials of its own, which `draw` makes from its number, and the later rounds' points are averaged.
    """
    points: list[Floats] = []
    for number in range(GAUSS_NEWTON_ROUNDS):
        on_round()
        problem = draw(number)
        points.append(_step(problem, points[-1] if points else problem.start, NUDGE * (-1) ** number))
    return np.mean(points[-AVERAGED_ROUNDS:], axis=0)


def _step(problem: Problem, point: Floats, nudge: float) -> Floats:
    """The best of steps of many lengths, or `point` if none is better."""

    def weighted(points: Floats) -> Floats:
        error = problem.residuals(points)
        return (error * (np.mean(error**2, axis=2, keepdims=True) + 1e-6) ** (POWER / 4 - 0.5)).reshape(len(points), -1)

    unit = np.eye(len(point))
    around = weighted(np.vstack([point, point + nudge * unit]))
    size = np.linalg.norm(around[0]) + 1e-9
    residuals, slopes = around[0] / size, (around[1:] - around[0]) / nudge / size
    curvature, gradient = slopes @ slopes.T, slopes @ residuals + PULL * (point - problem.start)
    steps = np.array([np.linalg.solve(curvature + (PULL + damping) * unit, gradient) for damping in DAMPINGS])
    tried = np.vstack([point, point - steps, point - STRIDE * steps]).clip(problem.low, problem.high)
    misfits = np.append(residuals @ residuals, ((weighted(tried[1:]) / size) ** 2).sum(axis=1))
    return tried[np.argmin(misfits + PULL * ((tried - problem.start) ** 2).sum(axis=1))]


def tuned(
    method: Method, tables: Tables, runs: list[Run], on_round: Callable[[], None], most_steps: int = MAX_STEPS
) -> dict[str, float]:
    """A filter's tuning by Gauss-Newton. Its band is calibrated on trials that the search has not seen."""

    def draw(*seeds: int) -> Problem:
        trials = [trial for seed in seeds for trial in make_trials(tables, runs, most_steps, seed)]
        return Problem(method, tables, trials, {})

    point = by_gauss_newton(draw, on_round)
    return draw(*range(GAUSS_NEWTON_ROUNDS, GAUSS_NEWTON_ROUNDS + BAND_DRAWS)).tuning_at(point)


def by_tsga(
    problem: Problem,
    seed: int = 0,
    trees: int = TREES,
    rounds: int = ROUNDS,
    on_round: Callable[[float], None] = lambda done: None,
) -> Floats:
    """The best point found in the whole of the settings' ranges. It is never worse than the start."""
    span = problem.high - problem.low
    found = tsga(
        problem.costs_in_cube,
        (problem.start - problem.low) / span,
        trees,
        rounds,
        np.random.default_rng(seed),
        on_round,
    )
    return problem.low + found.point * span


def _band(error: Floats, std: Floats, kinds: list[str]) -> tuple[float, float]:
    """The scale and floor of the narrowest band that holds the truth often enough in every kind of trial."""

    def shortfall_and_width(band: tuple[float, float]) -> tuple[float, float]:
        stated = np.hypot(band[0] * std, band[1])
        covered = np.abs(error) <= 2 * stated
        worst = min(covered[np.array(kinds) == kind].mean() for kind in set(kinds))
        return max(COVERED - covered.mean(), COVERED - 0.03 - worst, 0), stated.mean()

    scale, floor = min(itertools.product(BAND_SCALES, BAND_FLOORS), key=shortfall_and_width)
    return MARGIN * scale, MARGIN * floor
