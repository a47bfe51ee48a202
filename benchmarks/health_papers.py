"""The SOH papers' own experiments: Wang 2025's NASA table, and r-GA. It rewrites tables of docs/health-accuracy.md."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.health import PAGE, points
from benchmarks.lives import CALCE, NASA, examples_of
from benchmarks.manual import publish
from cellgauge.health.curves import cumulative_share, interpolate
from cellgauge_trainer.optimisation import Recipe
from cellgauge_trainer.soh.architectures import FUSION
from cellgauge_trainer.soh.augmentation import cut_parts
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.training import fit_network, training_set

WANG = {  # RMSE on B0005, B0006 and B0007, by network and depth of discharge
    ("lstm", 1.0): (0.63, 1.56, 1.24),
    ("gru", 1.0): (0.52, 0.75, 0.80),
    ("cnn-gru", 1.0): (0.40, 0.75, 0.23),
    ("cnn-gru-am", 1.0): (0.12, 0.72, 0.14),
    ("cnn-gru-am", 0.8): (0.16, 0.77, 0.22),
}
STRETCH = (0.7, 1.1)
"""The range of the factor by which a training discharge is stretched in time."""
COPIES = 60
"""The stretched copies of each discharge."""
STEPS = 1500
"""The steps of each training."""


def discharges(cell: str, depth: float) -> tuple[Examples, Examples]:
    """The middle `depth` of each discharge: of the first 70 % of the cycles, and of the rest."""
    found = examples_of(NASA, cell)
    found = found[~found.curves.charging]
    shares = cumulative_share(np.abs(found.curves.c_rate))
    ends = np.tile([(1 - depth) / 2, (1 + depth) / 2], (len(found), 1))
    first, last = interpolate(ends, shares, np.linspace(0, 1, shares.shape[1])).T
    curves = found.curves.between(first, last, 64)
    found = replace(
        found, curves=replace(curves, charge_c_rate=0 * curves.charge_c_rate, charge_gap_v=0 * curves.charge_gap_v)
    )
    early = np.arange(len(found)) < 0.7 * len(found)
    return found[early], found[~early]


def by_network(arch: str, early: Examples, late: Examples) -> float:
    """A network's RMSE on the `late` cycles. All are shorter than the `early` ones, so those are stretched in time."""
    drawn, rng = early[np.repeat(np.arange(len(early)), COPIES)], np.random.default_rng(0)
    drawn, size = drawn[rng.permutation(len(drawn))], rng.uniform(*STRETCH, len(drawn))
    inputs = replace(drawn.curves, hours=size * drawn.curves.hours).inputs()
    network = fit_network(arch, inputs, size * drawn.soh, Recipe(STEPS))
    return points(network.predict(late.curves.inputs())[0][:, 0] - late.soh)


def by_line(early: Examples, late: Examples) -> float:
    """The RMSE of a line through the time under load. That time leaves out the pause that a few discharges hold."""
    early_h, late_h = (each.curves.net_charge[:, -1] / np.median(each.curves.c_rate, axis=1) for each in (early, late))
    return points(np.polyval(np.polyfit(early_h, early.soh, 1), late_h) - late.soh)


def wang() -> pd.DataFrame:
    """Wang 2025's table, with our figures beside the paper's."""
    rows = []
    for depth in (1.0, 0.8):
        splits = {cell: discharges(cell, depth) for cell in NASA.cells}
        for (arch, of_depth), paper in WANG.items():
            if of_depth == depth:
                ours = [f"{by_network(arch, *split):.2f}" for split in splits.values()]
                both = [f"{one} ({other:.2f})" for one, other in zip(ours, paper, strict=True)]
                rows.append([f"{depth:.0%}", arch.upper(), *both])
        lines = [f"{by_line(*split):.2f}" for split in splits.values()]
        rows.append([f"{depth:.0%}", "Line through discharge time", *lines])
    return pd.DataFrame(rows, columns=["Depth", "Method", *NASA.cells])


def rga(cell: str = "CS2_35", seeds: int = 4, steps: int = 1000) -> pd.DataFrame:
    """The table of r-GA beside the ordinary initial weights, at equal cost."""
    training, unseen = CALCE.without(cell), examples_of(CALCE, cell)
    unseen = unseen[unseen.soh >= CALCE.lowest_soh]
    parts = cut_parts(unseen.curves, np.random.default_rng(0)).inputs()
    (inputs, soh), rows = training_set(training, 15_000, 0), []
    for arch in FUSION:
        for evolved in (False, True):
            results = []
            for seed in range(seeds):
                started_s, network = time.process_time(), fit_network(arch, inputs, soh, Recipe(steps, seed, evolved))
                spent_s = time.process_time() - started_s
                trained, tested = network.predict(inputs)[0][:, 0] - soh, network.predict(parts)[0][:, 0] - unseen.soh
                results.append([spent_s, points(trained), points(tested)])
            (cpu_s, *errors), (_, *spreads) = np.mean(results, axis=0), np.std(results, axis=0, ddof=1)
            shown = [f"{mean:.2f} ± {std:.2f}" for mean, std in zip(errors, spreads, strict=True)]
            rows.append([f"`{arch}`", "r-GA" if evolved else "Ordinary", round(cpu_s), *shown])
    return pd.DataFrame(rows, columns=["Network", "Start", "CPU, s", "Training set", "Unseen cell"])


if __name__ == "__main__":
    publish(PAGE, "paper", wang())
    publish(PAGE, "rga", rga())
