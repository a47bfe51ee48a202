"""The SOH of every pack in a folder of logs, on all cores or on a cluster.

    python fleet.py                          # a process for each core
    python fleet.py tcp://scheduler:8786     # a Dask cluster whose workers have cellgauge, and can read the logs

Each pack is independent of the others, so any `map` will do: Ray's `ray.util.multiprocessing.Pool` has one too.
"""

import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import polars as pl

import cellgauge

LOGS = Path(__file__).resolve().parent / "logs/fleet"


def health_of(log: Path) -> dict[str, object]:
    """One pack's row. A log that cannot be read gives its reason, and does not stop the others."""
    try:
        cycles = cellgauge.estimate_soh(log, "lfp", capacity_ah=100, series=16)
    except cellgauge.CellgaugeError as error:
        return {"pack": log.stem, "error": str(error)}
    last = cycles.select(pl.col("soh", "soh_std").last()).row(0, named=True)
    return {"pack": log.stem, "cycles": len(cycles), **last}


def executor(scheduler: str | None) -> Executor:
    """The Dask cluster at this address, or with None this machine's cores."""
    if scheduler:
        from distributed import Client

        return Client(scheduler).get_executor()
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))  # polars' threads do not survive a fork


if __name__ == "__main__":
    with executor(sys.argv[1] if len(sys.argv) > 1 else None) as workers:
        print(pl.DataFrame(list(workers.map(health_of, sorted(LOGS.glob("*.csv"))))).write_csv(), end="")
