"""CPU time for each cell and sample, beside filterpy in the same run. It rewrites the tables of docs/speed.md."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.estimator import Estimator
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import FILTERS
from cellgauge.signals.samples import Samples
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack

PAGE, REPEATS = "speed.md", 5
CELL, DRIVE = load_cell(CELL_TYPE), SimulatedPack(1, cells=1).read(100_000)


def cpu_s(work: Callable[[], object]) -> float:
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def filterpy_s(samples: int = 1500) -> float:
    """A three-state EKF with constant parameters, which flatters it."""
    peer, slopes, knots = ExtendedKalmanFilter(3, 1, 1), np.ones((1, 3)), np.linspace(0, 1, 101)
    peer.F, peer.B, ocv_v = np.diag([1, 0.9, 0.99]), np.array([[1e-5], [1e-4], [1e-5]]), 3.2 + knots
    rows = np.nan_to_num(np.column_stack([DRIVE.current_a, DRIVE.voltage_v])[:samples, :, None, None])

    def run() -> None:
        for current_a, voltage_v in rows:
            peer.predict(current_a)
            peer.update(voltage_v, lambda x: slopes, lambda x: np.interp(x[:1], knots, ocv_v) + x[1] + x[2])

    return cpu_s(run) / samples


def stepping(name: str, cells: int) -> Callable[[], float]:
    """A timer of `Estimator.step`, with jittered times and each cell's own voltage and temperature."""
    estimator, rng, count = Estimator(CELL, cells, name), np.random.default_rng(0), np.clip(500_000 // cells, 5, 2000)
    apart_v, celsius, rows = rng.normal(0, 0.01, cells), rng.normal(25, 2, cells), iter(range(len(DRIVE)))

    def timed() -> float:
        frames = [
            (DRIVE.time_s[row] + rng.uniform(0, 0.05), DRIVE.current_a[row], DRIVE.voltage_v[row] + apart_v, celsius)
            for _, row in zip(range(count), rows, strict=False)
        ]
        return cpu_s(lambda: [estimator.step(*frame) for frame in frames]) / count / cells  # type: ignore[func-returns-value]

    timed()
    return timed


def whole_log(name: str, samples: int) -> Callable[[], float]:
    rows = np.arange(samples) % len(DRIVE)
    log = Samples(
        np.arange(samples, dtype=float), DRIVE.current_a[rows], DRIVE.voltage_v[rows], DRIVE.temperature_c[rows]
    )
    Gauge(CELL, 1, name).run(log[:2])
    return lambda: cpu_s(lambda: Gauge(CELL, 1, name).run(log)) / samples


def times_filterpy(timer: Callable[[], float], repeats: int = REPEATS) -> float:
    return float(np.median([filterpy_s() / timer() for _ in range(repeats)]))


def start_up() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        columns = {name: values[:600].ravel() for name, values in vars(DRIVE).items() if values is not None}
        pd.DataFrame(columns).to_csv(log, index=False)
        ours = [
            Path(sys.executable).with_name("cellgauge"),
            "estimate",
            log,
            "--cell",
            CELL_TYPE,
            "-o",
            f"{folder}/o.csv",
        ]

        def wall_s(command: Sequence[object]) -> float:
            started_s = time.perf_counter()
            subprocess.run(list(map(str, command)), check=True, capture_output=True)
            return time.perf_counter() - started_s

        wall_s(ours)
        pairs = np.array([(wall_s(ours), wall_s([sys.executable, "-c", "import numba, polars"])) for _ in range(11)])
    row = [*np.median(pairs, axis=0), np.median(pairs[:, 0] / pairs[:, 1])]
    return pd.DataFrame([row], columns=["`estimate`, s", "`import numba, polars`, s", "Ratio"])


def main() -> None:
    rows = []
    for name in FILTERS:
        sizes = {f"{cells:,}": times_filterpy(stepping(name, cells)) for cells in (1, 16, 96, 1000, 10_000, 100_000)}
        rows.append({"Filter": f"`{name}`"} | sizes | {"A log": times_filterpy(whole_log(name, 100_000))})
    publish(PAGE, "cells", pd.DataFrame(rows), digits=0)
    rows = [
        {"Filter": f"`{name}`"} | {f"{n:,}": times_filterpy(whole_log(name, n), 3) for n in (10**6, 3 * 10**6, 10**7)}
        for name in ("default", "ekf")
    ]
    publish(PAGE, "samples", pd.DataFrame(rows), digits=0)
    publish(PAGE, "start", start_up())
    print(f"filterpy took {1e6 * filterpy_s():.0f} microseconds a step.")


if __name__ == "__main__":
    main()
