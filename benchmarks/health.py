"""SOH from shallow cycles of unseen cells, network by network. It rewrites tables of docs/health-accuracy.md."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.lives import BATCHES, NASA, Batch
from benchmarks.manual import publish
from cellgauge.health.curves import Curves
from cellgauge.health.model import SohModel, SohPrediction, load_model
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.replay import find_cycles, health_of
from cellgauge_trainer.soh.examples import Examples

PAGE = "health-accuracy.md"
PENALTIES = np.geomspace(1e-4, 10, 6)


def points(error: Floats) -> float:
    """The RMSE of errors of SOH, in percentage points, leaving out NaN."""
    return 100 * math.sqrt(np.nanmean(error**2))


class Ridge(SohModel):
    """A baseline in a model's place: ridge regression on the networks' inputs, for charges and discharges apart.

    No line fits parts from all over a cycle, so it learns from just the kind that it is scored on. It abstains where
    the networks do. Its penalty and its stated errors come from leaving out each training cell in turn.
    """

    def __init__(self, examples: Examples, like: SohModel) -> None:
        super().__init__(like.card, like.files, like.cell)
        self.archs, self._like, self._fits = ["ridge"], like, {}
        for charging in set(examples.curves.charging):
            some = examples[examples.curves.charging == charging]
            inputs, errors = _flat(some.curves), np.empty((len(PENALTIES), len(some)))
            limits = np.percentile(inputs, [1, 99], axis=0)
            inputs = inputs.clip(*limits)
            for held in (some.group == name for name in some.groups):
                weights, offsets = _ridge(inputs[~held], some.soh[~held])
                errors[:, held] = weights @ inputs[held].T + offsets[:, None] - some.soh[held]
            best, (weights, offsets) = np.mean(errors**2, axis=1).argmin(), _ridge(inputs, some.soh)
            noise = np.diff(errors[best]).std() / math.sqrt(2)
            bias = math.sqrt(max(np.mean(errors[best] ** 2) - noise**2, noise**2 / 4))
            self._fits[charging] = limits, weights[best], offsets[best], noise, bias

    def predict(self, curves: Curves) -> SohPrediction:
        """Predict the SOH of one cycle of one cell."""
        theirs = self._like.predict(curves)
        if theirs.abstain_reasons[0]:
            return theirs
        limits, weights, offset, noise, bias = self._fits[curves.charging[0]]
        return SohPrediction(_flat(curves).clip(*limits) @ weights + offset, np.array([noise]), np.array([bias]), [""])


def _flat(curves: Curves) -> Floats:
    return curves.inputs().reshape(len(curves), -1).astype(float)


def _ridge(inputs: Floats, soh: Floats) -> tuple[Floats, Floats]:
    """Weights and an offset for each of PENALTIES."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    scaled = (inputs - centre) / spread
    gram, moments = scaled.T @ scaled / len(soh), scaled.T @ (soh - soh.mean()) / len(soh)
    weights = np.array([np.linalg.solve(gram + each * np.eye(len(gram)), moments) for each in PENALTIES]) / spread
    return weights, soh.mean() - weights @ centre


def curves_of(cycles: list[CycleSummary]) -> list[Curves]:
    """The curves of each cycle, paired with the cycle before it."""
    return [Curves.of(*pair) for pair in zip(cycles, [None, *cycles], strict=False)]


@cache
def served(batch: Batch, cell: str) -> Examples:
    """A cell's shallow cycles as training examples, in three random cuts."""
    cuts = [batch.in_service(cell, seed) for seed in (1, 2, 3)]
    soh = np.concatenate([pd.Series(truth).bfill() for _, truth in cuts])
    curves = Curves.joined([each for cycles, _ in cuts for each in curves_of(cycles)])
    return Examples(curves, soh, np.full(len(soh), cell))


def rivals(batch: Batch, cell: str) -> Mapping[str, SohModel]:
    """The models to compare, none of them trained on `cell`."""
    fused = batch.model_without(cell)
    alone = [SohModel(fused.card.model_copy(update={"networks": [each]}), fused.files) for each in fused.card.networks]
    ridge = Ridge(Examples.joined([served(batch, other) for other in batch.cells if other != cell]), fused)
    return {"Ridge": ridge, "CNN-GRU-AM": alone[0], "SOH-Net": alone[1], "Fused": fused}


def tracked(cycles: list[CycleSummary], model: SohModel | None) -> tuple[Floats, Floats]:
    """The tracked SOH and its standard deviation after each cycle."""
    rows = health_of(cycles, model)
    return np.ravel([row.soh for row in rows]), np.ravel([row.soh_std for row in rows])


def unseen(batch: Batch, cell: str) -> dict[str, float]:
    """The errors of each model on one left-out cell, and the fused model's band."""
    cycles, truth = batch.in_service(cell)
    row: dict[str, float] = {}
    curves = curves_of(cycles)
    for name, model in rivals(batch, cell).items():
        single = np.ravel([model.predict(each).soh for each in curves])
        soh, std = tracked(cycles, model)
        row |= {f"{name}, one cycle": points(single - truth), name: points(soh - truth)}
    scored = np.isfinite(truth)
    covered = np.mean(np.abs(soh - truth)[scored] <= 2 * std[scored])
    return row | {"std": 100 * std[scored].mean(), "covered": covered, "abstained": np.isnan(single[scored]).mean()}


def by_batch() -> pd.DataFrame:
    """The table of unseen cells, with a row for each batch."""
    rows = []
    for name, batch in BATCHES.items():
        table = pd.DataFrame([unseen(batch, cell) for cell in batch.cells], batch.cells)
        print(table.round(2).to_string(), flush=True)
        mean = table.mean()
        row = {"Cells": f"{name} ({len(table)})"}
        row |= {
            n: f"{mean[n]:.2f} ({mean[f'{n}, one cycle']:.2f})" for n in ("Ridge", "CNN-GRU-AM", "SOH-Net", "Fused")
        }
        row |= {"Worst cell": f"{table.Fused.max():.2f}", "Mean `soh_std`": f"{mean['std']:.2f}"}
        rows.append(row | {"Within 2 `soh_std`": f"{mean.covered:.0%}", "Abstained": f"{mean.abstained:.0%}"})
    return pd.DataFrame(rows)


def with_anchors(cell: str = "B0005") -> pd.DataFrame:
    """The errors from the whole cycles of a cell that the shipped cell file and model have not seen."""
    model, log, tested = load_model("nasa-18650"), NASA.log(cell), NASA.soh(cell)
    assert log.cycle is not None
    row = {}
    ways = ("Anchors and the OCV fit", model.cell, None), ("Networks", None, model), ("All", model.cell, model)
    for name, known, network in ways:
        cycles = find_cycles(log.samples, known, NASA.rated_ah)
        middles = np.searchsorted(log.samples.time_s, [each.start_s + each.trace.duration_s / 2 for each in cycles])
        truth = np.where([each.kind == "discharge" for each in cycles], tested.reindex(log.cycle[middles]), np.nan)
        row[name] = points(tracked(cycles, network)[0] - truth)
    return pd.DataFrame([row])


if __name__ == "__main__":
    publish(PAGE, "unseen", by_batch())
    publish(PAGE, "anchors", with_anchors())
