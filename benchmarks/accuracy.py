"""SOC and voltage errors of the shipped cells on measured runs. It rewrites the tables of docs/accuracy.md."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.drives import HELD_OUT, SCENARIOS, Drive, drives
from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import counted_soc, simulate
from cellgauge.cell.tables import tabulate
from cellgauge.signals.screening import ASSUMED_C, Screen

PAGE = "accuracy.md"
BLIND = "`ekf` at 25 °C"
RIVALS = {"`default`": "default", "`counting`": "counting", "`ekf`": "ekf", BLIND: "ekf"}


def voltage_rmse_mv(cell: Cell, drive: Drive) -> float:
    steps = Screen(1, cell.capacity_ah)(drive.samples)
    model_v = simulate(tabulate(cell), steps, counted_soc(steps, 1, cell.capacity_ah))
    return 1000 * float(np.sqrt(np.mean((model_v - drive.samples.voltage_v[:, 0]) ** 2)))


def scores(cell: Cell, runs: list[Drive]) -> pd.DataFrame:
    rows = []
    for scenario in SCENARIOS:
        for seed, run in enumerate(runs):
            drive = run.disturbed(scenario, seed)
            assumed_c = np.full_like(drive.samples.temperature_c, ASSUMED_C)
            blind = replace(drive, samples=replace(drive.samples, temperature_c=assumed_c))
            rivals = {label: (blind if label == BLIND else drive).score(cell, name) for label, name in RIVALS.items()}
            rmse = {label: score["rmse"] for label, score in rivals.items()}
            rows.append({"Scenario": scenario, "°C": run.ambient_c} | rmse | rivals["`default`"])
    return pd.DataFrame(rows)


def by_scenario(table: pd.DataFrame) -> pd.DataFrame:
    groups = table.groupby("Scenario", sort=False)
    summary = groups[list(RIVALS)].mean()
    summary["Worst `default` run"], summary["Mean `soc_std`"] = groups.rmse.max(), groups["std"].mean()
    summary["Within 2 `soc_std`"] = groups.covered.mean().map("{:.0%}".format)
    return summary.reset_index()


def by_temperature(table: pd.DataFrame, cell: Cell, runs: list[Drive]) -> pd.DataFrame:
    means = table.groupby(["°C", "Scenario"])[list(RIVALS)].mean()
    summary = means.apply(lambda row: " / ".join(f"{rmse:.1f}" for rmse in row), axis=1).unstack()[list(SCENARIOS)]
    errors_mv = pd.Series([voltage_rmse_mv(cell, run) for run in runs], [run.ambient_c for run in runs])
    summary.insert(0, "Voltage, mV", errors_mv.groupby(level=0).mean())
    return summary.reset_index()


def main() -> None:
    summaries = []
    for name in HELD_OUT:
        cell, runs = load_cell(name), drives(name)
        table = scores(cell, runs)
        summaries.append(by_scenario(table).assign(Cell=f"`{name}`"))
        publish(PAGE, name, by_temperature(table, cell, runs), digits=0)
    publish(PAGE, "summary", pd.concat(summaries).set_index("Cell").reset_index())


if __name__ == "__main__":
    main()
