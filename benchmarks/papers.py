"""Each paper's comparison, repeated on measured runs. It rewrites the tables of docs/comparison.md."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import identification
from benchmarks.drives import HELD_OUT, SCENARIOS, Drive, drives
from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import tabulate
from cellgauge.filters.catalogue import FILTERS, method_named
from cellgauge.fitting.placing import place
from cellgauge.fitting.trials import make_trials
from cellgauge.fitting.tsga import tsga
from cellgauge.fitting.tuning import ROUNDS, TREES, TSGA_STEPS, Problem
from cellgauge.offline.comparison import with_noise
from cellgauge.signals.samples import GAP_S
from scripts.reference import MEASURED

PAGE = "comparison.md"
SAMSUNG, PANASONIC = "samsung-30t", "panasonic-18650pf"
ZHAO_CASES = [(25, "uniform"), (25, "laplace"), (-10, "uniform"), (40, "uniform")]
ZHAO = {  # RMSE, from its Tables 3, 4, 6 and 7
    "ukf": (1.56, 1.55, 1.39, 1.72),
    "ckf": (1.55, 1.55, 1.37, 1.71),
    "srckf": (1.55, 1.55, 1.37, 1.71),
    "mcc-srckf": (0.97, 1.10, 1.20, 1.52),
    "mee-srckf": (0.83, 0.83, 0.83, 1.19),
    "gmee-srckf": (0.58, 0.60, 0.58, 1.02),
    "mmee-srckf": (0.46, 0.49, 0.44, 0.67),
    "gmmee-srckf": (0.06, 0.05, 0.37, 0.35),
}
GUO = {("udds", -10): 0.99, ("udds", -20): 1.04, ("nn", 10): 0.80, ("nn", -10): 1.12, ("nn", -20): 1.30}  # Table I
WANG = {"ekf": 1.9, "dekf": 0.66}  # MAE on UDDS, from section 5 of the 2026 paper


def retuned(cell: Cell, name: str, **changes: float) -> Cell:
    return cell.model_copy(update={"tuning": cell.tuning | {name: cell.tuning[name] | changes}})


def noisy(drive: Drive, noise: str) -> Drive:
    return replace(drive, samples=with_noise(drive.samples, noise, np.random.default_rng(0)))


def overall(runs: Mapping[str, list[Drive]]) -> pd.DataFrame:
    rows = []
    for name in FILTERS:
        row: dict[str, object] = {"Filter": f"`{name}`"}
        for cell_name, each in runs.items():
            cell = load_cell(cell_name)
            rmse = [
                np.mean([d.disturbed(s, n).score(cell, name)["rmse"] for n, d in enumerate(each)]) for s in SCENARIOS
            ]
            row[f"`{cell_name}`"] = f"**{np.mean(rmse):.2f}** ({' / '.join(map('{:.2f}'.format, rmse))})"
        rows.append(row)
    return pd.DataFrame(rows)


def zhao(runs: list[Drive]) -> pd.DataFrame:
    cell, udds = load_cell(SAMSUNG), {drive.ambient_c: drive for drive in runs if drive.name == "udds"}
    rivals = [(f"`{name}`", cell, name) for name in [*ZHAO, "default", "counting"]]
    rivals.insert(
        len(ZHAO), ("`gmmee-srckf`, Eq. 37's difference", retuned(cell, "gmmee-srckf", difference=1), "gmmee-srckf")
    )
    rows = []
    for label, tuned, name in rivals:
        row = {"Filter": label}
        for number, (celsius, noise) in enumerate(ZHAO_CASES):
            drive = noisy(udds[celsius], noise)
            ours = [f"{replace(drive, initial_soc=soc).score(tuned, name)['rmse']:.2f}" for soc in (1.0, 0.8)]
            paper = f"{ZHAO[name][number]:.2f}" if name in ZHAO and tuned is cell else "-"
            row[f"{celsius} °C, {noise}"] = " / ".join([paper, *ours])
        rows.append(row)
    return pd.DataFrame(rows)


def guo(runs: list[Drive]) -> pd.DataFrame:
    cell, rows = load_cell(PANASONIC), []
    for drive in sorted(runs, key=lambda drive: (drive.name, -drive.ambient_c)):
        if paper := GUO.get((drive.name, drive.ambient_c)):
            drive = noisy(drive, "impulsive")
            row = {"Run": f"{drive.name.upper()}, {drive.ambient_c} °C", "Paper": paper}
            row["`imcc-srckf`"] = drive.score(cell, "imcc-srckf")["rmse"]
            row["with FRLS"] = drive.score(retuned(cell, "imcc-srckf", frls=1), "imcc-srckf")["rmse"]
            rows.append(
                row | {f"`{n}`": drive.score(cell, n)["rmse"] for n in ("mcc-srckf", "srckf", "default", "counting")}
            )
    return pd.DataFrame(rows)


def wang(runs: Mapping[str, list[Drive]]) -> pd.DataFrame:
    rows = []
    for name in [*WANG, "default", "counting"]:
        row: dict[str, object] = {"Filter": f"`{name}`", "Paper": WANG.get(name)}
        for cell_name in (SAMSUNG, PANASONIC):
            cell, udds = load_cell(cell_name), [drive for drive in runs[cell_name] if drive.name == "udds"]
            # Scaling a cell down, and then giving it its capacity back, leaves only its resistance changed.
            wrong = cell.scaled_to(cell.capacity_ah * 1.5).model_copy(update={"capacity_ah": cell.capacity_ah})
            for label, model in ((f"`{cell_name}`", cell), (f"`{cell_name}`, resistance a third low", wrong)):
                row[label] = np.mean([drive.score(model, name)["mae"] for drive in udds])
        rows.append(row)
    return pd.DataFrame(rows)


def searches(seeds: int = 2) -> pd.DataFrame:
    cell, rows = load_cell(SAMSUNG), []
    tables = tabulate(cell)
    trials = make_trials(tables, place(MEASURED[SAMSUNG].logs(), cell, GAP_S), TSGA_STEPS)
    for name in ("ekf", "imcc-srckf", "gmmee-srckf"):
        problem, costs = Problem(method_named(name), tables, trials, {}), []
        start = (problem.start - problem.low) / (problem.high - problem.low)
        for rng in map(np.random.default_rng, range(seeds)):
            found = tsga(problem.costs_in_cube, start, TREES, ROUNDS, rng)
            points = np.vstack([start, rng.random((found.tries - 1, len(start)))])
            by_chance = np.concatenate([problem.costs_in_cube(part) for part in np.array_split(points, 10)])
            costs.append([found.tries, *100 * np.array([by_chance[0], by_chance.min(), found.cost])])
        tries, *errors = np.mean(costs, axis=0)
        rows.append((f"`{name}`", len(start), round(tries), *errors))
    return pd.DataFrame(rows, columns=["Filter", "Settings", "Tries", "Untuned", "Random search", "TSGA"])


def main() -> None:
    runs = {name: drives(name) for name in HELD_OUT}
    publish(PAGE, "overall", overall(runs))
    publish(PAGE, "zhao", zhao(runs[SAMSUNG]))
    publish(PAGE, "guo", guo(runs[PANASONIC]))
    publish(PAGE, "wang", wang(runs))
    identification.main()
    publish(PAGE, "tsga", searches())


if __name__ == "__main__":
    main()
