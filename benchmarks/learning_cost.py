"""What `cellgauge learn` costs, beside filterpy in the same run. It rewrites one table of docs/speed.md."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.manual import publish
from benchmarks.speed import PAGE, filterpy_s
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack

CELLS, STEP_S, MONTH_S, MONTHS = 96, 10, 30 * 86400, 10
MAKE = MAKES[NICKEL_RICH]


def write_months(folder: Path) -> list[Path]:
    pack, paths = SimulatedPack(1, CELLS, rate_hz=1 / STEP_S, make=MAKE), []
    for month in range(MONTHS):
        samples = pack.read(MONTH_S)
        columns = {"time_s": samples.time_s, "current_a": samples.current_a}
        columns["temperature_c"] = np.median(samples.temperature_c, axis=1)
        columns |= {f"cell{number:02}_v": volts for number, volts in enumerate(samples.voltage_v.T, 1)}
        paths.append(folder / f"month{month}.parquet")
        pl.DataFrame(columns).write_parquet(paths[-1])
    return paths


def cost(logs: list[Path]) -> tuple[float, float]:
    """The command's CPU seconds and its peak memory in MB."""
    options = ["--cell", MAKE.cell_type, "--capacity-ah", MAKE.rated_ah, "-o", logs[0].with_name("cell.json")]
    child = subprocess.Popen(list(map(str, [Path(sys.executable).with_name("cellgauge"), "learn", *logs, *options])))
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit("No cell was learnt.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1) as apart:  # a child's peak memory is never below its parent's
            logs = apart.submit(write_months, Path(folder)).result()
        cost(logs[:1])  # so that nothing is left to compile
        for months in (1, MONTHS):
            cpu_s, memory_mb = cost(logs[:months])
            peer_s = filterpy_s() * CELLS * months * MONTH_S / STEP_S
            rows.append((months, cpu_s, round(memory_mb), round(peer_s / cpu_s)))
    publish(PAGE, "learning", pd.DataFrame(rows, columns=["Months", "CPU, s", "Memory, MB", "Times filterpy"]), 1)


if __name__ == "__main__":
    main()
