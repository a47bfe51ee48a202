"""Rebuild the shipped cells and SOH models: `make shipped`, or this script with `cells`, `models` or a cell's name.

Measured cells are fitted from the reference data, in ../shared/data or $CELLGAUGE_REFERENCE_DATA.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cellgauge.cell import catalogue
from cellgauge.fitting.fit import fit_cell
from cellgauge.health import model as models
from cellgauge.logs.plain import Log, read_log
from cellgauge.replay import find_cycles
from cellgauge.samples import GAP_S
from cellgauge_sim import lab
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from cellgauge_sim.plant import RATED_AH
from cellgauge_trainer.examples import Examples
from cellgauge_trainer.from_logs import examples_from_logs, read_capacities
from cellgauge_trainer.training import Recipe, train_model

DATA = Path(os.environ.get("CELLGAUGE_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))
NASA = "ageing/nasa_pcoe"
NASA_SOURCE = "NASA 18650 cells B0006 and B0007 at 24 C. Measured by Saha and Goebel, NASA Ames, 2007."
SIMULATED_SOURCE = "Simulated: bench tests of the made-up cell in cellgauge_sim."


@dataclass(frozen=True)
class Measured:
    """The runs that docs/accuracy.md scores are not among these."""

    folder: str
    patterns: list[str]
    source: str
    capacity_ah: float | None = None

    def logs(self) -> list[Log]:
        paths = sorted(path for pattern in self.patterns for path in (DATA / self.folder).glob(f"{pattern}.parquet"))
        if not paths:
            sys.exit(f"{DATA / self.folder}: has no logs. Set CELLGAUGE_REFERENCE_DATA to the reference data's folder.")
        return [
            replace(read_log(path), name=str(path.relative_to(DATA / self.folder).with_suffix(""))) for path in paths
        ]


MEASURED = {
    "samsung-30t": Measured(
        "drive/samsung_30t",
        ["25C/c20", "*C/hppc", "*C/mixed[1-6]", "*C/charge"],
        "Samsung INR21700-30T (NMC). Measured by Kollmeyer and Skells, McMaster; doi:10.17632/9xyvy2njj3; CC BY 4.0.",
    ),
    "panasonic-18650pf": Measured(
        "drive/panasonic_18650pf",
        ["25C/c20", "*C/hppc", "*C/cycle[1-4]"],
        "Panasonic NCR18650PF (NCA). Measured by Kollmeyer, Wisconsin-Madison; doi:10.17632/wykht8y7tg.1; CC BY 4.0.",
    ),
    "a123-lfp": Measured(
        "drive/a123_lfp",
        ["*C/c30_*", "m15C/dynamic", "5C/dynamic", "25C/dynamic", "45C/dynamic"],
        "A123 LFP. Measured by Plett's group, Colorado Springs, for Battery Management Systems, vol. 1.",
    ),
    "nasa-18650": Measured(NASA, ["B0006", "B0007"], NASA_SOURCE, capacity_ah=2.0),
}


def build_cell(name: str) -> None:
    if name == CELL_TYPE:
        fit, source = fit_cell(lab.characterisation(), name, RATED_AH), SIMULATED_SOURCE
    else:
        fit, source = fit_cell(MEASURED[name].logs(), name, MEASURED[name].capacity_ah), MEASURED[name].source
    catalogue.save_cell(fit.cell.model_copy(update={"source": source}), catalogue.SHIPPED / f"{name}.json")
    print(f"{name}: {1000 * np.mean(list(fit.rmse_v().values())):.1f} mV from its logs", flush=True)


def nasa_examples() -> Examples:
    return examples_from_logs(MEASURED["nasa-18650"].logs(), read_capacities(DATA / NASA / "capacity.csv"), 2.0, GAP_S)[
        0
    ]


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
