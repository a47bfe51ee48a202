"""Rebuild the shipped cells and networks: `make shipped`, with ARGS to build only some.

They are `cells`, `networks` (those in cell files), `models` or `general` (the models for any make), each alone or as
in `networks/samsung-30t` and `general/lfp`; and `makes`, the curves behind the priors.
"""

import sys
from collections.abc import Callable

import numpy as np

from cellgauge.cell import catalogue
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import tabulate
from cellgauge.filters.catalogue import filters_of, method_named
from cellgauge.fitting.fit import fit_cell
from cellgauge.fitting.placing import place
from cellgauge.fitting.runs import Run
from cellgauge.fitting.trials import make_trials
from cellgauge.fitting.tuning import TSGA_STEPS, Problem, by_tsga
from cellgauge.health import model as models
from cellgauge.health.curves import Curves
from cellgauge.offline.replay import find_cycles
from cellgauge.signals.samples import GAP_S
from cellgauge_sim import lab
from cellgauge_sim.makes import FITTED, MAKES, UNTRAINED
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from cellgauge_sim.plant import RATED_AH
from cellgauge_trainer import SOC_STEPS, SOH_STEPS, TEMPERATURE_STEPS
from cellgauge_trainer.optimisation import Recipe
from cellgauge_trainer.soc import add_soc_network
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.from_logs import examples_from_logs, read_capacities
from cellgauge_trainer.soh.training import train_model
from cellgauge_trainer.temperature import add_temperature_network
from scripts.build_general import PLANS, build_general
from scripts.build_makes import build_makes
from scripts.reference import DATA, MEASURED, NASA, NASA_SOURCE, THERMAL_CELL, THERMAL_TRAINING

SIMULATED_SOURCE = "Simulated: bench tests of the made-up cell in cellgauge_sim."
SIMULATED = {MAKES[number].cell_type: MAKES[number] for number in (FITTED, UNTRAINED)}
WITH_NETWORKS = ("samsung-30t", "panasonic-18650pf", "a123-lfp")
"""The NASA logs are all at one current, which is too little to teach SOC-SOE-Net."""


def _ship(cell: Cell, runs: list[Run], source: str) -> None:
    """Tune each of the papers' filters as `cellgauge tune` would, and save the cell among the shipped ones."""
    tables, tuning = tabulate(cell), dict(cell.tuning)
    trials = make_trials(tables, runs, TSGA_STEPS)
    for method in map(method_named, filters_of(cell)):
        if method.name not in ("default", "counting"):
            problem = Problem(method, tables, trials, method.tuning_in(tuning))
            tuning[method.name] = problem.tuning_at(by_tsga(problem, trees=12, rounds=8))
    path = catalogue.SHIPPED / f"{cell.name}.json"
    catalogue.save_cell(cell.model_copy(update={"source": source, "tuning": tuning}), path)


def build_cell(name: str) -> None:
    """Fit and ship a measured or a simulated cell."""
    if name in SIMULATED:
        fit, source = fit_cell(lab.characterisation(SIMULATED[name]), name, RATED_AH), SIMULATED_SOURCE
    else:
        fit, source = fit_cell(MEASURED[name].logs(), name, MEASURED[name].capacity_ah), MEASURED[name].source
    _ship(fit.cell, fit.runs, source)
    print(f"{name}: {1000 * np.mean(list(fit.rmse_v().values())):.1f} mV from its logs", flush=True)


def build_networks(name: str) -> None:
    """Add SOC-SOE-Net to a shipped cell, and PINE-Bi-GRU to the one whose logs have the ambient."""
    cell = catalogue.read_cell(name)
    logs = lab.characterisation() if name == CELL_TYPE else MEASURED[name].logs()
    cell = add_soc_network(cell, place(logs, cell, GAP_S), Recipe(SOC_STEPS))
    if name == THERMAL_CELL:
        cell = add_temperature_network(cell, MEASURED[name].logs(THERMAL_TRAINING), Recipe(TEMPERATURE_STEPS))
    catalogue.save_cell(cell, catalogue.SHIPPED / f"{name}.json")
    print(f"{name}: RMSE held out", {role: each.held_out_rmse for role, each in cell.networks.items()}, flush=True)


def nasa_examples() -> Examples:
    """The labelled cycles of the NASA cells behind `nasa-18650`."""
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
        summaries = find_cycles(samples, None, RATED_AH)
        for before, summary in zip([None, *summaries], summaries, strict=False):
            capacity_ah = before_ah + (after_ah - before_ah) * summary.end_s / 86400
            curves, heard_share = Curves.of(summary, before), summary.cells.heard_share
            parts.append(Examples.of(curves, heard_share, capacity_ah / RATED_AH, f"bench-{seed % 20:02}"))
    return Examples.joined(parts)


MODELS: dict[str, tuple[Callable[[], Examples], float, Recipe, str]] = {
    "nasa-18650": (nasa_examples, 2.0, Recipe(SOH_STEPS), NASA_SOURCE),
    CELL_TYPE: (simulated_examples, RATED_AH, Recipe(2 * SOH_STEPS), SIMULATED_SOURCE),
}
"""For each shipped model of one make: its examples, rating, recipe and source."""


def build_model(name: str) -> None:
    """Train and ship one of `MODELS`."""
    examples, rated_ah, recipe, source = MODELS[name]
    model = train_model(examples(), name, rated_ah, recipe)
    model.card = model.card.model_copy(update={"source": source})
    model.save(models.SHIPPED / name)
    print(f"{model.card.version}: {100 * model.card.validation.rmse:.2f} points RMSE a cycle, held out", flush=True)


def main(wanted: list[str]) -> None:
    """Build what is `wanted`, or everything. A rebuilt cell has no networks, so they are built after it."""
    kinds = (
        ("cells", build_cell, [*MEASURED, *SIMULATED]),
        ("networks", build_networks, [*WITH_NETWORKS, CELL_TYPE]),
        ("models", build_model, list(MODELS)),
        ("general", build_general, list(PLANS)),
    )
    for kind, build, names in kinds:
        for name in names:
            asked = {kind, f"{kind}/{name}"} | ({"cells", f"cells/{name}"} if kind == "networks" else set())
            if not wanted or asked & set(wanted):
                build(name)
    if not wanted or "makes" in wanted:
        build_makes()


if __name__ == "__main__":
    main(sys.argv[1:])
