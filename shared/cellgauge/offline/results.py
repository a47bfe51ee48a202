"""Writing estimates as CSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cellgauge.estimation.gauge import Estimates
from cellgauge.files import write_whole
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.replay import CycleHealth


def write_columns(path: Path, time_s: Floats, columns: Mapping[str, Any]) -> None:
    """Time is written as it was read, and other numbers to six decimals. NaN is left empty."""
    frame = pl.DataFrame({"time_s": time_s, **columns})
    frame = frame.with_columns(pl.col(pl.Float64).exclude("time_s").round(6)).fill_nan(None)
    write_whole(path, frame.write_csv().encode())


def write_estimates(path: Path, time_s: Floats, estimates: Estimates) -> None:
    """For a string, the first columns are the pack's, and each cell's own follow."""
    pack = estimates.pack
    columns: dict[str, Any] = {"soc": pack.soc, "soc_std": pack.soc_std, "soe": pack.soe}
    columns |= {"temperature_c": estimates.temperature_c.mean(axis=1), "capacity_ah": pack.window_ah}
    columns["resistance_ohm"] = estimates.resistance_ohm.sum(axis=1)
    columns["temperature_estimated"] = estimates.temperature_estimated.any(axis=1)
    if estimates.soc.shape[1] > 1:
        columns |= {"imbalance": np.ptp(estimates.soc, axis=1), "limiting_cell": pack.emptiest + 1}
        names = ("soc", "soc_std", "soe", "capacity_ah", "resistance_ohm")
        columns |= _each_cell({name: getattr(estimates, name) for name in names})
    write_columns(path, time_s, columns)


def write_health(path: Path, rows: list[CycleHealth], cells: int) -> None:
    """For a string, `soh` is the weakest cell's, `resistance_growth` the largest, and each cell's own follow."""
    names = ("soh", "soh_std", "resistance_growth")
    soh, soh_std, growth = (np.reshape([getattr(row, name) for row in rows], (-1, cells)) for name in names)
    weakest = np.arange(len(rows)), soh.argmin(axis=1)
    columns: dict[str, Any] = {"soh": soh[weakest], "soh_std": soh_std[weakest]}
    columns["sources"] = pl.Series([" ".join(row.evidence.sources) or None for row in rows], dtype=pl.String)
    columns["note"] = pl.Series(["; ".join(row.evidence.notes) or None for row in rows], dtype=pl.String)
    columns["resistance_growth"] = np.fmax.reduce(growth, axis=1)
    if cells > 1:
        columns |= _each_cell(dict(zip(names, (soh, soh_std, growth), strict=True)))
    write_columns(path, np.array([row.time_s for row in rows]), columns)


def _each_cell(arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    return {f"cell{n:02}_{name}": column for name, array in arrays.items() for n, column in enumerate(array.T, 1)}
