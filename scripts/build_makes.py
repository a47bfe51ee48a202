"""Measure the OCV and resistance of each make in the reference data that may be shipped."""

import json
import re

import numpy as np
import polars as pl
from scipy.interpolate import PchipInterpolator

from cellgauge.cell.catalogue import read_cell
from cellgauge.cell.makes import MAKES_FILE, OCV_SOC, Library, Make
from cellgauge.cell.schema import Family
from cellgauge.cell.tables import OCV, RESISTANCE, ROOM, SOC_GRID, tabulate
from cellgauge.numerics.arrays import Floats
from scripts.reference import DATA

OXIDE_LIFT_V = 0.012
"""How far an oxide's C/20 discharge runs below the mean of charge and discharge, in the makes that have both."""
LFP_LIFT_V = 0.022
"""The same for LFP."""
SUNIL = "Sunil, Piecewise-Battery-OCV; MIT."
ABOUT_ENERGY = "About:Energy; CC BY-SA 4.0."
CALCE = "CALCE, University of Maryland."


def _table(*names: str) -> Floats:
    """The mean of these files of `ocv/`."""
    curves = [np.loadtxt(DATA / "ocv" / f"{name}.csv", delimiter=",", skiprows=1).T for name in names]
    return np.mean([np.interp(OCV_SOC, *curve) for curve in curves], axis=0)


def _log(name: str, cycle: int | None = None) -> tuple[Floats, Floats, Floats, Floats]:
    """Time, current, voltage, and the counted ampere-hours."""
    frame = pl.read_parquet(DATA / f"{name}.parquet")
    frame = frame if cycle is None else frame.filter(pl.col("cycle") == cycle)
    time_s, current_a, voltage_v = frame.select("time_s", "current_a", "voltage_v").to_numpy().astype(float).T
    return time_s, current_a, voltage_v, np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 3600


def _from_rests(name: str) -> Floats:
    """OCV at each of `OCV_SOC`, from the ends of the rests of a pulse test that runs from full to empty."""
    time_s, current_a, voltage_v, ah = _log(name)
    soc, loaded = (ah - ah[-1]) / (ah.max() - ah[-1]), np.flatnonzero(np.abs(current_a) > 0.05)
    ends = loaded[1:][np.diff(time_s[loaded]) > 1500] - 1
    ends = ends[time_s[ends] >= time_s[soc.argmax()]]
    ends = ends[np.append(True, np.diff(soc[ends]) < -0.02) & (soc[ends] < 0.98)][::-1]
    full_v = voltage_v[(np.abs(current_a) < 0.05) & (soc > 0.995)][-1]
    return PchipInterpolator([0, *soc[ends], 1], [3.0, *voltage_v[ends], full_v])(OCV_SOC)


def _from_cycle(name: str, cycle: int | None = None) -> Floats:
    """OCV at each of `OCV_SOC`, by interpolating between a whole charge and a whole discharge to no current."""
    _, current_a, voltage_v, ah = _log(name, cycle)
    sides = []
    for sign in (1, -1):
        rows = np.flatnonzero(sign * current_a > 0.01)
        rows = max(np.split(rows, np.flatnonzero(np.diff(rows) > 20) + 1), key=len)[::sign]
        soc = (ah[rows] - ah[rows].min()) / np.ptp(ah[rows])
        sides += [np.interp(OCV_SOC, soc, each[rows]) for each in (current_a, voltage_v)]
    in_a, in_v, out_a, out_v = sides
    return (in_v * out_a - out_v * in_a) / (out_a - in_a)


def _resistance_v(ocv_v: Floats, name: str, capacity_ah: float, cycle: int | None = None) -> float:
    """The mean drop below OCV over the mean C-rate, in the middle of a discharge from full."""
    time_s, current_a, voltage_v, ah = _log(name, cycle)
    soc = 1 + (ah - np.maximum.accumulate(ah)) / capacity_ah
    after_full = np.maximum.accumulate(ah) == ah.max() if cycle else True
    rows = (soc > 0.35) & (soc < 0.75) & after_full & (current_a < -0.01)
    weight = np.diff(time_s, prepend=time_s[0])[rows]
    drop_v = (voltage_v - np.interp(soc, OCV_SOC, ocv_v))[rows]
    return float(weight @ drop_v / (weight @ current_a[rows]) * capacity_ah)


def _make(name: str, family: Family, source: str, ocv_v: Floats, *load: str | float) -> Make:
    resistance_v = round(_resistance_v(ocv_v, *load), 3) if load else None  # type: ignore[arg-type]
    rising_v = np.maximum.accumulate(ocv_v).round(4).tolist()
    return Make(name=name, family=family, source=source, resistance_v=resistance_v, ocv_v=rising_v)


def _fitted(name: str, family: Family) -> Make:
    cell = read_cell(name)
    room = tabulate(cell).grid[ROOM]
    make = _make(name, family, cell.source, np.interp(OCV_SOC, SOC_GRID, room[:, OCV]))
    resistance_v = room[len(room) // 2, RESISTANCE:].sum() * cell.capacity_ah
    return make.model_copy(update={"resistance_v": round(resistance_v, 3)})


def _makes() -> list[Make]:
    def slow(name: str) -> Floats:
        return _table(f"{name}_c20_discharge") + (LFP_LIFT_V if "lfp" in name else OXIDE_LIFT_V)

    turnigy, leaf = "drive/turnigy_graphene/25C", "drive/leaf_string/25C/cell_hppc"
    calce_lco, calce_lfp = "ageing/calce_cs2/CS2_36", "drive/calce_a123_18650/20C"
    return [
        _fitted("samsung-30t", "nmc"),
        _make("samsung-40t", "nmc", SUNIL, _table("samsung_inr2170040t")),
        _make("molicel-p28a", "nmc", SUNIL, _table("molicel_inr18650p28a")),
        _make("molicel-p42a", "nmc", SUNIL, _table("molicel_inr21700p42a")),
        _make("lg-m50", "nmc", f"Widanage's group, from PyBOP; BSD-3-Clause. {SUNIL}",
              _table("lg_m50", "lg_inr21700m50t"), "drive/lg_m50/25C/0p5c", 4.945),
        _make("ae-nmc-pouch", "nmc", ABOUT_ENERGY, slow("ae_nmc_pouch"), "drive/ae_nmc_pouch/25C/1c", 13.097),
        _make("dmegc-18650", "nmc", "Lei Wang, Wuhan; MIT.", slow("dmegc_inr18650"), "drive/dmegc_18650/25C/1c", 2.751),
        _fitted("panasonic-18650pf", "nca"),
        _fitted("nasa-18650", "lco"),
        _make("turnigy-graphene", "lco", "Kollmeyer and Skells, McMaster; doi:10.17632/4fx8cjprxm.1.",
              _from_rests(f"{turnigy}/hppc"), f"{turnigy}/hppc", 4.706),
        _make("calce-cs2", "lco", CALCE, _from_cycle(calce_lco, 4), calce_lco, 1.14, 4),
        _make("nissan-leaf", "lmo", "Wiggins, Allu and Wang, ORNL; doi:10.5281/zenodo.2580327; MIT.",
              _from_rests(leaf), leaf, 30.5),
        _fitted("a123-lfp", "lfp"),
        _make("a123-apr18650", "lfp", CALCE, _from_cycle(f"{calce_lfp}/c20"), f"{calce_lfp}/dst", 1.065),
        _make("ae-lfp-18650", "lfp", ABOUT_ENERGY, slow("ae_lfp_18650"), "drive/ae_lfp_18650/25C/1c", 2.075),
        _make("lithium-werks-m1b", "lfp", SUNIL, _table("lithiumwerks_apr18650m1b")),
    ]  # fmt: skip


def build_makes() -> None:
    """Rewrite the shipped library of makes."""
    library = Library(
        makes=_makes(),
        graphite_v=_table("half_cell/gr_lithiation_rehm", "half_cell/gr_delithiation_rehm").round(4).tolist(),
        graphite_source="Rehm and others, TUM, DegradationModeAnalysis; MIT.",
    )
    text = json.dumps(library.model_dump(), indent=1)
    MAKES_FILE.write_text(re.sub(r"\[\n[\d\s.,]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n")
    print(f"makes: {len(library.makes)}", flush=True)
