"""Measured whole lives of cells, the shallow cycles cut from them, and models trained with one cell left out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from cellgauge.health.model import CARD, SohModel, load_model
from cellgauge.logs.log import Log
from cellgauge.logs.reader import read_log
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.replay import find_cycles
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge_trainer import SOH_STEPS
from cellgauge_trainer.optimisation import Recipe
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.from_logs import examples_from_logs, read_capacities
from cellgauge_trainer.soh.training import train_model
from scripts.reference import DATA

KEPT = Path(__file__).parents[1] / "build" / "health"
"""Trained models are kept here. Delete it after a change to training."""
DEPTH = (0.35, 0.55)
"""The range of a shallow cycle's depth, in rated capacities."""
KEPT_SHARE = (0.1, 0.7)
"""The range of the share of cycles that are kept, which is drawn anew for each quarter of a life."""
PAUSE_H = (2, 24)
"""The range of the pause between two kept cycles."""


@dataclass(frozen=True)
class Batch:
    """Cells of one make, aged in one way."""

    folder: str
    cells: tuple[str, ...]
    rated_ah: float
    lowest_soh: float

    def log(self, cell: str) -> Log:
        """A cell's whole measured log."""
        return read_log(DATA / "ageing" / self.folder / f"{cell}.parquet")

    def soh(self, cell: str, lowest: float | None = None) -> pd.Series:
        """The tested SOH by cycle, down to `lowest` or else `lowest_soh`, without the false dips of the tests."""
        table = pd.read_csv(DATA / "ageing" / self.folder / "capacity.csv")
        soh = table[table.cell == cell].set_index("cycle").capacity_ah / self.rated_ah
        usual = soh.rolling(11, center=True, min_periods=1).median()
        return soh[(soh > 0.95 * usual) & (usual >= (self.lowest_soh if lowest is None else lowest))]

    def without(self, cell: str) -> Examples:
        """The training examples of all the other cells."""
        return Examples.joined([examples_of(self, other) for other in self.cells if other != cell])

    def model_without(self, cell: str) -> SohModel:
        """The model that `cellgauge train soh` makes from the other cells."""
        if not (KEPT / cell / CARD).exists():
            train_model(self.without(cell), "model", self.rated_ah, Recipe(SOH_STEPS)).save(KEPT / cell)
        return load_model(KEPT / cell)

    def parts(self, cell: str, depth: tuple[float, float] = DEPTH, seed: int = 0) -> Iterator[tuple[Samples, float]]:
        """The top of some of its cycles, with random pauses between; and the tested SOH of each."""
        log, soh, rng = self.log(cell), self.soh(cell), np.random.default_rng(seed)
        assert log.cycle is not None
        shares, clock_s = rng.uniform(*KEPT_SHARE, 4), 0.0
        for number, (cycle, tested) in enumerate(soh.items()):
            rows = np.flatnonzero(log.cycle == cycle)
            if len(rows) < 10 or (number >= 5 and rng.random() > shares[4 * number // len(soh)]):
                continue
            part = top_of(log.samples[rows[0] : rows[-1] + 1], rng.uniform(*depth) * self.rated_ah)
            part = replace(part, time_s=part.time_s - part.time_s[0] + clock_s)
            clock_s = part.time_s[-1] + 3600 * rng.uniform(*PAUSE_H)
            yield part, tested

    def in_service(self, cell: str, seed: int = 0) -> tuple[list[CycleSummary], Floats]:
        """The cycles of its `parts`, and the tested SOH at the last cycle of each."""
        cycles: list[CycleSummary] = []
        truth: list[float] = []
        for part, tested in self.parts(cell, seed=seed):
            found = find_cycles(part, None, self.rated_ah)
            cycles, truth = cycles + found, truth + [np.nan] * (len(found) - 1) + [tested] * bool(found)
        return cycles, np.array(truth)


def top_of(whole: Samples, depth_ah: float) -> Samples:
    """The part of a cycle that lies within `depth_ah` of its fullest point."""
    step_s = np.diff(whole.time_s, prepend=whole.time_s[0])
    charge_ah = np.cumsum(whole.current_a * step_s * (step_s <= GAP_S)) / 3600
    deep, top = np.flatnonzero(charge_ah.max() - charge_ah > depth_ah), charge_ah.argmax()
    return whole[deep[deep < top].max(initial=-1) + 1 : deep[deep > top].min(initial=len(whole))]


@cache
def examples_of(batch: Batch, cell: str) -> Examples:
    """One cell's whole cycles, labelled by their measured capacities."""
    capacities = read_capacities(DATA / "ageing" / batch.folder / "capacity.csv")
    return examples_from_logs([batch.log(cell)], capacities, batch.rated_ah, GAP_S)[0]


BATCHES = {
    "NASA, 24 °C": Batch("nasa_pcoe", ("B0005", "B0006", "B0007"), 2.0, 0.6),
    "CALCE": Batch("calce_cs2", ("CS2_35", "CS2_36", "CS2_37", "CS2_38"), 1.1, 0.7),
    "LFP": Batch("essl1_lfp", tuple(f"ESSL1_cell{n}" for n in (1, 4, 5, 6)), 102.0, 0.65),
    "NASA, 43 °C": Batch("nasa_pcoe", ("B0029", "B0030", "B0031", "B0032"), 2.0, 0.6),
    "NASA, 4 °C": Batch("nasa_pcoe", ("B0046", "B0047", "B0048"), 2.0, 0.5),
}
NASA, CALCE = BATCHES["NASA, 24 °C"], BATCHES["CALCE"]
