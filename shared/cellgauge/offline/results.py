"""Estimates as tables: the columns of the commands' files and of the Python interface's data frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from cellgauge.estimation.gauge import Estimates
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.replay import CycleHealth
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import EXTREMES


def soc_frame(estimates: Estimates, spec: PackSpec) -> pl.DataFrame:
    """A row for each sample. For a string, the first columns are the pack's, and each cell's own follow."""
    return timed_frame(estimates.samples.time_s, _columns(estimates, spec))


def soh_frame(rows: list[CycleHealth], spec: PackSpec) -> pl.DataFrame:
    """A row for each cycle.

    For a string, `soh` is the weakest cell's, `resistance_growth` the largest, and each cell's own follow.
    """
    names = ("soh", "soh_std", "resistance_growth")
    soh, soh_std, growth = (np.reshape([getattr(row, name) for row in rows], (-1, spec.cells)) for name in names)
    columns: dict[str, Any] = {"soh": soh.min(axis=1), "soh_std": np.array([row.pack_soh_std for row in rows])}
    columns["sources"] = pl.Series([" ".join(row.evidence.sources) or None for row in rows], dtype=pl.String)
    columns["note"] = pl.Series(["; ".join(row.evidence.notes) or None for row in rows], dtype=pl.String)
    columns["resistance_growth"] = np.fmax.reduce(growth, axis=1)
    if spec.cells > 1:
        columns |= _each_cell(dict(zip(names, (soh, soh_std, growth), strict=True)), spec)
    return timed_frame(np.array([row.time_s for row in rows]), columns)


def timed_frame(time_s: Floats, columns: Mapping[str, Any]) -> pl.DataFrame:
    """Time stays as it was read, other numbers are rounded to six decimals, and NaN becomes null."""
    frame = pl.DataFrame({"time_s": time_s, **columns})
    return frame.with_columns(pl.col(pl.Float64).exclude("time_s").round(6)).fill_nan(None)


def _columns(estimates: Estimates, spec: PackSpec) -> dict[str, Any]:
    pack = estimates.pack
    columns: dict[str, Any] = {"soc": pack.soc, "soc_std": pack.soc_std, "soe": pack.soe}
    columns |= {"temperature_c": estimates.temperature_c.mean(axis=1), "capacity_ah": pack.window_ah}
    in_series = spec.stands_for if spec.sensed == "extremes" else 1
    columns["resistance_ohm"] = in_series * estimates.resistance_ohm[:, : spec.summed].sum(axis=1)
    columns["temperature_estimated"] = estimates.temperature_estimated.any(axis=1)
    if estimates.samples.bms_soc is not None:
        columns["bms_soc"] = estimates.samples.bms_soc
    if spec.cells > 1:
        columns["imbalance"] = np.ptp(estimates.soc, axis=1)
        if spec.sensed == "cells":
            columns["limiting_cell"] = pack.emptiest + 1
        names = ("soc", "soc_std", "soe", "capacity_ah", "resistance_ohm")
        columns |= _each_cell({name: getattr(estimates, name) for name in names}, spec)
    return columns


def _each_cell(arrays: Mapping[str, Floats], spec: PackSpec) -> dict[str, Floats]:
    cells = EXTREMES if spec.sensed == "extremes" else [f"cell{n:02}" for n in range(1, spec.cells + 1)]
    return {f"{cell}_{name}": each for name, array in arrays.items() for cell, each in zip(cells, array.T, strict=True)}
