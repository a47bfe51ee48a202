"""The measured runs that no shipped cell was fitted to, with their reference SOC, and the ways they are disturbed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cellgauge.cell.schema import Cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.logs.reader import read_log
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples
from scripts.reference import DATA, MEASURED

SCENARIOS = ("wrong start", "mid-run start", "current offset", "noise")
_DRIVES = ["*C/udds", "*C/us06", "*C/la92", "*C/hwfet"]
HELD_OUT = {
    "samsung-30t": ("25C/c20", _DRIVES, 0.04),
    "panasonic-18650pf": ("25C/c20", [*_DRIVES, "*C/nn"], 0.04),
    "a123-lfp": ("25C/c30_discharge", ["m5C/dynamic", "15C/dynamic", "35C/dynamic"], 0.01),
}
"""By cell: the slow discharge that gives the reference capacity, the runs, and the sensor's offset as a C-rate."""


@dataclass(frozen=True)
class Drive:
    name: str
    ambient_c: int
    samples: Samples
    soc: Floats
    """From the tester's counter, which only the scoring sees."""
    capacity_ah: float
    offset_a: float
    initial_soc: float | None = 0.8
    settle_s: float = 60.0

    def disturbed(self, scenario: str, seed: int) -> "Drive":
        rng, samples = np.random.default_rng(seed), self.samples
        if scenario == "mid-run start":
            first = int(np.argmax(self.soc < rng.uniform(0.55, 0.85)))
            return replace(self, samples=samples[first:], soc=self.soc[first:], initial_soc=None, settle_s=300.0)
        if scenario == "current offset":
            samples = replace(samples, current_a=samples.current_a + self.offset_a * (-1) ** seed)
        elif scenario == "noise":
            shape = samples.voltage_v.shape
            noise_v = rng.laplace(0, 0.005, shape) + np.where(rng.random(shape) < 0.02, rng.normal(0, 0.3, shape), 0)
            noise_a = rng.laplace(0, 0.02, len(samples))
            samples = replace(samples, voltage_v=samples.voltage_v + noise_v, current_a=samples.current_a + noise_a)
        return replace(self, samples=samples)

    def score(self, cell: Cell, filter_name: str) -> dict[str, float]:
        """Errors and the stated standard deviation in points, and the share of errors within two of it."""
        estimates = Gauge(cell, 1, filter_name, initial_soc=self.initial_soc).run(self.samples)
        scored = self.samples.time_s >= self.samples.time_s[0] + self.settle_s
        error, std = 100 * (estimates.soc[:, 0] - self.soc)[scored], 100 * estimates.soc_std[scored, 0]
        return {
            "rmse": np.sqrt(np.mean(error**2)),
            "mae": np.abs(error).mean(),
            "std": std.mean(),
            "covered": np.mean(np.abs(error) <= 2 * std),
        }


def drives(cell_name: str) -> list[Drive]:
    folder, (slow, patterns, offset_c_rate) = DATA / MEASURED[cell_name].folder, HELD_OUT[cell_name]
    counted_ah = pd.read_parquet(folder / f"{slow}.parquet").ah
    capacity_ah = float(counted_ah[: counted_ah.idxmin()].max() - counted_ah.min())
    found = []
    for path in sorted(path for pattern in patterns for path in folder.glob(f"{pattern}.parquet")):
        counted_ah = pd.read_parquet(path).ah.to_numpy(float)
        ambient_c = int(path.parent.name.replace("m", "-").removesuffix("C"))
        soc = 1 + (counted_ah - counted_ah[0]) / capacity_ah
        found.append(Drive(path.stem, ambient_c, read_log(path).samples, soc, capacity_ah, offset_c_rate * capacity_ah))
    return found
