"""Choosing a filter's settings, and calibrating its `soc_std`, on trials made from the training logs."""

import itertools
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from cellgauge.arrays import Floats
from cellgauge.cell.tables import Tables
from cellgauge.filters.base import Method
from cellgauge.fitting.trials import Trial

MOST_TRIES = 10
NUDGE = 0.35
"""Of a setting's logarithm, to find its effect. It is large, so as to step over the filters' own thresholds."""
PULL = 0.003
"""The share of the cost that a setting must save to stray a factor e from its default. Few logs overfit easily."""
COVERED = 0.97
"""The share of training errors to lie within 2 `soc_std`, before the margin."""
MARGIN = 1.5
"""The model was fitted to the same logs, so errors on others are larger. Chosen on held-out training logs."""


def outcomes(method: Method, tables: Tables, trials: list[Trial], tuning: Mapping[str, float]) -> Floats:
    """SOC's error and its stated standard deviation, as (2, trials, points spread over each)."""
    return np.stack([trial.estimate(method, tables, tuning) for trial in trials], axis=1)


def tune(method: Method, tables: Tables, trials: list[Trial], on_round: Callable[[], None]) -> dict[str, float]:
    """Gauss-Newton on the settings' logarithms, for the least mean of the trials' RMSEs to the power 1.5."""
    settings = {name: setting for name, setting in method.settings.items() if not name.startswith("band_")}
    default, low, high = np.array([(each.default, each.low, each.high) for each in settings.values()]).T

    def tuning_at(strayed: Floats) -> dict[str, float]:
        return dict(zip(settings, default * np.exp(strayed), strict=True))

    @lru_cache(2)
    def errors(*strayed: float) -> Floats:
        error = outcomes(method, tables, trials, tuning_at(np.array(strayed)))[0]
        return (error / (np.mean(error**2, axis=1, keepdims=True) + 1e-6) ** 0.125).ravel()

    start = np.zeros(len(settings))
    size = np.linalg.norm(errors(*start)) + 1e-9

    def residuals(strayed: Floats) -> Floats:
        return np.concatenate([errors(*strayed) / size, np.sqrt(PULL) * strayed])

    def slopes(strayed: Floats) -> Floats:
        on_round()
        here = residuals(strayed)
        return np.column_stack([(residuals(strayed + step) - here) / NUDGE for step in NUDGE * np.eye(len(start))])

    bounds = np.log(low / default), np.log(high / default)
    best = tuning_at(least_squares(residuals, start, slopes, bounds, ftol=2e-3, max_nfev=MOST_TRIES).x)
    if "band_scale" in method.settings:
        best |= _calibrate(method, tables, trials, best)
    return {name: float(f"{value:.3g}") for name, value in best.items()}


def _calibrate(method: Method, tables: Tables, trials: list[Trial], tuning: dict[str, float]) -> dict[str, float]:
    """The narrowest band that holds the truth often enough in every kind of trial."""
    error, std = outcomes(method, tables, trials, tuning | {"band_scale": 1.0, "band_floor": 0.0})
    kinds = np.array([trial.kind for trial in trials])
    scale, floor = method.settings["band_scale"], method.settings["band_floor"]

    def shortfall_and_width(band: tuple[float, float]) -> tuple[float, float]:
        stated = np.hypot(band[0] * std, band[1])
        covered = np.abs(error) <= 2 * stated
        worst = min(covered[kinds == kind].mean() for kind in set(kinds))
        return max(COVERED - covered.mean(), COVERED - 0.03 - worst, 0), stated.mean()

    bands = itertools.product(np.geomspace(scale.low, scale.high, 30), np.geomspace(floor.low, floor.high, 20))
    best = min(bands, key=shortfall_and_width)
    return {"band_scale": MARGIN * best[0], "band_floor": MARGIN * best[1]}
