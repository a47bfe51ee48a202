"""Real packs in service, given to the command as their owners would give them. Their BMSs are the only reference."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.reference import DATA

VEHICLES = {"NCM car": "ncm_car", "LFP bus A": "lfp_bus_a", "LFP bus B": "lfp_bus_b", "Nissan Leaf": "leaf"}
SETTLE_S, UNBROKEN_S, LEAST_RISE, FULL = 7 * 86400, 120, 0.2, 0.98


def as_owner(command: str, log: pd.DataFrame, *options: object) -> pd.DataFrame:
    """The command's output for the measured columns of a log."""
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "log.parquet"), Path(folder, "out.csv")
        log.filter(regex="^(time_s|current_a|temperature_c|.*_v)$").to_parquet(given)
        words = [Path(sys.executable).with_name("cellgauge"), command, given, *options, "-o", result]
        subprocess.run(list(map(str, words)), check=True, capture_output=True)
        return pd.read_csv(result)


def _charges(log: pd.DataFrame) -> pd.DataFrame:
    """Each that was logged without a break: its first row, its ampere-hours, and the BMS's SOC at its two ends."""
    step_s, plugged_in, soc = np.diff(log.time_s, prepend=-np.inf), log.plugged_in.to_numpy() == 1, log.bms_soc.ffill()
    firsts = np.flatnonzero((step_s > UNBROKEN_S) | np.diff(plugged_in, prepend=False))
    lasts = np.append(firsts[1:], len(log)) - 1
    counted_ah = np.cumsum(np.nan_to_num(log.current_a * step_s.clip(max=UNBROKEN_S))) / 3600
    found = pd.DataFrame({"row": firsts, "ah": counted_ah[lasts] - counted_ah[firsts]})
    found = found.assign(low=soc.to_numpy()[firsts], high=soc.to_numpy()[lasts])
    return found[plugged_in[firsts] & (found.high - found.low > LEAST_RISE)]


def scores(name: str) -> dict[str, object]:
    """After the first week, in points."""
    pack = pd.read_csv(DATA / "field/packs.csv", index_col="pack").loc[name]
    log = pd.read_parquet(DATA / f"field/{name}.parquet")
    options = "--cell", pack.cell, "--capacity-ah", pack.rated_ah, "--series", pack.series
    health, later = as_owner("soh", log, *options), (log.time_s > SETTLE_S).to_numpy()
    health = health[health.time_s > SETTLE_S]
    last, fortnight = health.iloc[-1], health.soh[health.time_s > health.time_s.max() - 2 * SETTLE_S]
    row: dict[str, object] = {"Given": f"`{pack.cell}`, {pack.rated_ah:g} Ah"}
    if health.sources.isna().all():
        return row | {"SOH": "not known", "The BMS's": f"{100 * _bms_soh(log, pack.rated_ah):.0f}"}
    row |= {
        "SOH": f"{100 * last.soh:.1f} ± {200 * last.soh_std:.1f}",
        "The BMS's": f"{100 * _bms_soh(log, pack.rated_ah):.0f}",
        "Range in the last two weeks": 100 * np.ptp(fortnight),
    }
    if "bms_capacity_ah" in log:
        return row
    state = as_owner("estimate", log, *options)
    to_full = _charges(log).query(f"high >= {FULL}").pipe(lambda found: found[later[found.row]])
    if pack.cell != "lfp":
        return row | {"SOC error": 100 * np.sqrt(((state.soc - log.bms_soc)[later] ** 2).mean())}
    room_ah = ((1 - state.soc) * state.capacity_ah).to_numpy()[to_full.row]
    return row | {"SOC error": 100 * np.sqrt(((room_ah - to_full.ah) ** 2).mean()) / pack.rated_ah}


def _bms_soh(log: pd.DataFrame, rated_ah: float) -> float:
    """The last that it states, or else what its SOC implies over the charges."""
    if "bms_capacity_ah" in log:
        return float(log.bms_capacity_ah.dropna().iloc[-1] / rated_ah)
    charges = _charges(log)
    return float((charges.ah / (charges.high - charges.low)).median() / rated_ah)
