"""Rebuild the shipped cells and SOH models: `make shipped`, with ARGS of `cells`, `models` or a cell's name."""

import sys
from collections.abc import Callable

import numpy as np

from cellgauge.cell import catalogue
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import tabulate
from cellgauge.filters.catalogue import FILTERS, method_named
from cellgauge.fitting.fit import fit_cell
from cellgauge.fitting.runs import Run
from cellgauge.fitting.stand_in import stand_in
from cellgauge.fitting.trials import make_trials
from cellgauge.fitting.tuning import TSGA_STEPS, Problem, by_tsga
from cellgauge.health import model as models
from cellgauge.replay import find_cycles
from cellgauge.samples import GAP_S
from cellgauge_sim import lab
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from cellgauge_sim.plant import RATED_AH
from cellgauge_trainer.examples import Examples
from cellgauge_trainer.from_logs import examples_from_logs, read_capacities
from cellgauge_trainer.training import Recipe, train_model
from scripts.reference import DATA, MEASURED, NASA, NASA_SOURCE

SIMULATED_SOURCE = "Simulated: bench tests of the made-up cell in cellgauge_sim."
STAND_INS = {"a123-lfp": ("lfp", 0.006), "samsung-30t": ("nmc", 0.03), "panasonic-18650pf": ("nca", 0.03)}
"""The chemistry that a cell stands for, and how far its OCV is assumed to lie from another make's."""


def _ship(cell: Cell, runs: list[Run], source: str) -> None:
    """Each of the papers' filters is tuned as `cellgauge tune` would."""
    tables, tuning = tabulate(cell), dict(cell.tuning)
    trials = make_trials(tables, runs, TSGA_STEPS)
    for method in map(method_named, FILTERS):
        if method.name not in ("default", "counting"):
            problem = Problem(method, tables, trials, method.tuning_in(tuning))
            tuning[method.name] = problem.tuning_at(by_tsga(problem, trees=12, rounds=8))
    path = catalogue.SHIPPED / f"{cell.name}.json"
    catalogue.save_cell(cell.model_copy(update={"source": source, "tuning": tuning}), path)


def build_cell(name: str) -> None:
    if name == CELL_TYPE:
        fit, source = fit_cell(lab.characterisation(), name, RATED_AH), SIMULATED_SOURCE
    else:
        fit, source = fit_cell(MEASURED[name].logs(), name, MEASURED[name].capacity_ah), MEASURED[name].source
    _ship(fit.cell, fit.runs, source)
    if name in STAND_INS:
        _ship(*stand_in(fit, *STAND_INS[name]), f"A rough stand-in for its chemistry, made from: {source}")
    print(f"{name}: {1000 * np.mean(list(fit.rmse_v().values())):.1f} mV from its logs", flush=True)


def nasa_examples() -> Examples:
    capacities = read_capacities(DATA / NASA / "capacity.csv")
    return examples_from_logs(MEASURED["nasa-18650"].logs(), capacities, 2.0, GAP_S)[0]


def simulated_examples() -> Examples:
    """A day of each of many packs, none of them a demo's, labelled by capacity tests before and after."""
    parts = []
    for seed in range(20_000, 20_240):
        pack = SimulatedPack(
            seed, cells=4, health=(0.62, 1.02), ambient_c=float(np.random.default_rng(seed).uniform(5, 38))
        )
        before_ah, samples, after_ah = lab.tested_capacity_ah(pack), pack.read(86400), lab.tested_capacity_ah(pack)
        for summary in find_cycles(samples, None, RATED_AH):
            capacity_ah = before_ah + (after_ah - before_ah) * summary.end_s / 86400
            parts.append(Examples.of(summary, capacity_ah / RATED_AH, f"bench-{seed % 20:02}"))
    return Examples.joined(parts)


MODELS: dict[str, tuple[Callable[[], Examples], float, Recipe, str]] = {
    "nasa-18650": (nasa_examples, 2.0, Recipe(), NASA_SOURCE),
    CELL_TYPE: (simulated_examples, RATED_AH, Recipe(steps=16_000), SIMULATED_SOURCE),
}


def build_model(name: str) -> None:
    examples, rated_ah, recipe, source = MODELS[name]
    model = train_model(examples(), name, rated_ah, recipe)
    model.card = model.card.model_copy(update={"source": source})
    model.save(models.SHIPPED / name)
    print(f"{model.card.version}: {100 * model.card.validation.rmse:.2f} points RMSE a cycle, held out", flush=True)


def main(wanted: list[str]) -> None:
    for name in [*MEASURED, CELL_TYPE]:
        if {"cells", name} & set(wanted):
            build_cell(name)
    for name in MODELS if "models" in wanted else []:
        build_model(name)


if __name__ == "__main__":
    main(sys.argv[1:] or ["cells", "models"])
