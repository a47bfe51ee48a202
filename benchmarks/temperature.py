"""PINE-Bi-GRU beside a lumped thermal model, on measured runs. It rewrites the table of docs/temperature.md."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.estimation.thermometer import AMBIENT, HEAT, Features
from cellgauge.logs.log import Log
from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.temperature import without_sensor
from scripts.reference import MEASURED, THERMAL_CELL, THERMAL_SCORED, THERMAL_TRAINING

CELL = load_cell(THERMAL_CELL)


def each_second(log: Log) -> Floats:
    """The ambient, the heat that the network is also given, and the measured rise."""
    steps, rise_k = without_sensor(CELL, log)
    ambient_c, heat = np.nan_to_num(Features(CELL, 1).values(steps)[:, 0, [AMBIENT, HEAT]]).T
    time_s = np.arange(steps.time_s[0], steps.time_s[-1])
    return np.array([np.interp(time_s, steps.time_s, values) for values in (ambient_c, heat, rise_k)])


def lumped(run: Floats, time_constant_s: float) -> tuple[Floats, Floats]:
    """The terms of one heat capacity behind one resistance: the rise is the first, (seconds, 2), times a gain and an
    offset, plus the second, which is the lag behind the ambient."""
    ambient_c, heat, _ = run
    kept = np.exp(-1 / time_constant_s)
    warmed, followed = lfilter([1 - kept], [1, -kept], [heat, ambient_c - ambient_c[0]])
    return np.column_stack([warmed, np.ones(len(heat))]), followed - (ambient_c - ambient_c[0])


def fit_lumped(runs: list[Floats]) -> tuple[float, Floats]:
    """The lumped model's time constant, and its gain and offset, by least squares."""

    def solved(time_constant_s: float) -> tuple[Floats, float]:
        terms, lag_k = map(np.concatenate, zip(*(lumped(run, time_constant_s) for run in runs), strict=True))
        wanted_k = np.concatenate([run[2] for run in runs]) - lag_k
        weights, squares, *_ = np.linalg.lstsq(terms[np.isfinite(wanted_k)], wanted_k[np.isfinite(wanted_k)])
        return weights, squares[0]

    best_s = minimize_scalar(lambda each_s: solved(each_s)[1], bounds=(30, 3000), options={"xatol": 1}).x
    return best_s, solved(best_s)[0]


def rmse(error: Floats) -> float:
    """The root mean square, leaving out NaN."""
    return float(np.sqrt(np.nanmean(error**2)))


def main() -> None:
    """Rewrite the table."""
    time_constant_s, weights = fit_lumped(list(map(each_second, MEASURED[THERMAL_CELL].logs(THERMAL_TRAINING))))
    rows = {}
    for log in MEASURED[THERMAL_CELL].logs(THERMAL_SCORED):
        run, sensed_c = each_second(log), log.samples.temperature_c
        terms, lag_k = lumped(run, time_constant_s)
        estimated_c = Gauge(CELL, 1).run(replace(log.samples, temperature_c=np.nan * sensed_c)).temperature_c
        rows[f"`{log.name}`"] = [rmse(estimated_c - sensed_c), rmse(terms @ weights + lag_k - run[2]), rmse(run[2])]
    table = pd.DataFrame(rows, ["PINE-Bi-GRU", "Lumped model", "The ambient"]).T
    table.loc["Mean"] = table.mean()
    publish("temperature.md", "errors", table.rename_axis("Run").reset_index())


if __name__ == "__main__":
    main()
