"""The learner, the general networks and their fusion, on measured makes that none of them has seen.

It rewrites tables of docs/networks.md, and needs the models that `make shipped ARGS=general` leaves in build/general.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.lives import BATCHES, Batch, top_of
from benchmarks.manual import publish
from benchmarks.unseen import AGED, DEEP, DRIVEN, SETTLE_CYCLES, SHALLOW, SIZES, Driven, figures, hours_apart, runs_of
from cellgauge.cell.makes import shipped_library
from cellgauge.cell.priors import prior_cell
from cellgauge.cell.schema import Family
from cellgauge.health.installation import Installation
from cellgauge.health.model import GENERAL, SohModel, load_model
from cellgauge.health.track import Track
from cellgauge.health.tracker import Tracker
from cellgauge.learning.learner import Learner
from cellgauge.logs.reader import read_log
from cellgauge.messages import CycleSummary
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import KnownCurve
from cellgauge.signals.samples import Samples
from scripts.build_general import CURVES, LEFT_OUT, PLANS
from scripts.reference import DATA

PAGE, RETIRED_AH, DISCHARGES = "networks.md", 2.5, 6
Depth = tuple[float, float]


class Recorded(Learner):
    """What a learner made of some cycles, to be played back beside each rival without fitting again."""

    def __init__(self, cycles: list[CycleSummary], make: str) -> None:
        super().__init__(cycles[0].pack_spec, shipped_library().without(make))
        self._after = {}
        for summary in cycles:
            self._after[summary.end_s] = super().add_cycle(summary), self.state.model_copy()

    def add_cycle(self, summary: CycleSummary, sibling: KnownCurve | None = None) -> bool:
        """Play back what the learner made of this cycle."""
        taught, self.state = self._after[summary.end_s]
        return taught


@dataclass(frozen=True)
class Case:
    """One cell's cycles, and its tested SOH at some times."""

    make: str
    cycles: list[CycleSummary]
    learner: Recorded
    truth: dict[float, float]

    @classmethod
    def of(cls, make: str, family: Family, rated_ah: float, samples: Samples, truth: dict[float, float]) -> "Case":
        """Find the cycles in `samples`, and learn from them with `make` left out of the prior."""
        cycles = find_cycles(samples, prior_cell(family, shipped_library().without(make)).scaled_to(rated_ah), rated_ah)
        return cls(make, cycles, Recorded(cycles, make), truth)

    def tracked(self, model: SohModel) -> pd.DataFrame:
        """The SOH of each track and of their fusion, with its standard deviation, at each time of `truth`."""
        installation, rows = Installation(self.learner.spec), []
        installation.learner, tracker = self.learner, installation.tracker
        for summary in self.cycles:
            installation.add_cycle(summary, general=lambda _: model)
            tracks: dict[str, Track | Tracker]
            tracks = {"Learner": tracker.main, "Networks": tracker.networks or tracker.main, "Fused": tracker}
            row = {name: track.soh[0] for name, track in tracks.items()}
            row |= {f"{name} std": track.soh_std[0] for name, track in tracks.items()}
            rows.append(row | {"weight": tracker.network_weight or 0})
        latest = np.searchsorted([summary.end_s for summary in self.cycles], list(self.truth), "right") - 1
        return pd.DataFrame(rows).iloc[latest].assign(truth=list(self.truth.values()))


def lives(make: str, family: Family, batch: Batch, depth: Depth) -> Iterator[Case]:
    """Each cell of a batch, seen only in the top `depth` of its cycles."""
    for cell in batch.cells:
        parts = list(batch.parts(cell, depth))
        truth = {part.time_s[-1]: soh for part, soh in parts[SETTLE_CYCLES:]}
        yield Case.of(make, family, batch.rated_ah, Samples.joined([part for part, _ in parts]), truth)


def retired(depth: Depth) -> Iterator[Case]:
    """One cycle of each used LFP cell, cut to `depth` of what that cell holds."""
    folder, rng = DATA / "ageing/a123_retired", np.random.default_rng(0)
    for cell, capacity_ah in pd.read_csv(folder / "capacity.csv")[["cell", "capacity_ah"]].itertuples(index=False):
        part = top_of(read_log(folder / f"{cell}.parquet").samples, rng.uniform(*depth) * capacity_ah)
        yield Case.of("a123-lfp", "lfp", RETIRED_AH, part, {part.time_s[-1]: capacity_ah / RETIRED_AH})


def new_cells(make: Driven, depth: Depth) -> Iterator[Case]:
    """Some discharges from full, under ratings that make SOH each of `SIZES`."""
    rng, runs = np.random.default_rng(0), runs_of(make) * DISCHARGES
    for number, size in enumerate(SIZES):
        parts = [run[: np.argmax(soc < 1 - rng.uniform(*depth))] for run, soc in runs[number : number + DISCHARGES]]
        samples = hours_apart([part for part in parts if len(part)], rng)
        yield Case.of(make.name, make.family, make.capacity_ah / size, samples, {samples.time_s[-1]: size})


AGED_MAKES: dict[str, Callable[[Depth], Iterator[Case]]] = {
    **{f"{name}, `{make.family}`": partial(lives, make.name, make.family, make.batch) for name, make in AGED.items()},
    "ESSL1, `lfp`": partial(lives, "essl1", "lfp", replace(BATCHES["LFP"], lowest_soh=0.7)),
    "Used A123, `lfp`": retired,
}
NEW_MAKES = {
    f"{name}, `{make.family}`": partial(new_cells, make)
    for name, make in DRIVEN.items()
    if not any(make.name in names for names in CURVES.values())
}


@cache
def model_without(make: str, lfp: bool) -> SohModel:
    """The general model that was not trained on `make`."""
    return load_model(LEFT_OUT / make if any(make in plan.lives for plan in PLANS.values()) else GENERAL[lfp])


def scores(cases: list[Case], model: SohModel) -> dict[str, str]:
    """One row of a table, over all the cells' estimates. A network that always abstains is scored by its prior."""
    alone = {
        title: SohModel(model.card.model_copy(update={"networks": [member]}), model.files)
        for title, member in zip(("CNN-GRU-AM", "SOH-Net"), model.card.networks, strict=True)
    }
    tables = {name: pd.concat(case.tracked(each) for case in cases) for name, each in (alone | {"": model}).items()}

    def entry(table: pd.DataFrame, track: str) -> str:
        found = figures((table[track] - table.truth).to_numpy(), table[f"{track} std"].to_numpy())
        return f"{found['rmse']:.1f} / {found['std']:.1f} / {found['held']:.0%}"

    both = tables[""]
    row = {"Learner": entry(both, "Learner")} | {title: entry(tables[title], "Networks") for title in alone}
    return row | {"Fused": entry(both, "Fused"), "Networks' weight": f"{both.weight.mean():.0%}"}


def table(makes: dict[str, Callable[[Depth], Iterator[Case]]], depth: Depth) -> pd.DataFrame:
    """The manual's table for these makes at one depth."""
    rows = []
    for title, cases_of in makes.items():
        cases = list(cases_of(depth))
        rows.append({"Make": title} | scores(cases, model_without(cases[0].make, "lfp" in title)))
    return pd.DataFrame(rows)


if __name__ == "__main__":
    publish(PAGE, "shallow", table(AGED_MAKES, SHALLOW))
    publish(PAGE, "deep", table(AGED_MAKES, DEEP))
    publish(PAGE, "new", table({**NEW_MAKES}, SHALLOW))
