"""Every filter on one log, with the papers' noise if it is wanted."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import counted_soc
from cellgauge.errors import CellgaugeError, choices
from cellgauge.estimation.gauge import Gauge
from cellgauge.fitting.runs import first_full_row
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import Screen

NOISES = ("none", "uniform", "laplace", "impulsive")
"""The kinds of noise that `with_noise` adds."""
SETTLE_S = 300.0
"""Errors are scored from this long after the start, or from the middle of a shorter log."""


@dataclass(frozen=True)
class Entry:
    """One filter's SOC and its standard deviation, both (rows,), and its processor time for one cell and sample."""

    name: str
    soc: Floats
    soc_std: Floats
    cpu_s: float


@dataclass(frozen=True)
class Comparison:
    """The filters' results on one log, and the SOC (rows,) against which they are scored."""

    time_s: Floats
    entries: list[Entry]
    reference: Floats
    """NaN where it is not known."""
    reference_is: str
    """What the reference is, in words."""

    def rows(self) -> list[list[str]]:
        """The table as text: a header, and a row for each filter, the best first. Errors are in points."""
        elapsed_s = self.time_s - np.nanmin(self.time_s)
        scored = np.isfinite(self.reference) & (elapsed_s >= min(SETTLE_S, np.nanmax(elapsed_s) / 2))
        rows = []
        for entry in self.entries:
            error = np.abs(entry.soc - self.reference)[scored]
            points = 100 * np.array([np.sqrt(np.mean(error**2)), error.max(), entry.soc[-1]])
            covered = np.mean(error <= 2 * entry.soc_std[scored])
            rows.append([entry.name, *map("{:.2f}".format, points), f"{covered:.0%}", f"{1e6 * entry.cpu_s:.2f}"])
        header = ["Filter", "RMSE", "Worst", "Last SOC", "In band", "CPU, us"]
        return [header, *sorted(rows, key=lambda row: float(row[1]))]


def with_noise(samples: Samples, noise: str, rng: np.random.Generator, scale: float = 1.0) -> Samples:
    """The samples with noise. `uniform` and `laplace` are Zhao's mixtures, in mV; `impulsive` is Guo's, also in mA."""
    if noise not in NOISES:
        raise CellgaugeError(f"There is no noise named {noise!r}. {choices(noise, NOISES)}")

    def impulsive(shape: tuple[int, ...]) -> Floats:
        return np.where(rng.random(shape) < 0.001, rng.normal(0, np.sqrt(50), shape), rng.uniform(-3, 3, shape))

    shape, noise_ma = samples.voltage_v.shape, np.zeros(len(samples))
    if noise == "none":
        return samples
    if noise == "impulsive":
        noise_mv, noise_ma = impulsive(shape), impulsive(noise_ma.shape)
    else:
        usual = rng.uniform(-4, 2, shape) if noise == "uniform" else rng.laplace(1, np.sqrt(0.5), shape)
        noise_mv = np.where(rng.random(shape) < 0.95, usual, rng.normal(0.1, np.sqrt(10), shape))
    voltage_v, current_a = samples.voltage_v + scale * noise_mv / 1000, samples.current_a + scale * noise_ma / 1000
    return replace(samples, voltage_v=voltage_v, current_a=current_a)


def run_filter(name: str, cell: Cell, samples: Samples, **options: Any) -> Entry:
    """Run and time one filter on a log. For a string, SOC is the pack's."""
    Gauge(cell, samples.cells, name, **options).run(samples[:2])  # so that compiling is not timed
    gauge, started_s = Gauge(cell, samples.cells, name, **options), time.process_time()
    pack = gauge.run(samples).pack
    return Entry(name, pack.soc, pack.soc_std, (time.process_time() - started_s) / samples.voltage_v.size)


def compare(time_s: Floats, entries: Sequence[Entry], counted: Floats | None) -> Comparison:
    """Set the entries against the `counted` SOC (rows,), or against their own median if there is none."""
    if counted is not None:
        return Comparison(time_s, list(entries), counted, "the charge counted in the log from a known SOC")
    middle = np.median([entry.soc for entry in entries], axis=0)
    return Comparison(time_s, list(entries), middle, "the filters' median, which shows agreement and not accuracy")


def reference_soc(
    samples: Samples, cell: Cell, capacity_ah: float, true_soc: float | None, gap_s: float
) -> Floats | None:
    """The SOC (rows,) counted from `true_soc` at the start, or else from where a single cell is first full."""
    steps = Screen(samples.cells, cell.capacity_ah, gap_s)(samples)
    counted = counted_soc(steps, true_soc or 0.0, capacity_ah)
    if true_soc is not None:
        return counted
    full_row = first_full_row(steps, cell.capacity_ah, cell.max_voltage_v) if samples.cells == 1 else None
    return None if full_row is None else counted - counted[full_row] + 1
