"""Measured cells as an owner has them: a chemistry and a rating, and a prior that has never seen their make."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.lives import BATCHES, Batch
from cellgauge.cell.makes import OCV_SOC, Library, shipped_library
from cellgauge.cell.priors import prior_cell
from cellgauge.cell.schema import Family
from cellgauge.estimation.gauge import Gauge
from cellgauge.estimation.own_health import OwnHealth
from cellgauge.health.installation import Installation
from cellgauge.learning.cell_fit import KNEES, POINTS
from cellgauge.learning.electrodes import templates_like
from cellgauge.learning.ends import Limits, find_ends
from cellgauge.learning.landmarks import STD, Landmark
from cellgauge.learning.matching import OTHER_MAKE, SeenCurve
from cellgauge.logs.reader import read_log
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.replay import find_cycles
from cellgauge.signals.samples import Samples
from scripts.reference import DATA

DEEP, SHALLOW = (0.55, 0.75), (0.35, 0.55)
SETTLE_S, SETTLE_CYCLES = 300.0, 10
FIT_STD_V, SIZES = 0.003, (0.8, 0.87, 0.94, 1.0)


def figures(error: Floats, std: Floats) -> dict[str, float]:
    """In points, and the share of errors within two stated standard deviations."""
    return {"rmse": 100 * np.sqrt(np.mean(error**2)), "std": 100 * std.mean(), "held": np.mean(abs(error) <= 2 * std)}


def curve_errors(depth: float) -> pd.DataFrame:
    """Each make's capacity from the top of its measured OCV curve alone. The truth is one of `SIZES`."""
    rows = []
    for number, make in enumerate(shipped_library().makes, round(20 * depth)):
        lfp, templates = make.family == "lfp", templates_like(make.family, shipped_library().without(make.name))
        soc = np.linspace(1 - depth, 1 - KNEES[lfp][1], POINTS)
        ocv_v = np.interp(soc, OCV_SOC, make.ocv_v)
        covariance = FIT_STD_V**2 * (1 + np.eye(POINTS) / 10)
        size = SIZES[number % len(SIZES)]
        full = Landmark(size, STD) if lfp else None
        seen = SeenCurve(size * soc, ocv_v, np.gradient(ocv_v, size * soc), covariance, None, full)
        ends = find_ends(seen, templates, OTHER_MAKE[lfp], Limits(0), size, size)
        rows.append({"make": make.name, "error": ends.capacity - size, "std": ends.capacity_std})
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Driven:
    """A make with measured runs from full."""

    name: str
    family: Family
    folder: str
    patterns: tuple[str, ...]
    capacity_ah: float

    @property
    def library(self) -> Library:
        return shipped_library().without(self.name)

    def scores(self) -> pd.DataFrame:
        """Each run from full; opening under load; and so again after six part discharges from the other runs."""
        rng, runs, rows = np.random.default_rng(1), runs_of(self), []
        for number, (samples, soc) in enumerate(runs):
            others = ((runs[number + 1 :] + runs[:number]) * 6)[:6]
            history = [other[: _passes(at, rng.uniform(0.2, 0.4))] for other, at in others]
            late = _passes(soc, rng.uniform(0.55, 0.85))
            for case, parts in (
                ("full", [samples]),
                ("first", [samples[late:]]),
                ("learnt", [*history, samples[late:]]),
            ):
                rows.append({"case": case} | self._score(hours_apart(parts, rng), soc[-len(parts[-1]) :]))
        return pd.DataFrame(rows).groupby("case", sort=False).mean()

    def _score(self, samples: Samples, soc: Floats) -> dict[str, float]:
        gauge = Gauge(prior_cell(self.family, self.library).scaled_to(self.capacity_ah), 1)
        health = OwnHealth(gauge)
        health.installation = Installation(gauge.spec, library=self.library)
        estimates, last = gauge.run(samples, health.add_cycle), slice(-len(soc), None)
        scored = samples.time_s[last] >= samples.time_s[last][0] + SETTLE_S
        return figures((estimates.soc[last, 0] - soc)[scored], estimates.soc_std[last, 0][scored])


@cache
def runs_of(make: Driven) -> list[tuple[Samples, Floats]]:
    """Each from full to its lowest point, with the SOC that the tester counted."""
    runs = []
    for path in sorted(
        p for pattern in make.patterns for p in (DATA / "drive" / make.folder).glob(f"{pattern}.parquet")
    ):
        counted_ah = pd.read_parquet(path).ah.to_numpy(float)
        first = int(counted_ah.argmax())
        rows = slice(first, first + int(counted_ah[first:].argmin()) + 1)
        soc = 1 + (counted_ah[rows] - max(counted_ah.max(), 0)) / make.capacity_ah
        runs.append((read_log(path).samples[rows], soc))
    return runs


def _passes(soc: Floats, level: float) -> int:
    return int(np.argmax(np.append(soc < level, True)))


def hours_apart(parts: list[Samples], rng: np.random.Generator) -> Samples:
    moved, clock_s = [], 0.0
    for part in parts:
        moved.append(replace(part, time_s=part.time_s - part.time_s[0] + clock_s))
        clock_s = moved[-1].time_s[-1] + 3600 * rng.uniform(3, 20)
    return Samples.joined(moved)


@dataclass(frozen=True)
class Aged:
    """A make with measured lives."""

    name: str
    family: Family
    batch: Batch

    def scores(self, depth: tuple[float, float]) -> pd.Series:
        """Of the learner alone."""
        rows = []
        for cell in self.batch.cells:
            cycles, time_s, truth = _life(self, cell, depth)
            installation = Installation(cycles[0].pack_spec, library=shipped_library().without(self.name))
            tracked = []
            for summary in cycles:
                installation.add_cycle(summary, general=lambda _: None)
                tracked.append((installation.tracker.soh[0], installation.tracker.soh_std[0]))
            latest = np.searchsorted([summary.end_s for summary in cycles], time_s, "right")[SETTLE_CYCLES:] - 1
            soh, std = np.array(tracked)[latest].T
            rows.append(figures(soh - truth[SETTLE_CYCLES:], std))
        return pd.DataFrame(rows).mean()


@cache
def _life(make: Aged, cell: str, depth: tuple[float, float]) -> tuple[list[CycleSummary], Floats, Floats]:
    parts, truth = zip(*make.batch.parts(cell, depth), strict=True)
    prior = prior_cell(make.family, shipped_library().without(make.name)).scaled_to(make.batch.rated_ah)
    cycles = find_cycles(Samples.joined(parts), prior, make.batch.rated_ah)
    return cycles, np.array([part.time_s[-1] for part in parts]), np.array(truth)


_DRIVES = ("[12]?C/udds", "[12]?C/us06", "[12]?C/la92", "[12]?C/hwfet")
_STEADY = ("25C/1c", "25C/2c", "25C/c2", "25C/drive")
DRIVEN = {
    "Samsung 30T": Driven("samsung-30t", "nmc", "samsung_30t", _DRIVES, 3.033),
    "Panasonic 18650PF": Driven(
        "panasonic-18650pf", "nca", "panasonic_18650pf", ("25C/udds", "25C/us06", "25C/la92", "25C/hwfet"), 2.997
    ),
    "LG M50": Driven("lg-m50", "nmc", "lg_m50", ("25C/0p5c", "25C/1c", "25C/2c", "10C/0p5c"), 4.945),
    "About:Energy pouch": Driven("ae-nmc-pouch", "nmc", "ae_nmc_pouch", _STEADY, 13.097),
    "A123, 2 Ah": Driven("a123-lfp", "lfp", "a123_lfp", ("[123]5C/dynamic",), 2.06),
    "About:Energy LFP": Driven("ae-lfp-18650", "lfp", "ae_lfp_18650", _STEADY, 2.075),
    "DMEGC": Driven("dmegc-18650", "nmc", "dmegc_18650", ("25C/random[0-2]*",), 2.751),
    "Turnigy": Driven("turnigy-graphene", "nmc", "turnigy_graphene", ("[014]*C/hwfet",), 4.706),
    "A123, 1.1 Ah": Driven("a123-apr18650", "lfp", "calce_a123_18650", ("20C/[duf]*",), 1.065),
}
AGED = {
    "NASA": Aged("nasa-18650", "lco", replace(BATCHES["NASA, 24 °C"], lowest_soh=0.7)),
    "CALCE": Aged("calce-cs2", "lco", replace(BATCHES["CALCE"], lowest_soh=0.78)),
    "PHM": Aged("", "nmc", Batch("phm_18650", ("C", "E", "H"), 3.25, 0.78)),
}
