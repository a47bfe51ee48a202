"""The SOH of simulated strings whose BMS reports only the extremes, or only the string's voltage."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.health.installation import Installation
from cellgauge.health.model import load_model
from cellgauge.offline.replay import find_cycles, track_health
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples, Sensed
from cellgauge_sim.makes import FITTED, IRON_PHOSPHATE, MAKES, NICKEL_RICH, UNTRAINED, Make
from cellgauge_sim.pack import SimulatedPack

FIRST_SEED = 40_000
"""No seed from here on was used to set a constant."""
GIVEN = {FITTED: "A cell file", UNTRAINED: "A cell file", NICKEL_RICH: "`nmc`", IRON_PHOSPHATE: "`lfp`"}
SPREADS = ((0.004, 0), (0.015, 0), (0.03, 0), (0.008, 0.08))
"""The standard deviation of the cells' SOH, and what one cell lacks beyond that."""
BALANCED_AT_SOC = (1.0, 0.5, 0.0)
IMBALANCES = ((0.03, 0), (0.01, 0.12))
"""The standard deviation of the cells' SOC, and what one cell lacks beyond that."""
DAY_S = 86400


def new_pack(
    seed: int, make: Make, series: int, spread: tuple[float, float], balance: float | tuple[float, float]
) -> SimulatedPack:
    """`balance` is one of `BALANCED_AT_SOC` or of `IMBALANCES`."""
    pack, rng = SimulatedPack(seed, series, 0.2, make=make), np.random.default_rng([seed, 1])

    def scattered(mean: float, std: float, lacking: float) -> np.ndarray:
        return rng.normal(mean, std, series) - lacking * (np.arange(series) == rng.integers(series))

    pack.plant["health"] = health = scattered(rng.uniform(0.84, 0.93), *spread).clip(0.65, 1)
    if isinstance(balance, tuple):
        pack.plant["soc"] = scattered(0.8, *balance)
    else:
        pack.plant["soc"] = balance + (0.8 - balance) * health.min() / health
    return pack


def as_reported(samples: Samples, sensed: Sensed) -> Samples:
    picks = (np.mean, np.min, np.max) if sensed == "extremes" else (np.mean,)
    voltage_v = np.column_stack([pick(samples.voltage_v, axis=1) for pick in picks])
    return replace(samples, voltage_v=voltage_v, temperature_c=samples.temperature_c[:, : len(picks)].copy())


def scored(pack: SimulatedPack, make: Make, sensed: Sensed) -> dict[str, tuple[float, float]]:
    """By what it is compared with, the error of the pack's SOH after three days, and its standard deviation."""
    cell, model = load_cell(make.cell_type, make.rated_ah), load_model("sim-nmc") if make.number == FITTED else None
    spec = PackSpec.of(cell, make.rated_ah, series=pack.cells, sensed=sensed)
    early = find_cycles(as_reported(pack.read(2 * DAY_S), sensed), cell, make.rated_ah, spec=spec)
    tested_ah, health = pack.plant["health"].min() * make.rated_ah, pack.plant["health"]
    late = find_cycles(as_reported(pack.read(DAY_S), sensed), cell, make.rated_ah, spec=spec)
    untested = Installation(spec)
    track_health(early, untested, model)
    tested = Installation(spec, untested.tracker.model_copy(deep=True), untested.learnt())
    tested.add_string_test(tested_ah, 0.005 * make.rated_ah)
    for installation in (untested, tested):
        track_health(late, installation, model)
    trackers = {"The weakest cell": untested.tracker, "The weakest, a day after a test": tested.tracker}
    scores = {name: (each.soh.min() - health.min(), each.pack_soh_std) for name, each in trackers.items()}
    if sensed == "string":
        scores["The mean cell, by its own band"] = untested.tracker.soh[0] - health.mean(), untested.tracker.soh_std[0]
    return scores


def main() -> None:
    rows = []
    balances: list[float | tuple[float, float]] = [*BALANCED_AT_SOC, *IMBALANCES]
    strings = product(GIVEN, (8, 16, 96), SPREADS, balances)
    for seed, (number, series, spread, balance) in enumerate(strings, FIRST_SEED):
        make, has_file = MAKES[number], number in (FITTED, UNTRAINED)
        for sensed in ("extremes", "string") if has_file else ("extremes",):
            balanced = "No" if isinstance(balance, tuple) else "Yes"
            case = {"Reports": f"`{sensed}`", "Given": GIVEN[number]}
            case["Balanced"] = balanced if has_file and sensed == "extremes" else "Either"
            for name, (error, std) in scored(new_pack(seed, make, series, spread, balance), make, sensed).items():
                rows.append(case | {"Against": name, "error": 100 * error, "std": 100 * std})
    runs = pd.DataFrame(rows).assign(held=lambda runs: runs.error.abs() < 2 * runs["std"])
    columns = {
        "Runs": ("error", "size"),
        "Bias": ("error", "mean"),
        "RMSE": ("error", lambda error: np.sqrt(np.mean(error**2))),
        "Mean `soh_std`": ("std", "mean"),
        "In band": ("held", "sum"),
    }
    table = runs.groupby(["Reports", "Given", "Against", "Balanced"]).agg(**columns)
    publish("health-accuracy.md", "extremes", table.reset_index(), 1)


if __name__ == "__main__":
    main()
