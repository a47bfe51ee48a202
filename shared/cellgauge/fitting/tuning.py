"""Choosing a filter's settings, and calibrating its `soc_std`, on trials made from the training logs."""

import itertools
from collections.abc import Callable

import numpy as np

from cellgauge.cell.tables import Tables
from cellgauge.filters.base import Method
from cellgauge.fitting.trials import Trial

FACTORS = (3.0, 2.0, 1.5, 1.25)
"""By which each sweep of the search moves a setting."""
PULL = 0.002
"""The share of the error that a setting must save to stray a factor e from its default. Few logs overfit easily."""
COVERED = 0.97
"""The share of training errors to lie within 2 `soc_std`: over 95 %, as the model was fitted to the same logs."""


def mean_error(method: Method, tables: Tables, trials: list[Trial], tuning: dict[str, float]) -> float:
    """The mean of the trials' RMSEs, to the power 1.5 so that a bad run counts for more."""
    rmse = np.array([np.sqrt(np.mean(trial.estimate(method, tables, tuning)[0] ** 2)) for trial in trials])
    return float(np.mean(rmse**1.5) ** (1 / 1.5))


def tune(method: Method, tables: Tables, trials: list[Trial], on_sweep: Callable[[], None]) -> dict[str, float]:
    """A pattern search, one setting at a time."""
    settings = {name: setting for name, setting in method.settings.items() if not name.startswith("band_")}

    def cost(tuning: dict[str, float]) -> float:
        strayed = sum(np.log(tuning[name] / setting.default) ** 2 for name, setting in settings.items())
        return float(np.log(mean_error(method, tables, trials, tuning) + 1e-4) + PULL * strayed)

    best = {name: setting.default for name, setting in settings.items()}
    lowest = cost(best)
    for factor in FACTORS:
        for (name, setting), step in itertools.product(settings.items(), (factor, 1 / factor)):
            while (value := float(np.clip(best[name] * step, setting.low, setting.high))) != best[name]:
                if (tried := cost(best | {name: value})) >= lowest - 1e-4:
                    break
                best[name], lowest = value, tried
        on_sweep()
    if "band_scale" in method.settings:
        best |= _calibrate(method, tables, trials, best)
    return {name: float(f"{value:.3g}") for name, value in best.items()}


def _calibrate(method: Method, tables: Tables, trials: list[Trial], tuning: dict[str, float]) -> dict[str, float]:
    """The narrowest band that holds the truth often enough in every kind of trial."""
    bare = tuning | {"band_scale": 1.0, "band_floor": 0.0}
    results = [np.array(trial.estimate(method, tables, bare)) for trial in trials]
    error, std = np.stack([each[:, np.linspace(0, each.shape[1] - 1, 300).astype(int)] for each in results], axis=1)
    kinds = np.array([trial.kind for trial in trials])
    scale, floor = method.settings["band_scale"], method.settings["band_floor"]

    def shortfall_and_width(band: tuple[float, float]) -> tuple[float, float]:
        stated = np.hypot(band[0] * std, band[1])
        covered = np.abs(error) <= 2 * stated
        worst = min(covered[kinds == kind].mean() for kind in set(kinds))
        return max(COVERED - covered.mean(), COVERED - 0.04 - worst, 0), stated.mean()

    bands = itertools.product(np.geomspace(scale.low, scale.high, 15), np.geomspace(floor.low, floor.high, 20))
    return dict(zip(("band_scale", "band_floor"), min(bands, key=shortfall_and_width), strict=True))
