"""How often a cell file of another make is noticed, and one of the right make doubted, on simulated packs."""

import numpy as np
import pandas as pd

from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.health.installation import Installation
from cellgauge.learning.file_check import FileCheck
from cellgauge.offline.replay import each_cycle, track_health
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge_sim import lab
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES
from cellgauge_sim.pack import SimulatedPack
from cellgauge_sim.plant import RATED_AH

FILES = {False: ("sim-nmc", "sim-nca", "samsung-30t", "panasonic-18650pf"), True: ("a123-lfp",)}
"""By whether the pack is LFP."""
SEEDS = range(30_000, 30_040)
"""None of them was used to set the check's thresholds."""


def judged(samples: Samples, name: str, rated_ah: float, true_soh: float) -> dict[str, float]:
    """The weakest cell's last SOH under this cell file, against the truth."""
    cell = load_cell(name, rated_ah)
    spec, check = PackSpec.of(cell, rated_ah, series=samples.cells), FileCheck(cell, rated_ah)
    cycles, installation = each_cycle(samples, cell, rated_ah, GAP_S, spec, recorded=True), Installation(spec)
    last = track_health(cycles, installation, None, check)[-1]
    weakest = last.soh.argmin()
    error = abs(last.soh[weakest] - true_soh)
    return {
        "error": error,
        "Noticed": check.finding is not None,
        "In band, unchecked": error < 2 * installation.tracker.soh_std[weakest],
        "In band": error < 2 * last.soh_std[weakest],
    }


def main() -> None:
    rows = []
    for seed in SEEDS:
        rng, make = np.random.default_rng(seed), MAKES[seed % len(MAKES)]
        health, ambient_c = rng.uniform(0.65, 0.95), rng.uniform(0, 38)
        pack = SimulatedPack(seed, 4, 1 / 10, (health, health + 0.05), ambient_c, make=make)
        samples = pack.read(86400)
        true_soh = float(lab.tested_capacity_ah(pack).min()) / (pack.size * RATED_AH)
        for name in FILES[make.number == IRON_PHOSPHATE]:
            kind = "Of the pack's make" if name == make.cell_type else "Of another make"
            rows.append({"Cell file": kind} | judged(samples, name, make.rated_ah, true_soh))
    groups = pd.DataFrame(rows).groupby("Cell file", sort=False)
    table = groups.error.agg(Runs="size", RMSE=lambda error: 100 * np.sqrt(np.mean(error**2)))
    table = table.join(groups.sum().drop(columns="error"))
    publish("health-accuracy.md", "other-makes", table.reset_index(), 1)


if __name__ == "__main__":
    main()
